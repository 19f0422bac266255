"""Small dense algebra, written so that a loop that uses it compiles to one CPU kernel.

XLA will not fuse a loop that holds a `dot` or a LAPACK call, so products are broadcast and summed.
"""

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array

_LARGE = 20  # past this size a real matrix product beats the fused one


def matvec(A: Array, x: Array) -> Array:
    return (A * x[..., None, :]).sum(-1)


def outer(x: Array, y: Array) -> Array:
    return x[..., :, None] * y[..., None, :]


def matmul(A: Array, B: Array) -> Array:
    if A.shape[-1] > _LARGE:
        return jnp.matmul(A, B, precision="highest")
    return (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def diagonal(A: Array) -> Array:
    """The diagonal without a gather, whose gradient is a scatter and would split the kernel."""
    return jnp.where(jnp.eye(A.shape[-1], dtype=bool), A, 0).sum(-1)


def psd_root(A: Array) -> Array:
    """A lower-triangular `L` with `L L' = A`, for matrices that may be singular. Batches over leading axes."""
    size = A.shape[-1]
    floor = 4 * size * jnp.finfo(A.dtype).eps * diagonal(A)
    rows = jnp.arange(size).reshape((1,) * (A.ndim - 2) + (size,))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(rest, j, -1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, -1)
        usable = pivot > lax.dynamic_index_in_dim(floor, j, -1)
        column = jnp.where(usable & (rows >= j), column * lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        return rest - outer(column, column), column

    return jnp.moveaxis(lax.scan(eliminate, A, jnp.arange(size), unroll=size <= 3)[1], 0, -1)
