"""A day on which every asset loses 5%: how likely it is, what it costs, and what drives the cost.

Daily losses in per cent follow a t with 4 degrees of freedom. The parameters are illustrative.
"""

import jax
import jax.numpy as jnp
import numpy as np

import tmvt_jax as tmvt

WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])
SCALES = np.array([0.8, 1.0, 1.3, 2.0])
CORRELATION = 0.4 + 0.6 * np.eye(4)
THRESHOLD, DF = 5.0, 4.0


def main(small: bool = False) -> dict[str, float]:
    def shortfall(scales: jax.Array, threshold: float, df: float) -> tuple[jax.Array, tuple]:
        sigma = CORRELATION * jnp.outer(scales, scales)
        crash = tmvt.TruncatedMVT(threshold, np.inf, sigma, df, n=4096 if small else 12_000)
        loss = crash.expect(lambda x: x @ WEIGHTS, order=1)
        return loss.value, (crash.estimate, loss)

    sensitivities = jax.jit(jax.grad(shortfall, (0, 1, 2), has_aux=True))
    (by_scale, by_threshold, by_df), (chance, loss) = sensitivities(SCALES, THRESHOLD, DF)
    print(f"probability {chance.prob:.3e}, give or take {chance.rel_error:.2%}")
    print(f"expected shortfall {loss.value:.3f}% +- {loss.std_error:.3f}")
    print(f"its slope in the threshold {by_threshold:.3f}, in df {by_df:.3f}")
    print("and in each asset's scale", np.asarray(by_scale, float).round(3))
    return {
        "shortfall": float(loss.value),
        "error": float(loss.std_error),
        "by_size": float(by_scale @ SCALES + by_threshold * THRESHOLD),
    }


if __name__ == "__main__":
    main()
