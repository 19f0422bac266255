"""What the bank's own errors teach, at each horizon and on each scale: first their size, then their shape.

The log of their size is a dynamic regression on the recent errors and the season. Each quantile of what is left is a
dynamic quantile model, which starts at the Student-t value. So a short series gets the bank's answer, and a long one
its own. Errors that overlap count for less, by their autocorrelation.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Annotated, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.bank.learning import Rules
from dqlm_jax.bank.means import LEANING, SIGNS, Steps
from dqlm_jax.bank.scales_in_turn import ROOM, in_turn
from dqlm_jax.bank.scoring import HORIZONS
from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.lanes import in_lanes
from dqlm_jax.base.trees import is_traced, select
from dqlm_jax.base.xla import mostly_loops
from dqlm_jax.data.smoothing import Waves
from dqlm_jax.data.spread import INDEX
from dqlm_jax.distributions.host import student_quantiles
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.component import Columns
from dqlm_jax.model.sums import Model
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.filter import Update, forward
from dqlm_jax.statespace.space import Belief, StateSpace

KNOTS = np.array([0.002, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.998])
"""The quantiles that are learned. Others lie between them, so none depends on which were asked for."""
DOF = 7
"""Of the errors' prior shape."""
_FAN, _SIDE, SIGN_TERMS = 1, 2, slice(3, 3 + SIGNS)
"""The terms of the size, between 1 and the waves: how far the spread has grown since the first step; the error's own
sign, from which all the errors teach a skew that few would show in a tail; and what the last errors foretell."""
_WAVE_SDS = ((0.2, 0.2, 0.1, 0.1), (0.2, 0.15), (0.2,))
"""The size follows up to three seasons, shortest first. These are the prior sds of the harmonics that each has."""
_WAVES = np.repeat(np.concatenate(_WAVE_SDS), 2)
_TERMS = SIGN_TERMS.stop + len(_WAVES)
"""A series whose regressors act on its spread has two more: their index, and its mean before the origin."""
_INDEX_MEANS, _INDEX_SDS = (0.7, -0.5), (0.3, 0.3)
"""The prior of those coefficients. The members' own variances have followed the second already."""
_LATELY = Rules().discount ** np.arange(48)
"""The weights of that mean."""
_FIRST_SIZE, _SIZE_FALL = -0.24, -0.01
"""The log of the Student-t's scale over the bank's spread, and its slope in the log of the horizon."""
_FIRST_SIGNS = (0.15, 0.15, 0.0, 0.0)
"""The coefficients of the usual noise, the latest, and the two signed means, before any error has been seen."""
_SIZE_SD, _SIZE_SD_RISE, _FAN_SD, _SIDE_SD, _SIGN_SD = 0.12, 0.05, 0.25, 0.08, 0.2
"""The prior sds of the coefficients. The first grows with the log of the horizon."""
_SHAPE_WEIGHT = 60
"""The prior of each quantile is worth this many independent errors."""
_MOOD_SDS = (1.5, 0.7)
"""The prior sds of a quantile's change with each of the `_moods`, over that of the quantile."""
_MEMORY = 3000
"""Errors. Both models forget at about this pace."""
_CYCLE_MEMORY = 300
"""But the size's shortest season may change with the time of year, as that of prices within a day does."""
_PACES = 1 / np.where(
    np.isin(np.arange(_TERMS + len(_INDEX_SDS)) - SIGN_TERMS.stop, range(2 * len(_WAVE_SDS[0]))), _CYCLE_MEMORY, _MEMORY
)
_OVERLAP, _OVERLAP_WEIGHT, _OVERLAP_MEMORY = 0.7, 5, 500
"""Errors are first taken to overlap for this share of their horizon, on the strength of that many, out of so many."""
_WILD = 6
"""In scales. Beyond this an error is a one-off, and says less and less of the size of the others."""
_FARTHEST = 1e4
"""Nothing is learned from how much further an error is, and its powers must fit in single precision."""
_FAR = 5
"""In scales. No error counts for more in the autocorrelation."""


T = TypeVar("T")
_Learned = tuple[Belief, Array, T]
"""The last state, the mean before each row, and whatever else is wanted."""


class Overlap(NamedTuple):
    product: Array
    square: Array
    last: Array


class Lessons(NamedTuple):
    """Every array begins with the horizon and the scale."""

    size: Annotated[Belief, "own axes"]
    overlap: Overlap
    shape: Annotated[Belief, "own axes"]
    """With a further axis of knots."""

    def taught(self) -> Taught:
        return Taught(self.size.m, self.shape.m, self.shape.C[..., 0, 0])


class Taught(NamedTuple):
    """What a forecast reads of the lessons."""

    coefficients: Array
    knots: Array
    """The coefficients of the `_moods`."""
    variance: Array

    def mixed(self, shares: Values) -> Taught:
        """Over the horizons, by a row of `shares` for each time."""
        return Taught(*(np.einsum("th...,th...->t...", shares, np.asarray(part, float)) for part in self))

    def read(self, terms: Values) -> tuple[Values, Values]:
        """The errors' size, and their quantiles in units of it."""
        knots = np.sum(self.knots * _moods(self.coefficients, terms)[..., None, :], axis=-1)
        skew = np.exp(np.sign(knots) * self.coefficients[..., _SIDE, None])
        return np.exp(np.sum(self.coefficients * terms, axis=-1)), knots * skew


@cache
def student_knots() -> Values:
    """A row for each number of degrees of freedom up to `DOF`. Under two they are those of two."""
    return np.array([student_quantiles(max(dof, 2), KNOTS) for dof in range(DOF + 1)])


def _sparsity() -> Values:
    """One over the density at each knot."""
    peak = math.gamma((DOF + 1) / 2) / math.gamma(DOF / 2) / math.sqrt(DOF * math.pi)
    return np.asarray((1 + student_knots()[-1] ** 2 / DOF) ** ((DOF + 1) / 2) / peak)


def knot_variances(count: float) -> Values:
    """Of the quantiles of so many independent errors."""
    return np.asarray(KNOTS * (1 - KNOTS) * _sparsity() ** 2 / count)


@cache
def first_lessons(indexed: bool = False) -> Lessons:
    logs, lanes = np.log(HORIZONS), (len(HORIZONS), ROOM)

    def belief(m: Values, variance: Values) -> Belief:
        m, C = (np.repeat(x[:, None], ROOM, 1) for x in (m, variance[..., None] * np.eye(m.shape[-1])))
        return Belief(m, C, 0 * C, np.zeros(m.shape[:-1], bool))

    mean = np.array([[_FIRST_SIZE + _SIZE_FALL * h, 0, 0, *_FIRST_SIGNS, *0 * _WAVES, *_INDEX_MEANS] for h in logs])
    sd = np.array(
        [[_SIZE_SD + _SIZE_SD_RISE * h, _FAN_SD, _SIDE_SD, *[_SIGN_SD] * SIGNS, *_WAVES, *_INDEX_SDS] for h in logs]
    )
    mean, sd = (x if indexed else x[:, :_TERMS] for x in (mean, sd))
    knots = np.zeros((len(HORIZONS), 1, 1)) + np.outer(student_knots()[-1], np.eye(1 + len(_MOOD_SDS))[0])
    unsure = 0 * knots + np.outer(knot_variances(_SHAPE_WEIGHT), np.square([1, *_MOOD_SDS]))
    span, weight = np.maximum(_OVERLAP * np.array(HORIZONS), 1)[:, None], np.full(lanes, float(_OVERLAP_WEIGHT))
    overlap = Overlap(weight * (span - 1) / (span + 1), weight, 0 * weight)
    return Lessons(belief(mean, sd**2), overlap, belief(knots, unsure))


def size_terms(
    model: Model, columns: Columns, origin: Steps, spread: Values, rows: np.ndarray, leads: np.ndarray
) -> Values:
    """Of the errors' size at `rows`, forecast `leads` steps on from `origin` with this `spread`, on a last axis."""
    terms, first = np.zeros((*spread.shape, _TERMS + len(_INDEX_SDS) * (INDEX in columns))), SIGN_TERMS.stop
    terms[..., 0], terms[..., _FAN] = 1, np.tanh(np.log(spread / origin.spread[..., 0, :]))
    terms[..., SIGN_TERMS] = np.swapaxes(origin.signs, -1, -2)
    for part, sds in zip((part for part in model if part.cycle), _WAVE_SDS, strict=False):
        own = np.array(part.frequencies[: len(sds)])
        waves = np.exp(1j * Waves(own, [part.slip] * len(own)).angles(rows, columns))[..., None, :].view(float)
        terms[..., first : first + waves.shape[-1]], first = waves, first + 2 * len(sds)
    if INDEX in columns:
        index, before = np.asarray(columns[INDEX]), (rows - leads)[..., None] - np.arange(len(_LATELY))
        lately = (index.take(before, mode="clip") * _LATELY).sum(-1) / np.sum(_LATELY)
        terms[..., _TERMS:] = np.stack([index.take(rows, mode="clip"), lately], axis=-1)[..., None, :]
    return terms


def _moods(coefficients: Array, terms: Array) -> Array:
    """The terms of the shape, from those of the size: 1, how far the size is above its usual, and the latest side.

    In a calm spell a river's errors are small and very skewed, and in a flood they are large and nearly normal.
    """
    xp = jnp if is_traced(terms) else np
    unrest = (coefficients * terms)[..., SIGN_TERMS.start :].sum(-1) - terms[..., SIGN_TERMS.start]
    found: Array = xp.stack([terms[..., 0], xp.tanh(unrest), terms[..., SIGN_TERMS.stop - 1] / LEANING], axis=-1)
    return found


def _shape(start: Belief, law: QuantileLaw, F: Array, u: Array, dependence: Array, length: Array) -> _Learned[Array]:
    eye, odds = jnp.eye(F.shape[1], dtype=u.dtype), law.quantile * (1 - law.quantile)
    space = StateSpace(F, eye, eye * law.scale**2 / odds / _MEMORY**2, start.m, start.C, length=length, bands=(0,))
    filtered = assimilate(space, law, u, dependence, start)
    return filtered.last, filtered.a, filtered.trace.q


def _size(
    start: Belief, overlap: Overlap, horizon: Array, z: Array, trust: Array, F: Array, length: Array
) -> _Learned[tuple[Overlap, tuple[Array, Array]]]:
    information = 2 * DOF / (DOF + 3)

    def rule(
        overlap: Overlap, _: Belief, f: Array, q: Array, row: tuple[Array, Array, Array]
    ) -> tuple[Overlap, Update[tuple[Array, Array]]]:
        u, (trust, seen) = jnp.clip(row[0] * jnp.exp(-f), -_FARTHEST, _FARTHEST), row[1:]
        near, kept = jnp.clip(u, -_FAR, _FAR), 1 - 1 / _OVERLAP_MEMORY
        after = Overlap(kept * overlap.product + near * overlap.last, kept * overlap.square + near**2, near)
        ratio = (overlap.square + overlap.product) / jnp.maximum(overlap.square - overlap.product, 1e-6)
        dependence = jnp.clip(ratio, 1, horizon) / trust
        share = 1 / (dependence * (1 + (u / _WILD) ** 4) + q * information)
        score = (DOF + 1) * (1 - DOF / (DOF + u**2)) - 1
        return select(seen, after, overlap), Update(share * score, share * information, (u, dependence))

    eye, seen = jnp.eye(F.shape[-1], dtype=z.dtype), ~jnp.isnan(z)
    z = jnp.where(seen, z, 0)
    sided = jnp.where(np.arange(F.shape[1]) == _SIDE, jnp.sign(z)[:, None], F)
    space = StateSpace(
        sided, eye, eye * _PACES[: len(eye)].astype(z.dtype) ** 2, start.m, start.C, length=length, bands=(0,)
    )
    sized = forward(space, rule, (z, trust, seen), seen, overlap, start)
    return sized.last, sized.a, (sized.carry, sized.outputs)


def _on_one_scale(start: Lessons, z: Array, trust: Array, F: Array, length: Array) -> tuple[Lessons, Taught]:
    z, trust, F = (jnp.moveaxis(part, 0, 2) for part in (z, trust, F))
    sizes = jax.vmap(jax.vmap(partial(_size, length=length), (0, 0, None, 0, 0, 0)))
    size, coefficients, (overlap, (u, dependence)) = sizes(
        start.size, start.overlap, jnp.asarray(HORIZONS, z.dtype), z, trust, F
    )
    # Every knot of every horizon is a filter of its own, and together they fill the lanes.
    every = (*z.shape[:2], len(KNOTS))
    laws = QuantileLaw(
        *(jnp.broadcast_to(x.astype(z.dtype), every) for x in (KNOTS * (1 - KNOTS) * _sparsity(), KNOTS))
    )
    rows = _moods(coefficients, F), jnp.where(jnp.isnan(z), jnp.nan, u), dependence
    each = start.shape, laws, *(jnp.repeat(part[:, :, None], len(KNOTS), axis=2) for part in rows)
    found = in_lanes(partial(_shape, length=length), *jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), each))
    shape, knots, variance = jax.tree.map(lambda x: x.reshape(*every, *x.shape[1:]), found)
    taught = Taught(jnp.moveaxis(coefficients, 2, 0), jnp.moveaxis(knots, 3, 0), jnp.moveaxis(variance, 3, 0))
    return Lessons(size, overlap, shape), taught


@mostly_loops
def learn(start: Lessons, z: Array, trust: Array, F: Array, length: Array, scales: Array) -> tuple[Lessons, Taught]:
    """From standardised errors `z`, each worth `trust` of one. Also gives what was known before each row.

    Beside `start`, arrays begin with the row, the horizon and the scale.
    """
    return in_turn(
        scales, lambda turn: _on_one_scale(turn.of(start, 1), *turn.of((z, trust, F), 2), length), (1, 2), start
    )
