"""`dqlm inspect`: how a file is read, and what a fit would make of it. Nothing here imports JAX."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dqlm_jax.base.decisions import counted, some
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import as_flag
from dqlm_jax.cli.config import Config
from dqlm_jax.cli.reading import data_path, settings_of
from dqlm_jax.data.calendar import are_dates, show
from dqlm_jax.data.convert import LIMIT, as_floats
from dqlm_jax.data.factors import is_factor
from dqlm_jax.data.fills import fill_value
from dqlm_jax.data.foreign import measured
from dqlm_jax.data.recognising import recognised
from dqlm_jax.data.refusals import NAMED_BY
from dqlm_jax.data.resampling import Resampling, frequency
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.data.zones import repeating_zone
from dqlm_jax.io.files import existing
from dqlm_jax.io.reader.settings import STAGES
from dqlm_jax.io.tables import Reading, find_column, is_cube, open_cube, read

Flags = dict[str, object]
_MOST_COLUMNS, _MOST_SHOWN = 40, 3


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells, errors="coerce").astype(float)


def _has_numbers(cells: pd.Series) -> bool:
    return cells.dtype.kind in "fiu" or (cells.dtype == object and not is_factor(cells))


def _described(cells: pd.Series) -> str:
    missing = f", {int(cells.isna().sum()):,} missing" * bool(cells.hasnans)
    if not cells.count():
        return "empty"
    if not _has_numbers(cells):
        distinct = [str(cell)[:20] for cell in cells.dropna().astype(str).unique()]
        return f"text, {counted(len(distinct), 'level')} ({some(distinct, 3)}){missing}"
    own = _numbers(cells)
    text = f", {cells.count() - own.count():,} of text" * bool(cells.count() - own.count())
    return f"numbers, {own.count():,} from {own.min():g} to {own.max():g}, mean {own.mean():g}{missing}{text}"


def _likeliest(table: pd.DataFrame) -> str | None:
    """The first column of numbers that varies, and does not count the rows or name the series."""
    names = [x for x, cells in table.items() if _has_numbers(cells) and x not in table.attrs.get(NAMED_BY, ())]
    varied = (name for name in names if _numbers(table[name].iloc[:1000]).diff().nunique() > 1)
    return next(varied, names[0] if names else None)


def _gaps(series: Series) -> str:
    missing = np.isnan(series.y)
    starts, stops = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return "none"
    longest = [
        show(series.time[starts[k]]) + f" to {show(series.time[stops[k] - 1])}" * bool(stops[k] - starts[k] > 1)
        for k in np.argsort(starts - stops, kind="stable")[:_MOST_SHOWN]
    ]
    return (
        f"{counted(int(missing.sum()), 'missing step')} in {counted(len(starts), 'run')}; longest {', '.join(longest)}"
    )


def _remedies(y: pd.Series, given: Sequence[object]) -> Flags:
    """Flags with which a fit would take the column, as a start. Some marks of a missing value are `given`."""
    found: Flags = {}
    words = y[y.notna() & _numbers(y).isna()].astype(str).unique().tolist()
    marks = [*given, *[word for word in words if not LIMIT.fullmatch(word)][:_MOST_SHOWN]]
    if any(map(LIMIT.fullmatch, words)):
        found["censored"] = "half"
    if (code := fill_value(_numbers(y).to_numpy())) is not None:
        marks.append(f"{code:.15g}")
    return found | {"na_values": marks}


def _time_remedies(times: pd.Index) -> Flags:
    if zone := repeating_zone(times):
        return {"timezone": zone}
    if recognised(times.unique().sort_values()) is not None:
        return {"aggregate": "mean"}
    return {"resample": "D", "aggregate": "mean"} if are_dates(times) else {"equal_steps": True}


def _of_series(y: pd.Series, config: Config, doubts: list[str], flags: Flags) -> Iterator[str]:
    """Its calendar and gaps. What a fit would refuse is added to `doubts`, and a way past it to `flags`."""
    fit = config.fit
    rule = fit.get("resample") and frequency("resample", fit["resample"])
    how = Resampling.of(rule, fit.get("aggregate"), fit.get("empty"))
    try:
        as_floats(y, f"Column {y.name!r}")
    except InputError as error:
        doubts.append(str(error))
    try:
        series = build_series(
            _numbers(y).replace([-np.inf, np.inf], np.nan), None, None, "equal_steps" in fit, None, how
        )
    except InputError as error:
        doubts.append(str(error))
        flags |= _time_remedies(y.index)
        yield "Calendar: none as it stands"
        return
    span = f"{show(series.time[0])} to {show(series.time[-1])}"
    yield f"Calendar: {series.calendar}, {span}, {counted(len(series), 'step')}"
    yield from series.facts
    yield f"Gaps: {_gaps(series)}"
    doubts += series.doubts


def _ending(doubts: list[str], command: str, path: Path, flags: Flags) -> Iterator[str]:
    yield "Doubts:" + " none" * (not doubts)
    yield from (f"  {doubt}" for doubt in doubts)
    words = [as_flag(name, value) for name, value in flags.items() if value is not None and value != []]
    yield "To start from:\n  " + " ".join(["dqlm", command, shlex.quote(str(path)), *words, "--out", "out"])


def _of_table(reading: Reading, path: Path, config: Config, flags: Flags) -> Iterator[str]:
    table = reading.table
    naming = [] if {"resample", "aggregate"} & set(config.fit) else table.attrs.get(NAMED_BY, [])
    yield f"{path.name}: {counted(len(table), 'row')}, {counted(table.shape[1], 'column')}"
    for stage, options in STAGES.items():
        own = [each.text for each in reading.decisions if each.stage == stage and not each.doubt]
        yield f"{stage.capitalize()} [{' '.join(map(as_flag, options))}]"
        yield from (f"  {text}" for text in own or ["nothing to decide"])
    yield "Columns"
    width = max(map(len, table.columns[:_MOST_COLUMNS]), default=0)
    yield from (f"  {name:{width}}  {_described(table[name])}" for name in table.columns[:_MOST_COLUMNS])
    if table.shape[1] > _MOST_COLUMNS:
        yield f"  and {table.shape[1] - _MOST_COLUMNS:,} more"
    name = _likeliest(table) if config.data.column is None else find_column(config.data.column, list(table))
    if name is None:
        raise InputError(f"{path} has no column of numbers beside its times.")
    doubts, y = reading.doubts(), table[name]
    flags = {"column": name} | flags | _remedies(y, config.data.na_values)
    if naming:
        groups = table.groupby(naming, sort=False, dropna=False).ngroup().to_numpy()
        yield f"Series: {groups.max() + 1:,}, of which the first is {', '.join(map(str, table[naming].iloc[0]))}"
        y, flags = y[groups == 0], {"id_column": naming} | flags
        y.attrs = {}
    yield from _of_series(y, config, doubts, flags)
    yield from _ending(doubts, "panel" if naming else "fit", path, flags)


def _of_grid(path: Path, config: Config, flags: Flags) -> Iterator[str] | None:
    with open_cube(path) as whole:
        cube = measured(whole)
        if len(cube.squeeze().sizes) < 2 or not cube.data_vars:
            return None
        lines = [
            f"{path.name}: a grid of {', '.join(f'{size:,} {dim}' for dim, size in cube.sizes.items())}",
            "Variables",
        ]
        lines += [
            f"  {x}  {' by '.join(map(str, own.dims))}; {own.attrs.get('units', 'no units')}" for x, own in cube.items()
        ]
        names = [str(name) for name in sorted(cube.data_vars, key=lambda name: -cube[name].ndim)]
        name, doubts = find_column(config.data.column or names[0], names), list[str]()
        dated = [dim for dim in cube[name].dims if dim == "time" or are_dates(cube.get_index(dim))]
        if dated:
            lines += _of_series(pd.Series(0.0, cube.get_index(dated[0])), config, doubts, flags)
        else:
            doubts.append(f"No dimension has dates. Name the one that is time with {as_flag('time')}.")
    return iter([*lines, *_ending(doubts, "panel", path, {"column": name} | flags)])


def inspect(config: Config) -> None:
    path = existing(data_path(config.data))
    flags = config.data.model_dump(exclude_defaults=True, exclude={"path", "column"}) | config.fit
    lines = _of_grid(path, config, flags) if is_cube(path) else None
    for line in lines or _of_table(read(path, settings_of(config.data)), path, config, flags):
        print(line)
