"""From a grid to a header and a body. Titles, units and remarks are left out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log, counted, lines_of
from dqlm_jax.base.errors import InputError, alike
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.times.column import DOTTED_MONTH
from dqlm_jax.io.reader import numbers
from dqlm_jax.io.reader.grid import Grid, Native, Rows, too_long
from dqlm_jax.io.reader.roles import is_time_name, is_unnamed, role_of
from dqlm_jax.io.reader.rows import DATE, LOOKED_AT, NUMBER, WORD, Shape, filled, first_of_data, kind_of, remarks_in
from dqlm_jax.io.reader.settings import Settings

_DOTTED = re.compile(rf"{DOTTED_MONTH.pattern}|([01]?\d|2[0-4])\.[0-5]\d")
"""Months and times of day that pass for numbers."""
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[^\s(\[]{0,6} ?[/°%^³²]\S{0,8}|(yyyy|dd.mm|mm.dd|hh:).*|\d+[sdn]|units?|deg(rees?)?[ _]?[cfkt]?"
    r"|[mck]?m|[hk]?pa|[kmg]?wh?|m3|kg|ft|cfs|pp[mb]|volts?|usd|eur|gbp|utc|ts|float\d*|double|int(eger)?\d*|str(ing)?"
)


def _without_leader(row: list[str], width: int) -> list[str]:
    """As the % of a header that is written as a comment."""
    return row[1:] if len(row) > width and re.fullmatch(r"[%!;*/]+", row[0]) else row


def _names_row(above: Rows, shape: Shape, widest: int, wanted: Sequence[str]) -> int | None:
    """The fullest. Among those, the last that looks less like a title or a row of units than the others do."""
    rows = {line: row for line, row in above.items() if len(row) >= shape.width - 1}
    if shape.width > 1:
        rows = {line: row for line, row in rows.items() if filled(row) <= widest} or rows

    def merit(line: int) -> tuple[int, ...]:
        row = [""] * (shape.width - len(rows[line])) + rows[line]
        names = [cell for cell in row if cell]
        return (
            sum(alike(name, names) is not None for name in wanted),
            min(filled(row[: shape.key] + row[shape.key + 1 :]), widest),
            sum(kind_of(cell) == WORD for cell in row[:LOOKED_AT]) > 0 and kind_of(row[shape.key]) != DATE,
            any(is_time_name(cell) or role_of(cell) is not None for cell in row[:LOOKED_AT]),
            -sum(bool(_UNIT.fullmatch(cell)) for cell in names[:LOOKED_AT]) * (line != next(iter(rows))),
            len(set(names)) == len(names),
            line,
        )

    return max(rows, key=merit, default=None)


def _found_header(grid: Grid, start: int, shape: Shape, widest: int, wanted: Sequence[str]) -> tuple[int, list[str]]:
    """Its line, or 0, and its cells. NumPy and others write it as a comment, above the data."""
    above = {line: _without_leader(row, widest) for line, row in grid.head.items() if line < start}
    line = _names_row(above, shape, widest, wanted)
    titled = line is None or filled(above[line]) < min(shape.width - 1, 2)
    # A caller who asks for column_2 reads the file as one with no names.
    unnamed = any(map(is_unnamed, wanted))
    lacks_time = titled or not any(map(is_time_name, above[line or 0]))

    def may_name(own: int) -> bool:
        """Right above the data, in want of another header; or further up, if it alone names the time."""
        row = grid.comments[own]
        if titled and all(x in grid.comments for x in range(own, start)):
            return True
        return lacks_time and not unnamed and any(map(is_time_name, row)) and set(map(kind_of, row)) == {WORD}

    wide = [own for own, row in grid.comments.items() if (line or 0) < own < start and len(row) == shape.width]
    commented = {own: grid.comments[own] for own in wide[-3:] if may_name(own)}
    if (own := _names_row(commented, shape, widest, wanted)) is not None:
        return own, commented[own]
    return (0, []) if line is None else (line, above[line])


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
        own = texts[name].iloc[:LOOKED_AT]
        if any(alike(label, [name]) for label in settings.labels):
            return False
        if name in timed:  # 03.2020 and 18.30 are no numbers
            return bool(len(own)) and all(map(str.isdecimal, own))
        numeric = 2 * sum(kind_of(cell) == NUMBER for cell in own) > len(own)
        return numeric and (plain or (votes[name][mark] > 0 and mark == (settings.decimal or mark)))

    timed = {alike(name, texts) for name in settings.times_named}
    timed |= {name for name in texts if is_time_name(name) or role_of(name) in ("hour", "clock")}
    timed |= {name for name in list(texts)[:LOOKED_AT] if all(map(_DOTTED.fullmatch, texts[name]))}
    missing = sorted({form(own) for own in numbers.MISSING for form in (str, str.upper, str.title)} | {"NaN"})
    return Native([place for place, name in enumerate(texts) if is_native(name)], mark, missing)


def _without_spare(frame: pd.DataFrame, width: int, shape: Shape, path: Path, log: Log) -> pd.DataFrame:
    """A word after a row's last number is a remark. Anything else past the header's width has moved a cell."""
    if frame.shape[1] == width:
        return frame
    spare, lines = frame.iloc[:, width:].dropna(how="all"), []
    for line, row in zip(spare.index, spare.to_numpy(object).tolist(), strict=True):
        cells = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
        if re.search(r"\d", "".join(cells)) or (any(cells) and shape.kinds[width - 1 : width] != [NUMBER]):
            raise too_long(path, line, width + max(i for i, cell in enumerate(cells) if cell) + 1, width)
        lines += [line] * any(cells)
    if lines:
        log.note(f"left out the words after {lines_of(lines)}")
    return frame.iloc[:, :width]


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
            log.note(f"left out {lines_of(same.index)} as the header again")
            frame = frame.drop(same.index)
    return frame


def _empty_rows(frame: pd.DataFrame) -> np.ndarray:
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
    if (shape := Shape.of(list(below.values()))) is None:
        raise InputError(f"{path} has no rows of numbers" + f" below line {given}" * bool(given) + ".")
    start = (
        first_of_data(below, shape)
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
    remarks = remarks_in(grid.tail, start, shape)
    skipped = [line for line in rows if line < start and line != header] + remarks
    if header != 1 or skipped or header in grid.comments:
        log.note(f"names from line {header}" if header else f"no names (or {spelt('header_row')})")
    if skipped:
        log.note(f"left out {lines_of(skipped)} as titles or remarks")

    if amid := [line for line in grid.comments if start < line < max(grid.tail)]:
        log.note(f"left out {lines_of(amid)} as comments")

    columns, kept = _distinct(names), [line for line in data if line not in remarks]
    sample = pd.DataFrame([(data[x] + [""] * len(names))[: len(names)] for x in kept], kept, columns, dtype=object)
    width = max(len(names), *(len(data[line]) for line in kept))
    if (native := _native(sample, separator, settings)).decimal == "," and native.places:
        log.at("types").note(numbers.DECIMAL_COMMAS)
    if native.places and (native.decimal == "," or separator == ";"):
        log.settled["decimal"] = native.decimal
    frame = grid.body(start, remarks[0] if remarks else None, width, native)
    frame = _without_spare(frame, len(names), shape, path, log)
    frame.columns = columns
    frame = frame.drop(frame.index[empty]) if len(empty := _empty_rows(frame)) else frame
    frame = _without_repeats(frame, [row for line, row in rows.items() if line < start], log)
    if blank := [name for name, own in zip(columns, names, strict=True) if not own and frame[name].isna().all()]:
        frame = frame.drop(columns=blank)
    if frame.empty:
        raise InputError(f"{path} has no rows of numbers.")
    if len(names) == 1 and (gaps := frame.index[-1] - frame.index[0] + 1 - len(frame) - len(amid)) > 0:
        log.note(f"left out {counted(int(gaps), 'empty line')}; write NA where a value is missing")
    around = [*grid.comments.values(), *(row for x, row in {**rows, **grid.tail}.items() if x in skipped)]
    return Table(frame, sample, " ".join(cell for row in around for cell in row))
