"""Read one column of times, whichever way it is written."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.shapes import Shapes
from dqlm_jax.data.times.numbers import counted_from, number_times, with_week_rule
from dqlm_jax.data.times.parts import Hints, Parts, Times, assembled
from dqlm_jax.data.times.text import date_parts

_TRIED = 200
"""Cells that show whether a column holds numbers."""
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


def as_numbers(cells: pd.Series) -> np.ndarray | None:
    """With NaN for the others, if most cells are numbers."""
    if cells.dtype.kind in "fiu":
        return np.asarray(cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy())

    def converted(part: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(as_text(part))
        text = pd.Series(distinct, dtype=object).str.replace(",", ".").str.lstrip("' ")
        numbers = pd.to_numeric(text, errors="coerce")
        if numbers.dtype.kind == "f":
            with suppress(ValueError):  # Python's parser keeps the last digit
                numbers = text.where(numbers.notna(), "nan").astype(float)
        return numbers.take(codes)

    if cells.dtype.kind != "O" or not converted(cells.iloc[:: len(cells) // _TRIED + 1].dropna()).notna().mean() > 0.5:
        return None
    return np.asarray(converted(cells).to_numpy())


def _are_months(cells: pd.Series, numbers: np.ndarray) -> bool:
    """As 03.2020 and 2020.03 are, which pass for numbers. A fraction of a year would reach past .12."""
    if cells.dtype.kind != "O" or numbers.dtype.kind != "f":
        return False
    shapes = set(Shapes.of(as_text(cells.iloc[:_TRIED][~np.isnan(numbers[:_TRIED])])).shapes)
    own = numbers[np.isfinite(numbers)]
    if shapes <= {"00.0000", "0.0000"}:
        return bool(len(own) and own.min() > 1 and own.max() < 13 and (own % 1).min() > 0.16 and (own % 1).max() < 0.22)
    return shapes == {"0000.00"} and bool((own % 1).min() > 0.005 and (own % 1).max() < 0.125)


def _by_format(cells: pd.Series, form: str) -> Times:
    text = pd.Series(as_text(cells), dtype=object).str.strip()
    if cells.dtype.kind in "fiu" and len(text):  # a number has lost its leading zeros
        text = text.str.zfill(len(pd.Timestamp(0).strftime(form)))
    try:
        with quietly():
            zoned = "%z" in form and text.str[-6:].nunique() > 1
            dates = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=zoned))
    except (ValueError, TypeError, ArithmeticError) as error:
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


def _revised(parts: Parts, kind: str | None, name: str, log: Log) -> Parts | Times:
    """Two numbers need the whole column to say what they are."""
    if kind == "year":
        return Times(pd.Index(parts.year), parts.bad)
    if parts.month is None or kind not in ("month", "unsure") or parts.bad.all():
        return parts
    year, second = parts.year[~parts.bad], parts.month[~parts.bad]
    if kind == "unsure":
        steps = np.abs(np.diff(pd.unique(year * 12 + second)))
        monthly = not len(steps) or np.median(steps) <= _QUARTER or (not np.ptp(second) and "year" in name.lower())
        return parts if monthly or not np.ptp(second) else replace(parts, bad=np.ones_like(parts.bad))
    if ((second - year) % 100 == 1).all() and np.ptp(year):
        log.note(f"years such as {year[0]}/{(year[0] + 1) % 100:02} are dated by the first")
        return Times(pd.Index(parts.year), parts.bad)
    weekly = np.mean(second > 13) > 0.1 or "week" in name.lower()
    return replace(parts, month=None, week=parts.month) if weekly and second.max() <= 53 else parts


def text_parts(cells: pd.Series, name: str, hints: Hints, log: Log, foreign: bool = True) -> Parts | Times:
    parts, kind = date_parts(as_text(cells), hints.language, log, foreign)
    return _revised(parts, kind, name, log)


def check_format(form: str | None) -> None:
    if form is not None and form != "number" and "%" not in form and not counted_from(form):
        raise InputError(
            f"{spelt('time_format')} is number, excel, excel1904, unix, units such as 'hours since 1900-01-01', or "
            f"codes such as %d.%m.%Y; got {form!r}."
        )


def column_times(cells: pd.Series, name: str, hints: Hints, log: Log, foreign: bool = True) -> Times:
    """Dates, or plain numbers such as years. `name` is the column's, and the name of `cells` says where they are."""
    if hints.time_format and "%" in hints.time_format:
        return _by_format(cells, hints.time_format)
    if (numbers := as_numbers(cells)) is not None and (hints.time_format or not _are_months(cells, numbers)):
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
    how = f"Write it as 2020-04-03, or give the form with {spelt('time_format', '%d %m %Y')}."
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
