"""Naming and reading the columns of a component."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import library
from dqlm_jax.model.component import Columns

ColumnNames = str | int | Iterable[str | int]
_ROUNDING, _SINGLE_ROUNDING = 1e-12, 1e-6
"""The share of its size that rounding may leave as the sd of a constant column, in each precision."""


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
    stacked: Array = library(values).stack(values, axis=1)
    return stacked


def column_spread(columns: Columns, names: tuple[str, ...]) -> np.ndarray:
    """The sd of each column; its size if it is constant, and 1 if it is zero."""
    return spread_of(stack_columns(columns, names))


def _root(squares: Array) -> Array:
    """With a gradient of 0 at 0."""
    xp = library(squares)
    root: Array = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
    return root


def spread_of(X: Array) -> np.ndarray:
    return or_size(_root(X.var(0)), X)


def or_size(spreads: Array, X: Array) -> np.ndarray:
    """Each column's spread, or its size if that is mere rounding, or 1 if it is all zero."""
    xp, rounding = library(X), _SINGLE_ROUNDING if X.dtype == np.float32 else _ROUNDING
    size = xp.abs(X).max(0)
    found: np.ndarray = xp.where(spreads > rounding * size, spreads, xp.where(size > 0, size, 1))
    return found


def usual_reach(X: Array) -> np.ndarray:
    """How far each column is from its mean where it matters most: 1.7 sds if it is normal, and 1 if it is seldom 1."""
    squares = (X - X.mean(0)[None]) ** 2
    total = squares.sum(0)
    return or_size(_root((squares / (total + (total == 0))[None] * squares).sum(0)), X)


def column_name(kind: str, column: object) -> str:
    if not isinstance(column, str | int):
        raise InputError(f"{kind} takes the name of one column of X; got {column!r}.")
    return str(column)
