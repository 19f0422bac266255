"""From a grid to a header and a body. Titles, units and remarks are left out."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log, some
from dqlm_jax.base.errors import InputError, alike
from dqlm_jax.base.spelling import spelt
from dqlm_jax.io.reader import numbers
from dqlm_jax.io.reader.grid import Grid, Native, Rows, past_titles, too_long
from dqlm_jax.io.reader.roles import is_time_name, role_of
from dqlm_jax.io.reader.settings import Settings

NUMBER, DATE, WORD = "number", "date", "word"
_NUMBER = re.compile(
    r"[-+−($€£'<>≤\s]*[.,]?\d[\d.,:/'’\sTZQMWeE+%)€$£*#-]*([AP]M)?|=\"[\d.,]+\"|[-+]?[\d.,]*\d ?\D{1,4}"
)
_DATE = re.compile(
    r"(?i)['\s]*(\d{4}[-/]\d\d?\b|\d{4}-?[qmw]\d|\d\d?([-/.])\d\d?\2\d\d|\d{4}\.\d\d?\.\d|\d\d?/\d{4}$|\d{4}[年년]).*"
    r"|.*\b(19|20)\d\d\b.*\d\d:\d\d.*|q[1-4][ -]?\d{4}"
    r"|(\w+,? )?(\d\d?\w{0,2}[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"[ -](\d\d?\w{0,2},? )?(\d{4}|\d\d)"
)
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[^\s(\[]{0,6} ?[/°%^³²]\S{0,8}|(yyyy|dd.mm|mm.dd|hh:).*|\d+[sdn]|units?|deg(rees?)?[ _]?[cfkt]?"
    r"|[mck]?m|[hk]?pa|[kmg]?wh?|m3|kg|ft|cfs|pp[mb]|volts?|usd|eur|gbp|utc|ts|float\d*|double|int(eger)?\d*|str(ing)?"
)
_LOOKED_AT = 60
"""Columns whose cells tell a row of data from a title."""
_STRAY_ROWS, _AHEAD = 3, 30
"""So many rows of numbers, followed within that many by a header, are the file's details and not its table."""
_YEARS = (1600, 2200)


@functools.lru_cache(1 << 16)
def kind_of(cell: str) -> str | None:
    """None for a missing value."""
    if cell.lower() in numbers.MISSING:
        return None
    if len(cell) < 100 and _DATE.fullmatch(cell):
        return DATE
    return NUMBER if len(cell) < 100 and _NUMBER.fullmatch(cell) and not re.fullmatch(r"\d+[sdn]", cell) else WORD


def _kinds(row: list[str]) -> list[str | None]:
    return [kind_of(cell) for cell in row[:_LOOKED_AT]]


def _digits(cell: str) -> list[int]:
    """The length of each of its numbers, where one digit is as good as two."""
    return [max(len(run), 2) for run in re.findall(r"\d+", cell)]


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


@dataclass(frozen=True)
class _Shape:
    """Of the rows of data."""

    width: int
    kinds: list[str | None]
    """What most of each column's cells are."""
    key: int
    """The column that tells them from other rows: the first of dates, or else of numbers."""

    @staticmethod
    def of(rows: list[list[str]]) -> _Shape | None:
        if not (sample := [row for row in rows if {NUMBER, DATE} & set(_kinds(row))]):
            return None
        sample = past_titles(sample) if len(sample) > 3 else sample[-1:]
        width, each = int(np.median([len(row) for row in sample])), [_kinds(row) for row in sample]
        votes = [Counter(own[i] for own in each if i < len(own) and own[i]) for i in range(min(width, _LOOKED_AT))]
        kinds = [max(own, key=own.__getitem__, default=None) for own in votes]
        data = [i for i, own in enumerate(votes) if 2 * (own[NUMBER] + own[DATE]) > own.total()]
        data = data or [i for i, own in enumerate(votes) if own[NUMBER] + own[DATE]] or [0]
        return _Shape(
            width, kinds, next((i for i in data if kinds[i] == DATE and votes[i][DATE] > len(each) / 2), data[0])
        )

    def is_data(self, row: list[str]) -> bool:
        kinds = _kinds(row)
        if len(kinds) <= self.key or 2 * len(row) <= self.width:
            return False
        if kinds[self.key] is None:
            return any(own in (NUMBER, DATE) and own == usual for own, usual in zip(kinds, self.kinds, strict=False))
        return kinds[self.key] != WORD

    def is_like(self, row: list[str], data: list[str]) -> bool:
        """Whether the row beside one of data has a time like it, though its month or its value is an unknown word."""
        place = next((i for i, cell in enumerate(data) if kind_of(cell) != NUMBER and _digits(cell)), None)
        return (
            place is not None
            and len(row) == len(data)
            and _filled(row) > 1
            and _digits(row[place]) == _digits(data[place])
        )

    def could_name(self, row: list[str]) -> bool:
        return _filled(row) >= max(self.width, 2) and set(_kinds(row)) == {WORD} and len(set(row)) > 1

    def has_times_across(self, row: list[str]) -> bool:
        """Whether a row that passes for data is a header of dates or of years."""
        own = [(cell, kind_of(cell)) for cell, usual in zip(row, self.kinds, strict=False) if usual == NUMBER]
        if sum(kind == DATE for _, kind in own) >= max(3, len(own) / 2):
            return True
        years = [int(cell) for cell, _ in own if re.fullmatch(r"\d{4}", cell) and _YEARS[0] <= int(cell) <= _YEARS[1]]
        rest = len(own) - len(years) - sum(kind != NUMBER for _, kind in own)
        return len(years) > 3 and not rest and len(set(np.diff(years))) == 1 and years[0] != years[1]


def _first_of_data(rows: Rows, shape: _Shape) -> int:
    lines = list(rows)
    data = [line for line in lines if shape.is_data(rows[line])] or lines[-1:]
    if shape.has_times_across(rows[data[0]]) and len(data) > 1:
        return data[1]
    after, above = lines[lines.index(data[0]) :][:_AHEAD], [rows[line] for line in lines if line < data[0]]
    for line in after:
        before, rest = [own for own in data if own < line], [own for own in data if own > line]
        if shape.could_name(rows[line]) and rows[line] not in above and len(rest) > _STRAY_ROWS:
            odd = all(_kinds(rows[own])[: shape.width + 1] != shape.kinds for own in before)
            if odd or (len(before) <= _STRAY_ROWS and any(map(is_time_name, rows[line]))):
                return rest[0]
    start = lines.index(data[0])
    while (
        start
        and shape.is_like(rows[lines[start - 1]], rows[data[0]])
        and not any(map(is_time_name, rows[lines[start - 1]]))
    ):
        start -= 1
    return lines[start]


def _without_leader(row: list[str], width: int) -> list[str]:
    """As the % of a header that is written as a comment."""
    return row[1:] if len(row) > width and re.fullmatch(r"[%!;*/]+", row[0]) else row


def _names_row(above: Rows, shape: _Shape, widest: int, wanted: Sequence[str]) -> int | None:
    """The fullest. Among those, the last that looks less like a title or a row of units than the others do."""
    rows = {line: row for line, row in above.items() if len(row) >= shape.width - 1}
    if shape.width > 1:
        rows = {line: row for line, row in rows.items() if _filled(row) <= widest} or rows

    def merit(line: int) -> tuple[int, ...]:
        row = [""] * (shape.width - len(rows[line])) + rows[line]
        names = [cell for cell in row if cell]
        return (
            sum(alike(name, names) is not None for name in wanted),
            min(_filled(row[: shape.key] + row[shape.key + 1 :]), widest),
            sum(kind_of(cell) == WORD for cell in row[:_LOOKED_AT]) > 0 and kind_of(row[shape.key]) != DATE,
            any(is_time_name(cell) or role_of(cell) is not None for cell in row[:_LOOKED_AT]),
            -sum(bool(_UNIT.fullmatch(cell)) for cell in names[:_LOOKED_AT]) * (line != next(iter(rows))),
            len(set(names)) == len(names),
            line,
        )

    return max(rows, key=merit, default=None)


def _found_header(grid: Grid, start: int, shape: _Shape, widest: int, wanted: Sequence[str]) -> tuple[int, list[str]]:
    """Its line, or 0, and its cells. NumPy and others write it as a comment, right above the data."""
    above = {line: _without_leader(row, widest) for line, row in grid.head.items() if line < start}
    line = _names_row(above, shape, widest, wanted)
    if line is None or _filled(above[line]) < min(shape.width - 1, 2):
        block = range(start - 1, next(x for x in range(start - 1, -1, -1) if x not in grid.comments), -1)
        commented = {own: grid.comments[own] for own in sorted(block[:3]) if len(grid.comments[own]) == shape.width}
        if (own := _names_row(commented, shape, widest, wanted)) is not None:
            return own, commented[own]
    return (0, []) if line is None else (line, above[line])


def _remarks(tail: Rows, start: int, shape: _Shape) -> list[int]:
    """The lines below the table that have no number where it does. A row of totals has, and is looked at later."""
    found, usual = [], next((row for row in reversed(tail.values()) if shape.is_data(row)), [])
    for line, row in reversed(tail.items()):
        numeric = any(own == NUMBER == kind for own, kind in zip(_kinds(row), shape.kinds, strict=False))
        closing = re.match(r"(?i)\W*(source|note|copyright|last updated)", row[0])
        cut_short = len(row) == 1 and kind_of(row[0]) == DATE == shape.kinds[0]
        if line <= start or shape.is_data(row) or cut_short:
            break
        if not closing and (shape.is_like(row, usual) or (numeric and len(row) == shape.width)):
            break
        if shape.width == 1 and not (closing or " " in row[0] or not row[0][:1].isalnum()):
            break
        found.append(line)
    return found[::-1]


def _distinct(names: list[str]) -> list[str]:
    names, seen, found = [" ".join(x.split()) or f"column_{i + 1}" for i, x in enumerate(names)], Counter[str](), []
    for name in names:
        seen[name] += 1
        while (own := name if seen[name] == 1 else f"{name}_{seen[name]}") != name and own in names:
            seen[name] += 1
        found.append(own)
    return found


def _native(sample: pd.DataFrame, separator: str | None, settings: Settings) -> Native:
    """Those whose first cells are numbers, and leave no doubt of their decimal mark."""
    texts = {name: column[column != ""] for name, column in sample.items()}
    plain = settings.decimal != "," and separator != ";"
    votes = {} if plain else {name: numbers.votes(own) for name, own in texts.items()}
    commas, points = (sum(own[mark] for own in votes.values()) for mark in ",.")
    mark = "." if plain or separator == "," else settings.decimal or ("," if commas > points else ".")

    def is_native(name: str) -> bool:
        own = texts[name].iloc[:_LOOKED_AT]
        if any(alike(label, [name]) for label in settings.labels):
            return False
        if name in timed:  # 03.2020 and 18.30 are no numbers
            return bool(len(own)) and all(map(str.isdecimal, own))
        numeric = 2 * sum(kind_of(cell) == NUMBER for cell in own) > len(own)
        return numeric and (plain or (votes[name][mark] > 0 and mark == (settings.decimal or mark)))

    given = [settings.time] if isinstance(settings.time, str) else settings.time or ()
    timed = {alike(part, texts) for name in given for part in (name, *str(name).split(","))}
    timed |= {name for name in texts if is_time_name(name) or role_of(name) in ("hour", "clock")}
    missing = sorted({form(own) for own in numbers.MISSING for form in (str, str.upper, str.title)} | {"NaN"})
    return Native([place for place, name in enumerate(texts) if is_native(name)], mark, missing)


def _without_repeats(frame: pd.DataFrame, above: list[list[str]], log: Log) -> pd.DataFrame:
    """Files that were joined have their headers among the rows. Such a row makes text of every column it fills."""
    for row in above:
        cells = {place: cell for place, cell in enumerate(row) if cell}
        if len(row) > frame.shape[1] or any(frame.dtypes.iloc[place].kind != "O" for place in cells):
            continue
        same = frame.iloc[:, (first := next(iter(cells)))]
        same = frame[(same == cells[first]).to_numpy(bool, na_value=False)]
        for place, cell in cells.items():
            same = same[same.iloc[:, place].map(lambda own: " ".join(str(own).split())) == " ".join(cell.split())]
        if len(same := same[same.count(axis=1) == len(cells)]):
            log.note(f"left out line{'s' * (len(same) > 1)} {some(list(map(str, same.index)))} as the header again")
            frame = frame.drop(same.index)
    return frame


def empty_rows(frame: pd.DataFrame) -> np.ndarray:
    """Their places. The quickest columns go first, and leave few rows for the others."""
    rows = np.arange(len(frame))
    for place in np.argsort([dtype.kind == "O" for dtype in frame.dtypes], kind="stable"):
        values = frame.iloc[:, place].to_numpy()
        if not len(rows := rows[pd.isna(values if len(rows) == len(frame) else values[rows])]):
            break
    return rows


class Table(NamedTuple):
    frame: pd.DataFrame
    """Indexed by line. A column is of numbers, or of text with NaN for an empty cell."""
    sample: pd.DataFrame
    """Its first rows as they were written."""
    legend: str = ""
    """The text above and below it."""


def framed(grid: Grid, path: Path, separator: str | None, settings: Settings, log: Log) -> Table:
    rows, given = grid.head, settings.header_row
    if given and given not in rows and given not in grid.comments:
        raise InputError(f"Line {given} of {path} is empty or past its first rows, so it is not the header.")
    below = {line: row for line, row in rows.items() if line > (given or 0)}
    if (shape := _Shape.of(list(below.values()))) is None:
        raise InputError(f"{path} has no rows of numbers" + f" below line {given}" * bool(given) + ".")
    start = (
        _first_of_data(below, shape)
        if given is None
        else next((x for x in below if shape.is_data(below[x])), max(below))
    )
    data = {line: row for line, row in rows.items() if line >= start}
    widest = max(len(row) for line, row in data.items() if line == start or shape.is_data(row))
    if given is None:
        header, names = _found_header(grid, start, shape, widest, settings.named)
    else:
        header, names = given, _without_leader(rows.get(given) or grid.comments.get(given, []), widest)
    if len(names) < shape.width and (not names or any(row[-1] for row in data.values() if len(row) >= shape.width)):
        names = [""] * ((shape.width if names else widest) - len(names)) + names
    remarks = _remarks(grid.tail, start, shape)
    skipped = [line for line in rows if line < start and line != header] + remarks
    if header != 1 or skipped or header in grid.comments:
        log.note(f"names from line {header}" if header else f"no names (or {spelt('header_row')})")
    if skipped:
        log.note(f"left out line{'s' * (len(skipped) > 1)} {some(list(map(str, skipped)))} as titles or remarks")

    columns, kept = _distinct(names), [line for line in data if line not in remarks]
    sample = pd.DataFrame([(data[x] + [""] * len(names))[: len(names)] for x in kept], kept, columns, dtype=object)
    width = max(len(names), *(len(data[line]) for line in kept))
    if (native := _native(sample, separator, settings)).decimal == "," and native.places:
        log.at("types").note(numbers.DECIMAL_COMMAS)
    frame = grid.body(start, remarks[0] if remarks else None, width, native)
    spare = frame.iloc[:, len(names) :].dropna(how="all") if frame.shape[1] > len(names) else pd.DataFrame()
    if (spare := spare.map(lambda cell: bool(str(cell).strip()), "ignore").eq(True)).any(axis=None):
        line = spare.any(axis=1).idxmax()
        raise too_long(path, line, len(names) + int(np.flatnonzero(spare.loc[line])[-1]) + 1, len(names))
    frame = frame.iloc[:, : len(names)] if frame.shape[1] > len(names) else frame
    frame.columns = columns
    frame = frame.drop(frame.index[empty]) if len(empty := empty_rows(frame)) else frame
    frame = _without_repeats(frame, [row for line, row in rows.items() if line < start], log)
    if blank := [name for name, own in zip(columns, names, strict=True) if not own and frame[name].isna().all()]:
        frame = frame.drop(columns=blank)
    if frame.empty:
        raise InputError(f"{path} has no rows of numbers.")
    around = [*grid.comments.values(), *(row for x, row in {**rows, **grid.tail}.items() if x in skipped)]
    return Table(frame, sample, " ".join(cell for row in around for cell in row))
