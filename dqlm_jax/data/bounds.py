"""The range that a series cannot leave, and the values that tie at its ends."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.base.options import pair

_TIED_SHARE, _FEWEST_TIED = 0.005, 5
"""So many values at a bound are a state of their own, as dry days are, and no accident of rounding."""
_NEAREST, _EASING = 0.4, 1.5
"""Tied values are spread at the density of this share of the others, the nearest, thinned by that factor."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Multiples of it fill the unit interval evenly over any run of times, and at any calendar period."""

Limits = tuple[float | None, float | None]


def limits(name: str, value: object) -> Limits:
    """Check an option that is a least and a greatest value."""

    def plain(end: object, absent: float) -> float | None:
        with suppress(ValueError):
            end = float(end) if isinstance(end, str) else end
        return None if end is None or (isinstance(end, float) and end == absent) else number(f"Each of {name}", end)

    ends = pair(name, value, "a least and a greatest value, such as (0, 100) or (0, None)")
    low, high = plain(ends[0], -math.inf), plain(ends[1], math.inf)
    if low is not None and high is not None and low >= high:
        raise InputError(f"{name} takes the least value first, and the greatest above it; got {value!r}.")
    return low, high


class Bounds(NamedTuple):
    """In the data's units."""

    low: float = -math.inf
    high: float = math.inf
    inferred: bool = False
    """Whether the user gave none, and the series has no negative value."""

    @staticmethod
    def of(given: Limits | None, y: Values, inferring: bool) -> Bounds:
        if given is None:
            return Bounds(0.0, inferred=True) if inferring and not (y < 0).any() else Bounds()
        return Bounds(-math.inf if given[0] is None else given[0], math.inf if given[1] is None else given[1])

    def clip(self, values: Values) -> Values:
        return values if self == Bounds() else np.clip(values, self.low, self.high)

    def at(self, values: Values) -> Mask:
        return np.asarray((values == self.low) | (values == self.high))

    def __str__(self) -> str:
        ends = [
            f"{word} {end:g}" for word, end in (("at least", self.low), ("at most", self.high)) if abs(end) < math.inf
        ]
        return " and ".join(ends)


class Ties(NamedTuple):
    """Values at a bound are fitted as if spread evenly beyond it.

    The series is then a clipped copy of one with no ties, and so is each of its quantiles (Powell, 1986). That one
    is smooth across a dry season, where the series' own quantile has corners that no harmonics could follow.
    """

    value: float
    depth: float
    """How far they are spread, in standardised units; negative below a lower bound."""

    @staticmethod
    def found(y: Values, standard: Values, bounds: Bounds) -> tuple[Ties, ...]:
        seen, found = ~np.isnan(standard), []
        others = standard[seen & ~bounds.at(y)]
        for end, side in ((bounds.low, -1), (bounds.high, 1)):
            tied = standard[seen & (y == end)]
            if len(tied) >= max(_TIED_SHARE * seen.sum(), _FEWEST_TIED) and len(others):
                reach = np.quantile(np.abs(others - tied[0]), _NEAREST)
                found.append(Ties(end, side * _EASING * float(reach) * len(tied) / (_NEAREST * len(others))))
        return tuple(found)

    def moves(self, y: Values, first: int) -> Values:
        """For values that begin at position `first`."""
        return np.where(y == self.value, self.depth * ((first + 1 + np.arange(len(y))) * _GOLDEN % 1), 0)
