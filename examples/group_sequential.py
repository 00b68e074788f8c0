"""Stopping boundaries for a trial with five equally spaced looks, at a two-sided level of 5%."""

import jax
import numpy as np

import tmvt_jax as tmvt

INFORMATION = np.arange(1, 6) / 5


def main(small: bool = False) -> dict[str, np.ndarray]:
    # The score at each look is a Brownian motion, and its z statistic is score / sqrt(information).
    key, brownian = jax.random.key(0), np.minimum.outer(INFORMATION, INFORMATION)
    figures = {}
    for name, shape in [("Pocock", INFORMATION**0.5), ("O'Brien-Fleming", np.ones(5))]:
        law = {"sigma": brownian, "constraints": np.diag(1 / shape)}
        constant = tmvt.quantile(key, 0.05, tail="both", outside=True, **law).value
        drift = 3.24 * INFORMATION  # At which a trial with one look has 90% power.
        power = tmvt.probability(key, -constant, constant, loc=drift, outside=True, **law).prob
        figures[name] = np.asarray(constant * shape / INFORMATION**0.5)
        print(f"{name}: stop if |z| passes {figures[name].round(3)}; power {power:.3f}")
    return figures


if __name__ == "__main__":
    main()
