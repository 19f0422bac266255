"""A smoother for single precision that can be differentiated: the first state is set apart (de Jong, 1991).

The square-root smoother's derivatives cost p³ a step, and do not exist where a covariance is singular. De Jong's
recursion loses its digits only to a vague prior. So it is run from a known first state, and once more for each
direction in which that may be off. Those runs share their covariances, and the rest is a small regression.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import psd_root
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, backward
from dqlm_jax.statespace.space import Sites, StateSpace

if TYPE_CHECKING:
    from jaxtyping import Bool


def smooth_augmented(space: StateSpace, sites: Sites, observed: Bool[Array, " T"]) -> Smoothed:
    """As `smooth(filter_sites(...))`, for a linear system with one observation a time."""
    if space.discount is not None or space.inflation is not None:
        noise = filter_sites(space, sites, observed).noise
        space = replace(space, W=noise, discount=None, ceiling=None, weight=None, inflation=None)

    def run(m0: Array, share: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        drift, offset = (None if x is None else share * x for x in (space.drift, space.offset))
        known = replace(space, m0=m0, C0=jnp.zeros_like(space.C0), drift=drift, offset=offset)
        f, q, _, g, h = trace = filter_sites(known, sites._replace(shift=share * sites.shift), observed).trace
        (kr, kNk, _, _), kept = backward(known, trace), 1 / (1 + sites.precision * q)
        rest = q - kept * kNk
        return (f, g, f + q * g + kept * kr, g - h * kr), (h, kept * rest, rest / (1 + h * kNk))

    starts = jnp.concatenate([space.m0[None], psd_root(space.C0).T])
    shares = jnp.eye(1, len(starts), dtype=starts.dtype)[0]
    (f, g, means, pulls), (h, variance, apart) = jax.vmap(run, out_axes=(0, None))(starts, shares)
    cavities = means - apart[None] * pulls

    # The first state is `m0 + root z`. These are the loadings on z once its posterior has been made standard.
    information = jnp.eye(space.size, dtype=h.dtype) + jnp.matmul(f[1:] * h[None], f[1:].T, precision="highest")
    rows = jnp.concatenate([(f[1:] * g[:1]).sum(1, keepdims=True), means[1:], cavities[1:]], axis=1)
    z, own, without = jnp.split(
        solve_triangular(jnp.linalg.cholesky(information), rows, lower=True), [1, len(h) + 1], 1
    )
    mean, variance = means[0] + (own * z).sum(0), variance + (own**2).sum(0)

    # A time's own site informs z too, with this precision. It is taken out again for the cavity.
    precision, unsure = sites.precision / (1 + sites.precision * apart), (without**2).sum(0)
    apart = apart + unsure / jnp.maximum(1 - precision * unsure, jnp.finfo(h.dtype).eps)
    return Smoothed(mean, variance, mean - apart * (sites.shift - sites.precision * mean), apart)
