"""`dq.changepoints` and its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, number, whole
from dqlm_jax.base.options import is_prior
from dqlm_jax.changepoint.blocks import PartitionPrior
from dqlm_jax.changepoint.solve import Segmentation, solve
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.data.series import Series
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.engines.filter import Filter
from dqlm_jax.fitting.prepare import prepare, read_series
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import FORECAST, Options
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.comparable import Comparable, Entry
from dqlm_jax.result.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas

MAX_EXACT, MAX_SAMPLED = 5000, 2000
"""The exact recursion keeps a table of this many steps squared, and a sweep of the sampler costs half as many."""


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoints(Comparable):
    probability: pd.Series
    """The chance that a new block starts at each time; 0 at the first."""
    blocks: pd.Series
    """The posterior probability of each number of blocks."""
    log_evidence: float
    """The log marginal likelihood, averaged over partitions under their prior."""
    independent: bool
    """True for the classical model, whose results are exact; False for the DGLM via PPM."""
    _job: Job
    """With the last block's law, and the noise that goes on into the future."""
    _found: Segmentation

    @property
    def _problem(self) -> Problem:
        return self._job.problem

    def _solution(self, job: Job) -> Solution:
        return Solution([Posterior(job=job, last=self._found.last, smooth=self._found.smooth)])

    def _entry(self) -> Entry:
        rows = pd.DataFrame([{"method": "partition", "log_evidence": self.log_evidence}])
        return Entry(self.y, rows if self.quantile is None else rows.assign(quantile=self.quantile), self._problem)

    @property
    def y(self) -> pd.Series:
        return pd.Series(self._problem.series.y, self.probability.index, name=self._problem.series.name, copy=True)

    @property
    def likelihood(self) -> str:
        return self._problem.family.name

    @property
    def quantile(self) -> float | None:
        return self._problem.quantiles[0] if self._problem.quantiles else None

    def __repr__(self) -> str:
        likeliest = ", ".join(
            f"{time} ({chance:.2f})".replace(" 00:00:00", "") for time, chance in self.probability.nlargest(3).items()
        )
        return (
            f"Change points of {self._problem.series.name} "
            f"({'independent' if self.independent else 'dependent'} blocks, {self.likelihood})\n"
            f"Likeliest changes: {likeliest}\n"
            f"Blocks: {self.blocks @ self.blocks.index.to_numpy():.1f} on average, most likely {self.blocks.idxmax()}. "
            f"Log evidence: {self.log_evidence:.2f}"
        )

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        """The product estimates, in the form of `Fit.smoothed`."""
        found = self._found
        band = self._solution(replace(self._job, law=found.law)).band(level)
        if found.response is not None:
            band = Band(*found.response, *(band[2:] if found.level_law is None else found.level_law.limits(level)))
        return band.table(self._problem.series.time, quantile=self._problem.quantiles or None)

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Dependent blocks go on changing at their posterior rate. An independent last block is taken to go on."""
        future = self._problem.future(whole("steps", steps), X)
        if self._found.level_law is None:
            band = self._solution(self._job).forecast(future, level)
        else:
            band = self._found.level_law.forecast(self._problem.sizes(future), level)
        return band.table(future.time, quantile=self._problem.quantiles or None)

    def plot(self, figure: Canvas | None = None) -> Canvas | Figure:
        from dqlm_jax.plots.series import changes
        from dqlm_jax.result.figures import comparable

        return changes(comparable(self._problem), self.smoothed(), self.probability, self.blocks, figure)


def _partition_prior(change_prob: object, length: int) -> PartitionPrior:
    if change_prob is None:
        return PartitionPrior(1.0, float(length), 1.0)
    if isinstance(change_prob, tuple | list) and len(change_prob) == 2:
        return PartitionPrior(
            number("change_prob's a", change_prob[0], 0), number("change_prob's b", change_prob[1], 0), 1.0
        )
    if is_prior(change_prob) and hasattr(change_prob, "concentration1"):
        return PartitionPrior(float(change_prob.concentration1), float(change_prob.concentration0), 1.0)
    chance = (
        0.5
        if change_prob == "uniform"
        else number("change_prob, unless 'uniform' or a pair (a, b),", change_prob, 0, 1)
    )
    return PartitionPrior(chance, 1 - chance, 0.0)


def _is_still(part: Component) -> bool:
    """Whether a component says nothing of its noise, or has none."""
    return part.variance is None and part.sd is None and (part.discount is None or bool(part.discount == 1))


def _over_all_blocks(problem: Problem) -> Problem:
    """On a link scale the default prior is centred on the first values. Every block's signal has to lie under it."""
    values = problem.rough_signal[problem.seen]
    usual, wide = (
        problem.layout.prior(problem.series.columns, values.min() + np.ptp(values) / 2, problem.family.room, breadth)
        for breadth in (problem.family.breadth, max(problem.family.breadth, values.std()))
    )
    if (level := problem.layout.level) is None:
        return replace(problem, prior=wide)
    # Blocks far apart are no sign of steep slopes or strong seasons, and a wide prior on those would hide changes.
    own = np.arange(len(wide.mean)) == level
    return replace(problem, prior=replace(wide, cov=np.where(np.outer(own, own), wide.cov, usual.cov)))


def _job(series: Series, model: Model, levels: tuple[float, ...], settings: Options, independent: bool) -> Job:
    """The problem with no noise but what the model gives, at a first guess of its observation law."""
    fixed = Model(tuple(replace(part, discount=1) if _is_still(part) else part for part in model))
    problem = prepare(series, fixed, levels or None, None, settings)
    limit = MAX_EXACT if independent else MAX_SAMPLED
    if problem.layout.nonlinear or problem.model.looks_back:
        raise InputError("Change points need a linear model without Memory.")
    if not 3 <= len(problem) <= limit:
        raise InputError(
            f"This analysis takes 3 to {limit:,} steps, and the series has {len(problem):,}. "
            "Aggregate it, or use monitor=True."
        )
    (job,) = start(_over_all_blocks(problem) if independent and not problem.family.located else problem)
    return tune([job])[0] if problem.layout.hyperparameters.open else job


def changepoints(
    y: object,
    model: Model | Component | None = None,
    *,
    likelihood: str = "normal",
    change_prob: object = None,
    quantile: float | None = None,
    independent: bool | None = None,
    X: object = None,
    **options: object,
) -> ChangePoints:
    """Find where a series changes, by a product partition model.

    If the model gives a discount or a variance, that noise enters only where a block begins (Almeida's DGLM
    via PPM). If it gives none, blocks are independent, and the classical model is solved exactly. A scale that
    is left free may change too.

    Args:
        model: A level by default.
        change_prob: The chance of a change at each time: a number; a pair (a, b) for a beta prior; or
            "uniform" for equally likely partitions. The default, Beta(1, length), expects one change.
        quantile: The one to follow under "al" and "exal"; 0.5 by default.
        independent: Choose the model explicitly.
        **options: As for `dq.fit`; `draws` is the number of sampled partitions.
    """
    settings = read_options({"likelihood": likelihood} | options)
    if settings.method is not None or "monitor" in settings.method_options:
        raise InputError("Change points have their own method, and take no monitor.")
    if settings.spread:
        raise InputError("Change points find the changes of the spread themselves: leave out spread.")
    if settings.target or settings.timescale or settings.baseline:
        raise InputError("Change points take no target, timescale or baseline. Those are for dq.fit.")
    settings, model = (
        replace(settings, method=Filter.name, target=FORECAST),
        as_model(Trend(1) if model is None else model),
    )
    levels = settings.quantiles(0.5 if quantile is None and settings.family.for_quantiles else quantile)
    if len(levels) > 1:
        raise InputError("Change points follow one quantile at a time.")
    still = all(_is_still(part) for part in model)
    if independent is False and still:
        raise InputError("Dependent blocks need the noise between them: give the model a discount under 1, or an sd.")
    independent = still if independent is None else independent
    series, settings = read_series(y, model, X, settings)
    job = _job(series, model, levels, settings, independent)
    problem, prior = job.problem, _partition_prior(change_prob, len(job.problem))
    segmentation = solve(job, prior, independent)
    found, smooth = segmentation.partitions, segmentation.smooth
    problem.check_finite(problem.series, smooth.mean + found.probability, smooth.variance)

    changes = found.probability[1:].sum()
    rate = (
        0.0
        if independent
        else (prior.a + prior.learns * changes) / (prior.a + prior.b + prior.learns * (len(problem) - 1))
    )
    params = {key: key.kind.diluted(value, float(rate)) for key, value in job.params.items()}
    law = jax.tree.map(lambda part: np.ravel(part)[-1], segmentation.law)
    return ChangePoints(
        pd.Series(np.append(0.0, found.probability[1:]), problem.series.time.rename("time"), name="probability"),
        pd.Series(found.blocks, name="probability").rename_axis("blocks").iloc[1:],
        found.log_evidence + float(problem.log_jacobian().sum()),
        independent,
        replace(job, params=params, law=law),
        segmentation,
    )
