"""Time zones: their names, by which any machine finds them again, and the clock changes of times that lack one."""

from __future__ import annotations

import os
import zoneinfo
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError

_AHEAD = timedelta(days=731)
"""Two zones must agree this far past the data to count as one, since forecasts go on from there."""
_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
    "America/Sao_Paulo",
    "America/Mexico_City",
    "America/Havana",
    "America/Asuncion",
    "Africa/Cairo",
    "Asia/Jerusalem",
    "Asia/Tehran",
)
"""A zone for each of the common sets of dates and hours at which clocks change."""
_HOUR = np.timedelta64(1, "h")
EARLY = np.timedelta64(0, "s"), np.timedelta64(1, "s")
"""A time that marks the end of its hour is on the clock of that hour's last second."""
_MOST_CHANGES = 1000
"""Times that are looked up in each zone. More gaps or repeats than that are not those of clock changes."""


@runtime_checkable
class _Keyed(Protocol):
    """As the zones of `zoneinfo` are."""

    key: str | None


@runtime_checkable
class _Pytz(Protocol):
    zone: str | None


def _candidates(zone: tzinfo) -> Iterator[str]:
    """Names in the IANA database, the likeliest first: that of the zone's file, then the machine's own."""
    for path in (getattr(zone, "_filename", ""), os.environ.get("TZ", ""), os.path.realpath("/etc/localtime")):
        yield path.lstrip(":").rpartition("zoneinfo/")[2]
    yield from sorted(zoneinfo.available_timezones() - {"localtime"})


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """An IANA name or an offset such as "UTC+01:00", whichever library the zone of `times` is from."""
    zone: tzinfo | None = times.tz
    if zone is None:
        return None
    if isinstance(zone, _Keyed) and zone.key:
        return zone.key
    if isinstance(zone, _Pytz) and zone.zone:
        return zone.zone
    offset = zone.utcoffset(None)
    if offset is not None and not offset % timedelta(minutes=1):
        return str(timezone(offset))
    instants = times.dropna().tz_convert("UTC")
    days = pd.date_range(instants.min(), instants.max() + _AHEAD, freq="D") if len(instants) else instants
    wall = days.tz_convert(zone).tz_localize(None)
    for name in _candidates(zone):
        try:
            if days.tz_convert(zoneinfo.ZoneInfo(name)).tz_localize(None).equals(wall):
                return name
        except (KeyError, ValueError, OSError):
            continue
    raise InputError(f"The time zone {zone!r} has no standard name. Convert the times, as with y.tz_convert('UTC').")


def in_named_zone(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """pandas joins times only if one library made both zones, so all take the zone that their calendar will make."""
    return times if times.tz is None else times.tz_convert(zone_name(times))


def _readings(wall: pd.DatetimeIndex, zone: str) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The earlier and the later instant that each time may be, and NaT for one that the clock skips."""
    first, second = (wall.tz_localize(zone, np.full(len(wall), summer), "NaT") for summer in (True, False))
    return first.where(first <= second, second), first.where(first > second, second)


def repeating_zone(wall: pd.Index) -> str | None:
    """One whose clocks go back at every time that is repeated."""
    if not isinstance(wall, pd.DatetimeIndex) or wall.tz is not None:
        return None
    repeats = wall[wall.duplicated()][:_MOST_CHANGES]
    for zone in _RULES if len(repeats) else ():
        for first, second in (_readings(repeats - early, zone) for early in EARLY):
            if (first < second).all():
                return zone
    return None


def skipping_zone(wall: pd.Index) -> tuple[str, pd.Timestamp] | None:
    """One whose clocks skip an hour that the times skip too, and none that they have; with the first such time."""
    if not isinstance(wall, pd.DatetimeIndex) or wall.tz is not None or len(wall) < 3:
        return None
    times = wall.to_numpy() if wall.is_monotonic_increasing else np.sort(pd.unique(wall.to_numpy()))
    gaps = np.diff(times)
    step = np.append(gaps[gaps > 0 * _HOUR], 2 * _HOUR).min()
    skipped = pd.DatetimeIndex(times[:-1][gaps == step + _HOUR] + step)
    skipped = skipped[(skipped.hour <= 3) & skipped.month.isin((3, 4, 8, 9, 10, 11))][:_MOST_CHANGES]
    for zone in _RULES if step <= _HOUR and len(skipped) else ():
        for early in EARLY:
            lacking = _readings(skipped - early, zone)[0].isna()
            if lacking.any() and not _readings(wall - early, zone)[0].hasnans:
                return zone, skipped[lacking][0]
    return None


def localised(wall: pd.DatetimeIndex, zone: str, series: np.ndarray) -> pd.DatetimeIndex:
    """With NaT for a time that the clock skips. One that it repeats is the earlier when first met in its series."""
    first, second = _readings(wall, zone)
    if not len(rows := np.flatnonzero(first < second)):
        return first
    ticks = wall.asi8
    steps = np.diff(ticks[series == series[rows[0]]])
    groups = pd.Series(rows).groupby([series[rows], ticks[rows]])
    earlier = np.ones(len(wall), bool)
    earlier[rows] = groups.cumcount(ascending=bool((steps > 0).sum() >= (steps < 0).sum())) == 0
    return first.where(earlier, second)
