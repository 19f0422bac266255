"""Bands and forecasts of a level under a link, from its posterior on the nodes of quadrature.

If a block may just have begun, that posterior has a narrow peak and a wide foot. A normal law of the same variance,
put through the link, would be far from both.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dqlm_jax.result.bands import Band, tail_of
from dqlm_jax.result.families import Continuous, generalised, least_count
from dqlm_jax.result.signal_law import SignalLaw

_HALVINGS = 60
_SCORES = np.linspace(-5, 5, 101)


class LevelLaw(NamedTuple):
    level: np.ndarray
    """One value a node, as has any shape that `law` leaves to the block."""
    weight: np.ndarray
    """Of each node in the last block."""
    law: Any
    quantiles: np.ndarray
    """Of the level, one row a time and one column a normal score."""

    @staticmethod
    def of(level: np.ndarray, marginals: Iterable[np.ndarray], law: Any, fields: dict[str, np.ndarray]) -> LevelLaw:
        line, place = np.unique(level, return_inverse=True)
        quantiles = []
        for weight in marginals:
            mass = np.bincount(place, weight)
            scores = ndtri(np.clip(mass.cumsum() - mass / 2, ndtr(-7), ndtr(7)))
            quantiles.append(np.interp(_SCORES, scores, line))
        kept = weight > 0
        law = replace(law, **{name: values[kept] for name, values in fields.items()})
        return LevelLaw(level[kept], weight[kept], law, np.array(quantiles))

    def limits(self, level: float) -> list[np.ndarray]:
        """Of the response at each time."""
        scores = ndtri([tail_of(level), 1 - tail_of(level)])
        return list(
            generalised(self.law).response(np.array([np.interp(scores, _SCORES, row) for row in self.quantiles]).T)
        )

    def ppf(self, u: float, size: np.ndarray) -> np.ndarray:
        given, level = generalised(self.law), self.level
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
        each, sd = generalised(self.law).moments(known, np.full_like(self.level, size))
        mean = self.weight @ each
        return mean, np.sqrt(self.weight @ (sd**2 + (each - mean) ** 2)) if np.isfinite(mean) else np.inf

    def forecast(self, size: np.ndarray, level: float) -> Band:
        sizes, which = np.unique(size, return_inverse=True)
        mean, sd = np.array([self.moments(each) for each in sizes]).T
        lower, upper = (self.ppf(u, sizes) for u in (tail_of(level), 1 - tail_of(level)))
        return Band(*(part[None, which] for part in (mean, sd, lower, upper)))
