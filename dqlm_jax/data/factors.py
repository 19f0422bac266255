"""Columns of X that name kinds and not amounts. A series holds each as the index of its level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.data.calendar import show
from dqlm_jax.data.convert import as_floats, is_default

MOST_LEVELS, _ROWS_A_LEVEL = 60, 3
"""With more levels, or fewer rows for each, a column is an identifier or free text, and says nothing of new rows."""
_FLAGS = {"true": 1.0, "false": 0.0}

Levels = tuple[str, ...]


def label_of(value: object) -> str:
    """The same whether a file or a gap has made a whole number a float, and however it is spaced."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else " ".join(str(value).split())


def _distinct(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The index of each row's label, or -1 where it has none; and the labels, in the column's own order."""
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:
        codes, distinct = pd.factorize(values.map(str, na_action="ignore"), sort=True)
    return codes, [label_of(value) for value in distinct]


def is_factor(values: pd.Series) -> bool:
    """A column that is mostly numbers is one of numbers, and its text is a fault."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "fiubMmc":
        return False
    codes, labels = _distinct(values)
    with quietly():
        words = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").isna().to_numpy()
    words = words & np.array([label.lower() not in _FLAGS for label in labels], bool)
    blank = np.array([label.lower() in ("", "nan") for label in labels], bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    return bool(counts[words & ~blank].sum() > counts[~words].sum())


def levels_of(values: pd.Series) -> Levels:
    return tuple(dict.fromkeys(_distinct(values)[1]))


def are_too_many(levels: int, rows: int) -> bool:
    return levels > min(MOST_LEVELS, max(rows / _ROWS_A_LEVEL, 2))


def as_codes(values: pd.Series, levels: Sequence[str], name: str) -> np.ndarray:
    """With NaN for missing. Letter case is overlooked where that leaves one match."""
    codes, labels = _distinct(values)
    known, places = {label: place for place, label in enumerate(levels)}, []
    for index, label in enumerate(labels):
        alike = [known[label]] if label in known else [known[x] for x in levels if x.casefold() == label.casefold()]
        if len(alike) != 1:
            row = int((codes == index).argmax())
            where = f"row {row}" if is_default(values.index) else show(values.index[row])
            raise InputError(
                f"Column {name!r} of X has the level {label!r} at {where}, which the fit has not seen, so its "
                f"effect is unknown. Use one of {', '.join(map(repr, levels[:12]))}, or fit again on data that have it."
            )
        places.append(alike[0])
    return np.array([*places, np.nan]).take(codes)


def as_amounts(values: pd.Series, name: str) -> np.ndarray:
    """As `as_floats`, where the words true and false are 1 and 0."""
    if values.dtype.kind == "O":
        codes, labels = _distinct(values)
        if all(label.lower() in _FLAGS for label in labels):
            return np.array([*(_FLAGS[label.lower()] for label in labels), np.nan]).take(codes)
    try:
        return as_floats(values, f"Column {name!r} of X")
    except InputError as error:
        if values.dtype.kind != "O" or values.nunique() > MOST_LEVELS:
            raise
        raise InputError(f"{error} If its values are kinds, make it categorical or use Factor({name!r}).") from None
