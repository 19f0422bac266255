"""Tables, series, arrays and lists, as pandas objects and floats."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.base.spelling import in_python, spelt
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import show
from dqlm_jax.data.foreign import adopted, is_dataset, is_xarray, measured
from dqlm_jax.data.zones import in_named_zone

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
LIMIT = re.compile(r"(?i)\s*(?:([<>≤≥])=?\s*([+-]?[\d.,]+(?:e[+-]?\d+)?)|<\s*[a-z]{2,4}|bdl|bql)\s*")
"""A value beyond what an instrument can tell: its side and the limit, or a word for one that is below."""


@runtime_checkable
class _Indexed(Protocol):
    index: object


def as_times(index: pd.Index) -> pd.Index | None:
    """An index as dates or numbers; None if it only labels rows."""
    if isinstance(index, pd.MultiIndex):
        raise InputError("The series has a MultiIndex. Select one series, or use dq.fit_panel for many.")
    if isinstance(index, pd.CategoricalIndex) and index.categories.dtype.kind == "M":
        index = index.astype(index.categories.dtype)
    index = adopted(index)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Index(index.total_seconds())
    if isinstance(index, pd.DatetimeIndex):
        return in_named_zone(index)
    if cf.system_of(index) is not None and all(map(cf.is_date, index)):
        return cf.as_index(index)
    if pd.api.types.is_numeric_dtype(index):
        values = index.to_numpy(float, na_value=np.nan)
        return pd.Index(
            values.astype(np.int64) if np.all((values == np.rint(values)) & (np.abs(values) < 2**62)) else values
        )
    labels = index.astype(str)
    if labels.str.fullmatch(r"\d{1,6}").all():
        return labels.astype(np.int64)
    if not labels.str.contains(r"\d{4}|\d+[/.-]\d+[/.-]\d+").any():
        return None
    from dqlm_jax.data.times.column import parse_times

    return as_times(parse_times(pd.Series(labels, name="the index")))


def _only(names: Iterable[Hashable], kind: str) -> Hashable:
    every = list(names)
    if len(every) != 1:
        raise InputError(f"y has the {kind} {', '.join(map(str, every[:8]))}. Pass one of them, or use dq.fit_panel.")
    return every[0]


def as_series(y: object) -> pd.Series:
    """One series. Where it has no times, the index is the default `RangeIndex`."""
    y = adopted(y)
    if isinstance(y, pd.Series):
        return y
    if is_xarray(y):
        y = y[_only(measured(y).data_vars, "variables")] if is_dataset(y) else y
        y = y.squeeze(drop=True) if y.ndim > 1 else y
        if y.ndim != 1:
            raise InputError("An xarray series has one dimension, its time. Use dq.fit_panel for a cube.")
        return pd.Series(y.values, y.get_index(y.dims[0]), name=y.name)
    if isinstance(y, pd.DataFrame):
        frame = by_dates(as_frame(y))
        return frame[_only(frame.columns, "columns")]
    if y is None or isinstance(y, str | bytes | Mapping):
        raise InputError(f"y must be a series, an array or a list of numbers; got {type(y).__name__}.")
    try:
        array = np.asarray(y)
    except ValueError as error:
        raise InputError("y must be a flat sequence of numbers.") from error
    if array.size != max(array.shape, default=1) and array.size:
        raise InputError(f"y has shape {array.shape}. Pass one series, or use dq.fit_panel for many.")
    return pd.Series(array.reshape(-1))


def _as_column(values: object) -> pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray:
    """One entry of a mapping. Another library's column has no index of its own to align on."""
    own = adopted(values)
    if isinstance(own, pd.DataFrame) or is_xarray(own):
        own = as_series(own)
    if isinstance(own, pd.Series):
        dated = isinstance(own.index, pd.DatetimeIndex)
        return own if dated or (isinstance(values, _Indexed) and isinstance(values.index, pd.Index)) else own.array
    return own if isinstance(own, pd.Index) else np.atleast_1d(np.asanyarray(own))


def _frame(X: object, names: tuple[str, ...]) -> pd.DataFrame:
    if is_xarray(X):
        X = X.to_dataframe() if is_dataset(X) else X.to_pandas()
    if isinstance(X, pd.Series):
        return X.to_frame(names[0] if len(names) == 1 and X.name is None else X.name)
    if isinstance(X, pd.DataFrame):
        return X
    try:
        if isinstance(X, Mapping):
            return pd.DataFrame({key: _as_column(values) for key, values in X.items()})
        frame = pd.DataFrame(np.asarray(X))
        named = len(names) == frame.shape[1] and not all(name.isdigit() for name in names)
        return frame.set_axis(list(names), axis=1) if named else frame
    except ValueError as error:
        raise InputError(f"X must be a table, a mapping of equally long columns or a 2-D array: {error}") from error


def as_frame(X: object, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """A table with text column names. One without an index of times is indexed by its only date column, if any."""
    frame = _frame(adopted(X), names)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    dates = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(dates[0]) if len(dates) == 1 and is_default(frame.index) else frame


def by_dates(frame: pd.DataFrame, wanted: pd.Index | None = None) -> pd.DataFrame:
    """Index a table by its column of dates, where sorting or filtering has left it an index of row labels.

    Among several, or dates that are still text, the column is the one that holds every time of `wanted`.
    """
    if wanted is not None and not isinstance(wanted, pd.DatetimeIndex):
        return frame
    typed = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)]
    text = [name for name, first in frame.iloc[:1].items() if len(first) and _ISO_DATE.match(str(first.iloc[0]))]
    if not (typed or text) or frame.index.nlevels > 1 or isinstance(as_times(frame.index), pd.DatetimeIndex):
        return frame
    if len(typed) == 1 and (wanted is None or frame[typed[0]].is_unique):
        return frame.set_index(typed[0])
    holding = []
    for name in dict.fromkeys(typed + text) if wanted is not None else ():
        with suppress(InputError):
            times = as_times(pd.Index(frame[name]))
            holding += [name] * (isinstance(times, pd.DatetimeIndex) and times.is_unique and _holds(times, wanted))
    return frame.set_index(holding[0]) if len(holding) == 1 else frame


def _holds(times: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> bool:
    return bool((wanted.tz_localize(None) if times.tz is None else wanted).isin(times).all())


def is_default(index: pd.Index) -> bool:
    """Whether an index only counts rows from 0."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _about_text(text: str, count: int) -> tuple[str, str]:
    """What stands where a number should, and the remedy."""
    reading = " in dq.read_table" * in_python()
    if LIMIT.fullmatch(text):
        return f"the detection limit {text!r}", (
            f"Say what such values ({count:,} in all) stand for{reading}: {spelt('censored', 'half')} takes half the "
            f"limit, and the other choices are limit, zero and missing (as does {spelt('na_values', [text])})."
        )
    mark = f"mark it missing with {spelt('na_values', [text[:80]])}{reading}"
    return f"the text {text[:80]!r}", "Correct it, " + "make it NaN, " * in_python() + f"or {mark}."


def as_floats(values: pd.Series, what: str) -> np.ndarray:
    """Floats with NaN for missing. Text and infinities are refused, naming the first."""

    def refuse(row: int, problem: str, remedy: str) -> InputError:
        where = f"row {row}" + ("" if is_default(values.index) else f" ({show(values.index[row])})")
        return InputError(f"{what} has {problem} at {where}. {remedy}")

    if values.dtype.kind in "Mmc":
        raise InputError(f"{what} holds {values.dtype} values, not real numbers.")
    numbers = values
    if values.dtype.kind not in "fiub":
        with quietly():
            numbers = pd.to_numeric(values.astype(object), errors="coerce")
    floats: np.ndarray = numbers.to_numpy(float, na_value=np.nan, copy=True)
    if (text := np.isnan(floats)).any():
        text &= values.notna().to_numpy()
    if text.any():
        text &= ~values.astype(str).str.strip().str.lower().isin(["", "nan"]).to_numpy()
    if text.any():
        row = int(text.argmax())
        raise refuse(row, *_about_text(str(values.iloc[row]), int(text.sum())))
    if np.isinf(floats).any():
        raise refuse(int(np.isinf(floats).argmax()), "an infinite value", "Make it NaN to mark it missing.")
    return floats


def as_numbers(values: object, what: str, flat: bool = True) -> np.ndarray:
    """Floats of any shape, with NaN for missing. If `flat`, a table of one column is a series."""
    values = adopted(values)
    if isinstance(values, pd.DataFrame):
        frame = as_frame(values)
        values = frame.iloc[:, 0] if flat and frame.shape[1] == 1 else frame
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} must be an array of numbers, with rows of equal length.") from error
    return as_floats(pd.Series(array.ravel()), what).reshape(array.shape)
