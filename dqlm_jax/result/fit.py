"""The result of `dq.fit`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, whole
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import criteria, events, forecasting, signals, structure, summary
from dqlm_jax.result import draws as drawing
from dqlm_jax.result.comparable import Comparable, Entry, rows_of
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.solution import Solution
from dqlm_jax.result.tuned import Tuned, tuned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Comparable):
    """A fitted model. It never changes; every table that it returns is a new object, in the data's units.

    Tables over time are long, with columns `time, quantile, mean, sd, lower, upper`. Intervals are central,
    with probability `level`.
    """

    _solution: Solution

    def __repr__(self) -> str:
        if not self._solution.is_smoothed:
            return summary.describe(self._solution.facts(), None, ())
        return summary.describe(self._solution.facts(), self.summary(), self.warnings)

    @property
    def _problem(self) -> Problem:
        return self._solution.problem

    def _entry(self) -> Entry:
        return Entry(self.y, rows_of(self.summary(), self.method), self._problem, self._solution)

    @property
    def model(self) -> Model:
        """The model that was fitted, as given or as chosen."""
        return self._problem.layout.model

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self._problem.quantiles

    @property
    def likelihood(self) -> str:
        return self._problem.family.name

    @property
    def method(self) -> str:
        return self._problem.engine.name

    @property
    def target(self) -> str:
        """The question that it answers: "threshold" or "forecast"."""
        return str(self._problem.options.target)

    @property
    def y(self) -> pd.Series:
        """The observations on their calendar, with NaN at absent times."""
        series = self._problem.series
        return pd.Series(series.y, series.time.rename("time"), name=series.name, copy=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt this fit."""
        return self._solution.warnings

    @property
    def log_evidence(self) -> float | pd.Series | None:
        """The log marginal likelihood: a number, a Series over several quantiles, or None if the method has none."""
        values = [summary.log_evidence(posterior) for posterior in self._solution.posteriors]
        if len(values) == 1 or values[0] is None:
            return values[0]
        return pd.Series(values, pd.Index(self.quantiles, name="quantile"), name="log_evidence")

    def summary(self) -> pd.DataFrame:
        """One row a quantile. `coverage` is the share of observations under the smoothed quantile."""
        return pd.DataFrame(self._solution.summary())

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        """The estimate at each time, given all the data."""
        return self._solution.table(self._solution.band(level), self._problem.series.time)

    def one_step(self, level: float = LEVEL) -> pd.DataFrame:
        """The forecast of each time from the observations before it, given the hyperparameters."""
        return self._solution.table(self._solution.one_step(level), self._problem.series.time)

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        """The next `steps` times. `X` holds their regressors."""
        future = self._problem.future(whole("steps", steps), X)
        return self._solution.table(self._solution.forecast(future, level), future.time)

    def update(self, y_new: object, X: object = None) -> Fit:
        """A new fit over the old and the new data, with the hyperparameters held.

        Only the new observations are filtered. The whole series is smoothed again when a method needs it.
        A late value, for a time that was missing, runs the method over the whole series at once.
        """
        later = self._problem.later(y_new, X)
        return self if later is None else Fit(self._solution.updated(later))

    def components(self, level: float = LEVEL, apart: bool = False) -> pd.DataFrame:
        """Each component's contribution, on the scale that was fitted: the link's or the transform's, if any.

        Under the bank, "spread" is the rest of the way from their sum to each quantile. `apart` shows each column
        of a regression under its own name.
        """
        return structure.components(self._solution.smoothed, self._solution.parts, level, apart)

    def states(self, level: float = LEVEL) -> pd.DataFrame:
        """Each smoothed state, such as a slope or a regression coefficient."""
        return structure.states(self._problem, self._solution.stretches(), level)

    def hyperparameters(self, level: float = LEVEL) -> pd.DataFrame:
        """The scale, skewness, variances and the like, with intervals where the method gives them."""
        return structure.hyperparameters(self._solution.posteriors, level)

    def harmonics(self, time: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Each harmonic at `time` (by default the last) as `amplitude · cos(2π k t / period + phase)`, t from 0."""
        return structure.harmonics(self._problem, self._solution.stretches(), self._row(time), level)

    def effects(self, time: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Each effect at `time` (by default the last), on the scale that was fitted.

        There is a row for each holiday and each day around it, each level of a factor, each coefficient and each
        temporary shift. A spline has rows along its curve, each at a `value` of its column.
        """
        return structure.effects(self._problem, self._solution.stretches(), self._row(time), level)

    def _row(self, time: object) -> int:
        row = len(self._problem) - 1 if time is None else self._problem.series.position(time)
        if not 0 <= row < len(self._problem):
            raise InputError(f"{time} is outside the series.")
        return row

    def persistence(self, tolerance: float = 1e-3) -> pd.DataFrame:
        """For a transfer function, the steps until each time's effect falls under `tolerance`."""
        return structure.persistence(self._solution.smoothed, self._solution.stretches(), tolerance)

    def criteria(self, truth: object = None, seed: int = 0) -> pd.DataFrame:
        """Mean check loss (against `truth`, the true quantile, if given), pplc and KL (Barata et al., section 2.5).

        The errors behind KL have seen their own observation. For honest ones, use `one_step` or `dq.backtest`.
        """
        return criteria.criteria(self._solution.smoothed, truth, whole("seed", seed, 0))

    def residuals(self) -> pd.DataFrame:
        """Each observation's one-step `log_density` and `pit`, and any `leave_one_out` residual."""
        problem, solution, tables = self._problem, self._solution, []
        jacobian = np.where(problem.seen, problem.log_jacobian(), np.nan)
        for posterior, online, smoothed in zip(solution.posteriors, solution.online, solution.smoothed, strict=True):
            columns = {
                "time": problem.series.time,
                "log_density": online.log_density + jacobian,
                "pit": forecasting.pit(posterior, online),
            }
            if problem.family.located and (cavity := smoothed.signal.cavity()):
                columns["leave_one_out"] = (problem.y - cavity[0]) * problem.layout.spread
            tables.append(pd.DataFrame(columns))
        return structure.labelled(problem, tables)

    def _grid(self, kind: str) -> np.ndarray:
        if not self.quantiles:
            raise InputError("This needs quantiles: fit with quantiles=[...].")
        smoothed = choice("kind", kind, ("smoothed", "one_step")) == "smoothed"
        return (self._solution.band() if smoothed else self._solution.one_step()).mean

    def exceedances(self, kind: str = "one_step") -> pd.DataFrame:
        """Whether each observation lies beyond its moving threshold: above it, or below for a quantile under 0.5.

        `kind` is "one_step" or "smoothed", for all times alike. `events` takes each where it suits.
        """
        grid, count, levels = self._grid(kind), len(self._problem), np.repeat(self.quantiles, len(self._problem))
        y, threshold = np.tile(self._problem.series.y, len(grid)), grid.ravel()
        time = self._problem.series.time[np.tile(np.arange(count), len(grid))]
        exceeds = np.where(levels < 0.5, y < threshold, y > threshold)
        return pd.DataFrame({"time": time, "quantile": levels, "y": y, "threshold": threshold, "exceeds": exceeds})

    def events(self, min_duration: int = 1, max_gap: int = 0) -> pd.DataFrame:
        """One row for each run of values beyond a quantile: above it, or below for one under 0.5.

        Runs shorter than `min_duration` are dropped, then those at most `max_gap` apart are joined (Hobday et al.,
        2016). The fitted values are judged by the smoothed quantile, and those that `update` added by `one_step`.
        """
        runs = events.runs(self._solution.excess(), self._problem.series.time, self.quantiles)
        return events.events(runs, min_duration, max_gap)

    def interquantile_range(
        self, low: float | None = None, high: float | None = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """The smoothed distance between two fitted quantiles, by default the outermost, taken as independent."""
        grid, sd = self._grid("smoothed"), self._solution.band().sd
        i, j = (
            self.quantiles.index(choice("quantile", p, self.quantiles)) if p is not None else default
            for p, default in ((low, 0), (high, len(grid) - 1))
        )
        if i >= j:
            raise InputError("An interquantile range needs two fitted quantiles, the lower one first.")
        band = Band.normal(grid[j] - grid[i], sd[i] ** 2 + sd[j] ** 2, level)
        return band._replace(lower=np.maximum(band.lower, 0)).table(self._problem.series.time)

    def distribution(self, steps: int | None = None, X: object = None) -> QuantileDistribution:
        """The distribution that the quantiles trace out: at the next `steps` times, or one step ahead in the past."""
        if steps is not None and self.quantiles:
            return forecasting.distribution(self._solution, self._problem.future(whole("steps", steps), X))
        time, grid = self._problem.series.time, self._grid("one_step")
        return QuantileDistribution(time, np.array(self.quantiles), grid, self._problem.power, self._problem.bounds)

    def sample_paths(self, steps: int, X: object = None, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the next observations, one column a draw. A written model needs a grid of quantiles."""
        future = self._problem.future(whole("steps", steps), X)
        paths = forecasting.sample_paths(self._solution, future, whole("draws", draws), whole("seed", seed, 0))
        return pd.DataFrame(paths.T, future.time.rename("time")).rename_axis(columns="draw")

    def predictive(self, draws: int = 200, seed: int = 0) -> np.ndarray:
        """Replicates of the series from each quantile's own likelihood, shape (draw, quantile, time)."""
        posteriors, rng, copies = self._solution.smoothed, np.random.default_rng(whole("seed", seed, 0)), []
        samples = drawing.posterior_samples(posteriors, whole("draws", draws), whole("seed", seed, 0))
        for posterior, sample in zip(posteriors, samples, strict=True):
            every = drawing.replicates(posterior, sample, rng).reshape(-1, len(self._problem))
            copies.append(every[rng.choice(len(every), draws, replace=draws > len(every))])
        return np.stack(copies, axis=1)

    def trace(self) -> pd.DataFrame:
        """The change, scale and skewness at each iteration of "ep" or "isvb"."""
        return signals.trace(self._solution.smoothed)

    def breaks(self, level: float = 0.5) -> pd.DataFrame:
        """Under a Student-t evolution, the log variance factor `-log λ_t`; `flagged` where its interval is above 0."""
        return signals.breaks(self._solution.smoothed, level)

    def scale_path(self, level: float = LEVEL) -> pd.DataFrame:
        """The observation scale over time, under `scale_discount` or a learned normal variance."""
        return signals.scale_path(self._solution.smoothed, level)

    def alarms(self) -> pd.DataFrame:
        """The monitor's signals."""
        return signals.alarms(self._problem, self._solution.online)

    def regimes(self, revised: bool = True) -> pd.DataFrame:
        """The multi-process model's probability of each regime; if `revised`, in the light of the next observation."""
        return signals.regimes(self._problem, self._solution.online[0], revised)

    def tuned(self, quantile: float | None = None) -> Tuned:
        """One quantile's `model`, `y` and `settings`, with which the pure JAX functions give this fit's numbers.

        The model has its tuned noise and the prior that was used. What a sampler drew is held at its average.
        """
        return tuned(self._solution.posteriors, quantile)

    def to_arviz(self, draws: int = 500, seed: int = 0) -> Any:
        """A sampler's draws, or `draws` from another method's posterior, with log likelihoods and replicates."""
        from dqlm_jax.result.arviz_export import to_arviz

        return to_arviz(self._solution.smoothed, whole("draws", draws), whole("seed", seed, 0))

    def plot(
        self,
        kind: str = "fit",
        *,
        steps: int | None = None,
        X: object = None,
        window: Iterable[object] | None = None,
        figure: Canvas | None = None,
        min_duration: int = 1,
        max_gap: int = 0,
    ) -> Canvas | Figure:
        """Draw the "fit", a "forecast" of `steps`, the "components", the "effects" or the "diagnostics".

        `window` is a pair of times to zoom to, and `figure` a figure or subfigure to draw in. A threshold's
        `events` are shaded, by the last two arguments.
        """
        from dqlm_jax.result.figures import recipe

        return recipe(self, kind, steps, X, window, None, min_duration, max_gap).draw(figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically. `dq.load` reads it."""
        from dqlm_jax.result.saving import save

        save(self._solution, path)


def solution_of(fit: Fit) -> Solution:
    """For the package's own use: whatever is a member of `Fit` is public for good."""
    return fit._solution  # noqa: SLF001


def restored(tree: dict[str, Any], model: object) -> Fit:
    from dqlm_jax.result.saving import restore

    return Fit(restore(tree, model))
