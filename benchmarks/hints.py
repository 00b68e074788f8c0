"""What each compiler hint saves: python -m benchmarks.hints [HINT ...]

Each workload runs in two new processes, one of which has a plain stand-in for the hint.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

import tmvt_jax as tmvt
from tmvt_jax._core.kernel import sweep
from tmvt_jax._core.points import streams
from tmvt_jax._driver import functions, programs
from tmvt_jax._jax import batches, hints, layout, loops, once, products

from . import closed_forms
from .batches import probit_data
from .common import DF, best_seconds, in_new_process, run, seconds, table
from .gradients import log_probability, program, random_sigma

KEY = jax.random.key(0)


def eager() -> Callable[[], Any]:
    return partial(tmvt.probability, KEY, *table(1, 10), DF)


def jitted() -> Callable[[], Any]:
    *bounds, sigma = table(1)
    f = jax.jit(lambda s: tmvt.probability(KEY, *bounds, s, DF, n=10**5, method="tilting"))
    return partial(f, sigma)


def batch(retry: bool = False, rows: int = 2000) -> Callable[[], Any]:
    sigma = 0.5 * np.eye(12) + 0.5

    def row(lower: jax.Array, upper: jax.Array, loc: jax.Array, df: jax.Array) -> jax.Array:
        return tmvt.probability(KEY, lower, upper, sigma, df, loc, n=256, retry=retry).log_prob

    return partial(jax.jit(jax.vmap(row)), *probit_data(sigma, rows), np.full(rows, np.inf))


def training_step() -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", False)

    def loss(sigmas: jax.Array) -> jax.Array:
        return jax.vmap(lambda sigma: log_probability(KEY, -0.3, sigma, n=32))(sigmas).mean()

    return partial(jax.jit(jax.grad(loss)), jnp.asarray(random_sigma(10, 128)))


def gradient(name: str = "df = 5") -> Callable[[], Any]:
    f, arguments = program(name)
    return partial(jax.jit(f), KEY, *arguments)


def weighted_gradient() -> Callable[[], Any]:
    f = jax.jit(program("weighted_sample")[0])
    return partial(f, KEY, np.full(20, 0.5), random_sigma(20))


def orthants(d: int) -> Callable[[], Any]:
    return partial(jax.jit(closed_forms.normal), *jax.device_put(closed_forms.problems(d)))


class Unpacked(NamedTuple):
    tree: Any

    @classmethod
    def of(cls, tree: Any) -> "Unpacked":
        return cls(tree)

    def unpacked(self) -> Any:
        return self.tree


def new_functions() -> Callable[[], Any]:
    law = tmvt.TruncatedMVT(*table(1, 10), DF)
    return lambda: law.expect(lambda x: jnp.tanh(x[0]))


def draws_on_a_gpu() -> Callable[[], Any]:
    """With an accelerator's sizes, on this device."""
    mock.patch("jax.default_backend", lambda: "gpu").start()
    f = jax.vmap(lambda loc: tmvt.sample(KEY, *table(1, 5), DF, loc, n=10).x)
    return partial(jax.jit(f), np.zeros((100, 5)))


def uncached(program: Any, f: Any, *arrays: Any, f_takes: Any, **options: Any) -> Any:
    return jax.jit(partial(program, f, **options))(*arrays)


# For each hint: the workload, and the stand-ins for the objects that make up the hint.
HINTS: dict[str, tuple[Any, list[tuple[Any, Any]]]] = {
    "materialise": (jitted, [(hints.materialise, lambda x: x)]),
    "all_in_batch": (partial(batch, retry=True, rows=200), [(hints.all_in_batch, jnp.all)]),
    "problem_by_problem": (batch, [(batches.problem_by_problem, lambda f, together=1: f)]),
    "between_stages": (gradient, [(hints.between_stages, lambda x: x)]),
    "in_lines": (partial(orthants, 2), [(hints.in_lines, lambda x: x)]),
    "elementwise": (partial(orthants, 3), [(batches.elementwise, lambda f, entries: f)]),
    "Packed": (gradient, [(loops.Packed, Unpacked)]),
    "traced_once": (
        partial(gradient, "log_likelihood"),
        [(once.traced_once, lambda f, *x: f(*x))],
    ),
    "batch_last": (training_step, [(layout.with_batch_last, lambda f, *x: jaxpr_as_fun(f)(*x))]),
    "add_product": (weighted_gradient, [(sweep._add_product, sweep._add_product.fun)]),
    "product": (training_step, [(products.product, partial(jnp.matmul, precision="highest"))]),
    "numbered_key": (
        partial(gradient, "log_likelihood"),
        [(streams.numbered_key, jax.random.fold_in)],
    ),
    "knowing_its_batch": (
        draws_on_a_gpu,
        [(batches.knowing_its_batch, lambda f: partial(f, problems=1))],
    ),
    "marks": (eager, [(programs._OPTIONS, dict.fromkeys(programs._OPTIONS, lambda side: ()))]),
    "dry_run": (eager, [(programs.dry_run, lambda *_: None)]),
    "functions": (new_functions, [(functions.run_with_function, uncached)]),
}


def measure(name: str, with_hint: bool) -> dict[str, float]:
    workload, stand_ins = HINTS[name]
    modules = [x for path, x in sys.modules.items() if path.startswith("tmvt_jax")]
    for hint, plain in [] if with_hint else stand_ins:
        for module in modules:
            vars(module).update({k: plain for k, x in vars(module).items() if x is hint})
    call = workload()
    return {"first call": seconds(call), "later call": float(best_seconds(call, rounds=7)[0])}


def compare(name: str) -> None:
    own, plain = (in_new_process(measure, name, flag) for flag in (True, False))
    for what, x in own.items():
        print(f"{what}: {x:.3g} s, and {plain[what] / x:.2f} times that without it", flush=True)


if __name__ == "__main__":
    run({name: partial(compare, name) for name in HINTS}, sys.argv[1:])
