"""Train a small network through the quantile filter, over many series at once, and try it on series it has not seen.

Each series has a level of its own that wanders, which the filter follows. The network learns what they share: how
temperature and price move the 0.9 quantile. The model is a pytree, so the same optimiser tunes its noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dqlm_jax as dq

QUANTILE, SCALE, SKIP = 0.9, 0.2, 20


def sales(rng, count, steps=150):
    """Demand rises in heat and in cold, falls with price, and is noisier in heat. A tenth of the days are missing."""
    features = rng.normal(size=(count, steps, 2))
    temperature, price = np.moveaxis(features, -1, 0)
    level = rng.normal(20, 5, (count, 1)) + rng.normal(0, 0.1, (count, steps)).cumsum(1)
    y = level + 2 * np.abs(temperature) - price + 0.5 * np.exp(0.3 * temperature) * rng.normal(size=level.shape)
    return features, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def settings(network, features):
    hidden = jnp.tanh(features @ network["first"] + network["bias"])
    return {"quantile": QUANTILE, "scale": SCALE, "offset": hidden @ network["last"]}


def loss(params, features, y):
    return dq.forecast_loss(params["model"], y, **settings(params["network"], features), like=y, skip=SKIP).mean()


def main(count=200, steps=400, batch=32):
    rng = np.random.default_rng(0)
    (features, y), unseen = sales(rng, count), sales(rng, 50)
    network = {"first": rng.normal(size=(2, 16)), "bias": rng.normal(size=16), "last": np.zeros(16)}
    params = {"network": network, "model": dq.Trend(1, sd=0.3)}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @jax.jit
    def step(params, state, features, y):
        updates, state = optimiser.update(jax.grad(loss)(params, features, y), state)
        return optax.apply_updates(params, updates), state

    before, state = loss(params, *unseen), optimiser.init(params)
    for _ in range(steps):
        rows = rng.choice(count, batch, replace=False)
        params, state = step(params, state, features[rows], y[rows])

    after = loss(params, *unseen)
    forecasts = dq.quantile_filter(params["model"], unseen[1], **settings(params["network"], unseen[0])).mean
    errors = (unseen[1] - np.asarray(forecasts))[:, SKIP:]
    coverage = np.mean(errors[~np.isnan(errors)] < 0)
    print(f"On unseen series the check loss fell from {before:.3f} to {after:.3f}, with {params['model']}.")
    print(f"{coverage:.1%} of their values lie under the forecast {QUANTILE} quantile.")
    return float(after / before), coverage


if __name__ == "__main__":
    main()
