"""A box under a structured sigma, by node and in the units that its fit and kernel work in."""

from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem.checks import value_status
from ..._core.problem.coordinates import into_box
from ..._core.problem.definition import Facts, Problem
from ..._core.problem.rows import in_deviations, infinity, vanishing_width
from ..._core.verdict import Findings, rounding_of_mass
from ..._interface.results import Plan
from ..._interface.status import Status, first_failure, has_value, precision_status
from ..._numerics import accurate
from .roots import Root

AnyRoot = TypeVar("AnyRoot", bound=Root)
NO_HESSIAN = (
    "A structured sigma of many coordinates has first derivatives alone. Take differences of the "
    "gradient, or pass sigma.todense()."
)


class Box(NamedTuple):
    """s * lower <= y <= s * upper, for the scale s. Bounds are as in `Rows`."""

    lower: Array  # (D,)
    upper: Array
    width: Array
    # For a side of zero width, the log of the vanishing one in the caller's units; else 0.
    # Taking it from the node's log mass leaves a log density.
    log_width: Array

    @property
    def bounded(self) -> Array:
        return (self.lower > -infinity(self.lower)) | (self.upper < infinity(self.upper))

    @property
    def two_sided(self) -> Array:
        return (self.lower > -infinity(self.lower)) & (self.upper < infinity(self.upper))

    @property
    def observed(self) -> Array:
        return self.width == vanishing_width(self.width)


class Field(NamedTuple, Generic[AnyRoot]):
    """X = loc + (scale * y / s)[node], where y has the root `root` and lies in the box.

    Every node that has a deviation of its own has 1 for it, though its derivative is not 0.
    """

    box: Box
    root: AnyRoot
    df: Array
    facts: Facts
    scale: Array  # (D,), with no derivative. It is 0 for a constant.
    node: Array  # (d,)
    given: Problem  # The caller's, without its sigma.
    empty: Array
    status: Array

    @property
    def weighting_status(self) -> Array:
        """A side of zero width on a hard node would confine the factors to a plane."""
        pinned = (self.box.observed & (self.root.sd == 0)).any()
        return first_failure((self.status != 0, self.status), (pinned, precision_status(self.df)))

    def to_original(self, y: Array, log_s: Array) -> Array:
        """From (D, n) values to (n, d) points."""
        x = (y * self.scale[:, None] * accurate.exp(-log_s)[None])[self.node].T
        return x + self.given.loc[None]

    def inside(self, y: Array, log_s: Array) -> Array:
        """The same, for values that lie in the box."""
        return into_box(self.given, self.to_original(y, log_s))


def plan_of(field: Field) -> Plan:
    """A field has no discrete choices."""
    return Plan(np.arange(len(field.node), dtype=np.int32), np.int32(0))  # type: ignore[arg-type]


def with_location_rounding(found: Findings, field: Field, *, outside: bool) -> Findings:
    integral, sd = found.integral, (field.scale * jnp.sqrt(field.root.variance))[field.node]
    error, failed = rounding_of_mass(field.given, sd, integral.log_mean, outside=outside)
    failed &= has_value(found.status) & ~found.impossible & ~found.certain
    return found._replace(
        integral=integral._replace(rel_error=jnp.hypot(integral.rel_error, error)),
        status=jnp.where(failed, jnp.int32(precision_status(error)), found.status),
    )


def field_of(problem: Problem) -> Field:
    (root, node, sound), given = problem.sigma, problem._replace(sigma=None)
    status = value_status(given._replace(sigma=jnp.where(sound, jnp.ones((1, 1)), jnp.nan)))
    harmless: Any = partial(jnp.where, status == 0)  # So that every loop ends at once.
    root = jax.tree.map(lambda x: harmless(x, 0) if x.dtype.kind == "f" else x, root)
    root = root._replace(sd=harmless(root.sd, 1), variance=harmless(root.variance, 1))
    lower, upper = harmless(given.lower, -jnp.inf), harmless(given.upper, jnp.inf)
    loc, count = harmless(given.loc, 0), len(root.sd)

    def by_node(x: Array, tightest: Any) -> Array:
        return tightest(x, node, count)

    if count < len(node):  # Equal points share a node, which has all their bounds.
        apart = lower < upper
        lower, upper = (
            jnp.where(jnp.isinf(x), lax.stop_gradient(x), x - loc) for x in (lower, upper)
        )
        merged = (apart & (lower == upper)).any()  # By rounding, and would pass for a value.
        status = first_failure((status != 0, status), (merged, precision_status(loc)))
        lower, upper = by_node(lower, jax.ops.segment_max), by_node(upper, jax.ops.segment_min)
        loc = jnp.zeros(count)
    else:
        lower, upper, loc = (jnp.zeros(count).at[node].set(x) for x in (lower, upper, loc))

    varies = root.variance > 0
    scale = lax.stop_gradient(jnp.where(root.sd > 0, root.sd, jnp.sqrt(root.variance + ~varies)))
    impossible = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    impossible |= ~varies & ((loc < lower) | (loc > upper))
    bounded = varies & ~impossible
    observed = bounded & (lower == upper)
    # An observed value is both its bounds, and each takes half of its derivative.
    lower, upper = (jnp.where(observed, lower / 2 + upper / 2, x) for x in (lower, upper))
    gaps = jnp.stack([lower - loc, upper - loc, upper - lower])
    lower, upper, width = in_deviations(gaps, scale, bounded)
    thin = vanishing_width(width)
    log_width = jnp.where(observed, accurate.log(thin) + accurate.log(scale), 0)
    return Field(
        box=Box(lower, upper, jnp.where(observed, thin, width), log_width),
        root=root.divided(scale),
        df=harmless(given.df, jnp.inf),
        facts=problem.facts,
        scale=jnp.where(varies, scale, 0),
        node=node,
        given=given,
        empty=impossible.any(),
        status=first_failure((status != 0, status), (impossible.any(), Status.EMPTY_REGION)),
    )
