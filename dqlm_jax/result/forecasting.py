"""Probability transforms of the one-step forecasts, and the whole law of the future."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import ONE_PASS
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.series import Series
from dqlm_jax.distributions.host import uniform_ranks
from dqlm_jax.engines.common.engine import Forecaster
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.families.common.classical import ClassicalLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.keys import SCALE
from dqlm_jax.model.template import assemble
from dqlm_jax.result import horizons, outlooks, shocks, widening
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.solution import Solution
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.space import Belief
from dqlm_jax.tuning.plausible import Data, Plausible, Setting

_FEWEST_PATHS = 200
"""Fewer would give ranks too coarse to carry the dependence between steps."""
_FINE, _DISTINCT = 1 / (1 + np.exp(np.linspace(9, -9, 145))), 1e-6
"""The quantiles that trace out a law that is known whole, other than any that all but repeat a fitted one."""


def pit(posterior: Posterior, online: Online) -> Values:
    """The one-step predictive CDF at each observation. For counts it is the midpoint of the jump."""
    problem, law, chance = posterior.problem, posterior.law, online.chances()
    if chance is None and isinstance(law, ClassicalLaw):
        y = np.where(problem.seen, problem.y, np.nanmin(problem.y))
        chance = np.clip(law.pit(outlooks.one_step(posterior, online), y), 0, 1)
    elif chance is None:
        span = problem.whole
        f, q = (pad_rows(part, len(span.y)) for part in (online.mean, online.variance))
        chance = problem.placement.run(QuantileLaw.cdf, law, span.y, f, q, span.size)[: len(problem)]
    return np.where(problem.seen, chance, np.nan)


def _signal_paths(
    posterior: Posterior, twin: Plausible, future: Series, draws: int, seed: int
) -> tuple[Values, Values]:
    """Under the twin's settings in equal shares, with the scale of each path's errors."""
    problem, settings = posterior.problem, twin.settings(posterior.problem.placement)
    data, share = widening.data_of(problem, problem.series), -(-draws // len(settings))
    lasts = problem.placement.batch(_last, [(data, setting) for setting in settings], ONE_PASS)
    paths, scales = [], []
    for index, ((params, law), last) in enumerate(zip(settings, lasts, strict=True)):
        job = replace(posterior.job, params=params, law=law, stream=index)
        paths.append(shocks.signal_paths(Posterior(job=job, last=last), future, share, seed)[0])
        scales += [float(law.parameters().get(SCALE, 1.0))] * share
    order = np.random.default_rng(seed).permutation(len(scales))[:draws]
    return np.concatenate(paths)[order], np.array(scales)[order, None]


def _last(data: Data, setting: Setting) -> Belief:
    return assimilate(assemble(data.template, setting.params), setting.law, data.y, data.size).last


def _observation_paths(solution: Solution, future: Series, draws: int, seed: int) -> Values:
    """Under a classical family."""
    (posterior,), twin = solution.posteriors, solution.twin
    problem, law, rng = posterior.problem, posterior.law, np.random.default_rng(seed)
    signal, outliers = shocks.signal_paths(posterior, future, draws, seed)
    mean, variance = horizons.signal_forecasts([posterior], future)
    if twin is not None:
        added = widening.added_variance(posterior, twin, future, variance[0])
        signal = mean + (signal - mean) * np.sqrt(1 + added / variance)
    if problem.family.discrete:
        signal = narrowed(law, LinkLaw).signal(outlooks.future([posterior], future)[0]).reshaped(signal)
    if (learned := posterior.last_learned()) is not None:
        factor: Array = np.sqrt(learned.ratio * learned.dof / rng.chisquare(learned.dof, (len(signal), 1)))
        signal, law = mean + (signal - mean) * factor, law.with_parameters({SCALE: law.parameters()[SCALE] * factor})
    return problem.units.to_data(law.draw(rng, signal, problem.sizes(future) * outliers, problem.placement))


def _ranked_paths(solution: Solution, future: Series, draws: int, seed: int) -> Values:
    """From a grid of quantiles. The twin, or the fit nearest the median, supplies only their dependence over time."""
    problem, rng, margins = solution.problem, np.random.default_rng(seed), distribution(solution, future)
    central, twin = widening.central(solution.posteriors), solution.twin
    if twin is None:
        signal, scale = shocks.signal_paths(central, future, draws, seed)[0], np.array(problem.look.pilot.noise)
    else:
        signal, scale = _signal_paths(central, twin, future, draws, seed)
    noise = scale * rng.normal(size=signal.shape)
    for part in problem.model:
        noise = part.echoed(noise)
    return margins.ppf(uniform_ranks(signal + noise, rng))


def sample_paths(solution: Solution, future: Series, draws: int, seed: int) -> Values:
    """Future observations, shape (draw, step)."""
    problem, enough = solution.problem, max(draws, _FEWEST_PATHS)
    if isinstance(problem.engine, Forecaster):
        return problem.units.to_data(problem.engine.futures(solution.posteriors, future, enough, seed)[:draws])
    return (_ranked_paths if problem.labels else _observation_paths)(solution, future, enough, seed)[:draws]


def distribution(solution: Solution, future: Series) -> QuantileDistribution:
    problem, finer = solution.problem, None
    if isinstance(problem.engine, Forecaster):
        grid = np.union1d(problem.quantiles, _FINE[np.abs(_FINE[:, None] - problem.quantiles).min(1) > _DISTINCT])
        values = problem.units.to_data(problem.engine.ahead(solution.posteriors, future, grid.tolist())[0])
        finer = QuantileDistribution(future.time, grid, values, problem.power, problem.bounds)
    mean = solution.forecast(future).mean
    return QuantileDistribution(future.time, np.array(problem.quantiles), mean, problem.power, problem.bounds, finer)
