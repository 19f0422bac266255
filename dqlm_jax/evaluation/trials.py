"""One series' part in a backtest: its origins, its fits, and the table of their forecasts."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, number, whole
from dqlm_jax.data.bands import OURS
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.job import Job
from dqlm_jax.evaluation import baselines
from dqlm_jax.evaluation.rolling import rolling_forecasts
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start as first_jobs
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import Options
from dqlm_jax.result.solution import Solution

AUTOREGRESSION = "quantile_autoregression"


class Scheme(NamedTuple):
    """What is asked of every series."""

    model: Model | Component | None
    quantiles: tuple[float, ...]
    horizons: tuple[int, ...]
    start: object
    refit: int | None
    every: int
    windows: tuple[int, ...]
    autoregression: bool


def _training_rows(series: Series, start: object) -> int:
    if isinstance(start, float) and 0 < start < 1:
        return int(number("start", start) * len(series))
    if not (isinstance(start, numbers.Integral) and (series.calendar.dated or start not in series.time)):
        try:
            return series.position(start)
        except InputError:  # such as a New Year's Day among business days
            return int((series.time < series.calendar.conform([start])[0]).sum())
    return len(series) + int(start) if int(start) < 0 else whole("start", start)


@dataclass
class Trial:
    scheme: Scheme
    series: Series
    options: Options
    folds: list[np.ndarray]
    """The origins that each fit serves. An origin is a number of rows seen."""
    pieces: dict[str, list[Values]] = field(default_factory=dict)
    """For each model and fold, shape (horizon, quantile, origin)."""

    @staticmethod
    def of(scheme: Scheme, series: Series, options: Options) -> Trial:
        first, farthest = _training_rows(series, scheme.start), max(scheme.horizons)
        if not 0 < first <= len(series) - farthest or np.isnan(series.y[first + farthest - 1 :]).all():
            counts_rows = series.calendar.dated and isinstance(scheme.start, numbers.Integral)
            raise InputError(
                f"A start after {first} rows leaves nothing to forecast {farthest} steps ahead among {len(series)}."
                + ' A number counts rows: give a year as a date, such as "2022-01-01".' * counts_rows
            )
        origins = np.arange(first, len(series) - min(scheme.horizons) + 1, scheme.every)
        turns = (origins - first) // (scheme.refit or len(series))
        return Trial(scheme, series, options, np.split(origins, np.flatnonzero(np.diff(turns)) + 1))

    def jobs(self, fold: int) -> list[Job]:
        training = self.series[: int(self.folds[fold][0])]
        return first_jobs(prepare(training, self.scheme.model, self.scheme.quantiles, None, self.options))

    def _at_targets(self, values: Sequence[Values], horizon: int, origins: np.ndarray) -> Values:
        return np.array(values)[:, np.minimum(origins + horizon, len(values[0])) - 1]

    def add(self, fold: int, solution: Solution) -> None:
        scheme, origins = self.scheme, self.folds[fold]
        series = self.series[: int(origins[-1]) + max(scheme.horizons)]
        self.pieces.setdefault(OURS, []).append(rolling_forecasts(solution, series, scheme.horizons, origins.tolist()))
        if scheme.autoregression:
            period, each = max((p for p in series.calendar.periods if p <= origins[0]), default=None), []
            for h in scheme.horizons:
                fitted = [
                    baselines.quantile_autoregression(series.y, p, h, origins[0], period) for p in scheme.quantiles
                ]
                each.append(self._at_targets(fitted, h, origins))
            self.pieces.setdefault(AUTOREGRESSION, []).append(np.array(each))

    def flat_until(self) -> int | None:
        """The most rows that were constant when they were trained on."""
        y = self.series.y
        return max((int(n) for n, *_ in self.folds if np.nanmin(y[:n]) == np.nanmax(y[:n])), default=None)

    def table(self) -> pd.DataFrame:
        """Ordered by model, horizon, quantile and time. A model that cannot give every forecast is left out."""
        scheme, y, origins = self.scheme, self.series.y, np.concatenate(self.folds)
        grids = {name: np.concatenate(parts, axis=-1) for name, parts in self.pieces.items()}
        for window in scheme.windows:
            rolled = [baselines.rolling_quantile(y, p, window, 1)[origins] for p in scheme.quantiles]
            grids[f"rolling_{window}"] = np.broadcast_to(rolled, grids[OURS].shape)
        horizon, quantile, origin = np.meshgrid(scheme.horizons, scheme.quantiles, origins, indexing="ij")
        rows = origin + horizon - 1
        seen = (rows < len(y)) & ~np.isnan(y[np.minimum(rows, len(y) - 1)])
        grids = {name: grid[seen] for name, grid in grids.items() if not np.isnan(grid[seen]).any()}
        rows, horizon, quantile = (np.tile(part[seen], len(grids)) for part in (rows, horizon, quantile))
        columns = {"time": self.series.time[rows], "model": np.repeat(list(grids), seen.sum()), "horizon": horizon}
        forecast = np.concatenate(list(grids.values()))
        return pd.DataFrame(columns | {"quantile": quantile, "forecast": forecast, "y": y[rows]})
