"""Starting values for each quantile, and the tuning of whatever the model leaves open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.classical.multiprocess import multiprocess
from dqlm_jax.data.scaling import tame
from dqlm_jax.methods import guesses, link_scale, sequential
from dqlm_jax.methods.first_look import first_look, local_errors, percentiles
from dqlm_jax.methods.options import Options
from dqlm_jax.methods.problem import Job, Problem, Span, Track
from dqlm_jax.model.layout import pad_rows
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.template import Params
from dqlm_jax.quantile.laws import QuantileLaw
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.tuning.pilot import WINDOW, Pilot

_REHEARSAL_STEPS = 60
"""A rehearsal has only to find the right order of magnitude."""


def _rehearsed(problem: Problem, pilot: Pilot) -> tuple[Pilot, Params]:
    """The pilot and the hyperparameters that the same model has under normal errors.

    Least squares cannot follow a component with dynamics of its own, and takes what it does for a moving level.
    """
    options = Options(likelihood="normal", method="filter", tune_steps=_REHEARSAL_STEPS)
    options = replace(
        options, **{name: getattr(problem.options, name) for name in ("interventions", "device", "batching")}
    )
    calm = replace(problem.series, y=np.where(np.isnan(tame(problem.y)), np.nan, problem.series.y))
    twin = replace(problem, series=calm, options=options, quantiles=())
    (job,) = tune(start(twin))
    (track,) = sequential.advance([job], [twin.series])
    errors = ((twin.y - track.online["mean"]) / twin.sizes(twin.series))[scored(twin, 1)][-WINDOW:]
    if not (track.info["tuned"] and len(errors) > 2 and np.isfinite(errors).all() and np.ptp(errors) > 0):
        return pilot, {}
    measured = [value for key, value in track.params.items() if _is_measured(problem, key)]
    level, slope = np.append(measured[0] if measured else [], [0.0, 0.0])[:2]
    noise = 1.25 * float(np.abs(errors).mean())
    return Pilot(errors, noise, level, max(slope, noise * min(8 / len(errors), 0.15) ** 2)), track.params


def start(problem: Problem) -> list[Job]:
    """One job a quantile, or one in all for a classical family, at first guesses."""
    options, layout, found = problem.options, problem.layout, problem.layout.hyperparameters()
    given = options.scale / layout.spread if options.fixed_scale else None
    law_known = (
        given is not None
        or options.shape is not None
        or options.likelihood in ("poisson", "binomial", "pareto", "beta")
    )
    settled = law_known and not found.open and not found.priors
    pilot, normal = Pilot(np.zeros(2), 1.0, 1.0, 1.0) if settled else first_look(problem), {}  # type: ignore[var-annotated]
    if options.for_quantiles and not settled and (layout.nonlinear or any(part.has_dynamics for part in layout.model)):
        pilot, normal = _rehearsed(problem, pilot)
    searches = options.likelihood == "exal" and options.skewness is None and options.initial_skewness is None
    errors = None if not searches else percentiles(pilot.errors) if normal else local_errors(problem)
    count, jobs = int((~np.isnan(problem.y)).sum()), []
    for stream, quantile in enumerate(problem.quantiles if options.for_quantiles else [None]):
        drift = pilot.level_sd if quantile is None or settled else pilot.drift(quantile)
        if quantile is None:
            law, floor = guesses.classical_law(problem, given or pilot.noise), 0.0
        else:
            law = QuantileLaw(quantile, given or pilot.scale(quantile), guesses.skewness(problem, quantile, errors))
            floor = pilot.floor(quantile)
        params = {} if settled else guesses.hyperparameters(problem, found, pilot, drift, count)
        # A quantile may move where the mean is still, so a rehearsed sd only ever raises its guess.
        params |= {
            key: np.maximum(normal[key], x) if key.endswith(".sd") else normal[key]
            for key, x in params.items()
            if normal
        }
        info = {"floor": floor, "first_scale": getattr(law, "scale", 1.0)}
        jobs.append(Job(problem, Track(found.given | params, law, info), stream))
    return jobs


def burn_in(problem: Problem) -> int:
    """How many first observations to leave unscored: those in which the filter is still finding the state."""
    model, count = problem.layout.model, int((~np.isnan(problem.y)).sum())
    vague = [part for part in model if part.prior_cov is None]
    longest = max((part.period for part in vague if isinstance(part, Seasonal)), default=0)
    states = sum(part.size for part in vague)
    return int(min(max(3 * states if problem.options.for_quantiles else states, min(longest, 60)), count // 3))


def scored(problem: Problem, horizon: int) -> np.ndarray:
    """Which observations a forecast loss counts."""
    seen = ~np.isnan(problem.y)
    return seen & (np.cumsum(seen) > burn_in(problem)) & (np.arange(len(seen)) >= horizon)


def _unconstrained(key: str, value: np.ndarray) -> np.ndarray:
    name = key.rpartition(".")[2]
    return (
        np.log(value / (1 - value))
        if name in ("discount", "decay")
        else np.arctanh(value)
        if name == "coefficients"
        else np.log(value)
    )


def _objective(job: Job, span: Span | None) -> Any:
    from dqlm_jax.tuning.gradient import Objective

    problem, track = job.problem, job.track
    options, law, span = problem.options, track.law, span or problem.whole
    found = problem.layout.hyperparameters()
    free = {key: _unconstrained(key, track.params[key]) for key in found.open}
    floor, horizon = np.nan, 1
    if options.for_quantiles:
        horizon = tuning_horizon(problem)
        if options.likelihood == "exal" and not (options.fixed_scale and options.skewness is not None):
            law, floor = replace(law, skewness=None), track.info["floor"]
        elif not options.fixed_scale:
            floor = track.info["floor"]
    free |= {f".{name}": np.log(getattr(law, name)) for name in free_in_law(job)}
    width = {
        key: 1.0 if options.for_quantiles and _is_measured(problem, key) else 2.0 if options.for_quantiles else 4.0
        for key in free
    }
    given = {key: value for key, value in track.params.items() if key not in free}
    rows = scored(problem, horizon) & ~link_scale.in_transit(problem)
    rows = pad_rows(rows, len(span.y), False)
    rows = rows if span.y.ndim == 1 else rows[:, None] & ~np.isnan(span.y)
    units = {key: found.units[key] for key in found.priors}
    walls = link_scale.walls(problem, list(free))
    return Objective(span.template, given, free, width, walls, found.priors, units, law, span.y, span.size, rows, floor)


def _is_measured(problem: Problem, key: str) -> bool:
    """Whether the pilot estimated this one, so that its guess deserves more weight."""
    return any(isinstance(part, Trend) and key == f"{block.name}.sd" for block, part in problem.layout.pairs())


def tuning_horizon(problem: Problem) -> int:
    """A model with Memory is tuned one step ahead: its longer forecasts are calibrated on their own errors."""
    return 1 if problem.memory else problem.options.tune_horizon


def free_in_law(job: Job) -> list[str]:
    options, law = job.problem.options, job.track.law
    if options.for_quantiles:
        return []
    return ["scale"] * (hasattr(law, "scale") and not options.fixed_scale) + ["shape"] * (
        hasattr(law, "shape") and not options.shape
    )


def tune(jobs: list[Job], span: Span | None = None) -> list[Job]:
    """Tune what is open, all jobs in one batch: a quantile by its check loss, a classical family by its evidence.

    `span` replaces the problem's own data, as the vector observations of a joint fit do.
    """
    chosen = [i for i, job in enumerate(jobs) if job.problem.layout.hyperparameters().open or free_in_law(job)]
    if not chosen:
        return jobs
    from dqlm_jax.tuning import gradient

    options, jobs = jobs[0].problem.options, list(jobs)
    steps = np.int32(options.tune_steps or (30 if options.for_quantiles else 120))
    engine = multiprocess if options.method == "multiprocess" else assimilate
    for horizon in {tuning_horizon(jobs[i].problem) for i in chosen}:
        members = [i for i in chosen if tuning_horizon(jobs[i].problem) == horizon]
        for i in members:
            if not scored(jobs[i].problem, horizon).any():
                raise InputError(f"Tuning {horizon} steps ahead needs more than {horizon} observations.")
        tasks = [(_objective(jobs[i], span), steps) for i in members]
        results = options.placement.map(
            gradient.tune, tasks, horizon=horizon if options.for_quantiles else None, engine=engine
        )
        for i, (params, law, descent) in zip(members, results, strict=True):
            track = jobs[i].track
            if options.for_quantiles:
                law = track.law if options.fixed_scale else replace(track.law, scale=law.scale)
                # A trend that happened to hold still must stay able to move: the filter's steps are bounded,
                # so too little noise costs far more later than it saves now.
                params |= {
                    key: np.maximum(params[key], 0.6 * track.params[key])
                    for key in params
                    if _is_measured(jobs[i].problem, key) and key in jobs[i].problem.layout.hyperparameters().open
                }
            info = track.info | {"tuned": np.isfinite(descent.loss), "rejected_steps": descent.rejected}
            jobs[i] = jobs[i]._replace(track=replace(track, params=params, law=law, info=info))
    return jobs
