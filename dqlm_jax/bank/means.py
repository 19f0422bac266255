"""The mean half of the members' filters, on every scale at once, and the average of their forecasts."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dqlm_jax.bank.gains import Gains, Reach, moved
from dqlm_jax.bank.learning import Means, Row, Rules, learned
from dqlm_jax.bank.members import LAG, LEVEL, System
from dqlm_jax.bank.scales_in_turn import Turn, in_turn
from dqlm_jax.bank.scoring import FEWEST_TO_SCORE, Pending, settled
from dqlm_jax.base.arrays import Array
from dqlm_jax.base.lanes import WIDTH
from dqlm_jax.base.linalg import kept
from dqlm_jax.base.trees import scan_first, select
from dqlm_jax.distributions.special import log

_DISSENT = 1.6
"""The variance between members counts this many times, since they agree more than they are right."""
LEANING = 0.3
"""A signed mean of the errors counts up to about this. The size is exponential in it, and would explode in a flood."""
SIGNS = 4
"""The number of things that foretell the size of the next errors."""


class Steps(NamedTuple):
    """The bank's forecasts from before each row. Arrays have a row a time, and end with the scale."""

    centre: Array
    spread: Array
    doubt: Array
    """The part of the spread that is not one step's noise."""
    skill: Array
    """The log of each scale's weight, before its prior. These four have a middle axis of horizons."""
    noise: Array
    signs: Array
    tally: Array
    taken: Array
    jump: Array
    """The row's value as the members took it, and the shift of the level that they saw in it."""

    def rows(self, rows: slice | np.ndarray) -> Steps:
        return Steps(*(part[rows] for part in self))

    def on_scales(self, count: int) -> Steps:
        return Steps(*(part[..., :count] if part.ndim > 1 else part for part in self))


class Block(NamedTuple):
    """A run of rows, of which the first `length` count."""

    rows: Row
    design: Array
    first: Array | np.int32
    length: Array | np.int32
    scales: Array | np.int32
    """How many are in use."""


def _in_runs(x: Array) -> Array:
    return x.reshape(*x.shape[:-1], -1, WIDTH)


def _total(x: Array) -> Array:
    """Over the members. Most of it adds whole vectors, where a plain sum would add one number after another."""
    return kept(_in_runs(x).sum(-2)).sum(-1)


_Carry = tuple[Array, Means, Pending]
"""The first states are apart from the terms' coefficients, which `Means` then holds alone."""


def _on_one_scale(
    system: System, reach: Reach, rules: Rules, start: tuple[Means, Pending], gains: Gains, block: Block
) -> tuple[tuple[Means, Pending], Steps]:
    first = len(system.G)
    is_level, is_lasting = (np.arange(first) == LEVEL)[:, None, None], (np.arange(first) < LAG)[:, None, None]

    def step(carry: _Carry, row: Array) -> tuple[_Carry, tuple[Array, ...]]:
        gain = Gains(*(jnp.asarray(part)[row] for part in gains))
        x, jacobian, _, lift, powers = now = Row(*(jnp.asarray(part)[row] for part in block.rows))
        moving, (state, before), seen = moved(system.G, carry[0]), carry[1:], ~jnp.isnan(x[0])
        f = kept(reach.signal(reach.terms(block.design, row), moving, state.m))
        sd, log_variance = jnp.sqrt(state.variance), kept(log(state.variance))
        scored = jnp.where(state.tally >= FEWEST_TO_SCORE, f[1:], jnp.nan)
        pending = settled(before, row + block.first, scored, x, jacobian, rules.quietest)
        error = jnp.where(seen, x[:, None] - f[0], 0)
        after, taken = learned(state, rules, system, error, gain.variance[0], log_variance, now)
        level = jnp.where(is_level, taken.jump + lift[LEVEL] * taken.lifted, 0)
        moving += gain.moving[:, None] * taken.trusted * jnp.where(is_lasting, taken.calm, 1) + level
        effects = (
            state.m + gain.effects[:, None] * (taken.doubted * taken.calm) + lift[first:, None, None] * taken.lifted
        )

        scores = *state.scores, *kept(before.scores())
        log_weights = kept(reduce(jnp.add, (powers[:, k, None, None] * score for k, score in enumerate(scores))))
        top = kept(_in_runs(log_weights).max(-2)).max(-1)
        weights = jnp.exp(log_weights - top[..., None])
        total = _total(weights)
        centre, within = _total(weights * f) / total, _total(weights * sd * jnp.sqrt(gain.variance)[:, None])
        between = _total(weights * (f - centre[..., None]) ** 2)
        usual = jnp.where(state.tally > 2, state.usual - log_variance, 0) / 2
        each = [usual, state.latest / state.variance, *state.sides, sd * jnp.sqrt(gain.fresh)]
        each += [taken.trusted + taken.jump + taken.lifted, taken.jump]
        near = kept(jnp.stack([_in_runs(weights[0] * part).sum(-2) for part in each])).sum(-1)
        after = select(seen, after, state)._replace(m=effects)
        return (moving, after, pending), (jnp.stack([top, total, centre, within, between]), near, state.tally)

    state, pending = start
    carry = state.m[:first], state._replace(m=state.m[first:]), pending
    (moving, state, pending), (every, near, tally) = scan_first(
        jnp.asarray(block.length), step, carry, len(block.rows.x)
    )
    top, total, centre, within, between = every.swapaxes(0, 1)
    within, between = within / total, _DISSENT * between / total
    usual, latest, *sides, noise, taken, jump = near.swapaxes(0, 1) / total[:, 0]
    return (state._replace(m=jnp.concatenate([moving, state.m])), pending), Steps(
        centre,
        jnp.sqrt(within**2 + between),
        jnp.sqrt(jnp.maximum(within**2 - noise[:, None] ** 2, 0) + between),
        top + jnp.log(total),
        noise,
        jnp.stack([usual, jnp.log(latest) / 2, *(LEANING * jnp.tanh(s / LEANING) for s in sides)], axis=1),
        tally,
        centre[:, 0] + taken,
        jump,
    )


def means(
    system: System, reach: Reach, rules: Rules, start: tuple[Means, Pending], gains: Gains, block: Block
) -> tuple[tuple[Means, Pending], Steps]:
    """From a state and its pending forecasts. The horizons of `reach` begin with `HORIZONS`."""

    def one(turn: Turn) -> tuple[tuple[Means, Pending], Steps]:
        rows = Row(*turn.of(block.rows[:3], -1), *block.rows[3:])
        return _on_one_scale(system, reach, rules, turn.of(start, -2), gains, block._replace(rows=rows))

    return in_turn(jnp.asarray(block.scales), one, (-2, -1), start)
