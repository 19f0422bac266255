"""A spread that follows the calendar, and the regressors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import Waves, baseline_design, least_squares

INDEX = "spread:index"
"""The column, if there is one, of the log of the spread that the regressors give."""


def _terms(rows: np.ndarray, waves: Waves, columns: Mapping[str, Values], first: int) -> Values:
    terms = np.delete(baseline_design(rows, waves, columns, first), 1, axis=1)
    return np.column_stack([terms, columns[INDEX][rows]]) if INDEX in columns else terms


class Spread(NamedTuple):
    """Its log is a constant, waves and any index, kept within the range that it had where there were data."""

    frequencies: Values
    coefficients: Values
    least: float
    most: float
    slips: Sequence[str] = ()

    @staticmethod
    def through(rows: np.ndarray, sizes: Values, waves: Waves, columns: Mapping[str, Values]) -> Spread:
        coefficients = least_squares(_terms(rows, waves, columns, 0), np.log(sizes))
        return Spread(waves.frequencies, coefficients, float(sizes.min()), float(sizes.max()), waves.slips)

    def at(self, count: int, columns: Mapping[str, Values], first: int) -> Values:
        logs = _terms(np.arange(count), Waves(self.frequencies, self.slips), columns, first) @ self.coefficients
        return np.asarray(np.exp(np.clip(logs, np.log(self.least), np.log(self.most))))
