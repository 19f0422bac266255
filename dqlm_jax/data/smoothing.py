"""Least squares and exponential smoothing in NumPy, for what is estimated before any filter runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.scaling import tame

WINDOW = 20_000
"""The most observations that are looked at. More would cost time, and first guesses gain nothing from them."""
QUIET = 1e-7
"""The least noise assumed, as a share of the spread, so that a noise-free series still has a scale."""
SD_PER_MISS = 1.25
"""The sd of a normal error over its mean absolute size, which outliers disturb less."""
TIME_UNIT = 1000
"""A slope is per this many steps, which keeps its column about as large as the others."""
_RIDGE = 1e-9
"""Added to the normal equations as a share of their diagonal, so that collinear columns are harmless."""
_GAINS, _SLOWEST_GAIN, _FASTEST_DOUBLE_GAIN = 14, 0.1, 0.6
"""The grid runs from one over the length, or this, up to 1. Past the last a slope only echoes the noise."""
_HUBER = 2
"""Errors beyond this many times the usual size count linearly, so that outliers do not choose the gain."""
VALUES_A_COEFFICIENT = 1.5
"""With fewer, least squares would fit the noise too, so only the constant is fitted."""


def moving_average(x: Values, gains: Values) -> Values:
    """Exponentially weighted means of the values before each one, one row a gain. The first is its own."""
    decay = 1 - np.asarray(gains, float)[:, None]
    total, reach = np.array(np.broadcast_to(x, (len(decay), x.shape[-1]))), 1
    while reach < x.shape[-1] and decay.max() ** reach > 1e-12:
        total[:, reach:] += decay**reach * total[:, :-reach]
        reach *= 2
    with np.errstate(divide="ignore"):
        means = total * (1 - decay) / -np.expm1(np.log(decay) * np.arange(1, x.shape[-1] + 1))
    return np.concatenate([means[:, :1], means[:, :-1]], axis=1)


def least_squares(design: Values, y: Values, weight: Values | None = None) -> Values:
    left = design if weight is None else design * weight[:, None]
    gram = left.T @ design
    return np.asarray(np.linalg.solve(gram + np.diag(_RIDGE * np.diag(gram) + 1e-12), left.T @ y), float)


def robust_square(errors: Values, size: float) -> Values:
    """Huber's loss along the last axis."""
    miss, bend = np.abs(errors), _HUBER * size
    return np.asarray(
        np.where(miss < bend, miss**2, 2 * bend * (miss - bend / 2)).sum(-1) + errors.shape[-1] * QUIET**2
    )


class Smoothing(NamedTuple):
    gain: float
    errors: Values
    loss: float


def best_smoothing(x: Values, double: bool = False, size: float | None = None) -> Smoothing:
    """Exponential smoothing, or Brown's double form, at the gain that the one-step errors favour.

    The gain is a posterior mean over a grid, so it varies smoothly with the data and never reaches 0.
    """
    gains = np.geomspace(min(1 / len(x), _SLOWEST_GAIN), _FASTEST_DOUBLE_GAIN if double else 1.0, _GAINS)
    forecasts = moving_average(x, gains)
    if double:
        forecasts = forecasts + moving_average(x - forecasts, gains)
    errors = (x - forecasts)[:, 1:]
    loss = robust_square(errors, size or float(np.abs(errors).mean(1).min()) + QUIET)
    weight = np.exp(-0.5 * len(x) * np.log(loss / loss.min()))
    best = int(loss.argmin())
    return Smoothing(float(np.exp(weight @ np.log(gains) / weight.sum())), errors[best], float(loss[best]))


def usable(y: Values) -> tuple[np.ndarray, Values]:
    """The positions and values of the latest observations that are neither missing nor wild."""
    t = np.flatnonzero(~np.isnan(tame(y)))[-WINDOW:]
    return t, y[t]


class Waves(NamedTuple):
    frequencies: Values
    slips: Sequence[str] = ()
    """For each, the column that says how far its clock is ahead, or "" if it keeps even steps."""

    def angles(self, rows: np.ndarray, columns: Mapping[str, Array], first: int = 0) -> Values:
        """At these rows of `columns`, which begin at position `first`. The waves go on a last axis."""
        steps = (first + rows)[..., None] + np.zeros(len(self.frequencies))
        for name in set(self.slips) - {""}:
            own = np.equal(self.slips, name)
            steps[..., own] += np.asarray(columns[name]).take(rows, mode="clip")[..., None]
        return np.asarray(2 * np.pi * (steps * self.frequencies))


def baseline_design(rows: np.ndarray, waves: Waves, columns: Mapping[str, Array], first: int = 0) -> Values:
    """A constant, time, then cosines and sines."""
    t, angle = first + rows, waves.angles(rows, columns, first)
    return np.column_stack([np.ones(len(t)), t / TIME_UNIT, np.cos(angle), np.sin(angle)])


def anomalies(
    y: Values, waves: Waves, slope: bool, columns: Mapping[str, Array], regressors: Sequence[str] = ()
) -> tuple[Values, Values]:
    """What a fixed baseline and regression leave of the usable values, and their coefficients."""
    t, values = usable(y)
    design = baseline_design(t, waves, columns)
    design[:, 1] *= slope
    if regressors:
        X = np.column_stack([columns[name] for name in regressors])
        design = np.column_stack([design, X[t] - X.mean(0)])
    if design.shape[1] > len(t) / VALUES_A_COEFFICIENT:
        design[:, 1:] = 0
    coefficients = least_squares(design, values)
    return values - design @ coefficients, coefficients
