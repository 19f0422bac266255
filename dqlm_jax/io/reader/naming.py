"""The columns that name the series of a long table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.data import zones

_SAMPLE, _TIMES = 50_000, 37
"""Of a table with more rows, only those of so many times are looked at."""
_STACKED, _LEFT, _MOST_NAMES = 0.25, 0.01, 4
"""In a long table that share of the rows or more repeat a time, and its names leave this share of those unexplained."""


def naming_columns(frame: pd.DataFrame, times: pd.Index, first: Sequence[str]) -> list[str]:
    """Those that tell the series of a long table apart, trying the `first` before the others."""
    if times.is_monotonic_increasing and times.is_unique:
        return []
    picked = times[np.random.default_rng(0).integers(len(times), size=_TIMES)] if len(times) > _SAMPLE else times
    rows = np.flatnonzero(times.isin(picked.unique()))
    keys, found = pd.factorize(times[rows])[0], list[str]()
    each = len(rows) / (keys.max() + 1)
    if (repeats := len(keys) - len(pd.unique(keys))) < _STACKED * len(keys) or not repeats:
        return []
    columns = {}
    for name, cells in frame.iloc[rows].items():
        if cells.dtype.kind in "fiubO" and not (cells.dtype.kind == "f" and cells.hasnans):
            own, distinct = pd.factorize(cells.astype(str) if cells.dtype == object else cells, use_na_sentinel=False)
            if 1 < len(distinct) <= len(rows) / 3:
                columns[name] = own, len(distinct), cells.dtype.kind == "O"

    def left(name: str) -> int:
        return len(keys) - len(pd.unique(keys * columns[name][1] + columns[name][0]))

    while columns and len(found) < _MOST_NAMES:
        # A column of values tells rows apart too, but makes many more series than there are rows at a time.
        useful = [name for name in columns if left(name) < len(keys) - len(pd.unique(keys))]
        if not (useful := [name for name in useful if columns[name][1] <= 3 * each or name in first]):
            break
        name = min(useful, key=lambda name: (name not in first, not columns[name][2], left(name), columns[name][1]))
        keys, found = pd.factorize(keys * columns[name][1] + columns.pop(name)[0])[0], [*found, name]
        still = times[rows][pd.Index(keys).duplicated()]
        if len(still) <= _LEFT * repeats or zones.repeating_zone(still.append(still)):
            return [name for name in frame if name in found]
    return []
