"""The share of the data below each quantile, by season and by decade. A good threshold holds it in all of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dqlm_jax.data.calendar import show
from dqlm_jax.data.periods import YEAR, counts_years, step_in_days
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.solution import Solution
from dqlm_jax.result.summary import share_below

_SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
_FEW_YEARS, _PARTS = 20, 4
"""A shorter record is split by year too. Without a calendar, a cycle and the record are each cut into that many."""


def _splits(problem: Problem) -> Iterator[tuple[str, np.ndarray, list[str]]]:
    """What each is by, the index of each time's part, and the parts' names."""
    series, rows = problem.series, np.arange(len(problem))
    time, step = series.dates, step_in_days(series)
    yearly = step is not None and len(series) * step >= YEAR
    if yearly and series.calendar.dated and time.month.nunique() > 1:
        yield "season", np.asarray(time.month) % 12 // 3, list(_SEASONS)
    elif (cycle := max(part.cycle for part in problem.model)) >= _PARTS:
        names = [f"part {k + 1} of {cycle:g} steps" for k in range(_PARTS)]
        yield "season", (rows % cycle * _PARTS // cycle).astype(int), names
    if not yearly:
        parts = rows * _PARTS // len(rows)
        yield "era", parts, [f"from {show(time[np.searchsorted(parts, k)])}" for k in range(parts[-1] + 1)]
        return
    years = np.asarray(time if counts_years(series) else time.year).astype(int)
    decades, each = np.unique(years // 10, return_inverse=True)
    yield "decade", each, [f"{decade}0s" for decade in decades]
    if years[-1] - years[0] < _FEW_YEARS and len(series) > _FEW_YEARS * (years[-1] - years[0]):
        yield "year", years - years[0], [str(year) for year in range(years[0], years[-1] + 1)]


def shares(solution: Solution) -> pd.DataFrame:
    problem, thresholds, rows = solution.problem, solution.thresholds(), []
    y = problem.series.y
    for by, parts, names in _splits(problem):
        for index, name in enumerate(names):
            if (at := (parts == index) & ~np.isnan(y)).any():
                for p, threshold in zip(problem.quantiles, thresholds, strict=True):
                    rows.append((by, name, p, int(at.sum()), *share_below(y[at], threshold[at], p)))
    return pd.DataFrame(rows, columns=["by", "period", "quantile", "values", "coverage", "ties"])
