"""The posterior over partitions: by quadrature for a level, and by the filter for any other model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import warn
from dqlm_jax.base.records import narrowed
from dqlm_jax.changepoint import spread
from dqlm_jax.changepoint.blocks import Blocks, PartitionPrior, product_estimate
from dqlm_jax.changepoint.exact import Partitions, data_factors, exact_partitions
from dqlm_jax.changepoint.grid import Axis, Grid
from dqlm_jax.changepoint.level_law import LevelLaw
from dqlm_jax.changepoint.sampled import filter_partitions, gibbs_sweeps
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Smooth
from dqlm_jax.engines.ep import with_estimated_law
from dqlm_jax.families.common.conjugate import UnderNormalPrior
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.families.common.location import LocationFamily, ScaledLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.keys import DISCOUNT, Key, has
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.options import Options
from dqlm_jax.statespace.space import Belief

_SWEEPS, _CHAINS_A_CALL = 4, 64
"""The filter starts each chain near the posterior, so many short ones do, in calls of one size."""
_MOST_ERROR = 0.04
"""A probability with more Monte Carlo error than this is not good to one decimal."""
_MOST_ROUNDS, _SETTLED = 5, 0.15
"""Blocks and their scales are estimated in turn, until the log scales move by under this on average."""
_RUNNING = 21
"""Errors from the median of this many values are nearly those from the true level."""
_PAST_THE_DATA, _PAST_WITH_SHAPE = 3.0, 1.0
"""A block of one or two values may keep the prior's far tail, which would swamp its mean under a log link. The
signal counts as no more than this above the highest value. A free shape leaves far more of that tail."""
_MOST_MOMENTS = 2**20
"""Of the response, over partitions and times."""
_MOMENTS_A_CALL = 2**14
"""Each takes about a hundred nodes, and these stay within a few megabytes."""


class Segmentation(NamedTuple):
    partitions: Partitions
    smooth: Smooth
    last: Belief
    law: ObservationLaw
    """A scale or shape that differs between blocks has one value a time."""
    response: tuple[Values, Values] | None = None
    """Under a link, its mean and sd."""
    level_law: LevelLaw | None = None


def _sampled(blocks: Blocks, prior: PartitionPrior, settings: Options) -> Partitions:
    placement, calls = settings.placement, -(-settings.draws // (_SWEEPS * _CHAINS_A_CALL))
    evidence, starts = placement.run(
        filter_partitions, np.uint32(settings.seed), blocks, prior, draws=calls * _CHAINS_A_CALL
    )
    tasks = [
        (np.array([settings.seed, k + 1], np.uint32), blocks, prior, part)
        for k, part in enumerate(np.split(starts, calls))
    ]
    draws, chances = (
        np.concatenate(parts) for parts in zip(*placement.map(gibbs_sweeps, tasks, sweeps=_SWEEPS), strict=True)
    )
    error = (chances.mean(1).std(0) / np.sqrt(len(chances))).max()
    if error > _MOST_ERROR:
        warn(f"The change probabilities have a Monte Carlo error of up to {error:.2f}. Raise draws.")
    draws = draws.reshape(-1, draws.shape[-1])
    return Partitions(chances.mean((0, 1)), np.bincount(draws.sum(1)) / len(draws), float(evidence), draws)


def _exact(factors: np.ndarray, prior: PartitionPrior, options: Options) -> Partitions:
    return exact_partitions(factors, prior, options.draws, np.random.default_rng(options.seed))


def _within_the_data(partitions: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The first and last independent blocks that hold a value reach to the ends: another would be the bare prior."""
    seen, times = np.flatnonzero(~np.isnan(y)), np.arange(len(y))
    return np.asarray(partitions & ((times == 0) | ((times > seen[0]) & (times <= seen[-1]))))


def _shows_response(job: Job) -> bool:
    """Near a change the signal is far from normal, so its inverse link is averaged block by block."""
    return not (job.problem.family.located or job.problem.quantiles)


def _by_quadrature(
    job: Job, law: ObservationLaw, size: np.ndarray, free: tuple[Key, ...], prior: PartitionPrior, extra: Values | float
) -> Segmentation:
    """`free` names the field of the law, if any, that each block has a value of its own for."""
    problem, options = job.problem, job.problem.options
    values = np.where(problem.seen, problem.rough_signal, np.nan)
    mean, sd = float(problem.prior.mean[0]), float(problem.prior.cov[0, 0]) ** 0.5
    own = {key.name: spread.prior_of(key, values, law) for key in free}
    grid = Grid.of(law, problem.y, size, Axis.of_level(mean, sd, values), own, options.placement)
    found = _exact(grid.factors() + extra, prior, options)
    level, draws = grid.level, _within_the_data(found.draws, problem.y)
    top = np.nanmax(values) + (_PAST_WITH_SHAPE if free else _PAST_THE_DATA)
    capped = np.minimum(level, top)
    response = narrowed(law, LinkLaw).response(capped) if _shows_response(job) else level
    means, variances = grid.averages(draws, np.array([level, response, grid.field]))
    smooth = Smooth(means[0], variances[0])
    last = Belief(means[0, -1:], variances[0, -1:, None], np.zeros((1, 1)), np.array(False))
    solution = Segmentation(found, smooth, last, law.with_parameters(dict.fromkeys(free, np.exp(means[2]))))
    if not _shows_response(job):
        return solution
    # The sd is the mean over the root of the shape, and stops where the mean does.
    fields = dict.fromkeys(free, np.exp(np.maximum(grid.field, 2 * (capped - top))))
    level_law = LevelLaw.of(capped, grid.marginals(draws), narrowed(law, LinkLaw), fields)
    return solution._replace(response=(means[1], np.sqrt(variances[1])), level_law=level_law)


def _response(job: Job, law: ObservationLaw, size: np.ndarray, mean: Array, variance: Array) -> tuple[Values, Values]:
    """The response's mean and sd, given the signal's moments under each partition, one row each."""
    problem, given, every = job.problem, narrowed(law, LinkLaw), -(-mean.size // _MOST_MOMENTS)
    mean, variance = np.asarray(mean[::every], float), np.asarray(variance[::every], float)
    signal = SignalLaw(mean.ravel(), variance.ravel(), given.third_cumulant(mean, variance, size).ravel())
    values = problem.rough_signal[problem.seen]
    most = given.response(values.max() + _PAST_THE_DATA)
    parts = np.array_split(np.arange(mean.size), -(-mean.size // _MOMENTS_A_CALL))
    moments = np.concatenate([given.response_moments(signal[part]) for part in parts], axis=1)
    each, within = np.minimum(moments, most).reshape(2, *mean.shape)
    return each.mean(0), np.sqrt(each.var(0) + (within**2).mean(0))


def _by_filter(
    job: Job, law: ObservationLaw, size: np.ndarray, prior: PartitionPrior, independent: bool, extra: Values | float
) -> Segmentation:
    problem, options, params = job.problem, job.problem.options, job.params
    span, placement = problem.span(problem.series, pad=False), options.placement
    space = replace(placement.run(assemble, span.template, params), length=None)
    # A discount gives only the moments of the noise, and the published model takes it to be conjugate.
    conjugate = problem.family.located or has(params, DISCOUNT)
    blocks = Blocks(space, law if conjugate else UnderNormalPrior(narrowed(law, LinkLaw)), span.y, size, independent)
    if independent:
        found = _exact(np.asarray(placement.run(data_factors, blocks), float) + extra, prior, options)
    else:
        found = _sampled(blocks, prior, options)
    draws = _within_the_data(found.draws, problem.y) if independent else found.draws
    mean, variance, last = placement.run(product_estimate, blocks, draws)
    response = _response(job, law, size, mean, variance) if _shows_response(job) else None
    return Segmentation(found, Smooth(mean.mean(0), variance.mean(0) + mean.var(0)), last, law, response)


def _with_shape(job: Job) -> ObservationLaw:
    """The law with its shape estimated under a twin of the model whose level is free to move."""
    layout = job.problem.layout
    moving = [
        replace(part, discount=None, variance=None, sd=None) if block.start == (layout.level or 0) else part
        for block, part in layout.pairs()
    ]
    twin = replace(job.problem, layout=Layout(Model(tuple(moving)), layout.centre, layout.spread))
    return tune(start(twin))[0].law


def _quantile_law(job: Job, errors: np.ndarray) -> QuantileLaw:
    """The law that a fit of a constant quantile to `errors` has. A scale that was given stays."""
    options, layout = job.problem.options, job.problem.layout
    family = replace(narrowed(options.family, LocationFamily), transform=None)
    options = replace(options, family=family, interventions=(), bounds=(None, None), equal_steps=False)
    problem = prepare(errors * layout.spread, Trend(1, discount=1), job.problem.quantiles, None, options)
    law = narrowed(with_estimated_law(start(problem))[0].law, QuantileLaw)
    scale = law.scale * problem.layout.spread / layout.spread
    if law.skewness is None and job.free.scale:
        # A quantile that sits on ties is known exactly, and a scale that said so would make every other value a block.
        off = errors - np.nanquantile(errors, law.quantile)
        scale = max(scale, np.nanmean(off * (law.quantile - (off < 0))))
    return replace(law, scale=scale)


def _for_quantile(job: Job, given: Callable[..., Segmentation]) -> Segmentation:
    """The law and the blocks are found in turn, starting from a running median. A change of spread is no change."""
    y, options = job.problem.y, job.problem.options
    path = pd.Series(y).rolling(_RUNNING, center=True, min_periods=1).median().to_numpy()
    least, before, residue = spread.least_scale(y), None, y
    for _ in range(_MOST_ROUNDS):
        sizes = spread.relative_sizes(residue, least, options) if job.free.scale else np.ones(len(y))
        law = _quantile_law(job, (y - path) / sizes)
        if before is not None and np.abs(np.log(sizes * law.scale / before)).mean() < _SETTLED:
            break
        solution, before = given(law, sizes), sizes * law.scale
        solution = solution._replace(law=replace(law, scale=before))
        path = np.asarray(solution.smooth.mean)
        residue = y - path
    return solution


def _with_scale(job: Job, given: Callable[..., Segmentation], prior: PartitionPrior) -> Segmentation:
    """The scale and the blocks are found in turn. A change of spread alone is a change.

    Starting from the roughness errs towards too large a scale, from which they recover. Too small a one would put
    a change at every step and leave no residuals.
    """
    y, law = job.problem.y, replace(narrowed(job.law, ScaledLaw), scale=1.0)
    relative = law.relative(y)
    scales, least = spread.roughness(y) / relative, spread.least_scale(y) / np.max(relative)
    for _ in range(_MOST_ROUNDS):
        smooth, before = given(law, scales).smooth, scales
        sizes = np.hypot(y - smooth.mean, np.sqrt(smooth.variance)) / relative
        scales, extra = spread.blocks(law, sizes, least, prior, job.problem.options)
        if np.abs(np.log(scales / before)).mean() < _SETTLED:
            break
    return given(law, scales, extra)._replace(law=replace(law, scale=scales))


def solve(job: Job, prior: PartitionPrior, independent: bool) -> Segmentation:
    problem, options, law = job.problem, job.problem.options, job.law
    (first, *others), size = problem.layout.model, problem.sizes()
    level = first.carries_level and first.size == 1 and not others and bool(problem.prior.cov[0, 0] > 0)
    level = level and independent and not job.params
    level = level and not any(event.discount or event.shift is not None for event in options.interventions)

    def given(law: ObservationLaw, size: np.ndarray, extra: Values | float = 0.0) -> Segmentation:
        if level:
            return _by_quadrature(job, law, size, (), prior, extra)
        return _by_filter(job, law, size, prior, independent, extra)

    free = problem.family.tuned
    if level and free:
        return _by_quadrature(job, law, size, free, prior, 0.0)
    if not problem.family.located:
        return given(_with_shape(job) if free else law, size)
    if problem.family.for_quantiles and any(job.free):
        return _for_quantile(job, given)
    return _with_scale(job, given, prior) if free else given(law, size)
