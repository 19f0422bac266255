"""The candidates. Each is a damped trend, an autoregression and a drifting regression, observed with noise.

A member is a draw from the tables below, which give each setting's values and their chances. Sizes are relative to
one step's whole noise, whose own size each member learns. docs/forecasts.md says on what the chances were tuned.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values

LEVEL, SLOPE, LAG = 0, 1, 2
"""Where these begin among the states that move one another. The rest are coefficients of known terms."""
LAGS = slice(LAG, LAG + 2)
CYCLE, WEEK, YEAR, EFFECT = "cycle", "week", "year", "effect"
"""The roles of terms: the main season; one of several of those; one that is long and smooth; a regressor."""
_VAGUE = 1e4
"""The level's prior variance: wide beside any season, and narrow enough for single precision."""
_SLOPE_MEMORY = 5
"""A slope starts as if its noise had built up for at most this many steps."""
_SIZES = ((16, 256), (44, 128))
"""The members for up to so many terms. A step costs their number times the square of the states."""
_FEWEST = 64

Chances = Mapping[str, Mapping[float, float]]
_SETTINGS: Chances = {
    # The variances of the level's and the autoregression's noise, over that of an observation.
    "level": {0: 22, 0.003: 16, 0.02: 10, 0.1: 20, 0.4: 10, 2: 11, 30: 11},
    "memory": {0: 32, 0.3: 10, 2: 25, 30: 33},
    # Its partial autocorrelations. A negative second one gives momentum, or a cycle.
    "first": {0.4: 15, 0.7: 20, 0.9: 45, 0.97: 20},
    "second": {0: 62, -0.4: 32, -0.75: 6},
    # The sds of the first slope and of its changes, if there is a slope at all.
    "sloped": {0: 12, 1: 88},
    "slope": {0.05: 8, 0.2: 23, 0.6: 50, 2: 19},
    "turn": {0: 66, 0.01: 9, 0.04: 10, 0.15: 8, 0.5: 4, 2: 3},
    "damping": {0.5: 12, 0.8: 6, 0.9: 8, 0.96: 22, 1: 52},
    # Whether a far value is taken for news at once, as in a flood, or waits to be borne out by the next.
    "follows": {0: 50, 1: 50},
    # In a rough spell the trend and the terms learn less, by this power of the usual variance over the latest.
    "wary": {0: 100},
    # For each role: the sd of its effect and of that effect's change over a cycle, and the powers of the harmonic
    # by which their variances fall.
    "cycle_size": {0: 18, 0.3: 17, 1: 22, 3: 13, 10: 30},
    "cycle_pace": {0: 15, 0.1: 15, 0.3: 12, 0.7: 18, 1.5: 40},
    "cycle_size_fall": {0: 33, 1: 37, 2: 30},
    "cycle_pace_fall": {0: 22, 1: 15, 2: 63},
    "week_size": {0: 13, 1: 10, 3: 32, 10: 45},
    "week_pace": {0: 15, 0.3: 24, 1: 24, 3: 37},
    "week_size_fall": {0: 25, 1: 50, 2: 25},
    "week_pace_fall": {0: 50, 1: 25, 2: 25},
    "year_size": {0: 12, 1: 40, 5: 48},
    "year_pace": {0: 50, 0.2: 35, 1: 15},
    "year_size_fall": {1: 45, 2: 20, 3: 35},
    "year_pace_fall": {2: 100},
    # A regressor's effect, and its change over a hundred steps or a holiday's over a year, are relative to the size
    # that a static fit found.
    "effect_size": {0.7: 25, 1.2: 50, 2: 25},
    "effect_pace": {0: 34, 0.01: 12, 0.03: 16, 0.1: 18, 0.3: 10, 1: 6, 3: 4},
}
_WITHIN_A_DAY: Chances = {
    "level": {0: 22, 0.003: 45, 0.03: 19, 0.3: 10, 3: 4},
    "memory": {0.3: 15, 3: 35, 30: 50},
    "first": {0.7: 48, 0.85: 30, 0.96: 22},
    "second": {0: 60, -0.3: 29, -0.6: 11},
    "sloped": {0: 55, 1: 45},
    "slope": {0.01: 60, 0.1: 40},
    "turn": {0: 50, 0.003: 35, 0.1: 15},
    "damping": {0.5: 30, 0.8: 25, 0.96: 25, 1: 20},
    "follows": {0: 30, 1: 70},
    "cycle_size": {1: 12, 3: 33, 10: 25, 30: 30},
    "cycle_pace": {0.05: 30, 0.3: 35, 1: 16, 3: 14, 8: 5},
    "cycle_size_fall": {0: 10, 1: 45, 2: 45},
    "cycle_pace_fall": {0: 15, 1: 25, 2: 38, 3: 22},
}
"""What differs for steps of under a day, where the weather and the daily round matter more than any trend."""
_DRIVEN: Chances = {
    **_WITHIN_A_DAY,
    "wary": {0: 10, 0.5: 20, 1: 70},
    "level": {0: 15, 0.003: 30, 0.03: 40, 0.3: 12, 3: 3},
    "memory": {0.3: 10, 3: 25, 30: 65},
    "first": {0.7: 30, 0.85: 50, 0.96: 20},
    "cycle_pace": {0.05: 22, 0.3: 50, 1: 20, 3: 8},
    "effect_pace": {0: 10, 0.03: 10, 0.1: 22, 0.2: 30, 0.4: 28},
}
"""And where regressors drive such a series. Its lasting changes are then theirs, and a rough spell is seldom one."""
_SPARSE: Chances = {
    "level": {0: 5, 0.003: 10, 0.01: 20, 0.03: 30, 0.1: 20, 0.4: 10, 3: 5},
    "memory": {0: 75, 0.2: 12, 2: 8, 30: 5},
    "sloped": {0: 100},
    "cycle_size": {0: 80, 0.3: 15, 1: 5},
    "cycle_pace": {0: 70, 0.1: 30},
}
"""And for intermittent values, which say too little to show a slope."""
_DAILY: Chances = {
    "level": {0: 22, 0.0003: 12, 0.003: 14, 0.02: 10, 0.1: 14, 0.4: 8, 2: 9, 30: 11},
    "memory": {0: 25, 0.3: 15, 2: 27, 30: 33},
    "first": {0.4: 25, 0.7: 27, 0.9: 32, 0.97: 16},
    "sloped": {0: 55, 1: 45},
    "slope": {0.01: 45, 0.05: 25, 0.3: 20, 2: 10},
    "turn": {0: 45, 0.001: 15, 0.01: 10, 0.04: 8, 0.15: 8, 0.5: 8, 2: 6},
    "year_size": {0: 12, 0.3: 28, 1: 30, 5: 30},
    "year_pace": {0: 65, 0.2: 25, 1: 10},
    "year_size_fall": {1: 20, 2: 25, 3: 30, 5: 25},
}
"""For days, where a slope is small beside the noise, and a level may hardly move in a year."""
USUAL, DAILY, WITHIN_A_DAY, SPARSE, SPARSE_DAILY = "usual", "daily", "within a day", "sparse", "sparse daily"
DRIVEN = "driven within a day"
_KINDS: Mapping[str, Chances] = {
    USUAL: {},
    DAILY: _DAILY,
    WITHIN_A_DAY: _WITHIN_A_DAY,
    DRIVEN: _DRIVEN,
    SPARSE: _SPARSE,
    SPARSE_DAILY: {**_DAILY, "sloped": {0: 100}, "level": {0: 42, 0.0003: 24, 0.003: 18, 0.02: 9, 0.1: 5, 1: 2}},
}
_POWERS = (
    (0.5, 0.15, 0.01, 0.005, 0.003),
    (0.35, 0.12, 0.01, 0.007, 0.003),
    (0.4, 0.08, 0.008, 0.01, 0.004),
    (0.25, 0.03, 0.01, 0.015, 0.012),
)
_POWERS_WITHIN_A_DAY = (
    (0.6, 0.25, 0.01, 0.004, 0.003),
    (0.6, 0.07, 0.02, 0.006, 0.003),
    (0.07, 0.04, 0.007, 0.002, 0.001),
    (0.03, 0.015, 0.005, 0.002, 0.004),
)
"""A row for each horizon: the power of each score in a member's weight. They are under 1 because no member is the
truth and errors overlap, so that an average of many beats the best."""


def count_for(terms: int, kind: str) -> int:
    return next((count for most, count in _SIZES if terms <= most and kind != SPARSE), _FEWEST)


@cache
def drawn(count: int, kind: str) -> dict[str, Values]:
    """A Latin hypercube, which gives each value its share. NumPy keeps the stream of `RandomState` as it is."""
    members = {}
    for name, chances in {**_SETTINGS, **_KINDS[kind]}.items():
        order = np.random.RandomState(zlib.crc32(name.encode())).permutation(count)
        edges = np.cumsum(list(chances.values()), dtype=float)
        members[name] = np.array(list(chances), float)[np.searchsorted(edges / edges[-1], (order + 0.5) / count)]
    return members


def powers_for(kind: str) -> Values:
    return np.array(_POWERS_WITHIN_A_DAY if kind in (WITHIN_A_DAY, DRIVEN) else _POWERS)


class Role(NamedTuple):
    """One component's terms."""

    name: str
    cycle: float
    orders: np.ndarray
    """Each term's harmonic, or 0 if it is no wave."""


class System(NamedTuple):
    """The members' state equations. Every array has the members on its last axis."""

    F: Array
    G: Array
    """These two are of the first states. The others stay as they are, and their loadings are the terms."""
    W: Array
    C0: Array
    """These two are diagonals."""
    V: Array
    follows: Array
    wary: Array
    """With a first axis that is empty if none is, so that their kernel does no work for it."""

    def member(self, index: int) -> System:
        return System(*(np.array(part[..., index]) for part in self))


def _shares(role: Role, members: Mapping[str, Values], what: str) -> Values:
    """Variances for its terms, such that a season's effect has variance 1. A wave has two terms."""
    if not role.orders.any():
        return np.ones((len(role.orders), 1))
    weights = role.orders[:, None] ** -members[f"{role.name}_{what}_fall"]
    return np.asarray(2 * weights / weights.sum(0))


def system_of(members: Mapping[str, Values], roles: list[Role]) -> System:
    total, damping = 1 + members["level"] + members["memory"], members["damping"]
    first, second = members["first"], members["second"]
    turn, lag, zero = members["sloped"] * members["turn"] ** 2, members["memory"] / total, 0 * total
    F = np.array([zero + 1, zero, zero + 1, zero])
    G = np.zeros((len(F), *F.shape))
    G[LEVEL, LEVEL], G[LEVEL, SLOPE], G[SLOPE, SLOPE] = 1, damping, damping
    G[LAG, LAG], G[LAG, LAG + 1], G[LAG + 1, LAG] = first * (1 - second), second, 1
    slope = members["sloped"] * members["slope"] ** 2 + turn / np.maximum(1 - damping**2, 1 / _SLOPE_MEMORY)
    W = [np.array([members["level"] / total, turn, lag, zero])]
    C0 = [np.array([zero + _VAGUE, slope, lag / (1 - first**2) / (1 - second**2), zero])]
    for role in roles:
        size, pace = members[f"{role.name}_size"], members[f"{role.name}_pace"]
        C0.append(_shares(role, members, "size") * size**2)
        W.append(_shares(role, members, "pace") * (size > 0) * pace**2 / role.cycle)
    wary = members.get("wary", zero)
    return System(
        F, G, np.concatenate(W), np.concatenate(C0), 1 / total, members["follows"] > 0, wary[None][: int(wary.any())]
    )
