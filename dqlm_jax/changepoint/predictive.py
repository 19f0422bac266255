"""One-step forecasts from a mixture over partitions.

If a block may begin, the law has a narrow peak and a wide foot. A normal law of the same variance would be far from
both, so intervals are found from the mixture itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from dqlm_jax.base.arrays import Real, Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.changepoint.methods import PAST_THE_DATA, PAST_WITH_SHAPE, ByQuadrature, Method
from dqlm_jax.changepoint.pruning import Mixed
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.engines.common.job import Job
from dqlm_jax.families.common.classical import ONE_SD, Points, implied, root
from dqlm_jax.families.common.continuous import ContinuousLaw
from dqlm_jax.families.common.counts import least_count
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.families.common.mixture import Mixture
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.families.common.symmetric import SymmetricLaw
from dqlm_jax.model.keys import DISCOUNT, SHAPE, has

_TIMES_AT_ONCE = 1024
"""Enough to spread the cost of a search for quantiles, in a few megabytes."""
_NEGLIGIBLE = 1e-9
"""A part of less weight is left out."""
_NODES = 32
"""Of a normal part under a link."""
_LEAST_VARIANCE = 1e-24
"""Stands for that of a signal that is known."""


class _Parts(NamedTuple):
    """Those of a mixture that have any weight, in a row."""

    time: np.ndarray
    weight: Values

    def total(self, values: Values) -> Values:
        return np.asarray(np.bincount(self.time, self.weight * values), float)

    def moments(self, mean: Values, sd: Values) -> tuple[Values, Values]:
        with np.errstate(invalid="ignore", over="ignore"):
            centre = self.total(mean)
            spread = np.sqrt(self.total(sd**2 + (mean - centre[self.time]) ** 2))
        return centre, np.where(np.isnan(spread), np.inf, spread)

    def cdf(self, each: Callable[[Values, np.ndarray], Values], y: Values, at: np.ndarray) -> Values:
        """At the times `at`, from `each(values, parts)`."""
        place = np.full(self.time[-1] + 1, -1)
        place[at] = np.arange(len(at))
        own = np.flatnonzero(place[self.time] >= 0)
        place = place[self.time[own]]
        return np.asarray(np.bincount(place, self.weight[own] * each(y[place], own), len(at)), float)

    def ppf(self, u: float, each: Callable[[Values, np.ndarray], Values], quantiles: Values) -> Values:
        """It lies among the `quantiles` of the parts, and the search runs on a scale that is even near the heaviest."""
        starts = np.flatnonzero(np.diff(self.time, prepend=-1))
        centre = quantiles[np.lexsort((-self.weight, self.time))[starts]]
        gap = quantiles - centre[self.time]
        width = np.maximum(self.total(np.abs(gap)), np.sqrt(_LEAST_VARIANCE))
        low, high = (np.arcsinh(end.reduceat(gap, starts) / width) for end in (np.minimum, np.maximum))
        found = root(lambda t, at: self.cdf(each, centre[at] + width[at] * np.sinh(t), at), u, low, high)
        return np.asarray(centre + width * np.sinh(found))


def _weighty(mixed: Mixed) -> tuple[_Parts, list[Values]]:
    """Also the rest of what `mixed` has for each."""
    time, part = np.nonzero(mixed.weight > _NEGLIGIBLE)
    own, *values = (np.asarray(x)[time, part] for x in mixed if x is not None)
    return _Parts(time, own / np.bincount(time, own)[time]), values


def _past(usual: float, variance: Real) -> Values:
    """How far above the data a part counts in a mean. Every time may begin a block, so a vague one counts for less."""
    return np.asarray(usual / np.sqrt(np.maximum(variance, 1)))


class _Law(NamedTuple):
    """Of each observation."""

    ppf: Callable[[float], Values]
    """Standardised."""
    moments: Callable[[], tuple[Values, Values]]
    """In the data's units."""


@dataclass(frozen=True)
class _Stretch:
    job: Job
    law: ObservationLaw
    mixed: Mixed
    size: Values
    highest: Values
    """Of the values before each time, on the scale of the signal."""
    in_cells: bool
    """Whether the parts are narrow cells of a grid."""

    def signal(self) -> tuple[_Parts, Values, Values, Callable[[float], Values]]:
        """Its parts, their means and sds, and its quantiles."""
        parts, (mean, variance, *_) = _weighty(self.mixed)
        sd = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))

        def ppf(u: float) -> Values:
            return parts.ppf(u, lambda x, own: host.ndtr((x - mean[own]) / sd[own]), mean + sd * host.ndtri(u))

        return parts, mean, sd, ppf

    def _with_errors(self, law: SymmetricLaw) -> _Law:
        units, (parts, (mean, variance, *own)) = self.job.problem.units, _weighty(self.mixed)
        law, size = (replace(law, scale=1.0), self.size[parts.time] * own[0]) if own else (law, self.size[parts.time])
        each = narrowed(law.predictive(Outlook(law, size, mean, variance)), Mixture)

        def moments() -> tuple[Values, Values]:
            found = np.array(each.moments(units))
            if units.power is not None and np.isinf(each.tail):
                # The inverse transform would let the prior's far tail swamp them, as a log link would.
                highest = units.to_data(self.highest)[parts.time]
                found = np.minimum(found, np.exp(_past(PAST_THE_DATA, variance * units.spread**2)) * highest)
            return parts.moments(*found)

        return _Law(lambda u: parts.ppf(u, each.cdf, each.ppf(u)), moments)

    def _points(self, law: LinkLaw) -> tuple[Values, Values]:
        """Values of the signal that stand for each part, on a last axis, and their shares."""
        weight, mean, variance = map(np.asarray, self.mixed[:3])
        if self.in_cells:
            return mean[..., None] + np.sqrt(variance)[..., None] * [-1, 1], np.full((*mean.shape, 2), 0.5)
        # Counts leave the signal skewed. A discount widens that as it is, and a new block's noise is normal.
        heaviest = np.take_along_axis(variance, weight.argmax(1)[:, None], 1)
        settled = variance if has(self.job.params, DISCOUNT) else np.minimum(variance, heaviest)
        size = np.broadcast_to(self.size[:, None], mean.shape).ravel()
        signal = law.signal(
            Outlook(law, size, mean.ravel(), variance.ravel(), np.maximum(settled, _LEAST_VARIANCE).ravel())
        )
        with np.errstate(over="ignore"):
            x, share = signal.nodes(signal.mean, signal.sd, _NODES)
        return x.T.reshape(*mean.shape, -1), share.T.reshape(*mean.shape, -1)

    def _under_link(self, law: LinkLaw) -> _Law:
        x, share = self._points(law)
        each = jax.tree.map(lambda part: np.repeat(part, x.shape[2], axis=1), self.mixed)
        points = each._replace(weight=each.weight * share.reshape(len(x), -1), mean=x.reshape(len(x), -1))
        parts, (level, variance, *own) = _weighty(points)
        size = self.size[parts.time]

        def at(rows: np.ndarray | slice) -> LinkLaw:
            return law.with_parameters({SHAPE: own[0][rows]}) if own else law

        def ppf(u: float) -> Values:
            if isinstance(whole := at(slice(None)), ContinuousLaw):
                centre = whole.direction * level
                found = parts.ppf(
                    u,
                    lambda v, rows: narrowed(at(rows), ContinuousLaw).noise_cdf(v - centre[rows]),
                    centre + whole.noise_ppf(u),
                )
                with np.errstate(over="ignore"):
                    return whole.unlink(found)

            def cdf(y: Values, rows: np.ndarray) -> Values:
                return at(rows).cdf(y, level[rows], size[rows])

            return least_count(
                lambda y, times: parts.cdf(cdf, y, times) >= u, self.size * law.response(parts.total(level))
            )

        def moments() -> tuple[Values, Values]:
            width = self.job.problem.prior.cov[0, 0] if self.in_cells else variance
            top = self.highest[parts.time] + _past(PAST_WITH_SHAPE if own else PAST_THE_DATA, width)
            capped = np.minimum(level, top)
            given = law.with_parameters({SHAPE: np.maximum(own[0], np.exp(2 * (capped - top)))}) if own else law
            return parts.moments(*given.moments(SignalLaw(capped, np.zeros_like(capped)), size))

        return _Law(ppf, moments)

    def band(self, level: float) -> Band:
        problem, law, ends = self.job.problem, self.law, (tail_of(level), 1 - tail_of(level))
        units, (parts, mean, sd, signal_ppf) = problem.units, self.signal()
        if problem.family.for_quantiles:
            return Band.stacked([Band(*parts.moments(mean, sd), *map(signal_ppf, ends))]).in_data_units(units)
        found = self._under_link(law) if isinstance(law, LinkLaw) else self._with_errors(narrowed(law, SymmetricLaw))
        if not problem.quantiles:
            return Band.stacked(
                [Band(*found.moments(), *(units.to_data(found.ppf(u)) for u in ends)).within(units.bounds)]
            )
        if self.mixed.own is not None:
            usual = np.exp(parts.total(np.log(_weighty(self.mixed)[1][2])))
            law = law.with_parameters(dict.fromkeys(problem.family.tuned, usual))
        points = Points(*map(signal_ppf, (0.5, ONE_SD, 1 - ONE_SD, *ends)))
        outlook, estimate = Outlook(law, self.size, points.median, 0 * self.size), found.ppf(problem.quantiles[0])
        return implied(outlook, points, problem.quantiles, estimate[None]).in_data_units(units)


def _joined(runs: Iterable[Mixed]) -> Iterator[Mixed]:
    held: list[Mixed] = []
    for run in runs:
        held.append(run)
        if sum(len(each.weight) for each in held) >= _TIMES_AT_ONCE:
            yield jax.tree.map(lambda *parts: np.concatenate(parts), *held)
            held = []
    if held:
        yield jax.tree.map(lambda *parts: np.concatenate(parts), *held)


def one_step(method: Method, runs: Iterable[Mixed], level: float) -> Band:
    """In the data's units, and in the form of `Family.predicted`."""
    problem, first, bands = method.job.problem, 0, []
    values, highest = np.where(problem.seen, problem.rough_signal, -np.inf), None
    for mixed in _joined(runs):
        if highest is None:
            highest = np.maximum.accumulate(np.append(np.sum(mixed.weight[0] * mixed.mean[0]), values[:-1]))
        times = slice(first, first := first + len(mixed.weight))
        problem.check_finite(problem.series[times], np.asarray(mixed.weight * mixed.mean), mixed.variance)
        own = _Stretch(
            method.job, method.law, mixed, method.size[times], highest[times], isinstance(method, ByQuadrature)
        )
        bands.append(own.band(level))
    return Band(*(np.concatenate(parts, axis=1) for parts in zip(*bands, strict=True)))
