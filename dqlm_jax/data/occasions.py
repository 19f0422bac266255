"""The dates of holidays and other events: a country's or a market's from the `holidays` package, or the user's own."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, unknown, whole
from dqlm_jax.data.convert import as_floats, as_times
from dqlm_jax.data.factors import label_of
from dqlm_jax.data.foreign import adopted

if TYPE_CHECKING:
    from holidays import HolidayBase

WEEKEND = (5, 6)
"""Saturday and Sunday, unless a country has its own."""
MOST_AROUND = 60
"""Days on one side of an event."""
_NOTE = re.compile(r"\s*\((observed|estimated|substituted)[^)]*\)")
_ENGLISH = "en_US"
"""Names are asked for in one language, or the package would take that of the machine."""
_NAMES, _DATES = ("holiday", "name", "event"), ("ds", "date", "time", "day", "start")
_BEFORE, _AFTER = ("before", "lower_window"), ("after", "upper_window")
"""The columns of a table, Prophet's among them."""
_REMEMBERED = 1024
"""Years of holidays, which the series of a panel share."""

Row = tuple[str, str, int | None, int | None]
"""An event's name, its date, and its own days before and after, if it has any."""


class Occasion(NamedTuple):
    day: int
    """Since the epoch."""
    name: str
    observed: bool = False
    """Whether it is the day off that stands in for a holiday on a weekend."""
    before: int | None = None
    after: int | None = None


def day_number(date: datetime.date | str) -> int:
    return int(np.datetime64(date, "D").astype(int))


def _calendar(place: str, categories: tuple[str, ...] | None, year: int | None) -> HolidayBase:
    import holidays

    code, _, region = (part.strip() for part in re.sub(r"[_/:.]", "-", place, count=1).partition("-"))
    known = {**holidays.list_supported_countries(), **holidays.list_supported_financial()}
    codes = {name.casefold(): name for name in known}
    for name, own, *_ in holidays.registry.COUNTRIES.values():
        codes.setdefault(name.casefold(), own)
    if (found := codes.get(code.casefold().replace(" ", ""))) is None:
        error = unknown("country or market", code, (name for name, *_ in holidays.registry.COUNTRIES.values()))
        raise InputError(f"{str(error).partition(' Valid')[0]} Give an ISO code such as 'US' or 'DE-BY', or a table.")
    kind = getattr(holidays, found)
    blank = kind()
    regions = {name.casefold(): name for name in (*blank.subdivisions, *blank.subdivisions_aliases)}
    if region and region.casefold() not in regions:
        raise unknown(f"region of {found}", region, blank.subdivisions)
    for category in categories or ():
        if category not in blank.supported_categories:
            raise unknown(f"category of holidays in {found}", category, blank.supported_categories)
    language = _ENGLISH if _ENGLISH in blank.supported_languages else blank.default_language
    made: HolidayBase = kind(
        subdiv=regions.get(region.casefold()), years=year, categories=categories, language=language, expand=False
    )
    return made


@lru_cache(maxsize=_REMEMBERED)
def weekend_of(place: str, categories: tuple[str, ...] | None) -> tuple[int, ...]:
    """It refuses a place or a category that the package does not know."""
    return tuple(sorted(_calendar(place, categories, datetime.date.today().year).weekend))


@lru_cache(maxsize=_REMEMBERED)
def _in_year(place: str, categories: tuple[str, ...] | None, year: int) -> tuple[Occasion, ...]:
    found = _calendar(place, categories, year)
    return tuple(
        Occasion(day_number(date), _NOTE.sub("", name), "(observed" in name)
        for date in sorted(found)
        for name in found.get_list(date)
    )


def years_of(first: int, last: int) -> range:
    start, stop = np.array([first, last], "M8[D]").astype("M8[Y]").astype(int) + 1970
    return range(max(start, datetime.MINYEAR), min(stop, datetime.MAXYEAR - 1) + 1)


def occasions(source: str | Sequence[Row], categories: tuple[str, ...] | None, first: int, last: int) -> list[Occasion]:
    """From one day to another, inclusive."""
    every: Iterable[Occasion]
    if isinstance(source, str):
        every = (each for year in years_of(first, last) for each in _in_year(source, categories, year))
    else:
        every = (Occasion(day_number(date), name, False, before, after) for name, date, before, after in source)
    return [each for each in dict.fromkeys(every) if first <= each.day <= last]


def _as_dates(values: object) -> pd.DatetimeIndex | None:
    index = pd.Index(values if pd.api.types.is_list_like(values) else [values])
    try:
        times = as_times(index.astype(str) if index.dtype == object else index)
    except InputError:
        return None
    return times if isinstance(times, pd.DatetimeIndex) else None


def _as_table(source: object) -> pd.DataFrame:
    """With a column of dates somewhere."""
    if isinstance(source, pd.DataFrame):
        return source if isinstance(source.index, pd.RangeIndex) else source.reset_index()
    if isinstance(source, Mapping) and {str(key).lower() for key in source} & set(_DATES):
        return pd.DataFrame(dict(source))
    if isinstance(source, Mapping | pd.Series):
        if _as_dates(list(source.keys())) is not None:
            return pd.DataFrame(list(source.items()), columns=["date", "name"])
        if isinstance(source, Mapping):
            each = {name: dates if pd.api.types.is_list_like(dates) else [dates] for name, dates in source.items()}
            return pd.DataFrame([(date, name) for name in each for date in each[name]], columns=["date", "name"])
    if not pd.api.types.is_list_like(source) or not isinstance(source, Iterable):
        raise InputError(
            f"Holidays are a country's, such as 'US' or 'DE-BY', or a table of events with their dates; got {source!r}."
        )
    rows = list(source)
    if all(isinstance(row, Mapping) for row in rows):
        return pd.DataFrame(rows)
    if all(isinstance(row, list | tuple) and len(row) == 4 for row in rows):
        return pd.DataFrame(rows, columns=["name", "date", "before", "after"])
    return pd.DataFrame(rows) if all(isinstance(row, list | tuple) for row in rows) else pd.DataFrame({"date": rows})


def event_rows(source: object) -> list[Row]:
    """From a table, a mapping between names and dates in either direction, or a list of dates."""
    table = _as_table(adopted(source))
    columns = {str(name).strip().lower(): values for name, values in table.items()}
    if table.empty:
        raise InputError("The table of events is empty. Give it a date or more, or leave the holidays out.")

    def column(names: Iterable[str]) -> str | None:
        return next((name for name in names if name in columns), None)

    dated = column(_DATES) or column(name for name, values in columns.items() if _as_dates(values) is not None)
    if dated is None:
        raise InputError(f"The table of events has no column of dates among {', '.join(columns)}.")
    if (blank := columns[dated].isna()).any():
        raise InputError(f"Row {int(blank.argmax())} of the table of events has no date.")
    dates = as_times(pd.Index(columns[dated].astype(str)))
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"Column {dated!r} of the table of events must hold dates, such as 2024-12-25.")
    named = column(_NAMES) or column(name for name, x in columns.items() if x.dtype.kind == "O" and name != dated)
    names = (
        ["event"] * len(dates)
        if named is None
        else [("" if pd.isna(x) else label_of(x)) or "event" for x in columns[named]]
    )

    def around(spellings: Iterable[str]) -> list[int | None]:
        if (name := column(spellings)) is None:
            return [None] * len(dates)
        days = np.abs(as_floats(columns[name], f"Column {name!r} of the table of events")).tolist()
        what = f"An event's days in {name!r}"
        return [None if x != x else whole(what, x if x % 1 else int(x), 0, MOST_AROUND) for x in days]

    return sorted(set(zip(names, dates.strftime("%Y-%m-%d"), around(_BEFORE), around(_AFTER), strict=True)), key=str)
