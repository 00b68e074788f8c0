"""True values, each with its own error, by methods that share nothing with the library."""

import hashlib
import os
import pickle
from functools import cache
from pathlib import Path

import numpy as np

from . import brute_force, one_factor, polygon
from .emptiness import region_kind
from .truth import Known, Truth

CACHE = Path(__file__).parents[3] / ".audit_cache"


def judge(problem):
    # The judges work with logs of zero and with infinite bounds throughout.
    with np.errstate(all="ignore"):
        if problem.loadings is not None:
            return one_factor.judge(problem)
        region = region_kind(problem)
        if region != "solid":
            return Truth(Known(-np.inf, 0.0), Known(0.0, 0.0), region=region)
        exact = problem.root.shape[1] == 2 and not problem.doubtful_columns
        return (polygon if exact else brute_force).judge(problem)


def remembered(function, *arguments):
    """A judge's answer, kept on disk until its arguments or the judges' source change."""
    digest, folder = hashlib.sha256(_source() + function.__name__.encode()), CACHE / "judges"
    digest.update(_as_bytes(arguments))
    path = folder / f"{digest.hexdigest()}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Another process must never read half a file.
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(function(*arguments)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


def _as_bytes(x):
    if isinstance(x, tuple | list):
        return b"(" + b",".join(map(_as_bytes, x)) + b")"
    return str(x).encode() if x is None or isinstance(x, str) else np.asarray(x, float).tobytes()


@cache
def _source():
    here = Path(__file__).parent
    files = [here.parent / "problem.py", here.parent / "box.py", *sorted(here.glob("*.py"))]
    return b"".join(file.read_bytes() for file in files)
