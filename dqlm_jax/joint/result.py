"""The result of a joint fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, choice, warn, whole
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.engines.choosing import foreseen_engine
from dqlm_jax.joint import states, summary
from dqlm_jax.joint.asking import read_places
from dqlm_jax.joint.doubts import doubts, forecast_doubts
from dqlm_jax.joint.problem import JointProblem, given_sizes
from dqlm_jax.joint.reading import elsewhere, future_of, later_of
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.solution import JointSolution, band_of
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import events
from dqlm_jax.result.comparable import Comparable, Entry, Panel, rows_of
from dqlm_jax.result.display import Card, Displayed
from dqlm_jax.statespace.coupled_smoother import States

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(Comparable, Displayed):
    """A fit of related series. It never changes. Its tables are those of `Fit`, with a `series` column.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> wide = pd.DataFrame(rng.normal(size=(60, 3)) + [0, 1, 2], columns=["a", "b", "c"])
        >>> fit = dq.fit_hierarchy(wide[:50], quantiles=0.9).update(wide[50:])
        >>> list(fit.forecast(5))
        ['time', 'quantile', 'series', 'mean', 'sd', 'lower', 'upper']
    """

    _solution: JointSolution

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    def _card(self) -> Card:
        return Card(summary.facts(self._solution), self.summary(), self.warnings)

    @property
    def _problem(self) -> JointProblem:
        return self._solution.problem

    def _entry(self) -> Entry:
        own, solution, top = self._problem, self._solution, self._problem.levels[0]
        engine, tempered = foreseen_engine(own.options), any(each.dependence.max() > 1 for each in solution.tracks)
        problem = Problem(own.related.mean, top.layout, top.prior, own.options, engine, own.quantiles, own.units.power)
        panel = Panel(lambda: solution.one_step().mean, np.asarray(own.seen.any(1)), tempered)
        return Entry(self.y, rows_of(self.summary(), self.method), problem, panel=panel)

    @property
    def series(self) -> pd.Index:
        """Their names."""
        return self._problem.related.names

    @property
    def quantiles(self) -> tuple[float, ...]:
        """Sorted and distinct."""
        return self._problem.quantiles

    @property
    def likelihood(self) -> str:
        """The name of the observation law."""
        return self._problem.family.name

    @property
    def method(self) -> str:
        """The name of the method, which follows from the likelihood."""
        return "filter" if self._problem.family.located and not self._problem.labels else "ep"

    @property
    def target(self) -> str:
        """The question that it answers: "threshold" or "forecast"."""
        return str(self._problem.options.target)

    @property
    def length_scale(self) -> float | None:
        """Of a spatial fit, as given or as estimated."""
        return None if self._problem.basis is None else float(self._problem.basis.length)

    @property
    def y(self) -> pd.DataFrame:
        """The observations on their calendar, one column a series."""
        related = self._problem.related
        return pd.DataFrame(related.y, related.frame.time.rename("time"), related.names, copy=True)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt this fit."""
        return tuple(doubts(self._solution))

    @property
    def log_evidence(self) -> float | pd.Series:
        """The log marginal likelihood: a number, or a Series over several quantiles."""
        values = [track.log_evidence + self._problem.log_jacobian() for track in self._solution.tracks]
        index = pd.Index(self.quantiles, name="quantile")
        return values[0] if len(values) == 1 else pd.Series(values, index, name="log_evidence")

    def _table(self, band: Band, related: Related | None = None) -> pd.DataFrame:
        related = self._problem.related if related is None else related
        return band.table(related.frame.time, quantile=self.quantiles or None, series=related.names)

    def _checked(self, band: Band, unseen: Related) -> pd.DataFrame:
        for reason in forecast_doubts(self._problem, unseen, band):
            warn(reason)
        return self._table(band, unseen)

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        """The estimate at each time, given all the data.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        return self._table(self._solution.band(level))

    def one_step(self, level: float = LEVEL) -> pd.DataFrame:
        """The forecast of each time from all series' observations before it, given the hyperparameters.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        return self._table(self._solution.one_step(level))

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Each series' next times.

        Args:
            steps: How many times to forecast.
            X: Their regressors, in any form that the fit takes.
            level: The probability of the band from `lower` to `upper`.
        """
        future = future_of(self._problem.related, whole("steps", steps), X)
        return self._checked(self._solution.forecast(future, level), future)

    def update(self, data: object, X: object = None) -> JointFit:
        """A new fit over the old and the new data, with the hyperparameters held.

        Only the new times are filtered. A late value, for a time that was missing, runs the whole again.

        Args:
            data: Laid out as the first data were. A series may be left out.
            X: Their regressors.
        """
        later = later_of(self._problem.related, data, X)
        return self if later is None else JointFit(self._solution.updated(later))

    def events(self, min_duration: int = 1, max_gap: int = 0) -> pd.DataFrame:
        """One row for each run of a series beyond a quantile, as in `Fit.events`.

        Args:
            min_duration: The fewest steps in a run that counts.
            max_gap: The most steps between two runs that are joined.
        """
        excess, count = self._solution.excess(), len(self.quantiles)
        rows = excess.reshape(-1, excess.shape[-1])
        table = events.events(
            events.runs(rows, self._problem.related.frame.time, range(len(rows))), min_duration, max_gap
        )
        which = table["quantile"].to_numpy(int)
        table.insert(0, "series", self.series[which // count])
        return table.assign(quantile=np.array(self.quantiles)[which % count])

    def _states(self, future: Related | None = None) -> list[States]:
        if future is None:
            own = self._solution.smoothed
            return [own.seated.states(track, track.sites) for track in own.tracks]
        seated, each = self._solution.over(future), zip(self._solution.tracks, self._solution.recent, strict=True)
        return [seated.states(track, None, recent.lasts) for track, recent in each]

    def _elsewhere(self, other: Related, places: Values | None, future: Related | None, level: float) -> Band:
        problem, solution, moments = self._problem, self._solution, []
        weights = [each.arrays(other)[1] for each in problem.levels]
        for track, found in zip(solution.tracks, self._states(future), strict=True):
            mean, variance = states.at_places(problem, solution.seating, found, weights, places)
            moments.append((mean, variance + (places is not None) * solution.seated.offset(track).var()))
        size = np.ones(1) if places is None else given_sizes(other, problem.family)
        return band_of(problem, solution.tracks, moments, size, level, future is not None)

    def shared(self, level: float = LEVEL) -> pd.DataFrame:
        """The part that all series have in common: the regional threshold, or the top of the hierarchy.

        A regressor that differs by series is taken at its mean over them, and an exposure as 1.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        related = self._problem.related
        band = self._elsewhere(related.averaged(), None, None, level)
        return band.table(related.frame.time, quantile=self.quantiles or None)

    def _places(self, coordinates: object) -> tuple[pd.DataFrame, Values]:
        """As they were given, and on the fit's axes."""
        if (space := self._problem.brief.space) is None:
            raise InputError("Only a fit from dq.fit_spatial has coordinates.")
        table = read_places(space.sites if coordinates is None else coordinates)
        places = table[list(space.axes)] if set(space.axes) <= set(table) else table
        if places.shape[1] != len(space.axes):
            raise InputError(f"Each site needs {len(space.axes)} coordinates.")
        return table, places.to_numpy()

    def predict(
        self, coordinates: object, steps: int | None = None, X: object = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """A spatial fit at new sites.

        Args:
            coordinates: Of the new sites. A regressor that is fixed over time, such as a height, may be a further
                column.
            steps: How many times to forecast. By default it gives the fitted times.
            X: The new sites' values of any regressor that differs by site, and with `steps` those of the others too.
            level: The probability of the band from `lower` to `upper`.
        """
        (table, places), related = self._places(coordinates), self._problem.related
        other = elsewhere(related, table, X, None if steps is None else whole("steps", steps))
        future = None if steps is None else other.averaged().renamed(related.names, True)
        return self._checked(self._elsewhere(other, places, future, level), other)

    def states(self, level: float = LEVEL) -> pd.DataFrame:
        """Each smoothed state. A number in brackets counts the series, the sorted groups or the basis functions.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        problem = self._problem
        names, *moments = zip(
            *(states.by_name(problem, self._solution.seating, x) for x in self._states()), strict=True
        )
        band = Band.normal(np.array(moments[0]), np.array(moments[1]), level)
        return band.table(problem.related.frame.time, quantile=problem.labels, state=names[0])

    def coefficients(self, coordinates: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Each series' level, slope, regression coefficients and so on, added up over all that it shares and has.

        They are on the scale that was fitted.

        Args:
            coordinates: Give those of a spatial fit at these other places.
            level: The probability of the band from `lower` to `upper`.
        """
        problem, seating, kinds = self._problem, self._solution.seating, states.coefficients(self._problem.levels)
        table, places = (None, None) if coordinates is None else self._places(coordinates)

        def summed(found: States, weights: states.Weights) -> Sequence[Values]:
            if places is None:
                return states.at_series(seating, found, weights)
            return states.at_places(problem, seating, found, weights, places)

        moments = np.array([[summed(found, weights) for weights, _ in kinds.values()] for found in self._states()])
        mean, variance = moments.transpose(2, 0, 4, 1, 3)
        band = Band.normal(mean, variance, level).affine(
            1.0, np.array([origin for _, origin in kinds.values()])[:, None]
        )
        names = self.series if table is None else table.index
        return band.table(problem.related.frame.time, quantile=problem.labels, series=names, coefficient=list(kinds))

    def hyperparameters(self) -> pd.DataFrame:
        """The scale, each sd, how far the copies differ (`prior_sd`), and a field's length scale and transition."""
        return summary.hyperparameters(self._solution)

    def summary(self, by_series: bool = False) -> pd.DataFrame:
        """One row a quantile, over all series.

        Args:
            by_series: Give a row for each series too, with the `size` of its errors.
        """
        return summary.by_series(self._solution) if by_series else summary.overall(self._solution)

    def plot(
        self,
        kind: str = "fit",
        *,
        time: object = None,
        quantile: float | None = None,
        figure: Canvas | None = None,
        series: Sequence[object] | None = None,
        steps: int | None = None,
        X: object = None,
        coefficient: str | None = None,
    ) -> Canvas | Figure:
        """A figure of some series, their forecasts, or the field.

        Args:
            kind: "fit", "forecast" or "map".
            time: Of a map; by default the last.
            quantile: Of a map; by default the highest.
            figure: A Matplotlib figure or subfigure to draw in. By default a new figure.
            series: Those to draw; by default the first twelve.
            steps: How many times to forecast.
            X: The regressors at those times.
            coefficient: Map this one, in place of the signal.
        """
        from dqlm_jax.joint import figures

        drawings: dict[str, Callable[[], Canvas | Figure]] = {
            "fit": lambda: figures.of_series(self._solution, series, None, None, figure),
            "forecast": lambda: figures.of_series(self._solution, series, whole("steps", steps), X, figure),
            "map": lambda: figures.of_field(self._solution, time, quantile, coefficient, figure),
        }
        return drawings[choice("kind of plot", kind, drawings)]()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically. `dq.load` reads it.

        Args:
            path: The file to write.
        """
        from dqlm_jax.joint.saving import save

        save(self._solution, path)


def joint_solution(fit: JointFit) -> JointSolution:
    """For the package's own use: whatever is a member of `JointFit` is public for good."""
    return fit._solution  # noqa: SLF001
