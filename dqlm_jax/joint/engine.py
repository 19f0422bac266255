"""The passes over a joint problem. Outside its kernels, arrays have the shape (time, series)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.fixed_point import Solution
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.threads import ONE_BLAS_THREAD
from dqlm_jax.engines.common.iterated import stopping
from dqlm_jax.engines.common.propagation import Approximation, Pass, Start, settle, site_mass
from dqlm_jax.families.common.family import Free
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.symmetric import GaussianLaw
from dqlm_jax.joint.design import Design, Seating
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.model.keys import Params
from dqlm_jax.statespace import coupled
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.coupled import Joint
from dqlm_jax.statespace.coupled_smoother import States, evidence_terms, smooth
from dqlm_jax.statespace.smoother import Smoothed
from dqlm_jax.statespace.space import Sites, matching_site

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Track:
    """The fit of one quantile, or of the one signal of a classical family. Units are standardised."""

    params: Params
    law: ObservationLaw
    dependence: Values
    """For each level, how many of its values are worth one independent one."""
    sites: Sites = field(default_factory=lambda: Sites(np.zeros((0, 0)), np.zeros((0, 0))))
    shift: float = 0.0
    """From the centre to the quantile, in a series whose errors have the average size."""
    floor: float = 0.0
    errors: Values = field(default_factory=lambda: np.zeros(0))
    blur: float = 0.0
    """The quantiles of the leave-one-out errors over their size, and the signal's part in their variance."""
    bias: float = 0.0
    """What a forecast adds for its past one-step errors, over their size."""
    log_evidence: float = np.nan
    converged: bool = True
    tuned: bool = True

    @property
    def variants(self) -> list[tuple[float, Values]]:
        """Weights, and each level's share of its variances. The first has the fit's mean, and their sum its variance.

        To count values for less is to trust the prior more, and to multiply the variance that results. Where levels
        differ in that, each adds the variance that it would have if the others were known.
        """
        least, shares = float(self.dependence.min()), 1 / self.dependence
        more = np.unique(self.dependence[self.dependence > least]).tolist()
        return [(least, shares), *((each - least, shares * (self.dependence == each)) for each in more)]


class Ahead(NamedTuple):
    """Each signal given the times before it, and each variant's last state."""

    mean: Values
    variance: Values
    lasts: Sequence[Joint]


def _pass(system: coupled.Coupled, sites: Sites, seen: Array) -> Pass[None]:
    passed = coupled.filter_sites(system, sites, seen)
    f, rest = evidence_terms(passed)
    return Pass(smooth(system, passed, seen)[0], f, passed.pulls.q, rest, None)


def _smoothed(design: Design, params: Params, shares: Array, sites: Sites, seen: Array) -> tuple[Smoothed, Array]:
    """Also the evidence of the sites, each scaled to 1 at its signal's mean."""
    found = _pass(design.system(params, shares), sites, seen)
    return found.smoothed, site_mass(sites, found.smoothed.mean, found.f, found.q).sum() + found.rest


def _filtered(
    design: Design, params: Params, shares: Array, sites: Sites, seen: Array, start: Joint | None
) -> tuple[Array, Array, Joint]:
    passed = coupled.filter_sites(design.system(params, shares), sites, seen, start)
    return passed.mean, passed.variance, passed.last


def _states(design: Design, params: Params, shares: Array, sites: Sites, seen: Array, start: Joint | None) -> States:
    system = design.system(params, shares)
    return smooth(system, coupled.filter_sites(system, sites, seen, start), seen, start)[1]


def _assimilated(
    design: Design, params: Params, shares: Array, law: Law, y: Array, size: Array, start: Joint | None
) -> tuple[Sites, Array]:
    pulls = coupled.assimilate(design.system(params, shares), law, y, size, start).pulls
    return pulls.sites, pulls.log_density.sum()


def _settled(
    design: Design,
    params: Params,
    shares: Array,
    law: Law,
    y: Array,
    size: Array,
    cavity: tuple[Array, Array],
    free: Free,
    floor: Real,
    tolerance: Real,
    max_iterations: Array,
) -> Solution[Approximation[None, Law]]:
    system, (filled, seen), (f, q) = design.system(params, shares), fill_missing(y), cavity
    _, g, h = (jnp.where(seen, part, 0) for part in law.tilt(filled, f, q, size))
    start = Start(matching_site(f, q, g, h), f + q * g, q, None)
    return settle(
        lambda sites: _pass(system, sites, seen), start, law, y, size, jnp.array(free), floor, tolerance, max_iterations
    )


@dataclass(frozen=True, eq=False)
class Seated:
    """A problem over some times, as the kernels take it. Each method takes all tracks, which run side by side."""

    problem: JointProblem
    seating: Seating

    @cached_property
    def design(self) -> Design:
        return Design.of(self.problem.levels, self.problem.related, self.seating)

    @cached_property
    def _seen(self) -> np.ndarray:
        return self.seating.seated(self.problem.seen, False)

    def offset(self, track: Track) -> Values:
        """A noisier series has its quantile further from its centre. That much is known, and is no state."""
        return track.shift * (self.problem.relative - 1)

    def _data(self, track: Track) -> tuple[Values, Values]:
        return self.seating.seated(self.problem.y - self.offset(track)), self.seating.seated(self.problem.size, 1)

    def _sites(self, sites: Sites | None) -> Sites:
        return Sites(*(self.seating.seated(np.asarray(part), 0) for part in sites or [0 * self.problem.size] * 2))

    def _signal(self, track: Track, found: Smoothed) -> Smoothed:
        mean, variance, cavity_mean, cavity_variance = map(self.seating.by_series, found)
        return Smoothed(mean + self.offset(track), variance, cavity_mean + self.offset(track), cavity_variance)

    def _map(self, kernel: Callable[..., T], tasks: Sequence[tuple[object, ...]]) -> list[T]:
        with ONE_BLAS_THREAD:
            return self.problem.options.placement.map(kernel, tasks)

    def _task(self, track: Track, shares: Values, *more: object) -> tuple[object, ...]:
        return self.design, track.params, shares, *more

    def smoothed(self, tracks: Sequence[Track]) -> list[Smoothed]:
        """From their sites, in the first variant."""
        tasks = [self._task(each, each.variants[0][1], self._sites(each.sites), self._seen) for each in tracks]
        found = self._map(_smoothed, tasks)
        return [self._signal(track, own[0]) for track, own in zip(tracks, found, strict=True)]

    def variance(self, track: Track, signal: Smoothed) -> Values:
        """Of the smoothed signal, over all variants."""
        (weight, _), *others = track.variants
        tasks = [self._task(track, shares, self._sites(track.sites), self._seen) for _, shares in others]
        found = (self.seating.by_series(own[0].variance) for own in self._map(_smoothed, tasks))
        return np.asarray(weight * signal.variance + sum(w * x for (w, _), x in zip(others, found, strict=True)))

    def _variant_tasks(
        self, track: Track, sites: Sites | None, starts: Sequence[Joint] | None
    ) -> list[tuple[object, ...]]:
        sites, each = self._sites(sites), zip_longest(track.variants, starts or ())
        return [self._task(track, shares, sites, self._seen, start) for (_, shares), start in each]

    def filtered(self, track: Track, sites: Sites | None, starts: Sequence[Joint] | None = None) -> Ahead:
        """With no sites, this is a forecast."""
        means, variances, lasts = zip(*self._map(_filtered, self._variant_tasks(track, sites, starts)), strict=True)
        variance = np.tensordot([weight for weight, _ in track.variants], variances, 1)
        return Ahead(self.seating.by_series(means[0]) + self.offset(track), self.seating.by_series(variance), lasts)

    def states(self, track: Track, sites: Sites | None, starts: Sequence[Joint] | None = None) -> States:
        first, *others = self._map(_states, self._variant_tasks(track, sites, starts))
        weights = [weight for weight, _ in track.variants]
        total: States = jax.tree.map(
            lambda *each: sum(w * x for w, x in zip(weights, each, strict=True)), first, *others
        )
        return total._replace(mean=first.mean, top_mean=first.top_mean)

    def assimilated(self, tracks: Sequence[Track], starts: Sequence[Joint | None]) -> list[tuple[Sites, float]]:
        """Sites that have seen nothing after their own time, and the log density of the values."""
        tasks = [
            self._task(each, each.variants[0][1], each.law.for_propagation(), *self._data(each), start)
            for each, start in zip(tracks, starts, strict=True)
        ]
        found = self._map(_assimilated, tasks)
        return [(Sites(*map(self.seating.by_series, sites)), float(total)) for sites, total in found]

    def _exact(self, track: Track, law: GaussianLaw) -> tuple[Track, Smoothed]:
        problem = self.problem
        precision = np.where(problem.seen, 1 / law.noise_variance(problem.size, problem.size), 0)
        track = replace(track, sites=Sites(precision, precision * np.nan_to_num(problem.y)))
        task = self._task(track, track.variants[0][1], self._sites(track.sites), self._seen)
        ((found, mass),) = self._map(_smoothed, [task])
        signal, seen = self._signal(track, found), problem.seen
        heights = np.log(precision[seen] / (2 * np.pi)) - precision[seen] * (problem.y - signal.mean)[seen] ** 2
        return replace(track, log_evidence=float(mass + heights.sum() / 2)), signal

    def fitted(
        self, tracks: Sequence[Track], cavities: Sequence[tuple[Array, Array]], free: Free
    ) -> list[tuple[Track, Smoothed]]:
        """With new sites, from a guess at the mean and variance of each signal given all other values."""
        if isinstance(law := tracks[0].law, GaussianLaw):
            return [self._exact(tracks[0], law)]
        options, seating, tasks = self.problem.options, self.seating, []
        for track, (f, q) in zip(tracks, cavities, strict=True):
            cavity = seating.seated(np.asarray(f - self.offset(track)), 0), seating.seated(np.asarray(q), 1)
            more = track.law.for_propagation(), *self._data(track), cavity, free, track.floor, *stopping(options)
            tasks.append(self._task(track, track.variants[0][1], *more))
        return [
            (
                replace(
                    track,
                    law=narrowed(found.law, ObservationLaw) if any(free) else track.law,
                    sites=Sites(*map(seating.by_series, found.sites)),
                    log_evidence=float(found.log_evidence),
                    converged=bool(converged),
                ),
                self._signal(track, found.smoothed),
            )
            for track, (found, _, converged, _) in zip(tracks, self._map(_settled, tasks), strict=True)
        ]
