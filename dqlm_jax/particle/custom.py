"""Particle filters and a smoother for your own transition and observation laws."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import pandas as pd
from jax import lax
from jax.typing import ArrayLike

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, choice, warn, whole
from dqlm_jax.base.trees import is_traced
from dqlm_jax.data.arrays import data_array
from dqlm_jax.particle.liu_west import DISCOUNT, Named, with_learning
from dqlm_jax.particle.loop import THRESHOLD, Cloud, Foresight, Proposal, run, weighted_moments

if TYPE_CHECKING:
    from jaxtyping import Float

T = TypeVar("T")
_Row = tuple[Array, Array]
"""An observation and its time."""

ALGORITHMS = ("bootstrap", "sis", "auxiliary", "liu_west")
COLLAPSED = 10
"""An effective sample size under this is reported as a collapse."""
_DEFENCE = 2.3
"""About log 10. A tenth of the mean weight bounds the second stage, and blunts the look ahead little."""


class ParticleModel(NamedTuple):
    """A state-space model as functions of one particle. A state is any pytree; `t` counts steps from 0.

    Args:
        initial: Takes `(key, parameters)`, and draws the state before the first step.
        transition: Takes `(key, state, parameters, t)`, and draws the next state.
        log_likelihood: Takes `(y, state, parameters, t)`.
        expected: Takes `(state, parameters, t)`, and gives a likely next state. The auxiliary and Liu-West filters need
            it.
        log_transition: Takes `(next state, state, parameters, t)`. The smoother needs it.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> walk = dq.ParticleModel(
        ...     initial=lambda key, sd: jax.random.normal(key),
        ...     transition=lambda key, x, sd, t: x + sd * jax.random.normal(key),
        ...     log_likelihood=lambda y, x, sd, t: norm.logpdf(y, x),
        ... )
    """

    initial: Callable[..., object]
    transition: Callable[..., object]
    log_likelihood: Callable[..., ArrayLike]
    expected: Callable[..., object] | None = None
    log_transition: Callable[..., ArrayLike] | None = None


class ParticleResult(NamedTuple):
    mean: dict[str, Any]
    variance: dict[str, Any]
    """Filtered moments of `{"state": ..., "parameters": ...}` at each time; the second under Liu-West only."""
    log_density: Float[Array, "*batch T"]
    """The one-step predictive log density of each observation."""
    ess: Float[Array, "*batch T"]
    last: Cloud[Named]
    history: Cloud[Named] | None

    @property
    def log_evidence(self) -> Array:
        return self.log_density.sum()


def particle_filter(
    key: Array,
    model: ParticleModel,
    y: object,
    parameters: object = None,
    *,
    particles: int = 10_000,
    algorithm: str = "bootstrap",
    threshold: float = THRESHOLD,
    discount: float = DISCOUNT,
    keep: bool = False,
) -> ParticleResult:
    """Filter a series under your own model (Migon et al., Algorithms 4 to 7).

    Args:
        key: A JAX random key.
        model: The functions of one particle.
        y: Time is the first axis, and NaN is missing.
        parameters: Passed to the model's functions. For "liu_west", a function of a key that draws a vector of
            unconstrained parameters from their prior.
        particles: How many.
        algorithm: "bootstrap", "sis", "auxiliary" or "liu_west".
        threshold: Resample when the ESS falls under this share of the particles. "sis" never does.
        discount: Sets the width of the kernel of "liu_west".
        keep: Keep every step's particles, for `particle_smoother`. Otherwise memory does not grow with time.

    Returns:
        The filtered `mean` and `variance`, each a dict with "state" and under Liu-West "parameters"; the one-step
        `log_density` and the `ess` at each time; and `log_evidence`.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> walk = dq.ParticleModel(
        ...     initial=lambda key, sd: jax.random.normal(key),
        ...     transition=lambda key, x, sd, t: x + sd * jax.random.normal(key),
        ...     log_likelihood=lambda y, x, sd, t: norm.logpdf(y, x),
        ... )
        >>> result = dq.particle_filter(jax.random.key(0), walk, [0.3, -1.2, 2.5], 0.5)
        >>> round(float(result.log_evidence))
        -7
    """
    choice("algorithm", algorithm, ALGORITHMS)
    count, learns, looks = whole("particles", particles, 2), algorithm == "liu_west", algorithm in ALGORITHMS[2:]
    if looks and model.expected is None:
        raise InputError(f"The {algorithm} filter needs the model's `expected` function.")
    if learns and not callable(parameters):
        raise InputError("For liu_west, `parameters` is a function of a key that draws a vector from the prior.")
    data = data_array(y, flat=not isinstance(y, pd.DataFrame))

    def each(function: Callable[[Array | None, object, object], T], cloud: Named, key: Array | None = None) -> T:
        keys = None if key is None else jax.random.split(key, count)
        own = cloud["parameters"] if learns else parameters
        return jax.vmap(function, (0, 0, 0 if learns else None))(keys, cloud.get("state"), own)

    def weigh(cloud: Named, row: _Row) -> Array:
        missing = jnp.isnan(row[0]).all()
        values = each(lambda _, x, theta: model.log_likelihood(jnp.where(missing, 1, row[0]), x, theta, row[1]), cloud)
        return jnp.where(missing, 0, values)

    def foresee(key: Array, cloud: Cloud[Named], row: _Row) -> Foresight[Named, None]:
        if not looks or model.expected is None:
            return Foresight(cloud.particles, None)
        expected = model.expected
        likely = each(lambda _, x, theta: expected(x, theta, row[1]), cloud.particles)
        return Foresight(
            cloud.particles, None, defensive(cloud.weights, weigh(cloud.particles | {"state": likely}, row))
        )

    def move(key: Array, ahead: Foresight[Named, None], row: _Row) -> tuple[Named, Array]:
        cloud = ahead.particles
        cloud = cloud | {"state": each(lambda k, x, theta: model.transition(k, x, theta, row[1]), cloud, key)}
        return cloud, weigh(cloud, row)

    def summarise(
        key: Array, ahead: Foresight[Named, None], before: Cloud[Named], after: Cloud[Named]
    ) -> tuple[dict[str, Any], dict[str, Any], Cloud[Named] | None]:
        mean, variance = (
            jax.tree.map(lambda x, i=i: weighted_moments(after.weights, x)[i], after.particles) for i in (0, 1)
        )
        return mean, variance, after if keep else None

    keys = jax.random.split(key, 3)
    first: Named = {}
    if learns and callable(parameters):
        first["parameters"] = jax.vmap(parameters)(jax.random.split(keys[0], count))
    first["state"] = each(lambda k, _, theta: model.initial(k, theta), first, keys[1])
    proposal = with_learning(Proposal(foresee, move), discount) if learns else Proposal(foresee, move)
    cloud, times = Cloud(first, jnp.full(count, 1 / count, data.dtype)), jnp.arange(len(data))
    rows: _Row = (data, times)
    last, record = run(keys[2], proposal, cloud, rows, times, 0.0 if algorithm == "sis" else threshold, summarise)
    if not is_traced(record.ess) and (message := collapse_message(record.ess, record.log_density)):
        warn(message)
    mean, variance, history = record.summary
    return ParticleResult(mean, variance, record.log_density, record.ess, last, history)


def defensive(weights: Float[Array, " n"], log_weight: Float[Array, " n"]) -> Float[Array, " n"]:
    """First-stage weights mixed with a tenth of their mean, which bounds the second-stage weights."""
    mean = jax.nn.logsumexp(log_weight, b=weights)
    return jnp.where(jnp.isfinite(mean), jnp.logaddexp(log_weight, mean - _DEFENCE), 0)


def collapse_message(ess: Array, log_density: Array) -> str | None:
    bad = (ess < COLLAPSED) | (log_density == -float("inf"))
    if not bad.any():
        return None
    return (
        f"The particles collapsed at step {int(bad.argmax())}; the least ESS is {float(ess.min()):.1f}. "
        "Use more particles, a tighter prior or more evolution noise."
    )


def particle_smoother(
    key: Array, model: ParticleModel, result: ParticleResult, parameters: object = None, *, draws: int = 100
) -> Any:
    """Draws of the whole path by backward sampling (Godsill, Doucet and West, 2004), with shape (draws, T, ...).

    Args:
        key: A JAX random key.
        model: With its `log_transition`.
        result: Of `particle_filter` with `keep=True`.
        parameters: Passed to the model's functions. After "liu_west", give an estimate.
        draws: How many paths. Each costs as much as the filter.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> walk = dq.ParticleModel(
        ...     initial=lambda key, sd: jax.random.normal(key),
        ...     transition=lambda key, x, sd, t: x + sd * jax.random.normal(key),
        ...     log_likelihood=lambda y, x, sd, t: norm.logpdf(y, x),
        ...     log_transition=lambda later, x, sd, t: norm.logpdf(later, x, sd),
        ... )
        >>> result = dq.particle_filter(jax.random.key(0), walk, [0.3, -1.2, 2.5], 0.5, keep=True)
        >>> dq.particle_smoother(jax.random.key(1), walk, result, 0.5, draws=20).shape
        (20, 3)
    """
    if result.history is None or model.log_transition is None:
        raise InputError("The smoother needs a filter run with keep=True, and the model's `log_transition`.")
    log_transition, states, weights = model.log_transition, result.history.particles["state"], result.history.weights
    steps = len(weights)

    def retreat(later: object, row: tuple[Array, object, Array, Array]) -> tuple[object, object]:
        t, cloud, weight, u = row

        def choose(after: object, u: Array) -> object:
            link = jax.vmap(lambda x: log_transition(after, x, parameters, t + 1))(cloud)
            total = jax.nn.softmax(jnp.log(weight) + jnp.where(t == steps - 1, 0, link)).cumsum()
            return jax.tree.map(lambda x: x[(total < u * total[-1]).sum()], cloud)

        chosen = jax.vmap(choose)(later, u)
        return chosen, chosen

    end = jax.tree.map(lambda x: jnp.broadcast_to(x[-1, :1], (draws, *x.shape[2:])), states)
    u = jax.random.uniform(key, (steps, draws), weights.dtype)
    paths = lax.scan(retreat, end, (jnp.arange(steps), states, weights, u), reverse=True)[1]
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), paths)
