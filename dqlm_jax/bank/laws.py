"""The law of a value that is yet to come: a chance of lying at the floor, and above it a blend of the scales."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.bank.errors import KNOTS
from dqlm_jax.bank.plan import Scales
from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.distributions.host import logit

_SCALE_PRIORS, _SKILL_POWER = np.array([-2.3, 0.0, -1.0]), 0.28
"""The log prior of each scale, and the power of its skill. The root is seldom far from the best of the three."""
_LOG_ROOM = 1.5
"""On the log scale a quantile rises at most so many times as far above the median as on another. After a wild move
its spread is vast, and the exponential of that would swamp the blend."""
_EDGE = 1e-12


def scale_weights(skill: Values, floored: Mask) -> Values:
    """Shape (time, scale). Where the floor no longer holds, the first scale has it all."""
    logs = _SKILL_POWER * skill + _SCALE_PRIORS[: skill.shape[1]]
    logs = np.where(floored[:, None] | (np.arange(skill.shape[1]) == 0), logs, -np.inf)
    weights = np.exp(logs - logs.max(1, keepdims=True))
    return np.asarray(weights / weights.sum(1, keepdims=True))


class Laws(NamedTuple):
    """One a time. Arrays have a row for each, and all but the last three then have an axis of scales."""

    scales: Scales
    knots: Values
    """The quantiles at `KNOTS`."""
    doubts: Values
    """The sd of where each will turn out to be, once all before its time is known."""
    weights: Values
    floored: Mask
    peak: Values
    at_floor: Values

    def followed_by(self, later: Laws) -> Laws:
        return Laws(self.scales, *(np.concatenate(pair) for pair in zip(self[1:], later[1:], strict=True)))

    def _blended(self, x: Values) -> Values:
        values = self.scales.back(x, self.peak)
        if self.scales.floored:
            middle = self.scales.back(self.knots[..., len(KNOTS) // 2], self.peak)
            room = _LOG_ROOM * np.maximum(np.maximum(*np.moveaxis(values - middle, -1, 0)[:-1]), 0)
            values[..., -1] = np.minimum(values[..., -1], middle[..., -1] + room)
        values = np.maximum(values, np.where(self.floored, self.scales.floor, -np.inf)[:, None])
        return np.asarray(np.einsum("...ts,ts->...t", values, self.weights))

    def _between(self, probability: Values, tables: list[Values]) -> list[Values]:
        """Each table is linear in the logit between the knots, and goes on so beyond them."""
        at, knots = logit(np.clip(probability, _EDGE, 1 - _EDGE)), logit(KNOTS)
        left, rows = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2), np.arange(len(self.peak))
        part = ((at - knots[left]) / np.diff(knots)[left])[..., None]
        flat = (table.swapaxes(1, 2).reshape(len(rows) * len(knots), -1) for table in tables)
        first = rows * len(knots) + left
        return [table.take(first, 0) * (1 - part) + table.take(first + 1, 0) * part for table in flat]

    def above_floor(self, probability: Values) -> Values:
        """The quantiles of a value that is not at the floor. The last axis is time."""
        return self._blended(*self._between(probability + 0 * self.peak, [self.knots]))

    def quantiles(self, probabilities: Values) -> tuple[Values, Values]:
        """Their values and sds, shape (probability, time)."""
        rest = (probabilities[:, None] - self.at_floor) / np.maximum(1 - self.at_floor, _EDGE)
        x, sd = self._between(rest, [self.knots, self.doubts])
        mean, low, high = np.where(rest > 0, self._blended(np.stack([x, x - abs(sd), x + abs(sd)])), self.scales.floor)
        return mean, (high - low) / 2
