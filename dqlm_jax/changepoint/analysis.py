"""`dq.changepoints` and its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, number, whole
from dqlm_jax.changepoint.blocks import PartitionPrior
from dqlm_jax.changepoint.level_law import LevelLaw
from dqlm_jax.changepoint.solve import solve
from dqlm_jax.methods import dispatch, tune
from dqlm_jax.methods.first_look import on_link_scale
from dqlm_jax.methods.options import FAMILIES, Options, check_quantiles
from dqlm_jax.methods.prepare import LINK_SPREAD, prepare, read_series
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.model.component import Model, as_model
from dqlm_jax.model.linear import Trend
from dqlm_jax.result import estimates
from dqlm_jax.result.bands import Band
from dqlm_jax.result.draws import log_jacobian

MAX_EXACT, MAX_SAMPLED = 5000, 2000


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoints:
    probability: pd.Series
    """The chance that a new block starts at each time; 0 at the first."""
    blocks: pd.Series
    """The posterior probability of each number of blocks."""
    log_evidence: float
    """The log marginal likelihood, averaged over partitions under their prior."""
    independent: bool
    """True for the classical model, whose results are exact; False for the DGLM via PPM."""
    _problem: Problem
    _track: Track
    _past_law: Any
    """The observation law with any scale or shape given for each time. The track has the last block's."""
    _level_law: LevelLaw | None

    @property
    def y(self) -> pd.Series:
        return pd.Series(self._problem.series.y, self.probability.index, name=self._problem.series.name, copy=True)

    @property
    def likelihood(self) -> str:
        return self._problem.options.likelihood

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

    def smoothed(self, level: float = 0.95) -> pd.DataFrame:
        """The product estimates, in the form of `Fit.smoothed`."""
        band = estimates.smoothed(self._problem, (replace(self._track, law=self._past_law),), level)
        if "response" in (smooth := self._track.smooth):
            limits = band[2:] if self._level_law is None else self._level_law.limits(level)
            band = Band(smooth["response"], smooth["response_sd"], *limits)
        return band.table(self._problem.series.time, quantile=self._problem.quantiles or None)

    def forecast(self, steps: int, X: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Dependent blocks go on changing at their posterior rate. An independent last block is taken to go on."""
        future = self._problem.future(whole("steps", steps), X)
        if self._level_law is None:
            band = estimates.forecast([Job(self._problem, self._track)], future, level)
        else:
            band = self._level_law.forecast(self._problem.sizes(future), level)
        return band.table(future.time, quantile=self._problem.quantiles or None)

    def plot(self, figure: Any = None) -> Any:
        from dqlm_jax.plots.series import changes
        from dqlm_jax.result.figures import comparable

        return changes(comparable(self._problem), self.smoothed(), self.probability, self.blocks, figure)


def _partition_prior(change_prob: Any, length: int) -> PartitionPrior:
    if change_prob is None:
        return PartitionPrior(1.0, float(length), 1.0)
    if isinstance(change_prob, tuple | list) and len(change_prob) == 2:
        return PartitionPrior(
            number("change_prob's a", change_prob[0], 0), number("change_prob's b", change_prob[1], 0), 1.0
        )
    if hasattr(change_prob, "concentration1"):
        return PartitionPrior(float(change_prob.concentration1), float(change_prob.concentration0), 1.0)
    chance = (
        0.5
        if change_prob == "uniform"
        else number("change_prob, unless 'uniform' or a pair (a, b),", change_prob, 0, 1)
    )
    return PartitionPrior(chance, 1 - chance, 0.0)


def _is_still(part: Any) -> bool:
    """Whether a component says nothing of its noise, or has none."""
    return part.variance is None and part.sd is None and (part.discount is None or part.discount == 1)


def _over_all_blocks(problem: Problem) -> Problem:
    """On a link scale the default prior is centred on the first values. Every block's signal has to lie under it."""
    values = on_link_scale(problem.series, problem.options)[~np.isnan(problem.y)]
    usual, wide = (
        problem.layout.prior(problem.series.columns, values.min() + np.ptp(values) / 2, 10, breadth)
        for breadth in (LINK_SPREAD, max(LINK_SPREAD, values.std()))
    )
    if (level := problem.layout.level) is None:
        return replace(problem, prior=wide)
    # Blocks far apart are no sign of steep slopes or strong seasons, and a wide prior on those would hide changes.
    own = np.arange(len(wide.mean)) == level
    return replace(problem, prior=replace(wide, cov=np.where(np.outer(own, own), wide.cov, usual.cov)))


def _job(series: Any, model: Model, levels: tuple[float, ...], settings: Options, independent: bool) -> Job:
    """The problem with no noise but what the model gives, at a first guess of its observation law."""
    fixed = Model(tuple(replace(part, discount=1) if _is_still(part) else part for part in model))
    problem = prepare(series, fixed, levels or None, None, settings)
    limit = MAX_EXACT if independent else MAX_SAMPLED
    if problem.layout.nonlinear or problem.memory:
        raise InputError("Change points need a linear model without Memory.")
    if not 3 <= len(problem) <= limit:
        raise InputError(
            f"This analysis takes 3 to {limit:,} steps, and the series has {len(problem):,}. "
            "Aggregate it, or use monitor=True."
        )
    (job,) = tune.start(_over_all_blocks(problem) if independent and settings.likelihood in FAMILIES else problem)
    return tune.tune([job])[0] if problem.layout.hyperparameters().open else job


def changepoints(
    y: Any,
    model: Any = None,
    *,
    likelihood: str = "normal",
    change_prob: Any = None,
    quantile: float | None = None,
    independent: bool | None = None,
    X: Any = None,
    **options: Any,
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
    settings = Options.of({"likelihood": likelihood} | options)
    if settings.method is not None or settings.monitor is not None:
        raise InputError("Change points have their own method, and take no monitor.")
    settings, model = replace(settings, method="filter"), as_model(Trend(1) if model is None else model)
    levels = check_quantiles(0.5 if quantile is None and settings.for_quantiles else quantile, settings)
    if len(levels) > 1:
        raise InputError("Change points follow one quantile at a time.")
    still = all(_is_still(part) for part in model)
    if independent is False and still:
        raise InputError("Dependent blocks need the noise between them: give the model a discount under 1, or an sd.")
    independent = still if independent is None else independent
    series, settings = read_series(y, model, X, settings)
    job = _job(series, model, levels, settings, independent)
    (problem, track, _), prior = job, _partition_prior(change_prob, len(job.problem))
    found, smooth, last, law, level_law = solve(job, prior, independent)
    dispatch.check_finite(problem, problem.series, smooth)
    dispatch.check_finite(problem, problem.series, smooth | {"mean": found.probability})

    changes = found.probability[1:].sum()
    rate = (
        0.0
        if independent
        else (prior.a + prior.learns * changes) / (prior.a + prior.b + prior.learns * (len(problem) - 1))
    )
    thinned = {
        "variance": lambda x: rate * x,
        "sd": lambda x: np.sqrt(rate) * x,
        "discount": lambda x: 1 / (1 + rate * (1 / x - 1)),
    }
    params = {key: thinned.get(key.rpartition(".")[2], np.asarray)(value) for key, value in track.params.items()}
    return ChangePoints(
        pd.Series(np.append(0.0, found.probability[1:]), problem.series.time.rename("time"), name="probability"),
        pd.Series(found.blocks, name="probability").rename_axis("blocks").iloc[1:],
        found.log_evidence + float(log_jacobian(problem).sum()),
        independent,
        problem,
        Track(params, jax.tree.map(lambda part: np.ravel(part)[-1], law), state=last, smooth=smooth),
        law,
        level_law,
    )
