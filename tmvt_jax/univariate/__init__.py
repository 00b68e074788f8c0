"""The Student t in one dimension, and the t and normal truncated to any interval.

Every call works element by element, under jit, vmap and grad, and returns a plain array. Arguments
broadcast. pandas arguments are aligned to the first of them, and a Series lies along the columns of
a DataFrame. An interval with equal bounds is a point mass, which has no density. The derivative in
an infinite bound or df is 0.

**Accuracy.** The tests hold these relative errors against mpmath, for df from 0.01 up.

| | float64 | float32 |
| --- | --- | --- |
| `t_logcdf` | 1e-12 | 2e-5 |
| `t_quantile` | 1e-13 (1 + 1/df) | 5e-6 (1 + 1/df) |
| A truncated density or CDF, from df = 0.1 | 1e-11 | 3e-5 |

**Limits.**

- In float32, concrete arguments that are given in float64 keep their differences, so data far from
  0 lose nothing until a draw or quantile is rounded.
- A draw or quantile beyond the largest float is infinite. At df = 0.01 that is 0.08% of
  unrestricted draws in float64, and 40% in float32.
- The mass of a bounded interval loses about log10(1/df) digits for df < 1. Below a df of about
  1e-12, or 4e-4 in float32, the truncated density, CDF and quantile are NaN.
- A truncated quantile's error is small beside its distance from the mode and the spread of the law,
  but not always beside its distance from a bound.
- Draws do not reach the outermost 1e-16 of the truncated law, or 6e-8 in float32.
- Second derivatives of the t calls in all arguments at once take tens of seconds to compile.

**Method.** A t tail comes from Gauss's continued fraction, the centre from a power series, and a
narrow interval from Gauss-Legendre quadrature. The first two have only positive terms and are
written in 1/df, so the normal is an ordinary case. Masses are measured from the interval's mode, so
a far tail subtracts no large numbers. Quantiles use Newton's method in asinh(x / sqrt(df)), where
convergence is monotone.

The normal is drawn by inversion. The t is drawn by rejection from the Pareto envelope of Oh and
Kim, "Efficient Random Number Generation from Extreme Tail Areas of a t-distribution". On a bounded
interval it is cut at the far end. An interval that holds 0 is split there, and each half has such
an envelope. On the whole line that accepts at least 76% of proposals.
"""

from ._calls import (
    t_logcdf,
    t_quantile,
    truncated_normal,
    truncated_normal_cdf,
    truncated_normal_logpdf,
    truncated_normal_quantile,
    truncated_t,
    truncated_t_cdf,
    truncated_t_logpdf,
    truncated_t_quantile,
)

__all__ = [
    "t_logcdf",
    "t_quantile",
    "truncated_normal",
    "truncated_normal_cdf",
    "truncated_normal_logpdf",
    "truncated_normal_quantile",
    "truncated_t",
    "truncated_t_cdf",
    "truncated_t_logpdf",
    "truncated_t_quantile",
]
