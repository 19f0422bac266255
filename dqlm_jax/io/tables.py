"""Read a table from a file, and say how it was read."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, require, unknown
from dqlm_jax.data.convert import as_times
from dqlm_jax.data.dates import parse_times
from dqlm_jax.io import numbers
from dqlm_jax.io.delimited import Rows, past_titles, read_rows
from dqlm_jax.io.files import PathLike, existing

if TYPE_CHECKING:
    import xarray as xr

_TIME_NAMES = re.compile(
    r"(?i)(.*[ _])?(date|time|datetime|timestamp|year|month|quarter|week|day|period"
    r"|datum|fecha|jahr|ano|año|année)|ds|t|yr"
)
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_DATUM = re.compile(r"[-+−($€£'\s]*[.,]?\d[\d.,:/'’\sTZQMWeE+%)€$£-]*([AP]M)?|.*\b(19|20)\d\d\b.*\d\d:\d\d.*")
_WORDY_DATE = re.compile(
    r"(?i)(\w+,? )?(\d\d?\w{0,2}[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"[ -](\d\d?\w{0,2},? )?(\d{4}|\d\d)|Q[1-4][ -]?\d{4}"
)
_LEVELS = {"none", "nil", "-", "--", "–", "—"}
_SHAPE_SAMPLE = 400
"""Lines that settle a table's width and which columns hold data. Each cell costs two patterns, so not all are tried."""
_TIME_SAMPLE = 20
"""Cells that show whether a column holds dates. The column that is chosen is then parsed in full."""
_PLAIN_SAMPLE, _AWKWARD_SAMPLE = 200, 2000
"""Cells of a column that vote on the file's decimal mark. Only which marks get votes matters, so a sample serves."""


def find_column(name: object, names: Sequence[str]) -> str:
    """`name` among `names`, overlooking case and surrounding spaces if that leaves one match."""
    alike = [own for own in names if own.strip().casefold() == str(name).strip().casefold()]
    if str(name) in names or len(alike) == 1:
        return str(name) if str(name) in names else alike[0]
    raise unknown("column", name, names)


def is_cube(path: Path) -> bool:
    return (
        path.suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
        or (path / "zarr.json").exists()
        or (path / ".zgroup").exists()
    )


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


def open_cube(path: Path, missing: Sequence[float] = ()) -> xr.Dataset:
    """A NetCDF file or a Zarr store, read lazily, with NaN for the `missing` codes."""
    import xarray as xr

    if path.is_dir():
        require("zarr", "zarr")
    try:
        data = xr.open_dataset(path, engine="zarr", consolidated=False) if path.is_dir() else xr.open_dataset(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be read as NetCDF or Zarr. It may be truncated.") from error
    return data.assign({name: _masked(data[name].variable, missing) for name in data.data_vars}) if missing else data


def _is_datum(cell: str) -> bool:
    return bool(_DATUM.fullmatch(cell) or _WORDY_DATE.fullmatch(cell))


def _framed(rows: Rows, path: Path, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, indexed by line. Titles above it and remarks below the data are left out."""
    lines = list(rows)

    def filled(line: int) -> int:
        return sum(map(bool, rows[line]))

    def kinds(line: int) -> list[bool | None]:
        return [_is_datum(cell) if cell.lower() not in numbers.MISSING else None for cell in rows[line]]

    sample = [line for line in lines[:_SHAPE_SAMPLE] if any(kinds(line))]
    if not sample:
        raise InputError(f"{path} has no rows of numbers.")
    sample = past_titles(sample)
    usual = int(np.median([len(rows[line]) for line in sample]))
    votes = pd.DataFrame([kinds(line)[:usual] for line in sample], dtype=float).mean()
    numeric = votes.index[votes > 0.5].tolist() or votes.index[votes > 0].tolist()

    def is_data(line: int) -> bool:
        own = kinds(line)
        return len(own) > numeric[0] and bool(own[numeric[0]] or (own[numeric[0]] is None and any(own)))

    start = next((i for i, line in enumerate(lines) if is_data(line) and 2 * len(rows[line]) > usual), 0)
    above = [line for line in lines[:start] if len(rows[line]) >= usual - 1]
    widest = [line for line in above if filled(line) == max(map(filled, above))]
    # Under the names there may be a row of units, in brackets or short; the names are the last row that is neither.
    units = [
        line
        for line in widest[1:]
        if any(re.fullmatch(r"[(\[].*[)\]]|.*[/°%^³²].*|yyyy.*|\d+[sdn]|units?", cell, re.I) for cell in rows[line])
    ]
    header = next((line for line in reversed(widest) if line not in units), None)
    names = list(rows[header]) if header else [""] * usual
    names = (
        [""] * (usual - len(names)) + names if len(names) < usual and any(rows[line][-1] for line in sample) else names
    )
    stop = len(lines)
    while (
        stop > start + 1
        and not is_data(lines[stop - 1])
        and (
            filled(lines[stop - 1]) == 1 < len(names)
            or re.match(r"(?i)(grand )?(total|sum|mean|average|source|note)", rows[lines[stop - 1]][0])
        )
    ):
        stop -= 1
    if skipped := [line for line in lines[:start] + lines[stop:] if line != header]:
        listed = ", ".join(map(str, skipped[:6])) + ", ..." * (len(skipped) > 6)
        notes.append(f"left out line{'s' * (len(skipped) > 1)} {listed} as titles or remarks")
    body = [line for line in lines[start:stop] if header is None or rows[line] != rows[header]]
    for line in body:
        if any(rows[line][len(names) :]):
            raise InputError(
                f"Line {line} of {path} has {len(rows[line])} cells, and the header has {len(names)}. Put quotes "
                "around values that hold the separator, or name the separator with --separator."
            )
    names = [" ".join(name.split()) or f"column_{i + 1}" for i, name in enumerate(names)]
    names = [name if name not in names[:i] else f"{name}_{names[: i + 1].count(name)}" for i, name in enumerate(names)]
    frame = pd.DataFrame([(rows[line] + [""] * len(names))[: len(names)] for line in body], body, names, dtype=object)
    return frame.loc[:, [not name.startswith("column_") or frame[name].any() for name in names]]


def _excel_rows(path: Path, sheet: str | None) -> tuple[Rows, str]:
    calamine = require("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_path(str(path))
    except calamine.CalamineError as error:
        raise InputError(f"{path} cannot be read as a spreadsheet: {error}") from error
    sheet = choice("sheet", sheet, book.sheet_names) if sheet else book.sheet_names[0]

    def text(cell: object) -> str:
        # An exponent marks a stored number, whose point cannot be a thousands separator.
        return (
            (str(int(cell)) if cell.is_integer() else f"{cell:.17e}") if isinstance(cell, float) else str(cell).strip()
        )

    cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    rows = {line: [text(cell) for cell in row] for line, row in enumerate(cells, start=1)}
    return {line: row for line, row in rows.items() if any(row) and not row[0].startswith("# ")}, sheet


def _typed(path: Path) -> pd.DataFrame:
    """A table whose columns already have types."""
    if is_cube(path):
        with open_cube(path) as cube:
            cube = cube.squeeze()
            if len(cube.sizes) > 1:
                raise InputError(
                    f"{path} has the dimensions {', '.join(map(str, cube.sizes))}. For a grid, use dqlm panel."
                )
            frame = cube.reset_coords(drop=True).to_dataframe()
    else:
        require("pyarrow", "parquet")
        try:
            frame = pd.read_parquet(path)
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read as Parquet. It may be truncated.") from error
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind in "iu")
    return frame.set_axis([str(name) for name in frame.columns], axis=1).set_axis(np.arange(len(frame)) + 1)


def _time_columns(frame: pd.DataFrame, labels: Sequence[str]) -> list[str]:
    """The columns that give the time, if any look like it."""
    names = {name.lower(): name for name in frame if name not in labels}
    for group in (("year", "month", "day"), ("year", "month"), ("year", "quarter"), ("date", "time")):
        if set(group) <= set(names) and ("date" in group or "date" not in names):
            return [names[part] for part in group]
    for name in names.values():
        head = frame[name].head(_TIME_SAMPLE)
        text = head.astype(str)
        dated = (
            text.str.match(r"\d{4}-?[-/.QqMW]\d+(?:[-/.]\d|$)|\d\d?([-/.])\d\d?\1\d\d|\d\d?/\d{4}$")
            & pd.to_numeric(text, errors="coerce").isna()
        )
        if head.dtype.kind == "M" or (dated | text.map(lambda cell: bool(_WORDY_DATE.fullmatch(cell)))).mean() > 0.5:
            return [name]
    return [name for name in names.values() if _TIME_NAMES.fullmatch(name) and len(names) > 1][:1]


def _times(frame: pd.DataFrame, names: list[str], dayfirst: bool | None) -> pd.Index:
    column, where = frame[names[0]], f"column {names[0]!r}"
    if (blank := column.isna() | (column.astype(str) == "")).any():
        raise InputError(f"Line {blank.idxmax()} has no time in {where}. Give it one, or delete the line.")
    if len(names) == 1 and pd.api.types.infer_dtype(column) not in ("string", "date", "integer"):
        times = as_times(pd.Index(column))
        if times is not None:
            return times
    parts = [frame[name].astype(str).str.lstrip("'") for name in names]
    if len(names) > 1:
        joint = "Q" if names[1].lower() == "quarter" else "-" if parts[0].str.fullmatch(r"\d{4}").all() else " "
        parts = [parts[0].str.cat([part.str.lstrip("Qq") if joint == "Q" else part for part in parts[1:]], sep=joint)]
    return parse_times(parts[0], where, dayfirst)


def _numeric(
    frame: pd.DataFrame, decimal: str | None, separator: str | None, missing: list[str], notes: list[str]
) -> dict[str, pd.Series]:
    """Each column of text as numbers, or as it is if most of it is not."""
    columns, awkward, evidence = {}, {}, {".": 0, ",": 0}
    for name, text in frame.items():
        text = text[~text.str.lower().isin([*numbers.MISSING, *missing])]
        try:
            columns[name] = plain = text.astype(float)
            if decimal == "," or separator == ";":
                raise ValueError
            evidence["."] += (
                int((text[plain % 1 != 0].head(_PLAIN_SAMPLE).str.partition(".")[2].str.len() != 3).sum())
                if (plain % 1 != 0).any()
                else 0
            )
        except ValueError:
            awkward[name] = text, numbers.cleaned(text.astype(str))
            evidence = {
                mark: evidence[mark] + count
                for mark, count in numbers.votes(awkward[name][1].head(_AWKWARD_SAMPLE)).items()
            }
    for name, (text, clean) in awkward.items():
        if (numbers.readable(clean, ".") | numbers.readable(clean, ",")).mean() < 0.5:
            # Among words, "none" is one more.
            columns[name] = frame[name][~frame[name].str.lower().isin([*set(numbers.MISSING) - _LEVELS, *missing])]
            continue
        mark = decimal or numbers.decimal_mark(clean, name, evidence, separator)
        columns[name] = numbers.to_numbers(clean, text, mark)
        for sign, meaning in (
            ((",", "decimal commas"), (".", "points between thousands"))
            if mark == ","
            else ((",", "commas between thousands"),)
        ):
            if meaning not in notes and clean.str.contains(sign, regex=False).any():
                notes.append(meaning)
    return {name: columns[name].reindex(frame.index) for name in frame}


def read_table(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na_values: Sequence[object] = (),
    timezone: str | None = None,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV or TSV as people save it, Excel, Parquet, NetCDF or Zarr, indexed by time if a column gives it.

    What cannot be told from the file is an error that names the argument. `attrs["read"]` says how it was read.

    Args:
        time: The column of times, or those that make it up, such as ["year", "month"]. Found if left out.
        na_values: More marks of a missing value, such as -9999.
        timezone: The zone that times without an offset are in.
        labels: Columns to keep as text if they are there, such as identifiers with leading zeros.
    """
    path, notes = existing(path), []
    if decimal is not None:
        choice("decimal mark", decimal, ".,")
    typed = is_cube(path) or path.suffix.lower() in (".parquet", ".pq") or path.is_dir()
    if typed:
        frame = _typed(path)
        notes.append("NetCDF or Zarr" if is_cube(path) else "Parquet")
    elif path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"):
        rows, sheet = _excel_rows(path, sheet)
        notes.append(f"sheet {sheet!r}")
        frame = _framed(rows, path, notes)
    else:
        rows, encoding, separator = read_rows(path, encoding, separator)
        notes.append(
            encoding
            + f", separated by {_SEPARATORS.get(separator, separator)}" * any(len(row) > 1 for row in rows.values())
        )
        frame = _framed(rows, path, notes)
    labels = [own for own in frame if own.casefold() in [name.casefold() for name in labels]]
    wanted = (
        [] if time is None else ([time] if time in frame else time.split(",")) if isinstance(time, str) else list(time)
    )
    names = [find_column(name, list(frame)) for name in wanted] or _time_columns(frame, labels)
    index = (
        _times(frame, names, dayfirst).rename(names[0] if len(names) == 1 else "time")
        if names
        else pd.RangeIndex(len(frame))
    )
    notes.append(
        f"time from {' and '.join(map(repr, names))}" if names else "no column of times, so rows are equal steps"
    )
    if timezone is not None and isinstance(index, pd.DatetimeIndex):
        try:
            index = index.tz_convert(timezone) if index.tz else index.tz_localize(timezone, ambiguous="infer")
        except (KeyError, ValueError) as error:
            raise InputError(f"The times cannot be placed in the zone {timezone!r}: {error}") from error
    frame = frame.drop(columns=names)
    marks = [str(value).strip().lower() for value in na_values]
    values = frame.drop(columns=labels)
    if not typed:
        values = pd.DataFrame(_numeric(values, decimal, separator, marks, notes), frame.index)
    if codes := pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").dropna().tolist():
        values = values.mask(values.isin(codes))
    frame = pd.concat([frame[labels], values], axis=1)[list(frame)].set_axis(index)
    frame.attrs["read"] = f"{len(frame):,} rows; " + "; ".join(notes)
    return frame


def read_events(path: PathLike, dayfirst: bool | None) -> pd.DataFrame:
    """A table of holidays or other events, with its dates as a column."""
    table = read_table(path, dayfirst=dayfirst)
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{path} has no column of dates, which a table of events needs.")
    return table.rename_axis("ds").reset_index()
