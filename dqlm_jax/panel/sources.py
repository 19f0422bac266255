"""Cut a long table, a wide table or a cube into chunks of series."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, alike, named, unknown, warn
from dqlm_jax.base.options import either
from dqlm_jax.base.padding import padded_length
from dqlm_jax.base.spelling import in_python, spelt
from dqlm_jax.data.calendar import are_dates
from dqlm_jax.data.foreign import adopted, is_dataset, is_xarray, measured
from dqlm_jax.data.long import Key, Names, columns_of, flat, indexed, not_wide
from dqlm_jax.data.resampling import ENDS
from dqlm_jax.model.columns import any_columns
from dqlm_jax.panel.cube_reader import CubeReader, Region, regions

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike


_BUDGET = 5e8
"""The bytes that reading a cube may take, unless the caller says."""


def with_names(table: pd.DataFrame, key: Key, names: Sequence[Hashable], rows: ArrayLike = 1) -> pd.DataFrame:
    """`table`, changed to have its series' names first. Each has so many `rows`."""
    each = [names] if isinstance(key, str) else list(zip(*names, strict=True)) or [()] * len(key)
    for place, (column, own) in enumerate(zip(columns_of(key), each, strict=True)):
        table.insert(place, column, pd.Index(list(own), tupleize_cols=False).repeat(rows))
    return table


def names_in(table: pd.DataFrame, key: Key) -> pd.Index:
    return pd.Index(table[key]) if isinstance(key, str) else pd.MultiIndex.from_frame(table[list(key)])


class Member(NamedTuple):
    name: Hashable
    y: pd.Series
    X: pd.DataFrame | None
    future: pd.DataFrame | None


@dataclass(frozen=True)
class LongChunk:
    """The rows of some series, indexed by time, each series in one run."""

    rows: pd.DataFrame
    names: Names
    future: pd.DataFrame | None

    def members(self) -> Iterator[Member]:
        ids, value = self.names.ids, self.names.value
        key = ids if len(ids) > 1 else ids[0]
        futures = {} if self.future is None else dict(list(self.future.groupby(key, sort=False, observed=True)))
        for name, rows in self.rows.groupby(key, sort=False, observed=True):
            X = rows.drop(columns=[*ids, value]) if rows.shape[1] > len(ids) + 1 else None
            yield Member(name, rows[value].rename(str(name)), X, futures.get(name))


@dataclass(frozen=True)
class WideChunk:
    """Series as the columns of an array. For a cube, `values` has time first and may still be lazy."""

    values: ArrayLike | None
    time: pd.Index
    labels: Sequence[Hashable]
    region: dict[Hashable, slice] | None = None
    ends: bool = False
    """Whether the times end their periods."""

    def members(self) -> Iterator[Member]:
        table = pd.DataFrame(np.asarray(self.values).reshape(len(self.time), -1), self.time)
        table.attrs = {ENDS: True} if self.ends else {}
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
    attrs: Mapping[Hashable, object] | None = None
    """Of the data set that the cube is from."""
    key: Key = "unique_id"
    unused: Sequence[str] = ()
    """The columns of a long table that were not asked for, though they change within a series."""

    def tell_unused(self) -> None:
        if self.unused:
            warn(
                f"The model does not use {either(self.unused, 'or')}. Name the columns that are known ahead in "
                f"{spelt('regressors')}, or pass {spelt('regressors', [] if in_python() else 'none')} to use none."
            )

    def close(self) -> None:
        if self.reader is not None:
            self.reader.close()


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


def _coded(frame: pd.DataFrame, names: Names) -> tuple[np.ndarray, pd.Index]:
    """The series of each row, and their names in the order given."""
    if isinstance(names.id, str):
        codes, order = pd.factorize(frame[names.id])
        return codes, pd.Index(order)
    codes = frame.groupby(names.ids, sort=False, observed=True).ngroup().to_numpy()
    return codes, names_in(frame.iloc[np.unique(codes, return_index=True)[1]], names.id)


def _long(frame: pd.DataFrame, names: Names, inputs: list[str], future: object, capacity: Capacity) -> Source:
    names.check(frame)
    codes, order = _coded(frame, names)
    read = [*names.ids, names.time, names.value, *filter(None, (alike(name, frame) for name in inputs))]
    unused = [str(name) for name, column in frame.items() if name not in read and _changes(column, codes)]
    frame = frame[list(dict.fromkeys(read))]
    if frame[names.time].dtype.kind == "O":
        distinct, labels = pd.factorize(frame[names.time], use_na_sentinel=False)
        frame = frame.assign(**{names.time: indexed(pd.DataFrame({names.time: labels}), names.time).index[distinct]})
    rows_of, lengths = _rows_by(codes, len(order)), np.bincount(codes)
    # Series of one length share most work, and so go together.
    by_length, buckets = np.argsort(lengths, kind="stable"), np.array([padded_length(int(n)) for n in lengths])
    later = None if future is None else flat(future)
    later = indexed(later, names.time) if later is not None and {*names.ids, names.time} <= set(later) else None
    later_rows_of = _rows_by(codes[:0] if later is None else order.get_indexer(names_in(later, names.id)), len(order))

    def make(members: np.ndarray) -> LongChunk:
        own = None if later is None else later.iloc[later_rows_of(members)]
        return LongChunk(indexed(frame.iloc[rows_of(members)], names.time), names, own)

    groups = [
        alike[first : first + capacity(int(bucket))]
        for bucket in np.unique(buckets)
        for alike in [by_length[buckets[by_length] == bucket]]
        for first in range(0, len(alike), capacity(int(bucket)))
    ]
    return Source(len(order), [partial(make, group) for group in groups], order, key=names.id, unused=unused)


def _wide(frame: pd.DataFrame, capacity: Capacity) -> Source:
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")

    def make(columns: slice) -> WideChunk:
        return WideChunk(
            frame.iloc[:, columns].to_numpy(), frame.index, list(frame.columns[columns]), None, ENDS in frame.attrs
        )

    size = capacity(len(frame))
    return Source(
        frame.shape[1], [partial(make, slice(i, i + size)) for i in range(0, frame.shape[1], size)], frame.columns
    )


def _variable(data: xr.Dataset, name: str | None) -> xr.DataArray:
    if name is None and len(own := measured(data).data_vars) != 1:
        raise InputError(f"Say which variable to fit with {spelt('value_column')}: {', '.join(map(str, own))}.")
    return data[next(iter(own)) if name is None else name if name in data else named("variable", name, data.data_vars)]


def _cube(cube: xr.DataArray, time: Hashable, capacity: Capacity, budget: float) -> Source:
    time = time or next(
        (dim for dim in cube.dims if "time" not in cube.dims and are_dates(cube.get_index(dim))), "time"
    )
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


def named_regressors(regressors: object, data: object, model: object, X: object) -> list[str]:
    """Checked against the table."""
    if regressors is None or not (names := any_columns("regressors", regressors)):
        return []
    if model is not None or X is not None:
        raise InputError(
            "regressors names a long table's columns for the automatic model, and goes with no model or X."
        )
    columns = () if is_xarray(data) else flat(adopted(data)).columns
    return [named("column", name, map(str, columns)) for name in names]


def open_source(
    data: object,
    id_: str | Sequence[str] | None,
    time: str | None,
    value: str | None,
    inputs: list[str],
    future: object,
    capacity: Capacity,
    budget: float = _BUDGET,
    repeats: bool = False,
) -> Source:
    """`repeats` says that a wide table's times may be repeated, as they are to be aggregated."""
    if is_xarray(data):
        source = _cube(_variable(data, value) if is_dataset(data) else data, time, capacity, budget)
        return replace(source, attrs=data.attrs) if is_dataset(data) else source
    data = adopted(data)
    frame = flat(data)
    if (names := Names.of(frame, id_, time, value)) is not None:
        return _long(frame, names, inputs, future, capacity)
    time = None if time is None else named("column", time, frame.columns)
    time = time or next((name for name, column in frame.items() if are_dates(column) or name == "ds"), None)
    frame = indexed(frame, time) if time is not None else data if isinstance(data, pd.DataFrame) else frame
    if not (repeats or frame.index.is_unique):
        raise not_wide()
    return _wide(frame, capacity)
