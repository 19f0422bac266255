"""Markov-switching stochastic volatility (Migon et al., Example 3.1), learned online by the Liu-West filter."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import dqlm_jax as dq

# Unconstrained: the calm log variance, the log of the turbulent regime's excess, the logit of the
# persistence, the log sd, and the logits of staying in each regime.
TRUE = jnp.array([-1.0, 1.1, 0.0, -1.2, 4.5, 3.5])


def mean_log_variance(turbulent, before, theta):
    level = theta[0] + turbulent * jnp.exp(theta[1])
    return level + jax.nn.sigmoid(theta[2]) * (before - level)


def transition(key, state, theta, t):
    switch_key, noise_key = jax.random.split(key)
    stays = jax.random.bernoulli(switch_key, jax.nn.sigmoid(jnp.where(state["turbulent"], theta[5], theta[4])))
    turbulent = jnp.where(stays, state["turbulent"], 1 - state["turbulent"])
    noise = jnp.exp(theta[3]) * jax.random.normal(noise_key)
    return {"turbulent": turbulent, "log_variance": mean_log_variance(turbulent, state["log_variance"], theta) + noise}


MODEL = dq.ParticleModel(
    initial=lambda key, theta: {"turbulent": 0 * theta[0], "log_variance": theta[0]},
    transition=transition,
    log_likelihood=lambda y, state, theta, t: norm.logpdf(y, 0, jnp.exp(state["log_variance"] / 2)),
    expected=lambda state, theta, t: (
        state | {"log_variance": mean_log_variance(state["turbulent"], state["log_variance"], theta)}
    ),
)


def prior(key):
    return jnp.array([0.0, 0.7, 0.0, -1.0, 3.5, 3.5]) + jnp.array([1.0, 0.5, 1.0, 0.5, 1.0, 1.0]) * jax.random.normal(
        key, (6,)
    )


def main(steps=1500, particles=10_000, out=Path("out")):
    keys = jax.random.split(jax.random.key(1), steps)
    _, truth = jax.lax.scan(
        lambda state, key: (new := transition(key, state, TRUE, 0), new), MODEL.initial(None, TRUE), keys
    )
    y = np.exp(truth["log_variance"] / 2) * np.random.default_rng(0).normal(size=steps)
    result = dq.particle_filter(jax.random.key(0), MODEL, y, prior, algorithm="liu_west", particles=particles)
    chance = np.asarray(result.mean["state"]["turbulent"])
    right = np.mean((chance > 0.5) == truth["turbulent"])
    print(
        "true     ",
        TRUE,
        "\nestimated",
        np.round(result.mean["parameters"][-1], 2),
        "\nsd       ",
        np.round(result.variance["parameters"][-1] ** 0.5, 2),
    )
    print(f"The filter names the regime rightly on {right:.0%} of the days. Log evidence: {result.log_evidence:.1f}")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 5), layout="constrained")
    top.plot(y, linewidth=0.5, color="0.3")
    top.set_ylabel("return")
    bottom.fill_between(np.arange(steps), truth["turbulent"], step="mid", color="0.88")
    bottom.plot(chance, linewidth=0.8)
    bottom.set(ylabel="chance of turbulence", xlabel="day (grey: truly turbulent)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "stochastic_volatility.png", dpi=150)
    return right


if __name__ == "__main__":
    main()
