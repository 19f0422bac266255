"""Probability transforms of the one-step forecasts, and joint draws of the future."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.families.common.classical import ClassicalLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.keys import SCALE
from dqlm_jax.result import horizons, outlooks, shocks
from dqlm_jax.result.distribution import QuantileDistribution

_FEWEST_PATHS = 200
"""Fewer would give ranks too coarse to carry the dependence between steps."""
_OFF_THE_EDGE = 0.001
"""A rank is jittered to no nearer than this to its ends, which keeps a probability off 0 and 1."""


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


def observation_paths(posterior: Posterior, future: Series, draws: int, seed: int) -> Values:
    """Future observations under a classical family, shape (draw, step)."""
    problem, law, rng = posterior.problem, posterior.law, np.random.default_rng(seed)
    signal, outliers = shocks.signal_paths(posterior, future, max(draws, _FEWEST_PATHS), seed)
    if problem.family.discrete:
        signal = narrowed(law, LinkLaw).signal(outlooks.future([posterior], future)[0]).reshaped(signal)
    if (learned := posterior.last_learned()) is not None:
        factor: Array = np.sqrt(learned.ratio * learned.dof / rng.chisquare(learned.dof, (len(signal), 1)))
        mean = horizons.signal_forecasts([posterior], future)[0]
        signal, law = mean + (signal - mean) * factor, law.with_parameters({SCALE: law.parameters()[SCALE] * factor})
    return problem.units.to_data(law.draw(rng, signal, problem.sizes(future) * outliers, problem.placement)[:draws])


def ranked_paths(
    posteriors: Sequence[Posterior], future: Series, margins: QuantileDistribution, draws: int, seed: int
) -> Values:
    """The same from a grid of quantiles. The fit nearest the median supplies only their dependence over time."""
    problem, rng = posteriors[0].problem, np.random.default_rng(seed)
    central = min(posteriors, key=lambda each: abs(float(narrowed(each.law, QuantileLaw).quantile - 0.5)))
    signal, _ = shocks.signal_paths(central, future, max(draws, _FEWEST_PATHS), seed)
    noise = problem.look.pilot.noise * rng.normal(size=signal.shape)
    for part in problem.model:
        noise = part.echoed(noise)
    ranks = (signal + noise).argsort(0).argsort(0)
    return margins.ppf((ranks + rng.uniform(_OFF_THE_EDGE, 1 - _OFF_THE_EDGE, ranks.shape)) / len(ranks))[:draws]
