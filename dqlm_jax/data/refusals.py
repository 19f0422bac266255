"""Why a series' times cannot be fitted as they are, and what settles it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.spelling import in_python, spelt
from dqlm_jax.data.calendar import are_dates, show
from dqlm_jax.data.recognising import recognised
from dqlm_jax.data.zones import repeating_zone

NAMED_BY = "series_named_by"
"""The key of a table's `attrs` with the columns that name its series. pandas hands them on to each column."""


def _remedies(times: pd.Index) -> str:
    how = f"{spelt('aggregate', 'mean')} (or sum, max, ...)"
    if are_dates(times) and recognised(times.unique()) is None:
        how = f"{spelt('resample', 'D')} and {spelt('aggregate', 'sum')} (or mean, max, ...)"
    elif times.is_unique:
        how = "their times rounded"
    return f"Aggregate the rows with {how}, or treat them as equal steps with {spelt('equal_steps', True)}."


def irregular(times: pd.Index) -> str:
    """Of sorted times, as are the others."""
    at = int(np.argmin(np.diff(np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times))))
    closest = f"the closest two are {show(times[at])} and {show(times[at + 1])}"
    return f"The times follow no regular calendar ({closest}). {_remedies(times)}"


def repeated(times: pd.Index, names: Sequence[str] = ()) -> str:
    """`names` are the columns that tell the rows of one time apart."""
    fact = f"The time {show(times[times.duplicated()][0])} is repeated"
    if names:
        key = spelt("id_column", names[0] if len(names) == 1 else list(names))
        call = f"dq.fit_panel(table, {key}, value_column=...)" if in_python() else f"dqlm panel {key}"
        each = f"a series for each {' and '.join(names)}"
        pool = spelt("aggregate", "mean")
        return f"{fact}, as the table has {each}. Fit them all with {call}, or pool them with {pool}."
    if zone := repeating_zone(times):
        where = " in dq.read_table, or with y.tz_localize" * in_python()
        return f"{fact}, as it is where clocks go back. Name the zone, such as {spelt('timezone', zone)}{where}."
    return f"{fact}. {_remedies(times)}"
