"""Read one column of times, whichever way it is written."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.times.numbers import counted_from, number_times, with_week_rule
from dqlm_jax.data.times.parts import Hints, Parts, Times, assembled
from dqlm_jax.data.times.text import date_parts

DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.((?:19|20)\d\d)|((?:18|19|20)\d\d)\.(0[1-9]|1[0-2]?)")
_TRIED = 200
"""Cells that show whether a column holds numbers."""
_MARKS = re.compile(r"^['\s]+|(?<=\d{4})\s*(\*+|\([a-z]\))\s*$")
"""A spreadsheet's apostrophe before a number, and the mark of a provisional year after it."""
_QUARTER = 3
"""Months. Two numbers such as 03/21 are a month and a year if most rows are at most this far apart."""
_MOST_GUESSED = 200_000
"""Distinct cells that pandas is asked to guess at one by one."""


def as_text(cells: pd.Series) -> np.ndarray:
    """`str` objects, with "" for what is missing."""
    values: np.ndarray = cells.to_numpy(object)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return values
    return np.array(["" if pd.isna(x) else f"{x:.0f}" if x != "" and _is_whole(x) else str(x) for x in values], object)


def _is_whole(value: object) -> bool:
    return isinstance(value, float) and value.is_integer()


def mostly_numbers(cells: pd.Series) -> np.ndarray | None:
    """With NaN for the others, if most cells are numbers."""
    if cells.dtype.kind in "fiu":
        return np.asarray(cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy())

    def converted(part: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(as_text(part))
        text = pd.Series(distinct, dtype=object).str.replace(",", ".").str.replace(_MARKS, "", regex=True)
        numbers = pd.to_numeric(text, errors="coerce")
        if numbers.dtype.kind == "f":
            with suppress(ValueError):  # Python's parser keeps the last digit
                numbers = text.where(numbers.notna(), "nan").astype(float)
        return numbers.take(codes)

    if cells.dtype.kind != "O" or not converted(cells.iloc[:: len(cells) // _TRIED + 1].dropna()).notna().mean() > 0.5:
        return None
    return np.asarray(converted(cells).to_numpy())


def dotted_months(cells: pd.Series) -> np.ndarray | None:
    """As YYYYMM, from 03.2020 or 2020.03, where October may be 2020.1. A fraction of a year would reach past .12."""
    if cells.dtype.kind != "O" or not any(map(DOTTED_MONTH.fullmatch, as_text(cells.iloc[:1]))):
        return None
    codes, distinct = pd.factorize(as_text(cells))
    matches = [DOTTED_MONTH.fullmatch(cell) for cell in distinct]
    own = [int(x[2] or x[3]) * 100 + int(x[1] or x[4].ljust(2, "0")) if x else np.nan for x in matches]
    return np.asarray(np.array(own)[codes]) if np.mean(np.isnan(own)) < 0.1 and len(set(np.mod(own, 100))) > 1 else None


def _in_quarters(times: Times, name: str, hints: Hints, log: Log) -> Times:
    """Months that never pass 4 may be quarters."""
    if not isinstance(times.values, pd.DatetimeIndex) or len(times.values) > _MOST_GUESSED or times.bad.all():
        return times
    own, asked = times.values[~times.bad], "%q" in (hints.time_format or "")
    if own.month.max() > 4 or (own.day != 1).any() or not own.is_normalized or (hints.time_format and not asked):
        return times
    if asked or (re.search(r"(?i)quart|qtr|trim|yyyyq", name) and {2, 3} & set(own.month)):
        log.note("the numbers 1 to 4 are quarters")
        days = cf.days_of(times.values)
        return Times(cf.dates_of(days._replace(months=days.months + days.months % 12 * 2)).as_unit(own.unit), times.bad)
    if own.month.nunique() == 4 and own.year.nunique() > 2 and "month" not in name.lower():
        form = spelt("time_format", "%Y-%q")
        log.doubt(f"Every time is from January to April. If those numbers are quarters, give their form, as in {form}.")
    return times


def _by_format(cells: pd.Series, form: str) -> Times:
    text = pd.Series(as_text(cells), dtype=object).str.strip()
    try:
        if cells.dtype.kind in "fiu":  # a number has lost its leading zeros
            text = text.str.zfill(len(pd.Timestamp(0).strftime(form)))
        with quietly():
            zoned = "%z" in form and text.str[-6:].nunique() > 1
            dates = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=zoned))
    except (ValueError, TypeError, ArithmeticError, re.error) as error:
        raise InputError(f"{spelt('time_format', form)} cannot be used: {error}") from error
    return Times(dates, np.asarray(dates.isna()))


def _guessed(text: np.ndarray) -> Times | None:
    """By pandas, which knows forms of words that we do not."""
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype=object)
    if len(cells) > _MOST_GUESSED or not cells.str.contains(r"\d{4}").all() or not cells.str.contains("[a-z]{3}").all():
        return None
    with quietly(), suppress(ValueError, TypeError, ArithmeticError):
        pd.to_datetime(cells.iloc[:1], format="mixed")
        zoned = cells.str.extract(r"([+-]\d\d:?\d\d)\b")[0].nunique() > 1
        return Times(pd.DatetimeIndex(pd.to_datetime(cells, format="mixed", utc=zoned))[codes], codes < 0)
    return None


def _revised(parts: Parts, kind: str | None, name: str, example: object, log: Log) -> Parts | Times:
    """Two numbers need the whole column to say what they are."""
    if kind == "year":
        return Times(pd.Index(parts.year), parts.bad)
    if parts.month is None or kind not in ("month", "unsure") or parts.bad.all():
        return parts
    year, second = parts.year[~parts.bad], parts.month[~parts.bad]
    if kind == "unsure":
        steps = np.abs(np.diff(pd.unique(year * 12 + second)))
        if not np.ptp(second) and len(steps) and year.max() <= 31 and "year" not in name.lower():
            log.doubt(f"Times such as {example} were taken as a month and a year. If they are days, add their year.")
        monthly = not np.ptp(second) or np.median(steps) <= _QUARTER
        return parts if monthly else replace(parts, bad=np.ones_like(parts.bad))
    if ((second - year) % 100 == 1).all() and np.ptp(year):
        log.note(f"years such as {year[0]}/{(year[0] + 1) % 100:02} are dated by the first")
        return Times(pd.Index(parts.year), parts.bad)
    weekly = np.mean(second > 13) > 0.1 or "week" in name.lower()
    return replace(parts, month=None, week=parts.month) if weekly and second.max() <= 53 else parts


def text_parts(cells: pd.Series, name: str, hints: Hints, log: Log, foreign: bool = True) -> Parts | Times:
    parts, kind = date_parts(as_text(cells), hints.language, log, foreign)
    return _revised(parts, kind, name, cells.iloc[0], log)


def check_format(form: str | None) -> None:
    if form is not None and form != "number" and "%" not in form and not counted_from(form):
        raise InputError(
            f"{spelt('time_format')} is number, excel, excel1904, unix, units such as 'hours since 1900-01-01', or "
            f"codes such as %d.%m.%Y; got {form!r}."
        )


def column_times(cells: pd.Series, name: str, hints: Hints, log: Log, foreign: bool = True) -> Times:
    """Dates, or plain numbers such as years. `name` is the column's, and the name of `cells` says where they are."""
    return _in_quarters(_read(cells, name, hints, log, foreign), name, hints, log)


def _read(cells: pd.Series, name: str, hints: Hints, log: Log, foreign: bool) -> Times:
    if hints.time_format in (None, "%Y.%m") and (months := dotted_months(cells)) is not None:
        return number_times(months, cells, "month", Hints(), Log())
    if hints.time_format and "%" in hints.time_format:
        return _by_format(cells, hints.time_format.replace("%q", "%m"))
    if (numbers := mostly_numbers(cells)) is not None:
        return number_times(numbers, cells, name, hints, log)
    parts = text_parts(cells, name, hints, log, foreign)
    if isinstance(parts, Times):
        return parts
    if foreign and parts.bad.any() and (guess := _guessed(as_text(cells))):
        return guess
    return assembled(parts, cells, with_week_rule(hints, name), log)


def stray(cells: pd.Series, like_all: bool) -> InputError:
    """For the first of `cells`, which are indexed by the line number to report."""
    text, line = as_text(cells.iloc[:1])[0].strip(), cells.index[0]
    if not text:
        return InputError(f"Line {line} has no time in {cells.name}. Give it one, or delete the line.")
    how = f"Write it as 2020-04-03, or give its form in strptime's codes with {spelt('time_format')}"
    return InputError(
        f"{text[:80]!r} at line {line} of {cells.name} is not a time"
        + (f". {how}" if like_all else " like the others. Correct it, or delete the line.")
    )


def parse_times(cells: pd.Series) -> pd.Index:
    """Of an index of text."""
    times = column_times(cells, "", Hints(), Log())
    if times.bad.any():
        raise stray(cells[times.bad], bool(times.bad.all()))
    return times.values
