"""The smoother in square-root form, for single precision.

De Jong's recursion subtracts from the filter's covariance, which loses most of float32's digits wherever the
filter still knows little and the smoother knows much. Here the state is whitened, `θ = a + S z` with
`S S' = R`, and the backward pass only adds positive semi-definite terms. It too inverts nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matmul, matvec, outer, psd_root
from dqlm_jax.statespace.space import Parts, Sites, StateSpace, join_steps, site_update, split_steps

if TYPE_CHECKING:
    from jaxtyping import Float


def _triangularised(A: Float[Array, "rows columns"], size: int) -> Float[Array, "rows columns"]:
    """`A` after the Householder reflections that make its first `size` columns upper triangular."""
    rows = jnp.arange(len(A))

    def reflect(j: Array, A: Array) -> Array:
        v = jnp.where(rows >= j, A[:, j], 0)
        v = v / jnp.maximum(jnp.abs(v).max(), jnp.finfo(A.dtype).tiny)
        v = v + jnp.where(rows == j, jnp.where(v[j] < 0, -1, 1) * jnp.sqrt((v * v).sum()), 0)
        return A - outer(v, matvec(A.T, v)) * (2 / jnp.maximum((v * v).sum(), 1))

    A = lax.fori_loop(0, size, reflect, A)
    return A


def smooth_by_roots(
    space: StateSpace, sites: Sites, noise: Float[Array, "T p p"]
) -> tuple[Float[Array, " T"], Float[Array, " T"], Float[Array, "T p"], Float[Array, "T p p"]]:
    """The signal's smoothed means and variances, then the states' means and covariances. `noise` is each step's."""
    transition, constant, varying = split_steps(space)
    size, eye = space.size, jnp.eye(space.size, dtype=noise.dtype)

    def advance(
        state: tuple[Array, Array], row: tuple[Parts, Sites, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        step, site = join_steps(constant, row[0]), row[1]
        a = transition.times(step.G, state[0]) + (0 if step.drift is None else step.drift)
        # The reflections that merge the old root with the noise's also say how the old z depends on the new.
        merged = _triangularised(jnp.block([[transition.times(step.G, state[1]).T, eye], [row[2].T, 0 * eye]]), size)
        S, link, rest = jnp.triu(merged[:size, :size]).T, merged[:size, size:].T, merged[size:, size:].T
        phi, offset = matvec(S.T, step.F), 0 if step.offset is None else step.offset
        q = (phi * phi).sum()
        g, h = site_update(site, (step.F * a).sum() + offset, q)
        shrink = eye - outer(phi, phi) * h / (1 + lax.rsqrt(1 + site.precision * q))
        m, root = a + matvec(S, phi) * g, matmul(S, shrink)
        return (m, root), (
            m,
            root,
            (step.F * m).sum() + offset,
            matvec(root.T, step.F),
            matvec(link, phi) * g,
            matmul(link, shrink),
            rest,
        )

    def retreat(
        state: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array, Array]]:
        (z, P), (m, S, f, phi, pull, back, rest) = state, row
        moments = (f + (phi * z).sum(), (phi * matvec(P, phi)).sum(), m + matvec(S, z), matmul(matmul(S, P), S.T))
        return (pull + matvec(back, z), matmul(matmul(back, P), back.T) + matmul(rest, rest.T)), moments

    rows = lax.scan(advance, (space.m0, psd_root(space.C0)), (varying, sites, psd_root(noise)))[1]
    end: tuple[Array, Array] = (0 * eye[0], eye)
    return lax.scan(retreat, end, rows, reverse=True)[1]
