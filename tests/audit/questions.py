"""Put one question to the library, and record what happens."""

import warnings
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np

import tmvt_jax as tmvt


class Refusal(Exception):
    """A failure that `jit` turned into a status."""


class Question(NamedTuple):
    call: str
    ask: Callable  # Makes the call.
    check: Callable  # From its result to comparisons, and faults as text.
    n: int = 0


@contextmanager
def in_precision(precision):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", precision == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def record(finding, question):
    finding = finding._replace(call=question.call, n=question.n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = question.ask()
        except (ValueError, RuntimeError, Refusal) as error:
            return finding._replace(refusal=f"{type(error).__name__}: {error}")
        except Exception as error:
            return finding._replace(faults=(f"crashed with {type(error).__name__}: {error}",))
    status = np.asarray(getattr(result, "status", 0))
    if status.ndim:
        # A flagged row excuses only itself.
        finding, notes = finding._replace(rows=len(status), flagged=np.count_nonzero(status)), []
    else:
        notes = [tmvt.Status(int(status)).name] if status else [str(w.message) for w in caught]
    outcomes = list(question.check(result))
    return finding._replace(
        comparisons=tuple(x for x in outcomes if not isinstance(x, str)),
        faults=tuple(x for x in outcomes if isinstance(x, str)),
        warning="; ".join(dict.fromkeys(notes)),
    )
