"""Formats that a library reads: workbooks, Parquet, NetCDF and Zarr. Sizes are checked before anything is unpacked."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log, some
from dqlm_jax.base.errors import InputError, named, quietly, require
from dqlm_jax.base.spelling import in_python, spelt
from dqlm_jax.data.foreign import measured
from dqlm_jax.io import hdf5
from dqlm_jax.io.limits import check_size, damaged
from dqlm_jax.io.reader.grid import Cells

if TYPE_CHECKING:
    import xarray as xr

CUBE, PARQUET, WORKBOOK, TEXT = "NetCDF or Zarr", "Parquet", "a spreadsheet", "text"
_SUFFIXES = dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf", ".zarr"), CUBE) | {".parquet": PARQUET, ".pq": PARQUET}
_SUFFIXES |= dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".ods"), WORKBOOK)
_MAGIC = {hdf5.MAGIC: CUBE, b"CDF\x01": CUBE, b"CDF\x02": CUBE, b"PAR1": PARQUET, b"\xd0\xcf\x11\xe0": WORKBOOK}
_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>]{0,80}(?<!/)>')
_BYTES_A_CELL = 8
"""A sheet's reader holds every cell up to the last one used, each in this many times the room of a number."""


def format_of(path: Path) -> str:
    """By its name, or else by its first bytes: many an .xls file is text."""
    if (path / "zarr.json").exists() or (path / ".zgroup").exists():
        return CUBE
    if (suffix := path.suffix.lower()) in _SUFFIXES or not path.is_file():
        return _SUFFIXES.get(suffix, PARQUET if path.is_dir() else TEXT)
    with open(path, "rb") as file:
        head = file.read(4096)
    zipped = head.startswith(b"PK") and re.search(rb"\[Content_Types\]|xl/|docProps/|opendocument\.spread", head)
    return WORKBOOK if zipped else _MAGIC.get(head[:4], TEXT)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """A library may raise anything at a damaged file, and one written in Rust what is not even an `Exception`."""
    try:
        yield
    except (InputError, PermissionError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise damaged(path, kind, error) from error


def _masked(variable: xr.Variable, codes: Sequence[float]) -> xr.Variable:
    """Through xarray's own decoding, which is applied to each part as it is read."""
    import xarray as xr

    if variable.dtype.kind not in "fiu":
        return variable
    marked = variable.copy(deep=False)
    marked.encoding = {name: x for name, x in variable.encoding.items() if name in ("preferred_chunks", "source")}
    # A code such as -999.9 is another number in single precision.
    with np.errstate(over="ignore"), warnings.catch_warnings():
        marked.attrs["missing_value"] = np.array(codes, variable.dtype if variable.dtype.kind == "f" else float)
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(xr.Dataset({"own": marked}), decode_times=False, decode_coords=False)["own"].variable


def _in_months(data: xr.Dataset) -> xr.Dataset:
    """CF advises against counting in months or years, and xarray refuses to, but many monthly files do."""
    import xarray as xr

    for name, own in data.coords.items():
        if units := re.match(r"(?i)(month|year)s? since (\d+)-(\d+)", str(own.attrs.get("units", ""))):
            months = np.floor(own.to_numpy() * (12 if units[1].lower() == "year" else 1) + 1e-3).astype(np.int64)
            months += (int(units[2]) - 1970) * 12 + int(units[3]) - 1
            rest = {key: value for key, value in own.attrs.items() if key not in ("units", "calendar", "bounds")}
            data = data.assign_coords({name: (own.dims, months.astype("M8[M]").astype("M8[s]"), rest)})
    return xr.decode_cf(data)


def _longest_in_zarr(path: Path) -> int:
    """Of its vectors, since coordinates are read as soon as it is opened."""
    arrays = require("zarr", "zarr").open_group(path, mode="r", use_consolidated=False).array_values()
    return max((int(array.size) for array in arrays if array.ndim == 1), default=0)


def open_cube(path: Path, missing: Sequence[float] = ()) -> xr.Dataset:
    """A NetCDF file or a Zarr store, read lazily, with NaN for the `missing` codes."""
    import xarray as xr

    how: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    with reading(path, CUBE), quietly():
        check_size(path, _longest_in_zarr(path) if path.is_dir() else hdf5.vouch(path), "lines", True)
        try:
            data = xr.open_dataset(path, **how)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
            data = _in_months(xr.open_dataset(path, decode_times=False, **how))
    return data.assign({name: _masked(data[name].variable, missing) for name in data.data_vars}) if missing else data


def _of_cube(path: Path, log: Log) -> pd.DataFrame:
    with open_cube(path) as whole:
        cube = measured(whole).squeeze()
        if left := [str(name) for name in whole.data_vars if name not in cube.data_vars]:
            log.note(f"left out {some(left)}, as bounds or constants")
        if len(cube.sizes) > 1:
            call = "dq.fit_panel on xarray.open_dataset(path)" if in_python() else "dqlm panel"
            raise InputError(f"{path} has the dimensions {', '.join(map(str, cube.sizes))}. For a grid, use {call}.")
        if not cube.sizes or not cube.data_vars:
            raise InputError(f"{path} has no variable that changes with time.")
        check_size(path, sum(own.size for own in cube.variables.values()), "cells", True)
        (dim,) = cube.sizes
        dated = [
            x
            for x, own in cube.coords.items()
            if own.dims == (dim,) and own.dtype.kind in "MO" and dim not in cube.coords
        ]
        with reading(path, CUBE):
            return (cube.swap_dims({dim: dated[0]}) if dated else cube).reset_coords(drop=True).to_dataframe()


def _of_parquet(path: Path) -> pd.DataFrame:
    require("pyarrow", "parquet")
    from pyarrow import dataset

    with reading(path, PARQUET):
        each = [part.metadata for part in dataset.dataset(path, format="parquet").get_fragments()]
        groups = [own.row_group(index) for own in each for index in range(own.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        check_size(path, sum(chunk.num_values for chunk in chunks), "cells", True)
        text = (chunk.total_uncompressed_size for chunk in chunks if chunk.physical_type == "BYTE_ARRAY")
        check_size(path, sum(text), "bytes", True)
        return pd.read_parquet(path)


def typed_table(path: Path, kind: str, log: Log) -> pd.DataFrame:
    """Indexed by row from 1, with any stored index as columns."""
    frame = _of_cube(path, log) if kind == CUBE else _of_parquet(path)
    with reading(path, kind):
        frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind in "iu")
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1).set_axis(np.arange(len(frame)) + 1)
    if frame.empty or not frame.columns.is_unique:
        raise InputError(f"{path} has " + ("no rows." if frame.empty else "two columns of one name."))
    frame.attrs = {}
    return frame


def nested(frame: pd.DataFrame) -> list[str]:
    """The columns that hold lists or records."""
    firsts = {name: cells.dropna().iloc[:1] for name, cells in frame.items() if cells.dtype == object}
    return [name for name, first in firsts.items() if any(map(pd.api.types.is_list_like, first))]


def _check_workbook(path: Path) -> None:
    """By unpacking it a piece at a time, since the sizes that it declares may be false."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), "bytes", True)
        for member in archive.infolist():
            rows, columns = 0, 0
            with archive.open(member) as stream:
                while chunk := stream.read(1 << 22) + stream.readline(64):
                    if "worksheets/" in member.filename and (cells := _CELL.findall(chunk)):
                        letters = max({cell[0] for cell in cells}, key=lambda own: (len(own), own))
                        columns = max(columns, sum((x - 64) * 26**k for k, x in enumerate(letters[::-1])))
                        rows = max(rows, int(cells[-1][1]))
                        check_size(path, rows * columns * _BYTES_A_CELL, "cells", True)


def _as_text(cell: object) -> str:
    # An exponent marks a stored number, whose point cannot be a thousands separator.
    return (str(int(cell)) if cell.is_integer() else f"{cell:.17e}") if isinstance(cell, float) else str(cell).strip()


def sheet_cells(path: Path, sheet: str | None, log: Log) -> Cells:
    """Of the sheet that is named, or else of the first that has a table."""
    calamine = require("python_calamine", "excel")
    check_size(path, path.stat().st_size, "bytes")
    with reading(path, WORKBOOK), open(path, "rb") as file:
        if file.read(2) == b"PK":
            _check_workbook(path)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names if sheet is None else [named("sheet", sheet, book.sheet_names)]:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            if sum(any(not isinstance(cell, str) or cell[:1].isdigit() for cell in row) for row in cells[:1000]) > 2:
                break
        else:
            name = book.sheet_names[0] if sheet is None else name
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    others = f" of {len(book.sheet_names)} (or {spelt('sheet')})" * (sheet is None and len(book.sheet_names) > 1)
    log.note(f"sheet {name!r}{others}")
    rows = {line: own for line, row in enumerate(cells, start=1) if any(own := [_as_text(cell) for cell in row])}
    comments = {line: [row[0][2:], *row[1:]] for line, row in rows.items() if row[0].startswith("# ")}
    return Cells({line: row for line, row in rows.items() if line not in comments}, comments)
