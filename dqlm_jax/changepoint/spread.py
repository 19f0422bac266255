"""How the size of the errors, or a family's shape, may differ between blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.changepoint import on_nodes
from dqlm_jax.changepoint.axis import Axis, Bounded
from dqlm_jax.changepoint.grid import Grid
from dqlm_jax.changepoint.normal_levels import NormalLevel, NormalLevels
from dqlm_jax.changepoint.partitions import Paths
from dqlm_jax.changepoint.prior import PartitionPrior
from dqlm_jax.changepoint.search import Search
from dqlm_jax.distributions.signal_law import shape_of
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.model.keys import SCALE, Key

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
    prior = Bounded(centre, sd, max(centre - _NEAR * sd, min(least, centre - _LOCAL_SD)), centre + _FAR * sd)
    return Axis(prior, logs, np.full(len(logs), _LOCAL_SD))


def prior_of(key: Key, values: np.ndarray, law: ObservationLaw) -> Axis:
    """Of the log of a block's scale or shape. `values` are on the scale of the signal."""
    unit = law.relative(values) if isinstance(law, ScaledLaw) else 1.0
    axis = _scale_prior(np.log(roughness(values) / unit), np.log(least_scale(values) / np.max(unit)))
    if key == SCALE:
        return axis
    # The variance of a log value is about 1 / shape.
    logs = np.log(np.minimum(shape_of(np.exp(2 * axis.seeds)), _MOST_SEED))
    centre, sd = float(np.median(logs)), _SHAPE_WIDER * axis.prior.sd
    prior = Bounded(centre, sd, centre - _FAR * sd, min(centre + _NEAR * sd, np.log(_MOST_SHAPE)))
    return Axis(prior, logs, axis.widths)


def _log_prob(law: ScaledLaw, errors: Array, scales: Array) -> Array:
    return law.log_prob(errors, 0 * scales, scales)


class ScaleBlocks(NamedTuple):
    """Blocks of errors, each with a scale of its own."""

    grid: Grid
    prior: Bounded
    search: Search

    @staticmethod
    def of(law: ScaledLaw, errors: Values, least: float, held: Bounded | None, search: Search) -> ScaleBlocks:
        local = pd.Series(np.abs(errors)).rolling(_WINDOW, center=True, min_periods=1).median().dropna().to_numpy()
        axis = _scale_prior(np.log(np.maximum(_SD_PER_MISS * local, least)), np.log(least)).under(held)
        own, ones = {SCALE.name: axis}, np.ones(len(errors))
        grid = Grid.of(law.even(), errors, ones, None, own, search.prior.usual, search.placement)
        return ScaleBlocks(grid, axis.prior, search.aside())

    def _paths(self) -> Paths:
        return self.search.independent([on_nodes.OnNodes(self.grid, self.search.keep())])

    def scales(self) -> Values:
        """At each time, given all the errors."""
        found = [weight @ self.grid.field for _, weight in on_nodes.smoothed(self.grid, self._paths().chances)]
        return np.asarray(np.exp(np.concatenate(found[::-1])))

    def foreseen(self) -> Values:
        """Given those before it."""
        each = on_nodes.foreseen(self.grid, self._paths().hazard)
        return np.asarray(np.exp(np.concatenate([weight @ self.grid.field for weight in each])))

    def log_density(self, scales: Values) -> float:
        """Of the errors, at these scales."""
        rows, errors = padded_length(len(scales)), self.grid.y
        each = self.search.placement.run(_log_prob, self.grid.law, pad_rows(errors, rows), pad_rows(scales, rows))
        return float(each[: len(errors)][~np.isnan(errors)].sum())


class Sizes(NamedTuple):
    """A law for the size of errors in blocks, whatever their own law: skewed, heavy-tailed or mostly tied.

    The lesser of a value's two differences from its neighbours ignores a jump, and so needs no fitted level. Its
    logs have light tails, and their blocks are those of a normal mean.
    """

    values: int
    """One change is expected in so many."""
    centre: float
    between: float
    """The mean and variance of the blocks' mean logs."""
    noise: float
    """The variance of a log about that."""
    excess: float
    """Of the log of a block's mean size, over its mean log."""

    def candidates(self, logs: Values, search: Search, ahead: bool = False) -> list[NormalLevels]:
        prior, size = NormalLevel.of(self.centre, self.between, None), np.full(len(logs), np.sqrt(self.noise))
        return [NormalLevels(prior, logs, size, search.keep(), search.placement, ahead)]


def _of_sizes(search: Search, count: int, law: Sizes) -> Search:
    return search._replace(length=count, prior=PartitionPrior.of(None, law.values)).aside()


def _lesser_steps(values: Values, least: float, centred: bool) -> tuple[Values, Values]:
    """Each value's lesser difference, and its log. Unless `centred`, the last two up to it."""
    steps = np.abs(np.diff(values, prepend=np.nan))
    sizes = np.fmax(np.fmin(steps, pd.Series(steps).shift(-1 if centred else 1).to_numpy()), least)
    usual = pd.Series(sizes).rolling(_WINDOW, center=centred, min_periods=1).median().to_numpy()
    return sizes, np.log(np.maximum(sizes, _NEAR_TIE * usual))


def relative_sizes(errors: Values, least: float, held: Sizes | None, search: Search) -> tuple[Values, Sizes]:
    """The size of `errors` in each block of their own, and the law of those."""
    seen = np.flatnonzero(~np.isnan(errors))
    sizes, logs = _lesser_steps(errors[seen], least, True)
    # Values three apart share no difference.
    noise = _DEPENDENCE * np.sum((logs[3:] - logs[:-3]) ** 2) / max(len(logs) - 3, 1) / 2 + _NEAR_TIE**2
    law = held or Sizes(len(seen), logs.mean(), max(logs.var(), 1.0), noise, 0.0)
    search, found = _of_sizes(search, len(seen), law), np.full(len(seen), np.log(sizes.mean()))
    if len(seen) >= _WINDOW and np.ptp(logs):
        labels = (
            path.cumsum() - 1 for path in search.draws(search.independent(law.candidates(logs, search)), _PARTITIONS)
        )
        each = [np.log(np.bincount(label, sizes) / np.bincount(label))[label] for label in labels]
        found = np.mean(each, axis=0)
    return np.exp(np.interp(np.arange(len(errors)), seen, found)), held or law._replace(excess=np.mean(found - logs))


def foreseen_sizes(errors: Values, least: float, law: Sizes, search: Search) -> Values:
    """The same from the errors before each time."""
    seen = ~np.isnan(errors)
    logs = np.append(_lesser_steps(errors[seen], least, False)[1], np.nan)
    logs[0] = np.nan  # it has no difference yet
    search = _of_sizes(search, len(logs), law)
    each = (piece.signal for piece in search.moves(law.candidates(logs, search, True)))
    means = np.concatenate([np.sum(own.weight * own.mean, axis=1) for own in each if own])
    return np.asarray(np.exp(means[seen.cumsum() - seen] + law.excess))
