"""The future under jumps: the regimes of the multi-process model, and a Student-t evolution.

Given which steps jump and by how much, the model is normal again, so the core does the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.families.common.law import Switches
from dqlm_jax.families.common.mixture import student_factor
from dqlm_jax.model.keys import TAIL_DF, Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.sampling.driver import chain_key
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.sampler import simulate
from dqlm_jax.statespace.space import Belief, StateSpace

_BATCH = 200
"""Histories a call, so that one compiled kernel serves any number."""
_LEAST_CHANCE = 1e-9
"""Within a stratum. A draw of exactly 0 would be an endless jump."""
_MOST_BATCHES, _MOST_VALUES = 10, 2**22
"""A forecast mixes 2,000 histories, or fewer if it is so long that they would pass this many values."""


class Shocks(NamedTuple):
    """Each has shape (history, step)."""

    factors: dict[str, Array]
    """Multiplies the variance of each block that has a Student-t evolution."""
    regimes: Array | None
    """How far each regime holds, on a further axis."""


def _tails(posterior: Posterior) -> dict[str, float]:
    return {key.owner: float(df) for key, df in posterior.params.items() if key.name == TAIL_DF}


def has_jumps(posterior: Posterior) -> bool:
    return posterior.law.switches is not None or bool(_tails(posterior))


def tail_index(posterior: Posterior) -> float:
    return min(_tails(posterior).values(), default=np.inf)


def _draw(posterior: Posterior, histories: int, steps: int, seed: int) -> tuple[Shocks, Values]:
    """Also returns the multipliers of the errors' variance.

    Draws are stratified at each step, and those of the first steps do not depend on how many follow.
    """

    def uniform(stream: int) -> Values:
        order, within = (np.random.default_rng([seed, posterior.job.stream, stream, k]) for k in (0, 1))
        strata = order.permuted(np.tile(np.arange(histories), (steps, 1)), axis=1)
        return np.asarray(((strata + within.uniform(_LEAST_CHANCE, 1, strata.shape)) / histories).T)

    factors: dict[str, Array] = {
        name: student_factor(df, uniform(1 + k)) for k, (name, df) in enumerate(_tails(posterior).items())
    }
    if (switches := posterior.law.switches) is None:
        return Shocks(factors, None), posterior.law.noise_factors(uniform(0))
    regime = np.searchsorted(np.cumsum(switches.chance)[:-1], uniform(0))
    return Shocks(factors, np.eye(len(switches.chance))[regime]), np.asarray(switches.noise)[regime]


def _shocked(span: Span, params: Params, switches: Switches | None, shocks: Shocks) -> StateSpace:
    weight = None
    if shocks.factors:
        ones = jnp.ones_like(span.y)
        each = [jnp.tile(shocks.factors.get(b.name, ones)[:, None], b.stop - b.start) for b in span.template.blocks]
        weight = jnp.sqrt(jnp.concatenate(each, axis=1))
    space = assemble(span.template, params, weight)
    if shocks.regimes is None or switches is None:
        return space
    jump = (shocks.regimes[:, :, None] * switches.jump[None]).sum(1)
    return replace(space, W=space.W[None] + jump[:, None, :] * jnp.eye(space.size, dtype=jump.dtype)[None])


def _variances(span: Span, params: Params, switches: Switches | None, state: Belief, shocks: Shocks) -> Array:
    return jnp.asarray(
        jax.lax.map(lambda own: forecast(_shocked(span, params, switches, own), state, span.y.shape).trace.q, shocks)
    )


def _batch(shocks: Shocks, index: int) -> Shocks:
    return Shocks(*jax.tree.map(lambda part: part[index * _BATCH : (index + 1) * _BATCH], shocks))


def signal_variances(posterior: Posterior, future: Series) -> tuple[Values, Values, Values]:
    """The signal's variance; that given each of a sample of histories; and their multipliers of the errors'."""
    problem, switches, steps = posterior.problem, posterior.law.switches, len(future)
    span = problem.span(future)
    batches = int(np.clip(_MOST_VALUES // (_BATCH * len(span.y)), 1, _MOST_BATCHES))
    shocks, noise = _draw(posterior, batches * _BATCH, len(span.y), 0)
    # The variance is linear in the shocks, so their means give it exactly. Where it is infinite, the caller knows.
    lead = (_BATCH, len(span.y))
    means = Shocks(
        {name: np.full(lead, df / (df - 2) if df > 2 else 1.0) for name, df in _tails(posterior).items()},
        None if switches is None else np.tile(switches.chance, (*lead, 1)),
    )
    tasks = [
        (span, posterior.params, switches, posterior.last, own)
        for own in (means, *(_batch(shocks, k) for k in range(batches)))
    ]
    exact, *sampled = problem.placement.map(_variances, tasks)
    return np.asarray(exact)[0, :steps], np.concatenate(sampled)[:, :steps].astype(float), noise[:, :steps]


def _paths(
    stream: Array, span: Span, params: Params, switches: Switches | None, state: Belief, shocks: Shocks
) -> Array:
    noise = forecast(assemble(span.template, params), state, span.y.shape).noise
    z = jax.random.normal(chain_key(stream), (_BATCH, len(span.y) + 1, len(state.m)), span.y.dtype)

    def path(row: tuple[Array, Shocks]) -> Array:
        space = _shocked(span, params, switches, row[1])
        own = forecast(space, state, span.y.shape).noise if jax.tree.leaves(row[1]) else noise
        return simulate(space, row[0], state, own).signal

    return jnp.asarray(jax.lax.map(path, (z, shocks)))


def signal_paths(posterior: Posterior, future: Series, draws: int, seed: int) -> tuple[Values, Values | float]:
    """Draws of the future signal, shape (draw, step), and for each the regimes' multiplier of the errors' sd."""
    span, switches, batches = posterior.problem.span(future), posterior.law.switches, -(-draws // _BATCH)
    shocks, noise = (
        _draw(posterior, batches * _BATCH, len(span.y), seed) if has_jumps(posterior) else (Shocks({}, None), None)
    )
    tasks = [
        (
            np.array([seed, posterior.job.stream, k], np.uint32),
            span,
            posterior.params,
            switches,
            posterior.last,
            _batch(shocks, k),
        )
        for k in range(batches)
    ]
    kept = np.s_[:draws, : len(future)]
    paths = np.concatenate(posterior.problem.placement.map(_paths, tasks))[kept].astype(float)
    return paths, 1.0 if noise is None or shocks.regimes is None else np.sqrt(noise[kept])
