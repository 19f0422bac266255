"""Gradient descent on the filter's forecast loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import select
from dqlm_jax.families.common.family import Wall
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.model.priors import as_vector
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.statespace.assimilate import Law, assimilate
from dqlm_jax.statespace.filter import signal_ahead
from dqlm_jax.statespace.space import StateSpace
from dqlm_jax.tuning.calibration import calibrated_scale

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int
    from numpyro.distributions import Distribution

Position = TypeVar("Position")
Carry = TypeVar("Carry")

_RATE = 0.35
"""The first step on the log scale. Falling to 0 over thirty steps, it can cross two orders of magnitude."""
_ADAM = {"b1": 0.6, "b2": 0.9, "eps": 1e-3}
"""Short memories, since there are few steps; and a gradient too slight to matter moves nothing."""
_WORSE_SHARE, _WORSE = 0.25, 10
"""A step that raises the loss by more than this share of it, plus that many nats, has left the stable region."""
_WILDEST = 1e3
"""In scales. A wild error keeps its gradient, but is capped in the sum, which it would otherwise drown."""
_ROUNDING = 0.01
"""The check loss's kink is rounded over a tenth of a scale, which makes the result vary smoothly with the data."""


class Objective(NamedTuple):
    """One tuning problem. `start` is unconstrained, and is the centre of the penalty."""

    template: Template
    given: Params
    start: Params
    width: dict[Key, float]
    """The sd of the normal penalty on each. Its weight is fixed, so it matters on short series only."""
    walls: dict[Key, Wall]
    priors: dict[Key, Distribution]
    """Those of `given` that have a prior move too, under it, or the others would make up for their first guesses."""
    units: Params
    law: ObservationLaw
    y: Float[Array, " T"]
    size: Float[Array, " T"]
    scored: Bool[Array, " T"]
    """Which observations count. The first ones tell more about the prior than about the hyperparameters."""
    floor: Real
    """The least calibrated scale; NaN if the scale is fixed."""


class Descent(NamedTuple, Generic[Position, Carry]):
    position: Position
    carry: Carry
    loss: Float[Array, ""]


_State = tuple[Position, optax.OptState, Descent[Position, Carry], Position, Array]
"""The point to try, Adam's moments, the last good point, the direction from there, and the factor on the step."""


def descend(
    loss: Callable[[Position, Carry], tuple[Array, Carry]],
    start: Position,
    carry: Carry,
    retreat: Position,
    steps: Int[Array, ""],
) -> Descent[Position, Carry]:
    """Adam on `loss(position, carry) -> (value, carry)`, with a step that falls linearly to 0.

    A step that makes the loss or its gradient non-finite, or the loss much worse, is taken back and later
    steps are halved. While no point has been finite, the position moves by `retreat` instead.
    """
    adam = optax.scale_by_adam(**_ADAM)

    def step(index: Array, state: _State[Position, Carry]) -> _State[Position, Carry]:
        position, moments, good, direction, caution = state
        (value, new_carry), gradient = jax.value_and_grad(loss, has_aux=True)(position, good.carry)
        finite = jnp.isfinite(value) & jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        accept = finite & ~(value > good.loss + _WORSE_SHARE * jnp.abs(good.loss) + _WORSE)
        direction, moments = select(accept, adam.update(gradient, moments), (direction, moments))
        good = select(accept, Descent(position, new_carry, value), good)
        lost = ~jnp.isfinite(good.loss)
        caution = jnp.where(accept | lost, caution, caution / 2)
        size = _RATE * caution * (1 - (index + 1) / steps).astype(value.dtype)
        onward = jax.tree.map(lambda x, d: x - size * d, good.position, direction)
        return select(lost, jax.tree.map(jnp.add, position, retreat), onward), moments, good, direction, caution

    dtype = jax.tree.leaves(start)[0].dtype
    nothing = Descent(start, carry, jnp.asarray(jnp.inf, dtype))
    first = (start, adam.init(start), nothing, jax.tree.map(jnp.zeros_like, start), jnp.ones((), dtype))
    last: _State[Position, Carry] = lax.fori_loop(0, steps, step, first)
    return last[2]


def _check_loss(
    task: Objective, space: StateSpace, law: QuantileLaw, horizon: int
) -> tuple[Float[Array, ""], QuantileLaw]:
    """Also returns the law with a free scale recalibrated on the forecast errors."""
    filtered, y = assimilate(space, law, task.y, task.size), jnp.where(task.scored, task.y, 0)
    unit = lax.stop_gradient(narrowed(task.law, QuantileLaw).scale)
    error = jnp.where(task.scored, y - signal_ahead(filtered, horizon), 0) / unit
    fixed = lax.stop_gradient(error)
    error = jnp.clip(fixed, -_WILDEST, _WILDEST) + (error - fixed)
    check = (law.quantile - 0.5) * error + 0.5 * jnp.sqrt(error**2 + _ROUNDING)
    residual, blur = lax.stop_gradient(((y - filtered.trace.f) / task.size, filtered.trace.q / task.size**2))
    scale = calibrated_scale(residual, blur, task.scored, law.quantile, law.scale, task.floor)
    law = replace(law, scale=jnp.where(jnp.isnan(task.floor), law.scale, jnp.sqrt(scale * law.scale)))
    return jnp.where(task.scored, check, 0).sum(), law


def tune(
    task: Objective,
    steps: Int[Array, ""],
    *,
    horizon: int | None,
    log_densities: Callable[[StateSpace, Law, Array, Array], Array],
) -> tuple[Params, ObservationLaw, Descent[tuple[Params, Array], ObservationLaw]]:
    """Minimise the check loss `horizon` steps ahead, or with `horizon=None` maximise the evidence.

    Returns the model's hyperparameters, the law, and the descent, whose loss is infinite if no filter was stable.
    """
    vector, restore = as_vector(task.priors, task.units, task.given, task.y.dtype)

    def unpack(position: tuple[Params, Array], law: ObservationLaw) -> tuple[Params, ObservationLaw, Array]:
        values, (given, log_prior) = (
            {key: key.kind.constrained(x) for key, x in position[0].items()},
            restore(position[1]),
        )
        return given | {key: x for key, x in values.items() if key.owner}, law.with_parameters(values), log_prior

    def loss(position: tuple[Params, Array], law: ObservationLaw) -> tuple[Array, ObservationLaw]:
        free, (params, tuned_law, log_prior) = position[0], unpack(position, law)
        space = assemble(task.template, params)
        if horizon is None:
            value: Array = -jnp.where(task.scored, log_densities(space, tuned_law, task.y, task.size), 0).sum()
        else:
            value, law = _check_loss(task, space, narrowed(law, QuantileLaw), horizon)
        penalty = sum((((free[key] - task.start[key]) / task.width[key]) ** 2).sum() for key in free) / 2 - log_prior
        penalty += sum(jnp.exp(power * (free[key] - edge)).sum() for key, (edge, power) in task.walls.items())
        return penalty + value, law

    retreat: Params = {key: jnp.full_like(x, key.kind.calmer) for key, x in task.start.items()}
    result = descend(loss, (task.start, vector), task.law, (retreat, jnp.zeros_like(vector)), steps)
    return *unpack(result.position, result.carry)[:2], result
