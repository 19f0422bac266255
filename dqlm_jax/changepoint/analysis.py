"""`dq.changepoints`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.changepoint.prior import PartitionPrior
from dqlm_jax.changepoint.result import ChangePoints as ChangePoints
from dqlm_jax.changepoint.result import analysed
from dqlm_jax.changepoint.search import Search, read_candidates
from dqlm_jax.changepoint.solve import Analysis
from dqlm_jax.data.series import Series
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.filter import Filter
from dqlm_jax.fitting.prepare import prepare, read_series
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import FORECAST, Options
from dqlm_jax.problem.problem import Problem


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
    if problem.layout.nonlinear or problem.model.looks_back:
        raise InputError("Change points need a linear model without Memory.")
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
    candidates: int | str | None = None,
    X: object = None,
    **options: object,
) -> ChangePoints:
    """Find where a series changes, by a product partition model.

    If the model gives a discount or a variance, that noise enters only where a block begins (Almeida's DGLM
    via PPM). If it gives none, blocks are independent, as in the classical model. A scale that
    is left free may change too.

    Args:
        y: As for `dq.fit`.
        model: A level by default.
        likelihood: Any that `dq.fit` takes. For a quantile of errors of any shape, use "al".
        change_prob: The chance of a change at each time: a number; a pair (a, b) for a beta prior; or "uniform" for
            equally likely partitions. The default, Beta(1, length), expects one change.
        quantile: The one to follow; 0.5 by default under "al" and "exal".
        independent: Choose the kind of block explicitly.
        candidates: How many histories of the series are kept at each time, or "all" to prune none. By default, enough
            for probabilities that are good to about 0.01.
        X: The regressors that the model names.
        **options: As for `dq.fit`; `draws` is the number of sampled partitions behind the smoothed estimates.

    Examples:
        >>> int(dq.changepoints(dq.datasets.nile()).probability.idxmax())
        1899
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
    prior, kept = PartitionPrior.of(change_prob, len(series)), read_candidates(candidates)
    Search(len(series), prior, kept, settings.placement, settings.seed).check(independent)
    return analysed(Analysis(_job(series, model, levels, settings, independent), prior, independent, kept))
