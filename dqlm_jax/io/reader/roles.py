"""Which columns give the time, and which part of it each gives."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.calendar import are_dates
from dqlm_jax.data.times.column import as_text, column_times, dotted_months, mostly_numbers
from dqlm_jax.data.times.languages import WORD, folded, month_numbers, units_named
from dqlm_jax.data.times.parts import YEARS, Hints
from dqlm_jax.data.times.text import clock_parts

Roles = dict[str, str]
"""The column of each part. A "date" is whole in itself, though finer parts may follow it."""

_TIME_NAMES = re.compile(
    r"(.* )?(date|time|datetime|timestamp|year|month|quarter|week|day|period|datum|fecha|jahr|ano|annee)|ds|t|yr"
)
_STAMP_NAMES = re.compile(
    r"(.* )?(timestamp|datetime|date|time|epoch|unix|unixtime|stamp|datum|fecha|zeit|zeitstempel"
    r"|yy(yy)?(mm|ww|q|dd)\w*)( .*)?"
    r"|(epi|iso|year|mmwr) ?(week|month)|\w+ since .*|ts|dt|data|\w+ at"
)
"""Names that give the time if their numbers spell dates."""
_NAMES = {
    "doy": r"doy|yday|jday|jd|ddd|(julian|ordinal) ?day|day ?of ?(the )?year",
    "year": r"(\w+ |epi|iso)?(year|yr)|yy|yyyy",
    "quarter": r"(\w+ )?(quarter|qtr)|qrtr|qu?",
    "month": r"(\w+ )?month( \w+)?|mo|mon|mth|mnth|mm",
    "week": r"(\w+ |epi|iso)?(week|wk)( ?(no|num|number|of year))?|ww|kw|woy",
    "dekad": r"de[ck]ade?",
    "day": r"day|date|dy|dd|da|dom|day ?of ?month",
    "hour": r"(\w+ )?(hour|hr)s?( ?\w+)?|hh|he|hhmm|hrmn",
    "period": r"(\w+ ?)?(period|interval)|sp|half ?hour",
    "minute": r"minutes?|mins?|mn|mi",
    "second": r"seconds?|secs?|ss",
    "clock": r"(\w+ )?time( \w+)?|uhrzeit|zeit|tid|tijd",
}
_LETTERS = {"y": "year", "m": "month", "d": "day", "h": "hour", "w": "week"}
_AFTER = {
    "year": ("month", "quarter", "week", "doy", "dekad"),
    "month": ("day", "dekad"),
    "week": ("day",),
    **dict.fromkeys(("date", "day", "doy"), ("hour", "clock", "period")),
    "hour": ("minute", "period"),
    "minute": ("second",),
}
"""The parts that may follow each."""
_RANGES = {
    "year": (0, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "doy": (1, 366),
    "dekad": (1, 36),
    "day": (1, 31),
    "hour": (0, 2400),
    "period": (1, 100),
    "minute": (0, 59),
    "second": (0, 60),
}
_MARKED = re.compile(r"(?i)\s*(q|t|qtr|quarter|w|wk|week|kw|m|d|day|h|he|hour)?[ _]?(\d{1,4})\.?\s*")
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
_SAMPLE, _MOSTLY = 400, 0.75
"""Cells that show what a column holds, and the share that must agree: the rest may be totals or slips."""
_FIRST = 8
"""Columns among which a time is looked for by its values alone."""
_ENDS = 10_000
"""Rows at each end of a table in which repeated times are counted."""
_FEWEST_HOURS = 12
"""Beside a date, a column with fewer different numbers more likely names shops or stations."""
_SURE = {"month": "month", "quarter": "quarter", "day": "day", "clock": "time"}
"""The names under which a part is taken even if the times are distinct without it."""


@functools.lru_cache(1 << 12)
def _words(name: str) -> str:
    """Lower case, without what stands in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*[)\]]", "", name))
    return " ".join(re.sub(r"[\W_]+", " ", folded(name)).split())


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAMES.fullmatch(words := _words(name)) or _STAMP_NAMES.fullmatch(words)) and words != "t"


@functools.lru_cache(1 << 12)
def role_of(name: str) -> str | None:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, _words(name))), None)


def _sampled(cells: pd.Series) -> pd.Series:
    """The first cells, and others from all over."""
    rows = np.union1d(np.arange(min(len(cells), _SAMPLE // 2)), np.arange(0, len(cells), 2 * len(cells) // _SAMPLE + 1))
    return cells.iloc[rows].dropna()


def _split_year(cell: str) -> re.Match[str] | None:
    match = re.fullmatch(r"\s*(\d{4}) ?[-/–] ?(\d\d|\d{4})\s*", cell)
    return match if match and (int(match[2]) - int(match[1])) % 100 == 1 else None


def has_split_years(cells: pd.Series) -> bool:
    """Such as 2019/20."""
    if cells.dtype.kind != "O" or not len(sample := _sampled(cells)):
        return False
    return bool(np.mean([bool(_split_year(cell)) for cell in as_text(sample)]) > _MOSTLY)


def part_values(cells: pd.Series, role: str, language: str | None = None) -> np.ndarray:
    """Whole numbers, also from cells such as Q3 or March, with -1 for the others."""
    if cells.dtype == np.int64 and len(cells) and cells.min() >= 0 and cells.max() < 1e6:
        return np.asarray(cells.to_numpy())
    if cells.dtype.kind in "fiu":
        values = cells.to_numpy(float, na_value=np.nan)
        with np.errstate(invalid="ignore"):
            return np.where((values % 1 == 0) & (values >= 0) & (values < 1e6), values, -1).astype(np.int64)
    codes, distinct = pd.factorize(as_text(cells))
    if role == "year":
        distinct = [split[1] if (split := _split_year(cell)) else cell for cell in distinct]
    matches = [_MARKED.fullmatch(re.sub(r"^'|[.,]0+$|\*+$", "", cell)) for cell in distinct]
    own = [int(match[2]) if match else -1 for match in matches]
    if role in ("month", "quarter") and set(distinct) - {""} <= set(_ROMAN):
        own = [_ROMAN.index(cell) + 1 if cell else -1 for cell in distinct]
    elif role == "month" and not all(matches):
        named = month_numbers(dict(zip(distinct, np.bincount(codes).tolist(), strict=True)), language)
        own = [named.get(cell, number) for cell, number in zip(distinct, own, strict=True)]
    return np.asarray(np.array(own, np.int64)[codes])


def _has_clocks(cells: pd.Series) -> bool:
    text = as_text(cells)
    marked = np.array(
        [bool(re.search(r"(?i)\d[:.h]\d\d|\d ?([ap]\.?m|utc|z$)|\d\s+[-–]\s+\d", cell)) for cell in text], bool
    )
    return bool(cells.dtype.kind == "O" and len(text) and np.mean(marked & ~clock_parts(text, Log())[2]) > _MOSTLY)


def decimal_hours(cells: pd.Series) -> np.ndarray | None:
    """Where every fraction is a number of quarters, as in 13.5. One of 13.30 or 13.10 would be minutes."""
    if (values := mostly_numbers(cells)) is None or not len(own := values[np.isfinite(values)]):
        return None
    return values if (own % 1).any() and not (4 * own % 1).any() and own.min() >= 0 and own.max() <= 24 else None


def _has_times_of_day(cells: pd.Series) -> bool:
    return any(re.search(r"[1-9]0?:\d\d|:0?[1-9]", cell) for cell in as_text(_sampled(cells)))


def _fitting(cells: pd.Series, role: str, hints: Hints) -> str | None:
    """The role that a column has, if its cells suit the one that its name or place suggests."""
    if not len(sample := _sampled(cells)):
        return None
    if role in ("hour", "clock", "period") and (_has_clocks(sample) or decimal_hours(sample) is not None):
        return "clock"
    if role in ("period", "month") and sample.dtype.kind == "O":
        marks = {(match[1] or "")[:1].lower() for cell in as_text(sample) if (match := _MARKED.fullmatch(cell))}
        role = {"m": "month", "q": "quarter", "w": "week"}.get("".join(marks), role)
    values, (low, high) = part_values(sample, role, hints.language), _RANGES[role := role.replace("clock", "hour")]
    suits = (values >= low) & (values <= high)
    if role == "year":
        suits &= (values < 100) | (values >= 1000) | (hints.calendar is not None)
    elif role == "hour" and values.max() > 25:
        suits &= (values % 100 < 60) & (values.max() >= 100)
    return role if suits.mean() > _MOSTLY else None


def _by_values(cells: pd.Series, last: str, hints: Hints) -> str | None:
    """The part after `last` that has the least room to spare."""
    roles = [role for role in _AFTER.get(last, ()) if role != "dekad"]
    if last == "year" and part_values(cells, "quarter").max() == 4:
        roles.insert(0, "quarter")
    return next(filter(None, (_fitting(cells, role, hints) for role in roles)), None)


def holds_years(cells: pd.Series) -> bool:
    values = part_values(_sampled(cells), "year")
    return bool(len(values) and np.mean((values >= YEARS[0]) & (values <= YEARS[1])) > _MOSTLY)


def holds_dates(cells: pd.Series, hints: Hints, numbers: bool = False, foreign: bool = False) -> bool:
    """Whether text, or else `numbers`, spell dates."""
    if are_dates(cells) or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    if cells.dtype.kind not in "fiuO" or not len(sample := _sampled(cells)):
        return False
    patterned = "%" in (hints.time_format or "")
    if (mostly_numbers(sample) is not None and dotted_months(sample) is None) != numbers and not patterned:
        return False
    try:
        times = column_times(sample, str(cells.name), hints, Log(), foreign)
    except InputError:  # they are dates, and the whole column may yet say which
        return True
    written = (
        not (numbers or has_split_years(sample))
        and np.mean([bool(re.search(r"\d{4}[-/]\d\d", x)) for x in as_text(sample)]) > 0.5
    )
    return bool((times.bad.mean() < 0.5 and are_dates(times.values)) or written)


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column_\d+", name))


def _in_any_language(name: str) -> list[str]:
    words = _words(name)
    return [_LETTERS[words]] if words in _LETTERS else sorted(units_named(words)) if WORD.fullmatch(words) else []


def _named_after(name: str, last: str, foreign: bool) -> list[str]:
    """What a name may mean after the `last` part: mm after the hour is the minute, and a day of a year is any."""
    if last == "hour" and _words(name) in ("mm", "mm 2", "m", "m 2"):
        return ["minute"]
    own = [role] if (role := role_of(name)) else _in_any_language(name) if foreign else []
    return ["doy" if (last, role) == ("year", "day") else role for role in own]


@dataclass(frozen=True)
class _Search:
    frame: pd.DataFrame
    free: Sequence[str]
    hints: Hints

    @functools.cached_property
    def _ends(self) -> pd.DataFrame:
        """The rows that are looked at for repeats."""
        frame = self.frame
        return frame if len(frame) <= 2 * _ENDS else frame.iloc[np.r_[:_ENDS, -_ENDS:0]]

    def distinct(self, names: Iterable[str]) -> int:
        own = self._ends[list(names)]
        return len(own) - int(own.duplicated().sum()) if own.shape[1] else 0

    def _role_after(self, name: str, roles: Roles) -> str | None:
        """By its name. Where times repeat, the column beside the last part needs no English name, or none at all."""
        last, cells, columns = list(roles)[-1], self.frame[name], list(self.frame)
        beside = abs(step := columns.index(name) - columns.index(roles[last])) == 1
        own = [role for role in _named_after(name, last, False) if role in (*_AFTER[last], "period")]
        if role := next(filter(None, (_fitting(cells, role, self.hints) for role in own)), None):
            return role
        if not beside or self.distinct(roles.values()) == len(self._ends):
            return None
        if "clock" in _AFTER[last] and _has_clocks(_sampled(cells)):
            return "clock"
        if is_unnamed(name):
            return _by_values(cells, last, self.hints) if step == 1 else None
        # Every language is looked through only for a column whose values could be such a part.
        if (last == "date" and self._ends[name].nunique() < _FEWEST_HOURS) or not _by_values(cells, last, self.hints):
            return None
        own = [role for role in _named_after(name, last, True) if role in _AFTER[last]]
        return next(filter(None, (_fitting(cells, role, self.hints) for role in own)), None)

    def _are_series(self, roles: Roles, chain: Roles) -> bool:
        """Whether the rows of one time are a series each, so that a column such as the hour of the peak is a value."""
        ends, parts = self._ends, [name for name in chain.values() if name not in roles.values()]
        most = ends.groupby(list(roles.values()), dropna=False).size().max()
        keys = (name for name in ends if name not in chain.values() and ends[name].nunique() == most)
        return any(
            self.distinct([*roles.values(), key]) == len(ends) and self.distinct([key, *parts]) > most for key in keys
        )

    def refined(self, roles: Roles) -> Roles:
        """With the further parts that give the finest times. Unless a name is sure, they must tell rows apart."""
        last, found = list(roles)[-1], list[tuple[int, int, int, Roles]]()
        if last not in _AFTER or (last == "date" and _has_times_of_day(self.frame[roles["date"]])):
            return roles
        for name in (name for name in self.free if name not in roles.values()):
            role = self._role_after(name, roles)
            if role in _AFTER[last] and (last != "week" or part_values(self._ends[name], "day").max() <= 7):
                chain = self.refined(roles | {str(role): name})
                count, sure = self.distinct(chain.values()), role == "minute" or _SURE.get(str(role)) == _words(name)
                if sure or (count > self.distinct(roles.values()) and not self._are_series(roles, chain)):
                    found.append((count, len(chain), -len(found), chain))
        return max(found)[-1] if found else roles

    def dated(self, foreign: bool) -> str | None:
        """The first column of dates that changes, or a later one that gives the same dates with their times of day."""
        frame, patterned = self.frame, "%" in (self.hints.time_format or "")
        names = [name for name in self.free if frame[name].dtype.kind not in "fiub" or patterned][:_SAMPLE]
        names = [name for name in names if holds_dates(frame[name], self.hints, foreign=foreign)]
        names = [name for name in names if _sampled(frame[name]).nunique() > 1] or names
        starts = {name: as_text(frame[name].iloc[:1])[0].removesuffix(" 00:00:00") for name in names}
        same = [name for name in names if starts[names[0]] in starts[name]]
        return max(same, key=lambda name: self.distinct([name])) if len(same) > 1 else next(iter(same), None)

    def by_place(self) -> Roles:
        """Where no name says so in English: years in one of the first columns, or packed dates."""
        for name in self.free[:3]:
            years = part_values(self._ends[name], "year") if holds_years(self.frame[name]) else np.zeros(0)
            steady = len(years) > 1 and np.mean(np.abs(np.diff(years)) <= 1) > _MOSTLY
            if steady and (is_unnamed(name) or "year" in _in_any_language(name)):
                return self.refined({"year": name})
        for place, name in enumerate(self.free[:_FIRST]):
            cells, least = self.frame[name], 1e5 if is_unnamed(name) and not place else 1e7
            values = mostly_numbers(_sampled(cells))
            varied = values is not None and least < np.nanmedian(values) < np.nanmax(values)
            # Seconds since 1970 are told from amounts by their even steps.
            even = cells.dtype.kind in "iu" and cells.iloc[:_SAMPLE].diff().value_counts().max() > _MOSTLY * len(
                cells[:_SAMPLE]
            )
            if varied and holds_dates(cells if even else cells.rename(""), self.hints, True):
                return self.refined({"date": name})
        return {}


def found_roles(frame: pd.DataFrame, free: Sequence[str], alone: bool, hints: Hints) -> Roles:
    """Among the `free` columns; empty if none looks like a time. Numbers that stand `alone` are the values."""
    search = _Search(frame, free, hints)
    years = [name for name in free if role_of(name) == "year" and _fitting(frame[name], "year", hints)]
    years = years or [name for name in free[:_FIRST] if has_split_years(frame[name])]
    split = search.refined({"year": min(years, key=len)}) if years and not hints.time_format else {}
    stamps = [name for name in free if _STAMP_NAMES.fullmatch(_words(name)) or _TIME_NAMES.fullmatch(_words(name))]
    dated = search.dated(False)
    if not alone:
        dated = dated or next((name for name in stamps if holds_dates(frame[name], hints, True)), None)
    dated = dated or (None if len(split) > 1 else search.dated(True))
    whole = search.refined({"date": dated}) if dated else {}
    if len(split) > 1 and not any(_words(name) == "date" for name in whole.values()):
        return split if search.distinct(split.values()) >= search.distinct(whole.values()) else whole
    if whole or alone or not free:
        return whole
    named = [name for name in stamps if _TIME_NAMES.fullmatch(_words(name))]
    numeric = [name for name in named if mostly_numbers(frame[name].iloc[:_SAMPLE]) is not None]
    if numeric and holds_years(frame[numeric[0]]) and len(own := search.refined({"year": numeric[0]})) > 1:
        return own
    placed = {} if numeric and numeric[0] == free[0] else search.by_place()
    return placed or ({"date": (numeric or named or years)[0]} if named or years else {})


def given_roles(frame: pd.DataFrame, names: Sequence[str], hints: Hints) -> Roles:
    """Of the columns that the user named: by their own names, or else by their order and their values."""
    if len(names) == 1:
        return {"date": names[0]}
    years = [name for name in names if role_of(name) == "year" and _fitting(frame[name], "year", hints)]
    years = years or [name for name in names if holds_years(frame[name])]
    dated = [] if years else [x for x in names if any(holds_dates(frame[x], hints, own, True) for own in (False, True))]
    first = (years or dated or names)[0]
    roles, rest = {"date" if dated else "year": first}, [name for name in names if name != first]
    rest = rest[::-1] if not dated and names.index(first) == len(names) - 1 else rest
    while rest:
        last = list(roles)[-1]
        named = (
            (_fitting(frame[name], role, hints), name)
            for role in _AFTER.get(last, ())
            for name in rest
            if role in _named_after(name, last, True)
        )
        valued = ((_by_values(frame[name], last, hints), name) for name in rest)
        role, name = next(
            (each for own in (named, valued) for each in own if each[0] in _AFTER.get(last, ())), ("", "")
        )
        if not role:
            raise InputError(
                f"Column {rest[0]!r} is not a part of the time that follows {roles[last]!r}, the {last}. Name the "
                f"parts from the largest, as in {spelt('time', ['year', 'month', 'day'])}."
            )
        roles[role] = name
        rest.remove(name)
    return roles
