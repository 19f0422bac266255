"""Adapters for the iterative approximations: expectation propagation and ISVB."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.fixed_point import Solution
from dqlm_jax.methods.problem import Job, Span, Track
from dqlm_jax.methods.sites import site_record, trimmed_record
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.quantile.ep import expectation_propagation
from dqlm_jax.quantile.isvb import isvb
from dqlm_jax.quantile.laws import QuantileLaw, ScalePriors

_PRIOR_WEIGHT = 0.1
"""The default prior of the scale is inverse gamma, worth this many observations at the first guess."""


def scale_priors(job: Job) -> ScalePriors:
    options = job.problem.options
    rate = _PRIOR_WEIGHT * job.track.info["first_scale"]
    return ScalePriors(_PRIOR_WEIGHT, rate, job.problem.layout.spread, options.scale_prior, options.skewness_prior)


def freedom(job: Job, held: bool) -> np.ndarray:
    """Whether the scale, and the skewness, are still to be estimated."""
    options = job.problem.options
    return np.array([not options.fixed_scale, options.likelihood == "exal" and options.skewness is None]) & (not held)


def _stopping(job: Job) -> tuple[float, Any]:
    options = job.problem.options
    return max(options.tolerance, 0.005 * (options.dtype == "float32")), np.int32(options.max_iterations)


def _report(solution: Solution) -> dict[str, Array]:
    return {"iterations": solution.iterations, "converged": solution.converged, "trace": solution.trace}


def _finished(job: Job, law: Any, last: Any, record: dict[str, Any], info: dict[str, Any]) -> Track:
    smooth = trimmed_record(record, len(job.problem))
    return replace(job.track, law=law, state=last, smooth=smooth, info=job.track.info | info)


def _ep(span: Span, params: Params, law: QuantileLaw, *settings: Any) -> tuple[Any, ...]:
    space = assemble(span.template, params)
    solution, used = expectation_propagation(space, law, span.y, span.size, *settings)
    posterior = solution.output
    info = _report(solution) | {"log_evidence": posterior.log_evidence}
    return posterior.law, posterior.last, site_record(posterior.smoothed, posterior.sites, space, used), info


def _ep_task(job: Job, held: bool) -> tuple[Any, ...]:
    return (
        job.problem.whole,
        job.track.params,
        job.track.law,
        freedom(job, held),
        job.track.info["floor"],
        *_stopping(job),
    )


def prepare_ep(job: Job) -> None:
    """Compile while the tuner does."""
    job.problem.options.placement.prepare(_ep, *_ep_task(job, False))


def fit_ep(jobs: list[Job], held: bool = False) -> list[Track]:
    results = jobs[0].problem.options.placement.map(_ep, [_ep_task(job, held) for job in jobs])
    return [_finished(job, *result) for job, result in zip(jobs, results, strict=True)]


def _isvb(span: Span, params: Params, law: QuantileLaw, *settings: Any) -> tuple[Any, ...]:
    space = assemble(span.template, params)
    solution = isvb(space, law, span.y, span.size, *settings)
    posterior = solution.output
    return (
        posterior.particles,
        posterior.last,
        site_record(posterior.smoothed, posterior.sites, space, space),
        _report(solution),
    )


def _run_isvb(jobs: list[Job], frees: list[np.ndarray]) -> list[Track]:
    tasks = [
        (job.problem.whole, job.track.params, job.track.law, free, scale_priors(job), *_stopping(job))
        for job, free in zip(jobs, frees, strict=True)
    ]
    tracks = []
    for job, (particles, last, record, info) in zip(
        jobs, jobs[0].problem.options.placement.map(_isvb, tasks), strict=True
    ):
        law, weight = job.track.law, particles.weight
        law = replace(
            law, scale=weight @ particles.scale, skewness=None if law.skewness is None else weight @ particles.skewness
        )
        info |= {"importance_ess": 1 / (weight @ weight), "particles": particles._asdict()}
        tracks.append(_finished(job, law, last, record, info))
    return tracks


def fit_isvb(jobs: list[Job], held: bool = False) -> list[Track]:
    """Unless `scale="free"`, the exAL's scale is fixed at its estimate under the AL (Barata et al., section 2.7)."""
    options, frees = jobs[0].problem.options, [freedom(job, held) for job in jobs]
    if options.likelihood == "exal" and options.scale is None and options.scale_prior is None and not held:
        plain = [job._replace(track=replace(job.track, law=replace(job.track.law, skewness=None))) for job in jobs]
        scales = [track.law.scale for track in _run_isvb(plain, [free & [True, False] for free in frees])]
        jobs = [
            job._replace(track=replace(job.track, law=replace(job.track.law, scale=s)))
            for job, s in zip(jobs, scales, strict=True)
        ]
        frees = [free & [False, True] for free in frees]
    return _run_isvb(jobs, frees)
