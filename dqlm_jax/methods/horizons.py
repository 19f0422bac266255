"""Forecasts more than one step ahead: from the last state, and from every past origin."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.data.series import Series
from dqlm_jax.methods.problem import Job, Span, check_work
from dqlm_jax.methods.tune import scored
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.space import Belief

_WINDOW = 4000


def _forecast(span: Span, params: Params, state: Belief) -> tuple[Array, Array]:
    trace = forecast(assemble(span.template, params), state, span.y.shape).trace
    return trace.f, trace.q


def signal_forecasts(jobs: list[Job], future: Series) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances of each job's signal (Barata et al., equation 33), shape (job, step)."""
    problem = jobs[0].problem
    check_work(
        len(future), problem.layout.model.size, any(part.accumulates for part in problem.layout.model), "This forecast"
    )
    span = problem.span(future)
    results = problem.options.placement.map(_forecast, [(span, job.track.params, job.track.state) for job in jobs])
    mean, variance = np.array(results, float).transpose(1, 0, 2)[:, :, : len(future)]
    return mean, variance


def _prior_means(span: Span, params: Params, law: Any, start: Belief | None) -> tuple[Array, ...]:
    filtered = assimilate(assemble(span.template, params), law, span.y, span.size, start)
    return filtered.a, filtered.space.F, filtered.space.G, filtered.space.drift


def past_forecasts(job: Job, series: Series, horizon: int, last: int | None = None) -> Iterator[np.ndarray]:
    """Yield, for h = 1 to `horizon`, the signal at each time as forecast h steps before it.

    `series` is the job's own, or one that follows it; only its `last` times are given. The model must be
    linear. The first h - 1 values are undefined.
    """
    problem, track = job.problem, job.track
    rows, start = slice(max(len(series) - (last or len(series)), 0), len(series)), track.state if series.first else None
    a, F, G, drift = problem.options.placement.run(_prior_means, problem.span(series), track.params, track.law, start)
    a, F = a[rows], np.array(np.broadcast_to(F, a.shape)[rows])
    memory = problem.memory
    if memory is not None:
        regressors = memory.drift_back(series[rows].columns, horizon)
        at = next(block.at for block, part in problem.layout.pairs() if part is memory)
    for lag in range(horizon):
        if lag:
            a = np.roll(a, 1, axis=0)
            a = (a @ G.T if G.ndim == 2 else np.einsum("tij,tj->ti", G[rows], a)) + (
                0 if drift is None else drift[rows]
            )
        if memory is not None:
            F[:, at] = next(regressors)
        yield np.einsum("ti,ti->t", F, a)


def widening(job: Job, horizons: np.ndarray) -> np.ndarray:
    """What to add to the forecasts of a model with Memory, so that they are quantiles at those horizons too.

    The model's quantile is conditional on the values just before it, which a longer forecast has not seen.
    The correction is the quantile of past errors at that horizon, less that of the one-step errors.
    """
    problem, quantile = job.problem, float(job.track.law.quantile)
    y, counted = problem.y[-_WINDOW:], scored(problem, 1)[-_WINDOW:]
    farthest = int(min(counted.sum() // 5, 512))
    if problem.memory is None or horizons.max() == 1 or farthest < 2:
        return np.zeros(len(horizons))
    grid = np.unique(np.rint(np.geomspace(1, farthest, int(2 * np.log2(farthest)) + 1)).astype(int))
    grid = grid[: np.searchsorted(grid, horizons.max()) + 1]
    offsets = [
        np.quantile((y - means)[h:][counted[h:]], quantile)
        for h, means in enumerate(past_forecasts(job, problem.series, grid[-1], _WINDOW), start=1)
        if h in grid
    ]
    return np.interp(np.log(horizons), np.log(grid), np.array(offsets) - offsets[0])


def forecasts_at(job: Job, series: Series, horizon: int) -> np.ndarray:
    """The quantile at each time of `series`, as `Fit.forecast` would have given it `horizon` steps before."""
    return deque(past_forecasts(job, series, horizon), maxlen=1)[0] + widening(job, np.array([horizon]))
