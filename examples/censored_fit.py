"""Maximum likelihood for a multivariate t seen through a detection limit, with standard errors.

Each coordinate is recorded only as one of three bands: below the limit, in range, or saturated.
An observation's likelihood is the probability of its box.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tmvt_jax as tmvt

EDGES = np.array([-np.inf, -1.0, 2.0, np.inf])
TRUTH = {"loc": 0.3, "log scale": np.log(1.2), "atanh rho": np.arctanh(0.5), "log df": np.log(3.0)}
BANDS = np.array(list(itertools.combinations_with_replacement(range(3), 3)))


def law(parameters: jax.Array) -> dict[str, jax.Array]:
    loc, log_scale, atanh_rho, log_df = parameters
    correlation = jnp.eye(3) + jnp.tanh(atanh_rho) * (1 - jnp.eye(3))
    return {"loc": loc, "sigma": jnp.exp(2 * log_scale) * correlation, "df": jnp.exp(log_df)}


def main(small: bool = False) -> dict[str, float]:
    truth, size, key = jnp.array(list(TRUTH.values())), 20_000, jax.random.key(0)
    x = tmvt.sample(jax.random.key(1), -np.inf, np.inf, **law(truth), n=size).x
    observed = np.sort(np.digitize(x, EDGES[1:-1]), axis=1)  # The coordinates are exchangeable.
    counts = (observed[:, None] == BANDS[None]).all(2).sum(0)

    def loss(parameters: jax.Array) -> jax.Array:
        bounds, n = (EDGES[BANDS], EDGES[BANDS + 1]), 1024 if small else 8192
        return -tmvt.log_likelihood(key, *bounds, **law(parameters), n=n).log_prob @ counts / size

    parameters, gradient = jnp.array([0.0, 0.0, 0.2, 2.0]), jax.jit(jax.grad(loss))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 500), b2=0.95)
    state, update = optimiser.init(parameters), jax.jit(optimiser.update)
    for _ in range(500):
        step, state = update(gradient(parameters), state)
        parameters = optax.apply_updates(parameters, step)

    # The gradient is smooth, and its differences save compiling jax.hessian. The step is wide
    # enough for float32.
    hessian = (
        np.array([gradient(parameters + h) - gradient(parameters - h) for h in 1e-2 * np.eye(4)])
        / 2e-2
    )
    errors = np.sqrt(np.diag(np.linalg.inv(size * hessian)))
    figures = {}
    for (name, true), value, error in zip(TRUTH.items(), parameters, errors, strict=True):
        print(f"{name:<10} {value:7.3f} +- {error:.3f}   (true {true:.3f})")
        figures |= {name: float(value), f"{name} error": float(error)}
    return figures


if __name__ == "__main__":
    main()
