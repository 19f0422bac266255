"""How the members are scored beyond one step.

Each member learns the size of its noise, and is scored by the Student-t density of each value, one step ahead and
further. A forecast leans on the scores near its own horizon: one step cannot tell a passing rise from a trend.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.linalg import kept
from dqlm_jax.base.trees import is_traced
from dqlm_jax.distributions.special import log

HORIZONS = (1, 4, 16, 64)
"""Those at which forecasts are checked against what came. Between them all that follows from that is smooth."""
_STRIDES = (1, 3, 9)
"""Beyond one step, members are scored from one origin in so many, since neighbours say much the same."""
_SLOTS = np.cumsum([0, *((h - 1) // stride for h, stride in zip(HORIZONS[1:], _STRIDES, strict=True))])
_FAR_PAST = 0.999
"""The discount of their scores."""
FEWEST_TO_SCORE = 3
"""A far forecast from fewer values is all prior, and is not scored."""
_WORST = 20
"""A far error counts as at most this many of the member's usual ones, so that a spike does not drown the rest."""


class Pending(NamedTuple):
    """The forecasts beyond one step: those that have yet to meet their values, and how the others did."""

    forecasts: Array
    miss: Array
    jacobian: Array
    tally: Array
    """These three have a row a horizon, and the first two are discounted means."""

    @staticmethod
    def first(lanes: tuple[int, ...]) -> Pending:
        count = np.zeros((len(_STRIDES), 1, 1))
        return Pending(
            np.full((_SLOTS[-1], *lanes), np.nan), count + np.ones(lanes), count + np.zeros((lanes[0], 1)), count
        )

    def scores(self) -> Array:
        """Laplace log densities at each member's best scale. Its own variance may be off, and is corrected later."""
        log_miss: Array = log(self.miss) if is_traced(self) else np.log(self.miss)
        return self.tally * (self.jacobian - log_miss)


@cache
def _mixes() -> Values:
    logs = np.log(np.arange(1, HORIZONS[-1] + 1))
    return np.stack([np.interp(logs, np.log(HORIZONS), unit) for unit in np.eye(len(HORIZONS))], axis=-1)


def mixed(leads: np.ndarray) -> Values:
    """How much each of `HORIZONS` counts at these, on a last axis."""
    return np.asarray(_mixes()[np.minimum(leads, HORIZONS[-1]) - 1])


def settled(record: Pending, row: Array, forecasts: Array, x: Array, jacobian: Array, least: Real) -> Pending:
    """Score the forecasts that fall due at this row, and put those from it in their place."""
    waiting, misses, rates = record.forecasts, [], []
    for first, stop, stride, fresh in zip(_SLOTS, _SLOTS[1:], _STRIDES, forecasts, strict=False):
        turn, late = lax.div(row, np.int32(stride)), lax.rem(row, np.int32(stride))
        slot, due = int(first) + lax.rem(turn, np.int32(stop - first)), late == 0
        old = kept(lax.dynamic_index_in_dim(waiting, slot, keepdims=False))
        misses.append(jnp.abs(x[:, None] - old))
        rates.append(jnp.where(due & ~jnp.isnan(x[0] - old[0, 0]), stride, 0))
        waiting = lax.dynamic_update_index_in_dim(waiting, jnp.where(due, fresh, old), slot, 0)
    rate, miss = jnp.stack(rates)[:, None, None], jnp.nan_to_num(jnp.stack(misses))
    count = record.tally * (1 - (1 - _FAR_PAST) * rate) + rate
    miss = jnp.where(record.tally > 0, jnp.minimum(miss, _WORST * record.miss), miss) + least**0.5
    share = rate / jnp.maximum(count, 1)
    stretch = record.jacobian + share * (jacobian[:, None] - record.jacobian)
    return Pending(waiting, record.miss + share * (miss - record.miss), stretch, count)
