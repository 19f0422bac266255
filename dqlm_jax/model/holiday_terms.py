"""The regressors that holidays make on a calendar: by day, by week, or by month with its trading days."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.data import slots
from dqlm_jax.data.calendar import Calendar, wall_clock
from dqlm_jax.data.occasions import MOST_AROUND, Occasion, day_number, years_of
from dqlm_jax.data.slots import DAY

ALL = ""
"""In place of a name: the effect that all holidays have in common."""
PLAIN, ON_WEEKEND, OBSERVED, BRIDGE, TRADING, WAVE = "", "on a weekend", "observed", "bridge day", "trading", "wave"
EASTER = "Easter"
_DAY_NAMES = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
_HARMONICS = 12
"""Of the daily shape that holidays share."""
_RUN_UP, _AFTERMATH = 7, 1
"""By default, the days around a moving holiday that a month is credited with, as X-13's Easter has eight."""
_EASTERTIDE = 3
"""Holidays within so many days of Easter are part of it, for a month."""
_MARGIN = 7 * (MOST_AROUND + 1)
"""Days. An event further from a row cannot reach it, even where a window counts weeks or open days."""


class Term(NamedTuple):
    name: str
    offset: int = 0
    """In days, or for weekly data in weeks."""
    kind: str = PLAIN


Table = dict[Term, Values]


class Rules(NamedTuple):
    occasions: Callable[[int, int], list[Occasion]]
    before: int | None
    after: int | None
    weekend: tuple[int, ...]
    public: bool
    """Two public holidays on one day are one day off. Two of the user's events add up."""

    def window(self, occasion: Occasion, before: int, after: int) -> tuple[int, int]:
        first = next(x for x in (occasion.before, self.before, before) if x is not None)
        return first, next(x for x in (occasion.after, self.after, after) if x is not None)

    def is_weekend(self, days: np.ndarray) -> np.ndarray:
        return np.isin((days + 3) % 7, self.weekend)


def _around(rules: Rules, placed: list[tuple[int, Occasion]], units: np.ndarray, length: float) -> Table:
    """Each holiday's own unit, and its neighbours up to the next holiday. A unit is so many days long."""
    names: dict[int, set[str]] = defaultdict(set)
    for unit, occasion in placed:
        names[unit].add(occasion.name)
    hits: dict[tuple[int, int], set[str]] = defaultdict(set)
    for unit, occasion in placed:
        hits[unit, 0].add(occasion.name)
        for side, days in zip((-1, 1), rules.window(occasion, 1, 1), strict=True):
            for offset in side * np.arange(1, np.ceil(days / length) + 1, dtype=int):
                if (there := names.get(unit + offset)) and (rules.public or occasion.name in there):
                    break
                hits[unit + offset, int(offset)].add(occasion.name)
    table: Table = defaultdict(lambda: np.zeros(units[-1] + 1 - units[0]))
    for (unit, offset), each in hits.items():
        for name in each if units[0] <= unit <= units[-1] else ():
            for owner in (ALL, name):
                table[Term(owner, offset)][unit - units[0]] += 1 / len(each) if rules.public else 1
    return {term: values[units - units[0]] for term, values in table.items()}


def _open_days(calendar: Calendar) -> str:
    used = {slot // DAY for slot in calendar.slots}
    return "".join(str(int(day in used)) for day in range(7)) if used else calendar.weekmask


def _by_day(rules: Rules, time: pd.Index, calendar: Calendar) -> Table:
    days, clock = np.divmod(wall_clock(time), DAY)
    mask, found = _open_days(calendar), rules.occasions(days.min() - _MARGIN, days.max() + _MARGIN)
    dates = np.array([each.day for each in found], int)

    def units(days: np.ndarray) -> np.ndarray:
        return np.busday_count(np.datetime64(0, "D"), days.astype("M8[D]"), weekmask=mask)

    is_open = np.is_busday(dates.astype("M8[D]"), weekmask=mask)
    placed = [(int(unit), each) for unit, each, kept in zip(units(dates), found, is_open, strict=True) if kept]
    table, weekend = _around(rules, placed, units(days), 1), rules.is_weekend(days)
    for term, values in list(table.items()):
        table[term._replace(kind=ON_WEEKEND)] = values * weekend
    if rules.public:
        for name in {ALL, *(each.name for each in found if each.observed)}:
            moved = [each.day for each in found if each.observed and name in (ALL, each.name)]
            table[Term(name, 0, OBSERVED)] = np.isin(days, moved).astype(float)
        off = [np.isin(days + k, dates) | rules.is_weekend(days + k) for k in (-1, 0, 1)]
        table[Term(ALL, 0, BRIDGE)] = (off[0] & ~off[1] & off[2]).astype(float)
    times = (
        len(slots.times_of_day(calendar.slots)) if calendar.slots else DAY / calendar.step * (calendar.kind == "clock")
    )
    for k in range(1, min(_HARMONICS, int(times // 2)) + 1) if Term(ALL) in table else ():
        # A weekend has the shape of a day off already.
        wave = np.exp(2j * np.pi * k * clock / DAY) * table[Term(ALL)] * ~(weekend & rules.public)
        table[Term(ALL, k, WAVE)], table[Term(ALL, -k, WAVE)] = wave.real, wave.imag
    return table


def _by_week(rules: Rules, time: pd.Index, calendar: Calendar) -> Table:
    """A week is labelled by its first day if that is a Monday, and otherwise by its last, as pandas has it."""
    days, length = wall_clock(time) // DAY, round(calendar.days or 1)
    starts = days - (length - 1) * ((days[0] + 3) % 7 != 0)
    found = rules.occasions(days[0] - _MARGIN, days[-1] + _MARGIN)
    placed = [(int((each.day - starts[0]) // length), each) for each in found if not each.observed]
    return _around(rules, placed, (starts - starts[0]) // length, length)


def _by_part(rules: Rules, time: pd.Index, calendar: Calendar) -> Table:
    """Dekads and half months are labelled by their first days if one is the 1st, and otherwise by their last."""
    days = wall_clock(time) // DAY
    found = [each for each in rules.occasions(days[0] - _MARGIN, days[-1] + _MARGIN) if not each.observed]
    ticks = calendar.ticks(pd.DatetimeIndex(np.array([each.day for each in found], "M8[D]")))
    units = (np.floor if calendar.parts[0] == 1 else np.ceil)(ticks).astype(int).tolist()
    return _around(rules, list(zip(units, found, strict=True)), calendar.ticks(time), round(calendar.days or 1))


def _with_easter(found: list[Occasion], years: range) -> list[Occasion]:
    from dateutil.easter import easter

    sundays = np.array([day_number(easter(year)) for year in years])
    apart = {each.name for each in found if np.abs(sundays - each.day).min() > _EASTERTIDE}
    return [*(each for each in found if each.name in apart), *(Occasion(int(day), EASTER) for day in sundays)]


def _by_month(rules: Rules, time: pd.Index, calendar: Calendar) -> Table:
    months, step = wall_clock(time).astype("M8[us]").astype("M8[M]").astype(int), int(calendar.step)
    if str(calendar.anchor).endswith("end") or (months[0] + 1) % step == 0:
        months = months + 1 - step
    edges = np.append(months, months[-1] + step).astype("M8[M]").astype("M8[D]").astype(int)
    days, found = np.arange(edges[0], edges[-1]), rules.occasions(edges[0] - _MARGIN, edges[-1] + _MARGIN)
    daily: Table = defaultdict(lambda: np.zeros(len(days)))
    if rules.public:
        weekend, weekday = rules.is_weekend(days), (days + 3) % 7
        daily[Term("working days", 0, TRADING)] = len(rules.weekend) / 7 - weekend
        daily[Term("days", 0, TRADING)] = np.ones(len(days))
        daily[Term("holidays on working days", 0, TRADING)] = np.isin(days, [each.day for each in found]) * ~weekend
        daily |= {Term(name, 1, TRADING): (weekday == k) - 1 / 7 for k, name in enumerate(_DAY_NAMES)}
        found = _with_easter(found, years_of(edges[0] - _MARGIN, edges[-1] + _MARGIN))
    for each in (each for each in found if not each.observed):
        before, after = rules.window(each, *((_RUN_UP, _AFTERMATH) if rules.public else (0, 0)))
        first, stop = np.clip([each.day - before - edges[0], each.day + after + 1 - edges[0]], 0, len(days))
        daily[Term(each.name)][first:stop] += 1 / (before + after + 1)
    return {term: np.add.reduceat(values * 1.0, edges[:-1] - edges[0]) for term, values in daily.items()}


def holiday_table(rules: Rules, time: pd.Index, calendar: Calendar) -> Table:
    """For consecutive times. A term that is 0 throughout may be absent."""
    if calendar.kind == "month":
        return _by_month(rules, time, calendar)
    if calendar.parts:
        return _by_part(rules, time, calendar)
    return (_by_week if calendar.kind == "day" and calendar.step > 1 else _by_day)(rules, time, calendar)
