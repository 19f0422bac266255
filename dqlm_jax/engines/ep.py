"""Expectation propagation as the method of a quantile fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.devices import Gain
from dqlm_jax.base.fixed_point import Solution
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.iterated import IteratedPosterior, stopping
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.propagation import expectation_propagation
from dqlm_jax.engines.common.sequential import SequentialEngine
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth
from dqlm_jax.families.common.family import Family, Free
from dqlm_jax.families.common.quantile import (
    QuantileFamily,
    QuantileLaw,
)
from dqlm_jax.statespace.padding import padded_space, resized_belief
from dqlm_jax.statespace.space import (
    Belief,
    StateSpace,
)

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_GAIN = Gain(1.4, 10)
"""Half its work is along time, which is in vectors already, and a batch iterates as long as most of it needs."""


def _ep(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, " T"],
    size: Float[Array, " T"],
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
