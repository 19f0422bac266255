"""Rows that sum up others. They have no time, and say so in a word or show it in their numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from dqlm_jax.data.times.column import as_text

_WORDS = re.compile(
    r"(?i)\W*(.{0,30}\b)?((sub|grand)?totals?|sum|mean|average|avg|median|min|max|annual|ann|overall|all)\b.{0,30}"
)
_MOST = 5000
"""Rows with no time that are looked at one by one."""
_ROUNDED = 0.01
"""The share by which a total may differ from that of its rows, which were rounded after it was taken."""
_BELOW = 12
"""The last rows of a table may be any statistics of it, under any names."""


def is_labelled(row: pd.Series) -> bool:
    return any(isinstance(cell, str) and _WORDS.fullmatch(cell) for cell in row)


def _sums_up(values: np.ndarray, row: int, timed: np.ndarray) -> bool:
    """Whether every number of a row is the sum or the mean of all the others, or of the run above it."""
    start = row - int(np.append(timed[:row][::-1], False).argmin())
    own = np.isfinite(values[row])
    for rows in (values[start:row], values[timed]):
        rows = np.nan_to_num(rows[:, own], posinf=0, neginf=0)
        if own.any() and len(rows) > 2:
            sums, means = (np.isclose(values[row, own], x, _ROUNDED) for x in (rows.sum(0), rows.mean(0)))
            # A steady series is near its mean in any row, so a mean needs a second row of its kind.
            if (sums & (rows.sum(0) != 0)).all() or (means.all() and (~timed).sum() > 1):
                return True
    return False


def totals(
    frame: pd.DataFrame, bad: np.ndarray, times: Collection[str], numbers: Callable[[], np.ndarray]
) -> np.ndarray:
    """Which of the `bad` rows are. `numbers` gives the columns of numbers as an array."""
    found, last = np.zeros(len(frame), bool), len(frame) - 1 - int(bad[::-1].argmin())
    for row in np.flatnonzero(bad)[:_MOST] if not bad.all() else ():
        cells = frame.iloc[row]
        label = " ".join(as_text(cells[list(times)]))
        worded = last < row >= len(frame) - _BELOW and re.search(r"[^\W\d]{2}", label) and not re.search(r"\d", label)
        found[row] = bool(worded) or is_labelled(cells) or _sums_up(numbers(), row, ~bad)
        if not found[row]:
            break
    return found
