"""From a written model's moving quantile to the quantile of a value some steps ahead.

The fit's own forecast is where its quantile is expected to be, and holds its share one step ahead. Further on, the
signal's own moves add to the noise. A twin of the model with normal errors measures them, averaged over the
hyperparameters that the data leave plausible. Where the series is long enough, past errors at that horizon overrule it.
The widening is a function of the lead alone. An update holds it, until the series has grown by a quarter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.data.scaling import tame
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.families.normal import Normal
from dqlm_jax.model.keys import SCALE, SD
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.horizons import past_forecasts
from dqlm_jax.tuning.plausible import Data, Plausible, Setting, guess_at, plausible

_WINDOW = 4000
"""The latest errors that a correction rests on: enough for a far quantile, and few enough to be quick."""
_ERRORS_A_STEP, _FARTHEST = 5, 512
"""Errors less than a horizon apart overlap, so a correction reaches no further than this many fit, or than that."""
_AN_OCTAVE = 2
"""Corrections are measured at this many horizons for each doubling, between which they are smooth."""
_TELLING = 3.5
"""Past errors overrule the twin by half where they differ from it by so many of their standard errors."""
_GROWTH = 1.25
"""The widening changes slowly, so it is worked out again only when the series has grown by this factor."""
_WILD = 3
"""In ranges of the rest. A value further out would set the twin's noise by itself."""
_NORMAL = NormalDist()


def central(posteriors: Sequence[Posterior]) -> Posterior:
    levels = posteriors[0].problem.labels or (0.5,)
    return posteriors[int(np.abs(np.array(levels) - 0.5).argmin())]


def data_of(problem: Problem, series: Series) -> Data:
    span, rows = problem.span(series), len(series)
    if not problem.labels:
        return Data(*span)
    return Data(span.template, pad_rows(tame(np.asarray(span.y)[:rows], _WILD), len(span.y), np.nan), span.size)


def twin_of(posteriors: Sequence[Posterior], rows: int) -> Plausible | None:
    """From the first `rows`, which the fit was made on. A normal or Student-t model is its own twin."""
    own = central(posteriors)
    problem, found = own.problem, own.problem.layout.hyperparameters
    keys, law = [*found.open, *(key for key in found.priors if key.name == SD)], own.law
    if problem.is_threshold or problem.carries_forward or problem.plan is not None:
        return None
    if problem.labels:
        look = replace(problem, series=problem.series[:rows]).look
        keys, law = [*keys, SCALE], Normal(look.pilot.noise)
    elif not (keys and problem.family.located and problem.engine.filters_plainly):
        return None
    guess = guess_at(Setting(own.params, law), keys)
    return plausible(data_of(problem.for_tuning(), problem.series[:rows]), guess, problem.placement)


def _signal_variance(twin: Plausible, problem: Problem, future: Series) -> Values:
    """From just after the last observation to the end of `future`."""
    series = problem.series.followed_by(future)
    rows = slice(int(np.flatnonzero(problem.seen)[-1]) + 1, len(series))
    mean, variance, *_ = twin.foresight(data_of(problem, series), problem.placement)
    return np.asarray(variance[:, rows].mean(0) + mean[:, rows].var(0))


def _spread(twin: Plausible, problem: Problem, leads: int) -> Values:
    """The sd of a value at each lead, if any regressors stay as they last were and nothing intervenes."""
    rows = int(np.flatnonzero(problem.seen)[-1]) + 1
    events = tuple(each for each in problem.options.interventions if each.has_begun(problem.series[:rows]))
    problem = replace(problem, series=problem.series[:rows], options=replace(problem.options, interventions=events))
    X = {name: [problem.series.value(name, -1)] * leads for name in problem.options.needs(problem.model)}
    future = problem.future(leads, pd.DataFrame(X) if X else None)
    unseen = sum(part.unseen_variance(future.columns) for part in problem.model)
    return np.asarray(np.sqrt(_signal_variance(twin, problem, future) + twin.noise_variance() + unseen))


def _dependence(errors: Values, horizon: int) -> float:
    """How many of these are worth one independent error."""
    ranks = errors.argsort().argsort() - (len(errors) - 1) / 2
    rho = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
    return float(np.clip((1 + rho) / (1 - rho), 1, horizon))


def _experience(posterior: Posterior, quantile: float, farthest: int) -> tuple[Values, Values, Values, Values]:
    """Some horizons; at each, the quantile and the sd of past errors; and the first's standard error, in sds."""
    problem = posterior.problem
    y, counted = problem.y[-_WINDOW:], problem.scored()[-_WINDOW:]
    most = int(min(counted.sum() // _ERRORS_A_STEP, _FARTHEST))
    if min(most, farthest) < 2 or problem.layout.nonlinear or not problem.engine.filters_plainly:
        return np.ones(1), np.zeros(1), np.ones(1), np.full(1, np.inf)
    grid = np.unique(np.rint(np.geomspace(1, most, int(_AN_OCTAVE * np.log2(most)) + 1)).astype(int))
    grid = grid[: np.searchsorted(grid, farthest) + 1]
    errors = {
        h: (y - means)[h:][counted[h:]]
        for h, means in enumerate(past_forecasts(posterior, problem.series, grid[-1], _WINDOW), start=1)
        if h in grid
    }
    offsets = np.array([np.quantile(each, quantile) for each in errors.values()])
    sparsity = 1 / _NORMAL.pdf(_NORMAL.inv_cdf(quantile))
    sds, counts = np.array([(np.nanstd(tame(e, _WILD)), len(e) / _dependence(e, h)) for h, e in errors.items()]).T
    return grid * 1.0, offsets, sds, sparsity * np.sqrt(quantile * (1 - quantile) / counts)


def _heeded(difference: Values, error: Values) -> Values:
    return difference / (1 + (_TELLING * error / np.maximum(np.abs(difference), QUIET)) ** 4)


def measured_at(fitted: int, rows: int) -> int:
    """The length at which the widening was last worked out, for a fit of so many rows that now has that many."""
    while (next_ := int(np.ceil(_GROWTH * fitted))) <= rows:
        fitted = next_
    return fitted


def shifts(posteriors: Sequence[Posterior], twin: Plausible | None, rows: int, leads: int) -> Values:
    """What to add to each quantile that is carried forward, by the first `rows`. Shape (quantile, lead)."""
    problem, found = posteriors[0].problem, np.zeros((len(posteriors), leads))
    if leads == 1 or (twin is None and not problem.model.looks_back):
        return found
    problem, steps = replace(problem, series=problem.series[:rows]), np.arange(1, leads + 1)
    spread = np.ones(leads) if twin is None else _spread(twin, problem, leads)
    for row, posterior, p in zip(found, posteriors, problem.quantiles, strict=True):
        job = replace(posterior.job, problem=problem.with_prior(posterior.problem.prior))
        grid, *measured = _experience(replace(posterior, job=job), p, leads)
        # All is in units of the twin's spread, and the furthest correction that was measured goes on from there.
        offset, sd, error = (np.interp(np.log(steps), np.log(grid), part) for part in measured)
        offset, error = offset / spread, error * np.sqrt(np.maximum(sd / spread, QUIET))
        own = (_heeded(offset[0], error[0]) * spread[0] + _NORMAL.inv_cdf(p) * (spread - spread[0])) / spread
        own, correction = (0 * own, offset - offset[0]) if twin is None else (own, _heeded(offset - own, error))
        row[1:] = (spread * (own + correction[np.minimum(steps, int(grid[-1])) - 1]))[1:]
    return found


def added_variance(posterior: Posterior, twin: Plausible, future: Series, variance: Values) -> Values:
    """Under a classical likelihood, what doubt of the hyperparameters adds to the signal's, beyond one step."""
    own = _signal_variance(twin, posterior.problem, future)[-len(future) :]
    return np.asarray(np.maximum(own - variance - (own[0] - variance[0]), 0))
