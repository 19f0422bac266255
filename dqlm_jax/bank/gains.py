"""The covariance half of the members' filters. It reads no value, so one run serves every series with the same gaps.

The members are the last axis of every array, where they fill the processor's vector lanes.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.bank.members import System
from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import scan_first
from dqlm_jax.statespace.space import narrow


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

    def signal(self, terms: Array, states: Array) -> Array:
        """The loadings times `states`, whose first axis is the state and whose last is the member."""
        moving = self.loadings.shape[1]
        own = (self.loadings[:, :, None] * states[None, :moving]).sum(1)
        flat = states[moving:].reshape(len(states) - moving, own[0].size)
        return own + jnp.matmul(terms, flat, precision="highest").reshape(own.shape)


class Gains(NamedTuple):
    """Each has a row a time. Variances are in units of a member's own scale."""

    gain: Array
    variance: Array
    """Of the observation, at each horizon."""
    fresh: Array
    """The part of it that is one step's noise, and would be there if the state were known."""


def evolved(G: Array, states: Array) -> Array:
    """`G` times `states`, whose first axis is the state and whose last is the member."""
    return lax.dynamic_update_slice(states, (G[:, :, None] * states[None, : len(G)]).sum(1), (0, 0, 0))


def first_covariance(system: System) -> Array:
    return np.eye(len(system.C0))[:, :, None] * system.C0


def gains(system: System, reach: Reach, C: Array, design: Array, seen: Array, length: Array) -> tuple[Array, Gains]:
    """Over the first `length` rows. `design` goes on as far past them as the longest horizon."""
    G, W, V = system.G, system.W, system.V
    diagonal = jnp.eye(len(W), dtype=bool)[:, :, None]

    def step(C: Array, row: Array) -> tuple[Array, Gains]:
        P = evolved(G, C)
        P = lax.dynamic_update_slice(P, (P[:, None, : len(G)] * G[None]).sum(2), (0, 0, 0))
        R, terms = P + jnp.where(diagonal, W[:, None], 0), reach.terms(design, row)
        F = jnp.concatenate([reach.loadings, terms[:, :, None] + jnp.zeros_like(V)], axis=1)
        k = reach.signal(terms, R)
        drift = jnp.matmul(terms**2, W[len(G) :], precision="highest")
        variance = jnp.maximum((k * F).sum(1), 0) + V + reach.noise + reach.steps[:, None] * drift
        h = jnp.asarray(seen)[row] / variance[0]
        return narrow(R, k[0], h), Gains(k[0] * h, variance, V + (system.F * W[: len(G)]).sum(0) + drift[0])

    return scan_first(length, step, C, len(seen))
