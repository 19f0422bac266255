"""Adapters for the one-pass filters.

Each kernel takes `(span, params, law, settings, start, carry)` and returns `(online, state, carry, smooth)`.
It starts from the prior when `start` is None, and smooths only when asked.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.classical.monitor import Watch
from dqlm_jax.classical.multiprocess import Mixture, averaged, multiprocess
from dqlm_jax.classical.normal import Normal
from dqlm_jax.data.series import Series
from dqlm_jax.methods.approximate import fit_ep, freedom, scale_priors
from dqlm_jax.methods.problem import Job, Span, Track, trimmed
from dqlm_jax.methods.sites import site_record, trimmed_record
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.quantile.bayes_linear import bayes_linear, map_scale
from dqlm_jax.statespace.assimilate import Online, assimilate, fill_missing
from dqlm_jax.statespace.filter import Filtered, filter_sites
from dqlm_jax.statespace.smoother import smooth, smooth_states
from dqlm_jax.statespace.space import Belief, StateSpace, matching_site

Result = tuple[dict[str, Any], Belief, dict[str, Any], dict[str, Any] | None]


def _online(outputs: Online) -> dict[str, Array]:
    return {"mean": outputs.mean, "variance": outputs.variance, "log_density": outputs.log_density} | outputs.extra


def _record(filtered: Filtered, space: StateSpace) -> dict[str, Any]:
    f, q, _, g, h = filtered.trace
    return site_record(smooth(filtered), matching_site(f, q, g, h), space, filtered.space)


def _moment_filter(
    span: Span, params: Params, law: Any, watch: Any, start: Any, carry: Any, *, smoothing: bool
) -> Result:
    space = assemble(span.template, params)
    watch = watch and watch._replace(**carry.get("watch", {}))
    filtered = assimilate(space, replace(law, **carry.get("law", {})), span.y, span.size, start, watch)
    law, watch = filtered.carry
    carry = {"law": law.learned(), "watch": {"evidence": watch.evidence, "alarmed": watch.alarmed} if watch else {}}
    return _online(filtered.outputs), filtered.last, carry, _record(filtered, space) if smoothing else None


def _bayes_linear(
    span: Span, params: Params, law: Any, latent: Array, start: Any, carry: Any, *, smoothing: bool
) -> Result:
    space = assemble(span.template, params)
    filtered = bayes_linear(space, law, span.y, span.size, latent, None if start is None else Belief(**carry["joint"]))
    predictive, last, (y, seen) = filtered.outputs, filtered.last, fill_missing(span.y)
    online = predictive._asdict() | {
        "log_density": jnp.where(seen, predictive.log_density(y), 0),
        "pit": predictive.cdf(y),
    }
    record = None
    if smoothing:
        F, (mean, cov) = jnp.broadcast_to(space.F, (len(y), space.size)), smooth_states(filtered)
        variance = (F[:, :, None] * cov[:, :-1, :-1] * F[:, None, :]).sum((1, 2))
        record = _record(filtered, space) | {"mean": (F * mean[:, :-1]).sum(1), "variance": variance}
        record = {name: part for name, part in record.items() if not name.startswith("cavity")}
    return (
        online,
        Belief(last.m[:-1], last.C[:-1, :-1], last.noise[:-1, :-1], last.hold),
        {"joint": last._asdict()},
        record,
    )


def _multiprocess(span: Span, params: Params, law: Any, _: None, start: Any, carry: Any, *, smoothing: bool) -> Result:
    space = assemble(span.template, params)
    mixture = None if start is None else Mixture(Belief(**carry["beliefs"]), carry["log_weight"])
    outputs, last = multiprocess(space, law, span.y, span.size, mixture)
    record = None
    if smoothing:
        chance = jnp.concatenate([outputs.extra["revised"][1:], outputs.extra["now"][-1:]])
        used, sites = averaged(space, law, chance, span.y, span.size)
        record = site_record(smooth(filter_sites(used, sites)), sites, space, used)
    return _online(outputs), last.collapse(), {"beliefs": last.beliefs._asdict(), "log_weight": last.log_weight}, record


def _kernel(job: Job) -> tuple[Any, Any]:
    """The filter that continues this method's fits, and its settings."""
    options = job.problem.options
    if options.method == "bayes_linear":
        return _bayes_linear, options.latent_variance or 0.0
    if options.method == "multiprocess":
        return _multiprocess, None
    monitor = options.monitor
    if monitor is None:
        return _moment_filter, None
    threshold = monitor.threshold or (0.005 if options.for_quantiles else 0.135)
    return _moment_filter, Watch(threshold, float(monitor.shift), float(monitor.discount), np.zeros(3), np.False_)


def advance(jobs: list[Job], spans: list[Series], smoothing: bool = False) -> list[Track]:
    """Filter each span: from the prior if it begins the series, and otherwise from the track's last state."""
    tasks, built = [], {}
    for job, series in zip(jobs, spans, strict=True):
        problem, track = job.problem, job.track
        if id(series) not in built:
            built[id(series)] = problem.whole if series is problem.series else problem.span(series)
        start, carry = (None, {}) if series.first == 0 else (track.state, track.carry)
        tasks.append((built[id(series)], track.params, track.law, _kernel(job)[1], start, carry))
    results = jobs[0].problem.options.placement.map(_kernel(jobs[0])[0], tasks, smoothing=smoothing)
    return [
        replace(
            job.track,
            online=trimmed(online, len(series)),
            state=state,
            carry=carry,
            smooth={} if record is None else trimmed_record(record, len(series)),
        )
        for job, series, (online, state, carry, record) in zip(jobs, spans, results, strict=True)
    ]


def with_evidence(track: Track) -> Track:
    return replace(track, info=track.info | {"log_evidence": track.online["log_density"].sum(dtype=float)})


def _map_scale(span: Span, params: Params, law: Any, *settings: Any) -> Array:
    return map_scale(assemble(span.template, params), law, span.y, span.size, *settings)


def with_estimated_law(jobs: list[Job]) -> list[Job]:
    """A filter holds its law fixed, so whatever is free in a quantile law is estimated first."""
    options = jobs[0].problem.options
    if not options.for_quantiles or not freedom(jobs[0], False).any():
        return jobs
    if options.method == "bayes_linear":
        tasks = [
            (job.problem.whole, job.track.params, job.track.law, _kernel(job)[1], scale_priors(job)) for job in jobs
        ]
        laws = [
            replace(job.track.law, scale=s)
            for job, s in zip(jobs, options.placement.map(_map_scale, tasks), strict=True)
        ]
        return [job._replace(track=replace(job.track, law=law)) for job, law in zip(jobs, laws, strict=True)]
    return [
        job._replace(
            track=replace(job.track, law=track.law, info=job.track.info | {"converged": track.info["converged"]})
        )
        for job, track in zip(jobs, fit_ep(jobs), strict=True)
    ]


def learning(job: Job) -> Job:
    """The job with a normal law's free variance learned in conjugate form, from one degree of freedom."""
    law, options = job.track.law, job.problem.options
    if not isinstance(law, Normal) or options.fixed_scale or options.method != "filter":
        return job
    law = replace(law, dof=1.0, ratio=1.0, forgetting=options.variance_discount or 1.0)
    return job._replace(track=replace(job.track, law=law))


def fit_filter(jobs: list[Job], held: bool = False) -> list[Track]:
    if not held:
        jobs = [learning(job) for job in with_estimated_law(jobs)]
    return [with_evidence(track) for track in advance(jobs, [job.problem.series for job in jobs], smoothing=True)]
