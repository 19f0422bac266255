"""Bands and forecasts of a level under a link, from its posterior on the nodes of quadrature.

If a block may just have begun, that posterior has a narrow peak and a wide foot. A normal law of the same variance,
put through the link, would be far from both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.model.keys import Key

_SCORES = np.linspace(-5, 5, 51)
"""A time's quantiles are kept at these normal scores, between which they are nearly straight."""
_MOST_SCORE = 7
"""Past this many sds a sum of probabilities has too few digits left."""
_NEGLIGIBLE = 1e-13
"""A node of less probability has no part in a forecast."""


def quantiles_of(mass: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Those that a `LevelLaw` keeps, from each row's probabilities at the points of `line`."""
    chances = np.clip(mass.cumsum(1) - mass / 2, ndtr(-_MOST_SCORE), ndtr(_MOST_SCORE))
    found = np.empty((len(mass), len(_SCORES)))
    for row, own in zip(found, chances, strict=True):
        after = np.clip(np.searchsorted(own, ndtr(_SCORES)), 1, len(line) - 1)
        near = np.union1d(after - 1, after)
        row[:] = np.interp(_SCORES, ndtri(own[near]), line[near])
    return found


class LevelLaw(NamedTuple):
    level: np.ndarray
    """One value a node, as has any shape that `law` leaves to the block."""
    weight: np.ndarray
    """Of each node in the last block."""
    law: LinkLaw
    quantiles: np.ndarray
    """Of the level, one row a time and one column a normal score."""

    @staticmethod
    def of(
        level: np.ndarray, weight: np.ndarray, law: LinkLaw, fields: dict[Key, np.ndarray], quantiles: np.ndarray
    ) -> LevelLaw:
        kept = weight > _NEGLIGIBLE
        law = law.with_parameters({key: values[kept] for key, values in fields.items()})
        return LevelLaw(level[kept], weight[kept] / weight[kept].sum(), law, quantiles)

    def limits(self, level: float) -> list[np.ndarray]:
        """Of the response at each time."""
        scores = ndtri([tail_of(level), 1 - tail_of(level)])
        return list(self.law.response(np.array([np.interp(scores, _SCORES, row) for row in self.quantiles]).T))

    def moments(self, size: float) -> tuple[float, float]:
        known = SignalLaw(self.level, np.zeros_like(self.level))
        each, sd = self.law.moments(known, np.full_like(self.level, size))
        mean = self.weight @ each
        return mean, np.sqrt(self.weight @ (sd**2 + (each - mean) ** 2)) if np.isfinite(mean) else np.inf

    def forecast(self, size: np.ndarray, level: float) -> Band:
        sizes, which = np.unique(size, return_inverse=True)
        mean, sd = np.array([self.moments(each) for each in sizes]).T
        lower, upper = (
            self.law.mixed_ppf(u, self.level, self.weight, sizes) for u in (tail_of(level), 1 - tail_of(level))
        )
        return Band(*(part[None, which] for part in (mean, sd, lower, upper)))
