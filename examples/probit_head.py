"""A multivariate probit head on a small network, trained by optax in float32.

For each example the network predicts the mean and the covariance of a latent normal vector, whose
signs are the labels. Nothing keeps that covariance away from singular, so the loss asks for
`strict=False`. The data are simulated: the labels share a factor whose strength depends on x.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tmvt_jax as tmvt

FEATURES, HIDDEN, BATCH = 6, 32, 128
LogProb = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def true_model(x: np.ndarray, labels: int) -> tuple[np.ndarray, np.ndarray]:
    """The latent means, and their loadings on the factor."""
    weights = np.random.default_rng(0).normal(size=(FEATURES, labels))
    return x @ weights / 2, 0.99 * np.tanh(2 + x[:, :1]) * np.resize([[1, -1]], (1, labels))


def simulate(count: int, labels: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The features, and the labels as 1 or -1."""
    rng = np.random.default_rng(seed)
    loc, loadings = true_model(x := rng.normal(size=(count, FEATURES)), labels)
    own = np.sqrt(1 - loadings**2) * rng.normal(size=loc.shape)
    return x, np.sign(loc + loadings * rng.normal(size=(count, 1)) + own)


def network(weights: list[jax.Array], x: jax.Array, signs: jax.Array) -> tuple[jax.Array, ...]:
    """The law of the latent vector times the labels, which is all positive if it is right."""
    (count, d), ones = signs.shape, jnp.ones((len(x), 1))
    hidden = jnp.tanh(jnp.hstack([x, ones]) @ weights[0])
    out = (jnp.hstack([hidden, ones]) @ weights[1]).reshape(count, d, d + 1)
    root = jnp.where(jnp.eye(d, dtype=bool)[None], jnp.exp(out[..., 1:]), jnp.tril(out[..., 1:]))
    root *= signs[..., None]
    return signs * out[..., 0], root @ root.mT


def log_prob(key: jax.Array, loc: jax.Array, sigma: jax.Array, n: int = 32) -> jax.Array:
    return tmvt.log_likelihood(key, 0, None, sigma, loc=loc, n=n, strict=False).log_prob


def train(of_batch: LogProb, labels: int, steps: int) -> Iterator[tuple[list, jax.Array]]:
    """The weights and the loss after each step."""
    (x, signs), rng = simulate(20_000, labels, seed=1), np.random.default_rng(2)
    first = rng.normal(size=(FEATURES + 1, HIDDEN)) / FEATURES**0.5
    weights = [jnp.asarray(first), jnp.zeros((HIDDEN + 1, labels * (labels + 1)))]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    @jax.jit
    def step(weights: list, state: optax.OptState, seed: int, *batch: jax.Array) -> tuple:
        def loss(weights: list) -> jax.Array:
            return -of_batch(jax.random.key(seed), *network(weights, *batch)).mean()

        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    state = optimiser.init(weights)
    for seed in range(steps):
        rows = rng.integers(len(x), size=BATCH)
        weights, state, value = step(weights, state, seed, x[rows], signs[rows])
        yield weights, value


def main(small: bool = False) -> dict[str, np.ndarray]:
    labels, steps = (4, 500) if small else (10, 2000)
    history = list(train(log_prob, labels, steps))
    losses = np.array([loss for _, loss in history])
    print(f"loss {losses[0]:.3f} at the start, and {losses[-100:].mean():.3f} at the end")
    loc, sigma = network(history[-1][0], *simulate(1000, labels, seed=3))
    return {"losses": losses, "held-out loc": loc, "held-out sigma": sigma}


if __name__ == "__main__":
    main()
