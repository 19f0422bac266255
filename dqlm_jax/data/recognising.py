"""Find the calendar that a set of times follows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.data import cf, jitter
from dqlm_jax.data import slots as weekly
from dqlm_jax.data.calendar import Calendar, are_dates, leap_days_before, microseconds
from dqlm_jax.data.slots import DAY
from dqlm_jax.data.zones import zone_name

_COMMON = 0.3
"""The share of the gaps that must be one step: irregular times too lie on a grid, if it is fine enough."""
_ONE_STEP = 1.5
"""A gap of less than this many times the smallest is nearer to one step than to two."""
_SHORTEST_MONTH = 24
"""Days between monthly dates: February's 28, less the few by which a date may move to a business day."""
_BUSINESS_SHIFT = 4
"""Days by which a weekend and holidays may keep a month's first or last business day from its edge."""
_WOBBLE = 3
"""Days over which dates may wander and still be one day of the month, moved off weekends."""
_FEWEST_WOBBLING = 4
"""Fewer dates than this may fall on nearby days of the month by chance."""
_THREE_WEEKS = 20
"""Days from first to last. A weekday that is absent for three weeks is off the calendar, and not merely missing."""
_MOST_PARTS, _FILLED = 6, 0.6
"""A month is cut into at most pentads, and that share of them must have a row: other dates too fall on few days."""


def _common_step(ticks: np.ndarray) -> int | None:
    """The step of a regular grid with gaps: it divides every gap, and is itself a common one."""
    gaps = np.diff(ticks)
    step = int(np.gcd.reduce(gaps)) if len(gaps) else 1
    return step if not len(gaps) or (gaps.min() > 0 and np.mean(gaps == step) >= _COMMON) else None


def _month_anchor(times: pd.Index, system: str | None) -> int | str | None:
    """How dates that are a month or more apart sit in their months, or None if they are not monthly."""
    months, day, _ = cf.days_of(times)
    left = cf.month_lengths(months, system) - day
    if (left == 0).all():
        return "end"
    if (day == np.minimum(day.max(), day + left)).all():
        return int(day.max())
    edge = left.max() <= _BUSINESS_SHIFT or day.max() <= 1 + _BUSINESS_SHIFT
    if system is None and edge and (times.day_of_week < 5).all():
        return "business_end" if left.max() <= _BUSINESS_SHIFT else "business_start"
    return int(np.median(day)) if np.ptp(day) <= _WOBBLE and len(times) >= _FEWEST_WOBBLING else None


def _month_parts(times: pd.Index, system: str | None) -> tuple[int, ...]:
    """The days of dekads, half months and the like, if each comes twice or more."""
    months, day, _ = cf.days_of(times)
    last = day == cf.month_lengths(months, system)
    parts, counts = np.unique(np.where(last, 30 if (day[~last] == 30).any() else 31, day), return_counts=True)
    filled = len(times) / len(parts) / max(np.ptp(months), 1)
    return tuple(parts.tolist()) if 1 < len(parts) <= _MOST_PARTS and counts.min() > 1 and filled >= _FILLED else ()


def _by_days(times: pd.Index, days: np.ndarray, daily: Calendar) -> list[Calendar]:
    """Those to try for times that are at about the same time of day."""
    found, step = [], _common_step(days)
    if step == 1 and daily.system is None:
        used = np.bincount((days + 3) % 7, minlength=7) > 0
        if not used.all() and (
            days[-1] - days[0] >= _THREE_WEEKS or (used.tolist() == [1] * 5 + [0] * 2 and len(days) > 5)
        ):
            found.append(replace(daily, weekmask="".join(str(int(u)) for u in used)))
        leaps = np.diff(leap_days_before(days))
        if leaps.any() and (np.diff(days)[leaps > 0] == 2).all() and (times.day[1:][leaps > 0] == 1).all():
            found.append(replace(daily, kind="noleap"))
    elif step not in (1, 7, 14) and (parts := _month_parts(times, daily.system)):
        found.append(replace(daily, kind="parts", parts=parts))
    return [*found, daily]


def _of_the_times(times: pd.Index) -> Calendar:
    """One that has their zone and their type."""
    if system := cf.system_of(times):
        return Calendar("clock", 0, unit="us", system=system)
    return Calendar("clock", 0, zone=zone_name(times), unit=times.unit)


def _dated(times: pd.Index) -> Calendar | None:
    timed, candidates = _of_the_times(times), []
    wall = microseconds(times if timed.system else times.tz_localize(None))
    days, clock = np.divmod(wall, DAY)
    if len(times) == 1 or np.diff(days).min() > 0:
        daily = replace(timed, kind="day", clock=int(np.median(clock)))
        if len(times) > 1 and np.diff(days).min() >= _SHORTEST_MONTH and (anchor := _month_anchor(times, timed.system)):
            candidates.append(replace(daily, kind="month", anchor=anchor))
        if np.ptp(clock) <= DAY // 24 and np.isin(clock - clock[0], np.array([-1, 0, 1]) * DAY // 24).all():
            candidates += _by_days(times, days, daily)
    even = None
    for calendar in (*candidates, timed):
        ticks = calendar.ticks(times)
        if (step := _common_step(ticks)) is not None:
            even = replace(calendar, origin=int(ticks[0]), step=step)
            break
    return even if timed.system else _in_slots(wall, timed, even) or even


def _in_slots(wall: np.ndarray, timed: Calendar, even: Calendar | None) -> Calendar | None:
    """Where the times keep to some hours or days of the week, and an `even` calendar would have the rest missing."""
    if (even is not None and even.kind != "clock") or not (np.diff(wall) > 0).all():
        return None
    if (found := weekly.find_slots(wall, None if even is None else int(even.step))) is None:
        return None
    return replace(timed, kind="slots", origin=int(weekly.ticks_of(wall[:1], found)[0]), slots=found)


def _exact(times: pd.Index) -> Calendar | None:
    if are_dates(times):
        return _dated(times)
    values = np.asarray(times)
    if values.dtype.kind in "iu":
        step = _common_step(values)
        return None if step is None else Calendar("number", int(values[0]), step)
    gaps = np.diff(values) if len(values) > 1 else np.ones(1)
    steps = np.rint(gaps / np.median(gaps[gaps < _ONE_STEP * gaps.min()]))
    calendar = Calendar("number", float(values[0]), float(gaps.sum() / steps.sum()))
    return calendar if np.mean(steps == 1) >= _COMMON and calendar.place(times)[1].all() else None


class Found(NamedTuple):
    calendar: Calendar
    times: pd.Index
    moved: float = 0.0
    """The most seconds by which a time was moved to be on the calendar."""

    @property
    def length(self) -> int:
        return int(self.calendar.locate(self.times[-1:])[0]) + 1


def recognised(times: pd.Index) -> Found | None:
    """The calendar of sorted, distinct times, if they have one. A few that are off an even grid make no pattern."""
    found = Found(calendar, times) if (calendar := _exact(times)) else None
    if (found and (not found.calendar.slots or found.length == len(times))) or not (snapped := jitter.on_grid(times)):
        return found
    even = Found(calendar, *snapped) if (calendar := _exact(snapped[0])) else None
    return even if even and (not found or even.length < found.length) else found


def as_rows(times: pd.Index) -> Calendar:
    """Equal steps. Later times go on from the last at the median gap."""
    ticks = microseconds(times) if are_dates(times) else np.asarray(times)
    gaps = np.diff(ticks)
    step = np.sort(gaps[gaps > 0])[(gaps > 0).sum() // 2].item() if (gaps > 0).any() else 1
    own = _of_the_times(times) if are_dates(times) else Calendar("rows", 0)
    return replace(own, kind="rows", origin=ticks[-1].item() - step * (len(ticks) - 1), step=step)
