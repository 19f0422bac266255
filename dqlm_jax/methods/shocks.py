"""The future under jumps: the regimes of the multi-process model, and a Student-t evolution.

Given which steps jump and by how much, the model is normal again, so the core does the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.classical.multiprocess import Regimes
from dqlm_jax.classical.normal import Student
from dqlm_jax.data.series import Series
from dqlm_jax.methods.problem import Job, Span, Track
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.sampling.driver import chain_key
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.sampler import simulate
from dqlm_jax.statespace.space import Belief, StateSpace

_BATCH = 200
_MOST_BATCHES, _MOST_VALUES = 10, 2**22
"""A forecast mixes 2,000 histories, or fewer if it is so long that they would pass this many values."""


class Shocks(NamedTuple):
    """Each has shape (history, step)."""

    factors: dict[str, Array]
    """Multiplies the variance of each block that has a Student-t evolution."""
    regimes: Array | None
    """How far each regime holds, on a further axis."""


def _tails(track: Track) -> dict[str, float]:
    return {key.rpartition(".")[0]: float(df) for key, df in track.params.items() if key.endswith(".tail_df")}


def has_jumps(track: Track) -> bool:
    return isinstance(track.law, Regimes) or bool(_tails(track))


def tail_index(track: Track) -> float:
    return min(_tails(track).values(), default=np.inf)


def _draw(job: Job, histories: int, steps: int, seed: int) -> tuple[Shocks, np.ndarray]:
    """Also returns the multipliers of the errors' variance.

    Draws are stratified at each step, and those of the first steps do not depend on how many follow.
    """
    from scipy.special import gammaincinv

    def uniform(stream: int) -> np.ndarray:
        order, within = (np.random.default_rng([seed, job.stream, stream, k]) for k in (0, 1))
        strata = order.permuted(np.tile(np.arange(histories), (steps, 1)), axis=1)
        return ((strata + within.uniform(1e-9, 1, strata.shape)) / histories).T

    def student(df: float, stream: int) -> np.ndarray:
        return df / 2 / np.maximum(gammaincinv(df / 2, uniform(stream)), 1e-30)

    law = job.track.law
    factors = {name: student(df, 1 + k) for k, (name, df) in enumerate(_tails(job.track).items())}
    if isinstance(law, Regimes):
        regime = np.searchsorted(np.cumsum(law.chance)[:-1], uniform(0))
        return Shocks(factors, np.eye(len(law.chance))[regime]), law.noise[regime]
    return Shocks(factors, None), student(float(law.df), 0) if isinstance(law, Student) else np.ones((histories, steps))


def _shocked(span: Span, params: Params, law: Any, shocks: Shocks) -> StateSpace:
    weight = None
    if shocks.factors:
        ones = jnp.ones_like(span.y)
        each = [jnp.tile(shocks.factors.get(b.name, ones)[:, None], b.stop - b.start) for b in span.template.blocks]
        weight = jnp.sqrt(jnp.concatenate(each, axis=1))
    space = assemble(span.template, params, weight)
    if shocks.regimes is None:
        return space
    jump = (shocks.regimes[:, :, None] * law.jump[None]).sum(1) * law.scale**2
    return replace(space, W=space.W[None] + jump[:, None, :] * jnp.eye(space.size, dtype=jump.dtype)[None])


def _variances(span: Span, params: Params, law: Any, state: Belief, shocks: Shocks) -> Array:
    return jax.lax.map(lambda own: forecast(_shocked(span, params, law, own), state, span.y.shape).trace.q, shocks)


def _batch(shocks: Shocks, index: int) -> Shocks:
    return jax.tree.map(lambda part: part[index * _BATCH : (index + 1) * _BATCH], shocks)


def signal_variances(job: Job, future: Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal's variance; that given each of a sample of histories; and their multipliers of the errors'."""
    problem, track, steps = job.problem, job.track, len(future)
    span = problem.span(future)
    batches = int(np.clip(_MOST_VALUES // (_BATCH * len(span.y)), 1, _MOST_BATCHES))
    shocks, noise = _draw(job, batches * _BATCH, len(span.y), 0)
    # The variance is linear in the shocks, so their means give it exactly. Where it is infinite, the caller knows.
    lead = (_BATCH, len(span.y))
    means = Shocks(
        {name: np.full(lead, df / (df - 2) if df > 2 else 1.0) for name, df in _tails(track).items()},
        None if shocks.regimes is None else np.tile(track.law.chance, (*lead, 1)),
    )
    tasks = [
        (span, track.params, track.law, track.state, own)
        for own in (means, *(_batch(shocks, k) for k in range(batches)))
    ]
    exact, *sampled = problem.options.placement.map(_variances, tasks)
    return exact[0, :steps], np.concatenate(sampled)[:, :steps].astype(float), noise[:, :steps]


def _paths(stream: Array, span: Span, params: Params, law: Any, state: Belief, shocks: Shocks) -> Array:
    noise = forecast(assemble(span.template, params), state, span.y.shape).noise
    z = jax.random.normal(chain_key(stream), (_BATCH, len(span.y) + 1, len(state.m)), span.y.dtype)

    def path(row: tuple[Array, Shocks]) -> Array:
        space = _shocked(span, params, law, row[1])
        own = forecast(space, state, span.y.shape).noise if jax.tree.leaves(row[1]) else noise
        return simulate(space, row[0], state, own).signal

    return jax.lax.map(path, (z, shocks))


def signal_paths(job: Job, future: Series, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray | float]:
    """Draws of the future signal, shape (draw, step), and for each the regimes' multiplier of the errors' sd."""
    span, track, batches = job.problem.span(future), job.track, -(-draws // _BATCH)
    shocks, noise = _draw(job, batches * _BATCH, len(span.y), seed) if has_jumps(track) else (Shocks({}, None), None)
    tasks = [
        (np.array([seed, job.stream, k], np.uint32), span, track.params, track.law, track.state, _batch(shocks, k))
        for k in range(batches)
    ]
    kept = np.s_[:draws, : len(future)]
    paths = np.concatenate(job.problem.options.placement.map(_paths, tasks))[kept].astype(float)
    return paths, 1.0 if noise is None or shocks.regimes is None else np.sqrt(noise[kept])
