"""Check results against known values on this machine's default device, and time them.

python -m tmvt_jax [--float32] [--quick]
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special, stats

import tmvt_jax as tmvt

_MOST_ERRORS = 5


class _Case(NamedTuple):
    name: str
    call: Callable[[], Any]
    read: Callable[[Any], tuple[Any, Any]]  # From the result to a value and its standard error.
    truth: float


def _log_prob(estimate: tmvt.Estimate) -> tuple[Any, Any]:
    return estimate.log_prob, estimate.rel_error


def _mean(values: Any) -> tuple[Any, Any]:
    return np.mean(values), stats.sem(values)


def _equal(d: int, correlation: float) -> np.ndarray:
    return (1 - correlation) * np.eye(d) + correlation


def _log_below(bounds: np.ndarray) -> float:
    """By quadrature over the common factor of normals with correlation 1 / 2."""
    factor = np.linspace(-15, 15, 3001)
    given = special.log_ndtr(math.sqrt(2) * bounds[:, None] - factor).sum(0)
    return special.logsumexp(given + stats.norm.logpdf(factor)) + math.log(0.01)


def _quick_cases(key: jax.Array) -> Iterator[_Case]:
    """Botev and L'Ecuyer's problems. Their values are from quadrature, and good to 1e-8."""
    negative, estimate = 2 * (np.eye(100) - 1 / 101), partial(tmvt.probability, key, df=10)
    for name, n, problem, truth in [
        ("Table 1", 10**5, (-1, None, negative), -18.77768466),
        ("Table 2", 10**5, (0, None, negative), -271.16656614),
        ("Table 3", 10**5, (1, 3, _equal(100, 0.95)), -3.1602886),
        ("Table 1", 10**6, (-1, None, negative), -18.77768466),
    ]:
        call = partial(estimate, *problem, n=n)
        yield _Case(f"{name}, d = 100, n = {n:,}: log P", call, _log_prob, truth)


def _other_cases(key: jax.Array) -> Iterator[_Case]:
    d, sigma, zeros, estimate = 100, _equal(100, 0.5), np.zeros(100), partial(tmvt.probability, key)
    call: Callable[[], Any] = partial(estimate, None, 5, sigma, outside=True, n=10**5)
    truth = math.log(-math.expm1(_log_below(zeros + 5)))
    yield _Case("A p-value, d = 100: log P", call, _log_prob, truth)

    # Stein's identity gives the mean from the slope of the log probability in the bounds.
    slope = (_log_below(zeros + 1e-4) - _log_below(zeros - 1e-4)) / 2e-4 / d
    call = partial(tmvt.sample, key, None, 0, sigma, n=10**5)
    yield _Case(
        "100,000 draws, d = 100: a mean", call, lambda r: _mean(r.x[:, 0]), -slope * (d + 1) / 2
    )

    gradient = jax.grad(lambda upper, key: tmvt.probability(key, None, upper, sigma).log_prob)
    call = partial(jax.jit(jax.vmap(gradient, (None, 0))), zeros, jax.random.split(key, 16))
    yield _Case("16 gradients, d = 100: a slope", call, lambda g: _mean(g[:, 0]), slope)

    # An orthant under that correlation has probability 1 / (d + 1), whatever df is.
    call = partial(tmvt.log_likelihood, key, np.zeros((10**4, 5)), None, _equal(5, 0.5))
    truth = -(10**4) * math.log(6)
    yield _Case("10,000 probit rows, d = 5: total", call, lambda r: (r.total, r.std_error), truth)

    d = 10**4
    call = partial(estimate, 0, None, tmvt.LowRank(np.ones(d), 1.0), 4)
    yield _Case("LowRank, d = 10,000: log P", call, _log_prob, -math.log(d + 1))

    # Sparre Andersen's chance that a random walk stays positive.
    d = 1000
    steps = sparse.eye_array(d) - sparse.eye_array(d, k=-1)
    call = partial(estimate, 0, None, tmvt.Precision(steps.T @ steps))
    yield _Case(
        "Precision, d = 1,000: log P", call, _log_prob, math.log(math.comb(2 * d, d) / 4**d)
    )


def _report(case: _Case) -> bool:
    seconds = []
    try:
        for _ in range(3):
            start = time.perf_counter()
            result = jax.block_until_ready(case.call())
            seconds.append(time.perf_counter() - start)
    except (RuntimeError, ValueError) as error:
        print(f"{case.name:42} FAILED: {error}", flush=True)
        return False
    value, std_error = map(float, case.read(jax.device_get(result)))
    passed = abs(value - case.truth) <= _MOST_ERRORS * std_error
    print(
        f"{case.name:42}{value:13.7g}{case.truth:13.7g}{std_error:9.1e}{seconds[0]:7.1f}"
        f"{min(seconds[1:]):9.3f}  {'ok' if passed else 'WRONG'}",
        flush=True,
    )
    return passed


def _main() -> int:
    parser = argparse.ArgumentParser("python -m tmvt_jax", description=__doc__.splitlines()[0])
    parser.add_argument("--float32", action="store_true", help="the default on a TPU")
    parser.add_argument("--quick", action="store_true", help="the paper's problems alone")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32 and jax.default_backend() != "tpu")
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, {jnp.result_type(float)}")
    print(f"{'':42}{'value':>13}{'truth':>13}{'error':>9}{'first':>7}{'seconds':>9}")
    key = jax.random.key(0)
    cases = [*_quick_cases(key), *(() if options.quick else _other_cases(key))]
    failures = sum(not _report(case) for case in cases)
    print(f"{len(cases) - failures} of {len(cases)} are within {_MOST_ERRORS} errors of the truth.")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(_main())
