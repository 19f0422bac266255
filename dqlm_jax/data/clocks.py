"""The clocks that a season may follow. Each is told by its slip: the steps by which it is ahead of a row's position."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data import slots
from dqlm_jax.data.calendar import Calendar, microseconds, wall_clock
from dqlm_jax.data.series import Series
from dqlm_jax.data.slots import DAY

ELAPSED, LOCAL, YEAR = "elapsed", "local", "year"
"""Even steps; the wall clock, with its changes and its closed hours; and the true day of the year."""
CYCLES = {"day": 1.0, "week": 7.0, "year": 365.25}
"""In days."""
_LAST_OF_FEBRUARY = 58
"""Days into a year. In a leap year that day lasts for two, so that every other date keeps its place."""
_SAME_PERIOD = 1e-4
"""Within this share, a period is the calendar's: 365.2425 is a year, and 365 is not."""
_SHOWS = 0.035
"""Leap years move a date by up to a day. That shows once it is this share of a season's shortest wave."""
_LOOKS, _AHEAD = 20 * DAY, 400 * DAY
"""A zone's clock is read this often, and that far past the data, so that a change that is yet to come is known of."""


def steps_in(cycle: str, calendar: Calendar) -> float | None:
    """Of a day, a week or a year, if it holds two steps or more."""
    if calendar.days is None or calendar.kind == "rows":
        return None
    steps = (calendar.year if cycle == "year" else CYCLES[cycle]) / calendar.days
    if cycle == "day" and calendar.slots:
        steps = len(slots.times_of_day(calendar.slots))
    return next((period for period in calendar.periods if math.isclose(period, steps, rel_tol=0.002)), None)


def period_of(cycle: str, series: Series) -> float:
    if (steps := steps_in(cycle, series.calendar)) is None:
        raise InputError(
            f"The series is {series.calendar}, and has no season of a {cycle}. "
            + ("Leave that one out." if series.periods is not None else "Give it dates, or give the period in steps.")
        )
    return steps


def _year_turns(times: pd.Index) -> Values:
    wall = wall_clock(times)
    years = wall.astype("M8[us]").astype("M8[Y]")
    begins, ends = (x.astype("M8[us]").astype(np.int64) for x in (years, years + np.timedelta64(1, "Y")))
    days, leap = (wall - begins) / DAY, ends - begins > 365 * DAY
    return np.asarray(years.astype(int) + (days - leap * np.clip((days - _LAST_OF_FEBRUARY) / 2, 0, 1)) / 365)


def _wall_steps(times: pd.Index, calendar: Calendar, period: float) -> Values:
    """Under opening hours, a day is its open times if `period` counts those, and otherwise all its hours."""
    wall = microseconds(times) if calendar.system else wall_clock(times)
    if not calendar.slots:
        return np.asarray((wall - int(calendar.origin)) / calendar.step)
    if period == len(hours := slots.times_of_day(calendar.slots)):
        return np.asarray(wall // DAY * period + np.searchsorted(hours, wall % DAY))
    return np.asarray(wall / slots.spacing(calendar.slots))


def slips(series: Series, clock: str, period: float) -> Values:
    """At each row, for a season of this period. The first time of the whole series has none."""
    calendar = series.calendar
    if series.periods is None or (clock == LOCAL and calendar.kind not in ("clock", "slots")):
        return np.zeros(len(series))
    now, first = (
        _year_turns(times) * period if clock == YEAR else _wall_steps(times, calendar, period)
        for times in (series.time, calendar.times(np.zeros(1, int)))
    )
    return np.asarray(now - first - series.first - np.arange(len(series)))


def _leaves_the_wall(series: Series, period: float) -> bool:
    """Whether this period is the wall clock's day, week or year, and even steps would not keep to it."""
    calendar = series.calendar
    if calendar.slots:
        hours, counts = np.unique(np.array(calendar.slots) % DAY, return_counts=True)
        if period in calendar.periods:
            return period == len(hours) and bool(np.ptp(counts))
        length = period * slots.spacing(calendar.slots) / DAY
        return any(math.isclose(length, days, rel_tol=_SAME_PERIOD) for days in CYCLES.values())
    if calendar.kind != "clock" or calendar.zone is None or period * calendar.step not in (DAY, 7 * DAY):
        return False
    start = int(calendar.origin)
    instants = np.arange(start, start + int(calendar.step) * len(series) + _AHEAD, _LOOKS)
    return bool(np.ptp(wall_clock(Calendar("clock", 0, zone=calendar.zone, unit="us").times(instants)) - instants))


def clock_for(period: float, harmonic: int, series: Series) -> str:
    """The one that a season follows, if its period is the calendar's day, week or year. `harmonic` is its highest."""
    calendar = series.calendar
    if series.periods is None:
        return ELAPSED
    if _leaves_the_wall(series, period):
        return LOCAL
    year, days = steps_in("year", calendar), calendar.days or 0.0
    even = calendar.kind == "noleap" or calendar.year != CYCLES["year"]
    if year is None or days > 2 or even or not math.isclose(period, year, rel_tol=_SAME_PERIOD):
        return ELAPSED
    return YEAR if harmonic / CYCLES["year"] > _SHOWS else ELAPSED
