"""A calendar: the position of each time, and the times that continue it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.data import cf
from dqlm_jax.data import slots as weekly
from dqlm_jax.data.slots import DAY as _DAY

EVERY_DAY = "1111111"
_ANCHORS = {"end": 31, "business_start": 1, "business_end": 31}
MAX_LENGTH = 5_000_000
"""Steps. Absent times are filled in, so without a limit one stray time could ask for all the memory there is."""
GUESSED_PERIODS = (4.0, 7.0, 12.0, 24.0, 52.0, 365.25)
"""The seasons to look for where the times imply none: those of quarters, days, months, hours and weeks."""

_ROUNDED = 0.02
"""Steps. Fractional times, such as months written as 1990.083, are rounded and lie a little off their grid."""
_EXACT = 1e-9
"""Steps. Dates and whole numbers are on their grid but for the error of one division."""
_PERIOD_DECIMALS = 4
"""Enough for a period such as 52.1786 weeks to keep its phase, and few enough to print in a model."""

Times: TypeAlias = pd.Index | np.ndarray | Sequence[object]
"""Dates, numbers, or text that spells them."""


def show(time: object) -> str:
    """A time as a user would write it."""
    if cf.is_date(time):
        return str(time).removesuffix(" 00:00:00")
    return str(time.date() if isinstance(time, pd.Timestamp) and time == time.normalize() else time)


def are_dates(times: pd.Index | pd.Series) -> bool:
    return times.dtype.kind == "M" or cf.system_of(times) is not None


def microseconds(times: pd.Index) -> np.ndarray:
    """Since 1970 began, in their own calendar."""
    if not isinstance(times, pd.DatetimeIndex):
        return cf.elapsed(times)
    return np.asarray((times if times.unit == "us" else times.as_unit("us")).asi8)


def wall_clock(times: pd.Index) -> np.ndarray:
    """In microseconds since the epoch, as if the times had no zone and were of the civil calendar."""
    return microseconds(cf.civil(times).tz_localize(None))


def leap_days_before(days: np.ndarray) -> np.ndarray:
    dates = days.astype("M8[D]")
    # These years begin on 1 March.
    year = (dates.astype("M8[M]") - np.timedelta64(2, "M")).astype("M8[Y]").astype(int) + 1970
    return np.asarray(year // 4 - year // 100 + year // 400 - 477)


@dataclass(frozen=True)
class Calendar:
    """Maps times to whole positions, the first time being 0.

    `kind` is "number"; "clock" (a fixed duration); "day" (wall-clock days, on the days of `weekmask`);
    "noleap" (days but 29 February); "month"; "parts" (the same days of each month); "slots" (the same wall-clock
    times each week); or "rows", where the times are only labels.
    """

    kind: str
    origin: float
    step: float = 1
    anchor: int | str | None = None
    """For months: the day, "end", "business_start" or "business_end"."""
    weekmask: str = EVERY_DAY
    clock: int = 0
    """The time of day, in microseconds."""
    zone: str | None = None
    unit: str | None = None
    """The resolution of the dates, or None if the times are numbers."""
    slots: weekly.Slots = ()
    parts: tuple[int, ...] = ()
    """The days of each month, with 31 for its last."""
    system: str | None = None
    """The CF calendar, if the times are cftime's."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", tuple(self.slots))
        object.__setattr__(self, "parts", tuple(self.parts))

    @property
    def dated(self) -> bool:
        return self.unit is not None

    def ticks(self, times: pd.Index) -> np.ndarray:
        """`times` in the units of `origin` and `step`."""
        if not self.dated:
            return np.asarray(times)
        if self.kind in ("clock", "rows"):
            return microseconds(times)
        if self.slots:
            return weekly.ticks_of(wall_clock(times), self.slots)
        if self.kind == "month":
            return cf.days_of(times).months
        if self.parts:
            months, day, _ = cf.days_of(times)
            own = np.minimum(self.parts, cf.month_lengths(months, self.system)[:, None])
            exact = (own == day[:, None]).any(1)
            return np.asarray(
                months * len(self.parts) + (own < day[:, None]).sum(1) - (0 if exact.all() else ~exact / 2)
            )
        if self.system:
            return np.asarray(microseconds(times) // _DAY)
        days = np.asarray(times.tz_localize(None)).astype("M8[D]")
        if self.kind == "noleap":
            return np.asarray(days.astype(int) - leap_days_before(days.astype(int)))
        return np.busday_count(np.datetime64(0, "D"), days, weekmask=self.weekmask)

    def times(self, positions: np.ndarray) -> pd.Index:
        ticks = self.origin + self.step * np.asarray(positions)
        if not self.dated:
            return pd.Index(ticks)
        if self.kind in ("clock", "rows"):
            return self.instants(ticks)
        day = np.timedelta64(1, "D")
        if self.slots:
            days = weekly.wall_of(ticks, self.slots).astype("M8[us]")
        elif self.kind in ("month", "parts"):
            own = self.parts or (_ANCHORS.get(str(self.anchor)) or self.anchor,)
            months, part = np.divmod(ticks, len(own))
            dates = cf.dates_of(cf.Days(months, np.array(own)[part], np.array(self.clock)), self.system)
            if self.system:
                return dates
            days = dates.to_numpy().astype("M8[D]")
            if str(self.anchor).startswith("business"):
                days = np.busday_offset(days, 0, roll="forward" if self.anchor == "business_start" else "backward")
        elif self.system:
            return self.instants(ticks * _DAY + self.clock)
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

    def instants(self, ticks: np.ndarray) -> pd.Index:
        """The times that `microseconds` gave these for."""
        if self.system:
            return cf.after(ticks, self.system)
        dates = pd.DatetimeIndex(ticks.astype("M8[us]"))
        return (dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)).as_unit(self.unit)

    def spanning(self, times: pd.Index, positions: np.ndarray, first: int) -> pd.Index:
        """The times at these positions, with the absent ones from `first` on between them."""
        if positions[-1] + 1 - first == len(positions):
            return times
        absent = np.setdiff1d(np.arange(first, positions[-1] + 1), positions, assume_unique=True)
        return self.joined(times, self.times(absent))[np.argsort(np.concatenate([positions, absent]))]

    def joined(self, times: pd.Index, more: pd.Index) -> pd.Index:
        return cf.as_index(times.append(more)) if self.system else times.append(more)

    def conform(self, times: Times) -> pd.Index:
        """`times` as this calendar's type, in its time zone."""
        try:
            if not self.dated:
                return pd.Index(pd.to_numeric(np.asarray(times) if not isinstance(times, pd.DatetimeIndex) else "date"))
            if pd.api.types.is_numeric_dtype(pd.Index(times)):
                raise TypeError
            if self.system:
                own = pd.Index(times)
                return own if cf.system_of(own) == self.system else cf.in_calendar(own, self.system)
            dates = pd.DatetimeIndex([str(time) for time in times] if cf.system_of(pd.Index(times)) else times)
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
        positions = np.rint(exact.clip(-(2.0**62), 2.0**62)).astype(np.int64)
        fractional = self.kind == "number" and isinstance(self.step, float)
        fits = np.abs(exact - positions) < (_ROUNDED if fractional else _EXACT)
        if self.kind == "noleap":
            fits &= ~((index.month == 2) & (index.day == 29))
        elif self.kind == "day" and self.weekmask != EVERY_DAY:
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
    def year(self) -> float:
        """In days."""
        return cf.YEARS.get(self.system or "", 365.25)

    @property
    def periods(self) -> tuple[float, ...]:
        """The natural seasonal periods, in steps."""
        if self.kind == "clock":
            found = [_DAY / self.step * days for days in (1, 7, self.year)]
        elif self.kind == "day":
            week = self.weekmask.count("1")
            found = [week / self.step, self.year * week / 7 / self.step]
        elif self.slots:
            found = [len(weekly.times_of_day(self.slots)), len(self.slots), len(self.slots) * 365.25 / 7]
            found = found[found[0] == found[1] :]
        else:
            found = {"noleap": [7.0, 365.0], "month": [12 / self.step]}.get(self.kind, [12.0 * len(self.parts)])
        if self.system in ("360_day", "all_leap") and self.kind in ("clock", "day"):
            del found[-2]  # no week of the civil calendar runs through such years
        return tuple(round(period, _PERIOD_DECIMALS) for period in found if period >= 2)

    @property
    def days(self) -> float | None:
        """The mean length of a step, if the times are dates."""
        lengths = {"day": 7 / self.weekmask.count("1"), "noleap": 365.25 / 365, "month": self.year / 12}
        lengths |= {"slots": 7 / max(len(self.slots), 1), "parts": self.year / 12 / max(len(self.parts), 1)}
        return self.step * lengths.get(self.kind, 1 / _DAY) if self.dated else None

    def __str__(self) -> str:
        if self.system in cf.YEARS:
            return f"{replace(self, system=None)} in a {self.year:g}-day year"
        if self.parts:
            days = ", ".join("last" if day == 31 else str(day) for day in self.parts)
            return f"{len(self.parts)} a month, on days {days}"
        if self.slots:
            return weekly.in_words(self.slots)
        if self.kind == "day" and self.weekmask != EVERY_DAY:
            return "business days" if self.weekmask == "1111100" else f"{self.weekmask.count('1')} days a week"
        if self.kind == "clock":
            return (
                f"every {pd.Timedelta(self.step, 'us')}".replace("0 days ", "") if self.step != _DAY // 24 else "hourly"
            )
        known: dict[tuple[str, float], str] = {("day", 1): "daily", ("day", 7): "weekly", ("month", 1): "monthly"}
        known |= {("month", 3): "quarterly", ("month", 12): "yearly", ("noleap", 1): "daily without 29 February"}
        other = {"number": f"steps of {self.step:g}", "rows": "rows as equal steps"}
        return known.get((self.kind, self.step)) or other.get(self.kind, f"every {self.step} {self.kind}s")
