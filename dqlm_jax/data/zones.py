"""Name a time zone so that a calendar, and a saved fit on any machine, can find it again."""

from __future__ import annotations

import os
import zoneinfo
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from typing import Protocol, runtime_checkable

import pandas as pd

from dqlm_jax.base.errors import InputError

_AHEAD = timedelta(days=731)
"""Two zones must agree this far past the data to count as one, since forecasts go on from there."""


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
