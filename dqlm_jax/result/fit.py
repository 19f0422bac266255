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
from dqlm_jax.result.display import Card, Displayed
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.solution import Solution
from dqlm_jax.result.tuned import Tuned, tuned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Comparable, Displayed):
    """A fitted model, from `dq.fit`. It never changes; every table that it returns is new, and in the data's units.

    Tables over time are long, with the columns `time, quantile, mean, sd, lower, upper`, sorted by quantile and then
    time. `mean` is the estimate of the quantile. `lower` and `upper` are its central band, and no interval for y.

    Examples:
        >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
        >>> fit.target, fit.method, fit.quantiles
        ('threshold', 'ep', (0.1, 0.9))
    """

    _solution: Solution

    def _card(self) -> Card:
        if not self._solution.is_smoothed:
            return Card([*self._solution.facts(), "Updated; summary() smooths it again."])
        return Card(self._solution.facts(), self.summary(), self.warnings, rows=12)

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
        """Sorted and distinct. A classical family has none unless they were asked for."""
        return self._problem.quantiles

    @property
    def likelihood(self) -> str:
        """The name of the observation law."""
        return self._problem.family.name

    @property
    def method(self) -> str:
        """The name of the method, as given or as chosen."""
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
        """One row a quantile: its scale, coverage, check loss and convergence, and a threshold's timescale.

        `coverage` is the share of observations under the smoothed quantile. `dependence` is the scale over what
        independent errors would have.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.summary()[["quantile", "coverage", "converged"]]
               quantile  coverage  converged
            0       0.1      0.05       True
            1       0.9      0.92       True
        """
        return pd.DataFrame(self._solution.summary())

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        """The estimate at each time, given all the data.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.smoothed().tail(2).round({"mean": 0, "sd": 0, "lower": 0, "upper": 0})
                 time  quantile    mean     sd  lower   upper
            198  1969       0.9  1041.0  113.0  821.0  1262.0
            199  1970       0.9  1039.0  119.0  806.0  1273.0
        """
        return self._solution.table(self._solution.band(level), self._problem.series.time)

    def one_step(self, level: float = LEVEL) -> pd.DataFrame:
        """The forecast of each time from the observations before it, given the hyperparameters.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.one_step().query("time == 1970").round()[["time", "mean"]]
                 time    mean
            99   1970   682.0
            199  1970  1065.0
        """
        return self._solution.table(self._solution.one_step(level), self._problem.series.time)

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        """The quantiles of the next values; for a threshold, the threshold at the next times.

        Args:
            steps: How many times to forecast.
            X: The regressors at those times.
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.ukgas(), quantiles=[0.1, 0.9])
            >>> fit.forecast(2).pivot(index="time", columns="quantile", values="mean").round(-1)
            quantile       0.1     0.9
            time
            1987-01-01  1120.0  1320.0
            1987-04-01   590.0   710.0
        """
        future = self._problem.future(whole("steps", steps), X)
        return self._solution.table(self._solution.forecast(future, level), future.time)

    def update(self, y_new: object, X: object = None) -> Fit:
        """A new fit over the old and the new data, with the hyperparameters held.

        Only the new observations are filtered. The whole series is smoothed again when a method needs it.
        A late value, for a time that was missing, runs the method over the whole series at once.

        Args:
            y_new: Later values, in any form that `dq.fit` takes. Old rows may be repeated, but not changed.
            X: Their regressors.

        Examples:
            >>> y = dq.datasets.ukgas()
            >>> len(dq.fit(y[:-4]).update(y[-4:]).y)
            108
        """
        later = self._problem.later(y_new, X)
        return self if later is None else Fit(self._solution.updated(later))

    def components(self, level: float = LEVEL, apart: bool = False) -> pd.DataFrame:
        """Each component's contribution, on the scale that was fitted: the link's or the transform's, if any.

        Under the bank, "spread" is the rest of the way from their sum to each quantile.

        Args:
            level: The probability of the band from `lower` to `upper`.
            apart: Show each column of a regression under its own name.

        Examples:
            >>> y = dq.datasets.seattle()["temp_max"]
            >>> fit = dq.fit(y, dq.Trend(1) + dq.Seasonal(365.25, 2), quantiles=0.9)
            >>> list(fit.components()["component"].unique())
            ['trend', 'seasonal_365.25']
        """
        return structure.components(self._solution.smoothed, self._solution.parts, level, apart)

    def states(self, level: float = LEVEL) -> pd.DataFrame:
        """Each smoothed state, such as a slope or a regression coefficient.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> list(fit.states()["state"].unique())
            ['trend.level']
        """
        return structure.states(self._problem, self._solution.stretches(), level)

    def hyperparameters(self, level: float = LEVEL) -> pd.DataFrame:
        """The scale, skewness, variances and the like, with intervals where the method gives them.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.hyperparameters()[["quantile", "parameter", "mean"]].round(1)
               quantile       parameter    mean
            0       0.1           scale    30.8
            1       0.1  trend.variance  1600.0
            2       0.9           scale    75.1
            3       0.9  trend.variance  1600.0
        """
        return structure.hyperparameters(self._solution.posteriors, level)

    def harmonics(self, time: object = None, level: float = LEVEL) -> pd.DataFrame:
        """The amplitude and phase of each harmonic.

        A harmonic is `amplitude · cos(2π k t / period + phase)`, with t counted from 0.

        Args:
            time: By default the last.
            level: The probability of their intervals.

        Examples:
            >>> y = dq.datasets.seattle()["temp_max"]
            >>> fit = dq.fit(y, dq.Trend(1) + dq.Seasonal(365.25, 2), quantiles=0.9)
            >>> fit.harmonics()[["harmonic", "amplitude"]].round(1)
               harmonic  amplitude
            0         1        9.8
            1         2        1.4
        """
        return structure.harmonics(self._problem, self._solution.stretches(), self._row(time), level)

    def effects(self, time: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Each holiday, level, curve, coefficient and temporary shift by name, on the scale that was fitted.

        There is a row for each day around a holiday too. A spline has rows along its curve, each at a `value` of its
        column.

        Args:
            time: By default the last.
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> dam = dq.Intervention(1899, until=1970, name="after 1898")
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, discount=1), quantiles=0.5, interventions=[dam])
            >>> fit.effects()[["component", "effect", "mean"]].round(-1)
                component        effect   mean
            0  after 1898  1899 to 1970 -280.0
        """
        return structure.effects(self._problem, self._solution.stretches(), self._row(time), level)

    def _row(self, time: object) -> int:
        row = len(self._problem) - 1 if time is None else self._problem.series.position(time)
        if not 0 <= row < len(self._problem):
            raise InputError(f"{time} is outside the series.")
        return row

    def persistence(self, tolerance: float = 1e-3) -> pd.DataFrame:
        """For a transfer function, the steps for which each time's effect lasts.

        Args:
            tolerance: The size, in the data's units, under which an effect is over.

        Examples:
            >>> rain = np.random.default_rng(0).exponential(size=200)
            >>> flow = np.convolve(rain, 2 * 0.7 ** np.arange(30))[:200] + np.random.default_rng(1).normal(0, 0.3, 200)
            >>> model = dq.Trend(1, discount=1) + dq.Transfer("rain", decay=0.7, discount=1)
            >>> fit = dq.fit(flow, model, X={"rain": rain}, quantiles=0.5)
            >>> list(fit.persistence())
            ['time', 'quantile', 'component', 'effect', 'steps']
        """
        return structure.persistence(self._solution.smoothed, self._solution.stretches(), tolerance)

    def criteria(self, truth: object = None, seed: int = 0) -> pd.DataFrame:
        """The mean check loss, pplc and KL of Barata et al., section 2.5.

        The errors behind KL have seen their own observation. For honest ones, use `one_step` or `dq.backtest`.

        Args:
            truth: The true quantile at each time, if it is known. The check loss is then against it.
            seed: Of the replicates behind pplc.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> list(fit.criteria())
            ['quantile', 'mean_check_loss', 'mean_check_loss_lower', 'mean_check_loss_upper', 'pplc', 'kl']
        """
        return criteria.criteria(self._solution.smoothed, truth, whole("seed", seed, 0))

    def residuals(self) -> pd.DataFrame:
        """Each observation's one-step `log_density` and `pit`, and any `leave_one_out` residual.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> list(fit.residuals())
            ['time', 'quantile', 'log_density', 'pit', 'leave_one_out']
        """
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
        """Whether each observation lies beyond its quantile: above it, or below for one under 0.5.

        Args:
            kind: "one_step" or "smoothed", for all times alike. `events` takes each where it suits.

        Examples:
            >>> y = dq.datasets.seattle()["temp_max"]
            >>> fit = dq.fit(y, dq.Trend(1) + dq.Seasonal(365.25, 2), quantiles=0.9)
            >>> round(float(fit.exceedances("smoothed")["exceeds"].mean()), 2)
            0.1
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

        Args:
            min_duration: The fewest steps in a run that counts.
            max_gap: The most steps between two runs that are joined.

        Examples:
            >>> y = dq.datasets.seattle()["temp_max"]
            >>> fit = dq.fit(y, dq.Trend(1) + dq.Seasonal(365.25, 2), quantiles=0.9)
            >>> fit.events(min_duration=5, max_gap=2)[["start", "end", "duration"]].head(2)
                   start        end  duration
            0 2012-02-03 2012-02-07         5
            1 2014-12-07 2014-12-11         5
        """
        runs = events.runs(self._solution.excess(), self._problem.series.time, self.quantiles)
        return events.events(runs, min_duration, max_gap)

    def interquantile_range(
        self, low: float | None = None, high: float | None = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """The smoothed distance between two fitted quantiles, taken as independent.

        Args:
            low: By default the lowest.
            high: By default the highest.
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> round(float(fit.interquantile_range()["mean"].mean()), -1)
            350.0
        """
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
        """The whole law that the quantiles trace out, with `cdf`, `ppf`, `mean`, `crps` and `sample`.

        Args:
            steps: How many future times. By default it is the law of each past time, one step ahead.
            X: The regressors at those future times.

        Examples:
            >>> fit = dq.fit(dq.datasets.ukgas(), quantiles=[0.1, 0.9])
            >>> (1 - fit.distribution(4).cdf(1000.0)).round(1)  # the chance of passing 1,000 in each quarter
            array([1., 0., 0., 0.])
        """
        if steps is not None and self.quantiles:
            return forecasting.distribution(self._solution, self._problem.future(whole("steps", steps), X))
        time, grid = self._problem.series.time, self._grid("one_step")
        return QuantileDistribution(time, np.array(self.quantiles), grid, self._problem.power, self._problem.bounds)

    def sample_paths(self, steps: int, X: object = None, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the next observations, one column a draw. A written model needs a grid of quantiles.

        Args:
            steps: How many times to forecast.
            X: The regressors at those times.
            draws: How many paths.
            seed: Of the random draws.

        Examples:
            >>> fit = dq.fit(dq.datasets.ukgas(), quantiles=[0.1, 0.9])
            >>> totals = fit.sample_paths(4).sum()
            >>> round(float(totals.quantile(0.95)), -2)  # the stock that covers a year
            3300.0
        """
        future = self._problem.future(whole("steps", steps), X)
        paths = forecasting.sample_paths(self._solution, future, whole("draws", draws), whole("seed", seed, 0))
        return pd.DataFrame(paths.T, future.time.rename("time")).rename_axis(columns="draw")

    def predictive(self, draws: int = 200, seed: int = 0) -> np.ndarray:
        """Replicates of the series from each quantile's own likelihood, shape (draw, quantile, time).

        Args:
            draws: How many replicates.
            seed: Of the random draws.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.predictive(draws=50).shape
            (50, 2, 100)
        """
        posteriors, rng, copies = self._solution.smoothed, np.random.default_rng(whole("seed", seed, 0)), []
        samples = drawing.posterior_samples(posteriors, whole("draws", draws), whole("seed", seed, 0))
        for posterior, sample in zip(posteriors, samples, strict=True):
            every = drawing.replicates(posterior, sample, rng).reshape(-1, len(self._problem))
            copies.append(every[rng.choice(len(every), draws, replace=draws > len(every))])
        return np.stack(copies, axis=1)

    def trace(self) -> pd.DataFrame:
        """The change, scale and skewness at each iteration of "ep" or "isvb".

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> list(fit.trace())
            ['quantile', 'iteration', 'change', 'scale', 'skewness']
        """
        return signals.trace(self._solution.smoothed)

    def breaks(self, level: float = 0.5) -> pd.DataFrame:
        """Under a Student-t evolution, the log variance factor `-log λ_t`; `flagged` where its interval is above 0.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> level = dq.Trend(1, sd=20, tail_df=2.5)
            >>> breaks = dq.fit(dq.datasets.nile(), level, quantiles=0.5).breaks()
            >>> int(breaks.loc[breaks["mean"].idxmax(), "time"])
            1899
        """
        return signals.breaks(self._solution.smoothed, level)

    def scale_path(self, level: float = LEVEL) -> pd.DataFrame:
        """The observation scale over time, under `scale_discount` or a learned normal variance.

        Args:
            level: The probability of the band from `lower` to `upper`.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, discount=0.9), likelihood="normal", variance_discount=0.95)
            >>> round(float(fit.scale_path()["mean"].iloc[-1]), -1)
            120.0
        """
        return signals.scale_path(self._solution.smoothed, level)

    def alarms(self) -> pd.DataFrame:
        """The monitor's signals.

        Examples:
            >>> nile, level = dq.datasets.nile(), dq.Trend(1, discount=0.97)
            >>> dq.fit(nile, level, likelihood="normal", monitor=True).alarms()["time"].tolist()
            [1899, 1913]
        """
        return signals.alarms(self._problem, self._solution.online)

    def regimes(self, revised: bool = True) -> pd.DataFrame:
        """The multi-process model's probability of each regime at each time.

        Args:
            revised: Judge each time in the light of the next observation too.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, discount=0.9), likelihood="normal", method="multiprocess")
            >>> list(fit.regimes())
            ['steady', 'outlier', 'level_change']
        """
        return signals.regimes(self._problem, self._solution.online[0], revised)

    def tuned(self, quantile: float | None = None) -> Tuned:
        """One quantile's `model`, `y` and `settings`, with which the pure JAX functions give this fit's numbers.

        The model has its tuned noise and the prior that was used. What a sampler drew is held at its average.

        Args:
            quantile: Which one, if the fit has several.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> model, y, settings = fit.tuned(0.9)
            >>> dq.quantile_smoother(model, y, **settings).mean.shape
            (100,)
        """
        return tuned(self._solution.posteriors, quantile)

    def to_arviz(self, draws: int = 500, seed: int = 0) -> Any:
        """ArviZ data with `path`, `scale` and `skewness`, log likelihoods and replicates.

        It is an `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        Args:
            draws: How many to take from the posterior of a method that does not sample. A sampler gives its own.
            seed: Of the random draws.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.to_arviz(draws=100).posterior["path"].shape
            (1, 100, 2, 100)
        """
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
        """A figure of the fit, its forecast, its components, its effects or its diagnostics.

        Args:
            kind: "fit", "forecast", "components", "effects" or "diagnostics".
            steps: How many times to forecast.
            X: The regressors at those times.
            window: A pair of times to zoom to.
            figure: A Matplotlib figure or subfigure to draw in. By default a new figure.
            min_duration: As for `events`, which a threshold's figure shades.
            max_gap: The same.

        Examples:
            >>> fit = dq.fit(dq.datasets.ukgas(), quantiles=[0.1, 0.9])
            >>> fit.plot("forecast", steps=8).savefig("gas.png")
        """
        from dqlm_jax.result.figures import recipe

        return recipe(self, kind, steps, X, window, None, min_duration, max_gap).draw(figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically. `dq.load` reads it.

        Args:
            path: The file to write.

        Examples:
            >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, sd=40), quantiles=[0.1, 0.9])
            >>> fit.save("nile.nc")
        """
        from dqlm_jax.result.saving import save

        save(self._solution, path)


def solution_of(fit: Fit) -> Solution:
    """For the package's own use: whatever is a member of `Fit` is public for good."""
    return fit._solution  # noqa: SLF001


def restored(tree: dict[str, Any], model: object) -> Fit:
    from dqlm_jax.result.saving import restore

    return Fit(restore(tree, model))
