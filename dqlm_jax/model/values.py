"""Checking and showing the values that components are given."""

import math

import jax
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.trees import is_traced
from dqlm_jax.model.leaves import own_axes

_ASYMMETRY, _NEGATIVITY = 1e-8, 1e-10
"""What rounding may leave in a covariance that the user computed, as shares of an entry and of the largest."""


def as_array(what: str, value: object) -> Array:
    """`value` as finite floats. A tracer passes unchecked."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers; got {value!r}.")
    return array


def check_numbers(what: str, value: object, low: float, high: float = math.inf, ends: str = "()") -> None:
    """Accept a number in the interval, or a JAX array of them."""
    if not is_traced(value):
        for each in (np.min(np.asarray(value)), np.max(np.asarray(value))) if isinstance(value, jax.Array) else [value]:
            number(what, each, low, high, ends)


def check_covariance(what: str, value: object, size: int) -> None:
    """Accept a number, a diagonal or a symmetric positive semi-definite matrix for `size` states.

    A JAX array may be a batch of those.
    """
    array = as_array(what, value)
    if array.shape not in ((), (size,), (size, size)) and not isinstance(value, jax.Array):
        raise InputError(
            f"{what} must be a number, {size} numbers or a {size} by {size} matrix; got shape {array.shape}."
        )
    if is_traced(array):
        return
    matrix = own_axes(value, 2, size) == 2
    symmetric = not matrix or np.allclose(array, array.mT, rtol=_ASYMMETRY, atol=0)
    least = np.linalg.eigvalsh(array).min() if matrix else array.min()
    if not symmetric or least < -_NEGATIVITY * np.abs(array).max():
        raise InputError(f"{what} must not be negative (a matrix: symmetric and positive semi-definite).")


def is_word(value: object, word: object) -> bool:
    return isinstance(value, str | bool | int) and value == word


def function_name(function: object) -> str:
    return str(getattr(function, "__name__", "function"))


def brief(value: object) -> str:
    if is_prior(value):
        return f"{type(value).__name__}(...)"
    if callable(value):
        return function_name(value)
    if isinstance(value, str | bool | int) or is_traced(value):
        return repr(value)
    array = np.array(value, object)
    if array.ndim == 0:
        return f"{float(array):.6g}" if hasattr(value, "__float__") else repr(value)
    if array.size > 12:
        return f"<{' by '.join(map(str, array.shape))} array>"
    return "[" + ", ".join(map(brief, array)) + "]"
