"""The dates of holidays and other events: a country's or a market's from the `holidays` package, or a table's."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dqlm_jax.base.errors import InputError, unknown

if TYPE_CHECKING:
    from holidays import HolidayBase

WEEKEND = (5, 6)
"""Saturday and Sunday, unless a country has its own."""
MOST_AROUND = 60
"""Days on one side of an event."""
_NOTE = re.compile(r"\s*\((observed|estimated|substituted)[^)]*\)")
_ENGLISH = "en_US"
"""Names are asked for in one language, or the package would take that of the machine."""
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


@lru_cache(maxsize=_REMEMBERED)
def _maker(place: str, categories: tuple[str, ...] | None) -> Callable[..., HolidayBase]:
    """Of the package's calendar, given its `years`."""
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
    return partial(kind, subdiv=regions.get(region.casefold()), categories=categories, language=language, expand=False)


@lru_cache(maxsize=_REMEMBERED)
def weekend_of(place: str, categories: tuple[str, ...] | None) -> tuple[int, ...]:
    """It refuses a place or a category that the package does not know."""
    return tuple(sorted(_maker(place, categories)(years=datetime.date.today().year).weekend))


@lru_cache(maxsize=_REMEMBERED)
def _in_year(place: str, categories: tuple[str, ...] | None, year: int) -> tuple[Occasion, ...]:
    found = _maker(place, categories)(years=year)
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
