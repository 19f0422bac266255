"""Put rows with irregular or repeated times on a calendar: `resample=` and `aggregate=`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import MAX_LENGTH, Calendar, are_dates, microseconds
from dqlm_jax.data.factors import is_factor
from dqlm_jax.data.recognising import recognised
from dqlm_jax.data.slots import DAY

AGGREGATES = ("sum", "mean", "median", "min", "max", "first", "last", "count")
EMPTY = ("zero", "missing")
ENDS = "times_are_ends"
"""The key of a table's `attrs` that says that its times end their periods, so that midnight closes a day."""
_WORDS = {
    "s": "s|sec|second",
    "min": "t|min|minute",
    "h": "h|hr|hour|hourly",
    "D": "d|day|daily",
    "W": "w|week|weekly",
    "MS": "m|month|monthly",
    "QS": "q|quarter|quarterly",
    "YS": "y|a|year|yearly|annual",
}
"""People's words for pandas' frequencies, and its older letters."""
_FEW_REPEATS = 0.05
"""Up to this share of a regular record's times may be repeated, by a clock change or a file that was joined."""
_SHORT = 0.9
"""A period that has at most this share of its readings gives a sum that is plainly too low."""


def frequency(name: str, value: object) -> str:
    """Check an option that is the length of a period, and give it as pandas does."""
    text = str(value).strip()
    if (match := re.fullmatch(r"(\d*)\s*([A-Za-z]+?)((?<=[a-z]{3})s)?", text)) and text[-2:] not in ("MS", "ms"):
        text = next((match[1] + rule for rule, words in _WORDS.items() if re.fullmatch(words, match[2].lower())), text)
    try:
        with quietly():
            offset = pd.tseries.frequencies.to_offset(text if isinstance(value, str) else value)
        if offset.n > 0:
            return str(offset.freqstr)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{name} is the length of a period, such as 15min, h, D, W, MS or '3 months'; got {value!r}.")


class Resampling(NamedTuple):
    rule: str | None
    """None combines only the rows that have the same time."""
    aggregate: str
    empty: str | None = None
    """What a period with no rows sums to. None until the data have said."""
    size: str | None = None
    """The column of exposures or trials."""
    ends: bool = False
    rows: int = 0
    short: int = 0
    """How many rows there were, and how many periods' sums lack many readings."""

    @staticmethod
    def of(rule: str | None, aggregate: str | None, empty: str | None, size: object = None) -> Resampling | None:
        if empty == "zero" and aggregate not in ("sum", "count"):
            raise InputError(f"Only a sum or a count can be 0 in an empty period: pass {spelt('aggregate', 'sum')}.")
        if rule is None and aggregate is None:
            return None
        return Resampling(rule, aggregate or "mean", empty, size if isinstance(size, str) else None)

    def of_rows(self, attrs: Mapping[Hashable, object]) -> Resampling:
        return self._replace(ends=self.rule is not None and bool(attrs.get(ENDS)))

    def __str__(self) -> str:
        text = f"the {self.aggregate} of {self.rows:,} rows " + (f"by {self.rule}" if self.rule else "at each time")
        if self.aggregate not in ("sum", "count"):
            return text
        if self.empty == "zero":
            return f"{text}; they are events, so an empty period is 0 (or {spelt('empty', 'missing')})"
        return f"{text}; they are readings, so an empty period is missing (or {spelt('empty', 'zero')})"

    @property
    def doubt(self) -> str | None:
        if not self.short:
            return None
        return (
            f"{self.short:,} of the periods lack a tenth or more of their readings, so their sums are too low. "
            f"Leave those rows out, or use {spelt('aggregate', 'mean')}."
        )


def _periods(times: pd.Index, how: Resampling, origin: object) -> tuple[pd.Index, np.ndarray]:
    """The periods that sorted times span, and the period of each. One begins at `origin`, if that is given."""
    if (rule := how.rule) is None:
        codes, distinct = pd.factorize(times)
        found = recognised(distinct := distinct if cf.system_of(times) is None else cf.as_index(distinct))
        if found is None or found.length > MAX_LENGTH:
            return distinct, codes
        positions = found.calendar.locate(found.times)
        return found.calendar.spanning(found.times, positions, 0), positions[codes]
    if not are_dates(times):
        raise InputError(f"{spelt('resample', rule)} needs dates, and the series has none.")
    offset, ends = pd.tseries.frequencies.to_offset(rule), cf.civil(times[[0, -1]])
    if isinstance(offset, pd.offsets.Tick) and (ends[1] - ends[0]).total_seconds() * 1e9 > MAX_LENGTH * offset.nanos:
        raise InputError(f"By {rule} the series would have over {MAX_LENGTH:,} steps. Take a longer period.")
    if how.ends and isinstance(times, pd.DatetimeIndex):
        times = times - pd.Timedelta(1, times.unit)
    lead, start = times[:0], {}
    if isinstance(offset, pd.offsets.Tick) and isinstance(origin, pd.Timestamp):
        start = {"origin": origin}
    elif offset.n > 1 and isinstance(origin, pd.Timestamp):
        # Periods of several weeks or months are counted from the first row, so one that counts for nothing leads.
        lead = pd.DatetimeIndex([origin - (len(pd.date_range(times[0], origin, freq=offset)) + 1) * offset])
    ones = pd.Series(np.repeat([0, 1], [len(lead), len(times)]), lead.append(times))
    try:
        if isinstance(times, pd.DatetimeIndex):
            counts = ones.resample(offset, **start).sum()
        else:
            ones = ones.set_axis(cf.as_index(ones.index).rename("time")).to_xarray()
            counts = ones.resample(time=rule).sum().fillna(0).to_series().astype(int)
    except (ValueError, TypeError, OverflowError) as error:
        dates = f"Dates of the {system} calendar" if (system := cf.system_of(times)) else "The times"
        raise InputError(f"{dates} cannot be put in periods of {rule} ({error}). Count days, as in 7D.") from error
    counts = counts.iloc[int(counts.to_numpy().astype(bool).argmax()) :]
    return counts.index.rename(None), np.repeat(np.arange(len(counts)), counts)


def _readings(times: pd.Index) -> Calendar | None:
    """The calendar of a regular record. Events, such as sales or storms, have none or share their times."""
    distinct = times.unique()
    found = recognised(distinct) if len(times) - len(distinct) <= _FEW_REPEATS * len(times) else None
    return found and found.calendar


def _short(seen: np.ndarray, periods: pd.Index, calendar: Calendar) -> int:
    """Against the readings that the shortest period has room for. A business day that is off is a holiday."""
    days = np.diff(microseconds(periods)).min() / DAY if len(periods) > 1 else np.inf
    room = min(np.floor(days / (calendar.days or 1) + 1e-9), seen.max()) - ("0" in calendar.weekmask)
    return int(((seen > 0) & (seen <= _SHORT * room)).sum())


def resampled(
    values: np.ndarray, times: pd.Index, how: Resampling, origin: object = None
) -> tuple[np.ndarray, pd.Index, Resampling]:
    """Of sorted times. A period whose rows are all missing is missing."""
    periods, codes = _periods(times, how, origin)
    groups, size = pd.Series(values).groupby(codes), len(periods)
    seen, found = np.bincount(codes, ~np.isnan(values), size), np.full(size, np.nan)
    own = groups.agg(how.aggregate)
    found[own.index] = own.to_numpy(float)
    found[seen == 0] = np.nan
    how = how._replace(rows=len(values))
    if how.aggregate in ("sum", "count"):
        calendar = _readings(times) if how.aggregate == "sum" and how.empty != "zero" else None
        how = how._replace(empty=how.empty or ("zero" if calendar is None else "missing"))
        found[np.bincount(codes, minlength=size) == 0] = 0 if how.empty == "zero" else np.nan
        how = how._replace(short=_short(seen, periods, calendar) if calendar and how.rule else 0)
    return found, periods, how


def resampled_columns(frame: pd.DataFrame, how: Resampling, origin: object) -> pd.DataFrame:
    """Regressors by time: the mean of each, the first level of a factor, and the sum of a size if y is summed."""
    frame = frame.iloc[frame.index.argsort(kind="stable")]
    if how.ends and isinstance(frame.index, pd.DatetimeIndex) and frame.index.is_normalized:
        how = how._replace(ends=False)  # they are by the day already
    periods, codes = _periods(frame.index, how, origin)

    def combined(column: pd.Series) -> pd.Series:
        groups = column.reset_index(drop=True).groupby(codes)
        if is_factor(column) or column.dtype.kind not in "fiub":
            return groups.first()
        return groups.sum(min_count=1) if column.name == how.size and how.aggregate == "sum" else groups.mean()

    found = pd.DataFrame({name: combined(column) for name, column in frame.items()}, index=np.unique(codes))
    return found.set_axis(periods[found.index])
