"""Small dense algebra, written so that a loop that uses it compiles to one CPU kernel.

XLA will not fuse a loop that holds a `dot` or a LAPACK call, so products are broadcast and summed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Float

_LARGE = 20
"""Past this size a real matrix product beats the fused one."""
_ROUNDINGS = 4
"""A pivot within this many roundings a row of its diagonal entry is what elimination left of 0."""
_UNROLLED = 3
"""Up to this size, a root's few steps are written out instead of looped over."""


def matvec(A: Float[Array, "*#batch i j"], x: Float[Array, "*#batch j"]) -> Float[Array, "*batch i"]:
    return (A * x[..., None, :]).sum(-1)


def outer(x: Float[Array, "*#batch i"], y: Float[Array, "*#batch j"]) -> Float[Array, "*batch i j"]:
    return x[..., :, None] * y[..., None, :]


def matmul(A: Float[Array, "*#batch i j"], B: Float[Array, "*#batch j k"]) -> Float[Array, "*batch i k"]:
    if A.shape[-1] > _LARGE:
        return jnp.matmul(A, B, precision="highest")
    return (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def diagonal(A: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The diagonal without a gather, whose gradient is a scatter and would split the kernel."""
    return jnp.where(jnp.eye(A.shape[-1], dtype=bool), A, 0).sum(-1)


def psd_root(A: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """A lower-triangular `L` with `L L' = A`, for matrices that may be singular. Batches over leading axes."""
    size = A.shape[-1]
    floor = _ROUNDINGS * size * jnp.finfo(A.dtype).eps * diagonal(A)
    rows = jnp.arange(size).reshape((1,) * (A.ndim - 2) + (size,))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(rest, j, -1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, -1)
        usable = pivot > lax.dynamic_index_in_dim(floor, j, -1)
        column = jnp.where(usable & (rows >= j), column * lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        return rest - outer(column, column), column

    return jnp.moveaxis(lax.scan(eliminate, A, jnp.arange(size), unroll=size <= _UNROLLED)[1], 0, -1)
