"""The adapter for `method="particle"`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.data.series import Series
from dqlm_jax.methods.problem import Job, Span, Track, check_work, trimmed
from dqlm_jax.methods.sequential import with_estimated_law, with_evidence
from dqlm_jax.model.template import Params, assemble
from dqlm_jax.particle.components import cloud_belief, filter_components, first_cloud, sample_backwards
from dqlm_jax.particle.loop import Cloud
from dqlm_jax.sampling.driver import chain_key

_PATHS = 400


def _kernel(
    stream: Array,
    span: Span,
    params: Params,
    law: Any,
    learned: dict[str, tuple[Any, Array]],
    cloud: Cloud | None,
    first: Array,
    *,
    algorithm: str,
    count: int,
    smoothing: bool,
) -> tuple[Any, ...]:
    """`learned` gives the prior and unit of each sd that the particles carry; the system has 1 in its place."""
    keys, template = jax.random.split(chain_key(stream), 4), span.template
    owner: list[int] = []
    names = [name for block in template.blocks if (name := f"{block.name}.sd") in learned]
    for block in template.blocks:
        before = max(owner, default=-1) + 1
        owner += [before + g if g >= 0 and f"{block.name}.sd" in learned else -1 for g in block.groups]
    space = assemble(template, params | {name: jnp.ones_like(params[name]) for name in names})
    if cloud is None:
        draws = [
            learned[name][0].expand(params[name].shape).sample(key, (count,)) / learned[name][1][None]
            for name, key in zip(names, jax.random.split(keys[0], len(names) + 1), strict=False)
        ]
        parameters = jnp.log(jnp.abs(jnp.concatenate(draws, axis=1))).astype(span.y.dtype) if names else None
        cloud = first_cloud(keys[1], space, count, algorithm == "marginal", parameters)
    cloud, record = filter_components(
        keys[2], space, law, span.y, span.size, cloud, first, algorithm, tuple(owner) if names else None, smoothing
    )
    kept = record.summary
    online = {"mean": kept.f, "variance": kept.q, "log_density": record.log_density, "ess": record.ess}
    estimates, at = {}, 0
    for name in names:
        own = cloud.particles["parameters"][:, at : (at := at + len(params[name]))]
        estimates[name] = jnp.sqrt((cloud.weights[:, None] * jnp.exp(2 * own)).sum(0))
    return (
        online,
        cloud_belief(cloud),
        cloud,
        estimates,
        sample_backwards(keys[3], space, kept, _PATHS) if smoothing else None,
    )


def advance(jobs: list[Job], spans: list[Series], smoothing: bool = False) -> list[Track]:
    options = jobs[0].problem.options
    marginal = options.for_quantiles and options.algorithm in (None, "liu_west")
    algorithm, count = (
        "marginal" if marginal else options.algorithm or "bootstrap",
        options.particles or (1000 if marginal else 10_000),
    )
    tasks = []
    for job, series in zip(jobs, spans, strict=True):
        problem, track = job.problem, job.track
        check_work(max(count, len(series) * smoothing), problem.layout.model.size, True)
        check_work(256 * len(series) * smoothing, problem.layout.model.size, False, "The particle smoother")
        found = problem.layout.hyperparameters()
        cloud = None if series.first == 0 else Cloud(track.carry["particles"], track.carry["weights"])
        learned = {name: (prior, found.units[name]) for name, prior in found.priors.items()}
        tasks.append(
            (job.seed(), problem.span(series), track.params, track.law, learned, cloud, np.int32(series.first))
        )
    results = options.placement.map(_kernel, tasks, algorithm=algorithm, count=count, smoothing=smoothing)
    tracks = []
    for job, series, (online, state, cloud, estimates, backward) in zip(jobs, spans, results, strict=True):
        rows, smooth, draws = len(series), {}, {}
        if backward is not None:
            paths, states, cov = (part[:rows] for part in backward)
            smooth = {"mean": paths.mean(1), "variance": paths.var(1), "states": states, "states_cov": cov}
            draws = {"paths": {"path": paths.T[None]}, "stride": 1}
        params, online = job.track.params | estimates, trimmed(online, rows)
        tracks.append(
            replace(
                job.track, params=params, online=online, state=state, carry=cloud._asdict(), smooth=smooth, draws=draws
            )
        )
    return tracks


def fit_particle(jobs: list[Job], held: bool = False) -> list[Track]:
    jobs = jobs if held else with_estimated_law(jobs)
    return [with_evidence(track) for track in advance(jobs, [job.problem.series for job in jobs], smoothing=True)]
