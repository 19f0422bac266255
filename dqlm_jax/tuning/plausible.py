"""Hyperparameters that the data leave plausible, for a forecast to average over.

Each in turn is put on a grid with the others held, and weighed by the evidence. That takes only passes of the filter,
and follows the lopsided posterior of an sd that may well be 0. A free scale is not put on a grid: the sds are
multiples of it, so each pass tells its best value.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.lanes import WIDTH, in_lanes
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.model.keys import SCALE, SD, Key, Params
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.statespace.assimilate import assimilate

_GRID = np.linspace(-3, 3, 9)
"""In sds of the last sweep. One call of the kernel takes as many settings."""
_SWEEPS, _CALLS = 6, 4
"""Sweeps over all the hyperparameters, and the calls that the draws take."""
_MOST_IN_LANES = 10
"""States. With more, a grid that leaves so many lanes empty is no quicker in them."""
_PRIOR_SD = 2.5
"""About the fit's own values, on the log or logit scale."""
_SMALL = 0.03
"""Data seldom tell a tiny sd from a small one, so the prior of one under this is centred up to a prior sd higher."""
_LEAST_RATIO = 0.01
"""A pass shrinks the variances by at most this, since the errors of a constant series would take them to 0."""
_NARROWING = 0.3
"""A sweep keeps at least this share of the grid's width, since the other hyperparameters have yet to move."""


class Data(NamedTuple):
    template: Template
    y: Array
    size: Array


class Setting(NamedTuple):
    params: Params
    law: ObservationLaw


class Foresight(NamedTuple):
    """One-step forecasts of the signal, with a row for each setting."""

    mean: Array
    variance: Array
    log_density: Array
    surprise: Array
    """Under normal errors, the square of the standardised error; NaN where there is none."""


class Guess(NamedTuple):
    """The `free` hyperparameters, on the real line. If the scale is among them, sds are multiples of it."""

    fixed: Setting
    free: Params

    def setting(self, values: Array) -> Setting:
        own, start = {}, 0
        for key, first in self.free.items():
            own[key] = key.kind.constrained(values[start : (start := start + first.size)].reshape(first.shape))
        law, scale = self.fixed.law, own.pop(SCALE, None)
        if scale is not None:
            own = {key: x * scale if key.name == SD else x for key, x in own.items()}
            law = law.with_parameters({SCALE: scale})
        return Setting(self.fixed.params | own, law)

    @property
    def scale_at(self) -> int | None:
        return sum(x.size for key, x in self.free.items() if key < SCALE) if SCALE in self.free else None


class Plausible(NamedTuple):
    guess: Guess
    draws: Values
    """One row each. They are equally likely."""

    def foresight(self, data: Data, placement: Placement) -> Foresight:
        calls = [(data, self.guess, rows) for rows in np.split(self.draws, len(self.draws) // len(_GRID))]
        return Foresight(
            *(np.concatenate(part, dtype=float) for part in zip(*placement.map(_passes, calls), strict=True))
        )

    def noise_variance(self) -> float:
        """The mean square of the scale, which must be among them."""
        return float(np.mean(np.exp(2 * self.draws[:, self.guess.scale_at])))

    def settings(self, placement: Placement) -> list[Setting]:
        return placement.map(Guess.setting, [(self.guess, row) for row in self.draws])


def _passes(data: Data, guess: Guess, values: Array) -> Foresight:
    def one(row: Array) -> Foresight:
        params, law = guess.setting(row)
        filtered = assimilate(assemble(data.template, params), law, data.y, data.size)
        return Foresight(*filtered.outputs[:3], filtered.trace.g**2 / filtered.trace.h)

    if len(data.template.noise_shape) > _MOST_IN_LANES:
        found: Foresight = lax.map(one, values)
        return found
    filled = jnp.pad(values, ((0, WIDTH - len(values)), (0, 0)), "edge")
    return Foresight(*(part[: len(values)] for part in in_lanes(one, filled)))


def guess_at(setting: Setting, keys: list[Key]) -> Guess:
    values = setting.law.parameters() | setting.params
    unit = values[SCALE] if SCALE in keys else 1.0
    # JAX takes a dict in the order of its keys.
    free: Params = {
        key: np.asarray(key.kind.free(values[key] / (unit if key.name == SD else 1))) for key in sorted(keys)
    }
    return Guess(setting, free)


def _rescaling(found: Foresight, guess: Guess) -> tuple[Values, Values]:
    """For each setting, the log of the factor on the scale and its sds that suits it best, and the evidence then."""
    logs, surprise = np.sum(found.log_density, axis=1, dtype=float), np.asarray(found.surprise, float)
    if guess.scale_at is None:
        return 0 * logs, logs
    count = np.isfinite(surprise).sum(1)
    ratio = np.maximum(np.where(np.isfinite(surprise), surprise, 0).sum(1) / np.maximum(count, 1), _LEAST_RATIO)
    return np.log(ratio) / 2, logs + count / 2 * (ratio - 1 - np.log(ratio))


def plausible(data: Data, guess: Guess, placement: Placement) -> Plausible:
    raised = {key: np.clip(np.log(_SMALL), x, x + _PRIOR_SD * (key.name == SD)) for key, x in guess.free.items()}
    first = np.concatenate([np.ravel(part) for part in jax.tree.leaves(raised)])
    mean, sd, count = first.copy(), np.full(len(first), _PRIOR_SD), _CALLS * len(_GRID)
    draws, rng, is_scale = np.zeros((count, len(first))), np.random.default_rng(0), np.zeros(len(first), bool)
    is_scale[[] if guess.scale_at is None else guess.scale_at] = True
    for sweep in range(_SWEEPS):
        for index in np.flatnonzero(~is_scale):
            values, grid = np.tile(mean, (len(_GRID), 1)), mean[index] + sd[index] * _GRID
            values[:, index] = grid
            factors, logs = _rescaling(placement.run(_passes, data, guess, values), guess)
            logs = np.where(np.isfinite(logs), logs, -1e300) - ((grid - first[index]) / _PRIOR_SD) ** 2 / 2
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            mean[index] = weights @ grid
            mean[is_scale] += weights @ np.nan_to_num(factors)
            sd[index] = max(np.sqrt(weights @ (grid - mean[index]) ** 2), _NARROWING * sd[index])
            if sweep == _SWEEPS - 1:
                strata = (rng.permutation(count) + 0.5) / count
                edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
                draws[:, index] = np.interp(strata, np.append(0, weights.cumsum()), edges)
    if is_scale.any():
        draws[:, is_scale] = mean[is_scale]
        draws[:, is_scale] += _rescaling(Plausible(guess, draws).foresight(data, placement), guess)[0][:, None]
    return Plausible(guess, draws)
