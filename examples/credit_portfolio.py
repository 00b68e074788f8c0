"""Defaults among 20,000 loans that share a market factor and one of four sector factors.

A loan defaults when its firm's asset value falls under the quantile of its rating. The parameters
are illustrative.
"""

import jax
import jax.numpy as jnp
import numpy as np

import tmvt_jax as tmvt
from tmvt_jax.univariate import t_quantile

MARKET, SECTOR, DF = 0.15, 0.1, 8.0  # Shares of each firm's variance, and the t copula's df.


def ratings(loans: int) -> np.ndarray:
    """Each loan's chance of default in a year."""
    return np.geomspace(1e-6, 1e-3, loans)


def assets(loans: int, market: float) -> tmvt.LowRank:
    sectors = np.eye(4)[np.arange(loans) % 4]
    factor = jnp.column_stack([jnp.full(loans, market**0.5), SECTOR**0.5 * sectors])
    return tmvt.LowRank(factor, 1 - market - SECTOR)


def main(small: bool = False) -> dict[str, tmvt.Estimate]:
    loans, figures = 400 if small else 20_000, {}
    for name, df in (("normal", np.inf), ("t", DF)):
        barrier = t_quantile(ratings(loans), df)
        figures[name] = some = tmvt.probability(
            0, barrier, None, assets(loans, MARKET), df, outside=True
        )
        print(
            f"{name} copula: some loan defaults with chance {some.prob:.4f} +- {some.rel_error:.2%}"
        )

    # The 30 worst rated default, and no other.
    failed = np.arange(loans) >= loans - 30
    lower, upper = np.where(failed, -np.inf, barrier), np.where(failed, barrier, np.inf)

    def log_prob(market: float) -> tuple[jax.Array, tmvt.Estimate]:
        year = tmvt.probability(0, lower, upper, assets(loans, market), DF)
        return year.log_prob, year

    slope, year = jax.grad(log_prob, has_aux=True)(MARKET)
    print(f"those 30 alone: log probability {year.log_prob:.3f} +- {year.rel_error:.1e}")
    print(f"its slope in the market's share {slope:.2f}")
    return figures


if __name__ == "__main__":
    main()
