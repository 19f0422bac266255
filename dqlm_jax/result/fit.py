"""The result of `dq.fit`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, warn, whole
from dqlm_jax.methods import dispatch, sites
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.model.component import Model
from dqlm_jax.result import draws as drawing
from dqlm_jax.result import estimates, forecasting, outlook, signals, structure, summary, updating
from dqlm_jax.result.bands import Band, to_data
from dqlm_jax.result.distribution import QuantileDistribution


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It never changes; every table that it returns is a new object, in the data's units.

    Tables over time are long, with columns `time, quantile, mean, sd, lower, upper`. Intervals are central,
    with probability `level`.
    """

    _problem: Problem
    _tracks: tuple[Track, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"_problem": self._problem, "_tracks": self._tracks}

    def __repr__(self) -> str:
        if not self._tracks[0].smooth:
            return summary.describe(self._problem, None, ())
        return summary.describe(self._problem, self.summary(), self.warnings)

    def _jobs(self, tracks: tuple[Track, ...]) -> list[Job]:
        return [Job(self._problem, track, stream) for stream, track in enumerate(tracks)]

    @cached_property
    def _smoothed(self) -> tuple[Track, ...]:
        """The tracks with their smoothed results, which after an update means running the method again."""
        if self._tracks[0].smooth:
            return self._tracks
        tracks = tuple(dispatch.run(self._jobs(self._tracks), held=True))
        for track in tracks:
            dispatch.check_finite(self._problem, self._problem.series, track.smooth)
            for reason in dispatch.doubts(self._problem, track):
                warn(reason)
        return tracks

    @cached_property
    def _online(self) -> list[dict[str, Any]]:
        return forecasting.whole_online(self._jobs(self._tracks))

    @cached_property
    def _band(self) -> Band:
        return estimates.smoothed(self._problem, self._smoothed, 0.95)

    def _moments(self) -> structure.Moments:
        moments = sites.state_moments(self._jobs(self._smoothed))
        ratio = outlook.learned_variance(self._problem, self._smoothed[0]).get("ratio")
        return moments if ratio is None else [(m, C * ratio[:, None, None]) for m, C in moments]

    def _table(self, band: Band, time: pd.Index) -> pd.DataFrame:
        return band.table(time, quantile=self.quantiles or None)

    def _one_step(self, level: float = 0.95, last: int | None = None) -> Band:
        held = [track.online for track in self._tracks]
        records = held if last is not None and len(held[0].get("mean", ())) >= last else self._online
        return estimates.one_step(self._problem, self._tracks, records, level, last)

    @property
    def model(self) -> Model:
        """The model that was fitted, as given or as chosen."""
        return self._problem.layout.model

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self._problem.quantiles

    @property
    def likelihood(self) -> str:
        return self._problem.options.likelihood

    @property
    def method(self) -> str:
        return self._problem.options.method

    @property
    def y(self) -> pd.Series:
        """The observations on their calendar, with NaN at absent times."""
        series = self._problem.series
        return pd.Series(series.y, series.time.rename("time"), name=series.name, copy=True)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt this fit."""
        return summary.doubts(
            self._problem, self._smoothed, self._band if self._problem.options.for_quantiles else None
        )

    @property
    def log_evidence(self) -> float | pd.Series | None:
        """The log marginal likelihood: a number, a Series over several quantiles, or None if the method has none."""
        values = [summary.log_evidence(self._problem, track) for track in self._tracks]
        if len(values) == 1 or values[0] is None:
            return values[0]
        return pd.Series(values, pd.Index(self.quantiles, name="quantile"), name="log_evidence")

    def summary(self) -> pd.DataFrame:
        """One row a quantile. `coverage` is the share of observations under the smoothed quantile."""
        return pd.DataFrame(summary.summary_rows(self._problem, self._smoothed, self._band if self.quantiles else None))

    def smoothed(self, level: float = 0.95) -> pd.DataFrame:
        """The estimate at each time, given all the data."""
        band = self._band if level == 0.95 else estimates.smoothed(self._problem, self._smoothed, level)
        return self._table(band, self._problem.series.time)

    def one_step(self, level: float = 0.95) -> pd.DataFrame:
        """The forecast of each time from the observations before it, given the hyperparameters."""
        return self._table(self._one_step(level), self._problem.series.time)

    def forecast(self, steps: int, X: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The next `steps` times. `X` holds their regressors."""
        future = self._problem.future(whole("steps", steps), X)
        return self._table(estimates.forecast(self._jobs(self._tracks), future, level), future.time)

    def update(self, y_new: Any, X: Any = None) -> Fit:
        """A new fit over the old and the new data, with the hyperparameters held.

        Only the new observations are filtered. The whole series is smoothed again when a method needs it.
        A late value, for a time that was missing, runs the method over the whole series at once.
        """
        later = self._problem.later(y_new, X)
        return self if later is None else Fit(*updating.updated(self._jobs(self._tracks), later))

    def components(self, level: float = 0.95) -> pd.DataFrame:
        """Each component's contribution, on the scale that was fitted: the link's or the transform's, if any."""
        return structure.components(self._problem, self._moments(), level)

    def states(self, level: float = 0.95) -> pd.DataFrame:
        """Each smoothed state, such as a slope or a regression coefficient."""
        return structure.states(self._problem, self._moments(), level)

    def hyperparameters(self, level: float = 0.95) -> pd.DataFrame:
        """The scale, skewness, variances and the like, with intervals where the method gives them."""
        return structure.hyperparameters(self._problem, self._tracks, level)

    def harmonics(self, time: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each harmonic at `time` (by default the last) as `amplitude · cos(2π k t / period + phase)`, t from 0."""
        row = len(self._problem) - 1 if time is None else self._problem.series.position(time)
        if not 0 <= row < len(self._problem):
            raise InputError(f"{time} is outside the series.")
        return structure.harmonics(self._problem, self._moments(), row, level)

    def persistence(self, tolerance: float = 1e-3) -> pd.DataFrame:
        """For a transfer function, the steps until each time's effect falls under `tolerance`."""
        return structure.persistence(self._problem, self._smoothed, self._moments(), tolerance)

    def criteria(self, truth: Any = None, seed: int = 0) -> pd.DataFrame:
        """Mean check loss (against `truth`, the true quantile, if given), pplc and KL (Barata et al., section 2.5).

        The errors behind KL have seen their own observation. For honest ones, use `one_step` or `dq.backtest`.
        """
        return drawing.criteria(self._jobs(self._smoothed), truth, seed)

    def residuals(self) -> pd.DataFrame:
        """Each observation's one-step `log_density` and `pit`, and any `leave_one_out` residual."""
        problem, tables = self._problem, []
        jacobian = np.where(np.isnan(problem.y), np.nan, drawing.log_jacobian(problem))
        for job, record, smoothed in zip(self._jobs(self._tracks), self._online, self._smoothed, strict=True):
            columns = {
                "time": problem.series.time,
                "log_density": record["log_density"] + jacobian,
                "pit": forecasting.pit(job, record),
            }
            tables.append(pd.DataFrame(columns | drawing.leave_one_out(problem, smoothed)))
        return structure.labelled(problem, tables)

    def _grid(self, kind: str) -> np.ndarray:
        if not self.quantiles:
            raise InputError("This needs quantiles: fit with quantiles=[...].")
        return (self._band if choice("kind", kind, ("smoothed", "one_step")) == "smoothed" else self._one_step()).mean

    def exceedances(self, kind: str = "one_step") -> pd.DataFrame:
        """Whether each observation lies beyond its moving threshold: above it, or below for a quantile under 0.5."""
        grid, count, levels = self._grid(kind), len(self._problem), np.repeat(self.quantiles, len(self._problem))
        y, threshold = np.tile(self._problem.series.y, len(grid)), grid.ravel()
        time = self._problem.series.time[np.tile(np.arange(count), len(grid))]
        exceeds = np.where(levels < 0.5, y < threshold, y > threshold)
        return pd.DataFrame({"time": time, "quantile": levels, "y": y, "threshold": threshold, "exceeds": exceeds})

    def interquantile_range(
        self, low: float | None = None, high: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The smoothed distance between two fitted quantiles, by default the outermost, taken as independent."""
        grid = self._grid("smoothed")
        i, j = (
            self.quantiles.index(choice("quantile", p, self.quantiles)) if p is not None else default
            for p, default in ((low, 0), (high, len(grid) - 1))
        )
        if i >= j:
            raise InputError("An interquantile range needs two fitted quantiles, the lower one first.")
        band = Band.normal(grid[j] - grid[i], self._band.sd[i] ** 2 + self._band.sd[j] ** 2, level)
        return band._replace(lower=np.maximum(band.lower, 0)).table(self._problem.series.time)

    def distribution(self, steps: int | None = None, X: Any = None) -> QuantileDistribution:
        """The distribution that the quantiles trace out: at the next `steps` times, or one step ahead in the past."""
        if steps is None or not self.quantiles:
            time, grid = self._problem.series.time, self._grid("one_step")
        else:
            future = self._problem.future(whole("steps", steps), X)
            time, grid = future.time, estimates.forecast(self._jobs(self._tracks), future, 0.95).mean
        return QuantileDistribution(time, np.array(self.quantiles), grid, self._problem.power)

    def sample_paths(self, steps: int, X: Any = None, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the next observations, one column a draw. A quantile fit needs a grid of quantiles."""
        future = self._problem.future(whole("steps", steps), X)
        margins = self.distribution(steps, X) if self._problem.options.for_quantiles else None
        paths = forecasting.sample_paths(self._jobs(self._tracks), future, margins, whole("draws", draws), seed)
        return pd.DataFrame(paths.T, future.time.rename("time")).rename_axis(columns="draw")

    def predictive(self, draws: int = 200, seed: int = 0) -> np.ndarray:
        """Replicates of the series from each quantile's own likelihood, shape (draw, quantile, time)."""
        jobs, rng, copies = self._jobs(self._smoothed), np.random.default_rng(seed), []
        for job, sample in zip(jobs, drawing.posterior_samples(jobs, whole("draws", draws), seed), strict=True):
            every = drawing.replicates(job, sample, sample.size, rng).reshape(-1, len(self._problem))
            copies.append(every[rng.choice(len(every), draws, replace=draws > len(every))])
        return to_data(self._problem, np.stack(copies, axis=1))

    def trace(self) -> pd.DataFrame:
        """The change, scale and skewness at each iteration of "ep" or "isvb"."""
        return signals.trace(self._problem, self._smoothed)

    def breaks(self, level: float = 0.5) -> pd.DataFrame:
        """Under a Student-t evolution, the log variance factor `-log λ_t`; `flagged` where its interval is above 0."""
        return signals.breaks(self._problem, self._smoothed, level)

    def scale_path(self, level: float = 0.95) -> pd.DataFrame:
        """The observation scale over time, under `scale_discount` or a learned normal variance."""
        return signals.scale_path(self._problem, self._smoothed, level)

    def alarms(self) -> pd.DataFrame:
        """The monitor's signals."""
        return signals.alarms(self._problem, self._online)

    def regimes(self, revised: bool = True) -> pd.DataFrame:
        """The multi-process model's probability of each regime; if `revised`, in the light of the next observation."""
        return signals.regimes(self._problem, self._online[0], revised)

    def to_arviz(self, draws: int = 500, seed: int = 0) -> Any:
        """A sampler's draws, or `draws` from another method's posterior, with log likelihoods and replicates."""
        from dqlm_jax.result.arviz_export import to_arviz

        return to_arviz(self._jobs(self._smoothed), whole("draws", draws), seed)

    def plot(
        self, kind: str = "fit", *, steps: int | None = None, X: Any = None, window: Any = None, figure: Any = None
    ) -> Any:
        """Draw the "fit", a "forecast" of `steps`, the "components" or the "diagnostics", and return the figure.

        `window` is a pair of times to zoom to, and `figure` a figure or subfigure to draw in.
        """
        from dqlm_jax.result.figures import recipe

        return recipe(self, kind, steps, X, window).draw(figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically. `dq.load` reads it."""
        from dqlm_jax.result.saving import save

        save(self._problem, self._tracks, path)


def load(path: str | os.PathLike[str], model: Any = None) -> Fit:
    """Read a saved fit. Files hold no code, so a `Nonlinear` component takes its functions from `model`."""
    from dqlm_jax.result.saving import restore

    return Fit(*restore(path, model))
