"""Draws of the state path, from the prior and given sites."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, psd_root
from dqlm_jax.statespace.filter import Filtered
from dqlm_jax.statespace.smoother import backward
from dqlm_jax.statespace.space import Belief, Parts, Sites, StateSpace, initial, join_steps, split_steps

if TYPE_CHECKING:
    from jaxtyping import Float


class Path(NamedTuple):
    origin: Float[Array, " p"]
    """The state at time 0."""
    states: Float[Array, "T p"]
    signal: Float[Array, "T *N"]


def _disturbances(
    space: StateSpace, z: Float[Array, "T p"], noise: Float[Array, "T p p"] | None = None
) -> Float[Array, "T p"]:
    """Standard normals `z` turned into evolution noise. `noise` is the covariance that a filter used."""
    if noise is not None and (space.discount is not None or space.inflation is not None):
        return matvec(psd_root(noise), z)
    root = psd_root(space.W)
    w = matvec(root if root.ndim == 3 else root[None], z)
    return w if space.weight is None else w * space.weight


def sample_path(key: Array, filtered: Filtered[object, object], sites: Sites) -> Path:
    """One draw from the posterior that `filtered = filter_sites(space, sites)` describes.

    This has the law of forward filtering, backward sampling, but inverts nothing: the prior mean, the
    evolution and the sites are each perturbed by their own noise, and the perturbed problem's smoothed
    mean is a draw (Durbin and Koopman, 2002).
    """
    space, trace = filtered.space, filtered.trace
    transition, constant, varying = split_steps(space)
    steps, size, dtype = trace.f.shape[0], space.size, trace.f.dtype
    z = jax.random.normal(key, ((steps + 1) * size + trace.f.size,), dtype)
    z_states, z_sites = z[: (steps + 1) * size].reshape(-1, size), z[(steps + 1) * size :].reshape(trace.f.shape)
    origin = space.m0 + matvec(psd_root(space.C0), z_states[0])
    w = _disturbances(space, z_states[1:], filtered.noise)
    kept = 1 / (1 + sites.precision * trace.q)
    pull = (sites.shift + jnp.sqrt(jnp.maximum(sites.precision, 0)) * z_sites) * kept
    if space.offset is not None:
        pull = pull - trace.h * space.offset
    if space.drift is not None:
        w = w + space.drift

    def absorb(m: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        F, k, h, pull = row
        g = pull - h * (F * m).sum()
        return m + k * g, g

    def advance(m: Array, row: tuple[Parts, Array, Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step = join_steps(constant, row[0])
        a, rows = transition.times(step.G, m) + row[1], (step.F, *row[2:])
        m, g = absorb(a, rows) if step.F.ndim == 1 else lax.scan(absorb, a, rows)
        return m, (a, g)

    a, g = lax.scan(advance, origin, (varying, w, trace.k, trace.h, pull))[1]
    r = backward(space, trace._replace(g=g)).r
    states = a + matvec(filtered.R, r)
    first = space.G if space.G.ndim == 2 else space.G[0]
    return Path(origin + matvec(space.C0, matvec(first.T, r[0])), states, signal_of(space, states))


def signal_of(space: StateSpace, states: Float[Array, "T p"]) -> Float[Array, "T *N"]:
    signal = matvec(space.F, states) if space.F.ndim == 3 else (jnp.atleast_2d(space.F) * states).sum(-1)
    return signal if space.offset is None else signal + space.offset


def simulate(
    space: StateSpace, z: Float[Array, "T+1 p"], start: Belief | None = None, noise: Float[Array, "T p p"] | None = None
) -> Path:
    """The path that standard normals `z` give under the state equation alone.

    It is linear in `z`, and so is the non-centred form of the prior. Under a discount, pass the `noise`
    of a forecast.
    """
    transition, constant, varying = split_steps(space)
    bends, (bend_constants, bend_inputs) = space.bends, space.inputs or (None, None)
    start = initial(space) if start is None else start
    origin = start.m + matvec(psd_root(start.C), z[0])

    def advance(state: Array, row: tuple[Parts, Array, object]) -> tuple[Array, tuple[Array, Array]]:
        step = join_steps(constant, row[0])
        if bends is not None:
            step = bends.evolve(step, state, bend_constants, row[2])
        state = transition.times(step.G, state) + row[1] + (0 if step.drift is None else step.drift)
        if bends is not None:
            step = bends.observe(step, start._replace(m=state), bend_constants, row[2])
        signal = matvec(step.F, state) if step.F.ndim == 2 else (step.F * state).sum()
        return state, (state, signal if step.offset is None else signal + step.offset)

    return Path(origin, *lax.scan(advance, origin, (varying, _disturbances(space, z[1:], noise), bend_inputs))[1])
