"""Other libraries' tables and columns as pandas objects, and masked values as NaN."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, require

if TYPE_CHECKING:
    import narwhals as nw
    import pyarrow as pa
    import xarray as xr
    from typing_extensions import TypeIs


# These know a library's objects without importing it.
@runtime_checkable
class _Labelled(Protocol):
    dims: object


@runtime_checkable
class _Dataset(Protocol):
    data_vars: object


@runtime_checkable
class _DaskCollection(Protocol):
    def __dask_graph__(self) -> object: ...
    def compute(self) -> object: ...


@runtime_checkable
class _ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


@runtime_checkable
class _ArrowArray(Protocol):
    def __arrow_c_array__(self) -> object: ...


def is_xarray(value: object) -> TypeIs[xr.DataArray | xr.Dataset]:
    return isinstance(value, _Labelled)


def is_dataset(value: xr.DataArray | xr.Dataset) -> TypeIs[xr.Dataset]:
    return isinstance(value, _Dataset)


def measured(data: xr.Dataset) -> xr.Dataset:
    """Without the variables that only describe others: the bounds of cells and times, and constants such as a `crs`."""
    notes = [own.attrs | own.encoding for own in data.variables.values()]
    bounds = {str(own[key]) for own in notes for key in ("bounds", "climatology") if key in own}
    bounds |= {str(x) for x, own in data.items() if str(x).endswith(("bnds", "bounds")) and own.shape[-1:] == (2,)}
    return data.drop_vars([name for name, own in data.items() if name in bounds or not own.ndim])


def adopted(value: object) -> object:
    """A table or column as pandas with NumPy types, and a masked array as a plain one. The rest is left alone.

    Lazy tables are computed and streams are used up, so a caller that reads its input twice adopts it first.
    """
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _numpy_backed(value)
    if value is None or isinstance(value, str | float | int | dict) or is_xarray(value):
        return value
    if isinstance(value, _DaskCollection):
        return adopted(value.compute())  # narwhals would drop the index
    if isinstance(value, list | tuple):
        return _unmasked(np.ma.stack(value)) if any(map(np.ma.isMaskedArray, value)) else value
    if isinstance(value, np.ndarray):
        return _unmasked(value) if isinstance(value, np.ma.MaskedArray) else value
    return _from_other_library(value)


def _unmasked(array: np.ma.MaskedArray) -> np.ndarray | pd.DataFrame:
    if array.dtype.names:
        return pd.DataFrame({name: _unmasked(array[name]) for name in array.dtype.names})
    if array.dtype.kind in "Mm":
        return array.filled(array.dtype.type("NaT"))
    return np.where(np.ma.getmaskarray(array), np.nan, array.data.astype(float if array.dtype.kind in "fiub" else "O"))


def _numpy_backed(value: pd.DataFrame | pd.Series | pd.Index) -> pd.DataFrame | pd.Series | pd.Index:
    """Arrow's types lack much of pandas' date arithmetic, and Parquet's dates arrive as Python objects."""

    def needs_work(part: pd.Series | pd.Index) -> bool:
        dates = part.dtype == object and pd.api.types.infer_dtype(part) == "date"
        return dates or isinstance(part.dtype, pd.ArrowDtype)

    def plain(part: pd.Series | pd.Index) -> pd.api.extensions.ExtensionArray:
        if part.dtype == object:
            return pd.to_datetime(part.to_numpy(), errors="coerce").array
        column: pd.Series = _from_other_library(part.array.__arrow_array__())
        return column.array

    if isinstance(value, pd.MultiIndex):
        return value.set_levels([_numpy_backed(level) for level in value.levels])
    if isinstance(value, pd.Index):
        return pd.Index(plain(value), name=value.name) if needs_work(value) else value
    value = value.set_axis(_numpy_backed(value.index)) if value.index.nlevels > 1 or needs_work(value.index) else value
    if isinstance(value, pd.Series):
        return pd.Series(plain(value), value.index, name=value.name) if needs_work(value) else value
    places = [i for i, dtype in enumerate(value.dtypes) if dtype.kind == "O" or isinstance(dtype, pd.ArrowDtype)]
    value = value.copy(deep=False)
    for place in places:
        if needs_work(value.iloc[:, place]):
            value.isetitem(place, plain(value.iloc[:, place]))
    return value


def _from_other_library(value: Any) -> object:
    import narwhals as nw

    try:
        wrapped = nw.from_native(value, allow_series=True, pass_through=True)
        if wrapped is value and isinstance(value, _ArrowStream | _ArrowArray):
            wrapped = nw.from_native(_from_arrow_interface(value), allow_series=True)
        if isinstance(wrapped, nw.LazyFrame):
            wrapped = wrapped.collect()
        if isinstance(wrapped, nw.Series):
            return _column(wrapped)
        if not isinstance(wrapped, nw.DataFrame):
            return value
        frame = pd.DataFrame({name: _column(wrapped.get_column(name)) for name in wrapped.columns})
    except nw.exceptions.NarwhalsError as error:
        raise InputError(f"This {type(value).__name__} cannot be read as a table: {error}") from error
    return _with_stored_index(frame, wrapped.to_native().schema) if wrapped.implementation.is_pyarrow() else frame


def _with_stored_index(frame: pd.DataFrame, schema: pa.Schema) -> pd.DataFrame:
    """Arrow's schema describes the pandas table that it was made from: its periods, and its index or range."""
    described = schema.pandas_metadata or {}
    stored = described.get("index_columns", [])
    for column in described.get("columns", ()):
        name, kind = column["field_name"], str(column["numpy_type"])
        if kind.startswith("period[") and name in frame and frame[name].dtype.kind in "if":
            ordinals = frame[name].astype("Int64").to_numpy(np.int64, na_value=pd.NaT.value)
            frame[name] = pd.PeriodIndex.from_ordinals(ordinals, freq=pd.PeriodDtype(kind).freq)
    if len(stored) == 1 and isinstance(stored[0], dict):
        index = pd.RangeIndex(*(stored[0][key] for key in ("start", "stop", "step")), name=stored[0]["name"])
        return frame.set_axis(index) if len(index) == len(frame) else frame
    names = [name for name in stored if name in frame]
    frame = frame.set_index(names) if names else frame
    return frame.rename_axis(None) if names == ["__index_level_0__"] else frame


def _from_arrow_interface(value: _ArrowStream | _ArrowArray) -> pa.ChunkedArray | pa.Table:
    arrow = require("pyarrow", "parquet")
    column = arrow.chunked_array(value if isinstance(value, _ArrowStream) else [arrow.array(value)])
    if not arrow.types.is_struct(column.type):
        return column
    return arrow.Table.from_arrays(column.flatten(), names=[field.name for field in column.type])


def _column(column: nw.Series[Any]) -> pd.Series:
    """By way of NumPy, since `to_pandas` needs pyarrow even for polars."""
    import narwhals as nw

    dtype, missing = column.dtype, column.is_null().to_numpy()
    if dtype == nw.Decimal or (dtype == nw.Boolean and missing.any()):
        column = column.cast(nw.Float64)
    values = pd.Series(column.to_numpy(), name=column.name or None, copy=True)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        values = values.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    # Arrow gives a dictionary's nulls as one of its entries.
    return values.mask(missing) if missing.any() else values
