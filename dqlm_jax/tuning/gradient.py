"""Gradient descent on the filter's forecast loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import select
from dqlm_jax.model.priors import as_vector
from dqlm_jax.model.template import Params, Template, assemble
from dqlm_jax.quantile.calibration import calibrated_scale
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.filter import signal_ahead


class Objective(NamedTuple):
    """One tuning problem. `start` is unconstrained (see `constrain`), and is the centre of the penalty."""

    template: Template
    given: Params
    start: Params
    width: Params
    """The sd of the normal penalty on each. Its weight is fixed, so it matters on short series only."""
    walls: dict[str, tuple[Array, Array]]
    """A further penalty `exp(power (x - edge))` on some, as `(edge, power)`."""
    priors: dict[str, Any]
    """Those of `given` that have a prior move too, under it, or the others would make up for their first guesses."""
    units: Params
    law: Any
    y: Array
    size: Array
    scored: Array
    """Which observations count. The first ones tell more about the prior than about the hyperparameters."""
    floor: Array
    """The least calibrated scale; NaN if the scale is fixed."""


class Descent(NamedTuple):
    position: Any
    carry: Any
    loss: Array
    rejected: Array


def stationary(partial: Array) -> Array:
    """Autoregressive coefficients from partial autocorrelations (the Durbin-Levinson recursion)."""
    coefficients = partial[:1]
    for k in range(1, len(partial)):
        coefficients = jnp.concatenate([coefficients - partial[k] * coefficients[::-1], partial[k : k + 1]])
    return coefficients


def constrain(free: Params) -> Params:
    maps: dict[str, Callable[[Array], Array]] = {
        "discount": jax.nn.sigmoid,
        "decay": jax.nn.sigmoid,
        "coefficients": lambda x: stationary(jnp.tanh(x)),
    }
    return {key: maps.get(key.rpartition(".")[2], jnp.exp)(value) for key, value in free.items()}


def descend(
    loss: Callable[[Any, Any], tuple[Array, Any]],
    start: Any,
    carry: Any,
    retreat: Any,
    steps: Array,
    rate: float = 0.35,
) -> Descent:
    """Adam on `loss(position, carry) -> (value, carry)`, with a step that falls linearly to 0.

    A step that makes the loss or its gradient non-finite, or the loss much worse, is taken back and later
    steps are halved. While no point has been finite, the position moves by `retreat` instead.
    """
    adam = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-3)

    def step(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        position, moments, good, direction, caution = state
        (value, new_carry), gradient = jax.value_and_grad(loss, has_aux=True)(position, good.carry)
        finite = jnp.isfinite(value) & jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        accept = finite & ~(value > good.loss + 0.25 * jnp.abs(good.loss) + 10)
        direction, moments = select(accept, adam.update(gradient, moments), (direction, moments))
        good = select(
            accept, Descent(position, new_carry, value, good.rejected), good._replace(rejected=good.rejected + 1)
        )
        lost = ~jnp.isfinite(good.loss)
        caution = jnp.where(accept | lost, caution, caution / 2)
        size = rate * caution * (1 - (index + 1) / steps).astype(value.dtype)
        onward = jax.tree.map(lambda x, d: x - size * d, good.position, direction)
        return select(lost, jax.tree.map(jnp.add, position, retreat), onward), moments, good, direction, caution

    dtype = jax.tree.leaves(start)[0].dtype
    nothing = Descent(start, carry, jnp.asarray(jnp.inf, dtype), jnp.int32(0))
    first = (start, adam.init(start), nothing, jax.tree.map(jnp.zeros_like, start), jnp.ones((), dtype))
    return lax.fori_loop(0, steps, step, first)[2]


def tune(
    task: Objective, steps: Array, *, horizon: int | None, engine: Any = assimilate
) -> tuple[Params, Any, Descent]:
    """Minimise the check loss `horizon` steps ahead, or with `horizon=None` maximise the evidence.

    Under the check loss, a free scale is recalibrated on the forecast errors at each step.
    Keys of `task.start` that begin with a dot name fields of the law.
    """
    vector, restore = as_vector(task.priors, task.units, task.given, task.y.dtype)

    def unpack(position: tuple[Params, Array], law: Any) -> tuple[Params, Any, Array]:
        """The model's hyperparameters, the law with those of its own that are being tuned, and their log prior."""
        values, (given, log_prior) = constrain(position[0]), restore(position[1])
        own = {key[1:]: values.pop(key) for key in list(values) if key.startswith(".")}
        return given | values, replace(law, **own), log_prior

    def loss(position: tuple[Params, Array], law: Any) -> tuple[Array, Any]:
        free, (params, tuned_law, log_prior) = position[0], unpack(position, law)
        filtered = engine(assemble(task.template, params), tuned_law, task.y, task.size)
        penalty = sum((((free[key] - task.start[key]) / task.width[key]) ** 2).sum() for key in free) / 2 - log_prior
        penalty += sum(jnp.exp(power * (free[key] - edge)).sum() for key, (edge, power) in task.walls.items())
        if horizon is None:
            return penalty - jnp.where(task.scored, filtered.outputs.log_density, 0).sum(), law
        y = jnp.where(task.scored, task.y, 0)
        unit = lax.stop_gradient(task.law.scale)
        error = jnp.where(task.scored, y - signal_ahead(filtered, horizon), 0) / unit
        # A wild value keeps its gradient, but is capped in the sum, which it would otherwise drown.
        fixed = lax.stop_gradient(error)
        error = jnp.clip(fixed, -1e3, 1e3) + (error - fixed)
        # Rounding the kink makes the result vary smoothly with the data.
        check = (law.quantile - 0.5) * error + 0.5 * jnp.sqrt(error**2 + 0.01)
        residual, blur = lax.stop_gradient(((y - filtered.trace.f) / task.size, filtered.trace.q / task.size**2))
        scale = calibrated_scale(residual, blur, task.scored, law.quantile, law.scale, task.floor)
        law = replace(law, scale=jnp.where(jnp.isnan(task.floor), law.scale, jnp.sqrt(scale * law.scale)))
        return penalty + jnp.where(task.scored, check, 0).sum(), law

    calmer = {"discount": 1.0, "sd": -1.0, "decay": -0.5}
    retreat = {key: jnp.full_like(x, calmer.get(key.rpartition(".")[2], 0.0)) for key, x in task.start.items()}
    result = descend(loss, (task.start, vector), task.law, (retreat, jnp.zeros_like(vector)), steps)
    return *unpack(result.position, result.carry)[:2], result
