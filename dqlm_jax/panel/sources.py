"""Cut a long table, a wide table or a cube into chunks of series."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, unknown, warn
from dqlm_jax.base.options import either
from dqlm_jax.base.padding import padded_length
from dqlm_jax.data.convert import as_frame, as_times
from dqlm_jax.data.foreign import adopted, is_dataset, is_xarray
from dqlm_jax.model.columns import any_columns
from dqlm_jax.panel.cube_reader import CubeReader, Region, regions

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike


_BUDGET = 5e8
"""The bytes that reading a cube may take, unless the caller says."""


class Member(NamedTuple):
    name: Hashable
    y: pd.Series
    X: pd.DataFrame | None
    future: pd.DataFrame | None


class Names(NamedTuple):
    """The columns of a long table."""

    id: str
    time: str
    value: str


@dataclass(frozen=True)
class LongChunk:
    """The rows of some series, indexed by time, each series in one run."""

    rows: pd.DataFrame
    names: Names
    future: pd.DataFrame | None

    def members(self) -> Iterator[Member]:
        key, value = self.names.id, self.names.value
        futures = {} if self.future is None else dict(list(self.future.groupby(key, sort=False, observed=True)))
        for name, rows in self.rows.groupby(key, sort=False, observed=True):
            X = rows.drop(columns=[key, value]) if rows.shape[1] > 2 else None
            yield Member(name, rows[value].rename(str(name)), X, futures.get(name))


@dataclass(frozen=True)
class WideChunk:
    """Series as the columns of an array. For a cube, `values` has time first and may still be lazy."""

    values: ArrayLike | None
    time: pd.Index
    labels: Sequence[Hashable]
    region: dict[Hashable, slice] | None = None

    def members(self) -> Iterator[Member]:
        table = pd.DataFrame(np.asarray(self.values).reshape(len(self.time), -1), self.time)
        for name, (_, column) in zip(self.labels, table.items(), strict=True):
            yield Member(name, column.rename(str(name)), None, None)


Chunk = LongChunk | WideChunk
Capacity = Callable[[int], int]
"""How many series of a given length a chunk may hold."""


@dataclass(frozen=True)
class Source:
    count: int
    chunks: Sequence[Callable[[], Chunk]]
    """Each makes its chunk when called, so that only those in hand take memory."""
    order: pd.Index | None = None
    """The series' names as given."""
    cube: xr.DataArray | None = None
    block: dict[Hashable, int] | None = None
    reader: CubeReader | None = None
    unused: Sequence[str] = ()
    """The columns of a long table that were not asked for, though they change within a series."""

    def tell_unused(self) -> None:
        if self.unused:
            warn(
                f"The model does not use {either(self.unused, 'or')}. Name the columns that are known ahead in "
                "regressors (--regressors), or pass regressors=[] to use none."
            )

    def close(self) -> None:
        if self.reader is not None:
            self.reader.close()


def _indexed(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    times = as_times(pd.Index(frame[column]))
    if times is None:
        raise InputError(f"Column {column!r} must hold dates or numbers.")
    return frame.drop(columns=column).set_axis(times)


def _rows_by(codes: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the rows of some series, at a cost that does not grow with the number of the others."""
    rows = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes, np.arange(count + 1), sorter=rows)
    return lambda members: np.concatenate([rows[edges[i] : edges[i + 1]] for i in members])


def _changes(column: pd.Series, codes: np.ndarray) -> bool:
    try:
        values = pd.factorize(column)[0]
    except TypeError:
        return False
    own = np.zeros(codes.max(initial=0) + 1, values.dtype)
    own[codes] = values
    return bool((own[codes] != values).any())


def _long(frame: pd.DataFrame, names: Names, inputs: list[str], future: object, capacity: Capacity) -> Source:
    for name in names:
        if name not in frame:
            raise unknown("column", name, frame.columns)
    codes, order = pd.factorize(frame[names.id])
    unused = [str(name) for name, column in frame.items() if name not in (*names, *inputs) and _changes(column, codes)]
    frame = frame[list(dict.fromkeys([*names, *(name for name in inputs if name in frame)]))]
    if (codes < 0).any():
        raise InputError(f"Row {int(codes.argmin())} has no {names.id}. Give it one, or drop the row.")
    if frame[names.time].dtype.kind == "O":
        distinct, labels = pd.factorize(frame[names.time], use_na_sentinel=False)
        frame = frame.assign(**{names.time: _indexed(pd.DataFrame({names.time: labels}), names.time).index[distinct]})
    rows_of, lengths = _rows_by(codes, len(order)), np.bincount(codes)
    # Series of one length share most work, and so go together.
    by_length, buckets = np.argsort(lengths, kind="stable"), np.array([padded_length(int(n)) for n in lengths])
    later = None if future is None else _flat(future)
    later = _indexed(later, names.time) if later is not None and names.id in later and names.time in later else None
    later_rows_of = _rows_by(codes[:0] if later is None else pd.Index(order).get_indexer(later[names.id]), len(order))

    def make(members: np.ndarray) -> LongChunk:
        own = None if later is None else later.iloc[later_rows_of(members)]
        return LongChunk(_indexed(frame.iloc[rows_of(members)], names.time), names, own)

    groups = [
        alike[first : first + capacity(int(bucket))]
        for bucket in np.unique(buckets)
        for alike in [by_length[buckets[by_length] == bucket]]
        for first in range(0, len(alike), capacity(int(bucket)))
    ]
    return Source(len(order), [partial(make, group) for group in groups], pd.Index(order), unused=unused)


def _wide(frame: pd.DataFrame, capacity: Capacity) -> Source:
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")

    def make(columns: slice) -> WideChunk:
        return WideChunk(frame.iloc[:, columns].to_numpy(), frame.index, list(frame.columns[columns]))

    size = capacity(len(frame))
    return Source(
        frame.shape[1], [partial(make, slice(i, i + size)) for i in range(0, frame.shape[1], size)], frame.columns
    )


def _variable(data: xr.Dataset, name: str | None) -> xr.DataArray:
    if name is None and len(data.data_vars) != 1:
        raise InputError(f"Say which variable to fit: {', '.join(map(str, data.data_vars))}.")
    if name is not None and name not in data:
        raise unknown("variable", name, data.data_vars)
    return data[name or next(iter(data.data_vars))]


def _cube(cube: xr.DataArray, time: Hashable, capacity: Capacity, budget: float) -> Source:
    time = time or next((dim for dim in cube.dims if cube[dim].dtype.kind == "M" and "time" not in cube.dims), "time")
    if time not in cube.dims:
        raise unknown("time dimension", time, cube.dims)
    if cube.ndim < 2:
        raise InputError("The array has only a time dimension. Use dq.fit for one series.")
    cube = cube.transpose(time, ...)
    space, room, block = cube.dims[1:], capacity(cube.sizes[time]), {}
    for dim in reversed(space):
        block[dim] = max(min(room, max(cube.chunksizes.get(dim, [cube.sizes[dim]]))), 1)
        room //= block[dim]

    reader = CubeReader(cube, block, budget)

    def make(region: Region) -> WideChunk:
        labels = (
            cube[dim][at].values.tolist() if dim in cube.coords else range(at.start, at.stop)
            for dim, at in region.items()
        )
        return WideChunk(reader.values(region), cube.get_index(time), list(itertools.product(*labels)), region)

    chunks = [partial(make, region) for region in regions({dim: cube.sizes[dim] for dim in space}, block)]
    return Source(cube.size // max(cube.sizes[time], 1), chunks, None, cube, block, reader)


def _flat(data: object) -> pd.DataFrame:
    """A table with any named index as columns."""
    frame = (
        data if isinstance(data, pd.DataFrame) else data.to_frame() if isinstance(data, pd.Series) else as_frame(data)
    )
    return frame.reset_index() if any(name is not None and name not in frame for name in frame.index.names) else frame


def named_regressors(regressors: object, data: object, model: object, X: object) -> list[str]:
    """Checked against the table."""
    if regressors is None or not (names := any_columns("regressors", regressors)):
        return []
    if model is not None or X is not None:
        raise InputError(
            "regressors names a long table's columns for the automatic model, and goes with no model or X."
        )
    columns = () if is_xarray(data) else _flat(adopted(data)).columns
    return [choice("column", name, map(str, columns)) for name in names]


def open_source(
    data: object,
    id_: str | None,
    time: str | None,
    value: str | None,
    inputs: list[str],
    future: object,
    capacity: Capacity,
    budget: float = _BUDGET,
) -> Source:
    if is_xarray(data):
        return _cube(_variable(data, value) if is_dataset(data) else data, time, capacity, budget)
    data = adopted(data)
    frame = _flat(data)
    if id_ is not None or "unique_id" in frame:
        dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
        time = time or ("ds" if "ds" in frame or len(dated) != 1 else dated[0])
        return _long(frame, Names(id_ or "unique_id", time, value or "y"), inputs, future, capacity)
    if time is not None and time not in frame:
        raise unknown("column", time, frame.columns)
    time = time or next((name for name, dtype in frame.dtypes.items() if dtype.kind == "M" or name == "ds"), None)
    frame = _indexed(frame, time) if time is not None else data if isinstance(data, pd.DataFrame) else frame
    if not frame.index.is_unique:
        raise InputError(
            "Times are repeated, so this is no wide table. If it is a long one, name its id_column (--id)."
        )
    return _wide(frame, capacity)
