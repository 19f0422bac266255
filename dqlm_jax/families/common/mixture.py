"""Mixtures of normal laws: of a signal under jumps, and of an observation with symmetric errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.data.scaling import inverse_box_cox
from dqlm_jax.data.units import Units
from dqlm_jax.distributions import host
from dqlm_jax.families.common.classical import in_batches, root
from dqlm_jax.families.common.outlook import Outlook

_SLACK = 100
"""Rows that hold one part in this many of a tail between them may be of any width, and do not set its bounds."""
_SCORES = np.linspace(-8, 8, 65)
"""Nodes for moments under a power. A negative one has a pole, which counts only where it lies within these sds."""
_OVERFLOW = 1e140
"""A value past this is at the pole, and its square would overflow."""


@dataclass(frozen=True)
class Mixture:
    """Normal laws, or Student-t laws of `dof` degrees of freedom, one row each."""

    weights: Values
    means: Values
    variances: Values
    variance: Values
    """Of the whole. It is given exactly, since the rows may be a sample, or may cut off a heavy tail."""
    tail: float = np.inf
    """Moments of this order and higher do not exist."""
    dof: Values | None = None

    def _rows(self, at: np.ndarray) -> tuple[Values, Values]:
        return self.means[:, at], np.sqrt(self.variances[:, at])

    def cdf(self, y: Values, at: np.ndarray | None = None) -> Values:
        times = np.arange(len(y)) if at is None else at

        def part(some: np.ndarray) -> Values:
            means, sds = self._rows(times[some])
            z = (y[some] - means) / sds
            return self.weights @ (host.ndtr(z) if self.dof is None else host.stdtr(self.dof[times[some]], z))

        return in_batches(part, len(y), len(self.weights))

    def ppf(self, u: float) -> Values:
        def unit(u: float) -> Values:
            return host.ndtri(u) if self.dof is None else host.stdtrit(self.dof, u)

        if len(self.weights) == 1:
            return np.asarray(self.means[0] + np.sqrt(self.variances[0]) * unit(u))
        slack = min(u, 1 - u) / _SLACK
        light = self.weights * len(self.weights) < slack
        means, sds = self.means[~light] if len(self.means) > 1 else self.means, np.sqrt(self.variances[~light])
        low, high = (means + sds * unit(u - 2 * slack)).min(0), (means + sds * unit(u + 2 * slack)).max(0)
        centre, width = self.weights @ np.broadcast_to(self.means, self.variances.shape), sds.min(0)
        bounds = np.arcsinh((np.array([low, high]) - centre) / width)
        found = root(lambda t, at: self.cdf(centre[at] + width[at] * np.sinh(t), at), u, *bounds)
        return np.asarray(centre + width * np.sinh(found))

    def moments(self, units: Units) -> tuple[Values, Values]:
        """The mean and sd in the data's units.

        A variance that was learned is held at its estimate for the mean, and under a transform for the sd too.
        """
        centre, spread, power, _ = units
        unsure = 1.0 if self.dof is None else variance_factor(self.dof)
        if power is None:
            mean = self.weights @ np.broadcast_to(self.means, self.variances.shape)
            mean, sd, tail = centre + spread * mean, spread * np.sqrt(self.variance * unsure), self.tail
        else:
            mean, sd = in_batches(
                lambda at: self._transformed(units, at), len(self.variance), len(_SCORES) * len(self.weights)
            )
            sd = np.where(np.isinf(unsure), np.inf, sd)
            tail = self.tail * max(power, 0) if np.isfinite(self.tail) else np.inf
        return np.where(tail > 1, mean, np.inf), np.where(tail > 2, sd, np.inf)

    def _transformed(self, units: Units, at: np.ndarray) -> Values:
        means, sds = self._rows(at)
        means, sds = units.centre + units.spread * means, units.spread * sds
        with np.errstate(over="ignore", invalid="ignore"):
            if units.power == 0:
                each = np.exp(means + sds**2 / 2)
                within = each**2 * np.expm1(sds**2)
            else:
                z = _SCORES
                values, weight = (
                    inverse_box_cox(means + sds * z[:, None, None], units.power),
                    host.softmax(-z * z / 2),
                )
                each = np.tensordot(weight, np.where(values > _OVERFLOW, np.inf, values), 1)
                within = np.tensordot(weight, (values - each) ** 2, 1)
            mean = self.weights @ each
            moments = np.array([mean, np.sqrt(self.weights @ (within + (each - mean) ** 2))])
        return np.where(np.isnan(moments), np.inf, moments)


def variance_factor(dof: Values | float) -> Values:
    """The variance of a standard Student-t law."""
    return np.where(dof > 2, dof / np.maximum(dof - 2, 1e-300), np.inf)


def signal_mixture(outlook: Outlook) -> Mixture:
    """The law of a signal in the data's own units, which is normal given any jumps and any learned variance."""
    cases, ratio = outlook.cases, outlook.ratio
    weights, variances = (np.ones(1), outlook.variance[None]) if cases is None else (cases.weights, cases.variances)
    return Mixture(weights, outlook.mean[None], variances * ratio, outlook.variance * ratio, outlook.tail, outlook.dof)


def signal_band(outlook: Outlook, level: float) -> Band:
    if outlook.dof is None and outlook.cases is None:
        return Band.normal(outlook.mean, outlook.variance, level)
    law, tail = signal_mixture(outlook), tail_of(level)
    variance = law.variance * (1.0 if outlook.dof is None else variance_factor(outlook.dof))
    return Band(outlook.mean, np.sqrt(np.where(law.tail > 2, variance, np.inf)), law.ppf(tail), law.ppf(1 - tail))


def smoothed_band(outlook: Outlook, level: float) -> Band:
    band = signal_band(outlook, level)
    return Band(band.mean, band.sd, *outlook.limits(level, band[2:]))


def student_factor(df: float, u: Values) -> Values:
    """Quantiles, from the top, of the factor on a normal's variance that makes it a Student-t."""
    return np.asarray(df / 2 / np.maximum(host.gammaincinv(df / 2, u), 1e-30))
