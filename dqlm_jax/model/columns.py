"""Naming and reading the columns of a component."""

from __future__ import annotations

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import is_traced
from dqlm_jax.model.component import Columns

ColumnNames = str | int | Iterable[str | int]


def column_names(kind: str, columns: object) -> tuple[str, ...]:
    each = [columns] if isinstance(columns, str | int) else columns
    try:
        names = tuple(map(str, each)) if isinstance(each, Iterable) else ()
    except TypeError:
        names = ()
    if not names or len(set(names)) < len(names) or (hasattr(columns, "dtype") and columns.dtype.kind == "f"):
        raise InputError(f"{kind} takes the names of distinct columns of X, not their values; got {columns!r}.")
    return names


def any_columns(kind: str, columns: object) -> tuple[str, ...]:
    """As `column_names`, but there may be none."""
    return (
        () if columns is False or (isinstance(columns, list | tuple) and not columns) else column_names(kind, columns)
    )


def stack_columns(columns: Columns, names: tuple[str, ...]) -> Array:
    values = [columns[name] for name in names]
    return jnp.stack(values, axis=1) if is_traced(values) else np.stack(values, axis=1)


def column_spread(columns: Columns, names: tuple[str, ...]) -> np.ndarray:
    """The sd of each column; its size if it is constant, and 1 if it is zero or unknown."""
    X = stack_columns(columns, names)
    if is_traced(X):
        return np.ones(len(names))
    return or_size(X.std(0), X)


def or_size(spreads: Array, X: Array) -> np.ndarray:
    """Each column's spread, or its size if that is mere rounding, or 1 if it is all zero."""
    size = np.abs(X).max(0)
    return np.where(spreads > 1e-12 * size, spreads, np.where(size > 0, size, 1))


def usual_reach(X: Array) -> np.ndarray:
    """How far each column is from its mean where it matters most: 1.7 sds if it is normal, and 1 if it is seldom 1."""
    squares = (X - X.mean(0)) ** 2
    return or_size(np.sqrt((squares / (squares.sum(0) + 1e-300) * squares).sum(0)), X)


def column_name(kind: str, column: object) -> str:
    if not isinstance(column, str | int):
        raise InputError(f"{kind} takes the name of one column of X; got {column!r}.")
    return str(column)
