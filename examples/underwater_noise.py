"""Impulsive noise in warm shallow water, and a detector that knows its distribution.

Snapping shrimp fill such water with clicks that ring for a few samples. This simulates a
hydrophone, sends one bit in each window of five samples, and compares two receivers.
The parameters are illustrative, not fitted to a recording.
"""

import jax
import numpy as np
from scipy import linalg

from tmvt_jax import subgaussian

ALPHA = 1.5
SIGMA = linalg.toeplitz([1, 0.6, 0.2, 0.05, 0])
PULSE = 0.9 * np.array([1, -1, 1, -1, 1])


def main(small: bool = False) -> dict[str, float]:
    symbols = 4000 if small else 200_000
    noise_key, bit_key = jax.random.split(jax.random.key(0))
    noise = np.asarray(subgaussian.noise(noise_key, ALPHA, SIGMA, symbols * len(PULSE)))
    click = np.abs(noise) > 10

    bits = np.asarray(jax.random.rademacher(bit_key, (symbols,)))
    received = noise.reshape(symbols, -1) + np.outer(bits, PULSE)
    # A receiver that takes the samples as independent loses what a click says about its neighbours.
    white = [subgaussian.logpdf(received - b * PULSE, ALPHA, 1).sum(axis=1) for b in (1, -1)]
    joint = [subgaussian.logpdf(received - b * PULSE, ALPHA, SIGMA) for b in (1, -1)]

    figures = {
        "share of samples in a click": float(click.mean()),
        "the same, just after a click": float(click[1:][click[:-1]].mean()),
        "bit error rate, white-noise receiver": float(np.mean((white[0] > white[1]) != (bits > 0))),
        "bit error rate, joint receiver": float(np.mean((joint[0] > joint[1]) != (bits > 0))),
    }
    for name, value in figures.items():
        print(f"{name:<38}{value:.4f}")
    return figures


if __name__ == "__main__":
    main()
