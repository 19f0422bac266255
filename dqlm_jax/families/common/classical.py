"""Families that are a model of the whole law of y, so that one fit implies every quantile.

With quantiles, results are those that the law implies. Without, `smoothed` is the mean response and a forecast is
of the observation. A moment that does not exist is `inf`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.data.units import Units
from dqlm_jax.distributions import host
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.outlook import Outlook

ONE_SD = NormalDist().cdf(-1)
_BATCH = 2**21
"""The most values in one array of times by nodes."""
_ROOT_TOLERANCES = {"xatol": 1e-15, "fatol": 1e-10}
"""A quantile is found to the last digit of its bracket, or to well under any error of quadrature."""
_OVERREACH = 0.01
"""A bracket is widened by this share, since rounding may put a root just outside it."""


class Predictive(Protocol):
    """The law of each standardised observation when its signal is not known."""

    def cdf(self, y: Values) -> Values: ...

    def ppf(self, u: float) -> Values: ...

    def moments(self, units: Units) -> tuple[Values, Values]:
        """The mean and sd in the data's units."""


class Points(NamedTuple):
    """The signal's median, the ends of its central 68%, and those of its interval."""

    median: Values
    below: Values
    above: Values
    lower: Values
    upper: Values


class ClassicalLaw(ObservationLaw):
    """`x` is the signal, and `size` the multiplier of the scale, the exposure or the trials."""

    @abstractmethod
    def ppf(self, u: Values | float, x: Values, size: Values) -> Values:
        """The observation's quantile."""

    @abstractmethod
    def predictive(self, outlook: Outlook) -> Predictive:
        """Of an observation, with the signal integrated out."""

    @abstractmethod
    def points(self, outlook: Outlook, level: float) -> Points:
        """Of the signal."""

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return self.ppf(rng.uniform(1e-16, 1, x.shape), x, size)

    def pit(self, outlook: Outlook, y: Values) -> Values:
        return self.predictive(outlook).cdf(y)


def half_range(below: Values, above: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(above - below) / 2, nan=np.inf, posinf=np.inf)


def in_batches(function: Callable[[np.ndarray], Values], count: int, nodes: int) -> Values:
    """`function(times)` over all times, a few at once."""
    parts = np.array_split(np.arange(count), -(-count * nodes // _BATCH) or 1)
    return np.concatenate([function(times) for times in parts], axis=-1)


def root(cdf: Callable[[Values, np.ndarray], Values], u: float, low: Values, high: Values) -> Values:
    """Where `cdf(value, times)` is `u`, given bounds. On the probit scale a CDF is nearly straight."""
    from scipy.optimize.elementwise import find_root

    def gap(share: Values, times: np.ndarray) -> Values:
        chance = cdf(low[times] + share * (high - low)[times], times)
        return host.ndtri(np.clip(chance, 1e-300, 1 - 1e-16)) - host.ndtri(u)

    found = find_root(gap, (-_OVERREACH, 1 + _OVERREACH), args=(np.arange(len(low)),), tolerances=_ROOT_TOLERANCES)
    return np.asarray(low + np.where(high > low, np.nan_to_num(found.x, nan=0.5), 0) * (high - low))


def implied(outlook: Outlook, points: Points, quantiles: Sequence[float], estimate: Values | None = None) -> Band:
    """The law's quantiles. Their intervals carry the uncertainty of the signal."""
    law, size = narrowed(outlook.law, ClassicalLaw), outlook.size * np.sqrt(outlook.ratio)
    mean, below, above, *ends = (np.array([law.ppf(p, x, size) for p in quantiles]) for x in points)
    mean = mean if estimate is None else estimate
    lower, upper = np.minimum.reduce([*ends, mean]), np.maximum.reduce([*ends, mean])
    return Band(mean, half_range(below, above), lower, upper).uncrossed()


def smoothed_points(outlook: Outlook, level: float) -> Points:
    points = narrowed(outlook.law, ClassicalLaw).points(outlook, level)
    return Points(*points[:3], *outlook.limits(level, points[3:]))


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassicalFamily(Family):
    @abstractmethod
    def given_law(self) -> ClassicalLaw:
        """At what was given, in the data's units."""

    @classmethod
    def law_under(cls, values: Mapping[str, Any], centre: Real, spread: Real) -> ObservationLaw:
        placeholders: dict[str, Any] = dict.fromkeys(values, 1.0)
        law: ObservationLaw = cls(**placeholders).given_law()
        return replace(law, **values, **({"scale": 1 / spread} if cls.located else {}))

    @abstractmethod
    def mean_response(self, outlook: Outlook, units: Units, level: float) -> Band:
        """What `smoothed` shows without quantiles."""

    def smoothed(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        (outlook,) = outlooks
        if quantiles:
            return implied(outlook, smoothed_points(outlook, level), quantiles).in_data_units(units)
        band = Band.stacked([self.mean_response(outlook, units, level)])
        return band.within(units.bounds) if self.located else band

    def predicted(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        (outlook,) = outlooks
        law = narrowed(outlook.law, ClassicalLaw)
        predictive = law.predictive(outlook)
        if quantiles:
            estimate = np.array([predictive.ppf(p) for p in quantiles])
            return implied(outlook, law.points(outlook, level), quantiles, estimate).in_data_units(units)
        lower, upper = (units.to_data(predictive.ppf(u)) for u in (tail_of(level), 1 - tail_of(level)))
        return Band.stacked([Band(*predictive.moments(units), lower, upper).within(units.bounds)])

    def simulate(self, signal: Values, size: Values, quantile: float, key: Array, seed: int) -> Values:
        return self.given_law().draw(np.random.default_rng(seed), signal, size, Placement())
