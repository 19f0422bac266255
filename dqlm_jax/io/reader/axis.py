"""From the columns that give the time to an index of times."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import are_dates, microseconds
from dqlm_jax.data.convert import as_times
from dqlm_jax.data.slots import DAY
from dqlm_jax.data.times.column import as_text, column_times
from dqlm_jax.data.times.numbers import with_week_rule
from dqlm_jax.data.times.parts import HOUR, MINUTE, SECOND, Parts, Times, assembled, zoned
from dqlm_jax.data.times.text import clock_parts
from dqlm_jax.io.reader.roles import Roles, decimal_hours, has_split_years, part_values
from dqlm_jax.io.reader.settings import Settings

_MOSTLY = 0.9
_SAMPLE = 50_000
"""Rows that show whether times are repeated."""


class Axis(NamedTuple):
    times: pd.Index
    bad: np.ndarray
    clock: np.ndarray | None = None
    """What a column of hours or periods added to each date."""
    ending: bool = False
    """Whether the times are the ends of their hours."""

    @property
    def has_long_days(self) -> bool:
        return self.clock is not None and bool((self.clock > DAY - (not self.ending)).any())


def quoted(frame: pd.DataFrame, roles: Roles, rows: slice | list[int] = slice(None)) -> pd.Series:
    """The time as it was written, for a message."""
    names = list(roles.values())
    where = f"column{'s' * (len(names) > 1)} {' and '.join(map(repr, names))}"
    if len(names) == 1:
        return pd.Series(frame[names[0]].iloc[rows], name=where, copy=False)
    own = frame.iloc[rows][names]
    cells = np.array([as_text(column) for _, column in own.items()]).T
    return pd.Series([" ".join(row) if all(row) else "" for row in cells], own.index, object, where)


def _whole(cells: pd.Series, name: str, settings: Settings, log: Log) -> Times:
    stored = cells.dtype.kind in "Mm" or isinstance(cells.dtype, pd.PeriodDtype | pd.CategoricalDtype)
    stored = stored or pd.api.types.infer_dtype(cells.iloc[:1]) in ("datetime", "date")
    if (stored or cf.system_of(cells)) and (times := as_times(pd.Index(cells))) is not None:
        return Times(times, np.asarray(cells.isna()))
    if not 0 < 2 * cells.iloc[:_SAMPLE].nunique() < min(len(cells), _SAMPLE):
        return column_times(cells, name, settings, log)
    codes, distinct = pd.factorize(cells.to_numpy())  # a long table has each time many times over
    times, bad = column_times(pd.Series(distinct, name=cells.name, dtype=distinct.dtype), name, settings, log)
    return Times(times[codes], np.append(bad, True)[codes])


def _rolled(year: np.ndarray, part: np.ndarray, cells: pd.Series, settings: Settings, log: Log) -> np.ndarray:
    """Calendar years, where the rows show that the file's years begin in another month or week than the first."""
    rows = np.flatnonzero((year >= 0) & (part > 0))
    rows = rows[::-1] if np.sign(np.diff(year[rows] * 100 + part[rows])).sum() < 0 else rows
    years, drops = np.diff(year[rows]), np.diff(part[rows]) < 0
    if not (drops & (years == 0)).any():
        return year
    start = int(np.bincount(part[rows[1:]][years == 1]).argmax() if (years == 1).any() else part[rows[0]])
    within = (part[rows] - start) % 100
    if start == 1 or ((np.diff(within) < 0) & (years == 0)).any():
        return year
    end = settings.year_named_for or ("start" if has_split_years(cells) else "end")
    log.note(f"years begin at {start}, not 1, and are named for their {end} (or {spelt('year_named_for')})")
    if not (settings.year_named_for or has_split_years(cells) or re.search(r"(?i)water|hydro", str(cells.name))):
        log.doubt(
            f"The years of {cells.name!r} do not begin in January, and were taken to be named for their ends, as water "
            f"years are. Say which with {spelt('year_named_for', 'end')} or {spelt('year_named_for', 'start')}."
        )
    return np.where(year < 0, year, year + (part < start) - (end == "end"))


def _week_years(year: np.ndarray, week: np.ndarray, log: Log) -> np.ndarray:
    """A week that straddles the new year may have been given the calendar's year, and not its own."""
    same, turns = np.append(np.diff(year) == 0, False), np.append(np.diff(year) == 1, False)
    wraps = same & (week >= 52) & (np.roll(week, -1) == 1)
    late, early = np.roll(wraps, 1) & turns, wraps & np.roll(turns, 1)
    if (late | early).any():
        log.note("a week that straddles the new year is given its own year")
    return np.asarray(year + late - early)


def _carried(frame: pd.DataFrame, roles: Roles, log: Log) -> pd.DataFrame:
    """A year or a date may be written once for its block of rows, as merged cells leave it."""
    *coarse, finest = roles.values()
    for name in coarse:
        if not frame[name].iloc[:_SAMPLE].hasnans:
            continue
        blank = (frame[name].isna() & frame[finest].notna()).to_numpy()
        if 2 * blank.sum() >= len(frame) and not blank[0]:
            log.note(f"{name!r} is carried down its empty cells")
            frame = frame.assign(
                **{name: frame[name].to_numpy()[np.maximum.accumulate(np.arange(len(frame)) * ~blank)]}
            )
    return frame


def _split(frame: pd.DataFrame, roles: Roles, settings: Settings, log: Log) -> Times:
    own = {role: part_values(frame[name], role, settings.language) for role, name in roles.items() if role != "clock"}
    month, day = own.get("month"), own.get("day", own.get("doy"))
    if "quarter" in own:
        month = own["quarter"] * 3 - 2
    if "dekad" in own:
        dekad = own["dekad"] - 1
        month, day = dekad // 3 + 1 if month is None else month, np.where(dekad < 0, 0, dekad % 3 * 10 + 1)
    year = _week_years(own["year"], own["week"], log) if "week" in own else own["year"]
    if (part := own.get("week", month)) is not None:
        year = _rolled(year, part, frame[roles["year"]], settings, log)
    parts = Parts(own["year"] < 0, year, month, own.get("week"), day, short=settings.calendar is None)
    return assembled(parts, quoted(frame, roles, [0]), with_week_rule(settings, " ".join(roles.values())), log)


def _time_of_day(frame: pd.DataFrame, roles: Roles, log: Log) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, bool]:
    """In microseconds; any offsets; where there is none; and whether each is the end of its hour."""
    if "clock" in roles and (hours := decimal_hours(frame[roles["clock"]])) is not None:
        log.note("the time of day is in decimal hours")
        return (
            (np.nan_to_num(hours, posinf=0, neginf=0) * HOUR).astype(np.int64),
            None,
            ~np.isfinite(hours),
            24 in hours,
        )
    if "clock" in roles:
        clock, offset, bad = clock_parts(as_text(frame[roles["clock"]]), log)
        return clock, offset, bad, bool(clock.max() == DAY)
    first = part_values(frame[roles.get("hour") or roles["period"]], "hour")
    if "hour" not in roles:
        minutes = 60 if first.max() <= 25 else 30 if first.max() <= 50 else 15
        log.note(f"periods are of {minutes} minutes, dated by their starts")
        return (first - 1) * minutes * MINUTE, None, first < 1, False
    minute, second = (part_values(frame[roles[x]], x) if x in roles else 0 * first for x in ("minute", "second"))
    hour, minute = np.divmod(first, 100) if np.mean(first >= 100) > 0.1 else (first, minute)
    bad = (first < 0) | (hour > 25) | (minute < 0) | (minute > 59) | (second < 0) | (second > 60)
    ending = bool(hour.max() >= 24 or (re.search(r"(?i)end|\bhe\b", roles["hour"]) and hour[~bad].all()))
    if ending:
        log.note("hours count from 1 to 24, so times are their ends")
    if "period" in roles:
        within = part_values(frame[roles["period"]], "period")
        minute, bad = (within - (not ending)) * 60 / max(within.max(), 1) - 60 * ending, bad | (within < 1)
        return (hour * HOUR + np.rint(minute * MINUTE)).astype(np.int64), None, bad, ending
    return hour * HOUR + minute * MINUTE + second * SECOND, None, bad, ending


def _at_next_midnight(axis: Axis, log: Log) -> Axis:
    """In a day that runs from 00:30 to 00:00, the last row is the next midnight."""
    times = axis.times
    if not isinstance(times, pd.DatetimeIndex) or times.tz or times.is_monotonic_increasing or times[:99].is_normalized:
        return axis
    steps = np.diff(ticks := microseconds(times), prepend=0)
    midnight = (ticks % DAY == 0) & ~axis.bad
    late = midnight & (steps < -DAY // 2) & (steps > -DAY)
    if not late.any() or late.sum() < _MOSTLY * midnight.sum() or np.mean(steps >= 0) < 0.5:
        return axis
    log.note("a 00:00 that ends a day's rows is the next midnight, so times are the ends of their periods")
    return Axis(times + (late * DAY).astype("m8[us]"), axis.bad, None, True)


def axis_of(frame: pd.DataFrame, roles: Roles, settings: Settings, log: Log) -> Axis:
    return _at_next_midnight(_joined(_carried(frame, roles, log), roles, settings, log), log)


def _joined(frame: pd.DataFrame, roles: Roles, settings: Settings, log: Log) -> Axis:
    if "date" in roles or len(roles) == 1:
        name = next(iter(roles.values()))
        times, bad = _whole(quoted(frame, {"date": name}), name, settings, log)
    else:
        times, bad = _split(frame, roles, settings, log)
    if not {"clock", "hour", "period"} & set(roles):
        return Axis(times, bad)
    clock, offset, wrong, ending = _time_of_day(frame, roles, log)
    if not are_dates(times):
        return Axis(times, np.ones_like(bad))
    bad, clock = bad | wrong, np.where(wrong, 0, clock)
    if system := cf.system_of(times):
        return Axis(cf.after(microseconds(times) + clock, system), bad)
    times = (times + clock.astype("m8[us]")).as_unit("us" if times.unit in ("s", "ms") else times.unit)
    return Axis(times if offset is None or times.tz else zoned(times, offset), bad, clock, ending)
