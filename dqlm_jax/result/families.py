"""The law of an observation given its signal under each classical family, in NumPy and in standardised units.

A moment that does not exist is `inf`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
from scipy import special

from dqlm_jax.classical import families
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.result.signal_law import SignalLaw, log_gamma_quantile, shape_of, tetragamma, trigamma

Values = np.ndarray
_HUGE = 1e12
"""Past this a count is as good as continuous, and its own functions are slow or inexact."""


def _exp(x: Values) -> Values:
    return np.exp(np.minimum(x, 690))


def least_count(reaches: Callable[[Values, Values], Values], guess: Values) -> Values:
    """For each time, the least count at which `reaches(count, times)` holds: by doubling steps, then bisection."""
    low, high = np.full(len(guess), -1.0), np.full(len(guess), np.inf)
    trial = np.floor(np.clip(guess, 0, 1e290))
    step, times = np.ceil(0.3 * np.sqrt(trial + 1) + 0.01 * trial), np.arange(len(guess))
    while len(times):
        holds = reaches(trial, times)
        high[times[holds]], low[times[~holds]] = trial[holds], trial[~holds]
        times = times[(high[times] - low[times] > np.maximum(1, 1e-9 * low[times])) & (low[times] < 1e290)]
        below, above = low[times], high[times]
        trial = np.where(
            np.isinf(above), below + step[times], np.maximum(above - step[times], np.floor((below + above) / 2))
        )
        step[times] *= 2
    return high


@dataclass(frozen=True)
class Observation(ABC):
    """`x` is the signal, and `size` the multiplier of the scale, the exposure or the trials."""

    law: Any

    @abstractmethod
    def ppf(self, u: Any, x: Values, size: Values) -> Values:
        """The observation's quantile."""

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return self.ppf(rng.uniform(1e-16, 1, x.shape), x, size)

    def response(self, x: Values) -> Values:
        """The parameter that the signal is the link of."""
        return _exp(x)

    def response_moments(self, signal: SignalLaw) -> tuple[Values, Values]:
        return _with_noise(signal, 1.0, 0.0, np.inf)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        """Of the signal, if observations alone have left it this mean and variance."""
        return np.zeros_like(f)

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        """The signal's variance once `y` is seen, as far as `third_cumulant` needs it."""
        return q


class Generalised(Observation):
    """A generalised linear family, whose forecasts integrate over the signal. Those of the others are mixtures."""

    @abstractmethod
    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        """The chance of at most `y`."""

    @abstractmethod
    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        """The signal that `y` suggests, and how far it must move for `cdf` to change much."""

    @abstractmethod
    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        """The mean and sd of an observation."""


def _with_noise(signal: SignalLaw, size: Any, poisson: float, shape: float) -> tuple[Values, Values]:
    """Moments of an observation of mean `μ = size exp(x)` and variance `poisson μ + μ² / shape`."""
    rate, relative = signal.exponential_moments()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = size * rate
        sd = np.hypot(np.sqrt(mean) if poisson else 0, mean * np.sqrt(relative * (1 + 1 / shape) + 1 / shape))
    return mean, np.where(np.isnan(sd), np.inf, sd)


def _averaged(signal: SignalLaw, function: Callable[[Values], Values]) -> tuple[Values, Values]:
    """The mean and variance of a bounded function that does its changing near 0."""
    x, weight = signal.nodes(np.zeros_like(signal.mean), np.full_like(signal.mean, 2.0))
    mean = (weight * (values := function(x))).sum(0)
    return mean, (weight * (values - mean) ** 2).sum(0)


def _beta_shapes(logit: Values, variance: Values) -> tuple[Values, Values]:
    """Of the beta law whose logit has these moments, by bisection on how the variance divides between its sides."""
    split, step = np.zeros_like(logit), 16.0
    for _ in range(28):
        r, s = shape_of(variance * special.expit(split)), shape_of(variance * special.expit(-split))
        split, step = split + np.where(special.digamma(r) - special.digamma(s) > logit, step, -step), step / 2
    return r, s


class Counts(Generalised):
    def guess(self, u: Any, signal: SignalLaw, size: Values) -> Values:
        """Roughly, a quantile of the observation."""
        typical, z = size * self.response(signal.ppf(u)), special.ndtri(u)
        noise, spread = np.sqrt(typical), typical * signal.sd
        return typical + z * (np.hypot(noise, spread) - spread) + 0.5

    def ppf(self, u: Any, x: Values, size: Values) -> Values:
        u, x, size = np.broadcast_arrays(u, x, size)
        guess = self.guess(u, SignalLaw(x, np.zeros_like(x)), size)

        def reaches(y: Values, at: Values) -> Values:
            own = replace(self, law=jax.tree.map(lambda part: part[at] if np.ndim(part) else part, self.law))
            return own.cdf(y, x[at], size[at]) >= u[at]

        return least_count(reaches, guess)

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return np.log((y + 0.5) / size), np.maximum((y + 1) ** -0.5, 1e-6)


def _poisson_draws(rng: np.random.Generator, mean: Values) -> Values:
    return np.where(mean < _HUGE, rng.poisson(np.minimum(mean, _HUGE)), np.rint(mean))


class _Poisson(Counts):
    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        shape = np.minimum(y + 1, _HUGE)
        return special.gammaincc(shape, _exp(x + np.log(size * shape / (y + 1))))

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return _poisson_draws(rng, _exp(x + np.log(size)))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return _with_noise(signal, size, 1.0, np.inf)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        return tetragamma(shape_of(q))

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        return trigamma(shape_of(q) + y)


class _NegativeBinomial(Counts):
    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        shape, count = self.law.shape, np.minimum(y + 1, _HUGE)
        return special.betainc(shape, count, special.expit(np.log(shape / size) + np.log((y + 1) / count) - x))

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return _poisson_draws(rng, _exp(x + np.log(size)) * rng.gamma(self.law.shape, 1 / self.law.shape, x.shape))

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return np.log((y + 0.5) / size), np.sqrt(np.minimum(1 / (y + 1) + 1 / self.law.shape, 2))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return _with_noise(signal, size, 1.0, self.law.shape)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        # The conjugate law's long upper tail would give the mean a pole that the model does not have.
        r, s = _beta_shapes(f + np.log(size / self.law.shape), q)
        return np.minimum(tetragamma(r) - tetragamma(s), 0)

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        r, s = _beta_shapes(f + np.log(size / self.law.shape), q)
        return trigamma(r + y) + trigamma(s + self.law.shape)


class _Binomial(Counts):
    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        return np.where(y >= size, 1.0, special.betainc(np.maximum(size - y, 1), y + 1, special.expit(-x)))

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return rng.binomial(np.rint(size).astype(np.int64), special.expit(x)).astype(float)

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        successes, failures = np.minimum(y, size) + 1, np.maximum(size - y, 1)
        return np.log(successes / failures), np.sqrt(1 / successes + 1 / failures)

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        chance, variance = _averaged(signal, special.expit)
        return size * chance, np.sqrt(size * np.maximum(chance * (1 - chance), 0) + size * (size - 1) * variance)

    def response(self, x: Values) -> Values:
        return special.expit(x)

    def response_moments(self, signal: SignalLaw) -> tuple[Values, Values]:
        chance, variance = _averaged(signal, special.expit)
        return chance, np.sqrt(variance)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        r, s = _beta_shapes(f, q)
        return tetragamma(r) - tetragamma(s)

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        r, s = _beta_shapes(f, q)
        return trigamma(r + y) + trigamma(s + size - y)


class Continuous(Generalised):
    """A rising function of the observation, its `link`, is `sign` times the signal plus noise of a fixed law."""

    sign: ClassVar[int] = 1

    @abstractmethod
    def link(self, y: Values) -> Values:
        """The rising function."""

    @abstractmethod
    def unlink(self, v: Values) -> Values:
        """Its inverse."""

    @abstractmethod
    def noise_cdf(self, e: Values) -> Values:
        """The chance that the noise is at most `e`."""

    @abstractmethod
    def noise_ppf(self, u: Any) -> Values:
        """The noise's quantile."""

    @property
    def width(self) -> float:
        return 1.0

    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        return self.noise_cdf(self.link(y) - self.sign * x)

    def ppf(self, u: Any, x: Values, size: Values) -> Values:
        with np.errstate(over="ignore"):
            return self.unlink(self.sign * x + self.noise_ppf(u))

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return self.sign * self.link(y), np.full_like(y, self.width)


class _Gamma(Continuous):
    def link(self, y: Values) -> Values:
        return np.log(y)

    def unlink(self, v: Values) -> Values:
        return np.exp(v)

    def noise_cdf(self, e: Values) -> Values:
        return special.gammainc(self.law.shape, _exp(e + np.log(self.law.shape)))

    def noise_ppf(self, u: Any) -> Values:
        return log_gamma_quantile(self.law.shape, u) - np.log(self.law.shape)

    @property
    def width(self) -> float:
        return min(float(self.law.shape) ** -0.5, 1.5)

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return _with_noise(signal, 1.0, 0.0, self.law.shape)


class _Pareto(Continuous):
    sign: ClassVar[int] = -1

    def link(self, y: Values) -> Values:
        return np.log(np.maximum(np.log(y / self.law.minimum), 1e-16))

    def unlink(self, v: Values) -> Values:
        return self.law.minimum * np.exp(np.exp(v))

    def noise_cdf(self, e: Values) -> Values:
        return -np.expm1(-_exp(e))

    def noise_ppf(self, u: Any) -> Values:
        return np.log(-np.log1p(-u))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        """An index that is not known may be under 1, so there is no mean."""
        return np.full_like(signal.mean, np.inf), np.full_like(signal.mean, np.inf)


class _Beta(Continuous):
    def link(self, y: Values) -> Values:
        return -np.log(-np.log(y))

    def unlink(self, v: Values) -> Values:
        return np.exp(-np.exp(-v))

    def noise_cdf(self, e: Values) -> Values:
        return np.exp(-_exp(-e))

    def noise_ppf(self, u: Any) -> Values:
        return -np.log(-np.log(u))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        mean, between = _averaged(signal, special.expit)
        within = _averaged(signal, lambda x: special.expit(x) * special.expit(-x) / (_exp(x) + 2))[0]
        return mean, np.sqrt(between + within)


class _Normal(Observation):
    def ppf(self, u: Any, x: Values, size: Values) -> Values:
        return x + np.sqrt(self.law.variance(x, size)) * special.ndtri(u)

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return x + np.sqrt(self.law.variance(x, size)) * rng.standard_normal(x.shape)


class _Student(Observation):
    def ppf(self, u: Any, x: Values, size: Values) -> Values:
        return x + self.law.scale * size * special.stdtrit(self.law.df, u)

    def draw(self, rng: np.random.Generator, x: Values, size: Values) -> Values:
        return x + self.law.scale * size * rng.standard_t(self.law.df, x.shape)


_GENERALISED: dict[type, type[Generalised]] = {
    families.Poisson: _Poisson,
    families.NegativeBinomial: _NegativeBinomial,
    families.Binomial: _Binomial,
    families.Gamma: _Gamma,
    families.Pareto: _Pareto,
    families.Beta: _Beta,
}
_OBSERVATIONS: dict[type, type[Observation]] = {**_GENERALISED, Normal: _Normal, Student: _Student}


def generalised(law: Any) -> Generalised:
    return _GENERALISED[type(law)](law)


def observation(law: Any) -> Observation:
    """The multi-process model's law stands for its steady regime."""
    return _OBSERVATIONS[type(law)](law) if type(law) in _OBSERVATIONS else _Normal(Normal(law.scale))
