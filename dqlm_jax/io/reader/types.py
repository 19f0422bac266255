"""From columns of text to numbers. Flags, traces and detection limits stand among them, and each is accounted for."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log, counted, some
from dqlm_jax.base.errors import alike
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.convert import LIMIT
from dqlm_jax.data.fills import fill_doubt
from dqlm_jax.io.reader import numbers
from dqlm_jax.io.reader.header import Table
from dqlm_jax.io.reader.settings import Settings

_LEVELS = {"none", "nil", "-", "--", "–", "—"}
"""Marks of a missing value that, among words, are one more."""
_TRACE = re.compile(r"(?i)t|tr\.?|traces?|spur")
_CODE = re.compile(r"[A-Z][A-Za-z]{0,2}|[A-Z]{4}|\([a-z]{1,2}\)|\[[a-z]{1,3}\]")
_SIGNS = re.compile(r"\W+|#[\w/]+[!?]?|Err:\d+")
"""A run of signs, or a spreadsheet's error, is no level of a factor either."""
_INFINITE = re.compile(r"(?i)[+-]?(inf(inity)?|∞)")
_SUFFIXED = re.compile(r"([+-]?[\d.,]*\d) ?([^\d.,\s+-][^\d.,]{0,7}[23]?)")
_QUALIFIER = re.compile(r"[*#†‡]+|[AEPRaeprs]|[(\[][A-Za-z][)\]]")
"""As for estimated or provisional. A letter that may be a multiplier, a unit or a mistyped digit is none."""
_MOST_LEVELS, _MOST_FLAGS = 12, 12
"""So few different whole numbers, or more different words, may be the levels of a factor."""
_MARKS = {",": {",": numbers.DECIMAL_COMMAS, ".": "points between thousands"}, ".": {",": "commas between thousands"}}


@dataclass
class _Column:
    """By its distinct cells. Each step settles some of those that are `open`."""

    name: str
    text: pd.Series
    """Indexed by the line of each one's first row."""
    counts: np.ndarray
    values: np.ndarray
    open: np.ndarray
    log: Log
    is_factor: bool | None

    def matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        found = np.zeros(len(self.text), bool)
        found[self.open] = [bool(pattern.fullmatch(cell)) for cell in self.text[self.open]]
        return found

    def settle(self, cells: np.ndarray, values: np.ndarray | float, thing: str, fate: str) -> None:
        if cells.any():
            self.values[cells], self.open = values, self.open & ~cells
            self.tell(cells, thing, fate)

    def tell(self, cells: np.ndarray, thing: str, fate: str) -> None:
        examples = some([cell[:20] for cell in self.text[cells].iloc[:4]], 3)
        self.log.note(f"{self.name!r} has {counted(int(self.counts[cells].sum()), thing)} ({examples}), {fate}")

    @property
    def is_measured(self) -> bool:
        """Whether its numbers are amounts, among which a word is no level of a factor."""
        if self.is_factor is not None:
            return not self.is_factor
        known = np.isfinite(self.values)
        fractions = known.sum() > _MOST_LEVELS / 2 and (self.values[known] % 1).any()
        return bool(fractions or known.sum() > _MOST_LEVELS or 2 * known.sum() > self.counts[known].sum() > 0)


def _suffixed(column: _Column, mark: str) -> None:
    """Numbers that all have one unit beside them, or some of which have a qualifier."""
    if not (cells := column.matching(_SUFFIXED)).any():
        return
    number, suffix = (column.text[cells].str.extract(_SUFFIXED)[part].astype(object) for part in (0, 1))
    values = numbers.to_numbers(number, mark)
    qualified = np.array(
        [bool(_QUALIFIER.fullmatch(own)) and (column.is_measured or not own.isalpha()) for own in suffix]
    ) & ~np.isnan(values)
    varied = len(values) > _MOST_FLAGS or bool(np.nan_to_num(values % 1).any())
    if suffix.nunique() == 1 and varied and not np.nan_to_num(column.values).any() and not np.isnan(values).any():
        column.settle(cells, values, "value", f"taken without the unit {suffix.iloc[0]}")
    else:
        cells[cells] = qualified
        column.settle(cells, values[qualified], "qualified value", f"taken as plain (or {spelt('keep_flags', True)})")


def _censored(column: _Column, mark: str, choice: str | None) -> None:
    cells = column.matching(LIMIT)
    if cells.any() and choice is None:
        column.tell(cells, "detection limit", f"which a fit refuses without {spelt('censored')}")
    elif cells.any():
        side, limit = (column.text[cells].str.extract(LIMIT)[part].astype(object).fillna("") for part in (0, 1))
        limits, above = numbers.to_numbers(limit, mark), side.isin((">", "≥")).to_numpy()
        below = {"half": limits / 2, "limit": limits, "zero": 0.0}.get(str(choice))
        values = np.full(len(side), np.nan) if below is None else np.where(above, limits, below)
        known = ~np.isnan(values) | (choice == "missing")
        cells[cells] = known
        capped = ", or if above it as the limit" * bool(above.any() and below is not None)
        meaning = {"half": "half the limit", "limit": "the limit"}.get(str(choice), choice)
        column.settle(cells, values[known], "detection limit", f"taken as {meaning}" + capped)


def _is_flag(word: str, count: int, legend: str) -> bool:
    """One that is neither a code, nor repeated, nor explained, is a slip."""
    known = count > 1 or re.search(rf"\b{re.escape(word)}\b", legend)
    return bool(_CODE.fullmatch(word) or (known and not re.search(r"(?i)\d|^zero$", word)))


def _flags(column: _Column, legend: str) -> None:
    """Words that stand for a missing value."""
    words = column.open & ~column.matching(LIMIT)
    if not 0 < words.sum() <= _MOST_FLAGS:
        return
    words[words] = [
        bool(_SIGNS.fullmatch(cell)) or (column.is_measured and _is_flag(cell, count, legend))
        for cell, count in zip(column.text[words], column.counts[words], strict=True)
    ]
    column.settle(words, np.nan, "flag", f"taken as missing (or {spelt('keep_flags', True)})")


@dataclass(frozen=True)
class Types:
    table: Table
    separator: str | None
    settings: Settings
    log: Log

    @functools.cached_property
    def _marks(self) -> list[str]:
        return [str(value).strip().lower() for value in self.settings.na_values]

    @functools.cached_property
    def _votes(self) -> dict[str, int]:
        """Of the whole file, for its decimal mark."""
        columns = (column for name, column in self.table.sample.items() if name in self.table.frame)
        each = [numbers.votes(numbers.cleaned(column)) for column in columns]
        found = {mark: sum(own[mark] for own in each) for mark in ".,"}
        return (
            found
            if any(found.values())
            else {mark: int(mark == self.settings.fallback.get("decimal")) for mark in found}
        )

    def _read(self, column: _Column) -> bool:
        """Whether it is a column of numbers."""
        settings, clean = self.settings, numbers.cleaned(column.text[column.open])
        digits = numbers.by_shape(clean, re.compile(r"[<>≤≥]?=? ?[+-]?[.,]?0.{0,40}").fullmatch)
        if column.open.any() and not digits.any() and np.isnan(column.values).all() and column.is_factor is not False:
            return False
        evidence = clean[digits]
        if not (numbers.readable(evidence, ".") | numbers.readable(evidence, ",")).any():
            evidence = evidence.str.extract(r"([\d.,]*\d)")[0].astype(object).fillna("")
        mark = settings.decimal or numbers.decimal_mark(evidence, column.name, lambda: self._votes, self.separator)
        column.values[column.open] = numbers.to_numbers(clean, mark)
        count = column.counts[column.open | ~np.isnan(column.values)].sum()
        column.open &= np.isnan(column.values)
        infinite = column.matching(_INFINITE)
        column.values[infinite] = np.where(column.text[infinite].str.startswith("-"), -np.inf, np.inf)
        column.open &= ~infinite
        mostly = 2 * column.counts[column.open].sum() <= count
        if column.open.any() and not column.is_factor:
            _suffixed(column, mark)
        if not (mostly or (column.is_measured and column.open.sum() <= _MOST_FLAGS)):
            return False
        for sign, meaning in _MARKS[mark].items():
            if numbers.by_shape(evidence, re.compile(re.escape(sign)).search).any():
                self.log.note(meaning)
                self.log.settled["decimal"] = mark
        if column.open.any():
            self._words(column, mark)
        return True

    def _words(self, column: _Column, mark: str) -> None:
        settings = self.settings
        _censored(column, mark, settings.censored)
        only = (
            column.is_factor is None and (column.values == 0).any() and (column.matching(_TRACE) == column.open).all()
        )
        guessing = column.is_measured or only
        if settings.trace is not None or (guessing and not (column.values < 0).any()):
            amount = f"{settings.trace or 0:g}" + f" (or {spelt('trace')})" * (settings.trace is None)
            column.settle(column.matching(_TRACE), settings.trace or 0.0, "trace", f"taken as {amount}")
        if not column.is_factor:
            _flags(column, self.table.legend)
        if (rest := column.open & ~column.matching(LIMIT)).any():
            column.tell(rest, "stray cell", f"first at line {column.text.index[rest].min()}, which a fit refuses")

    def of_text(self, cells: pd.Series, names_series: bool = False) -> pd.Series:
        """Floats; or if some cells are not numbers, objects that keep their text, so that using the column names it."""
        codes, distinct = pd.factorize(cells.to_numpy(object))
        lines = np.zeros(len(distinct) + 1, np.int64)
        lines[codes[::-1]] = cells.index[::-1]
        parsed = np.array([type(cell) in (int, float) for cell in distinct], bool)
        text = pd.Series(
            ["" if own else str(x).strip() for x, own in zip(distinct, parsed, strict=True)], lines[:-1], object
        )
        values = np.full(len(text), np.nan)
        values[parsed] = distinct[parsed]
        lower = pd.Series([cell.lower() for cell in text.to_numpy()], dtype=object)
        counts, marked = np.bincount(codes + 1, minlength=len(text) + 1)[1:], lower.isin(self._marks).to_numpy()
        missing = marked | lower.isin(numbers.MISSING).to_numpy()
        if marked.any():
            self.log.note(f"{cells.name!r} has {counted(int(counts[marked].sum()), 'code')}, taken as missing")
        known = next((kind for name, kind in self.settings.factors.items() if alike(name, [cells.name])), None)
        known = names_series or self.settings.keep_flags or known
        column = _Column(str(cells.name), text, counts, values, ~missing, self.log, known)
        if self._read(column) or parsed.any():
            found = np.where(column.open, text.to_numpy(), column.values) if column.open.any() else column.values
        else:
            found = np.where(missing & (marked | ~lower.isin(_LEVELS).to_numpy()), np.nan, text.to_numpy())
        return pd.Series(np.append(found, np.nan)[codes], cells.index, found.dtype)

    def _without_codes(self, values: pd.Series, name: str) -> pd.Series:
        marks = pd.Series([own.replace("−", "-").replace(",", ".") for own in self._marks], dtype=object)
        if self._marks and values.dtype.kind in "fiuO":
            codes = pd.to_numeric(marks, errors="coerce").dropna().to_numpy(float)
            # A code such as -999.9 is another number in single precision.
            with np.errstate(over="ignore"):
                marked = values.isin(codes.astype(np.float32) if values.dtype == np.float32 else codes.tolist())
            if marked.any():
                self.log.note(f"{name!r} has {counted(int(marked.sum()), 'code')}, taken as missing")
                values = values.mask(marked)
        if values.dtype.kind in "fi" and (
            doubt := fill_doubt(values.to_numpy(float, na_value=np.nan), f" in {name!r}")
        ):
            self.log.doubt(doubt, name)
        return values

    def columns(self, labels: Collection[str], naming: Collection[str], typed: bool) -> pd.DataFrame:
        """`labels` stay text, and the columns that are `naming` the series have no flags."""
        found = {}
        for name, cells in self.table.frame.items():
            if name in labels:
                codes, distinct = (None, ()) if typed else pd.factorize(cells.to_numpy(object))
                text = np.array([*(str(cell).strip() for cell in distinct), ""], object)
                found[name] = cells if typed else pd.Series(text[codes], cells.index, object)
                continue
            if not typed:
                numeric = cells.dtype.kind in "fiu"
                cells = pd.Series(cells, dtype=float, copy=False) if numeric else self.of_text(cells, name in naming)
            found[name] = self._without_codes(cells, name)
        return pd.DataFrame(found, self.table.frame.index, copy=False)
