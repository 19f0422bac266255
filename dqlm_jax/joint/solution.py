"""A solved joint problem, and what is worked out from it once. `JointFit` is its public face."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.distributions import host
from dqlm_jax.families.common.family import Free
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.joint import seating
from dqlm_jax.joint.design import Seating
from dqlm_jax.joint.engine import Ahead, Seated, Track
from dqlm_jax.joint.problem import JointProblem, check_values
from dqlm_jax.joint.related import Related
from dqlm_jax.result import events
from dqlm_jax.statespace.coupled import Joint
from dqlm_jax.statespace.smoother import Smoothed
from dqlm_jax.statespace.space import Sites

SCORES = np.linspace(-4, 4, 321)
"""The normal scores at which a quantile keeps the quantiles of its errors."""
_RUNG, _HALVINGS = 1.2, 50
"""A widening is worked out at sds that step by the first factor, by so many bisections, and is straight between."""

Moments = tuple[Array, Array]
"""A signal's means and variances, of shape (time, series)."""


def widening(track: Track, quantile: float, variance: Values) -> Values:
    """From a quantile that is carried forward to that of the value, over the size of the errors.

    The value is the signal plus an error like the past ones, which already hold the variance `blur` of the signal.
    """
    errors, sds = track.errors, np.sqrt(np.maximum(variance - track.blur, 0))
    least = max(float(np.diff(np.interp(host.ndtri(quantile) + np.array([-0.05, 0.05]), SCORES, errors))[0]), 1e-9)
    grid = least * _RUNG ** np.arange(np.log(max(sds.max() / least, 1)) / np.log(_RUNG) + 2)
    low, high, weights = errors[0] - 10 * grid, errors[-1] + 10 * grid, host.softmax(-(SCORES**2) / 2)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        under = host.ndtr((middle[:, None] - errors) / grid[:, None]) @ weights < quantile
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.asarray(np.interp(sds, np.append(0, grid), np.append(0, low)) + track.bias)


def _bias(problem: JointProblem, track: Track, quantile: float, ahead: Ahead) -> float:
    """What gives the one-step forecasts their share of the values, shrunk by as much as chance would explain."""
    errors = (problem.y - ahead.mean) / problem.size - widening(track, quantile, ahead.variance / problem.size**2)
    # Each time's series may all miss together, so the times are what is counted.
    misses = np.where(problem.seen, (errors < 0) - quantile, 0).sum(1)
    noise = max((misses**2).sum(), problem.seen.sum() * quantile * (1 - quantile))
    return float(np.quantile(errors[problem.seen], quantile) * (1 - noise / max(misses.sum() ** 2, noise)))


def band_of(
    problem: JointProblem,
    tracks: Sequence[Track],
    moments: Sequence[Moments],
    size: Values,
    level: float,
    ahead: bool,
) -> Band:
    """In the data's units, of shape (quantile, series, time). `ahead` says that the values have not been seen."""
    family, shape, outlooks = problem.family, np.shape(moments[0][0]), []
    size = np.broadcast_to(size, shape).T.ravel()
    for track, quantile, own in zip(tracks, problem.labels or (None,), moments, strict=True):
        mean, variance = (np.asarray(part).T.ravel() for part in own)
        if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
            raise InputError("The joint fit broke down numerically. Look for wild values, and give sds, not discounts.")
        if ahead and quantile is not None and not problem.is_threshold:
            mean = mean + size * widening(track, quantile, variance / size**2)
        outlooks.append(Outlook(track.law, size, mean, np.maximum(variance, 1e-300)))
    # Under normal errors a joint fit's forecast with no quantile is of the mean, as its other tables are.
    results = family.predicted if ahead and (problem.quantiles or not family.located) else family.smoothed
    band = results(outlooks, problem.quantiles, problem.units, level)
    return Band(*(part.reshape(-1, shape[1], shape[0]) for part in band))


@dataclass(frozen=True, eq=False)
class JointSolution:
    problem: JointProblem
    tracks: Sequence[Track]
    settled: int
    """The rows whose sites have seen one another. An update's have seen only the past."""
    fitted: Values | None = None
    """Once it has been updated, the smoothed quantiles as they were when it was fitted."""

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    @staticmethod
    def of(seated: Seated, tracks: Sequence[Track], signals: Sequence[Smoothed]) -> JointSolution:
        solution = JointSolution(seated.problem, tracks, len(seated.problem))
        vars(solution).update(seating=seated.seating, seated=seated, signals=signals)
        return solution

    @cached_property
    def seating(self) -> Seating:
        return seating.whole(self.problem, self.tracks[0].params)

    @cached_property
    def seated(self) -> Seated:
        return Seated(self.problem, self.seating)

    def over(self, related: Related) -> Seated:
        problem = self.problem.over(related)
        check_values(related, problem.family, problem.units.power, problem.units.bounds)
        return Seated(problem, self.seating)

    @cached_property
    def signals(self) -> Sequence[Smoothed]:
        """From the sites as they are."""
        return self.seated.smoothed(self.tracks)

    def _refitted(self, seated: Seated, tracks: Sequence[Track]) -> JointSolution:
        """With the hyperparameters held."""
        cavities = [signal[2:] for signal in seated.smoothed(tracks)]
        return JointSolution.of(seated, *zip(*seated.fitted(tracks, cavities, Free()), strict=True))

    @cached_property
    def _again(self) -> JointSolution:
        return self._refitted(self.seated, self.tracks)

    @property
    def smoothed(self) -> JointSolution:
        """Itself, or after an update the same with all its sites settled."""
        return self if self.settled == len(self.problem) else self._again

    @cached_property
    def moments(self) -> list[Moments]:
        own = self.smoothed
        return [(s.mean, own.seated.variance(track, s)) for track, s in zip(own.tracks, own.signals, strict=True)]

    @cached_property
    def _usual_band(self) -> Band:
        return band_of(self.problem, self.tracks, self.moments, self.problem.size, LEVEL, False)

    def band(self, level: float = LEVEL) -> Band:
        if level == LEVEL:
            return self._usual_band
        return band_of(self.problem, self.tracks, self.moments, self.problem.size, level, False)

    @cached_property
    def recent(self) -> list[Ahead]:
        """The one-step forecasts of the rows that updates added, and the last states."""
        rows, found = slice(self.settled, None), (self.seated.filtered(track, track.sites) for track in self.tracks)
        return [Ahead(mean[rows], variance[rows], lasts) for mean, variance, lasts in found]

    def advanced(self, seated: Seated, lasts: Sequence[Sequence[Joint]] | None) -> list[tuple[Ahead, Sites, float]]:
        """Over the rows that follow these states, or from the start. Also their sites and their log density."""
        each = seated.assimilated(self.tracks, [own[0] for own in lasts] if lasts else [None] * len(self.tracks))
        return [
            (seated.filtered(track, sites, own), sites, density)
            for track, (sites, density), own in zip_longest(self.tracks, each, lasts or ())
        ]

    @cached_property
    def _early(self) -> list[Ahead]:
        rows = self.settled
        seated = self.seated if rows == len(self.problem) else self.over(self.problem.related[:rows])
        return [ahead for ahead, _, _ in self.advanced(seated, None)]

    def debiased(self) -> JointSolution:
        """A filtered quantile leans outwards by its own uncertainty, which its widening would count again."""
        problem = self.problem
        if problem.is_threshold or not problem.labels:
            return self
        each = zip(self.tracks, problem.labels, self._early, strict=True)
        tracks = [replace(track, bias=_bias(problem, track, quantile, ahead)) for track, quantile, ahead in each]
        solution = JointSolution.of(self.seated, tracks, self.signals)
        vars(solution).update(_early=self._early)
        return solution

    def one_step(self, level: float = LEVEL, last: int | None = None) -> Band:
        """For the `last` times, by default all."""
        count, added = last or len(self.problem), len(self.problem) - self.settled
        each = zip(*([self._early] * (count > added) + ([self.recent] if added else [])), strict=True)
        moments = [(np.concatenate([x.mean for x in own]), np.concatenate([x.variance for x in own])) for own in each]
        moments = [(mean[-count:], variance[-count:]) for mean, variance in moments]
        return band_of(self.problem, self.tracks, moments, self.problem.size[-count:], level, True)

    def forecast(self, future: Related, level: float = LEVEL, lasts: Sequence[Sequence[Joint]] | None = None) -> Band:
        """From these states, by default the last."""
        seated, lasts = self.over(future), lasts or [own.lasts for own in self.recent]
        moments = [seated.filtered(track, None, own)[:2] for track, own in zip(self.tracks, lasts, strict=True)]
        return band_of(self.problem, self.tracks, moments, seated.problem.size, level, True)

    def updated(self, later: Related) -> JointSolution:
        """`later` follows the series, and only it is filtered; or it begins at the start, and replaces them."""
        fitted, seated = self.fitted, self.over(later)
        if fitted is None:
            fitted = self.band().mean if self.problem.quantiles else np.zeros((0, 0, len(self.problem)))
        if not later.frame.first:
            more = (0, len(later) - len(self.problem)), (0, 0)
            tracks = [replace(each, sites=Sites(*(np.pad(part, more) for part in each.sites))) for each in self.tracks]
            refitted = self._refitted(seated, tracks)
            solution = replace(refitted, fitted=fitted)
            vars(solution).update(signals=refitted.signals)
            return solution
        tracks, recent, each = [], [], self.advanced(seated, [own.lasts for own in self.recent])
        for track, old, (new, sites, density) in zip(self.tracks, self.recent, each, strict=True):
            sites = Sites(*(np.concatenate(pair) for pair in zip(track.sites, sites, strict=True)))
            tracks.append(replace(track, sites=sites, log_evidence=track.log_evidence + density))
            recent.append(
                Ahead(np.concatenate([old.mean, new.mean]), np.concatenate([old.variance, new.variance]), new.lasts)
            )
        solution = JointSolution(
            self.problem.over(self.problem.related.followed_by(later)), tracks, self.settled, fitted
        )
        vars(solution).update(seating=self.seating, recent=recent)
        return solution

    def excess(self) -> Values:
        """Shape (series, quantile, time). Fitted values are judged by the smoothed quantile, and later ones ahead."""
        problem = self.problem
        if not problem.quantiles:
            raise InputError("This needs quantiles: fit with quantiles=[...].")
        past = self.band().mean if self.fitted is None else self.fitted
        added = len(problem) - past.shape[-1]
        every = np.append(past, self.one_step(last=added).mean, axis=-1) if added else past
        pairs = zip(problem.related.y.T, every.swapaxes(0, 1), strict=True)
        return np.array(
            [events.excess(y, events.snapped(y, own, problem.units.bounds), problem.quantiles) for y, own in pairs]
        )
