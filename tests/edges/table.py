"""What every public call does at every edge.

A row names the public calls that it covers and the check that makes and judges them. Under that
is a cell for each of `problems.EDGES`: `ok` if the check must pass, `slow` for the same outside CI,
the cause that an error must name, or the reason why the edge cannot apply. Each cell runs in both
precisions and in each of the row's forms of sigma (`problems.FORMS`): first those for CI, then any
that compile too long for it. CI runs float32 alone.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from . import core_calls as core
from . import side_calls as side
from .problems import EDGES, FEW_BOUNDS, MANY_BOUNDS, NORMAL, SMALL


class Refused(NamedTuple):
    cause: str  # A pattern.
    only_in: str | None = None  # A precision; in the other, the check must pass.
    slow: bool = False


class Inapplicable(NamedTuple):
    reason: str


class Row(NamedTuple):
    names: str  # One that starts with a dot has the same owner as the first.
    check: Callable
    forms: Collection[str] = ("dense",)
    slow_forms: Collection[str] = ()
    cells: dict | None = None

    def at(self, *cells):
        return self._replace(cells=dict(zip(EDGES, cells, strict=True)))

    @property
    def calls(self):
        names = self.names.split()
        owner = names[0].rpartition(".")[0]
        return [owner + name if name.startswith(".") else name for name in names]


ok, slow = "ok", "slow"

SINGULAR = Refused("sigma.*(singular|positive definite)")
INVALID = Refused("invalid sigma|sigma is singular")  # The first is NumPyro's own check.
LATE = SINGULAR._replace(slow=True)  # The same, found only by a program that compiles for long.
SCALE_0 = Refused(r"scale\[0\] must be positive")
N_IS_0 = Refused("n must be from")
TOO_FEW = Refused("at least 25")
TOO_SHORT = Refused("past must .* at least m = 3")
EMPTY = Refused("x has no rows")
INFINITE = Refused("must be finite; use importance")
COARSE = Refused("float32.*shift .* the box", only_in="float32")
UNCENTRED = Refused("float32.*Subtract a rough centre", only_in="float32")

NO_DATA = Inapplicable("it takes no data and makes no draws")
NO_MATRIX = Inapplicable("it takes no matrix of constraints")
NO_ROWS = Inapplicable("it takes rows neither of data nor of constraints")
NO_BOUNDS = Inapplicable("it takes no bounds")
NO_SIGMA = Inapplicable("it takes no sigma or scale")
NO_PAIR = Inapplicable("it takes no two arrays that labels could match")
NO_ORIGIN = Inapplicable("none of its arguments can move with the origin")
# In every row.
IMPOSSIBLE = {("constant_row", "Precision"): Inapplicable("a constant has no finite precision")}

# Above 128 coordinates, these forms become a small dense problem and compile little.
REDUCED = SMALL | FEW_BOUNDS
OTHERS = NORMAL | FEW_BOUNDS  # For calls that treat any large sigma as a field.

# fmt: off
ROWS = [
    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("LowRank.__init__ .todense .shape", core.matrix, ["LowRank", "large_LowRank"]).at(
        NO_ROWS,   ok,        ok,        NO_MATRIX, NO_BOUNDS, NO_DATA,   ok,        ok),
    Row("Precision.__init__ .todense .shape", core.matrix, ["Precision", "large_Precision"]).at(
        NO_ROWS,   ok,        ok,        NO_MATRIX, NO_BOUNDS, NO_DATA,   ok,        ok),
    Row("Vecchia.__init__ .todense .shape", core.matrix, ["Vecchia", "large_Vecchia"]).at(
        NO_ROWS,   ok,        ok,        NO_MATRIX, NO_BOUNDS, NO_DATA,   ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("probability", core.probability, REDUCED | NORMAL, MANY_BOUNDS).at(
        ok,        ok,        ok,        ok,        ok,        NO_DATA,   ok,        ok),
    Row("probability", core.probability_outside, REDUCED | NORMAL, MANY_BOUNDS).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("sample", core.sample, REDUCED | NORMAL, MANY_BOUNDS).at(
        ok,        ok,        ok,        slow,      ok,        ok,        ok,        ok),
    Row("log_likelihood", core.log_likelihood, REDUCED, NORMAL | MANY_BOUNDS).at(
        ok,        ok,        SINGULAR,  NO_MATRIX, ok,        ok,        ok,        ok),
    Row("log_likelihood", core.log_likelihood_observed, REDUCED, NORMAL).at(
        ok,        ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, ok,        ok,        ok),
    Row("log_likelihood", core.log_likelihood_of_constraints, ["dense"], FEW_BOUNDS).at(
        slow,      slow,      SINGULAR,  ok,        slow,      NO_DATA,   slow,      slow),
    Row("log_likelihood", core.log_likelihood_own_sigma).at(
        slow,      slow,      LATE,      NO_MATRIX, slow,      ok,        slow,      slow),
    Row("impute", core.impute, SMALL, OTHERS).at(
        slow,      slow,      slow,      slow,      slow,      slow,      slow,      ok),
    Row("stats.multivariate_normal.cdf .logcdf", core.normal_cdf, NORMAL).at(
        ok,        ok,        ok,        NO_MATRIX, ok,        ok,        ok,        ok),
    Row("stats.multivariate_t.cdf .logcdf", core.t_cdf, REDUCED).at(
        ok,        ok,        ok,        NO_MATRIX, ok,        ok,        ok,        ok),
    Row("quantile", core.quantile, SMALL | NORMAL).at(
        ok,        ok,        ok,        ok,        NO_BOUNDS, NO_DATA,   ok,        ok),
    Row("log_lower_bound", core.log_lower_bound, SMALL, NORMAL).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("approximate_gibbs", core.approximate_gibbs, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        N_IS_0,    ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("TruncatedMVT.__init__ .estimate .status", core.law_estimate, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("TruncatedMVT.sample .acceptance", core.law_sample, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        ok,        ok,        ok),
    Row("TruncatedMVT.weighted_sample", core.law_weighted_sample, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        N_IS_0,    ok,        ok),
    Row("TruncatedMVT.propose", core.law_propose, SMALL, NORMAL).at(
        slow,      slow,      SINGULAR,  slow,      ok,        N_IS_0,    ok,        ok),
    Row("TruncatedMVT.entropy", core.law_entropy, SMALL, NORMAL).at(
        slow,      slow,      SINGULAR,  slow,      slow,      NO_DATA,   slow,      ok),
    Row("TruncatedMVT.rel_error_bound", core.law_rel_error_bound, SMALL, NORMAL).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("TruncatedMVT.logpdf", core.law_logpdf, SMALL, OTHERS).at(
        ok,        ok,        SINGULAR,  slow,      ok,        ok,        ok,        ok),
    Row("TruncatedMVT.marginal_logpdf", core.law_marginal_logpdf, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        ok,        ok,        ok),
    Row("TruncatedMVT.cdf", core.law_cdf, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        ok,        ok,        ok),
    Row("TruncatedMVT.mean", core.law_mean, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("TruncatedMVT.cov", core.law_cov, SMALL, NORMAL).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),
    Row("TruncatedMVT.expect", core.law_expect, SMALL, OTHERS).at(
        ok,        ok,        ok,        slow,      ok,        NO_DATA,   ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("numpyro.TruncatedMultivariateT.log_prob", core.truncated_log_prob, SMALL, NORMAL).at(
        ok,        ok,        INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.TruncatedMultivariateT.expand .mask .to_event", core.truncated_wrapped, SMALL).at(
        ok,        ok,        INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.TruncatedMultivariateT.support", core.truncated_support, SMALL, NORMAL).at(
        ok,        ok,        INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.TruncatedMultivariateT.__init__ .sample", core.truncated_sample, SMALL, NORMAL).at(
        NO_ROWS,   slow,      INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.TruncatedMultivariateT.mean .variance", core.truncated_moments, SMALL, NORMAL).at(
        NO_ROWS,   slow,      INVALID,   NO_MATRIX, ok,        NO_DATA,   UNCENTRED, ok),
    Row("numpyro.TruncatedProposal.__init__ .sample .log_prob", core.proposal, SMALL, NORMAL).at(
        NO_ROWS,   slow,      INVALID,   NO_MATRIX, slow,      ok,        UNCENTRED, slow),
    Row("numpyro.TruncatedProposal.support .expand .mask .to_event", core.proposal_wrapped).at(
        NO_ROWS,   slow,      INVALID,   NO_MATRIX, slow,      ok,        UNCENTRED, slow),
    Row("numpyro.CensoredMultivariateT.log_prob", core.censored_log_prob, SMALL, NORMAL).at(
        ok,        ok,        INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.CensoredMultivariateT.__init__ .sample", core.censored_sample, SMALL, NORMAL).at(
        NO_ROWS,   ok,        INVALID,   NO_MATRIX, ok,        ok,        UNCENTRED, ok),
    Row("numpyro.CensoredMultivariateT.mean .variance", core.censored_moments, SMALL, NORMAL).at(
        NO_ROWS,   slow,      INVALID,   NO_MATRIX, ok,        NO_DATA,   UNCENTRED, ok),
    Row("numpyro.MultivariateProbit.__init__ .log_prob", core.probit_log_prob, SMALL, NORMAL).at(
        ok,        ok,        INVALID,   NO_MATRIX, NO_BOUNDS, ok,        NO_ORIGIN, ok),
    Row("numpyro.MultivariateProbit.sample", core.probit_sample, SMALL, NORMAL).at(
        NO_ROWS,   ok,        INVALID,   NO_MATRIX, NO_BOUNDS, ok,        NO_ORIGIN, ok),
    Row("numpyro.MultivariateProbit.mean .variance", core.probit_moments, SMALL, NORMAL).at(
        NO_ROWS,   ok,        INVALID,   NO_MATRIX, NO_BOUNDS, NO_DATA,   NO_ORIGIN, ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("univariate.t_logcdf", side.t_logcdf).at(
        ok,        ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, ok,        ok,        ok),
    Row("univariate.t_quantile", side.t_quantile).at(
        ok,        ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, ok,        ok,        ok),
    Row("univariate.truncated_t", side.T.sample).at(
        NO_ROWS,   ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_t_logpdf", side.T.logpdf).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_t_cdf", side.T.cdf).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_t_quantile", side.T.quantile).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_normal", side.NORMAL.sample).at(
        NO_ROWS,   ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_normal_logpdf", side.NORMAL.logpdf).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_normal_cdf", side.NORMAL.cdf).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),
    Row("univariate.truncated_normal_quantile", side.NORMAL.quantile).at(
        ok,        ok,        SCALE_0,   NO_MATRIX, ok,        ok,        ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("montecarlo.integrate montecarlo.Average.interval", side.integrate).at(
        NO_ROWS,   ok,        NO_SIGMA,  NO_MATRIX, INFINITE,  NO_DATA,   COARSE,    ok),
    Row("montecarlo.importance", side.importance).at(
        NO_ROWS,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, N_IS_0,    ok,        NO_PAIR),
    Row("montecarlo.weighted_sample", side.weighted_sample).at(
        NO_ROWS,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, N_IS_0,    ok,        NO_PAIR),
    Row("montecarlo.diagnose", side.diagnose).at(
        TOO_FEW,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, TOO_FEW,   ok,        ok),
    Row("montecarlo.running", side.running).at(
        TOO_FEW,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, TOO_FEW,   ok,        ok),
    Row("montecarlo.resample", side.resample).at(
        TOO_FEW,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, TOO_FEW,   ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("plots.pairs", side.pairs).at(
        ok,        ok,        NO_SIGMA,  ok,        ok,        EMPTY,     ok,        ok),
    Row("plots.convergence", side.convergence).at(
        TOO_FEW,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, TOO_FEW,   ok,        ok),
    Row("plots.weights", side.weights).at(
        TOO_FEW,   ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, TOO_FEW,   ok,        ok),

    #   one row    one coord. constant   zero row   no bound   no data    far        labelled
    Row("subgaussian.logpdf", side.stable_logpdf, SMALL).at(
        ok,        ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, ok,        ok,        ok),
    Row("subgaussian.radial_logpdf", side.stable_radial_logpdf).at(
        ok,        ok,        NO_SIGMA,  NO_MATRIX, NO_BOUNDS, ok,        ok,        NO_PAIR),
    Row("subgaussian.conditional_logpdf", side.stable_conditional_logpdf, SMALL).at(
        ok,        ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, ok,        ok,        ok),
    Row("subgaussian.sample", side.stable_sample, SMALL).at(
        NO_ROWS,   ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, N_IS_0,    NO_ORIGIN, ok),
    Row("subgaussian.conditional_sample", side.stable_conditional_sample, SMALL).at(
        NO_ROWS,   ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, N_IS_0,    ok,        ok),
    Row("subgaussian.noise", side.stable_noise, SMALL).at(
        TOO_SHORT, ok,        SINGULAR,  NO_MATRIX, NO_BOUNDS, TOO_SHORT, ok,        ok),
]
# fmt: on

_NUMPYRO = [
    f"numpyro.{name}"
    for name in (
        *("TruncatedMultivariateT", "TruncatedProposal"),
        *("CensoredMultivariateT", "MultivariateProbit"),
    )
]
EXEMPT = {
    "cache_programs": "it takes a directory",
    "Status.message": "it is the text of a status",
    "LowRank.factor": "it gives back an argument",
    "LowRank.diagonal": "it gives back an argument",
    "Precision.entries": "it gives back an argument",
    "TruncatedMVT.tree_flatten": "JAX calls it, and it computes nothing",
    "TruncatedMVT.tree_unflatten": "JAX calls it, and it computes nothing",
    **{f"{name}.infer_shapes": "it takes shapes" for name in _NUMPYRO},
    **{
        f"{name}.validate_args": "it takes a flag, and each constructor runs it"
        for name in _NUMPYRO
    },
}
