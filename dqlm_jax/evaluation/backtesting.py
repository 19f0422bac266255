"""Rolling-origin evaluation, beside simple baselines."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, number, warn, whole
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.data.calendar import show
from dqlm_jax.data.series import Series
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.evaluation import baselines, scores
from dqlm_jax.fitting.front import solve
from dqlm_jax.fitting.prepare import prepare, read_series
from dqlm_jax.fitting.start import start as first_jobs
from dqlm_jax.model.component import Component, Model
from dqlm_jax.problem.options import DEFAULT_QUANTILES
from dqlm_jax.result import horizons
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.fit import Fit
from dqlm_jax.result.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    forecasts: pd.DataFrame
    """Columns `time, model, quantile, forecast, y`. The fitted model is named "dqlm"."""
    scores: pd.DataFrame
    """One row a model and quantile: `check_loss`, `coverage`, the p-values `kupiec`, `christoffersen` and
    `dynamic_quantile`, the share of `ties` with the forecast, and with several quantiles the model's `crps`."""
    fit: Fit
    """The last fit on training data."""
    horizon: int

    def __repr__(self) -> str:
        table = self.scores.to_string(index=False, float_format="{:.4g}".format, max_rows=40)
        return f"Backtest of {self.forecasts['time'].nunique():,} forecasts at horizon {self.horizon}\n{table}"

    def plot(self, figure: Canvas | None = None) -> Canvas | Figure:
        """The forecasts with the observations beyond them, and the loss saved against each baseline."""
        from dqlm_jax.plots.backtest import draw

        return draw(self.forecasts, str(self.fit.y.name), figure)


def rolling_forecasts(solution: Solution, series: Series, horizon: int) -> np.ndarray:
    """Each quantile's forecast of `series[n + horizon - 1:]`, from `horizon` steps before. It has seen `n` rows."""
    seen, problem = len(solution.problem), solution.problem
    count = len(series) - seen - horizon + 1
    if horizon == 1:
        return solution.updated(problem.completed(series[seen:])).one_step(last=count).mean
    if problem.family.for_quantiles and problem.engine.filters_plainly and not problem.layout.nonlinear:
        later = problem.completed(series[seen:])
        means = [horizons.forecasts_at(posterior, later, horizon)[-count:] for posterior in solution.posteriors]
        return np.sort(problem.over(series).units.to_data(np.array(means)), axis=0)
    columns = []
    for origin in range(seen, seen + count):
        future = solution.problem.completed(replace(series[origin : origin + horizon], y=np.full(horizon, np.nan)))
        columns.append(solution.ahead(future)[0].mean[:, -1])
        solution = solution.updated(solution.problem.completed(series[origin : origin + 1]))
    return np.array(columns).T


def _training_rows(series: Series, start: object) -> int:
    if isinstance(start, float) and 0 < start < 1:
        return int(number("start", start) * len(series))
    counts_rows = isinstance(start, numbers.Integral) and (series.calendar.dated or start not in series.time)
    return whole("start", start) if counts_rows else series.position(start)


def _score(
    name: str, grid: np.ndarray, y: np.ndarray, quantiles: tuple[float, ...], horizon: int
) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for p, forecast in zip(quantiles, grid, strict=True):
        hits = scores.Hits.of(y, forecast)
        # Errors less than a horizon apart overlap, so the tests take every `horizon`-th.
        apart, level = hits.take(slice(None, None, horizon)), forecast[::horizon]
        rows.append(
            {
                "model": name,
                "quantile": p,
                "check_loss": check_loss(y - forecast, p).mean(),
                "coverage": hits.coverage(p),
                "kupiec": scores.kupiec(apart, p),
                "christoffersen": scores.christoffersen(apart, p),
                "dynamic_quantile": scores.dynamic_quantile(apart, level, p),
                "ties": hits.tied.mean(),
            }
        )
    if len(quantiles) > 1:
        crps = QuantileDistribution(pd.RangeIndex(len(y)), np.array(quantiles), np.sort(grid, axis=0)).crps(y).mean()
        rows = [row | {"crps": crps} for row in rows]
    return rows


def backtest(
    y: object,
    model: Model | Component | None = None,
    *,
    quantiles: ArrayLike | None = DEFAULT_QUANTILES,
    X: object = None,
    horizon: int = 1,
    start: object = 0.5,
    refit: int | None = None,
    windows: tuple[int, ...] = (30, 250),
    **options: object,
) -> Backtest:
    """Fit on the first part of `y`, then forecast `horizon` steps ahead from every later origin.

    Args:
        start: Where the training data end: a share of the series, a time, or a number of rows.
        refit: Choose and tune the model again after this many steps. By default the fit is only updated.
        windows: Lengths of the rolling quantiles to compare with. A quantile autoregression is always there.
        **options: As for `dq.fit`. Regressors are taken as known at the time of the forecast.
    """
    horizon = whole("horizon", horizon)
    series, settings = read_series(y, model, X, read_options(options).aimed(None, horizon))
    first, last = _training_rows(series, start), len(series) - horizon + 1
    if not 0 < first < last or np.isnan(series.y[first + horizon - 1 :]).all():
        raise InputError(
            f"A start after {first} rows leaves nothing to forecast {horizon} steps ahead among {len(series)}."
        )
    origins = range(first, last, last if refit is None else whole("refit", refit))
    pieces: dict[str, list[np.ndarray]] = {"dqlm": [], "quantile_autoregression": []}
    with progress_bar("Backtesting", len(origins), settings.progress if refit else False) as tick:
        for origin in origins:
            problem = prepare(
                series[:origin], model, DEFAULT_QUANTILES if quantiles is None else quantiles, None, settings
            )
            solution, levels = solve([first_jobs(problem)])[0].checked(), problem.quantiles
            stop = min(origin + origins.step, last) + horizon - 1
            pieces["dqlm"].append(rolling_forecasts(solution, series[:stop], horizon))
            period = max((p for p in series.calendar.periods if p <= origin), default=None)
            fitted = [baselines.quantile_autoregression(series.y[:stop], p, horizon, origin, period) for p in levels]
            pieces["quantile_autoregression"].append(np.array(fitted)[:, origin + horizon - 1 :])
            tick(1)
    if flat := [origin for origin in origins if np.nanmin(series.y[:origin]) == np.nanmax(series.y[:origin])]:
        warn(
            f"The training data are constant up to {show(series.time[flat[-1] - 1])}, so fits to them know nothing "
            "of the spread. They are scored all the same; a later start avoids them."
        )
    rows = slice(first + horizon - 1, None)
    grids = {name: np.concatenate(parts, axis=1) for name, parts in pieces.items()}
    for window in windows:
        rolled = [baselines.rolling_quantile(series.y, p, whole("A window", window), horizon)[rows] for p in levels]
        grids[f"rolling_{window}"] = np.array(rolled)
    seen = ~np.isnan(series.y[rows])
    actual, time = series.y[rows][seen], series.time[rows][seen]
    grids = {name: grid[:, seen] for name, grid in grids.items() if not np.isnan(grid[:, seen]).any()}
    tables = [
        pd.DataFrame({"time": time, "model": name, "quantile": p, "forecast": forecast, "y": actual})
        for name, grid in grids.items()
        for p, forecast in zip(levels, grid, strict=True)
    ]
    table = pd.DataFrame([row for name, grid in grids.items() for row in _score(name, grid, actual, levels, horizon)])
    solution.announce()
    return Backtest(pd.concat(tables, ignore_index=True), table, Fit(solution), horizon)
