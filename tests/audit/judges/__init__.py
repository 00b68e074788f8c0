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


def judge_with_cache(problem, folder):
    """`judge`, remembered on disk until the problem or the judges' source changes."""
    digest = hashlib.sha256(_source())
    for field in problem:
        digest.update(b"none" if field is None else np.asarray(field, float).tobytes())
    path = folder / f"{digest.hexdigest()}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Another process must never read half a file.
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(judge(problem)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


@cache
def _source():
    here = Path(__file__).parent
    files = [here.parent / "problem.py", *sorted(here.glob("*.py"))]
    return b"".join(file.read_bytes() for file in files)
