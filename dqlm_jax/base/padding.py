"""Lengthening arrays, so that near lengths share compiled code."""

import numpy as np

from dqlm_jax.base.arrays import Array


def pad_rows(array: Array, rows: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with copies of the last row."""
    array = np.asarray(array)
    if len(array) == rows:
        return array
    extra = np.repeat(array[-1:] if fill is None else np.full_like(array[-1:], fill), rows - len(array), axis=0)
    return np.concatenate([array, extra])
