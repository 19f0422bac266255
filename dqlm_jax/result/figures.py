"""Gather the tables that each kind of figure needs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import choice
from dqlm_jax.methods.problem import SIZE, Problem
from dqlm_jax.plots.recipe import Recipe

_PARAMETERS = {"pareto": "tail index", "beta": "shape a"}
"""What `smoothed()` shows where it is not on the scale of the data."""


def comparable(problem: Problem) -> pd.Series:
    """The observations on the scale of the smoothed estimate: counts become rates, unless quantiles were fitted."""
    series = problem.series
    size: Any = 1.0
    if not problem.quantiles:
        size = np.nan if problem.options.likelihood in _PARAMETERS else series.columns.get(SIZE, 1.0)
    return pd.Series(series.y / size, series.time, name=series.name)


def _progress(fit: Any) -> Any:
    tracks, problem = fit._smoothed, fit._problem
    if "trace" in tracks[0].info:
        return fit.trace()
    if "probe" in tracks[0].draws:
        probe = tracks[len(tracks) // 2].draws["probe"]
        return probe[:, :, probe.shape[2] // 2] * problem.layout.spread + problem.layout.centre
    return None


def recipe(
    fit: Any, kind: str = "fit", steps: int | None = None, X: Any = None, window: Any = None, label: str | None = None
) -> Recipe:
    if window is not None:
        window = tuple(fit._problem.series.calendar.conform(list(window)))
    if choice("kind of plot", kind, ("fit", "forecast", "components", "diagnostics")) == "components":
        return Recipe("series.components", (fit.components(), window))
    if kind == "diagnostics":
        pit = None if fit.quantiles else fit.residuals()["pit"].dropna().to_numpy()
        return Recipe("diagnostics.draw", (fit.y, fit.smoothed(), fit.one_step(), pit, _progress(fit)))
    label = label or fit.y.name
    if kind == "forecast":
        steps = steps or int(np.clip(len(fit.y) // 10, 3, 60))
    future = None if steps is None else fit.forecast(steps, X)
    if kind == "forecast" and future is not None and steps:
        window = window or (fit.y.index[-min(len(fit.y), max(4 * steps, 30))], future["time"].max())
        if not fit.quantiles:
            return Recipe("series.estimates", (fit.y.rename(label), fit.one_step(), future, window))
    if not fit.quantiles and fit.likelihood in _PARAMETERS:
        label = f"{_PARAMETERS[fit.likelihood]} of {label}"
    return Recipe("series.estimates", (comparable(fit._problem).rename(label), fit.smoothed(), future, window))
