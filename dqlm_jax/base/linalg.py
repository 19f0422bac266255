"""Small dense algebra, written so that a loop that uses it compiles to one CPU kernel.

XLA will not fuse a loop that holds a `dot` or a LAPACK call, so products are broadcast and summed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Float

_LARGE = 20
"""Past this size a real matrix product beats the fused one."""
_RUN = 16
"""LLVM unrolls a sum of so many terms, and only then vectorises the loop around it."""
_ROUNDINGS = 4
"""A pivot within this many roundings a row of its diagonal entry is what elimination left of 0."""
_UNROLLED = 3
"""Up to this size, a root's few steps are written out instead of looped over."""


def matvec(A: Float[Array, "*#batch i j"], x: Float[Array, "*#batch j"]) -> Float[Array, "*batch i"]:
    return (A * x[..., None, :]).sum(-1)


def outer(x: Float[Array, "*#batch i"], y: Float[Array, "*#batch j"]) -> Float[Array, "*batch i j"]:
    return x[..., :, None] * y[..., None, :]


def matmul(A: Float[Array, "*#batch i j"], B: Float[Array, "*#batch j k"]) -> Float[Array, "*batch i k"]:
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        return np.asarray(A @ B)
    if A.shape[-1] > _LARGE:
        return jnp.matmul(A, B, precision="highest")
    return (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def diagonal(A: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The diagonal without a gather, whose gradient is a scatter and would split the kernel."""
    return jnp.where(jnp.eye(A.shape[-1], dtype=bool), A, 0).sum(-1)


def block_diagonal(parts: Sequence[Array], xp: ModuleType) -> Array:
    """Square blocks, which may share a leading time axis, along a diagonal."""
    size = sum(part.shape[-1] for part in parts)
    lead, rows, start = max((part.shape[:-2] for part in parts), key=len), [], 0
    for part in parts:
        width = part.shape[-1]
        left, right = (xp.zeros((*lead, width, count), xp.result_type(part)) for count in (start, size - start - width))
        rows.append(xp.concatenate([left, xp.broadcast_to(part, (*lead, width, width)), right], axis=-1))
        start += width
    whole: Array = xp.concatenate(rows, axis=-2)
    return whole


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


def kept(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, worked out once. XLA would repeat cheap operations for each entry of whatever uses them, but no quotient."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def combined(weights: Float[Array, "i j"], rows: Float[Array, "j *lanes"]) -> Float[Array, "i *lanes"]:
    """The product with a matrix of few rows and very many columns."""
    weights = weights.reshape(*weights.shape, *[1] * (rows.ndim - 1))
    runs = (slice(first, first + _RUN) for first in range(0, len(rows) or 1, _RUN))
    return reduce(jnp.add, ((weights[:, run] * rows[None, run]).sum(1) for run in runs))
