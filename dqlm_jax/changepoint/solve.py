"""An analysis: which method it takes, and how its scale or shape is found in turn with its blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.changepoint import predictive, spread
from dqlm_jax.changepoint.axis import Axis, Bounded
from dqlm_jax.changepoint.methods import ByFilter, ByQuadrature, ByTotals, Method, Segmentation
from dqlm_jax.changepoint.partitions import BreakdownError
from dqlm_jax.changepoint.prior import PartitionPrior
from dqlm_jax.changepoint.search import Search
from dqlm_jax.data.bands import Band
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.ep import with_estimated_law
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.location import LocationFamily, ScaledLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.families.common.symmetric import GaussianLaw
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.keys import Key
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.problem import Problem

_MOST_ROUNDS, _SETTLED = 5, 0.15
"""Blocks and their scales are estimated in turn, until the log scales move by under this on average."""
_FAR_SDS, _STAYS = 8, 3
"""A level so many prior sds out costs more than several changes. It counts if the median of so many values is there."""
_RUNNING = 21
"""Errors from the median of this many values are nearly those from the true level."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """A series, with all that an update holds. What is None is still to be set from the data, or is not needed."""

    job: Job
    prior: PartitionPrior
    independent: bool
    candidates: int | str | None
    own: Bounded | None = None
    """The prior of the log of a block's scale or shape."""
    least: float | None = None
    """Of a scale."""
    sizes: spread.Sizes | None = None
    """The law of those that multiply a quantile's scale."""

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def search(self) -> Search:
        """Weights span hundreds of orders of magnitude, so it is in double precision whatever was asked."""
        placement = replace(self.problem.placement, dtype="float64")
        return Search(len(self.problem), self.prior, self.candidates, placement, self.problem.options.seed)

    @property
    def of_levels(self) -> bool:
        """Whether a block is one level, independent of the others."""
        problem, (first, *others) = self.problem, self.problem.layout.model
        level = first.carries_level and first.size == 1 and not others and bool(problem.prior.cov[0, 0] > 0)
        moved = any(event.discount or event.shift is not None for event in problem.options.interventions)
        return level and self.independent and not self.job.params and not moved

    def own_priors(self) -> dict[Key, Axis]:
        """For a scale or shape that is integrated in each block."""
        problem = self.problem
        values = np.where(problem.seen, problem.rough_signal, np.nan)
        free = problem.family.tuned if self.of_levels else ()
        return {key: spread.prior_of(key, values, self.job.law).under(self.own) for key in free}

    def method(self, law: ObservationLaw, size: Values) -> Method:
        if not self.of_levels:
            return ByFilter(self.job, law, size, self.search, self.independent)
        plain = isinstance(law, GaussianLaw) and not np.ndim(law.relative(self.problem.y))
        return (ByTotals if plain else ByQuadrature)(self.job, law, size, self.search, self.own_priors())

    def outruns_prior(self) -> bool:
        """Whether the series goes where the prior of a level has no mass, for longer than a wild value would."""
        prior, values = self.problem.prior, pd.Series(self.problem.rough_signal[self.problem.seen])
        far = (values.rolling(_STAYS).median() - prior.mean[0]).abs() > _FAR_SDS * np.sqrt(prior.cov[0, 0])
        return self.of_levels and bool(far.any())

    def holding(self, law: ObservationLaw) -> Analysis:
        return replace(self, job=replace(self.job, law=law, held=True))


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


def _for_quantile(analysis: Analysis) -> tuple[Analysis, Segmentation]:
    """The law and the blocks are found in turn, starting from a running median. A change of spread is no change."""
    job, y, scaled = analysis.job, analysis.problem.y, analysis.problem.family.free.scale
    path = pd.Series(y).rolling(_RUNNING, center=True, min_periods=1).median().to_numpy()
    least, before, residue, sizes, of_sizes = analysis.least or spread.least_scale(y), None, y, np.ones(len(y)), None
    for _ in range(_MOST_ROUNDS):
        if scaled:
            sizes, of_sizes = spread.relative_sizes(residue, least, analysis.sizes, analysis.search)
        law = narrowed(job.law, QuantileLaw) if job.held else _quantile_law(job, (y - path) / sizes)
        if before is not None and np.abs(np.log(sizes * law.scale / before)).mean() < _SETTLED:
            break
        method, before = analysis.method(law, sizes), sizes * law.scale
        held = replace(analysis.holding(law), least=least, sizes=of_sizes)
        solution = method.solved() if analysis.independent else None
        path = np.asarray((solution.smooth if solution else method.rough()).mean)
        residue = y - path
    law = narrowed(method.law, QuantileLaw)
    return held, (solution or method.solved())._replace(law=replace(law, scale=method.size * law.scale))


def _with_scale(analysis: Analysis) -> tuple[Analysis, Segmentation]:
    """The scale and the blocks are found in turn. A change of spread alone is a change.

    Starting from the roughness errs towards too large a scale, from which they recover. Too small a one would put
    a change at every step and leave no residuals.
    """
    y, law = analysis.problem.y, replace(narrowed(analysis.job.law, ScaledLaw), scale=1.0)
    relative = law.relative(y)
    scales, least = spread.roughness(y) / relative, analysis.least or spread.least_scale(y) / np.max(relative)
    for _ in range(_MOST_ROUNDS):
        smooth, before = analysis.method(law, scales).rough(), scales
        sizes = np.hypot(y - smooth.mean, np.sqrt(smooth.variance)) / relative
        blocks = spread.ScaleBlocks.of(law, sizes, least, analysis.own, analysis.search)
        scales = blocks.scales()
        if np.abs(np.log(scales / before)).mean() < _SETTLED:
            break
    method = narrowed(analysis.method(law, scales), ByFilter)
    solution = (replace(method, scales=blocks.grid) if analysis.independent else method).solved()
    # The errors have then been scored twice: at these scales, and with a block's scale integrated out.
    evidence = solution.partitions.log_evidence - (blocks.log_density(scales) if analysis.independent else 0)
    solution = solution._replace(partitions=solution.partitions._replace(log_evidence=evidence))
    held = replace(analysis.holding(law), own=blocks.prior, least=least)
    return held, solution._replace(law=replace(law, scale=scales))


def _solved(analysis: Analysis) -> tuple[Analysis, Segmentation]:
    job, family = analysis.job, analysis.problem.family
    if family.for_quantiles and any(family.free):
        return _for_quantile(analysis)
    if family.tuned and family.located and not analysis.of_levels:
        return _with_scale(analysis)
    law = _with_shape(job) if family.tuned and not (analysis.of_levels or job.held) else job.law
    own = next((axis.prior for axis in analysis.own_priors().values()), None)
    return replace(analysis.holding(law), own=own), analysis.method(law, analysis.problem.sizes()).solved()


def solved(analysis: Analysis) -> tuple[Analysis, Segmentation]:
    """The posterior, and the analysis with all that it set from the data."""
    problem = analysis.problem
    try:
        analysis, found = _solved(analysis)
    except BreakdownError as error:
        each = np.resize(error.args[0], len(problem))
        problem.check_finite(problem.series, each, each)
        raise
    problem.check_finite(problem.series, found.smooth.mean + found.partitions.probability, found.smooth.variance)
    return analysis, found


def _foreseen_sizes(analysis: Analysis) -> Values:
    """The scale at each time from the values before it: first from their differences, then from one-step errors."""
    y, law, least = analysis.problem.y, narrowed(analysis.job.law, ScaledLaw), analysis.least
    assert least is not None

    def sizes(errors: Values) -> Values:
        if analysis.sizes is not None:
            return spread.foreseen_sizes(errors, least, analysis.sizes, analysis.search)
        errors = errors / law.relative(y)
        return spread.ScaleBlocks.of(law, errors, least, analysis.own, analysis.search).foreseen()

    first = sizes(y if analysis.sizes else (y - pd.Series(y).ffill().shift().to_numpy()) / np.sqrt(2))
    noise, errors, done = (first * law.scale * law.relative(y)) ** 2, [], 0
    for weight, mean, variance, _ in analysis.method(law, first).foreseen():
        times = slice(done, done := done + len(weight))
        # Weighted by their precisions, the parts of a forecast leave out its wide foot.
        trust = np.asarray(weight / (1 + variance / noise[times, None]))
        error = y[times] - (trust * mean).sum(1) / trust.sum(1)
        errors.append(error if analysis.sizes else error * np.sqrt(trust.sum(1)))
    return sizes(np.concatenate(errors))


def one_step(analysis: Analysis, found: Segmentation, level: float) -> Band:
    moving = analysis.least is not None and analysis.problem.family.free.scale
    method = analysis.method(analysis.job.law, _foreseen_sizes(analysis) if moving else analysis.problem.sizes())
    return predictive.one_step(method, method.foreseen(None if moving else found.partitions.hazard), level)
