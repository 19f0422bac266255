"""What a fitted threshold keeps of its survey."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.distributions import host

SCORES = np.linspace(-3, 3, 25)
"""The normal scores at which the errors' quantiles are kept."""
LAGS = 2.0 ** np.arange(14)
"""Those at which their autocorrelation is."""
_CLEAR_SDS = 3.5
"""Neighbours are alike beyond doubt if their products sum to this many sds."""
_TILT = 1e-9
"""Makes quantiles that tie increase, so that they can be inverted."""
_FORGOTTEN = 0.1
"""Under this correlation, one value says next to nothing of another."""


def correlations(weather: Values, rate: float) -> Values:
    """At `LAGS`, from the power of a series that is observed at this share of the times."""
    count, lags = len(weather), np.maximum(LAGS * rate, 1)
    covariances = np.fft.irfft(np.append(weather, weather[-1]))[:count]
    return np.asarray(np.interp(lags, np.arange(count), covariances / covariances[0], right=0).clip(0, 0.999))


def dependence_of(x: Values) -> float:
    """How many of its values are worth one independent one, or 1 if that may be chance. NaN counts as the mean.

    Autocorrelations are summed in pairs for as long as those are positive (Geyer, 1992).
    """
    if not np.ptp(known := x[~np.isnan(x)] if not np.isnan(x).all() else np.zeros(1)):
        return 1.0
    x = np.nan_to_num(x - known.mean())
    products = x[1:] * x[:-1]
    if products.sum() <= _CLEAR_SDS * np.sqrt(np.square(products).sum()):  # BLAS would leave a thread spinning
        return 1.0
    lagged = np.fft.irfft(np.abs(np.fft.rfft(x, 1 << (2 * len(x)).bit_length())) ** 2)[: len(x) // 2 * 2]
    pairs = lagged.reshape(-1, 2).sum(1) / lagged[0]
    return float(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1)


class Climate(NamedTuple):
    timescale: float
    """The period, in steps, of a wave that the level keeps half of."""
    dependence: float
    """How many observations are worth one independent one."""
    holds_scale: bool
    """Whether the scale allows for that. If not, the engine has estimated it, or the user has given it."""
    errors: Values
    """Of the data about the threshold, over their size, at `SCORES`."""
    correlations: Values

    @property
    def memory(self) -> int:
        """The steps after which the weather is forgotten."""
        return int(LAGS[np.append(self.correlations[:-1] < _FORGOTTEN, True).argmax()])

    @property
    def _score(self) -> float:
        """The threshold's own normal score."""
        return float(np.interp(0, self.errors + _TILT * SCORES, SCORES))

    @property
    def share(self) -> float:
        """Of the errors that are negative."""
        return float(host.ndtr(self._score))

    def shares(self, error: float, leads: Values, variances: Values) -> Values:
        """The chance of a value under the threshold, so many steps after this error.

        The level may have moved meanwhile, by these variances over the squared size. Errors are taken as an
        increasing function of a normal series.
        """
        errors, here = self.errors + _TILT * SCORES, self._score
        score = np.interp(error, errors, SCORES)
        slope = np.diff(np.interp(here + np.array([-0.5, 0.5]), SCORES, errors))[0]
        rho = np.interp(np.log(leads), np.log(LAGS), self.correlations)
        return np.asarray(host.ndtr((here - rho * score) / np.sqrt(1 - rho**2 + variances / slope**2)))
