"""The array types. Shapes are written with jaxtyping, as in `Float[Array, "T p"]`, and the tests check them."""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""A NumPy array on the host, or a JAX array or tracer inside a kernel. Records that pass between the two hold these."""
Real: TypeAlias = Array | float
"""A parameter: a number, or an array of any shape that broadcasts."""
Values: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.float64]]
"""Numbers on the host. From NumPy 2.5, `NDArray` is an alias that jaxtyping cannot take."""
Mask: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.bool_]]
