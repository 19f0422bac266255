"""Forecasts more than one step ahead: from the last state, and from every past origin."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.keys import Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.problem.support import check_work
from dqlm_jax.statespace.assimilate import Law, assimilate
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.space import Belief

_WINDOW = 4000
"""The latest errors that a correction rests on: enough for a far quantile, and few enough to be quick."""
_ERRORS_A_STEP, _FARTHEST = 5, 512
"""Errors less than a horizon apart overlap, so a correction reaches no further than this many fit, or than that."""
_AN_OCTAVE = 2
"""Corrections are measured at this many horizons for each doubling, between which they are smooth."""


def _forecast(span: Span, params: Params, state: Belief) -> tuple[Array, Array]:
    trace = forecast(assemble(span.template, params), state, span.y.shape).trace
    return trace.f, trace.q


def signal_forecasts(posteriors: Sequence[Posterior], future: Series) -> tuple[Values, Values]:
    """Means and variances of each posterior's signal (Barata et al., equation 33), shape (posterior, step)."""
    problem = posteriors[0].problem
    check_work(len(future), problem.model.size, problem.model.accumulates, "This forecast")
    span = problem.span(future)
    results = problem.placement.map(_forecast, [(span, each.params, each.last) for each in posteriors])
    mean, variance = np.array(results, float).transpose(1, 0, 2)[:, :, : len(future)]
    return mean, variance


def _prior_means(
    span: Span, params: Params, law: Law, start: Belief | None
) -> tuple[Array, Array, Array, Array | None]:
    filtered = assimilate(assemble(span.template, params), law, span.y, span.size, start)
    return filtered.a, filtered.space.F, filtered.space.G, filtered.space.drift


def past_forecasts(posterior: Posterior, series: Series, horizon: int, last: int | None = None) -> Iterator[Values]:
    """Yield, for h = 1 to `horizon`, the signal at each time as forecast h steps before it.

    `series` is the posterior's own, or one that follows it; only its `last` times are given. The model must be
    linear. The first h - 1 values are undefined.
    """
    problem, rows = posterior.problem, slice(max(len(series) - (last or len(series)), 0), len(series))
    task = problem.span(series), posterior.params, posterior.law, posterior.last if series.first else None
    means, loadings, G, drift = problem.placement.run(_prior_means, *task)
    a, F = np.asarray(means)[rows], np.array(np.broadcast_to(loadings, means.shape)[rows])
    foreseen = [(block, part.loadings_back(series[rows].columns, horizon)) for block, part in problem.layout.pairs()]
    for lag in range(horizon):
        if lag:
            a = np.roll(a, 1, axis=0)
            a = (a @ G.T if G.ndim == 2 else np.einsum("tij,tj->ti", G[rows], a)) + (
                0 if drift is None else drift[rows]
            )
        for block, each in foreseen:
            if each is not None:
                F[:, block.at] = next(each)
        yield np.einsum("ti,ti->t", F, a)


def widening(posterior: Posterior, horizons: Values) -> Values:
    """What to add to the forecasts of a model that looks back, so that they are quantiles at those horizons too.

    The model's quantile is conditional on the values just before it, which a longer forecast has not seen.
    The correction is the quantile of past errors at that horizon, less that of the one-step errors.
    """
    problem, quantile = posterior.problem, float(narrowed(posterior.law, QuantileLaw).quantile)
    y, counted = problem.y[-_WINDOW:], problem.scored()[-_WINDOW:]
    farthest = int(min(counted.sum() // _ERRORS_A_STEP, _FARTHEST))
    if not problem.model.looks_back or horizons.max() == 1 or farthest < 2:
        return np.zeros(len(horizons))
    grid = np.unique(np.rint(np.geomspace(1, farthest, int(_AN_OCTAVE * np.log2(farthest)) + 1)).astype(int))
    grid = grid[: np.searchsorted(grid, horizons.max()) + 1]
    offsets = [
        np.quantile((y - means)[h:][counted[h:]], quantile)
        for h, means in enumerate(past_forecasts(posterior, problem.series, grid[-1], _WINDOW), start=1)
        if h in grid
    ]
    return np.interp(np.log(horizons), np.log(grid), np.array(offsets) - offsets[0])


def forecasts_at(posterior: Posterior, series: Series, horizon: int) -> Values:
    """The quantile at each time of `series`, as `Fit.forecast` would have given it `horizon` steps before."""
    return deque(past_forecasts(posterior, series, horizon), maxlen=1)[0] + widening(posterior, np.array([horizon]))
