"""A posterior kept as its sites, and what the core can recompute from them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.methods.problem import Job, Span, check_work
from dqlm_jax.model.layout import pad_rows
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.sampling.driver import chain_key
from dqlm_jax.statespace.filter import Filtered, filter_sites
from dqlm_jax.statespace.sampler import sample_path
from dqlm_jax.statespace.smoother import Smoothed, smooth_states
from dqlm_jax.statespace.space import Sites, StateSpace

_SYSTEM = ("F", "G", "W", "m0", "C0", "discount", "ceiling", "inflation", "drift", "offset")
_TIMED = {"F": 2, "G": 3, "W": 3, "inflation": 1, "drift": 2, "offset": 1}


def site_record(smoothed: Smoothed, sites: Sites, original: StateSpace, used: StateSpace) -> dict[str, Any]:
    """A track's `smooth`. "system" holds the parts of the system that the engine changed, as by linearising."""
    system = {name: getattr(used, name) for name in _SYSTEM if getattr(used, name) is not getattr(original, name)}
    return smoothed._asdict() | sites._asdict() | {"system": system}


def _resized(record: dict[str, Any], resize: Any) -> dict[str, Any]:
    system = {name: resize(part) if part.ndim == _TIMED.get(name) else part for name, part in record["system"].items()}
    return {name: resize(part) for name, part in record.items() if name != "system"} | {"system": system}


def trimmed_record(record: dict[str, Any], rows: int) -> dict[str, Any]:
    return _resized(record, lambda part: part[:rows])


def _replay(span: Span, params: Params, sites: Sites, system: dict[str, Array]) -> Filtered:
    space = replace(assemble(span.template, params), bends=None, inputs=None, **system)
    return filter_sites(replace(space, bands=None) if "G" in system else space, sites, ~jax.numpy.isnan(span.y))


def _states(span: Span, *posterior: Any) -> tuple[Array, Array]:
    size = span.template.noise_shape.shape[0]
    mean, cov = smooth_states(_replay(span, *posterior))
    return mean[:, :size], cov[:, :size, :size]


def _paths(stream: Array, span: Span, params: Params, sites: Sites, system: dict[str, Array], *, draws: int) -> Array:
    filtered, size = _replay(span, params, sites, system), span.template.noise_shape.shape[0]

    def draw(key: Array) -> Array:
        path = sample_path(key, filtered, sites)
        # A state past the model's own is the latent variable of the Bayes linear filter, and no part of the quantile.
        return path.signal if path.states.shape[1] == size else (path.states[:, :size] * span.template.F).sum(1)

    return lax.map(draw, jax.random.split(chain_key(stream), draws))


def _standardised_errors(*posterior: Any) -> Array:
    trace = _replay(*posterior).trace
    return trace.g / jax.numpy.sqrt(trace.h)


def _posterior(job: Job) -> tuple[Any, ...]:
    span, smooth = job.problem.whole, job.track.smooth
    sites = Sites(*(pad_rows(smooth[name], len(span.y), 0.0) for name in Sites._fields))
    system = _resized({"system": smooth.get("system", {})}, lambda part: pad_rows(part, len(span.y)))["system"]
    return span, job.track.params, sites, system


def state_moments(jobs: list[Job]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each job's smoothed state means (T, p) and covariances (T, p, p)."""
    problem = jobs[0].problem
    if "states" in jobs[0].track.smooth:
        return [(job.track.smooth["states"], job.track.smooth["states_cov"]) for job in jobs]
    check_work(len(problem), problem.layout.model.size, True, "Splitting the fit into states")
    results = problem.options.placement.map(_states, [_posterior(job) for job in jobs])
    return [(mean[: len(problem)], cov[: len(problem)]) for mean, cov in results]


def path_draws(jobs: list[Job], draws: int, seed: int) -> np.ndarray:
    """Draws of each job's signal, shape (job, draw, T)."""
    problem, batch = jobs[0].problem, 100
    tasks = [
        (np.array([seed, job.stream, k], np.uint32), *_posterior(job))
        for job in jobs
        for k in range(-(-draws // batch))
    ]
    paths = np.stack(problem.options.placement.map(_paths, tasks, draws=batch))
    return paths.reshape(len(jobs), -1, paths.shape[-1])[:, :draws, : len(problem)]


def standardised_errors(job: Job) -> np.ndarray:
    """One-step errors of the sites, over their sds."""
    problem = job.problem
    return problem.options.placement.run(_standardised_errors, *_posterior(job))[: len(problem)][~np.isnan(problem.y)]
