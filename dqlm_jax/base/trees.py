"""Pytree helpers."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from types import EllipsisType, ModuleType
from typing import Protocol, TypeGuard, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array

T = TypeVar("T")
U = TypeVar("U")


def static(default: T | EllipsisType = ...) -> T:
    """Mark a field of a `pytree` class as a compile-time constant."""
    marks = {"static": True}
    field: T = (
        dataclasses.field(metadata=marks) if default is ... else dataclasses.field(default=default, metadata=marks)
    )
    return field


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX transformations can take and return."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: Array, chosen: T, other: T) -> T:
    """`where`, leaf by leaf."""
    selected: T = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
    return selected


def scan_first(length: Array, step: Callable[[T, Array], tuple[T, U]], start: T, rows: int) -> tuple[T, U]:
    """`lax.scan` over the first `length` of so many row numbers. The other rows of its output are 0."""
    step = jax.jit(step)  # so that it is traced once
    shapes = jax.eval_shape(step, start, jnp.zeros_like(length))[1]

    def body(row: Array, state: tuple[T, U]) -> tuple[T, U]:
        carry, output = step(state[0], row)
        return carry, jax.tree.map(
            lambda every, own: lax.dynamic_update_index_in_dim(every, own, row, 0), state[1], output
        )

    blank = jax.tree.map(lambda each: jnp.zeros((rows, *each.shape), each.dtype), shapes)
    last: tuple[T, U] = lax.fori_loop(jnp.zeros_like(length), length, body, (start, blank))
    return last


def is_traced(value: object) -> bool:
    """Whether `value` holds a JAX tracer, whose contents cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def library(*values: object) -> ModuleType:
    """NumPy, unless any of `values` is traced."""
    return jnp if is_traced(values) else np


def log_of(x: T) -> T:
    """By whichever library `x` needs."""
    log: T = library(x).log(x)
    return log


class _Distribution(Protocol):
    """How NumPyro's distributions flatten. Naming their class would import NumPyro."""

    def gather_pytree_data_fields(self) -> Sequence[str]: ...

    def gather_pytree_aux_fields(self) -> Sequence[str]: ...

    def tree_flatten(self) -> tuple[Sequence[object], Sequence[object]]: ...


def _is_prior(node: object) -> TypeGuard[_Distribution]:
    return hasattr(type(node), "gather_pytree_data_fields")


def _named(names: Sequence[str], values: Sequence[object]) -> list[tuple[str, object]]:
    # A subclass that flattens itself may have more values than names.
    return list(zip(itertools.chain(names, itertools.repeat("")), values, strict=False))


def holds_prior(tree: object) -> bool:
    return any(map(_is_prior, jax.tree.leaves(tree, is_leaf=_is_prior)))


def stable_order(tree: object) -> list[int]:
    """The positions of the leaves, in an order that is the same in every process.

    NumPyro flattens a distribution in the order of a set of names, which follows the process's hash seed.
    """

    def labels(node: object) -> list[tuple[int | str, ...]]:
        found: list[tuple[int | str, ...]] = []
        for position, part in enumerate(jax.tree.leaves(node, is_leaf=_is_prior)):
            if _is_prior(part):
                for name, child in _named(part.gather_pytree_data_fields(), part.tree_flatten()[0]):
                    found += [(position, name, *label) for label in labels(child)]
            else:
                found.append((position,))
        return found

    each = labels(tree)
    return sorted(range(len(each)), key=each.__getitem__)


def stable_outline(tree: object) -> object:
    """The structure of a tree of shapes, with those shapes, in a form that is the same in every process."""
    if not _is_prior(tree):
        parts, structure = jax.tree.flatten(tree, is_leaf=_is_prior)
        return structure, [stable_outline(x) if _is_prior(x) else (x.shape, x.dtype.str) for x in parts]
    children, constants = tree.tree_flatten()
    children = _named(tree.gather_pytree_data_fields(), [stable_outline(child) for child in children])
    constants = _named(tree.gather_pytree_aux_fields(), constants)
    return type(tree), *(sorted(pairs, key=lambda pair: pair[0]) for pairs in (children, constants))
