"""The tuples that the core calls return. Users unpack them, so none may gain a field."""

from typing import NamedTuple

from jax import Array

from .status import describe


class Plan(NamedTuple):
    """The discrete choices of an estimate. Pass it back as `plan=` to freeze them."""

    order: Array
    proposal: Array


class Estimate(NamedTuple):
    """A probability. `rel_error` is one standard error over it; `n` counts the points used."""

    log_prob: Array
    prob: Array
    rel_error: Array
    log_upper_bound: Array
    n: Array
    status: Array
    plan: Plan

    def __repr__(self) -> str:
        return describe(self)


class Draws(NamedTuple):
    """Independent exact draws as the rows of `x`, and the share of proposals accepted."""

    x: Array
    acceptance: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self)


class GibbsDraws(NamedTuple):
    """Correlated, approximate draws of shape (chains, n, d), with diagnostics by coordinate."""

    x: Array
    r_hat: Array
    effective_size: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self)


class Expectation(NamedTuple):
    """An expectation, with one standard error for each of its entries."""

    value: Array
    std_error: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self)
