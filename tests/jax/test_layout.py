"""With its batch last, a program gives what it gives as `vmap` left it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tmvt_jax._jax.once import traced_once
from tmvt_jax._numerics.linear import matmul, pick, put

TABLE = np.arange(20.0).reshape(4, 5)


def until_large(x):
    """Each problem takes a number of steps of its own."""
    return lax.while_loop(lambda s: abs(s[0]).sum() < 99, lambda s: (2 * s[0], s[1] + 1), (x, 0))


def row_by_row(x):
    return lax.fori_loop(0, 3, lambda k, y: put(y, jnp.sin(pick(y, k)) + x[0], k + 1), x)


def two_sums(x):
    return lax.reduce((x, x * x), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))


# Of a (4, 5) matrix.
PROGRAMS = {
    "broadcasts": lambda x: jnp.where(x > 0, x[:, :1] * TABLE, x[:1] ** 2)[:, None] + x[None],
    "reductions": lambda x: (x.sum(0), x.max(1), x.sum(), x.argmax(1), (x > 1).any(0)),
    "sums together": two_sums,
    "products": lambda x: (matmul(x, x.T), matmul(x, x[0]), matmul(x, TABLE.T), matmul(TABLE, x.T)),
    "no terms": lambda x: matmul(x[:, :0], x[:0]),
    "no rule": lambda x: (jnp.sort(x), jnp.cumsum(x, 0), x.reshape(2, 10), x[x.argmax() % 4]),
    "while": until_large,
    "loop": row_by_row,
    "scan": lambda x: lax.scan(lambda total, row: (total + row, total * row), x[0], x),
}


@pytest.mark.parametrize("batch", [(0,), (1,), (17,), (17, 3), (3, 17)])
@pytest.mark.parametrize("name", PROGRAMS)
def test_results(name, batch):
    x = np.random.default_rng(0).normal(size=(*batch, 4, 5))
    plain, whole = PROGRAMS[name], lambda x: traced_once(PROGRAMS[name], x)
    for _ in batch:
        plain, whole = jax.vmap(plain), jax.vmap(whole)
    found, expected = jax.jit(lambda x: (whole(x), plain(x)))(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, strict=True), found, expected)


@pytest.mark.parametrize("name", ["products", "while", "loop"])
def test_an_exported_batch_of_any_size(name):
    f, x = PROGRAMS[name], np.random.default_rng(0).normal(size=(17, 4, 5))
    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4, 5"), x.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(lambda x: traced_once(f, x))))(any_size)
    jax.tree.map(np.testing.assert_allclose, exported.call(x), jax.vmap(f)(x))


def test_a_batch_goes_last_on_a_cpu_alone():
    f = jax.jit(jax.vmap(lambda x: traced_once(jnp.exp, x))).trace(np.ones((17, 3)))
    for platform, shape in ("cpu", "3x17"), ("cuda", "17x3"):
        text = f.lower(lowering_platforms=(platform,)).as_text()
        (line,) = (x for x in text.splitlines() if "stablehlo.exponential" in x)
        assert f"tensor<{shape}xf64>" in line


def test_what_the_batch_does_not_reach_is_found_once():
    def f(x, shared):
        return traced_once(lambda x, shared: (x * shared, shared**2), x, shared)

    own, squares = jax.jit(jax.vmap(f, (0, None), (0, None)))(np.ones((17, 4, 5)), TABLE)
    np.testing.assert_array_equal(own[9], TABLE)
    np.testing.assert_array_equal(squares, TABLE**2)
