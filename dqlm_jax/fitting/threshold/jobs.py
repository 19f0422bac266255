"""From a problem's first jobs to those of its threshold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.smoothing import QUIET, Waves
from dqlm_jax.data.spread import INDEX, Spread
from dqlm_jax.distributions import host
from dqlm_jax.engines.common.job import Job
from dqlm_jax.families.common.quantile import QuantileFamily, QuantileLaw
from dqlm_jax.fitting.threshold.level import Level, Pace
from dqlm_jax.fitting.threshold.others import Others
from dqlm_jax.fitting.threshold.prior import borrowed_prior
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.problem.problem import Problem
from dqlm_jax.threshold import smoother
from dqlm_jax.threshold.climate import SCORES, Climate, correlations
from dqlm_jax.threshold.design import Design
from dqlm_jax.threshold.quantile import BASELINE_HARMONICS, quantile_of
from dqlm_jax.threshold.survey import FEWEST, Survey, may_persist

_IGNORED = 0.05
"""A survey is redone if a level of given noise would leave this share of the weather's variance unfollowed."""
_EVEN = 1.02
"""A spread that stays within this factor is taken as constant."""
_AS_GOOD_AS_STILL = 0.5
"""A component is still if its gain is under this over the number of observations."""


class _Found(NamedTuple):
    survey: Survey
    params: Params
    """The open hyperparameters beside the level's."""
    variance: float
    """Of the centre's errors, at which those were chosen."""


def applies(problem: Problem) -> bool:
    """Whether a survey could change its fit. A series that is tiny or constant shows no weather to allow for."""
    family, y = problem.family, problem.y[problem.seen]
    if not (problem.is_threshold and isinstance(family, QuantileFamily) and len(y) >= FEWEST and np.ptp(y) > QUIET):
        return False
    # With every setting given and no target asked for, a paper's method estimates its scale as published.
    published = problem.options.by_default and not problem.engine.calibrates
    return _chooses(problem) or (family.scale_is_a_rate and not published and may_persist(problem.look.anomalies))


def _chooses(problem: Problem) -> bool:
    """Whether the user left any of the model to the fit."""
    return bool(problem.layout.hyperparameters.open) or problem.automatic or problem.options.baseline is not None


def _centre_pace(survey: Survey, level: Level) -> Pace:
    centre, vague = survey.centre, np.zeros(len(survey.centre.power), bool)
    return level.pace(survey, centre.spectrum.weather, centre.spectrum.level, centre.power, vague)


def _surveyed(job: Job, level: Level, others: Others) -> _Found:
    """First with all that is open held still; then again, if the model turns out to move otherwise than that took."""
    problem, t = job.problem, np.flatnonzero(job.problem.seen)
    y, sizes, seasonal = problem.y[t], problem.sizes()[t], not problem.model.looks_back
    columns, noise = problem.series.columns, problem.look.pilot.noise**2
    design = Design.of(problem.model, t, columns, problem.jumps, noise**0.5)
    known = np.exp(columns[INDEX][t]) if INDEX in columns else 1.0
    period = (level.timescale or 0.0) if level.key or level.block is None else np.inf
    rest = others.without(others.dynamic, y, sizes, job.params | others.at({}, noise), noise)
    survey = Survey.of(problem.model.calmed(rest, t, columns), design, period, seasonal, known)

    pace, sizes = _centre_pace(survey, level), sizes * survey.spreads / known
    variance = float(survey.centre.power.max(initial=pace.variance))
    params, calm = job.params | level.params(Pace(pace.gains, variance)), y - rest + survey.calmed
    gains: dict[Key, Values] = {}
    if others.open:
        gains = others.chosen(calm, sizes, params, variance, level.timescale or 0.0, survey.dependent)
    chosen, spectrum = others.at(gains, variance), survey.centre.spectrum
    moving = others.moving(params | chosen, variance)
    limit = period if level.is_open or level.key is None else smoother.period_of(pace.gains)
    ignored = (spectrum.level - spectrum.slower_than(limit).level).sum() > _IGNORED * spectrum.weather.sum()
    if moving or (ignored and limit != period):
        rest = others.without([*others.dynamic, *moving], y, sizes, params | chosen, variance)
        survey = Survey.of(problem.model.calmed(rest, t, columns), design, limit, seasonal, known)
    return _Found(survey, chosen, variance)


def _borrowing(job: Job, found: _Found, level: Level, others: Others) -> np.ndarray:
    """Which of the design's terms may take a prior from the survey: those of still components that were given none."""
    layout, owners = job.problem.layout, found.survey.design.owners
    default = [part.prior_mean is None and part.prior_cov is None and not part.shrunk for part in layout.model]
    quickest, params = _AS_GOOD_AS_STILL / len(found.survey.y), job.params | found.params
    still = [block == level.block or others.gain(block, params, found.variance) < quickest for block in layout.blocks]
    return np.asarray(np.append(np.logical_and(default, still), False)[owners])


def _may_borrow(problem: Problem, others: Others) -> bool:
    """A model that is wholly given keeps its vague prior, so that its one-step forecasts do not look ahead."""
    trend = next((part for part in problem.model if part.carries_level), None)
    plain = trend is not None and trend.prior_mean is None and trend.prior_cov is None
    return _chooses(problem) and plain and not others.dynamic and not problem.jumps


def _job(job: Job, problem: Problem, found: _Found, level: Level, others: Others, holds: bool) -> Job:
    survey, law = found.survey, narrowed(job.law, QuantileLaw)
    quantile = quantile_of(survey, float(law.quantile), BASELINE_HARMONICS * (problem.options.baseline is not None))
    lends = holds and _may_borrow(problem, others)
    terms = _borrowing(job, found, level, others) & lends

    def paced(terms: np.ndarray) -> Pace:
        powers = np.where(terms, quantile.pooled, quantile.direct)
        return level.pace(survey, quantile.weather, quantile.movement, powers, terms)

    if (pace := paced(terms)).gains[1:].any():
        pace = paced(terms := terms & (survey.design.owners != problem.layout.blocks.index(level.block)))
    # However long the weather lasts, the data place the level no worse than one value of it would.
    most = quantile.slope**2 / smoother.shares(pace.gains, len(survey.y)).mean()
    pace = pace._replace(variance=min(pace.variance, max(most, quantile.independent_power)))
    dependence = pace.variance / quantile.independent_power
    if holds:
        law = replace(law, scale=pace.variance / quantile.sparsity)
    else:
        # The timescale is kept, under the variance that the engine will take an observation to have.
        given = problem.family.given_scale is not None
        pace = pace._replace(variance=float(law.scale) * quantile.sparsity if given else quantile.independent_power)
    if lends and problem.layout.level is not None:
        band = pace.variance * smoother.shares(pace.gains, len(survey.y)).mean() if terms.all() else None
        prior = borrowed_prior(problem.prior, problem.layout.level, survey, quantile, terms, pace.variance, band)
        problem = problem.with_prior(prior)
    errors = (survey.y - quantile.level - survey.weighted.X @ quantile.coefficients) / (survey.sizes if holds else 1)
    climate = Climate(
        smoother.period_of(pace.gains) / level.rate,
        dependence,
        holds,
        np.quantile(errors, host.ndtr(SCORES)),
        correlations(survey.centre.spectrum.weather, level.rate),
    )
    params = job.params | found.params | level.params(pace)
    return replace(job, problem=problem, params=params, law=law, climate=climate)


def threshold_jobs(jobs: Sequence[Job]) -> list[Job]:
    """Of one problem. Where nothing is open and the weather has no memory, they stay as they are."""
    problem = jobs[0].problem
    level = Level(problem)
    others = Others(problem, level.block)
    found = _surveyed(jobs[len(jobs) // 2], level, others)
    survey, holds = found.survey, narrowed(problem.family, QuantileFamily).scale_is_a_rate
    if not (_chooses(problem) or survey.dependent):
        return list(jobs)
    if holds and (problem.index is not None or survey.sizes.max() > _EVEN * survey.sizes.min()):
        parts, own = problem.model.components, survey.design.only(survey.waves)
        slips = {k / parts[owner].cycle: parts[owner].slip for k, owner in zip(own.orders, own.owners, strict=True)}
        waves, rows = (
            Waves(np.array(sorted(slips)), [slips[key] for key in sorted(slips)]),
            np.flatnonzero(problem.seen),
        )
        problem = replace(problem, spread=Spread.through(rows, survey.sizes, waves, problem.series.columns))
    return [_job(job, problem, found, level, others, holds) for job in jobs]
