"""Stretches of time as users write them: a duration such as "10 years", and a period from one time to another."""

from __future__ import annotations

import datetime
import numbers
import re

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Mask
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.base.options import pair
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import show
from dqlm_jax.data.series import Series

YEAR = 365.25
_DAYS = {
    "century": 100 * YEAR,
    "decade": 10 * YEAR,
    "year": YEAR,
    "quarter": YEAR / 4,
    "month": YEAR / 12,
    "week": 7.0,
    "day": 1.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86400,
}
_SPELLINGS = {"centuries": "century", "y": "year", "yr": "year", "mo": "month", "w": "week", "d": "day", "h": "hour"}
_SPELLINGS |= {"min": "minute", "s": "second"}
_SHOWN = ("year", "month", "day", "hour", "minute", "second")
_YEARS = (1000, 3000)
"""Numbers in this range are taken for years, where years are asked about."""
_SHORTEST = 2
"""Steps. No faster change can be seen."""

End = str | float | None
Period = tuple[End, End]


def _days(text: str) -> float | None:
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)?\s*([a-z]+)\s*", text.lower())):
        return None
    names = (_SPELLINGS.get(word, word) for word in (match[2], match[2].removesuffix("s")))
    return next((float(match[1] or 1) * _DAYS[name] for name in names if name in _DAYS and match[2] != "ms"), None)


def duration(name: str, value: object) -> float | str:
    """Check an option that is a number of steps or a length of time."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = f"{pd.Timedelta(value).total_seconds() / 86400!r} days"
    if not isinstance(value, str):
        return number(name, value, _SHORTEST, ends="[]")
    if not _days(value):
        raise InputError(f"{name} is a number of steps, or a duration such as '10 years' or '90 days'; got {value!r}.")
    return value


def counts_years(series: Series) -> bool:
    time = series.time
    return series.calendar.kind == "number" and bool(_YEARS[0] <= time[0] and time[-1] <= _YEARS[1])


def step_in_days(series: Series) -> float | None:
    return series.calendar.step * YEAR if counts_years(series) else series.calendar.days


def in_steps(name: str, value: float | str, series: Series) -> float:
    if not isinstance(value, str):
        return value
    if (step := step_in_days(series)) is None:
        raise InputError(f"The series has no dates, so give {name} as a number of steps, not {value!r}.")
    if (steps := (_days(value) or 0) / step) < _SHORTEST:
        raise InputError(f"{name} must be at least {_SHORTEST} steps, and {value!r} is {steps:.2g}.")
    return steps


def in_words(steps: float, series: Series) -> str:
    """To two digits or so, in a form that `duration` reads back."""

    def rounded(x: float) -> str:
        return f"{float(f'{x:.2g}') if x < 100 else round(x):g}"

    if (step := step_in_days(series)) is None:
        return f"{rounded(steps)} steps"
    unit = next((unit for unit in _SHOWN if steps * step >= 1.95 * _DAYS[unit]), _SHOWN[-1])
    return f"{rounded(steps * step / _DAYS[unit])} {unit}s"


def period(name: str, value: object) -> Period:
    """Check an option that is a first and a last time, either of which may be None."""

    def plain(end: object) -> End:
        if isinstance(end, numbers.Real):
            return int(end) if isinstance(end, numbers.Integral) else number(name, end)
        return None if end is None else str(end)

    first, last = pair(name, value, "a first and a last time, such as ('1982-01-01', '2011-12-31')")
    return plain(first), plain(last)


def _edge(name: str, end: str | float, series: Series, last: bool) -> object:
    """A year, a month or a day stands for the whole of itself."""
    if not series.calendar.dated:
        return series.calendar.conform([end])[0]
    try:
        if series.calendar.system:
            return cf.edge(end if isinstance(end, str) else f"{end:g}", last)
        if not isinstance(end, str) and not (end == int(end) and _YEARS[0] <= end <= _YEARS[1]):
            raise ValueError
        text = end if isinstance(end, str) else str(int(end))
        if (time := pd.Timestamp(text)).tz is not None:
            return series.calendar.conform([time])[0].tz_localize(None)
        return pd.Period(text).end_time if last else pd.Period(text).start_time
    except ValueError as error:
        raise InputError(f"The times of the series are dates, and {end!r} in {name} is no date or year.") from error


def rows_within(name: str, ends: Period, series: Series) -> Mask:
    """Both ends are included."""
    time, inside = series.dates.tz_localize(None) if series.calendar.dated else series.time, np.ones(len(series), bool)
    if ends[0] is not None:
        inside &= time >= _edge(name, ends[0], series, False)
    if ends[1] is not None:
        inside &= time <= _edge(name, ends[1], series, True)
    return inside


def is_reversed(name: str, ends: Period, series: Series) -> bool:
    if ends[0] is None or ends[1] is None:
        return False
    return not pd.Index(
        [_edge(name, ends[0], series, False), _edge(name, ends[1], series, True)]
    ).is_monotonic_increasing


def checked_rows(name: str, ends: Period, series: Series) -> Mask:
    """The same, if they hold any data."""
    inside = rows_within(name, ends, series)
    span = f"{name} from {ends[0] or 'the start'} to {ends[1] or 'the end'}"
    if not inside.any():
        raise InputError(
            f"The {span} holds no data: the series runs from {show(series.time[0])} to {show(series.time[-1])}. "
            "Give its first time, then its last, within that."
        )
    if np.isnan(series.y[inside]).all():
        raise InputError(f"All values are missing in the {span}, so it holds no data.")
    return inside
