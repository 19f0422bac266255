"""Cells of text by their shape. A long column has few, so a pattern is matched once for each and not for each cell."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

_WIDEST = 96
"""Bytes. No time or number is longer, and one such cell would set the width of all."""
_BLOCK = 1 << 15
"""Cells that are worked on at once, which fit in a processor's cache."""


def _encoded(cells: np.ndarray) -> np.ndarray:
    try:
        if (width := max(map(len, cells), default=0)) <= _WIDEST:
            return np.asarray(cells.astype(f"S{-(-max(width, 1) // 8) * 8}"))
    except UnicodeError:
        pass
    texts = [unicodedata.normalize("NFKC", cell).encode(errors="replace") for cell in cells]
    texts = [text if len(text) <= _WIDEST else b"too long" for text in texts]
    return np.array(texts, f"S{-(-max(1, *map(len, texts)) // 8) * 8}")


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, list[bytes]]:
    """Which of the distinct rows of bytes each is, and those. They are compared eight bytes at a time."""
    codes = np.zeros(len(rows), np.int64)
    for word in rows.view(np.uint64).T:
        if (word != word[0]).any():
            own, distinct = pd.factorize(word)
            codes = pd.factorize(codes * len(distinct) + own)[0]
    examples = np.zeros(codes.max() + 1, np.int64)
    examples[codes] = np.arange(len(rows))
    return codes, rows[examples].view(f"S{rows.shape[1]}").ravel().tolist()


@dataclass(frozen=True)
class Shapes:
    """A shape is a cell with each digit as 0, as "00/00/0000"."""

    shapes: list[str]
    codes: np.ndarray
    """The shape of each cell."""
    digits: np.ndarray
    """The value of each byte that is one, by cell and place."""

    @staticmethod
    def of(cells: np.ndarray) -> Shapes:
        """Of an array of `str` objects."""
        text, known, codes = _encoded(cells), dict[bytes, int](), np.zeros(len(cells), np.int32)
        digits = text.view(np.uint8).reshape(len(cells), text.itemsize)
        for start in range(0, len(cells), _BLOCK):
            own = digits[start : start + _BLOCK]
            shapes = own.copy()
            own -= np.uint8(ord("0"))
            own *= own < 10
            shapes -= own
            places, distinct = _distinct(shapes)
            numbers = [known.setdefault(shape, len(known)) for shape in distinct]
            codes[start : start + _BLOCK] = np.array(numbers)[places]
        return Shapes([shape.decode() for shape in known], codes, digits)

    def rows(self) -> Iterator[np.ndarray | slice]:
        """Of each shape."""
        if len(self.shapes) == 1:
            return iter([slice(None)])
        order = np.argsort(self.codes.astype(np.min_scalar_type(len(self.shapes))), kind="stable")
        return iter(np.split(order, np.cumsum(np.bincount(self.codes))[:-1]))


def number_at(digits: np.ndarray, shape: str, span: tuple[int, int]) -> np.ndarray:
    """What the digits of cells of one shape spell, between two of its characters: up to nine."""
    start = len(shape[: span[0]].encode())
    value = np.zeros(len(digits), np.int32)
    for place in range(start, start + span[1] - span[0]):
        value *= 10
        value += digits[:, place]
    return value
