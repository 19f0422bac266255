"""Split a text file into rows of cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from pathlib import Path
from typing import TypeVar

from dqlm_jax.base.errors import InputError

Rows = dict[int, list[str]]
"""Cells by line number."""
Row = TypeVar("Row")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD = 4096
"""Bytes in which zeros and letters are counted: a header and some rows, whatever the size of the file."""
_UTF_16_ZEROS = 0.25
"""In UTF-16 every other byte of a digit or a Latin letter is zero, and in other text none is. This lies between."""
_FOREIGN_LETTERS = 0.3
"""A few letters beyond ASCII cannot tell single-byte code pages apart, so the commonest wins up to this share."""
_GUESS_FROM = 100_000
"""Bytes from which a code page is guessed, which bounds the time that a large file takes."""
_SAMPLE = 200
"""Lines on which each separator is tried, so that a large file is split only once."""
_PREAMBLE = 0.25
"""The share of a sample's first rows that may be titles, and so has no say in the table's shape."""


def past_titles(rows: list[Row]) -> list[Row]:
    return rows[int(len(rows) * _PREAMBLE) :]


def _decoded(data: bytes, path: Path, encoding: str | None) -> tuple[str, str]:
    head = data[:_HEAD]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > _UTF_16_ZEROS * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{path} cannot be read as {encoding}. Name its encoding with --encoding.") from error
        from charset_normalizer import from_bytes

        letters = re.findall(rb"[A-Za-z\x80-\xff]", head)
        foreign = sum(b >= b"\x80" for b in letters) > _FOREIGN_LETTERS * len(letters)
        guess = from_bytes(data[:_GUESS_FROM]).best() if foreign else None
        encoding = guess.encoding if guess else "cp1252"
        text = data.decode(encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not a text table. The formats are CSV, TSV, Excel, Parquet, NetCDF and Zarr.")
    return text, encoding or "utf-8"


def _split(lines: list[str], separator: str) -> Rows:
    if separator == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    rows = {reader.line_num: [cell.strip() for cell in row] for row in reader}  # noqa: B035
    return {line: row for line, row in rows.items() if any(row)}


def _separator(lines: list[str]) -> str:
    """The one that splits most lines, the header among them, into the same number of cells."""
    scores = {}
    for rank, separator in enumerate("\t;|, "):
        rows = list(_split(lines[:_SAMPLE], separator).values())
        width, count = Counter(len(row) for row in past_titles(rows)).most_common(1)[0] if rows else (1, 0)
        full = [row for row in rows if len(row) >= width]
        # A lone column of "1,5" or "2020-01-01 10:00" splits evenly too, but its header does not.
        headed = bool(full) and (
            full[0] is rows[0] or any(re.search(r"[^\W\d]{2}|^[^\W\d]$", cell) for cell in full[0])
        )
        if width > 1 and count >= 0.5 * len(past_titles(rows)) and (headed or separator not in ", "):
            scores[separator] = -rank
    return max(scores, key=scores.__getitem__, default="\t")


def read_rows(path: Path, encoding: str | None, separator: str | None) -> tuple[Rows, str, str]:
    """The rows that are neither empty nor comments, the encoding and the separator."""
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    text, encoding = _decoded(data, path, encoding)
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or declared[1], ""
    comments = [
        i
        for i, line in enumerate(lines)
        if line.lstrip(' "').startswith("#") and not line.lstrip(' "').startswith("#N/A")
    ]
    remarks = {i: lines[i] for i in comments}
    lines = ["" if i in remarks else line for i, line in enumerate(lines)]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"The separator must be one character, 'tab' or 'space'; got {separator!r}.")
    try:
        separator = separator or _separator(lines)
        rows = _split(lines, separator)
        # NumPy and others write the header as a last comment, right above the first row of data.
        first = next(iter(rows), 0)
        if first - 2 in remarks and all(re.search(r"\d", cell) for cell in rows[first] if cell):
            header = _split([remarks[first - 2].lstrip("# ")], separator).get(1, [])
            rows = {first - 1: header} | rows if len(header) == len(rows[first]) else rows
    except csv.Error as error:
        raise InputError(f"{path} is not a well-formed table: {error}. Look for an unclosed quote.") from error
    return rows, encoding, separator
