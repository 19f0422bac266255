"""Tune whatever the model leaves open: a quantile by its check loss, a classical family by its evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.devices import Gain
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.records import narrowed
from dqlm_jax.engines.common.job import Job
from dqlm_jax.families.common.family import Wall
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.keys import SD, Key, Params
from dqlm_jax.problem.problem import Problem

if TYPE_CHECKING:
    from dqlm_jax.tuning.gradient import Objective

_GAIN = Gain(2.0, 10)
_LEAST_LEVEL_SD = 0.6
"""A tuned level keeps this share of its first sd. The filter's steps are bounded, so one that happened to hold still
would lose far more later than it saves now."""


class _ByEvidence:
    steps = 120
    """The evidence is smooth enough to be worth climbing to the top."""

    def horizon(self, problem: Problem) -> int | None:
        return None

    def width(self, problem: Problem, key: Key) -> float:
        """The sd of the penalty about the first guess, on the log scale. This one only keeps a value finite."""
        return 4.0

    def law(self, job: Job) -> tuple[ObservationLaw, float]:
        """The law to tune under, and the floor of its scale if that is calibrated on the way."""
        return job.law, np.nan

    def finished(self, job: Job, params: Params, law: ObservationLaw) -> Job:
        return replace(job, params=params, law=law)


class _ByCheckLoss(_ByEvidence):
    steps = 30
    """The check loss is rough, and further steps only fit its noise."""

    def horizon(self, problem: Problem) -> int:
        """A model that looks back is tuned one step ahead: its longer forecasts are calibrated on their own errors."""
        return 1 if problem.model.looks_back else problem.options.tune_horizon or 1

    def width(self, problem: Problem, key: Key) -> float:
        """The check loss overfits a short series, and a guess that the pilot measured deserves most weight."""
        return 1.0 if key in problem.layout.level_sds else 2.0

    def law(self, job: Job) -> tuple[ObservationLaw, float]:
        """A law that is still to be estimated gives way to a calibrated AL."""
        return (
            (replace(narrowed(job.law, QuantileLaw), skewness=None), job.floor) if any(job.free) else super().law(job)
        )

    def finished(self, job: Job, params: Params, law: ObservationLaw) -> Job:
        layout = job.problem.layout
        for key in set(layout.level_sds) & set(layout.hyperparameters.open):
            params[key] = np.maximum(params[key], _LEAST_LEVEL_SD * job.params[key])
        if job.free.scale:
            job = replace(job, law=replace(narrowed(job.law, QuantileLaw), scale=narrowed(law, QuantileLaw).scale))
        return replace(job, params=params)


def _walls(problem: Problem) -> dict[Key, Wall]:
    family, walls = problem.family, problem.family.walls(int(problem.seen.sum()))
    if family.usual_sd is not None:
        for block in problem.layout.blocks:
            usual = family.usual_sd * block.by_group(np.asarray(problem.prior.typical)[block.at])
            walls[block.key(SD)] = Wall(np.log(usual), 2.0)
    return walls


def _counted(problem: Problem, horizon: int) -> Array:
    rows, span = problem.scored(horizon), problem.whole
    if not rows.any():
        raise InputError(f"Tuning {horizon} steps ahead needs more than {horizon} observations.")
    if problem.layout.hyperparameters.open:
        rows[problem.seen] &= ~problem.family.unscored(problem.y[problem.seen], problem.sizes()[problem.seen])
    return pad_rows(rows, len(span.y), False)


def _objective(job: Job, way: _ByEvidence) -> Objective:
    from dqlm_jax.tuning.gradient import Objective

    problem, (law, floor) = job.problem.for_tuning(), way.law(job)
    found, span, values = problem.layout.hyperparameters, problem.whole, law.parameters() | job.params
    free = {key: key.kind.free(values[key]) for key in (*found.open, *problem.family.tuned)}
    return Objective(
        span.template,
        {key: value for key, value in job.params.items() if key not in free},
        free,
        {key: way.width(problem, key) for key in free},
        {key: wall for key, wall in _walls(problem).items() if key in free},
        found.priors,
        {key: found.units[key] for key in found.priors},
        law,
        span.y,
        span.size,
        _counted(problem, way.horizon(problem) or 1),
        floor,
    )


def tune(given: Sequence[Job]) -> list[Job]:
    """Jobs that share their options, all in one batch."""
    jobs, first = list(given), given[0].problem
    chosen = [i for i, job in enumerate(jobs) if job.problem.is_tuned or first.family.tuned]
    chosen = [i for i in chosen if jobs[i].climate is None]
    if not chosen:
        return jobs
    from dqlm_jax.tuning import gradient

    way = _ByCheckLoss() if first.family.for_quantiles else _ByEvidence()
    steps = np.int32(first.options.tune_steps or way.steps)
    for horizon in {way.horizon(jobs[i].problem) for i in chosen}:
        members = [i for i in chosen if way.horizon(jobs[i].problem) == horizon]
        tasks = [(_objective(jobs[i], way), steps) for i in members]
        results = first.placement.batch(
            gradient.tune, tasks, _GAIN, horizon=horizon, log_densities=first.engine.log_densities
        )
        for i, (params, law, descent) in zip(members, results, strict=True):
            jobs[i] = replace(way.finished(jobs[i], params, law), tuned=bool(np.isfinite(descent.loss)))
    return jobs
