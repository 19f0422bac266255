"""Times that repeat each week without being evenly spaced, such as opening hours. Each is a slot of the week."""

from __future__ import annotations

import numpy as np

DAY = 86_400_000_000
"""In microseconds, like every time here."""
WEEK = 7 * DAY
_MONDAY = 4 * DAY
"""The first after the epoch."""
_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_CYCLES = 3
"""A slot that is empty so many times in a row may be closed, and not merely missing."""
_CHANCE = 0.002
"""It is, if missing values would leave any slot empty so often by under this chance."""
_FILLED = 0.6
"""Irregular times too lie on some pattern, but fill less of it than this."""
_MOST_A_DAY = 1440
"""Finer times are tried only as an even grid."""

Slots = tuple[int, ...]
"""Each is the time since Monday began, on the wall clock."""


def ticks_of(wall: np.ndarray, slots: Slots) -> np.ndarray:
    """The number of each time's slot since the epoch. A time that is in none lies halfway to the next."""
    weeks, within = np.divmod(wall - _MONDAY, WEEK)
    index = np.searchsorted(slots, within)
    exact = np.append(slots, -1)[index] == within
    return np.asarray(weeks * len(slots) + index - (0 if exact.all() else 0.5 * ~exact))


def wall_of(ticks: np.ndarray, slots: Slots) -> np.ndarray:
    weeks, index = np.divmod(ticks, len(slots))
    return np.asarray(_MONDAY + weeks * WEEK + np.array(slots)[index])


def times_of_day(slots: Slots) -> np.ndarray:
    return np.unique(np.array(slots) % DAY)


def spacing(slots: Slots) -> int:
    """The step of the even grid that holds them all."""
    return int(np.gcd.reduce(np.diff([*slots, slots[0] + WEEK])))


def _open(wall: np.ndarray, slots: np.ndarray, cycle: int) -> tuple[np.ndarray, float]:
    """Which `slots` of a cycle from Monday are not known to be closed, and the share of their times that is filled."""
    since = wall - _MONDAY
    seen = np.bincount(np.searchsorted(slots, since % cycle), minlength=len(slots))
    chances = (since[-1] - slots) // cycle - (since[0] - 1 - slots) // cycle
    filled = seen.sum() / chances[seen > 0].sum()
    closed = (seen == 0) & (chances >= _CYCLES) & (len(slots) * (1 - filled) ** chances < _CHANCE)
    if cycle == DAY and closed.any():  # three days have three lunch breaks, but only two nights
        closed |= (seen == 0) & (chances >= _CYCLES - 1)
    return ~closed, float(filled)


def find_slots(wall: np.ndarray, step: int | None) -> Slots | None:
    """Of increasing times, which lie on an even grid of this `step` if there is one. None if that is all they do."""
    days, clocks = np.divmod(wall - _MONDAY, DAY)
    if step is not None and (DAY % step or len(wall) == (wall[-1] - wall[0]) // step + 1):
        return None
    used, dates = np.unique(clocks), np.unique(days)
    if len(dates) < _CYCLES or (step is None and len(used) > min(_MOST_A_DAY, len(wall) / _CYCLES)):
        return None
    if step is not None and DAY // step > _MOST_A_DAY:
        return None
    grid = used if step is None else np.union1d(used, np.arange(used[0] % step, DAY, step))
    # The hours are judged on the days that have any, so that a closed weekend does not count as missing.
    hours = grid[_open(_MONDAY + np.searchsorted(dates, days) * DAY + clocks, grid, DAY)[0]]
    slots = (np.arange(7)[:, None] * DAY + hours).ravel()
    kept, filled = _open(wall, slots, WEEK)
    span = np.arange(dates[0], dates[-1] + 1)
    if len(dates) > 5 and np.array_equal(dates, span[span % 7 < 5]):  # one weekend off is enough, as for days
        kept &= slots < 5 * DAY
    if filled < _FILLED or (step is not None and kept.sum() == 7 * len(grid)):
        return None
    return tuple(slots[kept].tolist())


def in_words(slots: Slots) -> str:
    def clock(time: int) -> str:
        return f"{time // (DAY // 24):02}:{time // (DAY // 1440) % 60:02}"

    hours, days = times_of_day(slots), np.unique(np.array(slots) // DAY)
    names = ", ".join(_NAMES[day] for day in days)
    if len(days) > 2 and np.ptp(days) == len(days) - 1:
        names = "every day" if len(days) == 7 else f"{_NAMES[days[0]]} to {_NAMES[days[-1]]}"
    span = f", from {clock(hours[0])} to {clock(hours[-1])}" * (len(hours) > 1)
    return f"{len(slots)} times a week, {names}{span}"
