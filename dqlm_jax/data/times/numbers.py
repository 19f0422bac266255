"""Times that are written as numbers: packed as 2023031418, or counted from an epoch."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.calendar import are_dates, microseconds
from dqlm_jax.data.slots import DAY
from dqlm_jax.data.times.parts import (
    HOUR,
    MINUTE,
    SECOND,
    YEARS,
    Hints,
    Parts,
    Times,
    as_pandas_has_them,
    assembled,
    whole_years,
)

_PACKINGS = {
    5: ("YYYYQ",),
    6: ("YYYYMM", "YYYYWW"),
    7: ("YYYYDDD", "YYYYMMK"),
    8: ("YYYYMMDD",),
    10: ("YYYYMMDDhh",),
    12: ("YYYYMMDDhhmm",),
    14: ("YYYYMMDDhhmmss",),
}
"""By their digits. K is a dekad of the month."""
_UNITS = {"days": DAY, "hours": HOUR, "minutes": MINUTE, "seconds": SECOND, "milliseconds": 1000, "microseconds": 1}
_UNIX = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_UNIX_SECONDS = (1e8, 6.3e8, 4.2e9)
"""1973, 1990 and 2103. Smaller numbers are as likely to count from the start of the record."""
_NAMED = {"excel": "days since 1899-12-30", "excel1904": "days since 1904-01-01", "unix": "seconds since 1970-01-01"}
_SINCE = re.compile(r"(?i)(day|hour|minute|(?:milli|micro|nano)?second)s?[ _]since[ _](\d+-\d+-\d+(?:[ T][\d:]+)?)")
_SERIALS, _LIKELY_SERIALS = (3000, 73051), (32874, 51136)
"""A spreadsheet's days of 1908 to 2099, in a column that says it has dates; and of 1990 to 2039, in one that may."""
_STEPS = (7, 14, 30.4, 91.3, 365.25)
"""Days between the rows of a calendar, beside a day or less."""
_SAYS_DATE = re.compile(r"(?i)date|datum|fecha|stamp|epoch|unix|^(ds|data)$")
_SAYS_YEAR = re.compile(r"(?i)(.*[ _])?(year|yr|yy|jahr|ano|año|année)")
_SAYS_WEEK = re.compile(r"(?i)week|wk|ww|woche|sem[ae]")
_SAYS_EPI = re.compile(r"(?i)epi|mmwr")
_FARTHEST = 10_000 * 366.0 * DAY
"""From an epoch. More would overflow."""
_WRITABLE = np.array(["0001-01-02", "9999-01-01"], "M8[us]").astype(np.int64)
"""Python has no dates beyond these."""
_TRIED = 200
"""Values on which a packing is tried before the whole column is."""


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" or not (values % 1).any()


def plain(values: np.ndarray) -> pd.Index:
    return pd.Index(values.astype(np.int64) if _are_whole(values) and np.abs(values).max() < 2**63 else values)


def with_week_rule(hints: Hints, names: str) -> Hints:
    """A column's name may say that its weeks are epidemiological."""
    return replace(hints, weeks="epi") if hints.weeks is None and _SAYS_EPI.search(names) else hints


def _unpacked(values: np.ndarray, packing: str) -> Parts:
    fields, rest = {}, values
    for run in reversed([each[0] for each in re.finditer(r"(.)\1*", packing)]):
        rest, fields[run[0]] = np.divmod(rest, 10 ** len(run))
    hour, minute, second = (fields.get(name, 0) for name in "hms")
    clock, short = hour * HOUR + minute * MINUTE + second * SECOND, "YYYY" not in packing
    bad = (rest != 0) | (clock > DAY) | (minute > 59) | (second > 59)
    bad |= False if short else (fields["Y"] < YEARS[0]) | (fields["Y"] > YEARS[1])
    month = fields["Q"] * 3 - 2 if "Q" in fields else fields.get("M")
    day = np.where(fields["K"] > 3, 0, fields["K"] * 10 - 9) if "K" in fields else fields.get("D")
    return Parts(bad, fields["Y"], month, fields.get("W"), day, clock, short=short)


def _filled(times: Times) -> float:
    """The share of the gaps that are the usual one, give or take a month's length."""
    gaps = np.diff(np.unique(microseconds(times.values)[~times.bad]))
    return float(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2)) if len(gaps) else 1.0


def _days_spanned(times: Times) -> float:
    return float(np.ptp(microseconds(times.values)[~times.bad])) / DAY if are_dates(times.values) else 0.0


def _packings(values: np.ndarray, name: str, hints: Hints) -> Iterator[str]:
    width = len(str(abs(int(np.median(values[:: len(values) // _TRIED + 1])))))
    for packing in _PACKINGS.get(width, ()):
        if not (packing == "YYYYMM" and _SAYS_WEEK.search(name)) and (packing != "YYYYQ" or np.ptp(values) > 4):
            yield packing
    # A first number under 10 has lost its zero. As with 03/04/20, the rows settle the order of such numbers.
    if (
        values.max() > 10_000
        and width <= 8
        and (_SAYS_DATE.search(name) or "yy" in name.lower() or hints.dayfirst is not None)
    ):
        yield "MMDDYYYY" if width > 6 else "YYMMDD" if "yymmdd" in name.lower() else "MMDDYY"


def _tried(values: np.ndarray, bad: np.ndarray, packing: str, cells: pd.Series, hints: Hints, log: Log) -> Times | None:
    """None if over a tenth of the numbers are no such dates."""
    if len(values) > _TRIED:
        rows = slice(None, None, len(values) // _TRIED + 1)
        with suppress(InputError):  # the rest may settle their order
            if _tried(values[rows], bad[rows], packing, cells.iloc[rows], hints, Log()) is None:
                return None
    parts = _unpacked(values, packing)
    times = assembled(replace(parts, bad=parts.bad | bad, either_order=packing[0] == "M"), cells, hints, log)
    return times if np.mean(times.bad & ~bad) <= 0.1 else None


def _packed(values: np.ndarray, bad: np.ndarray, cells: pd.Series, name: str, hints: Hints, log: Log) -> Times | None:
    """In the packing that makes dates of most, and the most even ones. In a named column the rest are then strays."""
    found, whole = [], (np.where(bad, 0, values) if bad.any() else values).astype(np.int64, copy=False)
    for packing in _packings(whole[~bad] if bad.any() else whole, name, hints):
        times = _tried(whole, bad, packing, cells, with_week_rule(hints, name), own := Log(log.stage))
        if times is not None and not ((strays := int((times.bad & ~bad).sum())) and (not name or packing == "YYYYQ")):
            found.append((strays, packing, times, own))
            if not strays and packing in ("YYYYMM", "YYYYMMDD"):
                break
    if not found:
        return None
    _, packing, times, own = min(found, key=lambda each: (each[0], len(found) > 1 and -_filled(each[2])))
    log.note(f"numbers are dates{f' as {packing}' * (packing[0] != 'M')} (or {spelt('time_format', 'number')})")
    log.take(own)
    return times


def counted_from(text: str) -> re.Match[str] | None:
    """Of units such as "days since 1900-01-01", or a name for them."""
    return _SINCE.search(_NAMED.get(text.lower(), text))


def _since(values: np.ndarray, bad: np.ndarray, units: re.Match[str], hints: Hints) -> Times:
    unit, system = _UNITS.get(units[1].lower() + "s", 1e-3), hints.system
    bad = bad | ~((values < (reach := _FARTHEST / unit)) & (values > -reach))
    values = np.where(bad, 0, values) if bad.any() else values
    # A fraction of a day is a time only to a second, as a spreadsheet writes some ten digits of it.
    grain = SECOND if unit == DAY else 1000 if unit >= SECOND else 1
    values = values if values.dtype.kind == "f" else values.astype(np.int64, copy=False)
    ticks = values // 1000 if unit < 1 else values * unit
    ticks = np.rint(ticks / grain).astype(np.int64) * grain if ticks.dtype.kind == "f" else ticks
    try:
        if system is not None:
            return Times(cf.after(cf.elapsed(cf.in_calendar([units[2]], system)) + ticks, system), bad)
        origin = pd.Timestamp(units[2]).as_unit("us")
    except ValueError as error:
        raise InputError(f"{units[2]} in {units[0]!r} is no date.") from error
    ticks = origin.to_datetime64().astype(np.int64) + ticks
    bad |= (ticks < _WRITABLE[0]) | (ticks > _WRITABLE[1])
    dates = as_pandas_has_them(np.where(bad, 0, ticks) if bad.any() else ticks)
    return Times(dates.tz_localize("UTC") if origin == pd.Timestamp(0) and unit <= SECOND else dates, bad)


def _guessed_units(values: np.ndarray, name: str, log: Log) -> tuple[str, str] | None:
    """The units, and what they are called."""
    low, high, dated = float(values.min()), float(values.max()), bool(_SAYS_DATE.search(name))
    if _SINCE.search(name):
        return name, name
    gaps = np.abs(np.diff(values[:_TRIED].astype(float)))
    step = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    for unit, each in _UNIX.items():
        # Early times are told from elapsed ones by a name that says so, or by being whole minutes apart.
        early = (dated and low < 0) or ((dated or step % (60 * each) == 0) and low > _UNIX_SECONDS[0] * each)
        if _UNIX_SECONDS[0] < max(-low, high) / each < _UNIX_SECONDS[2] and (early or low > _UNIX_SECONDS[1] * each):
            return f"{unit} since 1970-01-01", f"{unit} since 1970 in UTC"
    first, last = _SERIALS if dated else _LIKELY_SERIALS
    # A time in whole and even steps is more often a count of seconds.
    counts = _are_whole(values) and not np.ptp(gaps if len(gaps) else 0) and "time" in name.lower()
    usual = len(name) > 1 and (step <= 1 or any(abs(step - days) <= days / 15 for days in _STEPS))
    if first <= low and high <= last and usual and counts and not dated:
        log.note(f"the numbers are kept, though they could be a spreadsheet's days ({spelt('time_format', 'excel')})")
        return None
    return ("excel", "a spreadsheet's days") if first <= low and high <= last and (dated or usual) else None


def _years(values: np.ndarray, bad: np.ndarray, name: str, hints: Hints, log: Log) -> Times | None:
    """Two-digit years that pass a century. Others may as well count the years of a study."""
    if not (_SAYS_YEAR.fullmatch(name) or hints.century) or (own := values[~bad]).min() < 0 or own.max() > 99:
        return None
    placed, said = hints.century is not None or "year" in hints.fallback, Log(log.stage)
    years = whole_years(own.astype(np.int64), hints, said)
    if not placed and (years.min() // 100 == years.max() // 100 or np.abs(np.diff(own)).max() <= 50):
        return None
    log.take(said)
    found = np.zeros(len(values), np.int64)
    found[~bad] = years
    return Times(pd.Index(found), bad)


def number_times(values: np.ndarray, cells: pd.Series, name: str, hints: Hints, log: Log) -> Times:
    """Dates if they spell some, and otherwise themselves. NaN is a stray. `name` is their column's, if it is known."""
    bad, values = ~np.isfinite(values), values.astype(float) if values.dtype == np.float32 else values
    own, times = values[~bad] if bad.any() else values, None
    if hints.time_format and (units := counted_from(hints.time_format)):
        return _since(values, bad, units, hints)
    if hints.time_format is None and len(own):
        said, guess = Log(log.stage), _guessed_units(own, name, log) if name else None
        if np.abs(own).max() < 1e15 and _are_whole(own):
            with suppress(InputError) if guess else nullcontext():
                times = _years(values, bad, name, hints, said) or _packed(values, bad, cells, name, hints, said)
        # A spreadsheet's days may happen to spell dates, but those then lie further apart than the numbers do.
        weak = times is None or times.bad.sum() > bad.sum() or (own.max() < 1e5 and _days_spanned(times) >= np.ptp(own))
        if guess and weak and (units := counted_from(guess[0])):
            log.note(f"numbers are {guess[1]} (or {spelt('time_format', 'number')})")
            times = _since(values, bad, units, hints)
            if guess[0] == "excel" and (year := times.values[times.bad.argmin()].year) > pd.Timestamp.now().year + 1:
                log.doubt(
                    f"As a spreadsheet's days, the times begin in {year}. If they count from another day, say which, "
                    f"as in {spelt('time_format', 'days since 1858-11-17')}; if not, pass "
                    f"{spelt('time_format', 'excel')}."
                )
            return times
        log.take(said)
    return times or Times(plain(np.where(bad, 0, values)), bad)
