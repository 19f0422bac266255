"""What a member learns from one value: the size of its noise, its score, and how much of the error to believe.

One far value may be a spike or the start of a shift. It is all but ignored, unless the member `follows` such values.
A second on the same side moves the level to it, and from the third the trend learns as usual. Seasons and
regressors take no part of any, so a spike does not come back a cycle later. But a far value that repeats the last
cycle's is no spike, and the season takes it whole. In a rough spell a `wary` member leaves more to its short memory.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.bank.members import System
from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.linalg import kept
from dqlm_jax.base.trees import select
from dqlm_jax.distributions.special import log

_RECENT, _PAST = 0.95, 0.998
"""The discounts of the two one-step scores."""
_LATEST, _USUAL, _USUAL_IF_WARY = 0.7, 0.995, 0.999
"""The discounts of the averages that follow the last few errors, and of the usual noise. A wary member's must outlast
a rough spell."""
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
_SETTLED, _ROUGH = 50, 0.3
"""Once so many values have shown the usual noise, a spell is rough if its log variance is that far above it."""
_REPEATS = 0.3
"""A far value repeats the last cycle's if it differs from that by under this share of its error."""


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


class Taken(NamedTuple):
    """The parts of an error that go to the first states, the terms, the level alone and one time of a cycle."""

    trusted: Array
    doubted: Array
    jump: Array
    lifted: Array
    calm: Array
    """The share of its part that a lasting state takes, which is under 1 in a rough spell."""


def learned(
    state: Means, rules: Rules, system: System, error: Array, variance: Array, log_variance: Array, row: Row
) -> tuple[Means, Taken]:
    """All but the states, which are left to the caller."""
    count, unit = state.tally, lax.rsqrt(variance * state.variance)
    z = error * unit
    far, dof = rules.far * (1 + _UNSURE / (_FIRST_WEIGHT + count)), jnp.minimum(rules.dof, _FIRST_WEIGHT + count)
    far = jnp.where((count == 0) & rules.blind, jnp.abs(z) + 1, far)
    repeated = (jnp.abs(z) > far) & (state.streak == 0) & (row.echo[:, None] < _REPEATS * jnp.abs(error))
    out, lifted, error = (jnp.abs(z) > far) & ~repeated, error * repeated, error * ~repeated
    run = kept(jnp.where(out, jnp.where(state.run * z > 0, state.run, 0) + jnp.sign(z), 0))
    streak = jnp.where(out, state.streak + 1, 0)
    doubted = error * far**2 / jnp.maximum(z**2, far**2)
    trusted = jnp.where((system.follows & (jnp.abs(z) < _FOLLOWED)) | (jnp.abs(run) >= _RUN), error, doubted)
    left = system.V / variance
    shifted = (jnp.abs(run) == 2) & ~(system.follows & (left < _NIMBLE))
    since = jnp.where(shifted, 1, state.since + 1)
    # The level is at least as quick as the mean of the values since it shifted.
    share = jnp.maximum(1 - (1 - 1 / since) / left, 0)
    calm: Array = jnp.ones((), z.dtype)
    lasting = jnp.asarray(_USUAL, z.dtype)
    if len(system.wary):
        roughness = jnp.where(count > _SETTLED, log(jnp.maximum(state.variance, state.latest)) - state.usual, 0)
        calm = kept(jnp.exp(-system.wary * jnp.maximum(roughness - _ROUGH, 0)))
        lasting = jnp.where(system.wary > 0, _USUAL_IF_WARY, lasting)
    taken = (1 - share) * trusted, (1 - share) * doubted, share * jnp.where(shifted, error, trusted), lifted

    # The second term is the same for all members at a spike, which would otherwise favour the vaguest.
    density = jnp.exp(-(dof + 1) / 2 * log(1 + z**2 / dof)) + _ONE_OFF * lax.rsqrt(1 + z**2)
    score = kept(row.jacobian[:, None] + log(kept(density * unit)))
    square = kept(jnp.minimum(z**2, jnp.where(streak < _RUN, far, _GROWTH * far) ** 2) * state.variance)
    side, fades, memories = (
        jnp.clip(z, -far, far),
        *(np.array(x, z.dtype)[:, None, None] for x in ((_RECENT, _LATEST), (_RECENT, _PAST))),
    )
    after = Means(
        state.m,
        _averaged(state.variance, square, count, rules.discount, rules.quietest),
        _averaged(state.latest, square, count, _LATEST, rules.quietest),
        state.usual + (log_variance - state.usual) * jnp.maximum(_LATE / (count + _LATE - 1), 1 - lasting),
        state.sides + (1 - fades) * (side[None] - state.sides),
        run,
        streak,
        since,
        memories * state.scores + score[None],
        state.evidence + score,
        count + 1,
    )
    # The first value only places the level.
    return select(count > 0, after, state._replace(tally=count + 1)), Taken._make([*map(kept, taken), calm])
