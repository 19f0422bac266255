"""Tune a variance and a decay in your own optax loop, on the filter's check loss three steps ahead."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dqlm_jax as dq


def main(steps=150):
    X = {"rain": np.random.default_rng(0).exponential(size=500)}
    truth = dq.Trend(1, sd=0.1) + dq.Transfer("rain", decay=0.7, discount=1, prior_mean=[0, 2], prior_cov=0)
    y = dq.simulate(truth, 500, X=X, quantile=0.9, scale=0.2)["y"].to_numpy()

    def loss(free):
        model = dq.Trend(1, sd=jnp.exp(free[0])) + dq.Transfer("rain", decay=jax.nn.sigmoid(free[1]), discount=1)
        return dq.forecast_loss(model, y, X=X, quantile=0.9, scale=0.2, horizon=3, skip=50)

    optimiser, free = optax.adam(0.05), jnp.array([-1.0, 0.0])

    @jax.jit
    def step(free, state):
        value, gradient = jax.value_and_grad(loss)(free)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(free, change), state, value

    state = optimiser.init(free)
    for _ in range(steps):
        free, state, value = step(free, state)
    sd, decay = float(jnp.exp(free[0])), float(jax.nn.sigmoid(free[1]))
    print(f"loss {value:.4f} at sd {sd:.3f} (true 0.1) and decay {decay:.3f} (true 0.7)")
    return decay


if __name__ == "__main__":
    main()
