"""A table whose time runs along its rows too: years by months, days by hours, or a column for each date."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log, some
from dqlm_jax.base.errors import InputError, alike
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.times.column import mostly_numbers
from dqlm_jax.data.times.languages import month_numbers
from dqlm_jax.io.reader.roles import Roles, holds_dates, holds_years, is_unnamed, part_values
from dqlm_jax.io.reader.rows import DATE, kind_of
from dqlm_jax.io.reader.settings import Settings
from dqlm_jax.io.reader.totals import is_labelled

VALUE = "value"
_NUMBERED = re.compile(r"(?i)([a-z]*)[ _]?(\d\d?)")
_YEAR = re.compile(r"(?i)(?:yr|y|x|fy)? ?((?:1[6-9]|2[01])\d\d)(?: ?\[.*\])?")
_COUNTS: dict[str, dict[str, tuple[tuple[int, ...], tuple[str, ...]]]] = {
    "year": {"month": ((12,), ("m", "month")), "quarter": ((4,), ("q", "qtr"))},
    "month": {"day": ((31,), ("d", "day"))},
    **{last: {"hour": ((24, 25), ("h", "he", "hr", "hour"))} for last in ("date", "day", "doy")},
}
"""After each part, the parts that may be columns: how many there are, and the letters before their numbers."""
_FEWEST_DATES = 4


class Spread(NamedTuple):
    """The columns that hold the values, with the part of the time that each stands for."""

    role: str
    parts: dict[str, int] | dict[str, str]
    rows: Roles
    """The parts that each row gives."""


def _numbered(names: list[str], roles: Roles, asked: bool) -> Spread | None:
    """Bare numbers may as well name shops, unless they are the months of a year."""
    matches = {name: match for name in names if (match := _NUMBERED.fullmatch(name))}
    for role, (counts, letters) in _COUNTS.get(list(roles)[-1], {}).items():
        sure = asked or role in ("month", "day")
        parts = {x: int(own[2]) for x, own in matches.items() if own[1].lower() in letters or (sure and not own[1])}
        first = min(parts.values(), default=1)
        if len(parts) in counts and sorted(parts.values()) == list(range(first, first + len(parts))) and first <= 1:
            return Spread(role, parts, roles)
        if len(names) in counts and all(map(is_unnamed, names)) and asked:
            return Spread(role, {name: place for place, name in enumerate(names, start=1)}, roles)
    return None


def _by_years(frame: pd.DataFrame, names: list[str], timed: bool, settings: Settings) -> Spread | None:
    """Columns for dates, or for years with perhaps a row for each month."""
    years = {name: match[1] for name in names if (match := _YEAR.fullmatch(name))}
    if len(dates := {name: name for name in names if kind_of(name) == DATE}) >= _FEWEST_DATES:
        return None if timed else Spread("date", dates, {})
    if len(years) < _FEWEST_DATES:
        return None
    for name in [name for name in frame if name not in years][:3]:
        months = part_values(frame[name], "month", settings.language)
        if set(months) - {-1} == set(range(1, 13)):
            return Spread("year", years, {"month": name})
    return None if timed else Spread("date", years, {})


def _spread(frame: pd.DataFrame, roles: Roles, free: list[str], settings: Settings) -> Spread | None:
    asked, names = settings.layout == "across", [name for name in free if name not in roles.values()]
    first = frame[next(iter(roles.values()))] if roles else None
    timed = first is not None and not asked and (mostly_numbers(first) is not None or holds_dates(first, settings))
    if spread := _by_years(frame, names, timed, settings):
        return spread
    if set(roles) <= {"date", "year", "doy"} and 12 <= len(names) <= 36:
        year = next((name for name in (*roles.values(), *free[:3]) if holds_years(frame[name])), None)
        months = month_numbers(dict.fromkeys(names, 1), settings.language) if year else {}
        if year and sorted(months.values()) == list(range(1, 13)):
            return Spread("month", months, {"year": year} | ({"day": roles["doy"]} if "doy" in roles else {}))
    if first is not None and list(roles) == ["date"] and holds_years(first):
        roles = {"year": roles["date"]}
    clocks = {name: name for name in names if re.fullmatch(r"\d\d?:\d\d(:00)?", name)}
    if len(clocks) >= 24 and list(roles)[-1:] in (["date"], ["day"], ["doy"]):
        return Spread("clock", clocks, roles)
    return _numbered(names, roles, asked) if roles else None


def _sum_up(frame: pd.DataFrame, names: list[str], spread: Spread) -> bool:
    """Whether any of some columns is a total of the others, by its name or by its numbers."""
    cells = frame[[*spread.parts, *names]].apply(pd.to_numeric, errors="coerce")
    own = cells[list(spread.parts)]
    each = (
        np.isclose(cells[name], total, 0.02, 0.06).mean()
        for name in names
        for total in (own.sum(axis=1), own.mean(axis=1))
    )
    return is_labelled(pd.Series(names)) or any(share > 0.5 for share in each)


def melted(
    frame: pd.DataFrame, roles: Roles, labels: Collection[str], settings: Settings, log: Log
) -> tuple[pd.DataFrame, Roles] | None:
    """With a row for each cell, indexed by its line still; or None if time runs only down."""
    asked = settings.layout == "across"
    if settings.layout == "down" or (settings.time is not None and not asked):
        return None
    if (spread := _spread(frame, roles, [name for name in frame if name not in labels], settings)) is None:
        if asked:
            raise InputError(
                f"{spelt('layout', 'across')} needs a column for each month, quarter, day, hour or date, beside the "
                f"rest of the time. These are {some(list(frame), 12)}."
            )
        return None
    rest = [name for name in frame if name not in spread.parts and name not in spread.rows.values()]
    # A column of numbers that says which station or customer has few of them.
    numeric = [x for x in rest if x not in labels and mostly_numbers(frame[x]) is not None]
    numeric = [x for x in numeric if frame[x].nunique() > (1 if frame[x].dtype.kind == "f" else len(frame) / 2)]
    if not asked and any(alike(name, [*spread.parts, *numeric]) for name in settings.wanted):
        return None
    if not asked and numeric and spread.rows and not _sum_up(frame, numeric, spread):
        log.note(f"{some(list(spread.parts), 2)} stay columns, beside {numeric[0]!r} (or {spelt('layout', 'across')})")
        return None
    log.note(f"{some(list(spread.parts), 2)} are times, read as one column, {VALUE!r} (or {spelt('layout', 'down')})")
    if numeric:
        log.note(f"left out {some(list(map(repr, numeric)))}, as not among them")
    parts, own = list(spread.parts.values()), f"the {spread.role} of each column"
    long = frame[[*spread.rows.values(), *(name for name in rest if name not in (*numeric, VALUE))]]
    long = long.iloc[np.repeat(np.arange(len(frame)), len(parts))]
    long = long.assign(**{own: np.tile(np.array(parts, object if isinstance(parts[0], str) else int), len(frame))})
    long = long.assign(**{VALUE: frame[list(spread.parts)].to_numpy().ravel()})
    return long, ({"year": own} | spread.rows if spread.role == "year" else spread.rows | {spread.role: own})
