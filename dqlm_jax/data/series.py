"""A series on a regular calendar, with its regressors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, unknown
from dqlm_jax.data.calendar import EQUAL_STEPS, Calendar, as_rows, recognise, show
from dqlm_jax.data.convert import as_floats, as_frame, as_series, as_times, is_default

MAX_LENGTH = 5_000_000

Needs = Mapping[str, bool]
"""The columns that a model reads, and for each whether it is needed even where y is missing."""


@dataclass(frozen=True, eq=False)
class Series:
    y: np.ndarray
    """NaN is missing."""
    time: pd.Index
    calendar: Calendar
    name: str = "y"
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    first: int = 0
    """The position of the first row on the calendar."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Series:
        columns = {name: values[rows] for name, values in self.columns.items()}
        first = self.first + rows.indices(len(self))[0]
        return replace(self, y=self.y[rows], time=self.time[rows], columns=columns, first=first)

    def followed_by(self, later: Series) -> Series:
        columns = {name: np.concatenate([values, later.columns[name]]) for name, values in self.columns.items()}
        time = self.time.append(later.time)
        calendar = as_rows(time) if self.calendar.kind == "rows" else self.calendar
        return replace(self, y=np.concatenate([self.y, later.y]), time=time, columns=columns, calendar=calendar)

    def position(self, time: Any) -> int:
        """The position of one time, which may lie in the future."""
        if self.calendar.kind == "rows":
            matches = np.flatnonzero(self.time == self.calendar.conform([time])[0])
            if len(matches):
                return int(matches[0])
        return int(self.calendar.locate([time])[0])


def _check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise InputError(
            f"The series spans {length:,} steps, and the limit is {MAX_LENGTH:,}. Aggregate it, or fix a stray time."
        )


def _timed(y: Any, equal_steps: bool) -> tuple[pd.Series, np.ndarray, pd.Index, np.ndarray]:
    """The series as given, then its values and times in order, and that order."""
    _check_length(len(y) if hasattr(y, "__len__") and getattr(y, "ndim", None) != 0 else 0)
    given = as_series(y)
    values = as_floats(given, "y" if given.name is None else f"Column {str(given.name)!r}")
    times = as_times(given.index) if len(given) else None
    times = pd.RangeIndex(len(given)) if times is None else times.rename(None)
    if times.hasnans:
        raise InputError(f"Row {int(times.isna().argmax())} has no time. Give it one, or drop the row.")
    order = np.arange(len(times)) if times.is_monotonic_increasing else times.argsort(kind="stable")
    times = times[order]
    if not equal_steps and not times.is_unique:
        raise InputError(
            f"The time {show(times[times.duplicated()][0])} is repeated. Aggregate the rows, as with "
            f"y.groupby(level=0).mean(); give hours across a clock change a time zone; or {EQUAL_STEPS}."
        )
    return given, values[order], times, order


def _spread_out(calendar: Calendar, positions: np.ndarray, values: np.ndarray, times: pd.Index, first: int) -> Series:
    """Put values at their positions, with the absent times between them as missing."""
    length = int(positions[-1]) + 1 - first
    _check_length(first + length)
    if length > len(values):
        y = np.full(length, np.nan)
        y[positions - first] = values
        absent = np.setdiff1d(np.arange(first, first + length), positions, assume_unique=True)
        values, times = y, times.append(calendar.times(absent))[np.argsort(np.concatenate([positions, absent]))]
    return Series(values, times, calendar, first=first)


def _regressors(series: Series, X: Any, needs: Needs, given: pd.Index | None, rows: np.ndarray, history: int) -> Series:
    """Attach the needed columns: by time where both have times, and otherwise row by row.

    `given` is the index that y came with, if there is a y, and `rows` the place of each of its rows in `series`.
    """
    if not needs:
        return series
    span = f"{show(series.time[0])} to {show(series.time[-1])}"
    if X is None:
        raise InputError(f"The model needs {', '.join(map(repr, needs))} for {span}: pass them as X.")
    frame, calendar = as_frame(X, tuple(needs)), series.calendar
    for name in needs:
        if (frame.columns == name).sum() != 1:
            raise (
                InputError(f"X has two columns named {name!r}.")
                if name in frame
                else unknown("column", name, frame.columns)
            )
    times, source = as_times(frame.index) if len(frame) else None, np.arange(len(frame))
    timed = times is not None and isinstance(times, pd.DatetimeIndex) == calendar.dated and calendar.kind != "rows"
    if timed and is_default(frame.index):
        # A default index counts as times only if it reaches over the whole span.
        timed = len(frame) != len(rows) and series.time.isin(times).all()
    if given is not None and frame.index.equals(given):
        target = rows
    elif timed:
        if not frame.index.is_unique:
            raise InputError(
                f"The time {show(frame.index[frame.index.duplicated()][0])} is repeated in X. Aggregate it."
            )
        positions, fits = calendar.place(times)
        source = np.flatnonzero(fits & (positions >= series.first) & (positions < series.first + len(series)))
        target = positions[source] - series.first
    elif len(frame) == len(rows) or (given is None and len(rows) < len(frame) < history):
        source, target = source[: len(rows)], rows
    else:
        raise InputError(
            f"X has {len(frame)} rows, and {len(rows)} are needed, for {span}. Pass just those, or index X by time."
        )
    columns = {}
    for name, always in needs.items():
        column = np.full(len(series), np.nan)
        column[target] = as_floats(frame[name].iloc[source], f"Column {name!r} of X")
        lacking = np.isnan(column) & (always | (given is None) | ~np.isnan(series.y))
        if lacking.any():
            raise InputError(
                f"Column {name!r} of X has no value at {show(series.time[int(lacking.argmax())])} "
                f"({int(lacking.sum())} missing in all), where the model needs one. Fill it in."
            )
        known = np.flatnonzero(~np.isnan(column))
        columns[name] = np.interp(np.arange(len(column)), known, column[known]) if len(known) else np.zeros(len(column))
    return replace(series, columns=columns)


def _rows(order: np.ndarray, places: np.ndarray) -> np.ndarray:
    rows = np.empty_like(order)
    rows[order] = places
    return rows


def build_series(y: Any, X: Any = None, needs: Needs | None = None, equal_steps: bool = False) -> Series:
    given, values, times, order = _timed(y, equal_steps)
    if not len(values):
        raise InputError("The series is empty, and a fit needs at least 3 observed values.")
    calendar = as_rows(times) if equal_steps else recognise(times)
    positions = np.arange(len(values)) if equal_steps else calendar.locate(times)
    series = replace(
        _spread_out(calendar, positions, values, times, 0), name="y" if given.name is None else str(given.name)
    )
    return _regressors(series, X, needs or {}, given.index, _rows(order, positions), 0)


def future_series(past: Series, steps: int, X: Any, needs: Needs) -> Series:
    """The next `steps` times, with their regressors."""
    _check_length(len(past) + steps)
    time = past.calendar.times(len(past) + np.arange(steps))
    series = Series(np.full(steps, np.nan), time, past.calendar, past.name, first=len(past))
    return _regressors(series, X, needs, None, np.arange(steps), len(past))


def later_series(past: Series, y: Any, X: Any, needs: Needs) -> Series | None:
    """What `y` adds to `past`, or None if nothing. Rows that repeat the past must agree with it."""
    calendar, count = past.calendar, len(past)
    given, values, times, order = _timed(y, calendar.kind == "rows")
    if not len(values):
        return None
    repeats = len(values) >= count and np.allclose(values[:count], past.y, 1e-9, 0, equal_nan=True)
    if is_default(times) and not (repeats and is_default(past.time)):
        positions = count + np.arange(len(values))
        times = calendar.times(positions)
    elif calendar.kind == "rows":
        times = calendar.conform(times)
        old = count if repeats else 0
        if old < len(times) and times[old] < past.time[-1]:
            raise InputError(f"The new data begin at {show(times[old])}, before the fit ends. Pass only later rows.")
        positions = count - old + np.arange(len(values))
    else:
        times = calendar.conform(times)
        positions = calendar.locate(times)
    new = positions >= count
    known = np.where(positions >= 0, past.y[np.clip(positions, 0, count - 1)], np.nan)
    differs = ~new & ~np.isnan(values) & ~np.isclose(values, known, 1e-9, 0)
    if differs.any():
        raise InputError(
            f"The new data change the past at {show(times[int(differs.argmax())])}, and an update only adds "
            f"times after {show(past.time[-1])}. Pass only later rows, or fit again."
        )
    if not new.any():
        return None
    series = replace(_spread_out(calendar, positions[new], values[new], times[new], count), name=past.name)
    keep = _rows(order, new * 1).astype(bool)
    if needs and X is not None and not new.all() and len(frame := as_frame(X, tuple(needs))) == len(given):
        X = frame[keep] if frame.index.equals(given.index) else X
    return _regressors(series, X, needs, given.index[keep], _rows(order, positions - count)[keep], 0)
