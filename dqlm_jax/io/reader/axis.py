"""From the columns that give the time to an index of times."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError, unknown
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf, jitter, zones
from dqlm_jax.data.calendar import are_dates, microseconds, show
from dqlm_jax.data.convert import as_times
from dqlm_jax.data.slots import DAY
from dqlm_jax.data.times.column import as_text, column_times
from dqlm_jax.data.times.numbers import with_week_rule
from dqlm_jax.data.times.parts import HOUR, MINUTE, SECOND, Parts, Times, assembled, zoned
from dqlm_jax.data.times.text import clock_parts
from dqlm_jax.io.reader.roles import Roles, part_values
from dqlm_jax.io.reader.settings import Settings

_SAMPLE = 50_000
"""Rows that show whether times are repeated, and whether some columns name the series."""
_TIMES = 37
_STACKED, _LEFT, _MOST_NAMES = 0.25, 0.01, 4
"""In a long table that share of the rows or more repeat a time, and its names leave this share of those unexplained."""


class Axis(NamedTuple):
    times: pd.Index
    bad: np.ndarray
    clock: np.ndarray | None = None
    """What a column of hours or periods added to each date."""
    ending: bool = False
    """Whether the times are the ends of their hours."""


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


def _split(frame: pd.DataFrame, roles: Roles, settings: Settings, log: Log) -> Times:
    own = {role: part_values(frame[name], role, settings.language) for role, name in roles.items() if role != "clock"}
    month, day = own.get("month"), own.get("day", own.get("doy"))
    if "quarter" in own:
        month = own["quarter"] * 3 - 2
    if "dekad" in own:
        dekad = own["dekad"] - 1
        month, day = dekad // 3 + 1 if month is None else month, np.where(dekad < 0, 0, dekad % 3 * 10 + 1)
    parts = Parts(own["year"] < 0, own["year"], month, own.get("week"), day, short=settings.calendar is None)
    return assembled(parts, quoted(frame, roles, [0]), with_week_rule(settings, " ".join(roles.values())), log)


def _time_of_day(frame: pd.DataFrame, roles: Roles, log: Log) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, bool]:
    """In microseconds; any offsets; where there is none; and whether each is the end of its hour."""
    if "clock" in roles:
        clock, offset, bad = clock_parts(as_text(frame[roles["clock"]]), log)
        return clock, offset, bad, bool(clock.max() == DAY)
    first = part_values(frame[roles.get("hour") or roles["period"]], "hour")
    if "period" in roles:
        minutes = 60 if first.max() <= 25 else 30 if first.max() <= 50 else 15
        log.note(f"periods are of {minutes} minutes, dated by their starts")
        return (first - 1) * minutes * MINUTE, None, first < 1, False
    minute, second = (part_values(frame[roles[x]], x) if x in roles else 0 * first for x in ("minute", "second"))
    hour, minute = np.divmod(first, 100) if np.mean(first >= 100) > 0.1 else (first, minute)
    bad = (first < 0) | (hour > 25) | (minute < 0) | (minute > 59) | (second < 0) | (second > 60)
    ending = bool(hour.max() >= 24 or (re.search(r"(?i)end|\bhe\b", roles["hour"]) and hour[~bad].all()))
    if ending:
        log.note("hours count from 1 to 24, so times are their ends")
    return hour * HOUR + minute * MINUTE + second * SECOND, None, bad, ending


def axis_of(frame: pd.DataFrame, roles: Roles, settings: Settings, log: Log) -> Axis:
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


def naming_columns(frame: pd.DataFrame, times: pd.Index, first: Sequence[str]) -> list[str]:
    """Those that tell the series of a long table apart, trying the `first` before the others."""
    if times.is_monotonic_increasing and times.is_unique:
        return []
    # All the rows of some times.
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


def _in_zone(axis: Axis, zone: str, series: np.ndarray, log: Log) -> pd.DatetimeIndex:
    """Hours that end at a change are those of the clock before it. Some are counted from midnight, up to 25."""
    times, second = axis.times, pd.Timedelta(seconds=1)
    if axis.clock is None or not (axis.clock > DAY - (not axis.ending)).any():
        for early in (second, 0 * second) if axis.ending else (0 * second, second):
            if not (found := zones.localised(times - early, zone, series)).hasnans:
                return (found + early).as_unit(times.unit)
    if axis.clock is not None:
        since = axis.clock.astype("m8[us]")
        if not (found := zones.localised(times - since, zone, np.arange(len(times)))).hasnans:
            log.note("the time of day is counted from midnight, across clock changes too")
            return (found + since).as_unit(times.unit)
    skipped = times[zones.localised(times, zone, series).isna().argmax()]
    raise InputError(
        f"The clocks of {zone} skip {show(skipped)}, so the times are not in that zone. Check {spelt('timezone')}"
    )


def _check_zone(zone: str) -> None:
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, OSError, TypeError) as error:
        raise unknown("time zone", zone, sorted(zoneinfo.available_timezones()), listed=False) from error


def placed(axis: Axis, names: pd.DataFrame, settings: Settings, log: Log) -> pd.Index:
    """In their zone, and without jitter. `names` are the columns that name the series."""
    times, zone = axis.times, settings.timezone
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if not settings.exact_times and (snapped := jitter.on_grid(times, DAY // 2)):
        log.note(f"times are {jitter.in_words(snapped[1])} (or {spelt('exact_times', True)})")
        times = snapped[0]
    if zone is not None:
        _check_zone(zone)
        log.note(f"in the zone {zone}")
        series = (
            names.groupby(list(names), dropna=False).ngroup().to_numpy() if names.shape[1] else np.zeros(len(times))
        )
        return times.tz_convert(zone) if times.tz else _in_zone(axis._replace(times=times), zone, series, log)
    if not names.shape[1] and not times.is_unique and (own := zones.repeating_zone(times)):
        log.note(f"an hour is repeated, which a fit refuses without a zone such as {spelt('timezone', own)}")
    elif found := zones.skipping_zone(times):
        log.doubt(
            f"There is no row for {show(found[1])}, which is when clocks go forward in {found[0]} and elsewhere. If "
            f"the times are local, name their zone, as in {spelt('timezone', found[0])}; if not, pass "
            f"{spelt('timezone', 'UTC')}."
        )
    return times
