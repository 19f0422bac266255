"""Which rows of a grid are data, as told by the kinds of their cells."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dqlm_jax.io.reader import numbers
from dqlm_jax.io.reader.grid import Rows, past_titles
from dqlm_jax.io.reader.roles import is_time_name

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
LOOKED_AT = 60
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
    return [kind_of(cell) for cell in row[:LOOKED_AT]]


def _digits(cell: str) -> list[int]:
    """The length of each of its numbers, where one digit is as good as two."""
    return [max(len(run), 2) for run in re.findall(r"\d+", cell)]


def filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


@dataclass(frozen=True)
class Shape:
    """Of the rows of data."""

    width: int
    kinds: list[str | None]
    """What most of each column's cells are."""
    key: int
    """The column that tells them from other rows: the first of dates, or else of numbers."""

    @staticmethod
    def of(rows: list[list[str]]) -> Shape | None:
        if not (sample := [row for row in rows if {NUMBER, DATE} & set(_kinds(row))]):
            return None
        sample = past_titles(sample) if len(sample) > 3 else sample[-1:]
        width, each = int(np.median([len(row) for row in sample])), [_kinds(row) for row in sample]
        votes = [Counter(own[i] for own in each if i < len(own) and own[i]) for i in range(min(width, LOOKED_AT))]
        kinds = [max(own, key=own.__getitem__, default=None) for own in votes]
        data = [i for i, own in enumerate(votes) if 2 * (own[NUMBER] + own[DATE]) > own.total()]
        data = data or [i for i, own in enumerate(votes) if own[NUMBER] + own[DATE]] or [0]
        dated = (i for i in data if kinds[i] == DATE and votes[i][DATE] > len(each) / 2)
        return Shape(width, kinds, next(dated, min(data, key=lambda i: votes[i][WORD])))

    def is_data(self, row: list[str]) -> bool:
        kinds = _kinds(row)
        if len(kinds) <= self.key or 2 * len(row) <= self.width:
            return False
        if kinds[self.key] is None:
            return any(own in (NUMBER, DATE) and own == usual for own, usual in zip(kinds, self.kinds, strict=False))
        return kinds[self.key] != WORD

    def is_like(self, row: list[str], data: list[str]) -> bool:
        """Whether a row beside one of data is data too, though it is short, or has a word for its month or value."""
        kinds = _kinds(row)
        if 1 < len(row) < self.width:
            return kinds == self.kinds[: len(kinds)] and self.key < len(row)
        if len(row) != len(data) or filled(row) < 2 or any(map(is_time_name, row)):
            return False
        place = next((i for i, cell in enumerate(data) if kind_of(cell) != NUMBER and _digits(cell)), None)
        if place is not None:
            return _digits(row[place]) == _digits(data[place])
        others = [i for i, kind in enumerate(self.kinds[: len(row)]) if kind == NUMBER and i != self.key]
        return bool(others) and len(row[self.key]) <= 4 and all(kinds[i] == NUMBER for i in others)

    def could_name(self, row: list[str]) -> bool:
        return filled(row) >= max(self.width, 2) and set(_kinds(row)) - {None} == {WORD} and len(set(row)) > 1

    def has_times_across(self, row: list[str]) -> bool:
        """Whether a row that passes for data is a header of dates or of years, or the numbers that pandas writes."""
        if row == ["", *map(str, range(len(row) - 1))]:
            return True
        own = [(cell, kind_of(cell)) for cell, usual in zip(row, self.kinds, strict=False) if usual == NUMBER]
        if sum(kind == DATE for _, kind in own) >= max(3, len(own) / 2):
            return True
        years = [int(cell) for cell, _ in own if re.fullmatch(r"\d{4}", cell) and _YEARS[0] <= int(cell) <= _YEARS[1]]
        rest = len(own) - len(years) - sum(kind != NUMBER for _, kind in own)
        return len(years) > 3 and not rest and len(set(np.diff(years))) == 1 and years[0] != years[1]


def first_of_data(rows: Rows, shape: Shape) -> int:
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
                data = rest
                break
    start = first = lines.index(data[0])
    while start and shape.is_like(rows[lines[start - 1]], rows[data[0]]):
        start -= 1
    # With no header above, a line of a few numbers is a title, such as the first and the last year.
    headed = start and len(rows[lines[start - 1]]) >= shape.width - 1
    return lines[start if headed or kind_of(rows[lines[start]][0]) == DATE else first]


def remarks_in(tail: Rows, start: int, shape: Shape) -> list[int]:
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
