"""Read columns of numbers from text: decimal commas, thousands separators, currency signs and missing marks."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.shapes import Shapes

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "nan",
    "null",
    "none",
    "nil",
    "#n/a",
    "#na",
    "<na>",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "?",
)
DECIMAL_COMMAS = "decimal commas"
_GROUPED = {".": r"[+-]?\d{1,3}(?:,\d{2,3})*,\d{3}(?:\.\d*)?", ",": r"[+-]?\d{1,3}(?:\.\d{3})+(?:,\d*)?"}
_PLAIN = {mark: rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?" for mark in ".,"}


def by_shape(text: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    """A test of each cell that does not depend on which its digits are."""
    shapes = Shapes.of(text.to_numpy(object))
    return np.asarray(np.array([bool(test(shape)) for shape in shapes.shapes], bool)[shapes.codes])


def _clean(cell: str) -> str:
    cell = re.sub("[！-～]", lambda full_width: chr(ord(full_width[0]) - 0xFEE0), cell)
    cell = re.sub(r"^'|^=\"(.*)\"$", r"\1", re.sub("[−–]", "-", cell))
    cell = re.sub(r"\s*[$€£¥₹%]\s*", "", cell)
    cell = re.sub("(?<=\\d)[ \u00a0\u202f\u2009'’](?=\\d{3}(?:\\D|$))", "", cell)
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)


def cleaned(text: pd.Series) -> pd.Series:
    """Without signs of currency and percent, or spaces and apostrophes between groups of digits."""
    cells = text.to_numpy(object, copy=True)
    odd = by_shape(text, lambda shape: _clean(shape) != shape) | ~np.fromiter(map(str.isascii, cells), bool, len(cells))
    cells[odd] = [_clean(cell) for cell in cells[odd]]
    return pd.Series(cells, text.index, object)


def readable(text: pd.Series, mark: str) -> np.ndarray:
    """Which cells are numbers if `mark` is the decimal mark."""
    shapes = Shapes.of(text.to_numpy(object))
    plain, grouped = (
        np.array([bool(re.fullmatch(own[mark], shape)) for shape in shapes.shapes], bool)[shapes.codes]
        for own in (_PLAIN, _GROUPED)
    )
    signed = np.array([shape.startswith(("+", "-")) for shape in shapes.shapes], int)[shapes.codes]
    return np.asarray(plain | (grouped & (shapes.digits[np.arange(len(text)), signed] > 0)))


def votes(text: pd.Series) -> dict[str, int]:
    """For each decimal mark, how many cells only it explains."""
    point, comma = readable(text, "."), readable(text, ",")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def decimal_mark(text: pd.Series, name: str, elsewhere: Callable[[], dict[str, int]], separator: str | None) -> str:
    """Settled by the column, else by the rest of the file, else by the separator's convention."""
    if any((own := votes(text)).values()):
        return max(own, key=own.__getitem__)
    if (marked := text[by_shape(text, re.compile("[.,]").search) & readable(text, ".")]).empty:
        return "."
    sign, others = "," if "," in marked.iloc[0] else ".", elsewhere()
    if sum(count > 0 for count in others.values()) == 1:
        return max(others, key=others.__getitem__)
    # Every mark has three digits after it. Beside plain hundreds such as 963, 1,120 is a thousand and more.
    if by_shape(text, re.compile(r"[+-]?\d{3}").fullmatch).any() and (sign == "," or separator == ";"):
        return "." if sign == "," else ","
    if sign == "." and separator != ";":
        return "."
    if separator == "," or (separator == ";" and sign == ","):
        return "." if separator == "," else ","
    raise InputError(
        f"In column {name!r}, {marked.iloc[0]} at line {marked.index[0]} could have a decimal mark or a thousands "
        f"separator. Say which is the decimal mark with {spelt('decimal', '.')} or {spelt('decimal', ',')}."
    )


def to_numbers(text: pd.Series, mark: str) -> np.ndarray:
    """With NaN for a cell that is none."""
    valid, other, found = readable(text, mark), "," if mark == "." else ".", np.full(len(text), np.nan)
    found[valid] = [_float(cell.replace(other, "").replace(",", ".")) for cell in text.to_numpy(object)[valid]]
    return found


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:  # a superscript is a digit only to its shape
        return np.nan
