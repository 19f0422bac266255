"""Particle filters and a smoother for your own transition and observation laws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, choice, warn, whole
from dqlm_jax.base.trees import is_traced
from dqlm_jax.data.arrays import data_array
from dqlm_jax.particle.liu_west import with_learning
from dqlm_jax.particle.loop import Cloud, Foresight, Proposal, run, weighted_moments

ALGORITHMS = ("bootstrap", "sis", "auxiliary", "liu_west")
COLLAPSED = 10
"""An effective sample size under this is reported as a collapse."""


class ParticleModel(NamedTuple):
    """A state-space model as functions of one particle. A state is any pytree; `t` counts steps from 0."""

    initial: Callable[..., Any]
    """`(key, parameters)`: a draw of the state before the first step."""
    transition: Callable[..., Any]
    """`(key, state, parameters, t)`: a draw of the next state."""
    log_likelihood: Callable[..., Array]
    """`(y, state, parameters, t)`."""
    expected: Callable[..., Any] | None = None
    """`(state, parameters, t)`: a likely next state. The auxiliary and Liu-West filters need it."""
    log_transition: Callable[..., Array] | None = None
    """`(next state, state, parameters, t)`. The smoother needs it."""


class ParticleResult(NamedTuple):
    mean: Any
    variance: Any
    """Filtered moments of `{"state": ..., "parameters": ...}` at each time; the second under Liu-West only."""
    log_density: Array
    """The one-step predictive log density of each observation."""
    ess: Array
    last: Cloud
    history: Cloud | None

    @property
    def log_evidence(self) -> Array:
        return self.log_density.sum()


def particle_filter(
    key: Array,
    model: ParticleModel,
    y: Array,
    parameters: Any = None,
    *,
    particles: int = 10_000,
    algorithm: str = "bootstrap",
    threshold: float = 0.5,
    discount: float = 0.99,
    keep: bool = False,
) -> ParticleResult:
    """Filter `y`, in which NaN is missing (Migon et al., Algorithms 4 to 7).

    Args:
        parameters: Passed to the model's functions. For "liu_west", a function of a key that draws a
            vector of unconstrained parameters from their prior; `discount` then sets the kernel's width.
        threshold: Resample when the ESS falls under this share of the particles. "sis" never does.
        keep: Keep every step's particles, for `particle_smoother`. Otherwise memory does not grow with time.
    """
    choice("algorithm", algorithm, ALGORITHMS)
    count, learns, looks = whole("particles", particles, 2), algorithm == "liu_west", algorithm in ALGORITHMS[2:]
    if looks and model.expected is None:
        raise InputError(f"The {algorithm} filter needs the model's `expected` function.")
    if learns and not callable(parameters):
        raise InputError("For liu_west, `parameters` is a function of a key that draws a vector from the prior.")
    y = data_array(y, flat=not isinstance(y, pd.DataFrame))

    def each(function: Callable[[Any, Any, Any], Any], cloud: Any, key: Array | None = None) -> Any:
        keys = None if key is None else jax.random.split(key, count)
        own = cloud["parameters"] if learns else parameters
        return jax.vmap(function, (0, 0, 0 if learns else None))(keys, cloud.get("state"), own)

    def weigh(cloud: Any, row: tuple[Array, Array]) -> Array:
        missing = jnp.isnan(row[0]).all()
        values = each(lambda _, x, theta: model.log_likelihood(jnp.where(missing, 1, row[0]), x, theta, row[1]), cloud)
        return jnp.where(missing, 0, values)

    def foresee(key: Array, cloud: Cloud, row: tuple[Array, Array]) -> Foresight:
        if not looks or model.expected is None:
            return Foresight(cloud.particles)
        expected = model.expected
        likely = each(lambda _, x, theta: expected(x, theta, row[1]), cloud.particles)
        return Foresight(
            cloud.particles, None, defensive(cloud.weights, weigh(cloud.particles | {"state": likely}, row))
        )

    def move(key: Array, cloud: Any, shared: None, row: tuple[Array, Array]) -> tuple[Any, Array]:
        cloud = cloud | {"state": each(lambda k, x, theta: model.transition(k, x, theta, row[1]), cloud, key)}
        return cloud, weigh(cloud, row)

    def summarise(key: Array, ahead: Foresight, before: Cloud, after: Cloud) -> Any:
        moments = [jax.tree.map(lambda x, i=i: weighted_moments(after.weights, x)[i], after.particles) for i in (0, 1)]
        return *moments, after if keep else None

    keys = jax.random.split(key, 3)
    first = {"parameters": jax.vmap(parameters)(jax.random.split(keys[0], count))} if learns else {}
    first["state"] = each(lambda k, _, theta: model.initial(k, theta), first, keys[1])
    proposal = with_learning(Proposal(foresee, move), discount) if learns else Proposal(foresee, move)
    cloud, times = Cloud(first, jnp.full(count, 1 / count, y.dtype)), jnp.arange(len(y))
    last, record = run(keys[2], proposal, cloud, (y, times), times, 0.0 if algorithm == "sis" else threshold, summarise)
    if not is_traced(record.ess) and (message := collapse_message(record.ess, record.log_density)):
        warn(message)
    return ParticleResult(*record.summary[:2], record.log_density, record.ess, last, record.summary[2])  # type: ignore[call-arg]


def defensive(weights: Array, log_weight: Array) -> Array:
    """First-stage weights mixed with a tenth of their mean, which bounds the second-stage weights."""
    mean = jax.nn.logsumexp(log_weight, b=weights)
    return jnp.where(jnp.isfinite(mean), jnp.logaddexp(log_weight, mean - 2.3), 0)


def collapse_message(ess: Array, log_density: Array) -> str | None:
    bad = (ess < COLLAPSED) | (log_density == -float("inf"))
    if not bad.any():
        return None
    return (
        f"The particles collapsed at step {int(bad.argmax())}; the least ESS is {float(ess.min()):.1f}. "
        "Use more particles, a tighter prior or more evolution noise."
    )


def particle_smoother(
    key: Array, model: ParticleModel, result: ParticleResult, parameters: Any = None, *, draws: int = 100
) -> Any:
    """Draws of the whole path by backward sampling (Godsill, Doucet and West, 2004), with shape (draws, T, ...).

    It costs `draws` times the filter. After "liu_west", pass an estimate as `parameters`.
    """
    if result.history is None or model.log_transition is None:
        raise InputError("The smoother needs a filter run with keep=True, and the model's `log_transition`.")
    log_transition, states, weights = model.log_transition, result.history.particles["state"], result.history.weights
    steps = len(weights)

    def retreat(later: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
        t, cloud, weight, u = row

        def choose(after: Any, u: Array) -> Any:
            link = jax.vmap(lambda x: log_transition(after, x, parameters, t + 1))(cloud)
            total = jax.nn.softmax(jnp.log(weight) + jnp.where(t == steps - 1, 0, link)).cumsum()
            return jax.tree.map(lambda x: x[(total < u * total[-1]).sum()], cloud)

        chosen = jax.vmap(choose)(later, u)
        return chosen, chosen

    end = jax.tree.map(lambda x: jnp.broadcast_to(x[-1, :1], (draws, *x.shape[2:])), states)
    u = jax.random.uniform(key, (steps, draws), weights.dtype)
    paths = lax.scan(retreat, end, (jnp.arange(steps), states, weights, u), reverse=True)[1]
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), paths)
