"""Pytree helpers."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")

Array = Any
"""A NumPy array on the host, or a JAX array or tracer inside a kernel."""


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` class as a compile-time constant."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX transformations can take and return."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: Array, chosen: T, other: T) -> T:
    """`where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def is_traced(value: Any) -> bool:
    """Whether `value` holds a JAX tracer, whose contents cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
