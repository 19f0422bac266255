"""What later rows add to a series: new times, late values, and the rest of a period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.data.calendar import show
from dqlm_jax.data.convert import as_frame, by_dates, is_default
from dqlm_jax.data.resampling import Resampling, resampled
from dqlm_jax.data.series import (
    Needs,
    Series,
    aligned,
    as_given,
    continuing,
    matched,
    settled,
    sorted_rows,
    spread_out,
    with_columns,
    with_times_of,
)

SAME = 1e-9
"""The relative difference within which a value repeats one of the past, as it may after being written as text."""


def _labelled_rows(past: Series, times: pd.Index) -> np.ndarray:
    """Positions under equal steps, where a time is only a label and may be repeated."""
    count, last, rows = len(past), past.time[-1], np.arange(len(times))
    awaited = np.isnan(past.y[-1]) and (past.time == last).sum() == 1
    if times[0] > last or (times[0] == last and not awaited):
        return np.arange(count, count + len(times))
    start, own_start = past.time.searchsorted(times), times.searchsorted(times)
    had, has = past.time.searchsorted(times, "right") - start, times.searchsorted(times, "right") - own_start
    unmatched = np.where(times < last, had != has, had > has)
    if unmatched.any():
        at = int(unmatched.argmax())
        raise InputError(
            f"The new data have {has[at]} rows at {show(times[at])}, before the fit ends, and the fit has {had[at]}. "
            "Pass only later rows, or fit again."
        )
    old = rows - own_start < had
    positions: np.ndarray = np.where(old, start + rows - own_start, count + rows - old.sum())
    return positions


def placed(past: Series, values: np.ndarray, times: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The positions and times of an update's rows. Those without times follow the past, unless they repeat it."""
    calendar, count, seen = past.calendar, len(past), ~np.isnan(past.y)
    repeats = len(values) >= count and np.allclose(values[:count][seen], past.y[seen], SAME, 0)
    if is_default(times) and not (repeats and is_default(past.time)):
        positions = count + np.arange(len(values))
        return positions, calendar.times(positions)
    times = calendar.conform(times)
    if calendar.kind != "rows":
        # A file's jitter was taken out as it was read, and a few new rows are too few to show their own.
        times = times if calendar.place(times)[1].all() and not past.moved else settled(calendar, times)
        return calendar.locate(times), times
    whole = repeats and times[:count].equals(past.time)
    return np.arange(len(values)) if whole else _labelled_rows(past, times), times


def _revised_columns(past: Series, series: Series, new: dict[str, np.ndarray], needs: Needs) -> Series:
    """`series` is `past` with late values, and perhaps more rows. Where y was missing, `new` has the last word."""
    count, columns, filled = len(past), {}, past.filled or {}
    missing = np.isnan(past.y)
    for name, always in needs.items():
        doubtful = filled.get(name, missing & ~np.isnan(series.y[:count]) & (not always))
        column = new.get(name, np.full(len(series), np.nan))
        old = np.where(doubtful, np.nan, past.columns[name])
        columns[name] = np.append(np.where(missing & ~np.isnan(column[:count]), column[:count], old), column[count:])
    series = with_columns(series, columns, needs)
    return replace(series, filled={name: rows for name, rows in (series.filled or {}).items() if name in filled})


def in_periods(past: Series, y: object, how: Resampling) -> tuple[Series, pd.Series]:
    """New rows as periods. The last of the past is opened again if they hold all of it, as it may have grown."""
    given, values, times, _ = sorted_rows(y, True, False)
    if not len(values) or is_default(times):
        return past, given
    values, times, _ = resampled(values, past.calendar.conform(times), how, past.time[0])
    later, last = pd.Series(values, times), past.time[-1]
    if times[0] < last:
        later = later.iloc[int(times[0] > past.time[0]) :]  # the rows may begin partway through a period
        if last in times and not np.isclose(later[last], past.y[-1], SAME, 0, True) and not np.isnan(later[last]):
            past = replace(past, y=np.append(past.y[:-1], np.nan))
    elif times[0] == last and not np.isclose(values[0], past.y[-1], SAME, 0) and not np.isnan(past.y[-1]):
        raise InputError(
            f"The new rows begin within {show(last)}, which the fit has already aggregated. Pass that period's rows "
            "whole, with a row of the one before."
        )
    elif how.empty == "zero" and times[0] > last and past.calendar.kind != "rows":
        span = past.calendar.spanning(times, past.calendar.locate(times), len(past))
        later = later.reindex(span, fill_value=0.0)
    return past, later


def changed(past: Series, time: object, what: str = "the past") -> InputError:
    return InputError(
        f"The new data change {what} at {show(time)}, and an update only adds missing values and times after "
        f"{show(past.time[-1])}. Pass only those rows, or fit again."
    )


def later_series(past: Series, y: object, X: object, needs: Needs) -> Series | None:
    """What `y` adds to `past`, or None if nothing. Rows that repeat the past must agree with it.

    If `y` has a value for a time that was missing, the result is the whole series from its start.
    """
    if past.resampling is not None:
        X = None if X is None else with_times_of(y, X, tuple(needs))
        past, y = in_periods(past, y, past.resampling)
    count = len(past)
    given, values, times, order = sorted_rows(y, past.calendar.kind == "rows")
    if not len(values):
        return None
    positions, times = placed(past, values, times)
    new, inside = positions >= count, (positions >= 0) & (positions < count)
    known = np.where(inside, past.y[np.clip(positions, 0, count - 1)], np.nan)
    vacant = inside & np.isnan(known)
    differs = ~new & ~vacant & ~np.isnan(values) & ~np.isclose(values, known, SAME, 0)
    if differs.any():
        raise changed(past, times[int(differs.argmax())])
    late = vacant & ~np.isnan(values)
    if not (new | late).any():
        return None
    series = past[count:]
    if new.any():
        series = continuing(past, spread_out(past.calendar, positions[new], values[new], times[new], count))
    if late.any():
        series = past.followed_by(series)
        series.y[positions[late]] = values[late]
    keep = as_given(order, new | (vacant & late.any())).astype(bool)
    if needs and X is not None:
        frame = by_dates(as_frame(X, tuple(needs)), times)
        by_row = len(frame) == len(given) and (is_default(frame.index) or frame.index.equals(given.index))
        X = frame.set_axis(given.index)[keep] if by_row else frame
    index, rows = given.index[keep], as_given(order, positions - series.first)[keep]
    columns = aligned(series, *matched(series, X, {} if X is None and late.any() else needs, index, rows, 0))
    return _revised_columns(past, series, columns, needs) if late.any() else with_columns(series, columns, needs)
