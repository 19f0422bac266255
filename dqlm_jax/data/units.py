"""The map between the data's units and the standardised ones in which the engines work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.scaling import box_cox, inverse_box_cox

_ROUNDING = 4 * np.finfo(float).eps
"""The most that the four operations of a round trip can leave, relative to the largest number in them."""


class Units(NamedTuple):
    """A standardised value is `(box_cox(y, power) - centre) / spread`. The defaults leave it as it is."""

    centre: float = 0.0
    spread: float = 1.0
    power: float | None = None
    bounds: Bounds = Bounds()

    def standardised(self, y: Values) -> Values:
        return np.asarray((box_cox(y, self.power) - self.centre) / self.spread)

    def to_data(self, values: Array) -> Values:
        return self.bounds.clip(inverse_box_cox(self.unscaled(values), self.power))

    def unscaled(self, values: Array) -> Values:
        """Still transformed. A value that stood at a bound comes back at it, where the data tie with it."""
        found = np.asarray(values, float) * self.spread + self.centre
        for end in (end for end in self.bounds[:2] if self.power is None and abs(end) < np.inf):
            slack = _ROUNDING * (abs(self.centre) + abs(end))
            if (near := (found >= end - slack) & (found <= end + slack)).any():
                found = np.where(near, end, found)
        return np.asarray(found)

    def log_jacobian(self, y: Values) -> Values:
        """What turns the log density of each standardised value into that of `y`."""
        stretch = np.zeros(len(y)) if self.power is None else (self.power - 1) * np.log(np.where(y > 0, y, 1))
        return np.asarray(stretch - np.log(self.spread))
