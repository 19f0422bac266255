"""Single dates that stand out every year, which are too sharp for a season's harmonics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.periods import YEAR
from dqlm_jax.data.scaling import mid_ranks
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.model.component import Columns, Contrasts
from dqlm_jax.model.penalised import Penalised

_COLUMN = "dates:month and day"
_FEWEST_YEARS, _MOST_DATES = 3, 24
_NEAR, _SPELL = 5, 31
"""A value is compared with the median of so many days on each side, in units of how far they stray in that many."""
_TUKEY = 4.91, 0.14
"""This lambda law is all but the normal, and spares a forecast the import of SciPy."""
_SURE = 4.6
"""In sds of a date's mean normal score. Noise passes it at some date of the year in one series of 650."""


def _codes(time: pd.Index) -> np.ndarray:
    return np.asarray(100 * time.month + time.day)


def _less_median(x: Values) -> Values:
    return np.asarray(x - np.sort(sliding_window_view(np.pad(x, _NEAR, "reflect"), 2 * _NEAR + 1))[:, _NEAR])


@dataclass(frozen=True, eq=False, repr=False)
class Dates(Penalised):
    """An effect for each of these dates, written as "12-25"."""

    days: Sequence[str]

    @staticmethod
    def found_in(series: Series, y: Values) -> Dates | None:
        """By ranks, so that no one-off value makes a date stand out."""
        calendar, t = series.calendar, np.flatnonzero(~np.isnan(y))
        if calendar.kind not in ("day", "noleap") or calendar.step != 1 or len(t) < _SPELL:
            return None
        if (t[-1] - t[0]) * (calendar.days or 1) < (_FEWEST_YEARS - 1) * YEAR:
            return None
        x, time = y[t], series.dates[t]
        weekday = np.asarray(time.day_of_week)
        usual = np.bincount(weekday, _less_median(x)) / np.maximum(np.bincount(weekday), 1)
        x = _less_median(x - usual[weekday])
        x = x / (np.convolve(np.pad(np.abs(x), _SPELL // 2, "reflect"), np.ones(_SPELL), "valid") + QUIET)
        ranks, codes = mid_ranks(x), _codes(time)
        scores = _TUKEY[0] * (ranks ** _TUKEY[1] - (1 - ranks) ** _TUKEY[1])
        years = np.bincount(codes)
        clarity = np.abs(np.bincount(codes, scores)) / np.sqrt(np.maximum(years, 1)) * (years >= _FEWEST_YEARS)
        chosen = sorted(code for code in np.argsort(-clarity)[:_MOST_DATES].tolist() if clarity[code] > _SURE)
        return Dates([f"{code // 100:02}-{code % 100:02}" for code in chosen]) if chosen else None

    @property
    def states(self) -> list[str]:
        return list(self.days)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (_COLUMN,)

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    @property
    def lapse(self) -> float:
        return YEAR

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        return {_COLUMN: _codes(series.dates).astype(float)}

    def loadings(self, columns: Columns) -> Array:
        codes = [int(day.replace("-", "")) for day in self.days]
        return np.asarray(np.equal.outer(np.asarray(columns[_COLUMN]), codes), float)

    def tiers(self) -> np.ndarray:
        return np.arange(self.size)

    def contrasts(self) -> Contrasts:
        return Contrasts(self.states, np.eye(self.size))
