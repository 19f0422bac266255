"""A component's numbers as the leaves of a pytree: which they are, which axes are their own, and what any value means.

Whatever JAX puts back together is not checked, since it may hold gradients, labels or a batch. An optimiser's step may
also have left a number's range. Where such a model is used, each number is reflected back into its range, so a loss is
continuous across the edge, and no number sticks there.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import is_traced, library

_ROUNDINGS = 8
"""A correlation matrix may have an eigenvalue this many roundings a row below 0, and still count as one."""


def _as_it_is(x: Array) -> Array:
    return x


def reflected_share(x: Array) -> Array:
    """Into [0, 1]."""
    xp = library(x)
    share: Array = xp.where((x >= 0) & (x <= 1), x, 1 - xp.abs(1 - x % 2))
    return share


def reflected_variance(x: Array) -> Array:
    """For a matrix, it is the eigenvalues of its correlations that are reflected."""
    xp = library(x)
    if x.ndim < 2:
        size: Array = xp.where(x < 0, -x, x)
        return size
    x = (x + x.T) / 2
    fixed = lax.stop_gradient(x) if is_traced(x) else x
    sds = xp.sqrt(xp.where(xp.diag(fixed) == 0, 1, xp.abs(xp.diag(fixed))))
    units = xp.outer(sds, sds)
    values, vectors = xp.linalg.eigh(fixed / units)
    turned = (vectors * xp.sign(values)[None]) @ vectors.T @ (x / units) * units
    valid = values.min() >= -_ROUNDINGS * len(x) * xp.finfo(x.dtype).eps
    matrix: Array = xp.where(valid, x, (turned + turned.T) / 2)
    return matrix


def reflected_sd(x: Array) -> Array:
    """With the same square, which is all that is used of it."""
    if is_traced(x) or x.ndim < 2:
        return x if is_traced(x) else np.abs(x)
    left, sizes, _ = np.linalg.svd(x)
    root = left * sizes @ left.T
    return np.asarray((root + root.T) / 2)


class Numbers(NamedTuple):
    """Declares that a field may hold numbers that an optimiser moves."""

    axes: int | None = 0
    """The most axes that it can have, each as long as the state. None if all that it was given with are its own."""
    reflected: Callable[[Array], Array] = _as_it_is


SHARE, VARIANCES = Numbers(0, reflected_share), Numbers(2, reflected_variance)


def shape_of(value: object) -> tuple[int, ...]:
    """Also of a list that holds tracers."""
    if isinstance(value, list | tuple):
        return len(value), *(shape_of(value[0]) if value else ())
    return tuple(getattr(value, "shape", ()))


def own_axes(value: object, most: int | None, size: int) -> int:
    """How many of the last axes of `value` describe one component of `size` states. The others are a batch.

    Only a JAX array can have a batch. A last axis of length 1 stands for one number, whatever the size.
    """
    shape = shape_of(value)
    if most is None or not isinstance(value, jax.Array):
        return len(shape)
    if most > 1 and shape[-2:] == (size, size) and (size > 1 or len(shape) == 2):
        return 2
    return int(most > 0 and (shape[-1:] == (size,) or (len(shape) > 1 and shape[-1] == 1)))


def as_leaf(value: object) -> object:
    """Whole numbers have no gradient, and each entry of a list would be a leaf of its own."""
    if isinstance(value, jax.Array) or is_traced(value):
        own = jnp.asarray(value)
        return own if jnp.issubdtype(own.dtype, jnp.inexact) else own.astype(float)
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def _frozen(value: object) -> Hashable:
    if isinstance(value, Mapping):
        return dict, *((key, _frozen(own)) for key, own in value.items())
    if isinstance(value, list | tuple):
        return type(value), *map(_frozen, value)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    return value if isinstance(value, Hashable) else id(value)


@dataclass(frozen=True)
class Constants:
    """The fields that are no leaves. JAX has to hash and compare them, and they may be lists, dicts or arrays."""

    values: Mapping[str, object] = field(compare=False)
    key: Hashable = field(repr=False)

    @staticmethod
    def of(values: Mapping[str, object]) -> Constants:
        return Constants(values, _frozen(values))
