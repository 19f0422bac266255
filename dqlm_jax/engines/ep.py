"""Expectation propagation: each site matches the exact moments of its cavity times its likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.devices import Gain
from dqlm_jax.base.fixed_point import Iterate, Solution, solve
from dqlm_jax.distributions import exal
from dqlm_jax.distributions.special import log
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.iterated import IteratedPosterior, stopping
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.sequential import SequentialEngine
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth
from dqlm_jax.families.common.family import Family, Free
from dqlm_jax.families.common.quantile import (
    QuantileFamily,
    QuantileLaw,
    skewness_from,
    skewness_to,
)
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.padding import padded_space, resized_belief
from dqlm_jax.statespace.smoother import Smoothed, smooth
from dqlm_jax.statespace.space import (
    Belief,
    Sites,
    StateSpace,
    initial,
    matching_site,
    site_update,
)
from dqlm_jax.tuning.calibration import calibrated_scale, likelihood_step

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_CALIBRATIONS = 25
"""The scale is held after this many rounds. Under heavy ties the density that sets it has no stable value."""
_DAMPING = 0.7
"""All sites move at once, and neighbours would overshoot together on a full step."""
_ACCELERATE_FROM = 0.5
"""Only once the path moves by under this many sds is the map near enough linear to extrapolate."""
_LEAST_PRECISION, _LONGEST_LEAP = 0.25, 0.5
"""An extrapolation keeps this share of each plain precision, and stays that near the plain log scale and skewness."""
_MOST_MOVE = 1e6
"""The first round is measured against a blank, and must not count as a breakdown."""
_GAIN = Gain(1.4, 10)
"""Half its work is along time, which is in vectors already, and a batch iterates as long as most of it needs."""

Point = tuple[Array, Array, Array]
"""The sites' precisions and shifts, then the log scale and unconstrained skewness."""


class Approximation(NamedTuple):
    smoothed: Smoothed
    sites: Sites
    last: Belief
    law: QuantileLaw
    log_evidence: Float[Array, ""]
    rounds: Int[Array, ""]


def _site_mass(
    sites: Sites, centre: Float[Array, "T *N"], f: Float[Array, "T *N"], q: Float[Array, "T *N"]
) -> Float[Array, "T *N"]:
    """`log ∫ N(x; f, q) site(x) dx` for sites scaled to 1 at `centre`, which keeps the terms small."""
    precision, d = sites.precision, f - centre
    slope = sites.shift - precision * centre
    g = site_update(Sites(precision, slope), d, q)[0]
    return 0.5 * (g * d + (slope * d + slope**2 * q) / (1 + precision * q) - log(1 + precision * q))


def expectation_propagation(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, "T *N"],
    size: Float[Array, "T *N"],
    free: Bool[Array, " 2"],
    floor: Real,
    tolerance: Real,
    max_iterations: Int[Array, ""],
) -> tuple[Solution[Approximation], StateSpace]:
    """Update all sites at once until the posterior settles, starting from one pass of the filter.

    `free` says whether the scale and the skewness are estimated on the way: the AL scale by calibration,
    down to `floor`, and the exAL's pair by the evidence. Also returns the system that was used, which
    for a nonlinear model is linearised along that first pass.
    """
    first = assimilate(space, law, y, size)
    space, (f, q, _, g, h) = first.space, first.trace
    y, seen = fill_missing(y)
    count = jnp.maximum(seen.sum(), 1).astype(y.dtype)
    skewed = law.skewness is not None
    bounds = exal.bounds(law.quantile) if skewed else (-jnp.inf, jnp.inf)
    # Shifts are iterated about this path, which decouples them from the precisions.
    anchor = f + q * g

    def law_at(point: Array) -> QuantileLaw:
        scale = jnp.where(free[0], jnp.exp(point[0]), law.scale)
        if law.skewness is None:
            return replace(law, scale=scale)
        return replace(law, scale=scale, skewness=jnp.where(free[1], skewness_from(point[1], bounds), law.skewness))

    def packed(sites: Sites, point: Array) -> Point:
        return jnp.where(seen, sites.precision, 0), jnp.where(seen, sites.shift - sites.precision * anchor, 0), point

    def update(x: Point, previous: Approximation) -> Iterate[Point, Approximation]:
        sites, point = Sites(x[0], x[1] + x[0] * anchor), x[2]
        filtered = filter_sites(space, sites, seen)
        smoothed = mean, variance, cavity_mean, cavity_variance = smooth(filtered)
        current = law_at(point)
        if skewed:
            step, shift = lax.cond(
                free.any(),
                lambda: likelihood_step(current, bounds, free, y, seen, cavity_mean, cavity_variance, size),
                lambda: (jnp.zeros_like(point), jnp.zeros_like(point[0])),
            )
        else:
            scale = lax.cond(
                free[0] & (previous.rounds < _CALIBRATIONS),
                lambda: calibrated_scale(
                    (y - cavity_mean) / size, cavity_variance / size**2, seen, law.quantile, current.scale, floor
                ),
                lambda: current.scale,
            )
            step, shift = jnp.log(scale / current.scale) * jnp.array([1, 0], y.dtype), 0
        step = jnp.stack([jnp.maximum(step[0], jnp.log(floor / current.scale) * free[0]), step[1]])
        tilt = law_at(point + step).tilt(y, cavity_mean + shift, cavity_variance, size)
        target = matching_site(cavity_mean + shift, cavity_variance, tilt.score, tilt.curvature)

        def rms(values: Array) -> Array:
            return jnp.sqrt(jnp.where(seen, values, 0).sum() / count)

        # Converged means that the posterior has stopped moving, and that it has the tilted moments.
        moved = rms(
            (mean - previous.smoothed.mean) ** 2 / variance + (1 - previous.smoothed.variance / variance) ** 2 / 4
        )
        mismatch = rms((cavity_mean + cavity_variance * tilt.score - mean) ** 2 / variance)
        error = jnp.maximum(jnp.maximum(jnp.minimum(moved, _MOST_MOVE), mismatch), jnp.abs(step).max())
        masses = _site_mass(sites, mean, filtered.trace.f, filtered.trace.q)
        masses = masses - _site_mass(sites, mean, cavity_mean, cavity_variance) + tilt.log_density
        posterior = Approximation(
            smoothed, sites, filtered.last, current, jnp.where(seen, masses, 0).sum(), previous.rounds + 1
        )
        influence = jnp.sqrt(1 + (sites.precision * variance).sum())
        record = jnp.stack([current.scale, 0 * current.scale if current.skewness is None else current.skewness])
        return Iterate(
            packed(target, point + step), (variance, jnp.sqrt(variance), influence), error, record, posterior
        )

    def admissible(mixed: Point, plain: Point) -> Point:
        law = jnp.clip(mixed[2], plain[2] - _LONGEST_LEAP, plain[2] + _LONGEST_LEAP)
        return jnp.maximum(mixed[0], _LEAST_PRECISION * plain[0]), mixed[1], law

    sites = matching_site(f, q, g, h)
    point = jnp.stack(
        [jnp.log(law.scale), 0 * law.scale if law.skewness is None else skewness_to(law.skewness, bounds)]
    )
    blank = Approximation(Smoothed(anchor, q, f, q), sites, initial(space), law, jnp.zeros((), y.dtype), jnp.int32(0))
    solution = solve(
        update,
        packed(sites, point),
        blank,
        tolerance,
        max_iterations,
        records=2,
        damping=_DAMPING,
        project=admissible,
        begin=_ACCELERATE_FROM,
    )
    return solution, space


def _ep(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, "T *N"],
    size: Float[Array, "T *N"],
    free: Free,
    floor: Real,
    tolerance: Real,
    max_iterations: Int[Array, ""],
) -> Solution[tuple[QuantileLaw, Belief, SiteSmooth, Float[Array, ""]]]:
    solution, used = expectation_propagation(space, law, y, size, jnp.array(free), floor, tolerance, max_iterations)
    found = solution.output
    smoothed = SiteSmooth.of(found.smoothed, found.sites, space, used)
    return Solution((found.law, found.last, smoothed, found.log_evidence), *solution[1:])


def _tasks(jobs: Sequence[Job], given: float = 0.0) -> list[tuple[object, ...]]:
    (tolerance, most), spaces = stopping(jobs[0].problem.options), [job.space for job in jobs]
    if len({(space.size, space.bands) for space in spaces}) > 1:
        spaces = [padded_space(space) for space in spaces]
    return [
        (space, job.law, *job.problem.whole[1:], job.free, job.floor, given or tolerance, most)
        for job, space in zip(jobs, spaces, strict=True)
    ]


def propagate(jobs: Sequence[Job], tolerance: float = 0.0) -> list[IteratedPosterior]:
    """To this tolerance, or by default to that of the jobs' options."""
    solutions = jobs[0].problem.placement.batch(_ep, _tasks(jobs, tolerance), _GAIN)
    return [
        IteratedPosterior(
            job=replace(job, law=law, converged=bool(converged)),
            last=resized_belief(last, len(job.problem.prior.mean)),
            log_evidence=float(log_evidence),
            smooth=smoothed.trimmed(len(job.problem)),
            iterations=iterations,
            trace=trace,
        )
        for job, ((law, last, smoothed, log_evidence), iterations, converged, trace) in zip(
            jobs, solutions, strict=True
        )
    ]


def with_estimated_law(jobs: Sequence[Job]) -> Sequence[Job]:
    """For an engine that holds its law fixed: whatever is free in a quantile's law, estimated by EP."""
    if not Ep.suits(type(jobs[0].problem.family)) or not any(jobs[0].free):
        return jobs
    return [posterior.job for posterior in propagate(jobs)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Ep(SiteEngine, SequentialEngine):
    name: ClassVar[str] = "ep"
    record: ClassVar[type[IteratedPosterior]] = IteratedPosterior
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.NONLINEAR, Feature.EVIDENCE})
    calibrates: ClassVar[bool] = True

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return issubclass(family, QuantileFamily)

    def warm_up(self, jobs: Sequence[Job]) -> None:
        jobs[0].problem.placement.prepare(_ep, _tasks(jobs), _GAIN)

    def fit(self, jobs: Sequence[Job]) -> list[IteratedPosterior]:
        return propagate(jobs)
