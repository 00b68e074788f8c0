"""The linear algebra agrees with JAX's own, and no batch reaches LAPACK to deadlock there."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax._numerics import linear
from tmvt_jax.numpyro import TruncatedMultivariateT

from ..driver.calls import cases
from ..judges import KEY, ROOT, approx, output_of, run_python

FACTORS = np.random.default_rng(0).standard_normal((7, 4, 6))
SIGMAS, VECTORS = FACTORS @ FACTORS.mT, FACTORS[..., 0]


def batched_lapack_calls(f, *arguments):
    calls = [x for x in jax.jit(f).lower(*arguments).as_text().splitlines() if "@lapack_" in x]
    return [call for call in calls if re.search(r"tensor<\d+x\d+x\d+x", call)]


def ours(sigma, b):
    root = linear.cholesky(sigma)
    solved = linear.solve(sigma + jnp.tril(sigma), b) + linear.solve_upper(root.T, sigma)[0]
    return (linear.solve_lower(root, b) ** 3 + solved).sum()


def theirs(sigma, b):
    root, triangular = jnp.linalg.cholesky(sigma), jax.scipy.linalg.solve_triangular
    solved = jnp.linalg.solve(sigma + jnp.tril(sigma), b) + triangular(root.T, sigma)[0]
    return (triangular(root, b, lower=True) ** 3 + solved).sum()


@pytest.mark.parametrize("sigma_axis", [0, None])
def test_second_derivatives_in_a_batch(sigma_axis):
    sigma = SIGMAS if sigma_axis == 0 else SIGMAS[0]
    mine, reference = (jax.vmap(jax.hessian(f), (sigma_axis, 0)) for f in (ours, theirs))
    np.testing.assert_allclose(
        jax.jit(mine)(sigma, VECTORS), jax.jit(reference)(sigma, VECTORS), 1e-9, 1e-12
    )
    assert not batched_lapack_calls(mine, sigma, VECTORS)
    assert batched_lapack_calls(jax.vmap(theirs), SIGMAS, VECTORS)


@pytest.mark.parametrize("size", [1, 18])
def test_a_batch_of_the_smallest_and_of_larger_matrices(size):
    roots = np.random.default_rng(0).standard_normal((3, size, size + 9))
    batch, mine = (roots @ roots.mT, roots[..., 0]), jax.vmap(jax.grad(ours))
    np.testing.assert_allclose(
        jax.jit(mine)(*batch), jax.vmap(jax.grad(theirs))(*batch), 1e-8, 1e-12
    )
    assert not batched_lapack_calls(mine, *batch)


def test_one_bad_matrix_spares_its_batch():
    matrices = np.stack([SIGMAS[0], np.eye(4)[::-1]])  # The second needs its rows exchanged.
    factors = jax.vmap(linear.cholesky)(matrices)
    np.testing.assert_allclose(factors[0], np.linalg.cholesky(SIGMAS[0]))
    assert not np.isfinite(factors[1]).all()
    solved = jax.vmap(linear.solve, (0, None))(matrices, VECTORS[0])
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, VECTORS[0]))


@pytest.mark.parametrize("inner", [(1, 0), (1, None), (None, 0)])
@pytest.mark.parametrize("outer", [(0, 0), (0, None), (None, 0)])
def test_products_in_nested_batches(outer, inner):
    a, b = FACTORS[0], FACTORS[1].T[:, :3]
    a = a if inner[0] is None else np.stack([a, a**2], 1)
    b = b if inner[1] is None else np.stack([b, b**3])
    a, b = (
        x if k is None else np.stack([x, -2 * x, x + 1]) for x, k in zip((a, b), outer, strict=True)
    )

    def pulled(product):
        both = jax.vmap(jax.vmap(lambda a, b: product(product(a, b), b[0]), inner), outer)
        return jax.jit(jax.value_and_grad(lambda *x: jnp.sin(both(*x) / 50).sum(), (0, 1)))(a, b)

    jax.tree.map(np.testing.assert_allclose, pulled(linear.matmul), pulled(jnp.matmul))


def test_the_library_calls_lapack_nowhere_else():
    direct = re.compile(r"(jnp|xp|lax|scipy)\.linalg(\.(?!norm|toeplitz)| import)")
    files = [
        path.name for path in (ROOT / "tmvt_jax").rglob("*.py") if direct.search(path.read_text())
    ]
    assert files == ["linear.py"]


ROWS = np.vstack([np.eye(4), np.ones(4)])
CALLS = {
    "lookahead": jax.grad(
        lambda s, b: tmvt.probability(KEY, b[0], None, s, 4, b, ROWS, method="lookahead").log_prob
    ),
    "draws": lambda s, b: tmvt.sample(KEY, 0, None, s, 4, b, ROWS),
    "numpyro": jax.grad(lambda s, b: TruncatedMultivariateT(b, None, s).log_prob(b + 1)),
    "hessian": jax.hessian(lambda s, b: tmvt.probability(KEY, b, None, s).log_prob),
    "outside": jax.grad(lambda s, b: tmvt.probability(KEY, b, None, s, outside=True).log_prob),
    "gibbs": lambda s, b: tmvt.approximate_gibbs(KEY, 0, None, s, 4, b, ROWS),
    "mean": jax.grad(lambda s, b: tmvt.TruncatedMVT(0, None, s, 4, b, ROWS).mean().value[0]),
    "bound": jax.grad(lambda s, b: tmvt.log_lower_bound(b, None, s)),
}


@pytest.mark.parametrize("name", cases(CALLS, [], guards=["lookahead", "draws"]))
def test_no_call_gives_lapack_a_batch(name):
    with jax.numpy_rank_promotion("allow"):
        assert not batched_lapack_calls(jax.vmap(CALLS[name]), SIGMAS, VECTORS)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [2, 1])
def test_a_batched_gradient_returns(cores):
    quick = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "")}
    process = run_python("tests/numerics/batched_gradient.py", cores, **quick)
    assert float(output_of(process, seconds=180)[0]) == approx(-np.log(6), abs=0.02)
