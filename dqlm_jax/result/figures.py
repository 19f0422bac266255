"""Gather the tables that each kind of figure needs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import choice
from dqlm_jax.plots.recipe import Recipe
from dqlm_jax.problem.problem import Problem
from dqlm_jax.problem.support import given_sizes
from dqlm_jax.result.fit import Fit, solution_of

_MOST_COLUMNS = 8
"""With more, a regression is drawn whole, and not a panel for each column."""


def comparable(problem: Problem) -> pd.Series:
    """The observations on the scale of the smoothed estimate: counts become rates, unless quantiles were fitted."""
    series = problem.series
    size = 1.0 if problem.quantiles else np.nan if problem.family.parameter else given_sizes(series)
    return pd.Series(series.y / size, series.time, name=series.name)


def _progress(fit: Fit) -> pd.DataFrame | np.ndarray | None:
    posteriors = solution_of(fit).smoothed
    central, layout = posteriors[len(posteriors) // 2], posteriors[0].problem.layout
    if central.history() is not None:
        return trace if (trace := fit.trace())["iteration"].max() > 1 else None
    if central.draws is None or (probe := central.draws.probe) is None:
        return None
    return probe[:, :, probe.shape[2] // 2] * layout.spread + layout.centre


def recipe(
    fit: Fit,
    kind: str = "fit",
    steps: int | None = None,
    X: object = None,
    window: Iterable[object] | None = None,
    label: str | None = None,
    min_duration: int = 1,
    max_gap: int = 0,
) -> Recipe:
    problem = solution_of(fit).problem
    if window is not None:
        window = tuple(problem.series.calendar.conform(list(window)))
    if choice("kind of plot", kind, ("fit", "forecast", "components", "effects", "diagnostics")) == "components":
        return Recipe("series.components", (fit.components(apart=len(fit.model.needs) <= _MOST_COLUMNS), window))
    if kind == "effects":
        shown = fit.y.index if window is None else fit.y.index[fit.y.index <= window[1]]
        return Recipe("effects.draw", (fit.effects(shown[-1] if len(shown) else None),))
    if kind == "diagnostics":
        pit = None if fit.quantiles else fit.residuals()["pit"].dropna().to_numpy()
        climates = (posterior.job.climate for posterior in solution_of(fit).posteriors if posterior.job.holds_scale)
        dependence = [max(float(climate.dependence), 1.0) for climate in climates if climate is not None]
        # Values outside a baseline are not expected to hold its share.
        y = fit.y.where(problem.seen)
        return Recipe("diagnostics.draw", (y, fit.smoothed(), fit.one_step(), pit, _progress(fit), dependence))
    label = label or fit.y.name
    if kind == "forecast":
        steps = steps or int(np.clip(len(fit.y) // 10, 3, 60))
    future = None if steps is None else fit.forecast(steps, X)
    if kind == "forecast" and future is not None and steps:
        window = window or (fit.y.index[-min(len(fit.y), max(4 * steps, 30))], future["time"].max())
        if not fit.quantiles:
            return Recipe("series.estimates", (fit.y.rename(label), fit.one_step(), future, None, window))
    if not fit.quantiles and problem.family.parameter:
        label = f"{problem.family.parameter} of {label}"
    shaded = kind == "fit" and problem.is_threshold and set(fit.quantiles) - {0.5}
    events = fit.events(min_duration, max_gap) if shaded else None
    return Recipe("series.estimates", (comparable(problem).rename(label), fit.smoothed(), future, events, window))
