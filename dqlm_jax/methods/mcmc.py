"""The adapter for the samplers: chains in chunks, running moments, thinning and diagnostics."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from dqlm_jax.base.progress import progress_bar
from dqlm_jax.methods import sequential
from dqlm_jax.methods.approximate import fit_ep, freedom, scale_priors
from dqlm_jax.methods.options import LOCATION
from dqlm_jax.methods.problem import Job, Track, check_work, trimmed
from dqlm_jax.model.layout import pad_rows
from dqlm_jax.sampling.disturbances import DISTURBANCES
from dqlm_jax.sampling.driver import Draw, Moments, run_chunk, start_chain
from dqlm_jax.sampling.gibbs import GIBBS
from dqlm_jax.sampling.moves import Nuts
from dqlm_jax.sampling.target import Target
from dqlm_jax.statespace.space import Belief

PATH_BUDGET = 2**24
"""The most values of sampled paths that a fit keeps. Past it they are thinned; moments still use every sweep."""


def _level(job: Job) -> tuple[np.ndarray, np.ndarray] | None:
    """The level's direction in the state and the prior precision times it, if the prior lets the level move alone."""
    layout, prior = job.problem.layout, job.problem.prior
    if layout.level is None or any(getattr(part, "shrinkage", None) for part in layout.model):
        return None
    direction = np.eye(layout.model.size)[layout.level]
    cov = prior.centring @ prior.cov @ prior.centring.T
    pull = np.linalg.lstsq(cov, direction, rcond=1e-14)[0]
    return (direction, pull) if np.allclose(cov @ pull, direction, atol=1e-6) else None


def build_target(job: Job, held: bool) -> Target:
    problem, track = job.problem, job.track
    options, found = problem.options, problem.layout.hyperparameters()
    mixture = options.likelihood in LOCATION
    span = problem.whole if mixture else problem.span(problem.series, pad=False)
    priors = {} if held else found.priors
    free_scale, free_skewness = (bool(free) and mixture for free in freedom(job, held))
    return Target(
        span.template,
        track.params,
        priors,
        {name: found.units[name] for name in priors},
        track.law,
        scale_priors(job),
        span.y,
        span.size,
        pad_rows(track.smooth["mean"], len(span.y)),
        np.int32(options.warmup),
        _level(job) if free_skewness else None,
        options.scale_discount,
        free_scale,
        free_skewness,
        Nuts(options.warmup, dense=mixture and sum(track.params[name].size for name in priors) <= 6)
        if options.method == "nuts"
        else None,
    )


def _merged(a: Moments | None, b: Moments) -> Moments:
    """The moments of two sets of draws together (Chan, Golub and LeVeque, 1979)."""
    b = jax.tree.map(lambda x: np.asarray(x, float), b)
    if a is None:
        return b
    count = a.count + b.count
    gap, path_gap, both = b.states - a.states, b.paths["path"] - a.paths["path"], a.count * b.count / count
    return Moments(
        count,
        a.states + gap * b.count / count,
        a.states_square + b.states_square + both * gap[:, :, None] * gap[:, None, :],
        jax.tree.map(lambda x, y: x + (y - x) * b.count / count, a.paths, b.paths),
        a.path_square + b.path_square + both * path_gap**2,
    )


def _diagnostics(draws: dict[str, Any]) -> dict[str, Any]:
    """The worst split R-hat and the least ESS over the hyperparameters and a dozen times of the path."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    columns = [x.reshape(*x.shape[:2], -1) for x in (*draws["scalars"].values(), draws["probe"])]
    values = np.concatenate(columns, axis=2).astype(float)
    values = values[:, :, values.std(axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))]
    # Ranks make both robust to heavy tails (Vehtari et al., 2021).
    ranks = values.reshape(-1, values.shape[2]).argsort(0).argsort(0).reshape(values.shape).astype(float)
    r_hat, ess = (
        split_gelman_rubin(ranks).max(initial=1),
        np.abs(effective_sample_size(ranks)).min(initial=ranks[..., :1].size),
    )
    diverged = int(draws["statistics"].get("diverging", np.zeros(1)).sum())
    return {"r_hat": r_hat, "ess": ess, "divergences": diverged, "converged": r_hat < 1.05 and ess >= 100}


def _finished(job: Job, moments: Moments, draws: dict[str, Any]) -> Track:
    """The track with hyperparameters at their posterior means, which later forecasts and updates hold."""
    rows, track, scalars = len(job.problem), job.track, draws["scalars"]
    means = {
        name: np.sqrt((x**2).mean((0, 1))) if name.endswith(".sd") else x.mean((0, 1)) for name, x in scalars.items()
    }
    law = replace(track.law, **{name: means.pop(name) for name in ("scale", "skewness") if name in means})
    cov = moments.states_square[:rows] / (moments.count - 1)
    smooth = trimmed(
        moments.paths | {"variance": moments.path_square / (moments.count - 1), "states": moments.states}, rows
    )
    smooth |= {"mean": smooth.pop("path"), "states_cov": cov}
    if "scale_path" in smooth:
        law = replace(law, scale=smooth["scale_path"][-1])
    state = Belief(smooth["states"][-1], cov[-1], np.zeros_like(cov[-1]), np.False_)
    info = {name: track.info[name] for name in ("floor", "first_scale", "tuned") if name in track.info}
    return Track(track.params | means, law, info | _diagnostics(draws), state, smooth=smooth, draws=draws)


def fit_mcmc(jobs: list[Job], held: bool = False) -> list[Track]:
    options = jobs[0].problem.options
    placement, chains = options.placement, options.chains
    for job in jobs:
        check_work(len(job.problem), job.problem.layout.model.size, True)
    if freedom(jobs[0], held)[1]:
        starts = fit_ep(
            [job._replace(problem=replace(job.problem, options=replace(options, tolerance=0.1))) for job in jobs]
        )
    else:
        starts = sequential.advance(jobs, [job.problem.series for job in jobs], smoothing=True)
    jobs = [job._replace(track=track) for job, track in zip(jobs, starts, strict=True)]
    sampler = GIBBS if options.likelihood in LOCATION else DISTURBANCES
    runs = [
        (target, job.seed(chain)) for job in jobs for target in [build_target(job, held)] for chain in range(chains)
    ]
    states = placement.map(start_chain, runs, sampler=sampler)

    longest = max(len(target.y) for target, _ in runs)
    capacity = 250 if longest <= 2048 else 50 if longest <= 200_000 else 5
    strides = [_stride(job) for job in jobs]
    moments: list[Any] = [None] * len(jobs)
    kept: list[list[Any]] = [[] for _ in runs]
    total = options.warmup + options.draws * options.thin
    edges = [*range(0, options.warmup, capacity), *range(options.warmup, total, capacity), total]
    with progress_bar(f"Sampling {chains} chains", total, options.progress) as tick:
        for first, stop in pairwise(edges):
            tasks = [
                (target, state, seed, np.int32(first), np.int32(stop - first))
                for (target, seed), state in zip(runs, states, strict=True)
            ]
            results = placement.map(run_chunk, tasks, sampler=sampler, capacity=capacity)
            states = [state for state, _, _ in results]
            for run, (_, chunk, rows) in enumerate(results if first >= options.warmup else ()):
                index = run // chains
                moments[index] = _merged(moments[index], chunk)
                sweeps = np.arange(first, stop) - options.warmup
                kept[run].append(_thinned(rows, sweeps, options.thin, strides[index], len(jobs[index].problem)))
            tick(stop - first)
    tracks = []
    for index, job in enumerate(jobs):
        each = [jax.tree.map(lambda *parts: np.concatenate(parts), *kept.pop(0)) for _ in range(chains)]
        draws = jax.tree.map(lambda *parts: np.stack(parts), *each) | {"stride": strides[index]}
        tracks.append(_finished(job, moments[index], draws))
    return tracks


def _stride(job: Job) -> int:
    problem, options = job.problem, job.problem.options
    values = options.chains * options.draws * len(problem) * max(len(problem.quantiles), 1)
    return int(np.clip(-(-values // PATH_BUDGET), 1, max(1, options.chains * options.draws // 200)))


def _thinned(rows: Draw, sweeps: np.ndarray, thin: int, stride: int, length: int) -> dict[str, Any]:
    often, seldom = np.flatnonzero(sweeps % thin == 0), np.flatnonzero(sweeps % (thin * stride) == 0)
    probes = np.unique(np.linspace(0, length - 1, 12).astype(int))
    return {
        "scalars": {name: x[often] for name, x in rows.scalars.items()},
        "statistics": {name: x[often] for name, x in rows.statistics.items()},
        "probe": rows.paths["path"][np.ix_(often, probes)],
        "paths": {name: x[seldom, :length] for name, x in rows.paths.items()},
    }
