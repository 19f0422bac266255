"""The covariance half of the members' filters. It reads no value, so one run serves every series with the same gaps.

The members are the last axis of every array, where they fill the processor's vector lanes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.bank.members import System
from dqlm_jax.base.arrays import Array
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.linalg import combined, kept
from dqlm_jax.base.trees import scan_first
from dqlm_jax.statespace.space import narrow

_CACHED, _GROUP = 2**17, 32
"""Covariances of more numbers than a core's cache holds are filtered so many members at a time."""


class Reach(NamedTuple):
    """How the signal some steps on depends on the first states now. The first axis is the horizon."""

    steps: Array
    """Beyond the first."""
    loadings: Array
    noise: Array
    """The variance that those states' noise adds on the way."""

    @staticmethod
    def of(system: System, horizons: tuple[int, ...]) -> Reach:
        G, W = np.asarray(system.G), np.asarray(system.W[: len(system.G)])
        loadings, noise = [np.asarray(system.F)], [0 * W[0]]
        for _ in range(max(horizons) - 1):
            noise.append(noise[-1] + (loadings[-1] ** 2 * W).sum(0))
            loadings.append((loadings[-1][:, None] * G).sum(0))
        steps = np.array(horizons, np.int32) - 1
        return Reach(steps, np.array(loadings)[steps], np.array(noise)[steps])

    def terms(self, design: Array, row: Array) -> Array:
        """Those of each horizon from this row."""
        return jnp.asarray(design)[row + self.steps]

    def signal(self, terms: Array, moving: Array, effects: Array) -> Array:
        """The loadings times the states, whose first axis is the state and whose last is the member."""
        return moved(self.loadings, moving) + combined(terms, effects)


class Gains(NamedTuple):
    """Each has a row a time. Variances are in units of a member's own scale."""

    moving: Array
    effects: Array
    """These two are the gain, of the first states and of the terms' coefficients."""
    variance: Array
    """Of the observation, at each horizon."""
    fresh: Array
    """The part of it that is one step's noise, and would be there if the state were known."""

    @staticmethod
    def blank(system: System, reach: Reach, rows: int) -> Gains:
        sizes = (len(system.G),), (len(system.W) - len(system.G),), (len(reach.steps),), ()
        return Gains(*(np.zeros((rows, *size, len(system.V))) for size in sizes))


def moved(G: Array, states: Array) -> Array:
    """Each member's matrix times its `states`, whose first axis is the state and whose last is the member."""
    return (G[:, :, None] * states[None]).sum(1)


def first_covariance(system: System) -> Array:
    return np.eye(len(system.C0))[:, :, None] * system.C0


def gains(system: System, reach: Reach, C: Array, design: Array, seen: Array, length: Array) -> tuple[Array, Gains]:
    """Over the first `length` rows. `design` goes on as far past them as the longest horizon."""
    G, V, first = system.G, system.V, len(system.G)
    noise, pace = system.W[:first], system.W[first:]

    def on_diagonal(x: Array) -> Array:
        return jnp.where(jnp.eye(len(x), dtype=bool)[:, :, None], x[:, None], 0)

    def step(blocks: tuple[Array, Array, Array], row: Array) -> tuple[tuple[Array, Array, Array], Gains]:
        """The terms' block is by far the largest, and is passed over only twice. Its noise is added at the end."""
        own, cross, terms = moved(G, moved(G, blocks[0]).swapaxes(0, 1)), moved(G, blocks[1]), reach.terms(design, row)
        own, added = own + on_diagonal(noise), (row + 1).astype(V.dtype) * pace[None] * terms[:, :, None]
        k = kept(reach.signal(terms, own, cross.swapaxes(0, 1)))
        # That block is symmetric. A row at a time, it is read in order, and once for all horizons.
        by_row = jax.vmap(reach.signal, (None, 1, 0))(terms, cross[:, :, None], blocks[2][:, :, None])[:, :, 0]
        j = kept(by_row + added.swapaxes(0, 1)).swapaxes(0, 1)
        drift = combined(terms**2, pace)
        variance = (k * reach.loadings).sum(1) + (j * terms[:, :, None]).sum(1)
        variance = jnp.maximum(variance, 0) + V + reach.noise + reach.steps[:, None] * drift
        h = jnp.asarray(seen)[row] / variance[0]
        after = narrow(own, k[0], h), cross - h * k[0][:, None] * j[0][None], narrow(blocks[2], j[0], h)
        return after, Gains(k[0] * h, j[0] * h, variance, V + (system.F * noise).sum(0) + drift[0])

    blocks = C[:first, :first], C[:first, first:], C[first:, first:]
    (own, cross, rest), found = scan_first(length, step, blocks, len(seen))
    rows = [own, cross], [cross.swapaxes(0, 1), rest + on_diagonal(jnp.asarray(length, V.dtype) * pace)]
    return jnp.concatenate([jnp.concatenate(each, axis=1) for each in rows]), found


Call = tuple[System, Reach, Array, Array, Array, np.int32]
"""The arguments of `gains`."""


def _in_groups(system: System, reach: Reach, C: Array, *rows: object) -> list[tuple[object, ...]]:
    if C.size <= _CACHED:
        return [(system, reach, C, *rows)]
    return [
        (System(*(x[at] for x in system)), Reach(reach.steps, reach.loadings[at], reach.noise[at]), C[at], *rows)
        for at in (np.s_[..., first : first + _GROUP] for first in range(0, len(system.V), _GROUP))
    ]


def _joined(*groups: Array) -> Array:
    return np.concatenate(groups, axis=-1) if groups[1:] else groups[0]


def gains_of(calls: Sequence[Call], placement: Placement) -> list[tuple[Array, Gains]]:
    """The members are independent, so the groups of even one large system run on every core."""
    each = [_in_groups(*call) for call in calls]
    found = iter(placement.map(gains, [group for groups in each for group in groups]))
    return [jax.tree.map(_joined, *[next(found) for _ in groups]) for groups in each]
