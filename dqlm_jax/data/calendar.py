"""Recognise the calendar of a set of times, and continue it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.data import slots as weekly
from dqlm_jax.data.slots import DAY as _DAY
from dqlm_jax.data.zones import zone_name

_EVERY_DAY = "1111111"
EQUAL_STEPS = "treat the rows as equal steps with equal_steps=True (--equal-steps)"
GUESSED_PERIODS = (4.0, 7.0, 12.0, 24.0, 52.0, 365.25)
"""The seasons to look for where the times imply none: those of quarters, days, months, hours and weeks."""

_ROUNDED = 0.02
"""Steps. Fractional times, such as months written as 1990.083, are rounded and lie a little off their grid."""
_EXACT = 1e-9
"""Steps. Dates and whole numbers are on their grid but for the error of one division."""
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
_PERIOD_DECIMALS = 4
"""Enough for a period such as 52.1786 weeks to keep its phase, and few enough to print in a model."""

Times: TypeAlias = pd.Index | np.ndarray | Sequence[object]
"""Dates, numbers, or text that spells them."""


def show(time: object) -> str:
    """A time as a user would write it."""
    return str(time.date() if isinstance(time, pd.Timestamp) and time == time.normalize() else time)


def _microseconds(times: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((times if times.unit == "us" else times.as_unit("us")).asi8)


def wall_clock(times: pd.DatetimeIndex) -> np.ndarray:
    """In microseconds since the epoch, as if the times had no zone."""
    return _microseconds(times.tz_localize(None))


def _leap_days_before(days: np.ndarray) -> np.ndarray:
    dates = days.astype("M8[D]")
    # These years begin on 1 March.
    year = (dates.astype("M8[M]") - np.timedelta64(2, "M")).astype("M8[Y]").astype(int) + 1970
    return np.asarray(year // 4 - year // 100 + year // 400 - 477)


@dataclass(frozen=True)
class Calendar:
    """Maps times to whole positions, the first time being 0.

    `kind` is "number"; "clock" (a fixed duration); "day" (wall-clock days, on the days of `weekmask`);
    "noleap" (days but 29 February); "month"; "slots" (the same wall-clock times each week); or "rows", where the
    times are only labels.
    """

    kind: str
    origin: float
    step: float = 1
    anchor: int | str | None = None
    """For months: the day, "end", "business_start" or "business_end"."""
    weekmask: str = _EVERY_DAY
    clock: int = 0
    """The time of day, in microseconds."""
    zone: str | None = None
    unit: str | None = None
    """The resolution of the dates, or None if the times are numbers."""
    slots: weekly.Slots = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", tuple(self.slots))

    @property
    def dated(self) -> bool:
        return self.unit is not None

    def ticks(self, times: pd.Index) -> np.ndarray:
        """`times` in the units of `origin` and `step`."""
        if not self.dated:
            return np.asarray(times)
        if self.kind in ("clock", "rows"):
            return _microseconds(times)
        if self.slots:
            return weekly.ticks_of(wall_clock(times), self.slots)
        wall = np.asarray(times.tz_localize(None))
        if self.kind == "month":
            return wall.astype("M8[M]").astype(int)
        days = wall.astype("M8[D]")
        if self.kind == "noleap":
            return np.asarray(days.astype(int) - _leap_days_before(days.astype(int)))
        return np.busday_count(np.datetime64(0, "D"), days, weekmask=self.weekmask)

    def times(self, positions: np.ndarray) -> pd.Index:
        ticks = self.origin + self.step * np.asarray(positions)
        if not self.dated:
            return pd.Index(ticks)
        if self.kind in ("clock", "rows"):
            dates = pd.DatetimeIndex(ticks.astype("M8[us]"))
            return (dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)).as_unit(self.unit)
        day = np.timedelta64(1, "D")
        if self.slots:
            days = weekly.wall_of(ticks, self.slots).astype("M8[us]")
        elif self.kind == "month":
            first, last = ticks.astype("M8[M]").astype("M8[D]"), (ticks + 1).astype("M8[M]").astype("M8[D]") - day
            if self.anchor == "business_start":
                days = np.busday_offset(first, 0, roll="forward")
            elif self.anchor == "business_end":
                days = np.busday_offset(last, 0, roll="backward")
            else:
                assert self.anchor is not None
                days = last if self.anchor == "end" else np.minimum(first + (int(self.anchor) - 1) * day, last)
        elif self.kind == "noleap":
            year, rest = np.divmod(ticks - 59, 365)
            days = (year * 12 + 2).astype("M8[M]").astype("M8[D]") + rest * day
        else:
            days = np.busday_offset(np.datetime64(0, "D"), ticks, roll="forward", weekmask=self.weekmask)
        dates = pd.DatetimeIndex(days.astype("M8[us]") + np.timedelta64(self.clock, "us"))
        if self.zone is not None:
            # Moved forward, a slot that a clock change skips would repeat the next.
            skipped = "shift_backward" if self.slots else "shift_forward"
            dates = dates.tz_localize(self.zone, ambiguous=np.ones(len(dates), bool), nonexistent=skipped)
        return dates.as_unit(self.unit)

    def conform(self, times: Times) -> pd.Index:
        """`times` as this calendar's type, in its time zone."""
        try:
            if not self.dated:
                return pd.Index(pd.to_numeric(np.asarray(times) if not isinstance(times, pd.DatetimeIndex) else "date"))
            if pd.api.types.is_numeric_dtype(pd.Index(times)):
                raise TypeError
            dates = pd.DatetimeIndex(times)
            if dates.tz is None and self.zone is not None:
                return dates.tz_localize(self.zone, ambiguous="infer")
            return dates.tz_convert(self.zone) if self.zone else dates.tz_localize(None)
        except (TypeError, ValueError) as error:
            kind = "dates" if self.dated else "numbers"
            raise InputError(f"The times of the series are {kind}, and {show(times[0])} is not one of them.") from error

    def place(self, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """The nearest position of each time, and whether the time is on the calendar."""
        index = self.conform(times)
        exact = (self.ticks(index) - self.origin) / self.step
        positions = np.rint(exact).astype(np.int64)
        fractional = self.kind == "number" and isinstance(self.step, float)
        fits = np.abs(exact - positions) < (_ROUNDED if fractional else _EXACT)
        if self.kind == "noleap":
            fits &= ~((index.month == 2) & (index.day == 29))
        elif self.kind == "day" and self.weekmask != _EVERY_DAY:
            fits &= np.is_busday(index.tz_localize(None).to_numpy().astype("M8[D]"), weekmask=self.weekmask)
        return positions, fits

    def locate(self, times: Times) -> np.ndarray:
        positions, fits = self.place(times)
        if not fits.all():
            raise InputError(
                f"{show(times[int(fits.argmin())])} is not on the calendar of the series, which is {self}."
            )
        return positions

    @property
    def periods(self) -> tuple[float, ...]:
        """The natural seasonal periods, in steps."""
        if self.kind == "clock":
            found = [_DAY / self.step * days for days in (1, 7, 365.25)]
        elif self.kind == "day":
            week = self.weekmask.count("1")
            found = [week / self.step, 365.25 * week / 7 / self.step]
        elif self.slots:
            found = [len(weekly.times_of_day(self.slots)), len(self.slots), len(self.slots) * 365.25 / 7]
            found = found[found[0] == found[1] :]
        else:
            found = {"noleap": [7.0, 365.0], "month": [12 / self.step]}.get(self.kind, [])
        return tuple(round(period, _PERIOD_DECIMALS) for period in found if period >= 2)

    @property
    def days(self) -> float | None:
        """The mean length of a step, if the times are dates."""
        lengths = {"day": 7 / self.weekmask.count("1"), "noleap": 365.25 / 365, "month": 365.25 / 12}
        lengths["slots"] = 7 / max(len(self.slots), 1)
        return self.step * lengths.get(self.kind, 1 / _DAY) if self.dated else None

    def __str__(self) -> str:
        if self.slots:
            return weekly.in_words(self.slots)
        if self.kind == "day" and self.weekmask != _EVERY_DAY:
            return "business days" if self.weekmask == "1111100" else f"{self.weekmask.count('1')} days a week"
        if self.kind == "clock":
            return (
                f"every {pd.Timedelta(self.step, 'us')}".replace("0 days ", "") if self.step != _DAY // 24 else "hourly"
            )
        known: dict[tuple[str, float], str] = {("day", 1): "daily", ("day", 7): "weekly", ("month", 1): "monthly"}
        known |= {("month", 3): "quarterly", ("month", 12): "yearly", ("noleap", 1): "daily without 29 February"}
        other = {"number": f"steps of {self.step:g}", "rows": "rows as equal steps"}
        return known.get((self.kind, self.step)) or other.get(self.kind, f"every {self.step} {self.kind}s")


def _common_step(ticks: np.ndarray) -> int | None:
    """The step of a regular grid with gaps: it divides every gap, and is itself a common one."""
    gaps = np.diff(ticks)
    step = int(np.gcd.reduce(gaps)) if len(gaps) else 1
    return step if not len(gaps) or (gaps.min() > 0 and np.mean(gaps == step) >= _COMMON) else None


def _month_anchor(wall: pd.DatetimeIndex) -> int | str | None:
    """How dates sit in their months, or None if they are not monthly."""
    dates = wall.to_numpy().astype("M8[D]")
    months = dates.astype("M8[M]")
    day, left = (dates - months).astype(int) + 1, (months + np.timedelta64(1, "M") - dates).astype(int) - 1
    if len(wall) > 1 and not np.diff(dates).astype(int).min() >= _SHORTEST_MONTH:
        return None
    if (left == 0).all():
        return "end"
    if (day == np.minimum(day.max(), day + left)).all():
        return int(day.max())
    if (wall.day_of_week < 5).all() and (left.max() <= _BUSINESS_SHIFT or day.max() <= 1 + _BUSINESS_SHIFT):
        return "business_end" if left.max() <= _BUSINESS_SHIFT else "business_start"
    return int(np.median(day)) if np.ptp(day) <= _WOBBLE and len(wall) >= _FEWEST_WOBBLING else None


def _dated(times: pd.DatetimeIndex) -> Calendar | None:
    wall = times.tz_localize(None)
    timed = Calendar("clock", 0, zone=zone_name(times), unit=times.unit)
    days, clock = np.divmod(_microseconds(wall), _DAY)
    candidates = []
    if len(times) == 1 or np.diff(days).min() > 0:
        daily = replace(timed, kind="day", clock=int(np.median(clock)))
        if len(times) > 1 and np.diff(days).min() >= _SHORTEST_MONTH and (anchor := _month_anchor(wall)) is not None:
            candidates.append(replace(daily, kind="month", anchor=anchor))
        if np.ptp(clock) <= _DAY // 24 and np.isin(clock - clock[0], np.array([-1, 0, 1]) * _DAY // 24).all():
            if _common_step(days) == 1:
                used = np.bincount((days + 3) % 7, minlength=7) > 0
                if not used.all() and (
                    days[-1] - days[0] >= _THREE_WEEKS or (used.tolist() == [1] * 5 + [0] * 2 and len(days) > 5)
                ):
                    candidates.append(replace(daily, weekmask="".join(str(int(u)) for u in used)))
                leaps = np.diff(_leap_days_before(days))
                if leaps.any() and (np.diff(days)[leaps > 0] == 2).all() and (wall.day[1:][leaps > 0] == 1).all():
                    candidates.append(replace(daily, kind="noleap"))
            candidates.append(daily)
    candidates.append(timed)
    even = None
    for calendar in candidates:
        ticks = calendar.ticks(times)
        if (step := _common_step(ticks)) is not None:
            even = replace(calendar, origin=int(ticks[0]), step=step)
            break
    return _in_slots(_microseconds(wall), timed, even) or even


def _in_slots(wall: np.ndarray, timed: Calendar, even: Calendar | None) -> Calendar | None:
    """Where the times keep to some hours or days of the week, and an `even` calendar would have the rest missing."""
    if (even is not None and even.kind != "clock") or not (np.diff(wall) > 0).all():
        return None
    if (found := weekly.find_slots(wall, None if even is None else int(even.step))) is None:
        return None
    return replace(timed, kind="slots", origin=int(weekly.ticks_of(wall[:1], found)[0]), slots=found)


def recognise(times: pd.Index) -> Calendar:
    """The calendar of sorted, distinct times."""
    values = np.asarray(times)
    if isinstance(times, pd.DatetimeIndex):
        calendar = _dated(times)
    elif values.dtype.kind in "iu":
        step = _common_step(values)
        calendar = None if step is None else Calendar("number", int(values[0]), step)
    else:
        gaps = np.diff(values) if len(values) > 1 else np.ones(1)
        steps = np.rint(gaps / np.median(gaps[gaps < _ONE_STEP * gaps.min()]))
        calendar = Calendar("number", float(values[0]), float(gaps.sum() / steps.sum()))
        calendar = calendar if np.mean(steps == 1) >= _COMMON and calendar.place(times)[1].all() else None
    if calendar is None:
        gaps = np.diff(_microseconds(times) if isinstance(times, pd.DatetimeIndex) else values)
        at = int(np.argmin(gaps))
        raise InputError(
            f"The times follow no regular calendar (the closest two are {show(times[at])} and {show(times[at + 1])}). "
            f"Aggregate them, as with y.resample('D').mean(), or {EQUAL_STEPS}."
        )
    return calendar


def as_rows(times: pd.Index) -> Calendar:
    """Equal steps. Later times go on from the last at the median gap."""
    dated = isinstance(times, pd.DatetimeIndex)
    ticks = _microseconds(times) if dated else np.asarray(times)
    gaps = np.diff(ticks)
    step = np.sort(gaps[gaps > 0])[(gaps > 0).sum() // 2].item() if (gaps > 0).any() else 1
    zone = zone_name(times) if dated else None
    return Calendar(
        "rows", ticks[-1].item() - step * (len(ticks) - 1), step, zone=zone, unit=times.unit if dated else None
    )
