"""The result of a joint fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, whole
from dqlm_jax.data.convert import is_default
from dqlm_jax.data.foreign import adopted
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.joint.engine import Joint, future_states
from dqlm_jax.methods import dispatch
from dqlm_jax.methods.problem import Track
from dqlm_jax.multivariate.basis import SpatialBasis
from dqlm_jax.result import structure
from dqlm_jax.result.bands import Band
from dqlm_jax.result.summary import odd_coverage


class Field(NamedTuple):
    basis: SpatialBasis
    columns: tuple[str, ...]
    """The names of the coordinates."""
    blocks: tuple[str, ...]
    """The blocks that vary over space."""


def read_places(coordinates: Any) -> pd.DataFrame:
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


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """Tables are those of `Fit` with a `series` column, and describe each series' quantiles or its mean."""

    _joint: Joint
    _tracks: tuple[Track, ...]
    series: pd.Index
    _field: Field | None = None

    def __repr__(self) -> str:
        problem = self._joint.problem
        table = self.summary().to_string(index=False, float_format="{:.4g}".format)
        size = f"{len(self.series)} series over {len(problem):,} steps, with {problem.layout.model.size} states"
        return f"Joint fit of {size}\n{table}"

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self._joint.problem.quantiles

    @property
    def likelihood(self) -> str:
        return self._joint.problem.options.likelihood

    @property
    def method(self) -> str:
        return self._joint.problem.options.method

    @property
    def y(self) -> pd.DataFrame:
        """The observations on their calendar, one column a series."""
        problem = self._joint.problem
        values = self._joint.y * problem.layout.spread + problem.layout.centre
        return pd.DataFrame(values, problem.series.time.rename("time"), self.series)

    @property
    def log_evidence(self) -> float | pd.Series:
        values = self.summary()["log_evidence"]
        return (
            float(values.iloc[0])
            if len(self._tracks) == 1
            else values.set_axis(pd.Index(self.quantiles, name="quantile"))
        )

    def _band(
        self, loadings: np.ndarray, steps: int | None, X: Any, level: float, size: Any, unseen: Any = None
    ) -> tuple[Band, pd.Index]:
        """Shape (quantile, series, time). `unseen` is the share of the field that each misses, and its states."""
        problem = self._joint.problem
        series = problem.series if steps is None else problem.future(whole("steps", steps), X)
        moments = [(track.smooth["states"], track.smooth["states_cov"]) for track in self._tracks]
        if steps is not None:
            tasks = [(problem.span(series, pad=False).template, track.params, track.state) for track in self._tracks]
            moments = problem.options.placement.map(future_states, tasks, steps=steps)

        def signal(loadings: np.ndarray) -> np.ndarray:
            F = self._joint.template(series, loadings).F
            return np.array([((F @ m[:, :, None])[..., 0].T, ((F @ C) * F).sum(-1).T) for m, C in moments]).swapaxes(
                0, 1
            )

        mean, variance = signal(loadings)
        if unseen is not None:
            part, spread = signal(self._joint.loadings * unseen[1])
            variance = variance + unseen[0][:, None] * (part**2 + spread).mean(1, keepdims=True)
        band = Band.normal(mean, variance, level)
        if self.quantiles and not problem.options.for_quantiles:
            from scipy.special import ndtri

            z, noise = ndtri(self.quantiles)[:, None, None], self._tracks[0].law.scale * np.reshape(size, (-1, 1))
            band = band.affine(np.ones_like(z), z * noise)
            if steps is not None:
                # A forecast is a quantile of the observation, whose variance includes the signal's.
                centre = mean + z * np.sqrt(variance + noise**2)
                band = Band(centre, band.sd, np.minimum(band.lower, centre), np.maximum(band.upper, centre))
        return band.uncrossed().in_data_units(problem), series.time

    def _misplaced(self) -> Iterator[str]:
        """A doubt for each quantile that some series lies far from, which the coverage over all would hide."""
        if not self._joint.problem.options.for_quantiles:
            return
        band, y = self._band(self._joint.loadings, None, None, 0.95, self._joint.size)[0], self.y.to_numpy().T
        sds = -NormalDist().inv_cdf(NormalDist().cdf(-3) / len(y))
        for p, means, spreads in zip(self.quantiles, band.mean, band.sd, strict=True):
            shares = {
                name: odd_coverage(own, mean, sd, p, sds)
                for name, own, mean, sd in zip(self.series, y, means, spreads, strict=True)
                if np.isfinite(own).sum() * min(p, 1 - p) >= 3
            }
            if off := [(name, share) for name, share in shares.items() if share is not None]:
                yield (
                    f"Quantile {p:g}: The coverage is off in {len(off)} of {len(y)} series: {off[0][1]:.1%} of "
                    f"{off[0][0]} lies below the fit. Give each series more of its own, or fit such series apart."
                )

    def _table(self, names: Any, band: Band, time: pd.Index) -> pd.DataFrame:
        return band.table(time, quantile=self.quantiles or None, series=names)

    def smoothed(self, level: float = 0.95) -> pd.DataFrame:
        return self._table(self.series, *self._band(self._joint.loadings, None, None, level, self._joint.size))

    def forecast(self, steps: int, X: Any = None, level: float = 0.95) -> pd.DataFrame:
        return self._table(self.series, *self._band(self._joint.loadings, steps, X, level, self._joint.size))

    def shared(self, level: float = 0.95) -> pd.DataFrame:
        """The part that all series have in common: the regional threshold, or the top of the hierarchy."""
        layout = self._joint.problem.layout
        common = np.concatenate([np.full(part.size, not hasattr(part, "count")) for part in layout.model])
        return self._table(None, *self._band(common[None] * 1.0, None, None, level, 1.0))

    def predict(self, coordinates: Any, steps: int | None = None, X: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A spatial fit at new sites: over the fitted times, or over the next `steps`."""
        if self._field is None:
            raise InputError("Only a fit from dq.fit_spatial has coordinates.")
        places, (basis, columns, blocks) = read_places(coordinates), self._field
        places = places[list(columns)] if set(columns) <= set(places) else places
        if places.shape[1] != len(columns):
            raise InputError(f"Each site needs {len(columns)} coordinates.")
        phi, pairs = basis.at(places.to_numpy()), self._joint.problem.layout.pairs()
        varying = np.concatenate([np.full(part.size, block.name in blocks) for block, part in pairs])
        parts = [
            np.repeat(phi, part.size // phi.shape[1], 1) if block.name in blocks else np.ones((len(phi), part.size))
            for block, part in pairs
        ]
        unseen = (np.maximum(1 - (phi**2).sum(1), 0), varying)
        return self._table(places.index, *self._band(np.concatenate(parts, axis=1), steps, X, level, 1.0, unseen))

    def states(self, level: float = 0.95) -> pd.DataFrame:
        return structure.states(
            self._joint.problem, [(t.smooth["states"], t.smooth["states_cov"]) for t in self._tracks], level
        )

    def hyperparameters(self) -> pd.DataFrame:
        return structure.hyperparameters(self._joint.problem, self._tracks, 0.95)

    def summary(self) -> pd.DataFrame:
        """One row a quantile, over all series."""
        problem, y, rows = self._joint.problem, self.y.to_numpy().T, []
        seen, means = ~np.isnan(y), self._band(self._joint.loadings, None, None, 0.95, self._joint.size)[0].mean
        for index, quantile in enumerate(self.quantiles or [None]):
            track, error = self._tracks[index % len(self._tracks)], (y - means[index])[seen]
            row = (
                {}
                if quantile is None
                else {
                    "quantile": quantile,
                    "coverage": np.mean(error < 0),
                    "check_loss": check_loss(error, quantile).mean(),
                }
            )
            evidence = track.info["log_evidence"] - seen.sum() * np.log(problem.layout.spread)
            rows.append(
                row
                | {
                    "scale": float(track.law.scale) * problem.layout.spread,
                    "converged": dispatch.converged(track),
                    "log_evidence": evidence,
                }
            )
        return pd.DataFrame(rows)

    def plot(self, kind: str = "fit", *, time: Any = None, quantile: float | None = None, figure: Any = None) -> Any:
        """Draw the first twelve series ("fit"), or a "map"; by default of the last time and highest quantile."""
        from dqlm_jax.plots import joint

        times = self._joint.problem.series.time
        if choice("kind of plot", kind, ("fit", "map")) == "fit":
            return joint.panels(self.y, self.smoothed(), figure)
        if self._field is None or len(self._field.columns) != 2:
            raise InputError("A map needs a fit from dq.fit_spatial with two coordinates.")
        row = len(times) - 1 if time is None else self._joint.problem.series.position(time)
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
