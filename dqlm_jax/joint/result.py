"""The result of a joint fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, choice, whole
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.data.convert import is_default
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.series import Series
from dqlm_jax.distributions import host
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.common.engine import all_at_once
from dqlm_jax.joint.copies import Copies
from dqlm_jax.joint.engine import JointProblem, JointSolution, future_states
from dqlm_jax.model.keys import SCALE
from dqlm_jax.multivariate.basis import SpatialBasis
from dqlm_jax.result import structure
from dqlm_jax.result.comparable import Comparable, Entry, rows_of
from dqlm_jax.result.doubts import COVERAGE_SDS, FEWEST_BEYOND, odd_coverage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas


class Field(NamedTuple):
    basis: SpatialBasis
    columns: tuple[str, ...]
    """The names of the coordinates."""
    blocks: tuple[str, ...]
    """The blocks that vary over space."""


def read_places(coordinates: object) -> pd.DataFrame:
    """One row a place, indexed by its name."""
    try:
        table = (
            pd.DataFrame.from_dict({site: adopted(at) for site, at in coordinates.items()}, orient="index")
            if isinstance(coordinates, dict)
            else pd.DataFrame(adopted(coordinates))
        )
        text = [name for name in table if pd.to_numeric(table[name], errors="coerce").isna().all()]
        if len(text) == 1 and table[text[0]].notna().all() and is_default(table.index):
            table = table.set_index(text[0])
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "coordinates is a table of numbers with one row a site, or a dict from site to its coordinates."
        ) from error
    if table.empty or not np.isfinite(table.to_numpy()).all():
        raise InputError("Every site needs finite coordinates.")
    return table


class _Unseen(NamedTuple):
    share: Values
    """Of the field, that the basis misses at each place."""
    states: np.ndarray


def _band(
    solution: JointSolution,
    loadings: Values,
    size: Values | float,
    level: float = LEVEL,
    future: Series | None = None,
    unseen: _Unseen | None = None,
) -> Band:
    """Shape (quantile, series, time), over the fitted times or the `future` ones."""
    problem, posteriors, moments = solution
    series = problem.series if future is None else future
    if future is not None:
        tasks = [(problem.span(series, pad=False).template, each.params, each.last) for each in posteriors]
        moments = [
            (np.asarray(m), np.asarray(C)) for m, C in problem.placement.map(future_states, tasks, steps=len(future))
        ]

    def signal(loadings: Values) -> Values:
        F = np.asarray(problem.template(series, loadings).F)
        return np.array([((F @ m[:, :, None])[..., 0].T, ((F @ C) * F).sum(-1).T) for m, C in moments]).swapaxes(0, 1)

    mean, variance = signal(loadings)
    if unseen is not None:
        part, spread = signal(problem.loadings * unseen.states)
        variance = variance + unseen.share[:, None] * (part**2 + spread).mean(1, keepdims=True)
    band = Band.normal(mean, variance, level)
    if problem.quantiles and not problem.labels:
        z = host.ndtri(problem.quantiles)[:, None, None]
        noise = float(posteriors[0].law.parameters()[SCALE]) * np.reshape(size, (-1, 1))
        band = band.affine(np.ones_like(z), z * noise)
        if future is not None:
            # A forecast is a quantile of the observation, whose variance includes the signal's.
            centre = mean + z * np.sqrt(variance + noise**2)
            band = Band(centre, band.sd, np.minimum(band.lower, centre), np.maximum(band.upper, centre))
    return band.uncrossed().in_data_units(problem.units)


def doubts(solution: JointSolution, names: pd.Index) -> Iterator[str]:
    """The engine's, and one for each quantile that some series lies far from, which overall coverage would hide."""
    problem = solution.problem
    yield from dict.fromkeys(reason for posterior in solution.posteriors for reason in posterior.doubts())
    if not problem.labels:
        return
    band, y = _band(solution, problem.loadings, problem.size), problem.units.to_data(problem.values).T
    sds = -NormalDist().inv_cdf(NormalDist().cdf(-COVERAGE_SDS) / len(y))
    for p, means, spreads in zip(problem.labels, band.mean, band.sd, strict=True):
        shares = {
            name: odd_coverage(own, mean, sd, p, sds)
            for name, own, mean, sd in zip(names, y, means, spreads, strict=True)
            if np.isfinite(own).sum() * min(p, 1 - p) >= FEWEST_BEYOND
        }
        if off := [(name, share) for name, share in shares.items() if share is not None]:
            yield (
                f"Quantile {p:g}: The coverage is off in {len(off)} of {len(y)} series: {off[0][1]:.1%} of "
                f"{off[0][0]} lies below the fit. Give each series more of its own, or fit such series apart."
            )


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(Comparable):
    """Tables are those of `Fit` with a `series` column, and describe each series' quantiles or its mean."""

    _solution: JointSolution
    series: pd.Index
    _field: Field | None = None

    def __repr__(self) -> str:
        problem = self._problem
        table = self.summary().to_string(index=False, float_format="{:.4g}".format)
        size = f"{len(self.series)} series over {len(problem):,} steps, with {problem.layout.model.size} states"
        return f"Joint fit of {size}\n{table}"

    @property
    def _problem(self) -> JointProblem:
        return self._solution.problem

    def _entry(self) -> Entry:
        return Entry(self.y, rows_of(self.summary(), self.method), self._problem)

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
    def y(self) -> pd.DataFrame:
        """The observations on their calendar, one column a series."""
        problem = self._problem
        values = problem.units.to_data(problem.values)
        return pd.DataFrame(values, problem.series.time.rename("time"), self.series)

    @property
    def log_evidence(self) -> float | pd.Series:
        values = self.summary()["log_evidence"]
        return (
            float(values.iloc[0])
            if len(self._solution.posteriors) == 1
            else values.set_axis(pd.Index(self.quantiles, name="quantile"))
        )

    def _future(self, steps: int, X: object) -> Series:
        return self._problem.future(whole("steps", steps), X)

    def _table(self, names: pd.Index | None, band: Band, future: Series | None = None) -> pd.DataFrame:
        return band.table((future or self._problem.series).time, quantile=self.quantiles or None, series=names)

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        return self._table(self.series, _band(self._solution, self._problem.loadings, self._problem.size, level))

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        problem, future = self._problem, self._future(steps, X)
        return self._table(self.series, _band(self._solution, problem.loadings, problem.size, level, future), future)

    def shared(self, level: float = LEVEL) -> pd.DataFrame:
        """The part that all series have in common: the regional threshold, or the top of the hierarchy."""
        common = np.concatenate([np.full(part.size, not isinstance(part, Copies)) for part in self._problem.model])
        return self._table(None, _band(self._solution, common[None] * 1.0, 1.0, level))

    def predict(
        self, coordinates: object, steps: int | None = None, X: object = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """A spatial fit at new sites: over the fitted times, or over the next `steps`."""
        if self._field is None:
            raise InputError("Only a fit from dq.fit_spatial has coordinates.")
        places, (basis, columns, blocks) = read_places(coordinates), self._field
        places = places[list(columns)] if set(columns) <= set(places) else places
        if places.shape[1] != len(columns):
            raise InputError(f"Each site needs {len(columns)} coordinates.")
        phi, pairs = basis.at(places.to_numpy()), self._problem.layout.pairs()
        varying = np.concatenate([np.full(part.size, block.name in blocks) for block, part in pairs])
        parts = [
            np.repeat(phi, part.size // phi.shape[1], 1) if block.name in blocks else np.ones((len(phi), part.size))
            for block, part in pairs
        ]
        unseen, future = (
            _Unseen(np.maximum(1 - (phi**2).sum(1), 0), varying),
            None if steps is None else self._future(steps, X),
        )
        band = _band(self._solution, np.concatenate(parts, axis=1), 1.0, level, future, unseen)
        return self._table(places.index, band, future)

    def states(self, level: float = LEVEL) -> pd.DataFrame:
        return structure.states(self._problem, [*map(all_at_once, self._solution.moments)], level)

    def hyperparameters(self) -> pd.DataFrame:
        return structure.hyperparameters(self._solution.posteriors, LEVEL)

    def summary(self) -> pd.DataFrame:
        """One row a quantile, over all series."""
        (problem, posteriors, _), y, rows = self._solution, self.y.to_numpy().T, []
        seen, means = ~np.isnan(y), _band(self._solution, problem.loadings, problem.size).mean
        for index, quantile in enumerate(self.quantiles or [None]):
            posterior, error = posteriors[index % len(posteriors)], (y - means[index])[seen]
            row = (
                {}
                if quantile is None
                else {
                    "quantile": quantile,
                    "coverage": np.mean(error < 0),
                    "check_loss": check_loss(error, quantile).mean(),
                }
            )
            evidence = posterior.log_evidence - seen.sum() * np.log(problem.layout.spread)
            rows.append(
                row
                | {
                    "scale": float(posterior.law.parameters()[SCALE]) * problem.layout.spread,
                    "converged": posterior.converged,
                    "log_evidence": evidence,
                }
            )
        return pd.DataFrame(rows)

    def plot(
        self, kind: str = "fit", *, time: object = None, quantile: float | None = None, figure: Canvas | None = None
    ) -> Canvas | Figure:
        """Draw the first twelve series ("fit"), or a "map"; by default of the last time and highest quantile."""
        from dqlm_jax.plots import joint

        times = self._problem.series.time
        if choice("kind of plot", kind, ("fit", "map")) == "fit":
            return joint.panels(self.y, self.smoothed(), figure)
        if self._field is None or len(self._field.columns) != 2:
            raise InputError("A map needs a fit from dq.fit_spatial with two coordinates.")
        row = len(times) - 1 if time is None else self._problem.series.position(time)
        if not 0 <= row < len(times):
            raise InputError(f"{time} is outside the series.")
        sites = self._field.basis.sites
        axes = [np.linspace(x.min() - 0.1 * np.ptp(x), x.max() + 0.1 * np.ptp(x), 25) for x in sites.T]
        table = self.predict(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
        table = table[table["time"] == times[row]]
        if self.quantiles:
            quantile = choice("quantile", quantile or self.quantiles[-1], self.quantiles)
            table = table[table["quantile"] == quantile]
        return joint.field_map(
            axes, table, sites, self._field.columns, "Mean" if quantile is None else f"{quantile:g} quantile", figure
        )
