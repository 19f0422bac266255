"""The forecast of a level under a link, from the posterior of the last block on the nodes of quadrature.

If a block may just have begun, that posterior has a narrow peak and a wide foot. A normal law of the same variance,
put through the link, would be far from both.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.result.bands import Band, tail_of
from dqlm_jax.result.families import Continuous, least_count, observation
from dqlm_jax.result.signal_law import SignalLaw

_HALVINGS = 60


class LastBlock(NamedTuple):
    """One value a node, as has any shape that `law` leaves to the block."""

    level: np.ndarray
    weight: np.ndarray
    law: Any

    def ppf(self, u: float, size: np.ndarray) -> np.ndarray:
        given, level = observation(self.law), self.level
        if not isinstance(given, Continuous):
            guess = size * given.response(self.weight @ level)
            return least_count(lambda y, at: given.cdf(y[:, None], level, size[at, None]) @ self.weight >= u, guess)
        each = given.sign * level + given.noise_ppf(u)
        low, high = each.min(), each.max()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = given.noise_cdf(middle - given.sign * level) @ self.weight < u
            low, high = (middle, high) if below else (low, middle)
        with np.errstate(over="ignore"):
            return np.full(len(size), given.unlink(high))

    def moments(self, size: float) -> tuple[float, float]:
        known = SignalLaw(self.level, np.zeros_like(self.level))
        each, sd = observation(self.law).moments(known, np.full_like(self.level, size))
        mean = self.weight @ each
        return mean, np.sqrt(self.weight @ (sd**2 + (each - mean) ** 2)) if np.isfinite(mean) else np.inf

    def forecast(self, size: np.ndarray, level: float) -> Band:
        sizes, which = np.unique(size, return_inverse=True)
        mean, sd = np.array([self.moments(each) for each in sizes]).T
        lower, upper = (self.ppf(u, sizes) for u in (tail_of(level), 1 - tail_of(level)))
        return Band(*(part[None, which] for part in (mean, sd, lower, upper)))
