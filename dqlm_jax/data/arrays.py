"""Data for the pure JAX pieces, which may be traced."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import is_traced
from dqlm_jax.data.convert import as_numbers


def data_array(values: object, what: str = "y", flat: bool = True) -> Array:
    """A table or array of any kind in JAX's precision, with NaN for missing. `flat` is that of `as_numbers`."""
    own = isinstance(values, jax.Array) or is_traced(values)
    return jnp.asarray(values if own else as_numbers(values, what, flat), jnp.result_type(float))
