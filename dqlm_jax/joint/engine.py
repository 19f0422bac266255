"""Tune and fit a model whose observation at each time is a vector."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.classical.normal import Normal
from dqlm_jax.methods import tune
from dqlm_jax.methods.approximate import freedom
from dqlm_jax.methods.problem import Problem, Span, Track
from dqlm_jax.model.template import Params, Template, assemble
from dqlm_jax.quantile.ep import expectation_propagation
from dqlm_jax.quantile.laws import QuantileLaw
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.filter import filter_sites, forecast
from dqlm_jax.statespace.smoother import smooth_states
from dqlm_jax.statespace.space import Belief
from dqlm_jax.tuning.pilot import Pilot


def relative_scales(rest: np.ndarray) -> np.ndarray:
    """Each series' error size over the average, shrunk towards 1 by as much as chance would explain."""
    # An offset that the model has no state for is no noise.
    errors = np.ma.masked_invalid(rest)
    size = np.abs(errors - errors.mean(0) * (errors.count(0) > 2))
    if not size.count() or size.mean() == 0:
        return np.ones(rest.shape[1])
    logs, noise = (
        np.log(np.maximum((size.mean(0) / size.mean()).filled(1), 1e-5)),
        size.var() / size.mean() ** 2 / np.maximum(size.count(0), 1),
    )
    between = max(logs.var() - noise.mean(), 0)
    return np.exp(logs * between / (between + noise + 1e-12))


@dataclass(frozen=True, eq=False)
class Joint:
    """`problem` holds the model and calendar, with the series' mean as its data."""

    problem: Problem
    y: np.ndarray
    """Standardised, shape (time, series)."""
    loadings: np.ndarray
    """How much of each state each series takes."""
    size: np.ndarray

    def template(self, series: Any, loadings: np.ndarray) -> Template:
        template = self.problem.span(series, pad=False).template
        return replace(template, F=np.atleast_2d(template.F)[:, None, :] * loadings)


def _posterior(span: Span, params: Params, law: Any, *settings: Any) -> tuple[Any, ...]:
    space = assemble(span.template, params)
    if isinstance(law, Normal):
        filtered = assimilate(space, law, span.y, span.size)
        return law, filtered.last, smooth_states(filtered), {"log_evidence": filtered.outputs.log_density.sum()}
    solution, _ = expectation_propagation(space, law, span.y, span.size, *settings)
    _, sites, last, law, evidence, _ = solution.output
    states = smooth_states(filter_sites(space, sites, span.y == span.y))
    return (
        law,
        last,
        states,
        {"log_evidence": evidence, "converged": solution.converged, "iterations": solution.iterations},
    )


def fit_joint(joint: Joint, rest: np.ndarray) -> tuple[Track, ...]:
    """`rest` is a first guess at the errors."""
    problem, rest = joint.problem, rest / joint.size
    options, errors = problem.options, rest[~np.isnan(rest)]
    own = Pilot(errors, 1.25 * np.abs(errors).mean() + 1e-7, 0, 0) if len(errors) > 4 else tune.first_look(problem)
    span = Span(joint.template(problem.series, joint.loadings), joint.y, np.broadcast_to(joint.size, joint.y.shape))
    jobs = []
    for job in tune.start(problem):
        # The pilot saw the series' mean, whose noise is smaller than that of one series.
        law, quantile = job.track.law, getattr(job.track.law, "quantile", 0.5)
        if not options.fixed_scale:
            law = replace(law, scale=own.scale(quantile) if isinstance(law, QuantileLaw) else own.noise)
        jobs.append(job._replace(track=replace(job.track, law=law, info={"floor": own.floor(quantile)})))
    jobs = tune.tune(jobs, span)
    tasks = [
        (
            span,
            job.track.params,
            job.track.law,
            freedom(job, False),
            job.track.info["floor"],
            options.tolerance,
            np.int32(options.max_iterations),
        )
        for job in jobs
    ]
    tracks = []
    for job, (law, last, (mean, cov), info) in zip(jobs, options.placement.map(_posterior, tasks), strict=True):
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise InputError(
                "The joint fit broke down numerically. Look for wild values, and give sds in place of discounts."
            )
        tracks.append(
            Track(job.track.params, law, job.track.info | info, last, smooth={"states": mean, "states_cov": cov})
        )
    return tuple(tracks)


def future_states(template: Template, params: Params, last: Belief, *, steps: int) -> tuple[Array, Array]:
    filtered = forecast(assemble(template, params), last, (steps,))
    return filtered.a, filtered.R
