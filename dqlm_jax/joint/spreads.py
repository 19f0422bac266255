"""How far related series differ in each kind of state, from a static mixed model of their differences.

Each series is a common path, left free, plus its copies' first states carried forward without noise. The variance
of each kind of state is estimated by restricted maximum likelihood, with MacKay's (1992) fixed point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.joint.copies import Copies
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.sums import Model

_ROUNDS = 40
"""The fixed point gains a steady share a round, and a prior's sd needs few digits."""
_TINY = 1e-12
"""Keeps a variance that the data put at 0 from dividing by it."""
_UNSEEN, _ROUNDING = 1e-8, 1e-10
"""A response under the first share of its typical size, or a sum of squares under the second, is rounding error."""
_ENOUGH = 10
"""Values, for a series' own spread to be known."""
_DOUBT = 0.5
"""Each variance gains this share of one copy's sampling variance, so that series are never pooled outright."""


class Differences(NamedTuple):
    sds: list[np.ndarray]
    """For each repeated component, the prior sd of each state of one copy."""
    common: np.ndarray
    """The series' mean at each time, without what sets each apart. Far quieter series weigh more."""
    rest: np.ndarray
    """The errors, shape (time, series). NaN where a series is missing or alone."""


def _response(part: Component, columns: Columns, steps: int) -> np.ndarray:
    """The signal at each time from a unit of each state at time 0, shape (time, state)."""
    F, G = Copies(part, 1, np.ones(part.size)).matrices(columns)
    F = np.broadcast_to(F if F.ndim == 1 else F[:steps], (steps, part.size))
    if G.ndim == 2 and np.array_equal(G, np.eye(part.size)):
        return F
    reach, rows = np.eye(part.size), []
    for row, step in zip(F, np.broadcast_to(G if G.ndim == 2 else G[:steps], (steps, *reach.shape)), strict=True):
        reach = np.clip(step @ reach, -1e100, 1e100)
        rows.append(row @ reach)
    return np.array(rows)


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Less the mean over the series (the second axis) seen at each time, and 0 where unseen."""
    values = np.where(seen, values, 0)
    return np.asarray((values - values.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)) * seen)


def _unshared(common: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The squared common value of each repeated state that the shared model lacks, so that the copies must carry it."""
    seen = ~np.isnan(common)
    shared = shared[seen] / np.maximum(np.abs(shared).max(0), _TINY)
    both = np.column_stack([own[seen], common[seen]])
    left = both - shared @ np.linalg.lstsq(shared, both)[0]
    design = left[:, :-1] * ((left**2).sum(0) > _ROUNDING * (both**2).sum(0))[:-1]
    inverse = np.linalg.pinv(design, _UNSEEN)
    values = inverse @ left[:, -1]
    return np.asarray(np.maximum(values**2 - np.mean((left[:, -1] - design @ values) ** 2) * (inverse**2).sum(1), 0))


def differences(
    y: np.ndarray, shared: Model, repeated: list[tuple[Component, np.ndarray]], columns: Columns
) -> Differences:
    """`y` is standardised, shape (time, series). Each repeated component has loadings of shape (series, copy)."""
    steps, seen, count = len(y), ~np.isnan(y), (~np.isnan(y)).sum(1)
    responses, units, designs, states, kinds, first = [], [], [], [], [], 0
    for part, weights in repeated:
        response = _response(part, columns, steps) @ part.prior_shape()
        # In these units every kind of state moves the signal by about 1, which keeps the equations well conditioned.
        own = part.alike()
        size = np.sqrt(np.bincount(own, (response**2).mean(0)) / np.bincount(own))[own]
        unit = 1 / np.where(size > _UNSEEN / part.typical(columns), size, 1 / part.typical(columns))
        designs.append((weights[None, :, :, None] * (response * unit)[:, None, None]).reshape(*y.shape, -1))
        states.append(np.tile(np.arange(part.size), weights.shape[1]) + first)
        kinds.append(own + first)
        responses.append(response * unit)
        units.append(unit)
        first += part.size
    design, unit = np.concatenate(designs, axis=2), np.concatenate(units)
    kind_of_state = np.unique(np.concatenate(kinds), return_inverse=True)[1]
    kind = kind_of_state[np.concatenate(states)]

    Z, target = _centred(design, seen[..., None])[seen], _centred(y, seen)[seen]
    gram, pull, freedom = Z.T @ Z, Z.T @ target, max(seen.sum() - (count > 0).sum(), 1)
    noise = target @ target / freedom + _TINY
    variance = np.full(kind.max() + 1, noise)
    for _ in range(_ROUNDS):
        sd = np.sqrt(variance[kind] / noise)
        # The ridge grows with the matrix, since a perfect fit would otherwise make it singular.
        scaled = gram * np.outer(sd, sd)
        shrink = np.linalg.inv(scaled + np.diag(1 + _TINY * np.diag(scaled)))
        effects, learned = sd * (shrink @ (sd * pull)), np.maximum(1 - np.diag(shrink), 0)
        errors, left = target - Z @ effects, max(freedom - learned.sum(), 1)
        noise = errors @ errors / left + _TINY
        variance = np.bincount(kind, effects**2) / (np.bincount(kind, learned) + _TINY) + _TINY * noise

    information = np.bincount(kind, (design[seen] ** 2).sum(0)) / np.bincount(kind)
    typical = np.concatenate([part.typical(columns) for part, _ in repeated]) / unit
    doubt = np.minimum(_DOUBT * noise / (information[kind_of_state] + _TINY**2), np.maximum(typical**2, noise))
    if count.max() < 2:
        doubt = typical**2  # series that are never seen together show no differences, which is not to have none
    level = np.where(seen, y, 0).sum(1) / np.where(count > 0, count, np.nan)
    carried = _unshared(level, np.hstack(responses), np.hstack([_response(p, columns, steps) for p in shared]))
    carried = (np.bincount(kind_of_state, carried) / np.bincount(kind_of_state))[kind_of_state]
    sds = unit * np.sqrt(variance[kind_of_state] + doubt + carried)
    rest = np.full(y.shape, np.nan)
    rest[seen] = errors * np.sqrt(freedom / left)
    rest *= np.sqrt(count / np.where(count > 1, count - 1, np.nan))[:, None]
    # The noisiest series is in the mean, and so in every other's errors. No series has more error than spread.
    own, found = (np.ma.masked_invalid(values).std(0).filled(0) for values in (y, rest))
    share = np.where((seen.sum(0) >= _ENOUGH) & (own > 0), np.minimum(own / np.maximum(found, _TINY), 1), 1)
    rest, weight = rest * share, seen / share**2
    common = (np.where(seen, y - design @ effects, 0) * weight).sum(1) / np.where(count > 0, weight.sum(1), np.nan)
    return Differences(np.split(sds, np.cumsum([len(each) for each in units])[:-1]), common, rest)
