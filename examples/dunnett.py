"""Dunnett's two-sided critical value for comparing several treatments with one control."""

import jax
import numpy as np
from scipy import stats

import tmvt_jax as tmvt

CONTROL, TREATMENTS = 12, np.array([8, 10, 10, 6])  # Group sizes.


def main(small: bool = False) -> dict[str, float]:
    loadings = np.sqrt(TREATMENTS / (TREATMENTS + CONTROL))
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    df = CONTROL + TREATMENTS.sum() - len(TREATMENTS) - 1

    @jax.jit
    @jax.value_and_grad
    def coverage(c: float) -> jax.Array:
        n = 10_000 if small else 200_000
        key = jax.random.key(0)
        return tmvt.probability(key, -c, c, correlation, df, n=n, method="tilting").prob

    critical = float(stats.t.ppf(0.975, df))
    for _ in range(6):  # Newton's method: at a fixed key the probability is smooth.
        value, slope = coverage(critical)
        critical -= float((value - 0.95) / slope)

    # SciPy gives confidence limits, from which its critical value can be read.
    rng = np.random.default_rng(0)
    control, *groups = (rng.normal(size=size) for size in (CONTROL, *TREATMENTS))
    test = stats.dunnett(*groups, control=control, rng=rng)
    difference = groups[0].mean() - control.mean()
    theirs = (test.confidence_interval().high[0] - difference) * test.statistic[0] / difference
    print(f"5% critical value {critical:.4f}; from scipy.stats.dunnett {theirs:.4f}")
    return {"critical": critical, "scipy": theirs}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
