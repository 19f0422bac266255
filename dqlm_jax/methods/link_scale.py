"""What keeps tuning sane on a link scale, where the evidence alone would explain one jump by noise at every step."""

from __future__ import annotations

import numpy as np

from dqlm_jax.methods.options import COUNTS, FAMILIES
from dqlm_jax.methods.problem import Problem, Track
from dqlm_jax.model.linear import Trend

_CHANCE_OF_DORMANCY = 1e-4
"""A run of zeros that is less likely than this, by the share of zeros elsewhere, is a dormant spell."""
_TRANSIT = 10
"""The steps that a filter is given to follow a series into such a spell, or out of it; or half of those left."""
_USUAL_SD = 0.5
"""A rate seldom wanders by more than this a step on the log scale. It is the size of a half-normal prior."""
_LEAST_INFORMATION = 4.0
"""Negative binomial counts tell the log mean with a precision of at most their number times the shape."""


def in_transit(problem: Problem) -> np.ndarray:
    """Which counts come just after the start or end of a dormant spell: of zeros, or of successes alone.

    A launch or a closure is one change. An sd large enough to follow it at once would make every forecast absurd.
    """
    found = np.zeros(len(problem), bool)
    if problem.options.likelihood not in COUNTS or not problem.layout.hyperparameters().open:
        return found
    times = np.flatnonzero(~np.isnan(problem.y))
    y, binomial = problem.y[times], problem.options.likelihood == "binomial"
    for still in [y == 0] + [y == problem.sizes(problem.series)[times]] * binomial:
        edges = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
        length = edges[:, 1] - edges[:, 0]
        elsewhere = (still.sum() - length + 1) / (len(y) - length + 2)
        for edge in edges[(length >= _TRANSIT) & (len(y) * elsewhere**length < _CHANCE_OF_DORMANCY)].ravel():
            found[times[edge : edge + min(_TRANSIT, (len(y) - edge + 1) // 2)]] = True
    return found


def walls(problem: Problem, keys: list[str]) -> dict[str, tuple[np.ndarray, float]]:
    """For those of `keys` that have one, the log value at which a penalty reaches 1, and the power of its growth."""
    if problem.options.likelihood not in FAMILIES:
        return {}
    found = {}
    for block, part in problem.layout.pairs():
        groups, typical = part.groups(), problem.prior.typical[block.at]
        unit = np.array([typical[groups == group][0] for group in range(groups.max() + 1)])
        found[f"{block.name}.sd"] = (np.log(_USUAL_SD * unit), 2.0)
    if problem.options.likelihood == "negative_binomial":
        found[".shape"] = (np.log(_LEAST_INFORMATION / np.sum(~np.isnan(problem.y))), -1.0)
    return {key: wall for key, wall in found.items() if key in keys}


def tuned_level_sd(problem: Problem, track: Track) -> float:
    """0 if no level's was tuned."""
    levels = (f"{block.name}.sd" for block, part in problem.layout.pairs() if isinstance(part, Trend))
    return max(
        (float(track.params[key][0]) for key in levels if key in problem.layout.hyperparameters().open), default=0
    )
