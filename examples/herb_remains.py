"""Fit a spatial field to interval-censored weights, and draw the weights themselves.

Hopkins (1965) recorded herb remains in 40 x 40 quadrats, in classes of 10 g. The log of a weight is
a Gaussian field here, with an exponential kernel and a nugget.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tmvt_jax as tmvt

NAMES = "median", "variance", "range", "nugget"  # Their logs are the parameters.


def load(side: int = 40) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places in metres, and bounds on the log of the weight in grams."""
    classes = np.genfromtxt(Path(__file__).parent / "data/hopkins.txt", int, delimiter=1)
    classes = classes[:side, :side].ravel()
    with np.errstate(divide="ignore"):
        bounds = np.log(10 * classes), np.log(10 * (classes + 1))
    return np.indices((side, side)).reshape(2, -1).T / 2, *bounds


def covariance(places: np.ndarray, parameters: jax.Array, neighbours: int = 20) -> tmvt.Vecchia:
    _, variance, reach, nugget = jnp.exp(parameters)

    def kernel(a: jax.Array, b: jax.Array) -> jax.Array:
        return variance * jnp.exp(-jnp.linalg.norm(a - b) / reach)

    return tmvt.Vecchia(places, kernel, neighbours, nugget)


def main(small: bool = False) -> dict:
    places, lower, upper = load(14 if small else 40)

    def fit(parameters: jax.Array, key: int, neighbours: int = 20) -> tmvt.Likelihood:
        sigma = covariance(places, parameters, neighbours)
        return tmvt.log_likelihood(key, lower, upper, sigma, loc=parameters[0])

    # The value jumps a little where points are resampled, so follow the gradient alone.
    gradient = jax.jit(jax.grad(lambda parameters, key: -fit(parameters, key).total))
    adam, parameters = (
        optax.adam(optax.cosine_decay_schedule(0.2, 80), 0.7),
        jnp.log(jnp.array([8.0, 0.3, 1.0, 0.3])),
    )
    state = adam.init(parameters)
    for step in range(80):
        change, state = adam.update(gradient(parameters, step), state)
        parameters += change
    print(", ".join(f"{name} {x:.3g}" for name, x in zip(NAMES, np.exp(parameters), strict=True)))
    for neighbours in (20, 40):  # Their difference gauges Vecchia's approximation.
        top = fit(parameters, 0, neighbours)
        print(f"{neighbours} neighbours: log likelihood {top.total:.2f} +- {top.std_error:.3f}")

    sigma = covariance(places, parameters)
    draws = tmvt.approximate_gibbs(0, lower, upper, sigma, loc=parameters[0], n=200)
    total = np.exp(draws.x).sum(-1) / 1000
    print(f"total weight {total.mean():.2f} +- {total.std():.2f} kg, R-hat {draws.r_hat.max():.3f}")
    return {"parameters": np.asarray(parameters), "top": top, "draws": draws}


if __name__ == "__main__":
    main()
