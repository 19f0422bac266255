"""A spread that follows the calendar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import baseline_design, least_squares


def _waves(t: np.ndarray, frequencies: Values) -> Values:
    return np.delete(baseline_design(t, frequencies), 1, axis=1)


class Spread(NamedTuple):
    """Its log is a constant plus waves, kept within the range that it had where there were data."""

    frequencies: Values
    coefficients: Values
    least: float
    most: float

    @staticmethod
    def through(t: np.ndarray, sizes: Values, frequencies: Values) -> Spread:
        coefficients = least_squares(_waves(t, frequencies), np.log(sizes))
        return Spread(frequencies, coefficients, float(sizes.min()), float(sizes.max()))

    def at(self, t: np.ndarray) -> Values:
        logs = _waves(t, self.frequencies) @ self.coefficients
        return np.asarray(np.exp(np.clip(logs, np.log(self.least), np.log(self.most))))
