"""Read a table from a file, stage by stage, and say how it was read."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import Decision, Log, counted, lines_of
from dqlm_jax.base.errors import InputError, alike, unknown, warn
from dqlm_jax.base.options import one_of
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.convert import as_floats, as_times
from dqlm_jax.data.factors import is_factor
from dqlm_jax.data.refusals import NAMED_BY
from dqlm_jax.data.resampling import AGGREGATES, EMPTY, ENDS, Resampling, frequency, resampled, resampled_columns
from dqlm_jax.data.times.column import stray
from dqlm_jax.io.files import PathLike, existing
from dqlm_jax.io.reader import across, axis, naming, placing, roles, stored, text, totals
from dqlm_jax.io.reader.grid import Grid, delimited
from dqlm_jax.io.reader.header import Table, framed
from dqlm_jax.io.reader.settings import STAGES, Settings
from dqlm_jax.io.reader.stored import open_cube as open_cube
from dqlm_jax.io.reader.types import Types

_NO_TIME = "none"


class Reading(NamedTuple):
    table: pd.DataFrame
    decisions: list[Decision]
    settled: dict[str, object]

    def doubts(self, columns: Collection[object] | None = None) -> list[str]:
        """Of the whole table, and of these columns or else of all."""
        own = [each for each in self.decisions if each.doubt]
        return [each.text for each in own if columns is None or each.column is None or each.column in columns]


def is_cube(path: Path) -> bool:
    return stored.format_of(path) == stored.CUBE


def find_column(name: object, names: Sequence[str]) -> str:
    """`name` among `names`, overlooking case and spacing if that leaves one match."""
    if (found := alike(name, names)) is not None:
        return found
    error = unknown("column", name, names)
    if not str(name).isascii() and not "".join(names).isascii():
        raise InputError(f"{error} If its letters are garbled, name the file's code page with {spelt('encoding')}")
    raise error


def find_columns(given: str | Sequence[str], names: Sequence[str]) -> list[str]:
    """Several, perhaps as text with commas between them."""
    if isinstance(given, str):
        given = [given] if alike(given, names) else given.split(",")
    return list(dict.fromkeys(find_column(name, names) for name in given))


def _cells(path: Path, settings: Settings, log: Log) -> tuple[Table, str | None, bool]:
    """The table before its types and its times, its separator, and whether the file has given it types."""
    kind, separator = stored.format_of(path), None
    if kind in (stored.CUBE, stored.PARQUET):
        log.at("text").note(kind)
        return Table(stored.typed_table(path, kind, log.at("header")), pd.DataFrame()), None, True
    grid: Grid
    if kind == stored.WORKBOOK:
        grid = stored.sheet_cells(path, settings.sheet, log.at("grid"))
    else:
        own = log.at("text")
        content, encoding, guessed = text.decoded(text.unpacked(path, own), path, settings.encoding, settings.named)
        own.note(encoding + f" by a guess (or {spelt('encoding')})" * guessed)
        grid = delimited(content, path, settings.separator, log.at("grid"))
        separator = grid.separator
    return framed(grid, path, separator, settings, log.at("header")), separator, False


def _roles(frame: pd.DataFrame, labels: Collection[str], settings: Settings) -> roles.Roles:
    time = settings.time
    if isinstance(time, str) and time.lower() == _NO_TIME and not alike(time, frame):
        return {}
    earlier = settings.fallback.get("time")
    earlier = earlier if isinstance(earlier, dict) and set(earlier.values()) <= set(frame) else {}
    if time is not None and len(time):
        names = find_columns(time, list(frame))
        return earlier if set(names) == set(earlier.values()) else roles.given_roles(frame, names, settings)
    if earlier:
        return earlier
    amounts = [alike(name, frame) for name, factor in settings.factors.items() if not factor]
    free = [name for name in frame if name not in labels and name not in amounts]
    return roles.found_roles(frame, free, frame.shape[1] - len(labels) < 2, settings)


def _timed(types: Types, own: roles.Roles, log: Log) -> tuple[pd.DataFrame, axis.Axis]:
    """The other columns and the times, without the rows that are totals, or that pad a month to 31 days."""
    frame, said = types.table.frame, Log("time")
    values, times = frame.drop(columns=list(own.values())), axis.axis_of(frame, own, types.settings, said)
    if times.bad.any():
        quiet = Types(types.table._replace(frame=values), types.separator, types.settings, Log())
        numbers = functools.cache(lambda: quiet.columns((), (), False).select_dtypes("number").to_numpy(float))
        padding = times.bad & (roles.part_values(frame[own["day"]], "day") > 28 if "day" in own else False)
        if padding.any():  # with nothing in it, or a code such as -99
            padding &= ~(numbers()[:, -1:] > -99 if across.VALUE in frame else np.isfinite(numbers())).any(1)
        sums = totals.totals(frame, times.bad & ~padding, own.values(), numbers)
        if sums.any():
            log.at("header").note(f"left out {lines_of(frame.index[sums].unique())} as totals")
        if (left := sums | padding).any():
            frame, values, said = frame[~left], values[~left], Log("time")
            times = axis.axis_of(frame, own, types.settings, said)
        if times.bad.any():
            row = int(times.bad.argmax())
            raise stray(axis.quoted(frame, own, [row]), bool(times.bad.all()))
    names = [
        f"{name!r}" + f" ({role})" * (role not in ("date", roles.role_of(name)) and role not in name)
        for role, name in own.items()
    ]
    log.at("time").note(f"time from {' and '.join(names)}")
    log.take(said)
    return values, times


def _untimed(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    log.at("time").note(f"no column of times, so rows are equal steps (or {spelt('time')})")
    words = frame.select_dtypes(exclude="number")
    if len(frame) > 1 and totals.is_labelled(words.iloc[-1][~words.iloc[:-1].eq(words.iloc[-1]).any()]):
        log.at("header").note(f"left out line {frame.index[-1]} as totals")
        return frame.iloc[:-1]
    return frame


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of years by months is padded to whole years."""
    seen = frame.index[frame[across.VALUE].notna()]
    return frame[(frame.index >= seen.min()) & (frame.index <= seen.max())] if len(seen) else frame


def read(path: PathLike, settings: Settings) -> Reading:
    path, log = existing(path), Log()
    table, separator, typed = _cells(path, settings, log)
    frame = table.frame
    given = [part for name in settings.labels for part in ([name] if alike(name, frame) else str(name).split(","))]
    labels = [name for name in frame if any(alike(label, [name]) for label in given)]
    own = _roles(frame.drop(columns=stored.nested(frame)) if typed else frame, labels, settings)
    if len(own) > 1 or (own and settings.time):
        log.settled["time"] = own
    long = None if typed and settings.layout is None else across.melted(frame, own, labels, settings, log.at("header"))
    frame, own = long or (frame, own)
    keys: list[str] = []
    if own:
        frame, times = _timed(Types(table._replace(frame=frame), separator, settings, log), own, log)
        keys = naming.naming_columns(frame.drop(columns=across.VALUE) if long else frame, times.times, labels)
        index = placing.placed(times, frame[keys], settings, log.at("time"))
        index = index.rename(next(iter(own.values())) if len(own) == 1 and not long else "time")
    else:
        index = pd.RangeIndex(len(frame := _untimed(frame, log)))
    table = table._replace(frame=frame, sample=table.sample if long is None else pd.DataFrame())
    frame = Types(table, separator, settings, log.at("types")).columns(labels, keys, typed)
    frame.index = index
    if long is not None:
        frame = _trimmed(frame if keys else frame.iloc[frame.index.argsort(kind="stable")])
    if keys:
        log.at("time").note(f"a series for each {' and '.join(keys)}")
        frame.attrs[NAMED_BY] = keys
    if own and times.ending:
        frame.attrs[ENDS] = True
    decisions = sorted(log.decisions, key=lambda each: list(STAGES).index(each.stage))
    frame.attrs["read"] = "; ".join([counted(len(frame), "row"), *(x.text for x in decisions if not x.doubt)])
    return Reading(frame, decisions, log.settled)


def _aggregated(table: pd.DataFrame, how: Resampling) -> pd.DataFrame:
    """Each column of numbers of each series. One of text keeps its first cell."""
    if isinstance(table.index, pd.RangeIndex):
        raise InputError(f"The table has no column of times to aggregate by. Name one with {spelt('time')}")
    keys, parts, done, how = table.attrs.get(NAMED_BY, []), [], {}, how.of_rows(table.attrs)
    ordered = table.iloc[table.index.argsort(kind="stable")]
    for _, rows in ordered.groupby(keys, sort=False, dropna=False) if keys else [((), ordered)]:
        times, columns = as_times(rows.index), {}
        for name, cells in rows.items():
            if name not in keys and not is_factor(cells):
                values, periods, done[name] = resampled(as_floats(cells, f"Column {name!r}"), times, how)
                columns[name] = pd.Series(values, periods)
        rest = resampled_columns(rows.drop(columns=list(columns)), how, None)
        own = pd.DataFrame(columns).join(rest) if columns else rest
        parts.append(own.assign(**{name: rows[name].iloc[0] for name in keys})[list(table)])
    found = pd.concat(parts).rename_axis(table.index.name)
    for name in (name for name, each in done.items() if each.doubt):
        warn(f"In {name!r}, {done[name].doubt}")
    said = "".join(f"; {each._replace(rows=len(table))}" for each in list(done.values())[:1])
    found.attrs = {key: x for key, x in table.attrs.items() if key != ENDS} | {"read": table.attrs["read"] + said}
    return found


def read_table(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na_values: Sequence[object] = (),
    timezone: str | None = None,
    labels: Sequence[str] = (),
    header_row: int | None = None,
    layout: str | None = None,
    censored: str | None = None,
    trace: float | None = None,
    keep_flags: bool = False,
    time_format: str | None = None,
    century: int | None = None,
    language: str | None = None,
    weeks: str | None = None,
    calendar: str | None = None,
    exact_times: bool = False,
    year_named_for: str | None = None,
    resample: str | None = None,
    aggregate: str | None = None,
    empty: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV as people save it, Excel, Parquet, NetCDF or Zarr, indexed by time if columns give it.

    `attrs["read"]` says what was decided, and a doubt is a `FitWarning`. What cannot be told from the file is an error
    that names the argument. Repeated times and text among numbers are kept, and a fit of that column refuses them.

    Args:
        path: The file, which may be compressed.
        time: The column of times, or those that make it up, such as ["year", "month"]; "none" if rows are equal steps.
        dayfirst: How to read 03/04/2020.
        decimal: The decimal mark, "." or ",".
        separator: What stands between the cells of a row.
        encoding: Of the text, such as "cp1250".
        sheet: Of a workbook.
        na_values: More marks of a missing value, such as -9999.
        timezone: The zone that times without an offset are in.
        labels: Columns to keep as text if they are there, such as identifiers with leading zeros.
        header_row: The line that has the names, counted from 1; 0 if none does.
        layout: "across" if the months, hours or dates are columns, or "down" to keep such columns as they are.
        censored: What a value such as <0.5 stands for: "half", "limit", "zero" or "missing".
        trace: The amount of a trace, T; 0 by default.
        keep_flags: Leave words such as Ice among numbers as text, and not as missing.
        time_format: "number", "excel", "excel1904", "unix", "hours since 1900-01-01" and the like, or %-codes.
        century: That of the earliest two-digit year, such as 1900.
        language: That of the months' names, such as "hr".
        weeks: "iso", or "epi" for weeks that begin on Sunday.
        calendar: A CF calendar, such as "360_day".
        exact_times: Leave a logger's jitter in the times.
        year_named_for: "start" or "end", for years that do not begin in January.
        resample: As for `dq.fit`, applied to every column of numbers.
        aggregate: The same.
        empty: The same.

    Examples:
        >>> dq.read_table(dq.datasets.path("seattle")).head(2)
                    precipitation  temp_max  temp_min  wind
        date
        2012-01-01            0.0      12.8       5.0   4.7
        2012-01-02           10.9      10.6       2.8   4.5
    """
    given = dict(locals())
    rule = None if resample is None else frequency("resample", resample)
    aggregate, empty = (
        x and one_of(own)(name, x) for name, x, own in (("aggregate", aggregate, AGGREGATES), ("empty", empty, EMPTY))
    )
    how = Resampling.of(rule, aggregate, empty)
    reading = read(path, Settings(**{name: x for name, x in given.items() if name in Settings.__dataclass_fields__}))
    for doubt in reading.doubts():
        warn(doubt)
    return reading.table if how is None else _aggregated(reading.table, how)


def read_events(path: PathLike, dayfirst: bool | None) -> pd.DataFrame:
    """A table of holidays or other events, with its dates as a column."""
    table = read(path, Settings(dayfirst=dayfirst, layout="down", keep_flags=True, exact_times=True)).table
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{path} has no column of dates, which a table of events needs.")
    return table.rename_axis("ds").reset_index()
