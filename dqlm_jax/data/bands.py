"""Estimates with intervals, and the long tables made of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import number
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.scaling import inverse_box_cox
from dqlm_jax.data.units import Units

_NORMAL = NormalDist()
LEVEL = 0.95
"""The probability of an interval unless another is asked for, by custom."""
OURS = "dqlm"
"""What a backtest's tables call the fitted model."""


def tail_of(level: float) -> float:
    """The probability on each side of a central interval."""
    return (1 - number("level", level, 0, 1)) / 2


class Band(NamedTuple):
    """Four arrays of one shape, whose last axis is time."""

    mean: Values
    sd: Values
    lower: Values
    upper: Values

    @staticmethod
    def normal(mean: Array, variance: Array, level: float) -> Band:
        mean, sd = np.asarray(mean, float), np.sqrt(np.maximum(variance, 0), dtype=float)
        reach = -_NORMAL.inv_cdf(tail_of(level)) * sd
        return Band(mean, sd, mean - reach, mean + reach)

    @staticmethod
    def stacked(bands: Iterable[Band]) -> Band:
        return Band(*(np.array(parts, float) for parts in zip(*bands, strict=True)))

    def affine(self, scale: Values | float, shift: Values | float) -> Band:
        return Band(self.mean * scale + shift, self.sd * scale, self.lower * scale + shift, self.upper * scale + shift)

    def uncrossed(self) -> Band:
        """Sorted along the first axis, which never increases the error (Chernozhukov et al., 2010)."""
        if all((part[1:] >= part[:-1]).all() for part in (self.mean, self.lower, self.upper)):
            return self
        sd = np.take_along_axis(self.sd, self.mean.argsort(0, kind="stable"), 0)
        return Band(np.sort(self.mean, 0), sd, np.sort(self.lower, 0), np.sort(self.upper, 0))

    def in_data_units(self, units: Units) -> Band:
        """A quantile commutes with a transform, so `mean` is mapped as it is; `sd` is half the mapped ±1 sd."""
        band = Band(units.unscaled(self.mean), self.sd * units.spread, *map(units.unscaled, self[2:]))
        if units.power is None:
            return band.within(units.bounds)
        mean, above, below, lower, upper = (
            inverse_box_cox(x, units.power)
            for x in (band.mean, band.mean + band.sd, band.mean - band.sd, band.lower, band.upper)
        )
        return Band(mean, np.where(np.isinf(band.sd), np.inf, (above - below) / 2), lower, upper).within(units.bounds)

    def within(self, bounds: Bounds) -> Band:
        """Where a bound acts, `sd` is half of what is left of ±1 sd."""
        if bounds == Bounds() or not any((bounds.clip(x) != x).any() for x in (self.mean, self.lower, self.upper)):
            return self
        with np.errstate(invalid="ignore"):
            reach = (bounds.clip(self.mean + self.sd) - bounds.clip(self.mean - self.sd)) / 2
            cut = np.isfinite(self.sd) & ((self.mean - self.sd < bounds.low) | (self.mean + self.sd > bounds.high))
        return Band(bounds.clip(self.mean), np.where(cut, reach, self.sd), *map(bounds.clip, self[2:]))

    def table(self, time: pd.Index, **axes: Sequence[object] | None) -> pd.DataFrame:
        """One row a time and combination of the named leading axes. An axis given as None has no column."""
        sizes, columns = [1 if labels is None else len(labels) for labels in axes.values()] + [len(time)], {}
        for position, (name, labels) in enumerate([*axes.items(), ("time", time)]):
            if labels is not None:
                inner, outer = int(np.prod(sizes[position + 1 :])), int(np.prod(sizes[:position]))
                columns[name] = pd.Index(labels).take(np.tile(np.repeat(np.arange(len(labels)), inner), outer))
        values = {name: part.reshape(-1) for name, part in self._asdict().items()}
        return pd.DataFrame({"time": columns.pop("time")} | columns | values)
