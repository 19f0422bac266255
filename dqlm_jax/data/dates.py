"""Read a column of times from text. The whole column settles the format."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, quietly

_NUMERIC_DATE = r"^(\d{1,2})[/.\-](\d{1,2})[/.\-](\d{4}|\d{2})(?:[ T,]+(.*))?$"
_OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_YEARS_AHEAD = 10
"""A two-digit year is at most this far in the future, which leaves room for a table of future regressors."""
_EVEN = 3
"""Days by which the gaps between monthly dates differ, as months have 28 to 31."""
_UNEVEN = 200
"""Days. Gaps that differ by more are those of monthly dates misread: twelve days in a row, then most of a year."""


def _dates(text: pd.Series, form: str) -> pd.Series:
    zoned = text.str.contains(_OFFSET).any()
    offsets = text.str.extract(r"(Z|UTC|[+-]\d\d(?::?\d\d)?)$")[0].nunique() if zoned else 0
    with quietly():
        return pd.to_datetime(text, format=form, errors="coerce", utc=offsets > 1)


def _day_and_month(text: pd.Series, parts: pd.DataFrame, where: str, dayfirst: bool | None) -> pd.Series:
    """Dates such as 03/04/2020, in whichever order every row allows."""
    year = parts[2].astype(int)
    if (year < 100).any():
        limit = pd.Timestamp.now().year + _YEARS_AHEAD
        year = year.where(year >= 100, limit - (limit - year) % 100)
    readings = {}
    for first in (True, False) if dayfirst is None else (dayfirst,):
        day, month = (parts[0], parts[1]) if first else (parts[1], parts[0])
        iso = year.astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
        iso = iso.where(month.astype(int) <= 12, "invalid") + (" " + parts[3]).fillna("")
        readings[first] = _dates(iso, "ISO8601" if parts[3].isna().all() else "mixed")
    valid = [dates for dates in readings.values() if dates.notna().all()]
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        # Monthly dates on the 1st read the other way as twelve days each January, which no one records.
        evenness = [
            np.ptp(np.diff(np.unique(d.dt.tz_localize(None))) / np.timedelta64(1, "D")) if d.nunique() > 2 else 0
            for d in valid
        ]
        if year.nunique() > 1 and min(evenness) <= _EVEN and max(evenness) > _UNEVEN:
            return valid[int(np.argmin(evenness))]
        example = text[(valid[0] != valid[1]).idxmax()]
        raise InputError(
            f"The dates in {where}, such as {example}, could be day first or month first. Say which with "
            "--dayfirst or --monthfirst (dayfirst=True or False in dq.read_table), or write them as 2020-04-03."
        )
    return min(readings.values(), key=lambda dates: dates.isna().sum())


def parse_times(text: pd.Series, where: str, dayfirst: bool | None = None) -> pd.Index:
    """Dates, or plain numbers such as years. `text` is indexed by the line number to report."""
    text = text.astype(str).str.strip()
    if text.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])").all():
        dates = _dates(text, "%Y%m%d")
    elif text.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])").all():
        dates = _dates(text, "%Y%m")
    elif (numbers := pd.to_numeric(text.str.replace(",", "."), errors="coerce")).notna().all():
        return pd.Index(numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers).rename(None)
    elif (parts := text.str.extract(_NUMERIC_DATE))[0].notna().all():
        dates = _day_and_month(text, parts, where, dayfirst)
    elif text.str.fullmatch(r"\d{4}[-/ ]?[Qq][1-4]|[Qq][1-4][-/ ]?\d{4}").all():
        month = text.str.extract(r"[Qq]([1-4])")[0].astype(int) * 3 - 2
        year = text.str.replace(r"[Qq][1-4]", "", regex=True).str.extract(r"(\d{4})")[0]
        dates = _dates(year + "-" + month.astype(str), "%Y-%m")
    elif text.str.fullmatch(r"\d{4}-?W\d\d").all():
        dates = _dates(text.str.replace("-", "") + "1", "%GW%V%u")
    elif text.str.fullmatch(r"[A-Za-z]{3}[- ]\d\d").all():
        dates = _dates(text.str.replace(" ", "-"), "%b-%y")
    elif parts[0].notna().any() or numbers.notna().mean() > 0.5:
        # Mostly one form, with strays: name the first stray rather than guess at it.
        usual = parts[0].notna() if parts[0].notna().any() else numbers.notna()
        dates = pd.Series(pd.Timestamp(0), text.index).where(usual == (usual.mean() > 0.5))
    else:
        dates = _dates(text.str.replace(re.compile(r"^(\d{4})M(\d\d?)$"), r"\1-\2", regex=True), "ISO8601")
        if dates.isna().any():
            dates = _dates(text.where(text.str.contains(r"\d{4}|\d\d?[- ][A-Za-z]{3}[- ]\d\d"), "invalid"), "mixed")
    if dates.isna().any():
        line = dates.isna().idxmax()
        raise InputError(
            f"{text[line]!r} at line {line} of {where} is not a time like the others. Write it as 2020-04-03."
        )
    return pd.DatetimeIndex(dates).rename(None)
