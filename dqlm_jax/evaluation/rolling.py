"""Forecasts from a run of origins, by the quickest way that each kind of fit has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.engine import Forecaster
from dqlm_jax.result import widening
from dqlm_jax.result.horizons import past_forecasts
from dqlm_jax.result.solution import Solution

_FEW_ORIGINS = 3
"""Up to this many, an update and a forecast for each are quicker than one pass for all."""
_ORIGIN_COST = 1000
"""For the bank, an update and a forecast cost about as much as so many rows of a pass that has one more horizon."""


def _unseen(solution: Solution, series: Series, steps: int) -> Series:
    future = series[len(solution.problem) : len(solution.problem) + steps]
    return solution.problem.completed(replace(future, y=np.full(len(future), np.nan)))


def _reached(solution: Solution, series: Series, origin: int) -> Solution:
    seen = len(solution.problem)
    return solution if origin == seen else solution.updated(solution.problem.completed(series[seen:origin]))


def _in_turn(solution: Solution, series: Series, horizons: np.ndarray, origins: np.ndarray) -> Values:
    found = np.full((len(horizons), len(solution.problem.quantiles), len(origins)), np.nan)
    for column, origin in enumerate(origins):
        solution = _reached(solution, series, origin)
        mean = solution.ahead(_unseen(solution, series, horizons.max()))[0].mean
        known = horizons <= mean.shape[1]
        found[known, :, column] = mean[:, horizons[known] - 1].T
    return found


def _carried(solution: Solution, series: Series, horizons: np.ndarray) -> Values:
    """Each signal as forecast from just before each row of `series`, shape (horizon, quantile, row)."""
    found = np.full((len(horizons), len(solution.posteriors), len(series)), np.nan)
    for index, posterior in enumerate(solution.posteriors):
        for lag, means in enumerate(past_forecasts(posterior, series, horizons.max())):
            found[horizons == lag + 1, index, : max(len(series) - lag, 0)] = means[lag:]
    return found


def in_sample(solution: Solution, horizon: int) -> Values:
    """The forecast of each of its own times from `horizon` steps before, standardised. The first are undefined."""
    problem, posteriors = solution.problem, solution.posteriors
    if isinstance(problem.engine, Forecaster):
        return np.roll(problem.engine.rolling(posteriors, problem.series, [horizon]), horizon - 1, axis=2).squeeze(0)
    found: Values = np.roll(_carried(solution, problem.series, np.array([horizon]))[0], horizon - 1, axis=1)
    return np.asarray(found + solution.shifts(horizon)[:, -1:])


def _widened(solution: Solution, series: Series, horizons: np.ndarray) -> Values:
    first, later = len(solution.problem), solution.problem.completed(series[len(solution.problem) :])
    found, rows = _carried(solution, later, horizons), np.arange(first, len(series))
    seen = np.append(solution.problem.seen, ~np.isnan(solution.problem.standardised(later)))
    gaps = rows - np.maximum.accumulate(seen * np.arange(1, len(seen) + 1))[rows - 1]
    lengths = np.array([widening.measured_at(first, int(row)) for row in rows])
    for length in np.unique(lengths):
        solution, leads = _reached(solution, series, length), horizons[:, None] + gaps[lengths == length]
        found[:, :, lengths == length] += solution.shifts(leads.max())[:, leads - 1].swapaxes(0, 1)
    return found


def rolling_forecasts(solution: Solution, series: Series, horizons: Sequence[int], origins: Sequence[int]) -> Values:
    """From the first `origin` rows of `series`, for each origin. Shape (horizon, quantile, origin).

    `solution` is a fit to the first origin's. A forecast past the end of `series` is undefined.
    """
    problem, leads, rows = solution.problem, np.array(horizons), np.array(origins)
    engine, seen = problem.engine, len(solution.problem)
    plain = problem.family.for_quantiles and engine.filters_plainly and not problem.layout.nonlinear
    widens = plain and not isinstance(engine, Forecaster) and np.isnan(series.y[seen - 1 :]).any()
    if len(rows) > _FEW_ORIGINS and leads.max() == 1 and not widens:
        return _reached(solution, series, len(series)).one_step(last=len(series) - seen).mean[None, :, rows - seen]
    if len(rows) <= _FEW_ORIGINS or not plain:
        return _in_turn(solution, series, leads, rows)
    if not isinstance(engine, Forecaster):
        found = _widened(solution, series, leads)
    elif (rows[1] - rows[0]) * len(leads) < _ORIGIN_COST:
        found = engine.rolling(solution.posteriors, problem.completed(series[seen:]), horizons)
    else:
        return _in_turn(solution, series, leads, rows)
    # A bound that was only inferred holds until a value denies it.
    denied = np.append(False, np.logical_or.accumulate(series.y < problem.bounds.low))[rows]
    each = (np.sort(own.units.to_data(found[..., rows - seen]), axis=1) for own in (problem.over(series), problem))
    return np.where(denied, *each)
