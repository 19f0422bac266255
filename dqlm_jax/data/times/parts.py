"""From years, months, weeks, days and times of day to dates. The whole column settles what one row cannot."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import wall_clock
from dqlm_jax.data.slots import DAY

HOUR, MINUTE, SECOND = DAY // 24, DAY // 1440, 10**6
WEEKS = {"iso": "ISO weeks, dated by their Mondays", "epi": "epidemiological weeks, dated by their Sundays"}
YEARS = (1600, 2199)
"""A number is taken for a year by its value alone only within these."""
_YEARS_AHEAD = 10
"""A two-digit year is at most this far in the future, which leaves room for a table of future regressors."""
_LIFETIME = 90
"""Years. No projection is longer."""
_EVEN = 3
"""Days by which the gaps between monthly dates differ, as months have 28 to 31."""
_UNEVEN = 200
"""Days. Gaps that differ by more are those of monthly dates misread: twelve days in a row, then most of a year."""
_REGULAR = 0.9
"""The share of gaps that are equal, in the calendar of a model whose dates the civil one lacks. A typo makes none."""


@dataclass(frozen=True)
class Hints:
    """What the user says of the times. `dq.read_table` describes each."""

    dayfirst: bool | None = None
    century: int | None = None
    weeks: str | None = None
    calendar: str | None = None
    language: str | None = None
    time_format: str | None = None
    fallback: Mapping[str, object] = field(default_factory=dict)
    """What an earlier file of the series showed: `dayfirst`, `decimal`, `weeks`, the columns of the `time`, and its
    last `year`."""

    @property
    def system(self) -> str | None:
        """The calendar, if its dates are not the civil ones."""
        name = self.calendar and cf.NAMES[self.calendar]
        return name if name in (*cf.YEARS, "julian") else None


@dataclass(frozen=True)
class Parts:
    """Whole numbers by row. With a `week`, `day` is that of the week; with no `month` or `week`, that of the year."""

    bad: np.ndarray
    """Where a cell could not be read."""
    year: np.ndarray
    month: np.ndarray | None = None
    week: np.ndarray | None = None
    day: np.ndarray | None = None
    clock: np.ndarray | int = 0
    """In microseconds, as is `offset`, the zone's."""
    offset: np.ndarray | None = None
    short: bool = False
    """Whether a year under 100 lacks its century."""
    either_order: bool = False
    """Whether `month` and `day` are merely the first and the second of a date such as 03/04/2020."""


class Times(NamedTuple):
    values: pd.Index
    """Meaningless where `bad`."""
    bad: np.ndarray


def in_order(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def whole_years(years: np.ndarray, hints: Hints, log: Log) -> np.ndarray:
    """Two-digit years as one unbroken stretch. Unless the hints place it, it ends as late as it can."""
    used = np.flatnonzero(np.bincount(years, minlength=100))
    gaps = np.diff(used, prepend=used[-1] - 100)
    since = (years - used[gaps.argmax()]) % 100 + used[gaps.argmax()]
    if gaps.max() == 1 and in_order(unwrapped := np.unwrap(years, period=100)):  # a century or more: the rows tell
        since = unwrapped - unwrapped.min() // 100 * 100
    soon, known = pd.Timestamp.now().year + _YEARS_AHEAD, hints.fallback.get("year")
    latest = known + 50 if isinstance(known, int) else soon
    found = since + ((latest - since.max()) // 100 * 100 if hints.century is None else hints.century)
    span = f"taken as {found.min()} to {found.max()}"
    log.note(f"two-digit years {span}" + f" (or {spelt('century')})" * (hints.century is None))
    if hints.century is None and known is None and found.min() + 100 <= soon and np.ptp(found) < _LIFETIME:
        first = int(found.min()) // 100 * 100
        log.doubt(
            f"Two-digit years were {span}, and may be a projection a century later. Say which with "
            f"{spelt('century', first)} or {spelt('century', first + 100)}."
        )
    return np.asarray(found)


def _with_centuries(parts: Parts, hints: Hints, log: Log) -> Parts:
    if not parts.short or not (short := ~parts.bad & (parts.year >= 0) & (parts.year < 100)).any():
        return parts
    year = parts.year.copy()
    year[short] = whole_years(year[short], hints, log)
    return replace(parts, year=year, short=False)


def _first_weeks(year: np.ndarray, rule: str) -> np.ndarray:
    """The day on which week 1 begins. Under both rules it is the week that holds 4 January."""
    fourth = cf.month_starts((year - 1970) * 12) + 3
    return np.asarray(fourth - (fourth + (3 if rule == "iso" else 4)) % 7)


def _by_week(parts: Parts, week: np.ndarray, hints: Hints, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """A rule is refuted by a week 53 that it lacks, and made unlikely by one that is the data's only gap."""
    readings, faults = {}, {}
    for rule in [hints.weeks] if hints.weeks else WEEKS:
        days = _first_weeks(parts.year, rule) + 7 * (week - 1)
        bad = parts.bad | (week < 1) | (days >= _first_weeks(parts.year + 1, rule))
        readings[rule], used = (days, bad), pd.unique(days[~bad])
        faults[rule] = bad.sum(), bool(len(used) and np.ptp(used) // 7 >= len(used))
    rule = log.settled["weeks"] = min(faults, key=lambda rule: (*faults[rule], rule != hints.fallback.get("weeks")))
    other = next(name for name in WEEKS if name != rule)
    log.note(WEEKS[rule] + f" (or {spelt('weeks', other)})" * (hints.weeks is None))
    days, bad = readings[rule]
    return (days, bad) if parts.day is None else (days + parts.day - 1, bad | (parts.day < 1) | (parts.day > 7))


def _days(parts: Parts, system: str | None) -> tuple[cf.Days, np.ndarray]:
    """The dates, and where there is none."""
    month, day = (np.ones_like(parts.year) if part is None else part for part in (parts.month, parts.day))
    bad = parts.bad | (month < 1) | (month > 12) | (day < 1)
    months = np.where(bad, parts.year * 12, parts.year * 12 + month - 1) - 1970 * 12
    for _ in range(11 if parts.month is None else 0):  # a day of the year
        over = day > (lengths := cf.month_lengths(months, system))
        months, day = months + over, day - lengths * over
    bad |= day > cf.month_lengths(months, system)
    return cf.Days(months, np.where(bad, 1, day), np.zeros(1, np.int64)), bad


def _model_calendar(parts: Parts) -> str | None:
    """That in which every date exists and they are evenly spaced, where the civil calendar lacks some."""
    for system in ("360_day", "all_leap"):
        days, bad = _days(parts, system)
        if not (bad & ~parts.bad).any():
            each = pd.unique(days.months[~bad] * 32 + days.day[~bad])
            gaps = np.diff(np.sort(cf.elapsed(cf.dates_of(cf.Days(each // 32, each % 32, days.clock), system))))
            if len(gaps) > 1 and np.mean(gaps == gaps.min()) >= _REGULAR:
                return system
    return None


def zoned(wall: pd.DatetimeIndex, offset: np.ndarray) -> pd.DatetimeIndex:
    """One offset is kept as the zone, and several become UTC."""
    own = timezone(timedelta(microseconds=0 if np.ptp(offset) else int(offset[0])))
    return (wall - offset.astype("m8[us]")).tz_localize("UTC").tz_convert(own)


def as_pandas_has_them(microseconds: np.ndarray, offset: np.ndarray | None = None) -> pd.DatetimeIndex:
    """In the unit of dates that pandas reads, if that can hold them."""
    fine = pd.to_datetime(["2000-01-01"]).unit == "ns" and len(microseconds)
    fine = fine and max(-microseconds.min(), microseconds.max()) < pd.Timestamp.max.value // 1000 - 2 * DAY
    dates = pd.DatetimeIndex((microseconds * 1000).view("M8[ns]") if fine else microseconds.view("M8[us]"), copy=False)
    return dates if offset is None else zoned(dates, offset)


def _dated(parts: Parts, hints: Hints, log: Log) -> Times:
    parts = _with_centuries(parts, hints, log)
    bad = parts.bad | (parts.year < 1) | (parts.year >= 9999)
    usual = int(bad.argmin())
    parts = replace(parts, bad=bad, year=np.where(bad, 1970 if bad.all() else parts.year[usual], parts.year))
    offset = None if parts.offset is None else np.where(bad, parts.offset[usual], parts.offset)
    if parts.week is not None:
        days, bad = _by_week(parts, parts.week, hints, log)
        return Times(as_pandas_has_them(np.where(bad, 0, days * DAY + parts.clock), offset), bad)
    dates, bad = _days(parts, system := hints.system)
    if hints.calendar is None and (bad & ~parts.bad).any() and (system := _model_calendar(parts)):
        log.note(f"the {system} calendar, as some dates are in no other (or {spelt('calendar')})")
        dates, bad = _days(parts, system)
    if system is not None:
        return Times(cf.dates_of(dates._replace(clock=np.zeros(len(bad), np.int64) + parts.clock), system), bad)
    return Times(as_pandas_has_them((cf.month_starts(dates.months) + dates.day - 1) * DAY + parts.clock, offset), bad)


def _orders(parts: Parts, hints: Hints) -> dict[str, Parts]:
    """Those in which no month is past 12, or else all."""
    assert parts.month is not None and parts.day is not None
    orders = {"day": replace(parts, month=parts.day, day=parts.month), "month": parts}
    if hints.dayfirst is not None:
        return {name: orders[name] for name in ["day" if hints.dayfirst else "month"]}
    if parts.short:
        orders["year"] = replace(parts, year=parts.month, month=parts.day, day=parts.year)
    possible = {name: x for name, x in orders.items() if x.month is not None and (x.month[~parts.bad] <= 12).all()}
    return possible or orders


def _ticks(times: Times) -> np.ndarray:
    return np.asarray(wall_clock(times.values)[~times.bad])


def _ordered(parts: Parts, cells: pd.Series, hints: Hints, log: Log) -> Times:
    """Dates such as 03/04/2020, in whichever order every row allows."""
    orders = _orders(parts, hints)
    logs = {name: Log(log.stage) for name in orders}
    readings = {name: _dated(own, hints, logs[name]) for name, own in orders.items()}
    fewest = min(times.bad.sum() for times in readings.values())
    ticks = {name: _ticks(times) for name, times in readings.items() if times.bad.sum() == fewest}
    if "year" in ticks and len(ticks) > 1:
        # Few write 23-01-15 for 2023, so it takes rows that are in order that way only.
        year_first, others = ticks.pop("year"), list(ticks.values())
        if in_order(year_first) and not any(map(in_order, others)):
            ticks = {"year": year_first}
        elif len(year_first) > 1 and in_order(year_first) and np.ptp(year_first) < min(map(np.ptp, others)):
            form = re.sub(r"\d", "", str(cells.iloc[0]).strip())[:1].join(["%y", "%m", "%d"])
            log.doubt(
                f"Dates such as {cells.iloc[0]} were taken to end with the year. If they begin with it, say so with "
                f"{spelt('time_format', form)}; if not, with {spelt('dayfirst', 'day' in ticks)}."
            )
    if len(ticks) == 2 and "dayfirst" in hints.fallback:
        ticks = {name: ticks[name] for name in ["day" if hints.fallback["dayfirst"] else "month"]}
    if len(ticks) == 2 and not fewest and (differ := ticks["day"] != ticks["month"]).any():
        # Monthly dates on the 1st read the other way as twelve days each January, which no one records.
        uneven = {name: np.ptp(np.diff(x)) / DAY if len(x := np.unique(own)) > 2 else 0 for name, own in ticks.items()}
        if not (np.ptp(parts.year) and min(uneven.values()) <= _EVEN and max(uneven.values()) > _UNEVEN):
            raise InputError(
                f"The dates in {cells.name}, such as {cells.iloc[differ.argmax()]}, could be day first or month "
                f"first. Say which with {spelt('dayfirst', True)} or {spelt('dayfirst', False)}, or write them as "
                "2020-04-03."
            )
        ticks = {name: ticks[name] for name in [min(uneven, key=uneven.__getitem__)]}
    name = next(iter(ticks))
    log.note(f"dates have the {name} first")
    log.take(logs[name])
    if name != "year":
        log.settled["dayfirst"] = name == "day"
    return readings[name]


def assembled(parts: Parts, cells: pd.Series, hints: Hints, log: Log) -> Times:
    """`cells` are quoted in messages, and their name says where they are."""
    return _ordered(parts, cells, hints, log) if parts.either_order else _dated(parts, hints, log)
