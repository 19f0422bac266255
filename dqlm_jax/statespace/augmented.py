"""A smoother that keeps its digits and can be differentiated: the first state is set apart (de Jong, 1991).

De Jong's recursion loses to a vague prior the square of the ratio of its variance to the posterior's. The square-root
smoother does not, but its derivatives cost p³ a step, and do not exist where a covariance is singular. So here the
recursion is run from a known first state, and once more for each direction in which that may be off. Those runs share
their covariances, and the rest is a small regression.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, matmul, matvec, psd_root
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, backward
from dqlm_jax.statespace.space import Sites, StateSpace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Augmented(NamedTuple):
    smoothed: Smoothed
    f: Float[Array, " T"]
    q: Float[Array, " T"]
    """The sites' evidence is the product of their masses under `N(f, q)`, times `exp(rest)`."""
    rest: Float[Array, ""]


def smooth_augmented(space: StateSpace, sites: Sites, observed: Bool[Array, " T"]) -> Augmented:
    """For a linear system with one observation a time. Under `jit`, the evidence alone takes no backward pass."""
    eps = jnp.finfo(space.m0.dtype).eps
    if space.discount is not None or space.inflation is not None:
        noise = filter_sites(space, sites, observed).noise
        space = replace(space, W=noise, discount=None, ceiling=None, weight=None, inflation=None)

    def run(m0: Array, share: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        drift, offset = (None if x is None else share * x for x in (space.drift, space.offset))
        known = replace(space, m0=m0, C0=jnp.zeros_like(space.C0), drift=drift, offset=offset)
        f, q, _, g, h = trace = filter_sites(known, sites._replace(shift=share * sites.shift), observed).trace
        (kr, kNk, _, _), kept = backward(known, trace), 1 / (1 + sites.precision * q)
        left = jnp.maximum(q - kept * kNk, eps * q)
        return (f, g, f + q * g + kept * kr, g - h * kr), (q, h, kept * left, left / (1 + h * kNk))

    # The first state is `m0 + root z`. The first run has z = 0, and each other gives the loadings on one entry of z.
    starts = jnp.concatenate([space.m0[None], psd_root(space.C0).T])
    shares = jnp.eye(1, len(starts), dtype=starts.dtype)[0]
    (f, g, means, pulls), (q, h, variance, apart) = jax.vmap(run, out_axes=(0, None))(starts, shares)
    information = jnp.eye(space.size, dtype=h.dtype) + matmul(f[1:] * h[None], f[1:].T)
    root = jnp.linalg.cholesky(information)
    whiten = solve_triangular(root, jnp.eye(space.size, dtype=h.dtype), lower=True)
    z = matvec(whiten, matvec(f[1:], g[0]))
    own, without = (matmul(whiten, x[1:]) for x in (means, means - apart[None] * pulls))
    mean, variance = means[0] + matvec(own.T, z), variance + (own**2).sum(0)

    # A time's own site informs z too, with this precision. It is taken out again for the cavity.
    precision, unsure = sites.precision / (1 + sites.precision * apart), (without**2).sum(0)
    apart = apart + unsure / jnp.maximum(1 - precision * unsure, eps)
    smoothed = Smoothed(mean, variance, mean - apart * (sites.shift - sites.precision * mean), apart)
    return Augmented(smoothed, f[0], q, 0.5 * (z * z).sum() - jnp.log(diagonal(root)).sum())
