"""The tuples that the core calls return. Users unpack them, so none may gain a field."""

from typing import NamedTuple

from jax import Array

from .status import described


class Plan(NamedTuple):
    """The discrete choices of an estimate. Pass it back as `plan=` to freeze them.

    Attributes:
        order: The rows in the order in which they were conditioned on.
        proposal: 0 for tilting, 1 to 4 for a look-ahead proposal, 5 for one that draws a common
            factor first, and -1 if the estimate is one minus that of the region's other side.
    """

    order: Array
    proposal: Array


@described
class Estimate(NamedTuple):
    """A probability, with its error.

    Attributes:
        log_prob: Its log. This is the field to differentiate, and it does not underflow.
        prob: The probability.
        rel_error: One standard error over the probability, rounding included.
        log_upper_bound: A deterministic upper bound on the true log probability.
        n: The points used; 0 for quadrature.
        status: A `Status` code.
        plan: The `Plan` that was followed.
    """

    log_prob: Array
    prob: Array
    rel_error: Array
    log_upper_bound: Array
    n: Array
    status: Array
    plan: Plan


@described
class Draws(NamedTuple):
    """Independent exact draws.

    Attributes:
        x: The draws as rows, of shape (n, d). From `impute` it has shape (n, N, d).
        acceptance: The share of proposals accepted; from `impute`, for each row of data.
        status: A `Status` code; from `impute`, for each row of data.
    """

    x: Array
    acceptance: Array
    status: Array


@described
class GibbsDraws(NamedTuple):
    """Correlated, approximate draws from Markov chains.

    Attributes:
        x: The draws, of shape (chains, n, d).
        r_hat: Split R-hat for each coordinate. It nears 1 as the chains mix.
        effective_size: How many independent draws all the chains are worth, for each coordinate.
        status: A `Status` code.
    """

    x: Array
    r_hat: Array
    effective_size: Array
    status: Array


@described
class Expectation(NamedTuple):
    """An expectation under the truncated law.

    Attributes:
        value: The estimate.
        std_error: One standard error for each of its entries.
        status: A `Status` code.
    """

    value: Array
    std_error: Array
    status: Array


@described
class WeightedDraws(NamedTuple):
    """Draws from a proposal, with the log of the target's density over the proposal's.

    Attributes:
        x: The n points, along the first axis.
        log_weights: Of shape (n,).
        status: A `Status` code.
    """

    x: Array
    log_weights: Array
    status: Array


@described
class Proposed(NamedTuple):
    """Independent points of a proposal that lies inside the region.

    Attributes:
        x: The points as rows, of shape (n, d).
        log_density: The proposal's own, normalised, at each point.
    """

    x: Array
    log_density: Array


@described
class Quantile(NamedTuple):
    """An equicoordinate quantile, or critical value.

    Attributes:
        value: The bound that all rows share.
        std_error: Its standard error.
        status: A `Status` code.
    """

    value: Array
    std_error: Array
    status: Array


@described
class Likelihood(NamedTuple):
    """The log likelihood of N rows of data.

    Attributes:
        log_prob: That of each row, of shape (N,): a log density in its observed coordinates, and a
            log probability in its censored ones.
        total: Their sum.
        std_error: The Monte Carlo error of the sum.
        status: A `Status` code for each row.
    """

    log_prob: Array
    total: Array
    std_error: Array
    status: Array
