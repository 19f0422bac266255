"""A batch on a CPU: inside the core's loops it is the last axis of every array, where it fills the vector lanes.

One filter is a chain of tiny dependent steps. With the batch first, each step's innermost loop is as short as before,
and a batch is slower than one call a problem. Between those loops time is the long axis, and the batch stays first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import kept
from dqlm_jax.base.replay import Replay, Value, Values, bound, shape_of

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

T = TypeVar("T")

WIDTH = 16
"""With fewer lanes, LLVM unrolls the loop over them and vectorises another."""
_LONG = 100
"""A loop that carries or makes an axis this long works along time, and is no step of a filter."""
_UNCHANGED = frozenset(
    {"concatenate", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "squeeze", "stack"}
)
"""They name their axes from the front, and leave the others alone."""


class _Steps(Replay):
    """An operation with no rule here goes through `jax.vmap`, and is at worst slower for it."""

    axis: ClassVar[int] = -1

    def widened(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """XLA would work out a problem's scalar again for each entry of a matrix that uses it."""
        x = value.array
        if value.own and x.size == self.width and math.prod(shape or ()) > 2 and jnp.issubdtype(x.dtype, jnp.floating):
            value = Value(kept(x), True)
        return super().widened(value, shape)

    def other(self, eqn: JaxprEqn, values: Values) -> list[Array]:
        name, shape = eqn.primitive.name, shape_of(eqn.outvars[0])
        if name in _UNCHANGED:
            return bound(eqn, [self.widened(value) for value in values])
        if name == "broadcast_in_dim":
            sizes = dict(zip(eqn.params["broadcast_dimensions"], shape_of(eqn.invars[0]), strict=True))
            x = values[0].array.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), self.width)
            return [self.widened(Value(x, True), shape)]
        if name == "reshape" and eqn.params["dimensions"] is None:
            return [lax.reshape(values[0].array, (*shape, self.width))]
        return super().other(eqn, values)


class Lanes(Replay):
    def scan(self, eqn: JaxprEqn, values: Values) -> list[Array]:
        body = eqn.params["jaxpr"].jaxpr
        if any(size >= _LONG for own in body.eqns for var in own.outvars for size in shape_of(var)):
            return super().scan(eqn, values)
        last = [Value(jnp.moveaxis(x, 0, -1) if own else x, own) for x, own in values]
        return [jnp.moveaxis(x, -1, 0) for x in _Steps(self.wanted).scan(eqn, last)]


def in_lanes(function: Callable[..., T], *arguments: object) -> T:
    """Inside a kernel, `jax.vmap(function)(*arguments)` with its loops in lanes."""
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*own: Array) -> list[Array]:
        results.append(function(*jax.tree.unflatten(structure, own)))
        return jax.tree.leaves(results[0])

    *found, _ = Lanes(jnp.ones(len(leaves[0]), bool)).results(flat, [Value(leaf, True) for leaf in leaves])
    result: T = jax.tree.unflatten(jax.tree.structure(results[0]), found)
    return result
