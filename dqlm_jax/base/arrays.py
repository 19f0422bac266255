"""The array types. Shapes are written with jaxtyping, as in `Float[Array, "T p"]`, and the tests check them."""

from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = jax.Array | np.ndarray
"""A NumPy array on the host, or a JAX array or tracer inside a kernel. Records that pass between the two hold these."""
Real: TypeAlias = Array | float
"""A parameter: a number, or an array of any shape that broadcasts."""
Values: TypeAlias = NDArray[np.float64]
"""Numbers on the host."""
Mask: TypeAlias = NDArray[np.bool_]
