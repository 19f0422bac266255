"""The law of a signal from its first three cumulants.

A run of zero counts says that a log rate is low, but not how low. Its variance is then large and all on one side,
and a normal law of that variance would put the mean count in the millions.
"""

from __future__ import annotations

import functools

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.distributions import host

_LEAST_SKEWNESS = 1e-3
"""Under this the law is normal. The gamma shape would pass a million, where its functions lose digits."""
_PLAIN_SKEWNESS = 0.3
"""Draws are reshaped only past this, since it costs far more than drawing them."""
_LOG_SHAPES = (40, -8, 9601)
"""The table spans laws from all but normal to all but exponential, finely enough to interpolate linearly."""
_NODES = 96
"""Enough for the trapezoid rule to resolve both the law and a narrow change within it."""
_NORMAL_REACH, _LONG_GAIN, _SHORT_LOSS = 6.5, 7, 0.8
"""In sds, the reach of all but a billionth of the mass, and how each unit of skewness changes it on the two sides."""
_MOST_SCORE = 7
"""Past this many sds the normal CDF has too few digits left to invert."""


def trigamma(x: Values) -> Values:
    return host.zeta(2, x)


def tetragamma(x: Values) -> Values:
    return -2 * host.zeta(3, x)


@functools.cache
def _table() -> tuple[Values, Values, Values]:
    """Log shapes, and the log variance and log size of skewness of a log-gamma variable, which rise along them."""
    log_shape = np.linspace(*_LOG_SHAPES)
    variance = trigamma(np.exp(log_shape))
    return log_shape, np.log(variance), np.log(-tetragamma(np.exp(log_shape)) / variance**1.5)


def shape_of(variance: Values) -> Values:
    """The shape of the gamma variable whose logarithm has this variance."""
    log_shape, log_variance, _ = _table()
    return np.exp(np.interp(np.log(np.maximum(variance, 1e-300)), log_variance, log_shape))


def log_gamma_quantile(shape: Values, u: Values | float) -> Values:
    """Of the logarithm of a gamma variable, also where the variable itself underflows."""
    x = host.gammaincinv(shape, u)
    return np.where(x > 1e-200, np.log(np.maximum(x, 1e-200)), (np.log(u) + host.gammaln(shape + 1)) / shape)


class SignalLaw:
    """A normal law or, given a third cumulant, that of `a + b log G` for a gamma variable `G` (Prentice, 1974).

    The conjugate law of a log rate is the case b = 1. Normal noise added to it leaves the third cumulant as it is.
    Parameters have one value a time, which is the last axis of every argument.
    """

    def __init__(self, mean: Values, variance: Values, third: Values | float = 0.0) -> None:
        self.mean, self.sd = mean, np.sqrt(np.maximum(variance, 1e-24))
        self.skewness = third / self.sd**3
        self.normal = np.abs(self.skewness) < _LEAST_SKEWNESS
        log_shape, _, log_skewness = _table()
        size = np.log(np.maximum(np.abs(self.skewness), _LEAST_SKEWNESS))
        self.shape = np.exp(np.interp(size, log_skewness, log_shape))
        self.slope = np.where(self.skewness > 0, -1, 1) * self.sd / np.sqrt(trigamma(self.shape))
        self.origin = mean - self.slope * host.digamma(self.shape)

    def __getitem__(self, times: np.ndarray) -> SignalLaw:
        part = object.__new__(SignalLaw)
        vars(part).update({name: value[times] for name, value in vars(self).items()})
        return part

    def ppf(self, u: Values | float) -> Values:
        u = np.asarray(u) + np.zeros_like(self.mean)
        values, own = self.mean + self.sd * host.ndtri(u), self[~self.normal]
        u = u[..., ~self.normal]
        values[..., ~self.normal] = own.origin + own.slope * log_gamma_quantile(
            own.shape, np.where(own.slope > 0, u, 1 - u)
        )
        return values

    def log_kernel(self, x: Values) -> Values:
        """The log density, up to a constant for each time."""
        d = (x - self.origin) / self.slope - np.log(self.shape)
        return np.where(self.normal, -0.5 * ((x - self.mean) / self.sd) ** 2, self.shape * (d - np.expm1(d)))

    def _cumulant_function(self, t: float) -> Values:
        """`log E exp(t (x - mean))`, for a law that is not skewed upwards."""
        step = t * np.abs(self.slope)
        skewed = host.gammaln(self.shape + step) - host.gammaln(self.shape) - step * host.digamma(self.shape)
        return np.where(self.normal, 0.5 * (t * self.sd) ** 2, skewed)

    def exponential_moments(self) -> tuple[Values, Values]:
        """The mean of `exp(x)`, and its variance over that mean squared."""
        first, second = self._cumulant_function(1), self._cumulant_function(2)
        with np.errstate(over="ignore"):
            return np.exp(self.mean + first), np.maximum(np.expm1(second - 2 * first), 0)

    def nodes(self, centre: Values, width: Values, count: int = _NODES) -> tuple[Values, Values]:
        """Points and weights, shape (count, time), to average a function that changes over `width` near `centre`.

        They are even in `asinh((x - centre) / width)`, so they resolve that change however narrow it is.
        """
        low, high = np.arcsinh((self.ends - centre) / width)
        t = low + (high - low) * np.linspace(0, 1, count)[:, None]
        x = np.clip(centre + width * np.sinh(t), *self.ends)
        log_weight = self.log_kernel(x) + np.log(np.cosh(t))
        weight = np.exp(log_weight - log_weight.max(0))
        return x, weight / weight.sum(0)

    @property
    def ends(self) -> Values:
        """Bounds on all but a billionth of the mass. A skewed law has one long tail, which is at most exponential."""
        reach = np.minimum(np.abs(self.skewness), 2)
        long, short = _NORMAL_REACH + _LONG_GAIN * reach, _NORMAL_REACH / (1 + _SHORT_LOSS * reach)
        return np.asarray(self.mean + self.sd * np.where(self.skewness > 0, [-short, long], [-long, short]))

    def reshaped(self, draws: Values) -> Values:
        """Normal draws of this mean and variance, each moved to the same quantile of this law."""
        skewed = np.abs(self.skewness) > _PLAIN_SKEWNESS
        own, draws = self[skewed], draws.astype(float)
        draws[..., skewed] = own.ppf(
            host.ndtr(np.clip((draws[..., skewed] - own.mean) / own.sd, -_MOST_SCORE, _MOST_SCORE))
        )
        return draws
