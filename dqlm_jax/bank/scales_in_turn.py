"""One kernel for a series of one scale or of three. Its arrays have room for all, and it takes those in use in turn.

One scale's members also fit the processor's cache, and make a loop small enough for XLA to fuse.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.bank.plan import POWERS
from dqlm_jax.base.arrays import Array

T = TypeVar("T")
U = TypeVar("U")

ROOM = len(POWERS)


def with_room(x: Array, axis: int) -> Array:
    """On the host."""
    return x if x.shape[axis] == ROOM else np.repeat(x, ROOM, axis)


class Turn(NamedTuple):
    scale: Array

    def of(self, tree: T, axis: int) -> T:
        """Its own part, which keeps the axis. An array that has no such axis of scales is the same for all."""
        own: T = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, self.scale, 1, axis % x.ndim) if _has(x, axis) else x, tree
        )
        return own

    def into(self, tree: T, own: T, axis: int) -> T:
        def put(every: Array, x: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(every, x, self.scale, axis % x.ndim) if _has(every, axis) else x

        updated: T = jax.tree.map(put, tree, own)
        return updated


def _has(x: Array, axis: int) -> bool:
    return x.ndim > 1 and x.shape[axis] == ROOM


def in_turn(count: Array, one: Callable[[Turn], tuple[T, U]], axes: tuple[int, int], state: T) -> tuple[T, U]:
    """`one` gives a scale's new part of `state`, and its rows, with their axes of scales at `axes`."""
    one = jax.jit(one)  # so that it is traced once
    first, shapes = jnp.zeros_like(count), jax.eval_shape(one, Turn(jnp.zeros_like(count)))[1]

    def blank(each: jax.ShapeDtypeStruct) -> Array:
        x = jnp.zeros(each.shape, each.dtype)
        return jnp.repeat(x, ROOM, axes[1]) if x.ndim > 1 else x

    def body(scale: Array, found: tuple[T, U]) -> tuple[T, U]:
        own, rows = one(turn := Turn(scale))
        return turn.into(found[0], own, axes[0]), turn.into(found[1], rows, axes[1])

    last: tuple[T, U] = lax.fori_loop(first, count, body, (state, jax.tree.map(blank, shapes)))
    return last
