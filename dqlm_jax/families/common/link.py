"""Generalised linear families, whose signal is on a link scale and whose forecasts integrate over it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import option, positive
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.data.units import Units
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.families.common.classical import (
    ONE_SD,
    ClassicalFamily,
    ClassicalLaw,
    Points,
    in_batches,
    smoothed_points,
)
from dqlm_jax.families.common.family import Clues
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.model.keys import SHAPE, Key

_LARGEST_LOG = 690
"""Its exponential leaves room for a few more factors before a float overflows."""
_NARROW, _LITTLE_SKEW, _FEW_NODES, _MANY_NODES = 0.7, 0.5, 32, 128
"""A signal with under this share of the noise's width, and little skewness, is averaged as well by few nodes."""
_LOGISTIC_WIDTH = 2.0
"""A logistic function does most of its changing within this of 0."""
_SUSPECT_SDS = 3
"""Only a value this far from its forecast can lie in a far tail, so the others are spared the quadrature."""
_LEAST_SHAPE = 0.5
"""A first guess of a shape is one over the variance of the log, plus this, which is also its least."""


def capped_exp(x: Values) -> Values:
    return np.asarray(np.exp(np.minimum(x, _LARGEST_LOG)))


def with_noise(signal: SignalLaw, size: Values | float, poisson: float, shape: Real) -> tuple[Values, Values]:
    """Moments of an observation of mean `μ = size exp(x)` and variance `poisson μ + μ² / shape`."""
    rate, relative = signal.exponential_moments()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = size * rate
        sd = np.hypot(np.sqrt(mean) if poisson else 0, mean * np.sqrt(relative * (1 + 1 / shape) + 1 / shape))
    return mean, np.where(np.isnan(sd), np.inf, sd)


def averaged(signal: SignalLaw, function: Callable[[Values], Values]) -> tuple[Values, Values]:
    """The mean and variance of a bounded function that does its changing near 0."""
    x, weight = signal.nodes(np.zeros_like(signal.mean), np.full_like(signal.mean, _LOGISTIC_WIDTH))
    mean = (weight * (values := function(x))).sum(0)
    return mean, (weight * (values - mean) ** 2).sum(0)


class LinkLaw(ClassicalLaw):
    @abstractmethod
    def peak(self, y: Array, size: Array) -> tuple[Array, Real]:
        """Roughly, the signal that `y` suggests and its precision, in JAX."""

    @abstractmethod
    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        """The chance of at most `y`."""

    @abstractmethod
    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        """The signal that `y` suggests, and how far it must move for `cdf` to change much."""

    @abstractmethod
    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        """The mean and sd of an observation."""

    @abstractmethod
    def integrated_ppf(self, u: float, law: Integrated) -> Values:
        """The quantile of an observation whose signal has a continuous law."""

    @abstractmethod
    def mixed_ppf(self, u: float, x: Values, weight: Values, size: Values) -> Values:
        """The same for each `size`, where the signal is one of the values `x`."""

    def before(self, y: Values) -> Values:
        """The greatest value that counts as less than `y`."""
        return y

    def response(self, x: Values) -> Values:
        """The parameter that the signal is the link of."""
        return capped_exp(x)

    def response_moments(self, signal: SignalLaw) -> tuple[Values, Values]:
        return with_noise(signal, 1.0, 0.0, np.inf)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        """Of the signal, if observations alone have left it this mean and variance."""
        return np.zeros_like(f)

    def signal(self, outlook: Outlook) -> SignalLaw:
        settled = outlook.settled + np.zeros_like(outlook.mean)
        return SignalLaw(outlook.mean, outlook.variance, self.third_cumulant(outlook.mean, settled, outlook.size))

    def predictive(self, outlook: Outlook) -> Integrated:
        return Integrated(self, self.signal(outlook), outlook.size)

    def points(self, outlook: Outlook, level: float) -> Points:
        return Points(*map(self.signal(outlook).ppf, (0.5, ONE_SD, 1 - ONE_SD, tail_of(level), 1 - tail_of(level))))

    def far_out(self, y: Values, f: Values, q: Values, size: Values, chance: float) -> np.ndarray:
        """The conjugate prior has thin tails, so it takes many steps to follow a jump."""
        centre, width = self.locate(y, size)
        at = np.flatnonzero((centre - f) ** 2 > _SUSPECT_SDS**2 * (q + width**2))
        forecast = Integrated(self, SignalLaw(f[at], q[at]), size[at])
        return at[np.flatnonzero(np.minimum(forecast.cdf(y[at]), 1 - forecast.cdf(self.before(y[at]))) < chance)]


@dataclass(frozen=True)
class Integrated:
    """An observation averaged over the signal by quadrature."""

    given: LinkLaw
    signal: SignalLaw
    size: Values

    def average(
        self, chance: Callable[[Values, np.ndarray], Values], at: np.ndarray, centre: Values, width: Values
    ) -> Values:
        """Of `chance(signal, rows)` at the times `at`. It changes over `width` near `centre`."""
        signal, result = self.signal[at], np.empty(len(at))
        narrow = (signal.sd < _NARROW * width) & (np.abs(signal.skewness) < _LITTLE_SKEW)
        for members, count in ((np.flatnonzero(narrow), _FEW_NODES), (np.flatnonzero(~narrow), _MANY_NODES)):

            def part(some: np.ndarray, members: np.ndarray = members, count: int = count) -> Values:
                rows = members[some]
                x, weight = signal[rows].nodes(centre[rows], width[rows], count)
                return np.asarray((weight * chance(x, rows)).sum(0))

            if len(members):
                result[members] = in_batches(part, len(members), count)
        return result

    def cdf(self, y: Values, at: np.ndarray | None = None) -> Values:
        at = np.arange(len(y)) if at is None else at
        size, value = self.size[at], np.maximum(y, 0)
        chance = self.average(
            lambda x, rows: self.given.cdf(value[rows], x, size[rows]), at, *self.given.locate(value, size)
        )
        return np.where(y < 0, 0, chance)

    def ppf(self, u: float) -> Values:
        return self.given.integrated_ppf(u, self)

    def moments(self, units: Units) -> tuple[Values, Values]:
        return self.given.moments(self.signal, self.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkFamily(ClassicalFamily):
    room: ClassVar[float] = 10
    """A variance that grew further would be absurd once it is put through the link."""
    breadth: ClassVar[float] = 0.2
    """Default priors are those of data with this spread: an sd of 2 for a level."""
    usual_sd: ClassVar[float] = 0.5
    """A rate seldom wanders by more a step. The evidence alone would explain one jump by noise at every step."""
    wild_sd: ClassVar[float] = 1.0
    """On a log scale, a level of this sd multiplies the mean forecast by 150 in ten steps."""

    def first_law(self, clues: Clues, quantile: float) -> ObservationLaw:
        return self.given_law()

    def response(self, law: ObservationLaw, signal: Values, units: Units) -> Values:
        return narrowed(law, LinkLaw).response(signal)

    def mean_response(self, outlook: Outlook, units: Units, level: float) -> Band:
        law, points = narrowed(outlook.law, LinkLaw), smoothed_points(outlook, level)
        if outlook.draws is None:
            mean, sd = law.response_moments(law.signal(outlook))
        else:
            mean, sd = (each := law.response(outlook.draws)).mean(0), each.std(0)
        return Band(mean, sd, law.response(points.lower), law.response(points.upper))


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapedFamily(LinkFamily):
    """One whose law has a shape, which is tuned if it is left out."""

    shape: float | None = option(positive)

    largest_guess: ClassVar[float]
    law_needs: ClassVar[tuple[str, ...]] = ("shape",)

    @abstractmethod
    def law(self, shape: float) -> LinkLaw:
        """At this shape."""

    @property
    def unknown(self) -> tuple[Key, ...]:
        return (SHAPE,) if self.shape is None else ()

    def given_law(self) -> LinkLaw:
        if self.shape is None:
            raise InputError(f"Simulating from {self.name!r} needs its shape.")
        return self.law(self.shape)

    def first_law(self, clues: Clues, quantile: float) -> LinkLaw:
        return self.law(self.shape or min(1 / clues.pilot.noise**2 + _LEAST_SHAPE, float(self.largest_guess)))
