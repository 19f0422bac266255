"""From a long or a wide table, and regressors in any form, to wide tables with one column a series."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from dqlm_jax.base.errors import InputError, alike, unknown
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.calendar import show
from dqlm_jax.data.convert import as_frame, as_times, by_dates, is_default
from dqlm_jax.data.foreign import adopted, is_dataset, is_xarray
from dqlm_jax.data.long import Names, flat, indexed
from dqlm_jax.data.resampling import Resampling, resampled_columns

BySeries = dict[str, pd.DataFrame | pd.Series]
"""Wide tables; or for a column that does not change over time, its value for each series."""


class Periods(NamedTuple):
    """How rows become periods: `values(name, rows)` for a series, and by `how` from `origin` for its regressors."""

    values: Callable[[Hashable, pd.Series], pd.Series]
    how: Resampling
    origin: object


class Regressors(NamedTuple):
    own: BySeries
    common: object
    """Any table of one series' regressors, or None."""


def names_of(frame: pd.DataFrame, names: Names) -> pd.Index:
    """The series of each row. Several ids are joined by a slash."""
    names.check(frame)
    ids = frame[names.ids[0]]
    for more in names.ids[1:]:
        ids = ids.astype(str) + "/" + frame[more].astype(str)
    return pd.Index(ids.to_numpy(), tupleize_cols=False)


def _each(frame: pd.DataFrame, names: Names) -> dict[Hashable, pd.DataFrame]:
    """Each series' rows, by time."""
    codes, order = pd.factorize(names_of(frame, names))
    rows = indexed(frame.drop(columns=names.ids), names.time)
    return {order[code]: own for code, own in rows.groupby(codes)}


def _side_by_side(each: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    for name, own in each.items():
        if not own.index.is_unique:
            raise InputError(
                f"Series {str(name)!r} has the time {show(own.index[own.index.duplicated()][0])} more than once. "
                f"Combine such rows with {spelt('aggregate', 'mean')}, or name more columns in {spelt('id_column')}."
            )
    wide = pd.concat(list(each.values()), axis=1, ignore_index=True, sort=True)
    return wide.set_axis(pd.Index(list(each), tupleize_cols=False), axis=1)


def _by_period(column: pd.Series, name: str, periods: Periods | None) -> pd.Series:
    if periods is None or (times := as_times(column.index)) is None or is_default(times):
        return column
    return resampled_columns(column.set_axis(times).to_frame(name), periods.how, periods.origin)[name]


def _long_columns(each: Mapping[Hashable, pd.DataFrame], needs: Collection[str], periods: Periods | None) -> BySeries:
    found = {name: own for name in needs if (own := alike(name, next(iter(each.values())))) is not None}
    return {
        name: _side_by_side({series: _by_period(rows[own], name, periods) for series, rows in each.items()})
        for name, own in found.items()
    }


def as_wide(data: object) -> pd.DataFrame:
    """Indexed by its times, with the columns' names as they were given."""
    data = adopted(data)
    if is_xarray(data) and not is_dataset(data) and data.ndim == 2 and "time" in data.dims:
        data = data.transpose("time", ...).to_pandas()
    frame = by_dates(as_frame(data))
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    given = {str(name): name for name in data.columns} if isinstance(data, pd.DataFrame) else {}
    return frame.set_axis(pd.Index([given.get(name, name) for name in frame], tupleize_cols=False), axis=1)


def of_series(table: pd.DataFrame, names: pd.Index, what: str) -> pd.DataFrame:
    """With exactly these columns. Unnamed ones are taken in order, and a series that has none is missing."""
    wanted, own = [str(name) for name in names], [str(name) for name in table.columns]
    if own == [str(k) for k in range(len(names))] and set(own) != set(wanted):
        return table.set_axis(names, axis=1)
    if what and (strangers := [name for name in own if name not in set(wanted)]):
        raise unknown(what, strangers[0], wanted)
    return table.set_axis(own, axis=1).reindex(columns=wanted).set_axis(names, axis=1)


def is_long(data: object, names: Names | None) -> bool:
    frame = None if is_xarray(data) else adopted(data)
    if names is None or not isinstance(frame, pd.DataFrame):
        return False
    return set(names.ids) <= {*frame.columns, *frame.index.names}


def values_of(
    data: object, names: Names | None, needs: Collection[str], periods: Periods | None
) -> tuple[pd.DataFrame, BySeries]:
    """The series, and those of the needed columns that a long table has beside them."""
    if names is None:
        wide = as_wide(data)
        if periods is None:
            return wide, {}
        return _side_by_side({name: periods.values(name, own) for name, own in wide.items()}), {}
    frame = flat(adopted(data))
    if lacking := [name for name in (names.time, names.value) if name not in frame]:
        raise unknown("column", lacking[0], frame.columns)
    if not len(frame):
        return pd.DataFrame(), {}
    each = _each(frame, names)
    values = {name: rows[names.value] for name, rows in each.items()}
    values = values if periods is None else {name: periods.values(name, own) for name, own in values.items()}
    return _side_by_side(values), _long_columns(each, needs, periods)


def _names_all(index: pd.Index, series: pd.Index) -> bool:
    """Numbers may as well be times, so they must be the series and no more. A count from 0 is one of rows."""
    if is_default(index) or not index.is_unique or (is_numeric_dtype(index) and len(index) != len(series)):
        return False
    return bool(series.astype(str).isin(index.astype(str)).all())


def by_series(X: object, series: pd.Index, fixed: Collection[str]) -> object:
    """With the series' names on what has one value for each: the columns of a table that they index, and in order the
    entries of a dict that are `fixed` over time."""
    if is_xarray(X):
        return X
    if isinstance(X := adopted(X), pd.DataFrame) and _names_all(X.index, series):
        return dict(X.items())
    if not isinstance(X, Mapping):
        return X

    def labelled(value: Any) -> object:
        is_plain = is_default(value.index) if isinstance(value, pd.Series) else not isinstance(value, Mapping)
        fits = is_plain and np.shape(value) in ((), series.shape)
        return dict(zip(series, np.broadcast_to(value, series.shape), strict=True)) if fits else value

    return {name: labelled(adopted(value)) if str(name) in fixed else value for name, value in X.items()}


def regressors_of(
    X: object, names: Names | None, series: pd.Index, needs: Collection[str], periods: Periods | None
) -> Regressors:
    """`X` is a table that all series share, a long table, or a mapping whose entries may each differ by series."""
    if names is not None and is_long(X, names):
        frame = flat(adopted(X))
        if names.time in frame:
            return Regressors(_long_columns(_each(frame, names), needs, periods), None)
        rows = frame.set_axis(names_of(frame, names))
        if not rows.index.is_unique:
            raise unknown("column", names.time, frame.columns)
        return Regressors({name: rows[own] for name in needs if (own := alike(name, frame)) is not None}, None)
    if not isinstance(X, Mapping) or is_xarray(X):
        return Regressors({}, X)
    found: BySeries = {}
    for name, given in ((str(name), given) for name, given in X.items() if str(name) in needs):
        value: Any = adopted(given)
        if isinstance(value, Mapping) or (isinstance(value, pd.Series) and _names_all(value.index, series)):
            found[name] = pd.Series(value)
        elif np.ndim(value) == 2 and (wide := as_wide(value)).shape[1] > 1:
            each = {column: _by_period(values, name, periods) for column, values in wide.items()}
            found[name] = wide if periods is None else _side_by_side(each)
    return Regressors(found, {name: value for name, value in X.items() if str(name) not in found} or None)
