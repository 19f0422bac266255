"""Dates in the calendars of the CF conventions, such as a climate model's year of 360 days. cftime counts them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.data.slots import DAY

YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
"""In days. Each of the other calendars has leap years."""
NAMES = {name: name for name in (*YEARS, "julian", "standard", "proleptic_gregorian")}
NAMES |= {"365_day": "noleap", "366_day": "all_leap", "gregorian": "standard"}
_UNITS = "microseconds since 1970-01-01"
_ISO = re.compile(r"\s*(-?\d+)(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?)?)?)?\s*")
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class Days(NamedTuple):
    """Dates of any calendar, on the wall clock."""

    months: np.ndarray
    """Since January 1970."""
    day: np.ndarray
    clock: np.ndarray
    """Microseconds since midnight."""


def is_date(value: object) -> bool:
    return type(value).__module__.startswith("cftime")


def system_of(times: pd.Index | pd.Series) -> str | None:
    """The calendar's name, if the times are cftime's."""
    if times.dtype != object or not len(times) or not is_date(first := times.array[0]):
        return None
    return NAMES.get(first.calendar)


def as_index(dates: Iterable[object]) -> pd.Index:
    import xarray as xr

    return xr.CFTimeIndex(np.array(dates, object))  # type: ignore[no-untyped-call]


def month_starts(months: np.ndarray) -> np.ndarray:
    """In days since 1970, in the civil calendar. A long series has few months, and each is worked out once."""
    if months.size < 1000:
        return months.astype("M8[M]").astype("M8[D]").view(np.int64)
    first, last = int(months.min()), int(months.max())
    return np.asarray(np.arange(first, last + 1).astype("M8[M]").astype("M8[D]").astype(np.int64)[months - first])


def month_lengths(months: np.ndarray, system: str | None = None) -> np.ndarray:
    if system is None:
        starts = month_starts(np.stack([months, months + 1]))
        return np.asarray(starts[1] - starts[0])
    import cftime

    codes, distinct = pd.factorize(months)
    firsts = (cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=system) for month in distinct.tolist())
    return np.asarray(np.array([first.daysinmonth for first in firsts], np.int64)[codes])


def days_of(times: pd.Index) -> Days:
    if system_of(times) is None:
        days, clock = np.divmod(
            np.asarray(times if times.tz is None else times.tz_localize(None), "M8[us]").view(np.int64), DAY
        )
        months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        return Days(months, days - month_starts(months) + 1, clock)
    each = [
        (t.year * 12 + t.month, t.day, ((t.hour * 60 + t.minute) * 60 + t.second) * 10**6 + t.microsecond)
        for t in times.to_numpy()
    ]
    months, day, clock = np.array(each, np.int64).T
    return Days(months - 1970 * 12 - 1, day, clock)


def dates_of(days: Days, system: str | None = None) -> pd.Index:
    """A day past the end of its month is the last."""
    day = np.minimum(days.day, month_lengths(days.months, system))
    if system is None:
        return pd.DatetimeIndex(((month_starts(days.months) + day - 1) * DAY + days.clock).astype("M8[us]"))
    import cftime

    codes, distinct = pd.factorize(days.months * 32 + day)
    dates = [cftime.datetime(1970 + k // 384, k // 32 % 12 + 1, k % 32, calendar=system) for k in distinct.tolist()]
    return after(np.asarray(cftime.date2num(dates, _UNITS, system), np.int64)[codes] + days.clock, system)


def civil(times: pd.Index) -> pd.Index:
    """The same dates in the civil calendar, where 30 February is the last of that month. Others are left alone."""
    return times if system_of(times) is None else dates_of(days_of(times))


def edge(text: str, last: bool) -> pd.Timestamp:
    """The first or the last instant of a year, a month or a day that is written as ISO has it, as `civil` gives it."""
    if not (match := _ISO.fullmatch(text)):
        raise ValueError(text)
    usual = (1, 12, 31, 23, 59, 59) if last else (1, 1, 1, 0, 0, 0)
    year, month, day, hour, minute, second = (int(x or own) for x, own in zip(match.groups(), usual, strict=True))
    if not (0 < month <= 12 and 0 < day <= 31):
        raise ValueError(text)
    fields = (year - 1970) * 12 + month - 1, day, ((hour * 60 + minute) * 60 + second) * 10**6
    return dates_of(Days(*(np.array([own]) for own in fields)))[0]


def in_years(times: pd.Index) -> np.ndarray:
    """As numbers, in which every month is a twelfth."""
    months, day, clock = days_of(times)
    return np.asarray(1970 + (months + (day - 1 + clock / DAY) / month_lengths(months, system_of(times))) / 12)


def elapsed(times: pd.Index) -> np.ndarray:
    """In microseconds since 1970 began in their own calendar."""
    import cftime

    return np.asarray(cftime.date2num(times.to_numpy(), _UNITS, system_of(times)), np.int64)


def after(microseconds: np.ndarray, system: str) -> pd.Index:
    import cftime

    return as_index(cftime.num2date(microseconds.astype(np.int64), _UNITS, system) if len(microseconds) else [])


def in_calendar(times: Iterable[Any], system: str) -> pd.Index:
    """Dates of any kind, or ISO text, by their year, month and day. Raises a `ValueError` for one that it lacks."""
    import cftime

    def fields(time: Any) -> list[Any]:
        if isinstance(time, str) and (match := _ISO.fullmatch(time)):
            return [int(part) if part else int(place < 3) for place, part in enumerate(match.groups())]
        own = time if is_date(time) else pd.Timestamp(time)
        return [getattr(own, name) for name in _FIELDS]

    dates = [cftime.datetime(**dict(zip(_FIELDS, fields(time), strict=False)), calendar=system) for time in times]
    return after(np.asarray(cftime.date2num(dates, _UNITS, system), np.int64), system)
