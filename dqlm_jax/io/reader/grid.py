"""From text to a grid of cells. Its first and last rows are split here, and its body by pandas."""

from __future__ import annotations

import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError, quietly
from dqlm_jax.base.spelling import spelt
from dqlm_jax.io.limits import check_size

Rows = dict[int, list[str]]
"""Cells by line number, without the rows that are empty."""
Row = TypeVar("Row")

HEAD, TAIL = 1000, 200
"""Rows that settle a table's shape, and that are searched for remarks below it."""
_MOST_SAMPLED = 1 << 21
"""Characters of either, past the first few rows, so that a very wide table costs no more."""
_TRIED = 200
"""Lines on which each separator is tried."""
_PREAMBLE = 0.25
"""The share of a sample's first rows that may be titles, and so has no say in the table's shape."""
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = r'(?m)^[ "]*#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NULL!|NAME\?|{data})(.*)'
_LONGEST_LINE = 1 << 26
_PIECE = 1 << 22
"""Characters that are parsed at once, and more if there are very many columns."""
_PEEK = 10_000
_SPARE = 64
"""Empty cells that a row may have beyond the widest of the first rows."""


class Native(NamedTuple):
    """Columns that pandas may make numbers of, with their decimal mark and their marks of a missing value."""

    places: Collection[int]
    decimal: str
    missing: list[str]


class Grid(Protocol):
    @property
    def head(self) -> Rows: ...
    @property
    def tail(self) -> Rows: ...
    @property
    def comments(self) -> Rows:
        """Those of the head, split as if they were rows."""

    def body(self, first: int, stop: int | None, width: int, native: Native) -> pd.DataFrame:
        """At least `width` columns, indexed by line. An empty cell is NaN, and one of text may hold numbers too."""


def past_titles(rows: list[Row]) -> list[Row]:
    return rows[int(len(rows) * _PREAMBLE) :]


def too_long(path: Path, line: object, cells: object, width: int) -> InputError:
    return InputError(
        f"Line {line} of {path} has {cells} cells, and the header has {width}. Put quotes around values that hold "
        f"the separator, or name the separator with {spelt('separator')}"
    )


def _lines(text: str, start: int = 0) -> Iterator[str]:
    while start < len(text):
        stop = text.find("\n", start) + 1 or len(text)
        if stop - start > _LONGEST_LINE:
            raise csv.Error("a line is longer than any table's")
        yield text[start:stop]
        start = stop


def _split(lines: Iterator[str], separator: str, most: int, first: int = 1) -> Rows:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    rows, size, before = dict[int, list[str]](), 0, 0
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            rows[first + before], size = cells, size + sum(map(len, cells))
        before = reader.line_num
        if len(rows) >= most or (size > _MOST_SAMPLED and len(rows) > 20):
            break
    return rows


def _separator(text: str) -> str:
    """The one that splits most lines into the same number of cells. Commas and spaces must split a header so too."""
    even, commas = list[str](), False
    for separator in _SEPARATORS:
        rows = list(_split(_lines(text), separator, _TRIED).values())
        width, count = Counter(len(row) for row in past_titles(rows)).most_common(1)[0] if rows else (1, 0)
        if width < 2 or count < 0.5 * len(past_titles(rows)):
            continue
        if separator == " " and any(cell.endswith(",") for cell in rows[len(rows) // 2]) and commas:
            return ","
        commas |= separator == ","
        full = [row for row in rows if len(row) >= width]
        named = any(len(row) == width and not any(re.match(r"\W*\d", cell) for cell in row) for row in full)
        if named or separator not in ", ":
            return separator
        # A lone column of "1,5" or "2020-01-01 10:00" splits evenly too, but its header does not.
        if width > 2 or full[0] is rows[0] or any(re.search(r"[^\W\d]{2}|^[^\W\d]$", cell) for cell in full[0]):
            even.append(separator)
    return next(iter(even), "\t")


def _by_position(text: str, width: int) -> str | None:
    """Aligned columns with tabs between them, so that a blank one does not move those after it."""
    lines = text.expandtabs().split("\n")
    if (longest := max(map(len, lines))) * len(lines) > 4 * len(text) + _MOST_SAMPLED:
        return None
    used = (np.array(lines, f"U{longest}").view(np.uint32).reshape(len(lines), -1) > ord(" ")).any(0)
    spans = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist()
    return "\n".join("\t".join(line[a:b].strip() for a, b in spans) for line in lines) if len(spans) == width else None


def _by_pandas(data: bytes, separator: str, width: int, native: Native, **precision: str) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(data),
        sep=r"\s+" if separator == " " else separator,
        engine="c",
        dtype={str(place): object for place in range(width) if place not in native.places},
        decimal=native.decimal,
        na_values={str(place): native.missing if place in native.places else [""] for place in range(width)},
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        **precision,
    )


@functools.cache
def _keeps_digits() -> bool:
    """Whether pandas does unasked."""
    numbers = [1 / k / 1000 for k in range(3, 99)]
    return bool(pd.read_csv(io.StringIO("\n".join(map(repr, numbers))), header=None)[0].tolist() == numbers)


def _exactly(data: bytes, separator: str, width: int, native: Native) -> pd.DataFrame:
    """To the last digit. Older pandas is then slow on long numbers, so Arrow reads those again if it is installed."""
    if _keeps_digits():
        return _by_pandas(data, separator, width, native)
    if len(data) > _PIECE and separator != " " and re.search(rb"\d{14}", data[:_PEEK]) and find_spec("pyarrow"):
        from pyarrow import ArrowException
        from pyarrow import csv as arrow

        frame = _by_pandas(data, separator, width, native)
        floats = dict.fromkeys(frame.select_dtypes(float), "float64")
        how = arrow.ConvertOptions(
            column_types=floats, include_columns=list(floats), null_values=native.missing, decimal_point=native.decimal
        )
        with suppress(ArrowException):
            exact = arrow.read_csv(io.BytesIO(data), None, arrow.ParseOptions(delimiter=separator), how)
            if floats and len(exact) == len(frame):
                return frame.assign(**{name: exact[name].to_numpy() for name in floats})
    return _by_pandas(data, separator, width, native, float_precision="round_trip")


@dataclass(frozen=True)
class Delimited:
    path: Path
    text: str
    """With its comments blanked."""
    separator: str
    head: Rows
    tail: Rows
    comments: Rows
    lines: int
    log: Log

    def _offset(self, line: int) -> int:
        """Of a line of the head or the tail."""
        if 2 * line < self.lines:
            return sum(map(len, islice(_lines(self.text), line - 1)))
        at = len(self.text)
        for _ in range(self.lines - line + 1):
            at = self.text.rfind("\n", 0, at)
        return at + 1

    def _parsed(self, text: str, separator: str, first: int, width: int, native: Native) -> pd.DataFrame:
        """Two rows of our own set the width: pandas would cut a first row that is too long without a word."""
        for spare in (0, _SPARE):
            data = (2 * (separator.join(map(str, range(width + spare))) + "\n") + text).encode(errors="replace")
            try:
                return _exactly(data, separator, width + spare, native).iloc[1:]
            except (ValueError, OverflowError) as error:
                long = re.search(r"in line (\d+), saw (\d+)", str(error))
                if long is None:
                    raise _malformed(self.path, error) from error
                if spare or int(long[2]) > width + _SPARE:
                    raise too_long(self.path, int(long[1]) + first - 3, long[2], width) from error
        raise AssertionError

    def _piece(self, text: str, first: int, width: int, native: Native) -> pd.DataFrame:
        separator = self.separator
        if not separator.isascii() or separator.isdigit():
            text, separator = text.replace(separator, "\x1f"), "\x1f"
        frame = self._parsed(text, separator, first, width, native)
        if separator == " " and (short := _short_rows(text, frame, width)):
            if (aligned := _by_position(text, width)) is not None:
                self.log.note("columns are cut by position, as some cells are blank")
                frame = self._parsed(aligned, "\t", first, width, native)
            elif 2 * len(short) < len(frame):
                self.log.doubt(
                    f"Lines such as {first + short[0]} of {self.path.name} lack a cell, and spaces do not show which. "
                    "The last columns were taken as the empty ones."
                )
        lines = pd.RangeIndex(first, first + len(frame))
        if '"' in text and len(frame) < text.count("\n"):  # some cells hold line ends
            for _, column in frame.select_dtypes(exclude=["number", "bool"]).items():
                lines += np.append(0, column.astype(str).str.count("\n").fillna(0).to_numpy(int).cumsum()[:-1])
        frame.index, frame.columns = lines, range(frame.shape[1])
        return frame

    def body(self, first: int, stop: int | None, width: int, native: Native) -> pd.DataFrame:
        """In pieces, which keeps the parser's memory small. Each ends where no quote is open."""
        text, start, pieces = self.text, self._offset(first), []
        end = len(text) if stop is None else self._offset(stop)
        check_size(self.path, ((stop or self.lines + 1) - first) * width, "cells")
        while start < end:
            cut = text.find("\n", start + _PIECE + width * _PIECE // 1000, end) + 1 or end
            if text.count('"', start, cut) % 2 and (closed := text.find('"', cut, end)) > 0:
                cut = text.find("\n", closed, end) + 1 or end
                cut = end if text.count('"', start, cut) % 2 else cut
            pieces.append(self._piece(text[start:cut], first, width, native))
            first, start = first + text.count("\n", start, cut), cut
        with quietly():
            return pd.concat(pieces) if len(pieces) > 1 else pieces[0]


def _short_rows(text: str, frame: pd.DataFrame, width: int) -> list[int]:
    rows = np.flatnonzero(frame.iloc[:, width - 1].isna()).tolist()
    lines = text.split("\n") if rows else []
    return [row for row in rows if row < len(lines) and 0 < len(lines[row].split()) < width]


def _malformed(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is not a well-formed table: {str(error).strip()}. Look for an unclosed quote.")


def _without_comments(text: str) -> tuple[str, dict[int, str]]:
    """And those near the start, by line. A row that begins as #1041 is data if most do, or if a date follows."""
    if "#" not in text:
        return text, {}
    start = text[:_MOST_SAMPLED]
    numbered = 2 * len(re.findall(r'(?m)^"?#\w+"?[,;\t|]', start)) > max(start.count("\n"), 4)
    pattern = re.compile(_COMMENT.format(data=r'\w+"?[,;\t|]' + r".*\d[-/.]\d+[-/.]\d" * (not numbered)))
    lines = enumerate(start.split("\n"), start=1)
    found = {line: match[1].lstrip("# ") for line, own in lines if "#" in own and (match := pattern.match(own))}
    return pattern.sub("", text), found


def _tail(text: str, separator: str, lines: int) -> Rows:
    """From the start of a row, which is where no quote is open."""
    last = text[-_MOST_SAMPLED:]
    start = end = len(text) - len(last) + len(last.rstrip(" \t\n,;|"))
    for _ in range(TAIL):
        start = text.rfind("\n", 0, max(start, 0))
        if end - start > _MOST_SAMPLED:
            break
    start += 1
    if text.count('"', 0, start) % 2 and text.count('"') % 2 == 0:
        start = text.find("\n", text.find('"', start)) + 1 or len(text)
    return _split(_lines(text, start), separator, 2 * TAIL, lines - text.count("\n", start))


def delimited(text: str, path: Path, separator: str | None, log: Log) -> Delimited:
    if "\x00" in text:
        raise InputError(
            f"{path} is damaged, or is not a text table. The formats are CSV, TSV, Excel, Parquet, NetCDF and Zarr."
        )
    if re.match(r"(?i)\s*<(!doctype|html|\?xml|table)|\s*[\[{]\s*[\[{\"]", text[:200]):
        raise InputError(f"{path} holds a web page, XML or JSON, and not a table. Export it, or download it again.")
    if declared := re.match(r'(?i)"?sep=(.)"?[^\w\n]*(?=\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
        raise InputError(f"The separator must be one character, 'tab' or 'space'; got {separator!r}.")
    text, comments = _without_comments(text)
    lines = text.count("\n") + 1
    try:
        separator = separator or _separator(text)
        head = _split(_lines(text), separator, HEAD)
        tail = _tail(text, separator, lines) if len(head) == HEAD or len(text) > _MOST_SAMPLED else head
        split = {line: row for line, own in comments.items() for row in _split(iter([own]), separator, 1).values()}
    except csv.Error as error:
        raise _malformed(path, error) from error
    if any(len(row) > 1 for row in head.values()):
        log.note(f"separated by {_SEPARATORS.get(separator, separator)}")
    return Delimited(path, text, separator, head, tail, split, lines, log)


@dataclass(frozen=True)
class Cells:
    """A grid that came in cells, as a sheet does."""

    rows: Rows
    comments: Rows

    @property
    def head(self) -> Rows:
        return dict(islice(self.rows.items(), HEAD))

    @property
    def tail(self) -> Rows:
        return {line: self.rows[line] for line in list(self.rows)[-TAIL:]}

    def body(self, first: int, stop: int | None, width: int, native: Native) -> pd.DataFrame:
        rows = {line: row for line, row in self.rows.items() if first <= line and (stop is None or line < stop)}
        frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object)
        return frame.reindex(columns=range(max(width, frame.shape[1]))).astype(object).where(lambda cells: cells != "")
