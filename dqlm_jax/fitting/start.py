"""A problem's jobs, at first guesses of their hyperparameters and their law."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from dqlm_jax.data.pilot import Pilot, noise_of, percentiles, slow_slope_gain
from dqlm_jax.data.scaling import tame
from dqlm_jax.data.smoothing import WINDOW
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.filter import Filter
from dqlm_jax.families.common.family import Clues
from dqlm_jax.families.normal import NormalFamily
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.keys import SCALE, SD, Params
from dqlm_jax.problem.options import Options
from dqlm_jax.problem.problem import Problem

_REHEARSAL_STEPS = 60
"""A rehearsal has only to find the right order of magnitude."""
_UNLOOKED = Pilot(np.zeros(2), 1.0, 1.0, 1.0)
"""Stands for the look at the data where everything is given, so that nothing rests on it."""


def _rehearsed(problem: Problem) -> tuple[Pilot, Params]:
    """The pilot and the hyperparameters that the same model has under normal errors.

    Least squares cannot follow a component with dynamics of its own, and takes what it does for a moving level.
    """
    own, engine = problem.options, Filter()
    options = Options(
        NormalFamily(),
        tune_steps=_REHEARSAL_STEPS,
        interventions=own.interventions,
        device=own.device,
        batching=own.batching,
    )
    calm = replace(problem.series, y=np.where(np.isnan(tame(problem.y)), np.nan, problem.series.y))
    twin = replace(problem, series=calm, options=options, engine=engine, quantiles=())
    (job,) = tune(start(twin))
    (run,) = engine.whole_passes([job], smoothing=False)
    errors = np.asarray((twin.y - run.online.mean) / twin.sizes())[twin.scored()][-WINDOW:]
    if not (job.tuned and len(errors) > 2 and np.isfinite(errors).all() and np.ptp(errors) > 0):
        return problem.look.pilot, {}
    measured = [value for key, value in job.params.items() if key in problem.layout.level_sds]
    level, slope = np.append(measured[0] if measured else [], [0.0, 0.0])[:2]
    noise = noise_of(errors)
    return Pilot(errors, noise, level, max(slope, noise * slow_slope_gain(len(errors)) ** 2)), job.params


def start(problem: Problem) -> list[Job]:
    """One job a quantile, or one in all for a classical family."""
    family, layout, found = problem.family, problem.layout, problem.layout.hyperparameters
    settled = problem.plan is not None or not (family.unknown or found.open or found.priors)
    rehearsed: Params = {}
    if settled:
        pilot = _UNLOOKED
    elif family.for_quantiles and (layout.nonlinear or any(part.has_dynamics for part in layout.model)):
        pilot, rehearsed = _rehearsed(problem)
    else:
        pilot = problem.look.pilot
    errors = cache(lambda: percentiles(pilot.errors) if rehearsed else problem.look.local_errors())
    clues, jobs = Clues(pilot, errors, problem.y, problem.units, problem.placement), []
    for stream, quantile in enumerate(problem.labels or (0.5,)):
        law = problem.engine.first_law(problem, family.first_law(clues, quantile))
        guesses: Params = {}
        if not settled:
            drift = pilot.drift(quantile) if family.for_quantiles else pilot.level_sd
            guesses = layout.first_guesses(problem.prior, pilot, drift, int(problem.seen.sum()))
        if rehearsed:
            # A quantile may move where the mean is still, so a rehearsed sd only ever raises its guess.
            guesses = {k: np.maximum(rehearsed[k], x) if k.name == SD else rehearsed[k] for k, x in guesses.items()}
        floor, scale = pilot.floor(quantile) * family.for_quantiles, float(law.parameters().get(SCALE, 1.0))
        jobs.append(Job(problem, found.given | guesses, law, stream, floor, scale))
    return jobs
