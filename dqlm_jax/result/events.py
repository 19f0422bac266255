"""Runs of values beyond a threshold, as Hobday et al. (2016) define heatwaves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.errors import whole
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.scaling import tame

_HEAP, _FEWEST_HEAPED = 0.08, 4
"""A value is a heap if more than this share of the data, and more than so many, equal it. Rounding makes none."""
_NEAR = 0.1
"""In mean absolute deviations."""
_ROW = "row"
"""The column of `runs` that has the position of each one's start."""


def heaped(y: Values) -> Mask:
    _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    return np.asarray((counts[which] > max(_HEAP * np.sum(~np.isnan(y)), _FEWEST_HEAPED)) & ~np.isnan(y))


def snapped(y: Values, thresholds: Values, bounds: Bounds) -> Values:
    """A quantile of counts is one of them, and an estimate never lands on it exactly. Near enough, it is that value."""
    if not (heaps := heaped(y) & ~bounds.at(y)).any():
        return thresholds
    near = _NEAR * np.nanmean(np.abs(tame(y) - np.nanmedian(y))) or np.inf
    return np.where(heaps & (np.abs(y - thresholds) < near), y, thresholds)


def excess(y: Values, thresholds: Values, quantiles: Sequence[float]) -> Values:
    """How far each value lies beyond each threshold: above it, or below for a quantile under 0.5. Otherwise 0."""
    beyond = (y - thresholds) * np.where(np.array(quantiles) < 0.5, -1, 1)[:, None]
    return np.where(beyond > 0, beyond, 0)


def _first_greatest(values: Values, labels: np.ndarray) -> np.ndarray:
    """The index of the greatest value under each label. The labels count up from 0."""
    return np.lexsort((-values, labels))[np.flatnonzero(np.diff(labels, prepend=-1))]


def runs(excesses: Values, time: pd.Index, quantiles: Sequence[float]) -> pd.DataFrame:
    """Every unbroken run, in order of quantile and time. A missing value breaks one."""
    level, row = np.nonzero(excesses > 0)
    begins = (np.diff(row, prepend=-2) != 1) | (np.diff(level, prepend=-1) != 0)
    labels, first, values = np.cumsum(begins) - 1, np.flatnonzero(begins), excesses[level, row]
    duration, peak = np.bincount(labels), _first_greatest(values, labels)
    return pd.DataFrame(
        {
            "quantile": np.array(quantiles, float)[level[first]],
            "start": time[row[first]],
            "peak": time[row[peak]],
            "end": time[row[first] + duration - 1],
            "duration": duration,
            "peak_excess": values[peak],
            "total_excess": np.bincount(labels, values).astype(float),
            _ROW: row[first],
        }
    )


def events(found: pd.DataFrame, min_duration: int, max_gap: int) -> pd.DataFrame:
    """From `runs`: drop the short ones, then join those that are close. Columns before `quantile` name a series."""
    least, widest = whole("min_duration", min_duration), whole("max_gap", max_gap, 0)
    names = found.iloc[:, : found.columns.get_loc("quantile") + 1]
    groups = np.cumsum(
        [(names[name] != names[name].shift()).to_numpy(bool, na_value=True) for name in names], axis=1
    ).sum(0)
    row, length = found[_ROW].to_numpy(), found["duration"].to_numpy()
    kept = np.flatnonzero(length >= least)
    begins = np.ones(len(kept), bool)
    begins[1:] = (np.diff(groups[kept]) != 0) | (row[kept[1:]] - (row + length)[kept[:-1]] > widest)
    first, last = kept[begins], kept[np.roll(begins, -1)]
    # A short run within a joined gap is part of the event.
    labels = np.searchsorted(first, np.arange(len(found)), "right") - 1
    inside = np.flatnonzero(np.arange(len(found)) <= np.append(last, -1)[labels])
    peak = inside[_first_greatest(found["peak_excess"].to_numpy()[inside], labels[inside])]
    table = found.iloc[first].drop(columns=_ROW).reset_index(drop=True)
    return table.assign(
        peak=found["peak"].array[peak],
        end=found["end"].array[last],
        duration=(row + length)[last] - row[first],
        peak_excess=found["peak_excess"].to_numpy()[peak],
        total_excess=np.bincount(labels[inside], found["total_excess"].to_numpy()[inside]).astype(float),
    )
