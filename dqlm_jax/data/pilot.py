"""The one look at a standardised series: a static fit, the noise about it, and how fast the level moves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.scaling import quantiles_of
from dqlm_jax.data.smoothing import QUIET, SD_PER_MISS, TIME_UNIT, Waves, anomalies, best_smoothing

_STILL_LEVEL, _STILL_SLOPE = 1e-2, 1e-4
"""The sds for a series that shows no noise: small beside its spread, yet enough to follow a later change."""
_SLOPE_TURNS, _FASTEST_SLOPE = 8, 0.15
"""A slope that was not seen to move is given time to turn about this often over the series, up to that gain."""
_WIDTH_POWER, _WIDTH_RATE, _WIDEST = 0.8, -0.2, 0.9
"""A density is read over a share `odds^0.8 n^-0.2` of the errors on each side, the usual rate, within the tail."""
_LEAST_SCALE, _FLOOR = 0.3, 0.1
"""Of the first scale and of a calibrated one, over `p (1 - p)` times the noise. Ties would drive both to 0."""
_NEIGHBOURS, _LEAST_FOR_LOCAL = 8, 30
"""A mean of this many neighbours follows a moving level and adds little noise, if the series is longer than that."""
_PERCENTILES = 100
"""A fixed number of errors stands for them all, so that what reads them is compiled once."""


def percentiles(errors: Values) -> Values:
    return np.quantile(errors, (np.arange(_PERCENTILES) + 0.5) / _PERCENTILES)


def slow_slope_gain(count: int) -> float:
    return min(_SLOPE_TURNS / count, _FASTEST_SLOPE)


def noise_of(errors: Values) -> float:
    return SD_PER_MISS * float(np.abs(errors).mean())


class Pilot(NamedTuple):
    """One-step errors, their sd, and the sds of a step of the level and of the slope."""

    errors: Values
    noise: float
    level_sd: float
    slope_sd: float

    @staticmethod
    def of(x: Values, slope: bool) -> Pilot:
        if np.ptp(x) < QUIET or len(x) < 3:
            return Pilot(np.zeros(max(len(x), 2)), 1.0, _STILL_LEVEL, _STILL_SLOPE)
        single = best_smoothing(x)
        double = best_smoothing(x, double=True) if slope else single
        chosen = double if double.loss < single.loss else single
        noise = max(noise_of(chosen.errors), QUIET)
        slope_gain = double.gain if chosen is double else slow_slope_gain(len(x))
        return Pilot(chosen.errors, noise, noise * chosen.gain, noise * slope_gain**2)

    def scale(self, quantile: float) -> float:
        """`p (1 - p) / density` at the errors' quantile."""
        odds = quantile * (1 - quantile)
        half = min(odds**_WIDTH_POWER * len(self.errors) ** _WIDTH_RATE, _WIDEST * odds)
        low, high = quantiles_of(self.errors, [quantile - half, quantile + half])
        return float(max(odds * (high - low) / (2 * half), _LEAST_SCALE * odds * self.noise))

    def floor(self, quantile: float) -> float:
        """The least calibrated scale."""
        return _FLOOR * quantile * (1 - quantile) * self.noise

    def drift(self, quantile: float) -> float:
        """The sd of this quantile's own random walk: the level's, and what the run of exceedances adds."""
        hits = (self.errors > np.quantile(self.errors, quantile)).astype(float)
        own = best_smoothing(hits, size=1.0).gain * self.scale(quantile) / np.sqrt(quantile * (1 - quantile))
        return float(np.hypot(self.level_sd, own))


class Look(NamedTuple):
    """Least squares on a line, waves and regressors, and what exponential smoothing makes of the rest."""

    anomalies: Values
    level: float
    """At the first time."""
    slope: float
    waves: dict[float, Values]
    """The coefficients of the cosine and the sine at each frequency."""
    effects: dict[str, float]
    terms: int
    pilot: Pilot

    @staticmethod
    def of(y: Values, waves: Waves, slope: bool, columns: Mapping[str, Values], regressors: Sequence[str]) -> Look:
        """The columns may go on past the end of `y`."""
        x, coefficients = anomalies(y, waves, slope, columns, regressors)
        line, sizes, effects = np.split(coefficients, [2, 2 + 2 * len(waves.frequencies)])
        return Look(
            x,
            line[0],
            line[1] / TIME_UNIT,
            dict(zip(waves.frequencies.tolist(), sizes.reshape(2, -1).T, strict=True)),
            dict(zip(regressors, effects.tolist(), strict=True)),
            len(coefficients),
            Pilot.of(x, slope),
        )

    def local_errors(self) -> Values:
        """The percentiles of each anomaly's distance from the mean of its neighbours."""
        x, weights = self.anomalies, np.where(np.arange(_NEIGHBOURS + 1) == _NEIGHBOURS // 2, 1, -1 / _NEIGHBOURS)
        return percentiles(np.convolve(x, weights, "valid") if len(x) > _LEAST_FOR_LOCAL else x)
