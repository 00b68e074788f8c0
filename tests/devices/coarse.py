"""A CPU whose float32 functions are as coarse as a TPU's."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

from ..platforms import as_on

# The largest errors up to a v5e, from JAX's page "Numerical accuracy". A power is taken as a log.
ULPS = {
    lax.log_p: 4030,
    lax.log1p_p: 4034,
    lax.exp_p: 116,
    lax.expm1_p: 1772,
    lax.sinh_p: 1794,
    lax.cosh_p: 94,
    lax.asinh_p: 4034,
    lax.tanh_p: 1366,
    lax.logistic_p: 243,
    lax.erfc_p: 145,
    lax.erf_inv_p: 427,
    lax.pow_p: 4030,
}


def _with_error(ulps, exact):
    """It is smooth, like a short polynomial's, so that it does not average out."""
    return exact * (1 + ulps * 2.0**-24 * jnp.cos(jnp.clip(exact, -1e3, 1e3)))


def _coarse_rule(exact_rule, ulps, context, *operands, **parameters):
    exact = exact_rule(context, *operands, **parameters)
    perturb = mlir.lower_fun(partial(_with_error, ulps), multiple_results=False)
    return perturb(context.replace(primitive=None, avals_in=context.avals_out), *exact)


@contextmanager
def coarse_functions(platform):
    """The library takes the defaults of this platform."""
    rules = mlir._platform_specific_lowerings["cpu"]
    with as_on(platform, "coarse"), mock.patch.dict(rules):
        for primitive, ulps in ULPS.items():
            exact = rules.get(primitive) or mlir._lowerings[primitive]
            mlir.register_lowering(primitive, partial(_coarse_rule, exact.rule, ulps), "cpu")
        yield
