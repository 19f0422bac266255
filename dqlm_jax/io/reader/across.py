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
from dqlm_jax.data.times.languages import month_numbers
from dqlm_jax.io.reader.header import DATE, NUMBER, kind_of
from dqlm_jax.io.reader.roles import Roles, holds_years, part_values
from dqlm_jax.io.reader.settings import Settings

VALUE = "value"
_NUMBERED = re.compile(r"(?i)([a-z]*)[ _]?(\d\d?)(:00)?")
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
        parts = {
            x: int(own[2])
            for x, own in matches.items()
            if own[1].lower() in letters or (not own[1] and (sure or own[3]))
        }
        first = min(parts.values(), default=1)
        if len(parts) in counts and sorted(parts.values()) == list(range(first, first + len(parts))) and first <= 1:
            return Spread(role, parts, roles)
        if len(names) in counts and all(name.startswith("column_") for name in names) and asked:
            return Spread(role, {name: place for place, name in enumerate(names, start=1)}, roles)
    return None


def _spread(frame: pd.DataFrame, roles: Roles, free: list[str], settings: Settings) -> Spread | None:
    asked, names = settings.layout == "across", [name for name in free if name not in roles.values()]
    dates = [name for name in names if kind_of(name) == DATE]
    years = [name for name in names if kind_of(name) == NUMBER and holds_years(pd.Series([name]))]
    if len(dates) >= _FEWEST_DATES and (asked or not roles):
        return Spread("date", {name: name for name in dates}, {})
    if len(years) >= _FEWEST_DATES:
        rest = [name for name in free if name not in years]
        months = [
            name for name in rest[:3] if set(part_values(frame[name], "month", settings.language)) >= set(range(1, 13))
        ]
        if months or asked or not roles:
            return Spread("year" if months else "date", {x: x for x in years}, {"month": months[0]} if months else {})
    if len(roles) < 2 and 12 <= len(names) <= 36:
        year = next((name for name in (*roles.values(), *free[:3]) if holds_years(frame[name])), None)
        months_of = month_numbers(dict.fromkeys(names, 1), settings.language) if year else {}
        if year and sorted(months_of.values()) == list(range(1, 13)):
            return Spread("month", months_of, {"year": year})
    if list(roles) == ["date"] and holds_years(frame[roles["date"]]):
        roles = {"year": roles["date"]}
    return _numbered(names, roles, asked) if roles else None


def melted(
    frame: pd.DataFrame, roles: Roles, labels: Collection[str], settings: Settings, log: Log
) -> tuple[pd.DataFrame, Roles] | None:
    """With a row for each cell, indexed by its line still; or None if time runs only down."""
    asked = settings.layout == "across"
    if settings.layout == "down" or (settings.time is not None and not asked):
        return None
    spread = _spread(frame, roles, [name for name in frame if name not in labels], settings)
    if spread is None and asked:
        raise InputError(
            f"{spelt('layout', 'across')} needs a column for each month, quarter, day, hour or date, and these are "
            f"{some(list(frame), 12)}."
        )
    rest = [] if spread is None else [x for x in frame if x not in spread.parts and x not in spread.rows.values()]
    numeric = [
        x for x in rest if x not in labels and frame[x].dropna().astype(str).head(20).map(kind_of).eq(NUMBER).any()
    ]
    if spread is None or (not asked and any(alike(name, [*spread.parts, *numeric]) for name in settings.wanted)):
        return None
    count, parts, kept = len(spread.parts), list(spread.parts.values()), [name for name in rest if name not in numeric]
    log.note(
        f"the {spread.role}s {some(list(spread.parts), 2)} are columns, read as {VALUE!r} "
        f"(or {spelt('layout', 'down')})"
    )
    if numeric:
        log.note(f"left out {some(list(map(repr, numeric)))}, as not among them")
    long = frame[[*spread.rows.values(), *kept]].iloc[np.repeat(np.arange(len(frame)), count)]
    cells = frame[list(spread.parts)]
    own = f"{spread.role}s across"
    long = long.assign(**{own: np.tile(np.array(parts, object if isinstance(parts[0], str) else int), len(frame))})
    long = long.drop(columns=VALUE, errors="ignore").assign(**{VALUE: cells.to_numpy().ravel()})
    if spread.role == "month" and parts[0] != 1 and (np.diff(np.array(parts)) % 12 == 1).all():
        year = part_values(long[name := spread.rows["year"]], "year")
        long[name] = np.where(year < 0, long[name], year - (long[own].to_numpy() >= parts[0]))
        log.doubt(
            f"The year begins with {next(iter(spread.parts))}, and each row was taken to be named for the year in "
            "which it ends, as a water year is. If it is named for its start, every date is a year early."
        )
    return long, ({"year": own} | spread.rows if spread.role == "year" else spread.rows | {spread.role: own})
