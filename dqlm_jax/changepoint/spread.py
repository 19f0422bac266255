"""How the size of the errors, or a family's shape, may differ between blocks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dqlm_jax.changepoint.blocks import PartitionPrior
from dqlm_jax.changepoint.exact import exact_partitions
from dqlm_jax.changepoint.grid import Axis, Grid
from dqlm_jax.distributions.signal_law import shape_of
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.model.keys import SCALE, Key
from dqlm_jax.problem.options import Options

_WINDOW = 11
"""The median of this many differences ignores a jump, and is within a factor 2 of the noise."""
_MANY_TIES = 0.25
"""If one value is this share of the data, as 0 is of rainfall, its runs are no sign of a smaller scale."""
_NEAR_TIE = 0.3
"""A difference under this share of those around it is chance, and counts as this share."""
_DEPENDENCE = 2.5
"""Neighbouring sizes share a difference, which inflates the variance of their mean by up to this factor."""
_MOST_SHAPE, _MOST_SEED = 1e7, 1e6
"""Past the first a log density loses its digits. Local estimates stop short of it, to leave the grid room."""
_RESOLUTION = 0.4
"""The least scale over the smallest step between values. Rounding alone has an sd of 0.29 of it."""
_SD_PER_DIFFERENCE, _SD_PER_MISS = 1.05, 1.5
"""A normal sd over the median size of a difference of two values, and over that of one."""
_LOCAL_SD = 0.5
"""About the error of a local log scale, and so the least room that the prior leaves below its centre."""
_NEAR, _FAR = 4, 5
"""A prior's bounds in sds: on the side of small errors, where ties lie, and on the other."""
_SHAPE_WIDER = 1.5
"""A log shape moves up to twice as far as a log scale."""
_PARTITIONS = 200
"""Sampled partitions are enough to average a scale over, which the next round refines."""


def least_scale(y: np.ndarray) -> float:
    """Ties would be explained by a scale of 0, so it stops near the resolution of the data."""
    y = y[~np.isnan(y)]
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        return 1.0
    tied = np.abs(np.diff(y)).mean() * counts.max() / len(y) if counts.max() > max(_MANY_TIES * len(y), 2) else 0
    return max(_RESOLUTION * np.diff(values).min(), tied)


def roughness(y: np.ndarray) -> np.ndarray:
    """The sd of the errors near each time, from the median difference between neighbours."""
    seen = np.flatnonzero(~np.isnan(y))
    steps = pd.Series(np.abs(np.diff(y[seen], prepend=np.nan)))
    local = _SD_PER_DIFFERENCE * steps.rolling(_WINDOW, center=True, min_periods=1).median().fillna(0).to_numpy()
    return np.asarray(np.interp(np.arange(len(y)), seen, np.maximum(local, least_scale(y))))


def _scale_prior(logs: np.ndarray, least: float) -> Axis:
    """Normal, with every local estimate within two sds, and an sd of at least 1."""
    centre = float(np.median(logs))
    sd = max(1.0, float(np.abs(logs - centre).max()) / 2)
    return Axis(
        centre,
        sd,
        max(centre - _NEAR * sd, min(least, centre - _LOCAL_SD)),
        centre + _FAR * sd,
        logs,
        np.full(len(logs), _LOCAL_SD),
    )


def prior_of(key: Key, values: np.ndarray, law: ObservationLaw) -> Axis:
    """Of the log of a block's scale or shape. `values` are on the scale of the signal."""
    unit = law.relative(values) if isinstance(law, ScaledLaw) else 1.0
    axis = _scale_prior(np.log(roughness(values) / unit), np.log(least_scale(values) / np.max(unit)))
    if key == SCALE:
        return axis
    # The variance of a log value is about 1 / shape.
    logs = np.log(np.minimum(shape_of(np.exp(2 * axis.seeds)), _MOST_SEED))
    centre, sd = float(np.median(logs)), _SHAPE_WIDER * axis.sd
    return Axis(centre, sd, centre - _FAR * sd, min(centre + _NEAR * sd, np.log(_MOST_SHAPE)), logs, axis.widths)


def blocks(
    law: ScaledLaw, errors: np.ndarray, least: float, prior: PartitionPrior, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The scale of `errors` at each time, and each block's log density less what it would have at those scales."""
    law, ones = law.even(), np.ones(len(errors))
    local = pd.Series(np.abs(errors)).rolling(_WINDOW, center=True, min_periods=1).median().dropna().to_numpy()
    axis = _scale_prior(np.log(np.maximum(_SD_PER_MISS * local, least)), np.log(least))
    grid = Grid.of(law, errors, ones, None, {SCALE.name: axis}, options.placement)
    factors = grid.factors()
    found = exact_partitions(factors, prior, _PARTITIONS, np.random.default_rng(options.seed))
    scales = np.exp(grid.averages(found.draws, grid.field[None])[0][0])
    held = np.append(0, grid.log_densities(np.log(scales)).cumsum())
    return scales, factors - (held[1:, None] - held[:-1])


def relative_sizes(errors: np.ndarray, least: float, options: Options) -> np.ndarray:
    """The size of `errors` in each block of their own, whatever their law: skewed, heavy-tailed or mostly tied.

    The lesser of a value's two differences from its neighbours ignores a jump, and so needs no fitted level. Its
    logs have light tails, and their blocks are those of a normal mean.
    """
    seen = np.flatnonzero(~np.isnan(errors))
    count, steps = len(seen), np.abs(np.diff(errors[seen], prepend=np.nan, append=np.nan))
    sizes = np.fmax(np.fmin(steps[:-1], steps[1:]), least)
    usual = pd.Series(sizes).rolling(_WINDOW, center=True, min_periods=1).median().to_numpy()
    logs = np.log(np.maximum(sizes, _NEAR_TIE * usual))
    logs -= logs.mean()
    if count < _WINDOW or not logs.any():
        return np.full(len(errors), sizes.mean())
    # Values three apart share no difference.
    noise, between = _DEPENDENCE * np.mean((logs[3:] - logs[:-3]) ** 2) / 2 + _NEAR_TIE**2, max(logs.var(), 1.0)
    totals, places = np.append(0, logs.cumsum()), np.arange(count + 1)
    widths = places[1:, None] - places[:-1]
    pooled = noise + between * np.maximum(widths, 0)
    factors = (between * (totals[1:, None] - totals[:-1]) ** 2 / (noise * pooled) - np.log(pooled / noise)) / 2
    factors[widths < 1] = -np.inf
    draws = exact_partitions(
        factors, PartitionPrior(1.0, count, 1.0), _PARTITIONS, np.random.default_rng(options.seed)
    ).draws
    means = [(np.bincount(label, sizes) / np.bincount(label))[label] for label in draws.cumsum(1) - 1]
    return np.asarray(np.exp(np.interp(np.arange(len(errors)), seen, np.log(means).mean(0))))
