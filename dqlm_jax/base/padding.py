"""Lengthening arrays, so that near lengths share compiled code."""

import numpy as np

from dqlm_jax.base.arrays import Array

_SHORT = (128, 256, 512)
"""The only padded lengths up to the last: for so few steps, compiling costs far more than the padding."""
_LENGTH_BITS = 3
"""The leading bits that a longer length keeps. Three give four sizes an octave, and at most 25% of padding."""
_LONG = 8192
"""Past this length, one bit more is worth its compilations."""


def padded_length(length: int) -> int:
    """Round a length up to one of a few sizes an octave, so that near lengths share compiled code."""
    if length <= _SHORT[-1]:
        return next(size for size in _SHORT if size >= length)
    step = 1 << ((length - 1).bit_length() - _LENGTH_BITS - (length > _LONG))
    return -(-length // step) * step


def pad_rows(array: Array, rows: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with copies of the last row."""
    array = np.asarray(array)
    if len(array) == rows:
        return array
    padded = np.empty((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)], padded[len(array) :] = array, array[-1:] if fill is None else fill
    return padded
