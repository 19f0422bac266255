"""The mean half of the members' filters, on every scale at once, and the average of their forecasts.

Each member learns the size of its noise, and is scored by the Student-t density of each value, one step ahead and
further. A forecast leans on the scores near its own horizon: one step cannot tell a passing rise from a trend.

One far value may be a spike or the start of a shift. It is all but ignored, unless the member `follows` such values.
A second on the same side moves the level to it, and from the third the trend learns as usual. Seasons and
regressors take no part of any, so a spike does not come back a cycle later. But a far value that repeats the last
cycle's is no spike, and the season takes it whole.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.bank.gains import Gains, Reach, evolved
from dqlm_jax.bank.members import LEVEL, System
from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.trees import is_traced, scan_first, select

HORIZONS = (1, 4, 16, 64)
"""Those at which forecasts are checked against what came. Between them all that follows from that is smooth."""
_STRIDES = (1, 3, 9)
"""Beyond one step, members are scored from one origin in so many, since neighbours say much the same."""
_SLOTS = np.cumsum([0, *((h - 1) // stride for h, stride in zip(HORIZONS[1:], _STRIDES, strict=True))])
_RECENT, _PAST, _FAR_PAST = 0.95, 0.998, 0.999
"""The discounts of the two one-step scores, and of the others."""
_LATEST, _USUAL = 0.7, 0.995
"""The discounts of the averages that follow the last few errors, and of the usual noise."""
_FIRST_WEIGHT, _FIRST_FADE = 0.7, 0.75
"""The first guess of the noise counts as this many errors, and keeps that share of its weight at each. It may be the
size of a season, far above the noise, and would take a hundred errors to be outweighed."""
_LATE = 3
"""The usual noise weighs a time by its number to this power less one, since the first ones say least."""
_UNSURE = 3
"""An error is far only further out while its scale rests on few values: by a factor of one plus this over them."""
_ONE_OFF = 0.01
"""About the chance that a value is a one-off of any size."""
_FOLLOWED = 30
"""In sds. No member takes a lone value beyond this for news."""
_NIMBLE = 0.7
"""A member that follows, and leaves less than this share of an error to the noise, needs no help with a shift."""
_RUN, _GROWTH = 3, 10
"""From this many far errors in a row the noise has grown, and an error counts up to that many times further."""
_REPEATS = 0.3
"""A far value repeats the last cycle's if it differs from that by under this share of its error."""
_DISSENT = 1.6
"""The variance between members counts this many times, since they agree more than they are right."""
_FEWEST_TO_SCORE = 3
"""A far forecast from fewer values is all prior, and is not scored."""
_WORST = 20
"""A far error counts as at most this many of the member's usual ones, so that a spike does not drown the rest."""
LEANING = 0.3
"""A signed mean of the errors counts up to about this. The size is exponential in it, and would explode in a flood."""
SIGNS = 4
"""The number of things that foretell the size of the next errors."""


class Rules(NamedTuple):
    far: Real = 3.5
    """In sds."""
    dof: Real = 6.0
    """Of the score."""
    discount: Real = 0.93
    """Of the variance."""
    quietest: Real = 1e-12
    """The least variance, over that of the first changes, so that a constant stretch leaves a member its digits."""
    blind: bool = False
    """Whether nothing is known of where the series starts, so that no first value is far."""


class Means(NamedTuple):
    """What the members know. Arrays end with the scale and the member."""

    m: Array
    variance: Array
    latest: Array
    usual: Array
    """The variance of the last few errors, and the mean log of `variance` over a long past."""
    sides: Array
    """The mean of the recent standardised errors, and of the last few."""
    run: Array
    """The far errors in a row on one side, with its sign."""
    streak: Array
    """The same on either side."""
    since: Array
    """The values since the level last shifted."""
    scores: Array
    """Of the recent one-step forecasts, and of a longer past."""
    evidence: Array
    """The one-step score of the whole past."""
    tally: Array

    @staticmethod
    def first(system: System, scales: int) -> Means:
        zero = np.zeros((scales, len(system.V)))
        m, sides, scores = (np.zeros((rows, *zero.shape)) for rows in (len(system.W), 2, 2))
        return Means(m, zero + 1, zero + 1, zero, sides, zero, zero, zero + np.inf, scores, zero, np.zeros(()))


class Pending(NamedTuple):
    """The forecasts beyond one step: those that have yet to meet their values, and how the others did."""

    forecasts: Array
    miss: Array
    jacobian: Array
    tally: Array
    """These three have a row a horizon, and the first two are discounted means."""

    @staticmethod
    def first(lanes: tuple[int, ...]) -> Pending:
        count = np.zeros((len(_STRIDES), 1, 1))
        return Pending(
            np.full((_SLOTS[-1], *lanes), np.nan), count + np.ones(lanes), count + np.zeros((lanes[0], 1)), count
        )

    def scores(self) -> Array:
        """Laplace log densities at each member's best scale. Its own variance may be off, and is corrected later."""
        log_miss: Array = jnp.log(self.miss) if is_traced(self) else np.log(self.miss)
        return self.tally * (self.jacobian - log_miss)


def mixed(leads: np.ndarray) -> Values:
    """How much each of `HORIZONS` counts at these, on a last axis."""
    return np.stack([np.interp(np.log(leads), np.log(HORIZONS), unit) for unit in np.eye(len(HORIZONS))], axis=-1)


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


class Row(NamedTuple):
    """One time, or with a first axis several. The first three have a value a scale."""

    x: Array
    jacobian: Array
    echo: Array
    """How far the value is from where the last cycle would put it."""
    lift: Array
    """The change of the state that raises this time of each cycle by 1, and no other."""
    powers: Array
    """Of the scores, for each horizon."""


def _averaged(old: Array, new: Array, count: Array, discount: Real, least: Real) -> Array:
    """A discounted mean of the first guess, which is 1, and of `count` terms. `old` is that without the last."""
    guess, weight = _FIRST_WEIGHT * _FIRST_FADE ** (count - 1), (1 - discount ** (count - 1)) / (1 - discount)
    total = discount * (old * (weight + guess) - guess) + new + _FIRST_FADE * guess
    return jnp.maximum(total / (discount * weight + 1 + _FIRST_FADE * guess), least)


def _settled(record: Pending, row: Array, forecasts: Array, x: Array, jacobian: Array, least: Real) -> Pending:
    """Score the forecasts that fall due at this row, and put those from it in their place."""
    waiting, misses, rates = record.forecasts, [], []
    for first, stop, stride, fresh in zip(_SLOTS, _SLOTS[1:], _STRIDES, forecasts, strict=False):
        slot, due = int(first) + row // stride % int(stop - first), row % stride == 0
        old = lax.dynamic_index_in_dim(waiting, slot, keepdims=False)
        misses.append(jnp.abs(x[:, None] - old))
        rates.append(jnp.where(due & ~jnp.isnan(x[0] - old[0, 0]), stride, 0))
        waiting = lax.dynamic_update_index_in_dim(waiting, jnp.where(due, fresh, old), slot, 0)
    rate, miss = jnp.stack(rates)[:, None, None], jnp.nan_to_num(jnp.stack(misses))
    count = record.tally * (1 - (1 - _FAR_PAST) * rate) + rate
    miss = jnp.where(record.tally > 0, jnp.minimum(miss, _WORST * record.miss), miss) + least**0.5
    share = rate / jnp.maximum(count, 1)
    stretch = record.jacobian + share * (jacobian[:, None] - record.jacobian)
    return Pending(waiting, record.miss + share * (miss - record.miss), stretch, count)


def _learned(
    state: Means, rules: Rules, system: System, gain: Array, error: Array, variance: Array, row: Row
) -> tuple[Means, Array, Array]:
    """Also gives the error as each member took it, and its jump."""
    count, z = state.tally, error * lax.rsqrt(variance * state.variance)
    far, dof = rules.far * (1 + _UNSURE / (_FIRST_WEIGHT + count)), jnp.minimum(rules.dof, _FIRST_WEIGHT + count)
    far = jnp.where((count == 0) & rules.blind, jnp.abs(z) + 1, far)
    repeated = (jnp.abs(z) > far) & (state.streak == 0) & (row.echo[:, None] < _REPEATS * jnp.abs(error))
    out, lifted, error = (jnp.abs(z) > far) & ~repeated, error * repeated, error * ~repeated
    run = jnp.where(out, jnp.where(state.run * z > 0, state.run, 0) + jnp.sign(z), 0)
    streak = jnp.where(out, state.streak + 1, 0)
    doubted = error * far**2 / jnp.maximum(z**2, far**2)
    trusted = jnp.where((system.follows & (jnp.abs(z) < _FOLLOWED)) | (jnp.abs(run) >= _RUN), error, doubted)
    kept = system.V / variance
    shifted = (jnp.abs(run) == 2) & ~(system.follows & (kept < _NIMBLE))
    since = jnp.where(shifted, 1, state.since + 1)
    # The level is at least as quick as the mean of the values since it shifted.
    share = jnp.maximum(1 - (1 - 1 / since) / kept, 0)
    jump, trusted, doubted = share * jnp.where(shifted, error, trusted), (1 - share) * trusted, (1 - share) * doubted
    kind = jnp.arange(len(gain))[:, None, None]
    m = state.m + gain[:, None] * jnp.where(kind < len(system.F), trusted, doubted) + jnp.where(kind == LEVEL, jump, 0)
    m += row.lift[:, None, None] * lifted

    log_variance = jnp.log(state.variance)
    # The second term is the same for all members at a spike, which would otherwise favour the vaguest.
    density = jnp.exp(-(dof + 1) / 2 * jnp.log1p(z**2 / dof)) + _ONE_OFF * lax.rsqrt(1 + z**2)
    score = row.jacobian[:, None] + jnp.log(density) - (jnp.log(variance) + log_variance) / 2
    square = jnp.minimum(z**2, jnp.where(streak < _RUN, far, _GROWTH * far) ** 2) * state.variance

    side, recent, past = jnp.clip(z, -far, far), _RECENT * state.scores[0] + score, _PAST * state.scores[1] + score
    after = Means(
        m,
        _averaged(state.variance, square, count, rules.discount, rules.quietest),
        _averaged(state.latest, square, count, _LATEST, rules.quietest),
        state.usual + (log_variance - state.usual) * jnp.maximum(_LATE / (count + _LATE - 1), 1 - _USUAL),
        jnp.stack([old + (1 - d) * (side - old) for old, d in zip(state.sides, (_RECENT, _LATEST), strict=True)]),
        run,
        streak,
        since,
        jnp.stack([recent, past]),
        state.evidence + score,
        count + 1,
    )
    # The first value only places the level.
    return select(count > 0, after, state._replace(m=m, tally=count + 1)), trusted + jump + lifted, jump


class Block(NamedTuple):
    """A run of rows, of which the first `length` count."""

    rows: Row
    design: Array
    first: Array
    length: Array


def means(
    system: System, reach: Reach, rules: Rules, start: tuple[Means, Pending], gains: Gains, block: Block
) -> tuple[tuple[Means, Pending], Steps]:
    """From a state and its pending forecasts. The horizons of `reach` begin with `HORIZONS`."""

    def step(carry: tuple[Means, Pending], row: Array) -> tuple[tuple[Means, Pending], Steps]:
        gain, variance, fresh = (jnp.asarray(part)[row] for part in gains)
        x, jacobian, *_, powers = now = Row(*(jnp.asarray(part)[row] for part in block.rows))
        state, seen = carry[0]._replace(m=evolved(system.G, carry[0].m)), ~jnp.isnan(x[0])
        f, sd = reach.signal(reach.terms(block.design, row), state.m), jnp.sqrt(state.variance)
        scored = jnp.where(state.tally >= _FEWEST_TO_SCORE, f[1:], jnp.nan)
        pending = _settled(carry[1], block.first + row, scored, x, jacobian, rules.quietest)
        error = jnp.where(seen, x[:, None] - f[0], 0)
        after, taken, jump = _learned(state, rules, system, gain, error, variance[0], now)

        log_weights = (powers[:, :, None, None] * jnp.concatenate([state.scores, carry[1].scores()])).sum(1)
        top = log_weights.max(-1)
        weights = jnp.exp(log_weights - top[..., None])
        total = weights.sum(-1)

        def means_of(values: Array) -> Array:
            return (weights * values).sum(-1) / total

        centre, within = means_of(f), means_of(sd * jnp.sqrt(variance)[:, None])
        between = _DISSENT * means_of((f - centre[..., None]) ** 2)
        usual = jnp.where(state.tally > 2, state.usual - jnp.log(state.variance), 0) / 2
        each = [usual, state.latest / state.variance, *state.sides, sd * jnp.sqrt(fresh), taken, jump]
        usual, latest, *sides, noise, taken, jump = (weights[0] * jnp.stack(each)).sum(-1) / total[0]
        return (select(seen, after, state), pending), Steps(
            centre,
            jnp.sqrt(within**2 + between),
            jnp.sqrt(jnp.maximum(within**2 - noise**2, 0) + between),
            top + jnp.log(total),
            noise,
            jnp.stack([usual, jnp.log(latest) / 2, *(LEANING * jnp.tanh(s / LEANING) for s in sides)]),
            state.tally,
            centre[0] + taken,
            jump,
        )

    return scan_first(block.length, step, start, len(block.rows.x))
