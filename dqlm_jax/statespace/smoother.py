"""The backward pass. It inverts nothing, so static states and singular noise are ordinary cases."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matmul, matvec, outer
from dqlm_jax.statespace.filter import Filtered, Trace
from dqlm_jax.statespace.root import smooth_by_roots
from dqlm_jax.statespace.space import Parts, Sites, StateSpace, join_steps, matching_site, split_steps

if TYPE_CHECKING:
    from jaxtyping import Float


class Smoothed(NamedTuple):
    """The signal given all sites, and given all but its own (the cavity)."""

    mean: Float[Array, "T *N"]
    variance: Float[Array, "T *N"]
    cavity_mean: Float[Array, "T *N"]
    cavity_variance: Float[Array, "T *N"]


class Backward(NamedTuple):
    kr: Float[Array, "T *N"]
    kNk: Float[Array, "T *N"]
    r: Float[Array, "T p"]
    N: Float[Array, "T p p"]
    """`r` and `N` include the observations of their own time; `kr` and `kNk` count only later ones."""


def taken_back(
    r: Array, N: Array, F: Array, g: Array, h: Array, kr: Array, Nk: Array, kNk: Array
) -> tuple[Array, Array]:
    """`r` and `N` with one more observation in them."""
    side = h * (0.5 * (1 + h * kNk) * F - Nk)
    return r + F * (g - h * kr), N + outer(F, side) + outer(side, F)


def signal_moments(f: Array, q: Array, g: Array, h: Array, kr: Array, kNk: Array, surplus: Array) -> Smoothed:
    """`surplus` is `1 + h kNk`, kept from what rounding could make of it."""
    eps = jnp.finfo(q.dtype).eps
    kept = jnp.maximum(1 - h * q, eps)
    mean, rest = f + q * g + kept * kr, jnp.maximum(q - kept * kNk, eps * q)
    cavity_variance = rest / surplus
    return Smoothed(mean, kept * rest, mean - cavity_variance * (g - h * kr), cavity_variance)


def backward(space: StateSpace, trace: Trace, end: tuple[Array, Array] | None = None) -> Backward:
    """De Jong's recursion. Under `jit`, `N` is not computed unless a variance is used.

    `end` is the `r` and `N` of the time after the last, if there are later rows and `G` is constant.
    """
    # Each step begins with the next time's G. In that order XLA works out the update of N once, and not for each band.
    later = space if space.G.ndim == 2 else replace(space, G=jnp.roll(space.G, -1, axis=0))
    transition, constant, varying = split_steps(later, transposed=True)

    def absorb(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (r, N), (F, k, g, h) = state, row
        Nk = matvec(N, k)
        kr, kNk = (k * r).sum(), (k * Nk).sum()
        return taken_back(r, N, F, g, h, kr, Nk, kNk), (kr, kNk)

    def retreat(
        state: tuple[Array, Array], row: tuple[Parts, Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Backward]:
        step = join_steps(constant, row[0])
        state, rows = (transition.times(step.G, state[0]), transition.sandwich(step.G, state[1])), (step.F, *row[1:])
        (r, N), seen = absorb(state, rows) if step.F.ndim == 1 else lax.scan(absorb, state, rows, reverse=True)
        return (r, N), Backward(seen[0], seen[1], r, N)

    end = (jnp.zeros_like(space.m0), jnp.zeros_like(space.C0)) if end is None else end
    return lax.scan(retreat, end, (varying, trace.k, trace.g, trace.h), reverse=True)[1]


def _needs_roots(filtered: Filtered[object, object]) -> bool:
    return filtered.trace.f.dtype != jnp.float64 and filtered.trace.f.ndim == 1


def _sites(filtered: Filtered[object, object]) -> Sites:
    f, q, _, g, h = filtered.trace
    return matching_site(f, q, g, h)


def smooth(filtered: Filtered[object, object], back: Backward | None = None) -> Smoothed:
    """Moments of the signal, by a backward pass if none is given. Memory is O(T p), or O(T p²) in single precision."""
    f, q, _, g, h = filtered.trace
    if _needs_roots(filtered):
        eps = jnp.finfo(q.dtype).eps
        kept = jnp.maximum(1 - h * q, eps)
        precision, shift = sites = _sites(filtered)
        mean, variance, _, _ = smooth_by_roots(filtered.space, sites, filtered.noise)
        variance = jnp.maximum(variance, eps**2 * q)
        cavity_variance = variance / jnp.maximum(1 - precision * variance, jnp.minimum(kept, 1))
        return Smoothed(mean, variance, mean - cavity_variance * (shift - precision * mean), cavity_variance)
    kr, kNk, _, _ = back or backward(filtered.space, filtered.trace)
    return signal_moments(f, q, g, h, kr, kNk, 1 + h * jnp.maximum(kNk, 0))


def smooth_states(filtered: Filtered[object, object]) -> tuple[Float[Array, "T p"], Float[Array, "T p p"]]:
    """Means and covariances of the whole state. Memory is O(T p²)."""
    if _needs_roots(filtered):
        return smooth_by_roots(filtered.space, _sites(filtered), filtered.noise)[2:]
    _, _, r, N = backward(filtered.space, filtered.trace)
    R = filtered.R
    return filtered.a + matvec(R, r), R - matmul(matmul(R, N), R)
