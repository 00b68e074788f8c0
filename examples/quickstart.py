"""A rare event in 100 dimensions: its probability, the error of that, and exact draws from it."""

import jax
import numpy as np

import tmvt_jax as tmvt


def main(small: bool = False) -> dict[str, float]:
    d = 10 if small else 100
    sigma = np.linalg.inv(
        (np.eye(d) + 1) / 2
    )  # Every pair of coordinates is negatively correlated.
    estimate_key, sample_key = jax.random.split(jax.random.key(0))

    estimate = tmvt.probability(estimate_key, 0.0, np.inf, sigma=sigma, df=10)
    prob = np.exp(float(estimate.log_prob))  # In float32, estimate.prob is 0 below 1e-38.
    print(f"P(all {d} coordinates > 0) = {prob:.4g}, give or take {estimate.rel_error:.2%}")

    draws = tmvt.sample(sample_key, 0.0, np.inf, sigma=sigma, df=10, n=1000)
    print(f"{len(draws.x)} exact draws at acceptance {draws.acceptance:.0%}; the first begins")
    print(draws.x[0, :5])
    return {"log_prob": float(estimate.log_prob), "rel_error": float(estimate.rel_error)}


if __name__ == "__main__":
    main()
