"""Reading what the pure pieces are given: which axes are a batch, and whether the values that are known can be used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import Check
from dqlm_jax.base.trees import is_traced, library
from dqlm_jax.compose.batches import Each
from dqlm_jax.compose.plates import Shape, fits, is_per_member, plate_shape
from dqlm_jax.data.convert import as_floats, as_numbers, as_series
from dqlm_jax.data.foreign import adopted
from dqlm_jax.model.component import Component


def numbers_of(value: object, what: str) -> Array:
    """Floats of any shape. Those that are known stay on the host, with all their digits."""
    return jnp.asarray(value, jnp.result_type(float)) if is_traced(value) else as_numbers(value, what)


def adopted_data(value: object) -> object:
    """Read once, since a stream cannot be read twice."""
    return value if is_traced(value) else adopted(value)


def like_of(like: object, what: str = "like") -> Array:
    """Any table or array. One column is one series."""
    values = numbers_of(like, what)
    return values.reshape(-1) if values.ndim == 0 or values.shape[1:] == (1,) else values


def values_of(y: object, what: str = "y") -> Array:
    """A series of any kind, or an array of them with time last. One column is one series."""
    y = adopted_data(y)
    if not (is_traced(y) or isinstance(y, np.ndarray | jax.Array | list | tuple)):
        return as_floats(as_series(y), what)
    return like_of(y, what)


def checked(name: str, values: Array, check: Check[object]) -> Array:
    """By the least and the greatest, if they are known."""
    for extreme in () if is_traced(values) or not values.size else (values.min(), values.max()):
        check(name, float(extreme))
    return values


def over_time(value: object, what: str, steps: int, batch: Shape, parameter: bool = False) -> Each:
    """An argument that may vary over time: its last axis has `steps` values, or 1.

    Failing that, it may have one value for each member of `batch`. So has a `parameter` that is shaped like the
    plates, even if they are as long as the series.
    """
    values = numbers_of(value, what)
    shape, timed = values.shape, values.shape[-1:] in ((steps,), (1,))
    sampled = is_per_member(shape) and (shape[-1] != steps or (parameter and isinstance(value, jax.Array)))
    if fits(shape, batch) and (sampled or not timed):
        values = values[..., None]
    elif not timed:
        raise InputError(
            f"{what} has shape {shape}, and its last axis must be time, with {steps} values or 1. For a batch with "
            f"one value a series, write {what}[..., None]."
        )
    return Each(library(values).broadcast_to(values, (*values.shape[:-1], steps)), 1)


def masked(y: Array, mask: Each | None) -> Array:
    """With NaN where `mask` is false."""
    return y if mask is None else library(y, mask.value).where(mask.value != 0, y, np.nan)


def settings_of(label: str, part: Component) -> dict[str, Each]:
    """Those of a component's numbers that have a batch."""
    found = {}
    for name, axes in part.leaves.items():
        value = getattr(part, name)
        if axes is None or not hasattr(value, "shape"):
            continue
        shape = tuple(value.shape)
        if axes and part.numbers[name].axes and isinstance(value, jax.Array) and is_per_member(shape):
            if shape[-1] == 1 or not fits(shape[:-axes], plate_shape()):
                axes = 0
            elif not part.is_restored:
                raise InputError(
                    f"{label}.{name} has the shape of the plate, and also one value for each of the {part.size} "
                    f"states. For one a member, write {name}[..., None]. For one a state, pass a list."
                )
        if len(shape) > axes:
            one = axes == 1 and shape[-1] == 1 and part.size > 1
            found[name] = Each(value[..., 0]) if one else Each(value, axes)
    return found


class Regressors(NamedTuple):
    table: object
    """The columns that are known, and shared by the whole batch."""
    own: dict[str, Each]
    """Those that are traced, or have a batch."""

    @staticmethod
    def of(X: object, names: tuple[str, ...], steps: int) -> Regressors:
        """`X` is a table, a mapping, or an array of shape (..., time, column) with the columns `names`."""
        if isinstance(X, jax.Array | np.ndarray) and (is_traced(X) or X.ndim > 2):
            array = numbers_of(X, "X").reshape(*X.shape, *[1] * (X.ndim == 1))
            count = array.shape[-1]
            named = len(names) == count and not all(name.isdigit() for name in names)
            X = {names[k] if named else str(k): array[..., k] for k in range(count)}
        if not isinstance(X, Mapping):
            return Regressors(X, {})
        table, own = {str(name): column for name, column in X.items()}, {}
        for name, column in [(name, table[name]) for name in table]:
            if is_traced(column) or (isinstance(column, jax.Array | np.ndarray) and column.ndim > 1):
                values = numbers_of(table.pop(name), f"Column {name!r} of X")
                values = values[..., 0] if values.shape[-2:] == (steps, 1) else values
                if name in names:
                    own[name] = Each(checked_column(name, values, steps), 1)
        return Regressors(table, own)


def checked_column(name: str, values: Array, steps: int) -> Array:
    if values.shape[-1:] != (steps,) or (not is_traced(values) and np.isnan(values).any()):
        raise InputError(f"Column {name!r} of X must have {steps} values, none of them missing, with time last.")
    return values
