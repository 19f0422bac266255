"""How the size of the errors, or a family's shape, may differ between blocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.changepoint.blocks import PartitionPrior
from dqlm_jax.changepoint.exact import exact_partitions
from dqlm_jax.changepoint.grid import Axis, Grid
from dqlm_jax.classical.normal import Normal
from dqlm_jax.methods.options import Options
from dqlm_jax.result.signal_law import shape_of

_WINDOW = 11
"""The median of this many differences ignores a jump, and is within a factor 2 of the noise."""
_MANY_TIES = 0.25
"""If one value is this share of the data, as 0 is of rainfall, its runs are no sign of a smaller scale."""
_NEAR_TIE = 0.3
"""A difference under this share of those around it is chance, and counts as this share."""
_DEPENDENCE = 2.5
"""Neighbouring sizes share a difference, which inflates the variance of their mean by up to this factor."""
_MOST_SHAPE = 1e7
"""Past this a log density loses its digits."""


def least_scale(y: np.ndarray) -> float:
    """Ties would be explained by a scale of 0, so it stops near the resolution of the data."""
    y = y[~np.isnan(y)]
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        return 1.0
    tied = np.abs(np.diff(y)).mean() * counts.max() / len(y) if counts.max() > max(_MANY_TIES * len(y), 2) else 0
    return max(0.4 * np.diff(values).min(), tied)


def roughness(y: np.ndarray) -> np.ndarray:
    """The sd of the errors near each time, from the median difference between neighbours."""
    seen = np.flatnonzero(~np.isnan(y))
    steps = pd.Series(np.abs(np.diff(y[seen], prepend=np.nan)))
    local = 1.05 * steps.rolling(_WINDOW, center=True, min_periods=1).median().fillna(0).to_numpy()
    return np.interp(np.arange(len(y)), seen, np.maximum(local, least_scale(y)))


def relative(law: Any, y: np.ndarray) -> Any:
    """Under a power law, the sd of an error at scale 1."""
    if not isinstance(law, Normal) or law.power is None:
        return 1.0
    return np.sqrt(replace(law, scale=1.0).variance(np.where(np.isnan(y), np.nanmedian(y), y), 1.0))


def _scale_prior(logs: np.ndarray, least: float) -> Axis:
    """Normal, with every local estimate within two sds, and an sd of at least 1."""
    centre = float(np.median(logs))
    sd = max(1.0, float(np.abs(logs - centre).max()) / 2)
    return Axis(
        centre, sd, max(centre - 4 * sd, min(least, centre - 0.5)), centre + 5 * sd, logs, np.full(len(logs), 0.5)
    )


def prior_of(name: str, values: np.ndarray, law: Any) -> Axis:
    """Of the log of a block's "scale" or "shape". `values` are on the scale of the signal."""
    unit = relative(law, values)
    axis = _scale_prior(np.log(roughness(values) / unit), np.log(least_scale(values) / np.max(unit)))
    if name == "scale":
        return axis
    # The variance of a log value is about 1 / shape.
    logs = np.log(np.minimum(shape_of(np.exp(2 * axis.seeds)), _MOST_SHAPE / 10))
    centre, sd = float(np.median(logs)), 1.5 * axis.sd
    return Axis(centre, sd, centre - 5 * sd, min(centre + 4 * sd, np.log(_MOST_SHAPE)), logs, axis.widths)


def blocks(
    law: Any, errors: np.ndarray, least: float, prior: PartitionPrior, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The scale of `errors` at each time, and each block's log density less what it would have at those scales."""
    law, ones = Normal(1.0) if isinstance(law, Normal) else law, np.ones(len(errors))
    local = pd.Series(np.abs(errors)).rolling(_WINDOW, center=True, min_periods=1).median().dropna().to_numpy()
    axis = _scale_prior(np.log(np.maximum(1.5 * local, least)), np.log(least))
    grid = Grid.of(law, errors, ones, None, {"scale": axis}, options.placement)
    factors = grid.factors()
    found = exact_partitions(factors, prior, 200, np.random.default_rng(options.seed))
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
    draws = exact_partitions(factors, PartitionPrior(1.0, count, 1.0), 200, np.random.default_rng(options.seed)).draws
    means = [(np.bincount(label, sizes) / np.bincount(label))[label] for label in draws.cumsum(1) - 1]
    return np.exp(np.interp(np.arange(len(errors)), seen, np.log(means).mean(0)))
