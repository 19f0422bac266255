"""The law of an observation, or of a signal, when the signal is not known. Units are standardised."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.data.scaling import inverse_box_cox
from dqlm_jax.methods.problem import Problem
from dqlm_jax.result.families import Continuous, Counts, Generalised, Values, generalised, least_count
from dqlm_jax.result.outlook import Outlook
from dqlm_jax.result.signal_law import SignalLaw, log_gamma_quantile

_BATCH = 2**21
"""The most values in one array of times by nodes."""


def _in_batches(function: Callable[[Values], Values], count: int, nodes: int) -> Values:
    """`function(times)` over all times, a few at once."""
    parts = np.array_split(np.arange(count), -(-count * nodes // _BATCH) or 1)
    return np.concatenate([function(times) for times in parts], axis=-1)


def _root(cdf: Callable[[Values, Values], Values], u: float, low: Values, high: Values) -> Values:
    """Where `cdf(value, times)` is `u`, given bounds. On the probit scale a CDF is nearly straight."""
    from scipy.optimize.elementwise import find_root

    def gap(share: Values, times: Values) -> Values:
        chance = cdf(low[times] + share * (high - low)[times], times)
        return special.ndtri(np.clip(chance, 1e-300, 1 - 1e-16)) - special.ndtri(u)

    found = find_root(gap, (-0.01, 1.01), args=(np.arange(len(low)),), tolerances={"xatol": 1e-15, "fatol": 1e-10})
    return low + np.where(high > low, np.nan_to_num(found.x, nan=0.5), 0) * (high - low)


@dataclass(frozen=True)
class Integrated:
    """A generalised linear family's observation, averaged over the signal by quadrature."""

    given: Generalised
    signal: SignalLaw
    size: Values

    def _average(self, chance: Callable[[Values, Values], Values], at: Values, centre: Values, width: Values) -> Values:
        """Of `chance(signal, rows)`. A signal that is narrow beside the noise needs few nodes."""
        signal, result = self.signal[at], np.empty(len(at))
        narrow = (signal.sd < 0.7 * width) & (np.abs(signal.skewness) < 0.5)
        for members, count in ((np.flatnonzero(narrow), 32), (np.flatnonzero(~narrow), 128)):

            def part(some: Values, members: Values = members, count: int = count) -> Values:
                rows = members[some]
                x, weight = signal[rows].nodes(centre[rows], width[rows], count)
                return (weight * chance(x, rows)).sum(0)

            if len(members):
                result[members] = _in_batches(part, len(members), count)
        return result

    def cdf(self, y: Values, at: Values | None = None) -> Values:
        at = np.arange(len(y)) if at is None else at
        size, value = self.size[at], np.maximum(y, 0)
        chance = self._average(
            lambda x, rows: self.given.cdf(value[rows], x, size[rows]), at, *self.given.locate(value, size)
        )
        return np.where(y < 0, 0, chance)

    def ppf(self, u: float) -> Values:
        given = self.given
        if isinstance(given, Counts):
            return least_count(lambda y, at: self.cdf(y, at) >= u, given.guess(u, self.signal, self.size))
        assert isinstance(given, Continuous)

        def cdf(v: Values, at: Values) -> Values:
            return self._average(
                lambda x, rows: given.noise_cdf(v[rows] - given.sign * x),
                at,
                given.sign * v,
                np.full_like(v, given.width),
            )

        # Two independent terms are both under their √u quantiles with chance u, which bounds their sum's quantile.
        low, high = (
            given.sign * self.signal.ppf(share if given.sign > 0 else 1 - share) + given.noise_ppf(share)
            for share in (1 - np.sqrt(1 - u), np.sqrt(u))
        )
        with np.errstate(over="ignore"):
            return given.unlink(_root(cdf, u, low, high))

    def moments(self, problem: Problem) -> tuple[Values, Values]:
        return self.given.moments(self.signal, self.size)


def far_out(law: Any, y: Values, f: Values, q: Values, size: Values, chance: float) -> Values:
    """The indices of the values that lie in a tail of under that `chance`, if the signal is `N(f, q)`."""
    given = generalised(law)
    centre, width = given.locate(y, size)
    at = np.flatnonzero((centre - f) ** 2 > 9 * (q + width**2))
    forecast = Integrated(given, SignalLaw(f[at], q[at]), size[at])
    below = forecast.cdf(y[at] - isinstance(given, Counts))
    return at[np.minimum(forecast.cdf(y[at]), 1 - below) < chance]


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

    def _rows(self, at: Any) -> tuple[Values, Values]:
        return self.means[:, at], np.sqrt(self.variances[:, at])

    def cdf(self, y: Values, at: Values | None = None) -> Values:
        times = np.arange(len(y)) if at is None else at

        def part(some: Values) -> Values:
            means, sds = self._rows(times[some])
            z = (y[some] - means) / sds
            return self.weights @ (special.ndtr(z) if self.dof is None else special.stdtr(self.dof[times[some]], z))

        return _in_batches(part, len(y), len(self.weights))

    def ppf(self, u: float) -> Values:
        def unit(u: float) -> Values:
            return special.ndtri(u) if self.dof is None else special.stdtrit(self.dof, u)

        if len(self.weights) == 1:
            return self.means[0] + np.sqrt(self.variances[0]) * unit(u)
        # Rows that hold a hundredth of the tail between them may be of any width, and do not set the bounds.
        slack = min(u, 1 - u) / 100
        light = self.weights * len(self.weights) < slack
        means, sds = self.means[~light] if len(self.means) > 1 else self.means, np.sqrt(self.variances[~light])
        low, high = (means + sds * unit(u - 2 * slack)).min(0), (means + sds * unit(u + 2 * slack)).max(0)
        centre, width = self.weights @ np.broadcast_to(self.means, self.variances.shape), sds.min(0)
        bounds = np.arcsinh((np.array([low, high]) - centre) / width)
        found = _root(lambda t, at: self.cdf(centre[at] + width[at] * np.sinh(t), at), u, *bounds)
        return centre + width * np.sinh(found)

    def moments(self, problem: Problem) -> tuple[Values, Values]:
        """The mean and sd in the data's units.

        A variance that was learned is held at its estimate for the mean, and under a transform for the sd too.
        """
        centre, spread, power = problem.layout.centre, problem.layout.spread, problem.power
        unsure = 1.0 if self.dof is None else variance_factor(self.dof)
        if power is None:
            mean = self.weights @ np.broadcast_to(self.means, self.variances.shape)
            mean, sd, tail = centre + spread * mean, spread * np.sqrt(self.variance * unsure), self.tail
        else:
            mean, sd = _in_batches(
                lambda at: self._transformed(problem, at), len(self.variance), 65 * len(self.weights)
            )
            sd = np.where(np.isinf(unsure), np.inf, sd)
            tail = self.tail * max(power, 0) if np.isfinite(self.tail) else np.inf
        return np.where(tail > 1, mean, np.inf), np.where(tail > 2, sd, np.inf)

    def _transformed(self, problem: Problem, at: Values) -> Values:
        means, sds = self._rows(at)
        means, sds = problem.layout.centre + problem.layout.spread * means, problem.layout.spread * sds
        with np.errstate(over="ignore", invalid="ignore"):
            if problem.power == 0:
                each = np.exp(means + sds**2 / 2)
                within = each**2 * np.expm1(sds**2)
            else:
                # A negative power has a pole. It counts only where it lies within these eight sds.
                z = np.linspace(-8, 8, 65)
                values, weight = (
                    inverse_box_cox(means + sds * z[:, None, None], problem.power),
                    special.softmax(-z * z / 2),
                )
                each = np.tensordot(weight, np.where(values > 1e140, np.inf, values), 1)
                within = np.tensordot(weight, (values - each) ** 2, 1)
            mean = self.weights @ each
            moments = np.array([mean, np.sqrt(self.weights @ (within + (each - mean) ** 2))])
        return np.where(np.isnan(moments), np.inf, moments)


def variance_factor(dof: Any) -> Values:
    """The variance of a standard Student-t law."""
    return np.where(dof > 2, dof / np.maximum(dof - 2, 1e-300), np.inf)


def signal_mixture(outlook: Outlook) -> Mixture:
    """The law of a signal in the data's own units, which is normal given any jumps and any learned variance."""
    cases, ratio = outlook.cases, outlook.ratio
    weights, variances = (np.ones(1), outlook.variance[None]) if cases is None else (cases.weights, cases.variances)
    return Mixture(weights, outlook.mean[None], variances * ratio, outlook.variance * ratio, outlook.tail, outlook.dof)


def _student_factors(df: float) -> tuple[Values, Values]:
    """Weights and variances of the normal laws that mix to a Student-t, by quadrature over the log precision."""
    ends = log_gamma_quantile(np.asarray(df / 2), np.array([1e-12, 1 - 1e-12])) - np.log(df / 2)
    w = np.linspace(max(ends[0], -300), ends[1], int(np.clip(2.5 * np.ptp(ends), 32, 400)))
    return special.softmax(df / 2 * (w - np.exp(w))), np.exp(-w)[:, None]


def observation_mixture(law: Any, outlook: Outlook, size: Values) -> Mixture:
    """The law of an observation with normal, Student-t or multi-process errors."""
    signal, cases, ratio = signal_mixture(outlook), outlook.cases, outlook.ratio
    weights, means, variances = signal.weights, signal.means, signal.variances
    noise, factors, tail = ratio * (law.scale * size) ** 2, 1.0 if cases is None else cases.noise, signal.tail
    typical: Values | float
    if isinstance(law, Student):
        tail, typical = min(tail, float(law.df)), variance_factor(law.df)
        weights, factors = _student_factors(float(law.df)) if cases is None else (weights, factors)
    elif isinstance(law, Normal):
        typical = 1.0
    else:
        typical = law.chance @ law.noise
    if isinstance(law, Normal) and law.power is not None:
        # The variance follows the one-step forecast, which is itself unknown past the first step.
        nearest = np.minimum(outlook.nearest, outlook.variance)
        z = np.linspace(-5, 5, 201) if (nearest < outlook.variance).any() else np.zeros(1)
        weights, means = special.softmax(-z * z / 2), means + z[:, None] * np.sqrt(ratio * (outlook.variance - nearest))
        variances, factors = ratio * nearest, law.variance(means, size) / (law.scale * size) ** 2
        typical = weights @ factors
    variances = np.broadcast_to(variances + noise * factors, (len(weights), len(size)))
    return Mixture(weights, means, variances, signal.variance + noise * typical, tail, outlook.dof)
