"""A series on a regular calendar, with its regressors."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, named
from dqlm_jax.data import cf, jitter, refusals
from dqlm_jax.data.calendar import MAX_LENGTH, Calendar, are_dates, show
from dqlm_jax.data.convert import as_floats, as_frame, as_series, as_times, by_dates, is_default
from dqlm_jax.data.factors import Levels, as_amounts, as_codes, is_factor, levels_of
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.recognising import Found, as_rows, recognised
from dqlm_jax.data.resampling import Resampling, resampled, resampled_columns

_FIRST = np.zeros(1, int)

ITSELF, TIMES, ONE_LEVEL = "it is the series itself", "it holds the times", "it has one level"
"""The reasons for which a column is left out at no loss."""

Needs = Mapping[str, bool]
"""The columns that a model reads, and for each whether it is needed even where y is missing."""
Factors = Mapping[str, bool]
"""Those that may be factors, and for each whether it is one even if it holds numbers."""


@runtime_checkable
class _Dimensioned(Protocol):
    ndim: int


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
    filled: dict[str, np.ndarray] | None = None
    """Where each column was interpolated, not given. Older saved fits do not say."""
    levels: Mapping[str, Levels] = field(default_factory=dict)
    """Of the columns that are factors."""
    unused: Mapping[str, str] = field(default_factory=dict)
    """The columns that an automatic model was given and cannot use, each with the reason."""
    resampling: Resampling | None = None
    """How the rows that were given became these."""
    moved: float = 0.0
    """The most seconds by which a time was moved to be on the calendar."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Series:
        if rows.indices(len(self)) == (0, len(self), 1) and self.filled is not None:
            return self
        columns, filled = ({name: x[rows] for name, x in part.items()} for part in (self.columns, self.filled or {}))
        first = self.first + rows.indices(len(self))[0]
        return replace(self, y=self.y[rows], time=self.time[rows], columns=columns, first=first, filled=filled)

    @property
    def periods(self) -> tuple[float, ...] | None:
        """The calendar's, or None if the times do not say what a season would be."""
        return self.calendar.periods if self.calendar.dated and self.calendar.kind != "rows" else None

    @property
    def dates(self) -> pd.Index:
        """The times, with any of a CF calendar as civil dates."""
        return cf.civil(self.time)

    @property
    def facts(self) -> list[str]:
        moved = [f"Times: {jitter.in_words(self.moved)}"] if self.moved else []
        return moved + ([f"Values: {self.resampling}"] if self.resampling else [])

    @property
    def doubts(self) -> list[str]:
        return [doubt] if self.resampling and (doubt := self.resampling.doubt) else []

    def followed_by(self, later: Series) -> Series:
        columns, filled = (
            {name: np.concatenate([values, more[name]]) for name, values in own.items() if name in more}
            for own, more in ((self.columns, later.columns), (self.filled or {}, later.filled or {}))
        )
        y, time = np.concatenate([self.y, later.y]), self.calendar.joined(self.time, later.time)
        calendar = as_rows(time) if self.calendar.kind == "rows" else self.calendar
        return replace(self, y=y, time=time, columns=columns, calendar=calendar, filled=filled)

    def value(self, column: str, row: int) -> float | str:
        """As the user gave it."""
        value = float(self.columns[column][row])
        return self.levels[column][int(value)] if column in self.levels else value

    def position(self, time: object) -> int:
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


def sorted_rows(y: object, repeats: bool, limited: bool = True) -> tuple[pd.Series, np.ndarray, pd.Index, np.ndarray]:
    """The series as given, then its values and times in order, and that order. `repeats` are allowed or not."""
    y = adopted(y)
    if limited and isinstance(y, Sized) and not (isinstance(y, _Dimensioned) and y.ndim == 0):
        _check_length(len(y))
    given = as_series(y)
    values = as_floats(given, "y" if given.name is None else f"Column {str(given.name)!r}")
    times = as_times(given.index) if len(given) else None
    times = pd.RangeIndex(len(given)) if times is None else times.rename(None)
    if times.hasnans:
        raise InputError(f"Row {int(times.isna().argmax())} has no time. Give it one, or drop the row.")
    order = np.arange(len(times)) if times.is_monotonic_increasing else times.argsort(kind="stable")
    times = times[order]
    if not repeats and not times.is_unique:
        raise InputError(refusals.repeated(times, given.attrs.get(refusals.NAMED_BY, ())))
    return given, values[order], times, order


def with_times_of(y: object, X: object, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """`X` with the index of `y`, if it has no times and as many rows."""
    index = as_series(y).index
    frame = by_dates(as_frame(X, names), index)
    return frame.set_axis(index) if is_default(frame.index) and len(frame) == len(index) else frame


def spread_out(calendar: Calendar, positions: np.ndarray, values: np.ndarray, times: pd.Index, first: int) -> Series:
    """Put values at their positions, with the absent times between them as missing."""
    length = int(positions[-1]) + 1 - first
    _check_length(first + length)
    if length > len(values):
        y = np.full(length, np.nan)
        y[positions - first] = values
        values, times = y, calendar.spanning(times, positions, first)
    return Series(values, times, calendar, first=first)


def settled(calendar: Calendar, times: pd.Index) -> pd.Index:
    """The calendar's own times in place of those that are a little early or late."""
    if calendar.kind not in ("clock", "day") or calendar.system:
        return times
    grid = calendar.times(calendar.place(times := calendar.conform(times))[0])
    return grid if jitter.near(times, grid, calendar.days or 0) else times


def matched(
    series: Series, X: object, needs: Needs, given: pd.Index | None, rows: np.ndarray, history: int
) -> tuple[dict[str, pd.Series], np.ndarray]:
    """The needed columns' values, and their places: by time where both have times, and otherwise row by row.

    `given` is the index that y came with, if there is a y, and `rows` the place of each of its rows in `series`.
    """
    if not needs:
        return {}, rows
    span = f"{show(series.time[0])} to {show(series.time[-1])}"
    if X is None:
        raise InputError(f"The model needs {', '.join(map(repr, needs))} for {span}: pass them as X.")
    frame, calendar = by_dates(as_frame(X, tuple(needs)), series.time[rows]), series.calendar
    own = {name: named("column", name, frame.columns) for name in needs}
    for name in own.values():
        if (frame.columns == name).sum() != 1:
            raise InputError(f"X has two columns named {name!r}.")
    frame, times = frame[list(own.values())].set_axis(list(own), axis=1), as_times(frame.index) if len(frame) else None
    timed = times is not None and are_dates(times) == calendar.dated and calendar.kind != "rows"
    if timed and series.resampling and not is_default(frame.index):
        frame = resampled_columns(frame.set_axis(calendar.conform(times)), series.resampling, calendar.times(_FIRST)[0])
        times = frame.index
    source = np.arange(len(frame))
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
        positions, fits = calendar.place(settled(calendar, times) if series.moved else times)
        source = np.flatnonzero(fits & (positions >= series.first) & (positions < series.first + len(series)))
        target = positions[source] - series.first
    elif len(frame) == len(rows) or (given is None and len(rows) < len(frame) < history):
        source, target = source[: len(rows)], rows
    else:
        raise InputError(
            f"X has {len(frame)} rows, and {len(rows)} are needed, for {span}. Pass just those, or index X by time."
        )
    return {name: frame[name].iloc[source] for name in needs}, target


def aligned(series: Series, given: Mapping[str, pd.Series], places: np.ndarray) -> dict[str, np.ndarray]:
    """As numbers, with NaN where X has none."""
    columns = {name: np.full(len(series), np.nan) for name in given}
    for name, values in given.items():
        levels = series.levels.get(name)
        columns[name][places] = as_amounts(values, name) if levels is None else as_codes(values, levels, name)
    return columns


def with_columns(series: Series, given: dict[str, np.ndarray], needs: Needs) -> Series:
    """Attach the columns, interpolated where they are absent and the model can do without them."""
    columns = {}
    for name, column in given.items():
        lacking = np.isnan(column) & (needs[name] | ~np.isnan(series.y))
        if lacking.any():
            raise InputError(
                f"Column {name!r} of X has no value at {show(series.time[int(lacking.argmax())])} "
                f"({int(lacking.sum())} missing in all), where the model needs one. Fill it in"
                + (", with a level such as 'none' if a blank means that." if name in series.levels else ".")
            )
        known = np.flatnonzero(~np.isnan(column))
        if not len(known):
            columns[name] = np.zeros(len(column))
        elif name in series.levels:
            columns[name] = column[known[np.maximum(np.cumsum(~np.isnan(column)) - 1, 0)]]
        else:
            columns[name] = np.interp(np.arange(len(column)), known, column[known])
    return replace(series, columns=columns, filled={name: np.isnan(column) for name, column in given.items()})


def as_given(order: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` are of the sorted rows, and the result of the rows as they came."""
    rows = np.empty_like(order)
    rows[order] = places
    return rows


def build_series(
    y: object,
    X: object = None,
    needs: Needs | None = None,
    equal_steps: bool = False,
    factors: Factors | None = None,
    resampling: Resampling | None = None,
) -> Series:
    given, values, times, order = sorted_rows(y, equal_steps or bool(resampling), resampling is None)
    if not len(values):
        raise InputError("The series is empty, and a fit needs at least 3 observed values.")
    index = given.index
    if resampling is not None:
        X = None if X is None else with_times_of(given, X, tuple(needs or ()))
        values, times, resampling = resampled(values, times, resampling.of_rows(given.attrs))
        index, order = times, np.arange(len(times))
    if (found := Found(as_rows(times), times) if equal_steps else recognised(times)) is None:
        raise InputError(refusals.irregular(times))
    positions = np.arange(len(values)) if equal_steps else found.calendar.locate(found.times)
    series = spread_out(found.calendar, positions, values, found.times, 0)
    series = replace(
        series, name="y" if given.name is None else str(given.name), resampling=resampling, moved=found.moved
    )
    own, places = matched(series, X, needs := needs or {}, index, as_given(order, positions), 0)
    kinds = [name for name, always in (factors or {}).items() if always or is_factor(own[name])]
    series = replace(series, levels={name: levels_of(own[name]) for name in kinds})
    return with_columns(series, aligned(series, own, places), needs)


def continuing(past: Series, later: Series) -> Series:
    return replace(later, name=past.name, levels=past.levels, resampling=past.resampling, moved=past.moved)


def future_series(past: Series, steps: int, X: object, needs: Needs) -> Series:
    """The next `steps` times, with their regressors."""
    _check_length(len(past) + steps)
    time = past.calendar.times(len(past) + np.arange(steps))
    series = continuing(past, Series(np.full(steps, np.nan), time, past.calendar, first=len(past)))
    columns = aligned(series, *matched(series, X, needs, None, np.arange(steps), len(past)))
    return with_columns(series, columns, dict.fromkeys(needs, True))
