"""Times on the wall clock, put in their zone and on their grid."""

from __future__ import annotations

import zoneinfo

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError, unknown
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import jitter, zones
from dqlm_jax.data.calendar import show
from dqlm_jax.data.slots import DAY
from dqlm_jax.io.reader.axis import Axis
from dqlm_jax.io.reader.settings import Settings


def _in_zone(axis: Axis, zone: str, series: np.ndarray, log: Log) -> pd.DatetimeIndex:
    """Hours that end at a change are those of the clock before it. Some are counted from midnight, up to 25."""
    times = axis.times
    if not axis.has_long_days:
        for early in zones.EARLY[:: -1 if axis.ending else 1]:
            if not (found := zones.localised(times - early, zone, series)).hasnans:
                return (found + early).as_unit(times.unit)
    if axis.clock is not None:
        since = axis.clock.astype("m8[us]")
        found = zones.localised(times - since, zone, np.arange(len(times))) + since
        if not found.hasnans and found.nunique() >= times.nunique():
            log.note("the time of day is counted from midnight, across clock changes too")
            return found.as_unit(times.unit)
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
    if axis.has_long_days:
        log.doubt(f"A day has 25 hours, as when clocks go back. Name the zone with {spelt('timezone')}")
    elif not names.shape[1] and not times.is_unique and (own := zones.repeating_zone(times)):
        log.note(f"an hour is repeated, which a fit refuses without a zone such as {spelt('timezone', own)}")
    elif found := zones.skipping_zone(times):
        log.doubt(
            f"There is no row for {show(found[1])}, which is when clocks go forward in {found[0]} and elsewhere. If "
            f"the times are local, name their zone, as in {spelt('timezone', found[0])}; if not, pass "
            f"{spelt('timezone', 'UTC')}."
        )
    return times
