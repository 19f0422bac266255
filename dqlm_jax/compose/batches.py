"""Batch axes. Every piece is written for one series, and is mapped over whichever of its arguments have any."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.compose.plates import Shape

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Each:
    """An array whose last `axes` belong to one series. Those before them are a batch."""

    value: Array
    axes: int = 0

    @property
    def batch(self) -> Shape:
        return tuple(self.value.shape[: self.value.ndim - self.axes])

    def flat(self, batch: Shape) -> Array:
        own = self.value.shape[len(self.batch) :]
        return jnp.broadcast_to(self.value, batch + own).reshape(math.prod(batch), *own)


def each_of(tree: object, batch: Shape) -> Any:
    """For a pytree whose leaves all begin with these axes."""
    return jax.tree.map(lambda x: Each(x, x.ndim - len(batch)), tree)


def common_batch(batches: Mapping[str, Shape]) -> Shape:
    try:
        return tuple(np.broadcast_shapes(*batches.values()))
    except ValueError:
        shown = ", ".join(f"{name} has {batch}" for name, batch in batches.items() if batch)
        raise InputError(f"The batch axes do not broadcast: {shown}. They come first, and time is the last.") from None


def mapped(function: Callable[..., T], batch: Shape, *arguments: object, loops: bool = False) -> T:
    """`function` of each member's `arguments`, which are pytrees of `Each`. Every result begins with `batch`.

    What has no batch is passed as it is, and so stays concrete. Say if the function `loops` over time: a CPU then
    takes the members in turn, since a batch in the first axis slows each step and iterates as long as its worst member.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def member(own: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [own.get(k, leaf.value) for k, leaf in enumerate(leaves)]))

    if not batch:
        return member({})
    stacked, count = {k: leaf.flat(batch) for k, leaf in enumerate(leaves) if leaf.batch}, math.prod(batch)
    if loops and stacked and jax.default_backend() == "cpu":
        found = lax.map(member, stacked)
    else:
        found = jax.vmap(member, axis_size=count)(stacked)
    shaped: T = jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)
    return shaped
