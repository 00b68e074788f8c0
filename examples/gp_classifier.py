"""A Gaussian-process classifier with a probit link, and no Laplace or EP approximation.

A label is the sign of z = f(x) + noise. So the marginal likelihood is the probability of an
orthant, which optax climbs in the kernel's parameters. Given the labels, z is a truncated normal,
and a prediction is a mean over it. The data are simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tmvt_jax as tmvt

NEW = np.linspace(-3, 3, 7)


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The inputs, and the labels as 1 or -1."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, count)
    return x, np.sign(2 * np.sin(x) + rng.normal(size=count))


def kernel(logs: jax.Array, a: np.ndarray, b: np.ndarray) -> jax.Array:
    height, length = jnp.exp(logs)
    return height**2 * jnp.exp(-((np.subtract.outer(a, b) / length) ** 2) / 2)


def main(small: bool = False) -> dict[str, np.ndarray]:
    x, signs = simulate(12 if small else 60)

    def sigma(logs: jax.Array) -> jax.Array:
        """Of z times the labels, which is positive."""
        return (kernel(logs, x, x) + np.eye(len(x))) * np.outer(signs, signs)

    def loss(logs: jax.Array, seed: int) -> jax.Array:
        evidence = tmvt.probability(seed, 0, None, sigma(logs), n=1024, strict=False).log_prob
        return (logs**2).sum() / 2 - evidence  # With a standard normal prior on the logs.

    optimiser, logs = optax.adam(optax.cosine_decay_schedule(0.1, 150)), np.zeros(2)
    state, slope = optimiser.init(logs), jax.jit(jax.grad(loss))
    for seed in range(150):
        updates, state = optimiser.update(slope(logs, seed), state)
        logs = optax.apply_updates(logs, updates)

    law, across = tmvt.TruncatedMVT(0, None, sigma(logs)), kernel(logs, NEW, x) * signs[None]
    gain = jnp.linalg.solve(sigma(logs), across.T).T
    sd = jnp.sqrt(1 + jnp.diag(kernel(logs, NEW, NEW) - gain @ across.T))
    chances = law.expect(lambda z: jax.scipy.stats.norm.cdf(gain @ z / sd))
    print("height {:.2f}, length {:.2f}".format(*np.exp(logs)))
    print(f"log marginal likelihood {law.estimate.log_prob:.3f} +- {law.estimate.rel_error:.3f}")
    for point, chance, error in zip(NEW, *chances[:2], strict=True):
        print(f"P(y = 1 at x = {point:2.0f}) = {chance:.3f} +- {error:.3f}")
    return {"logs": logs, "evidence": law.estimate.log_prob, "chances": chances}


if __name__ == "__main__":
    main()
