"""Checking and showing the values that components are given."""

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.trees import is_traced

_ASYMMETRY, _NEGATIVITY = 1e-8, 1e-10
"""What rounding may leave in a covariance that the user computed, as shares of an entry and of the largest."""


def as_array(what: str, value: object) -> Array:
    """`value` as finite floats. A tracer passes unchecked."""
    if is_traced(value):
        import jax.numpy as jnp

        return jnp.asarray(value)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers; got {value!r}.")
    return array


def check_covariance(what: str, value: object, size: int) -> None:
    """Accept a number, a diagonal or a symmetric positive semi-definite matrix for `size` states."""
    array = as_array(what, value)
    if array.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{what} must be a number, {size} numbers or a {size} by {size} matrix; got shape {array.shape}."
        )
    if is_traced(array):
        return
    symmetric = array.ndim < 2 or np.allclose(array, array.T, rtol=_ASYMMETRY, atol=0)
    least = np.linalg.eigvalsh(array).min() if array.ndim == 2 else array.min()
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
        return f"{float(array):.6g}"
    if array.size > 12:
        return f"<{' by '.join(map(str, array.shape))} array>"
    return "[" + ", ".join(map(brief, array)) + "]"
