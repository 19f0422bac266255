"""From a job's data section to the series and its regressors."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import pandas as pd

from dqlm_jax import datasets
from dqlm_jax.base.errors import InputError, alike, warn
from dqlm_jax.base.spelling import spelt
from dqlm_jax.cli.config import Config, Data
from dqlm_jax.data.refusals import NAMED_BY
from dqlm_jax.io.reader.across import VALUE
from dqlm_jax.io.reader.settings import Settings
from dqlm_jax.io.tables import find_column, find_columns, read

if TYPE_CHECKING:
    from dqlm_jax.model.sums import Model
    from dqlm_jax.problem.options import Options


def say(message: str) -> None:
    print(message, file=sys.stderr)


def data_path(data: Data) -> Path:
    if data.path is None and data.dataset is None:
        raise InputError("The config names no data. Pass the file with --data PATH, or set path under [data].")
    return data.path or datasets.path(str(data.dataset))


def settings_of(data: Data, labels: Sequence[str] = (), factors: Mapping[str, bool] | None = None) -> Settings:
    """`factors` are the columns that the model reads, each with whether it must be a factor."""
    regressors = [data.regressors] if isinstance(data.regressors, str) else data.regressors or ()
    wanted = [name for name in (data.column, *regressors, *(factors or ())) if name is not None]
    known = {name: True for name, must in (factors or {}).items() if must} | (
        {data.column: False} if data.column else {}
    )
    own = data.model_dump(exclude={"path", "dataset", "column", "regressors"})
    return Settings(**own, labels=labels, wanted=wanted, factors=known)


def columns_read(options: Options, model: Model | None) -> dict[str, bool]:
    return dict.fromkeys(options.needs(model), False) | options.factors(model)


def table_of(
    data: Data,
    path: Path | None = None,
    labels: Sequence[str] = (),
    factors: Mapping[str, bool] | None = None,
    fitted: bool = False,
) -> pd.DataFrame:
    """Warns of the columns that the job uses, but for one that is `fitted`, which the fit does itself.

    What the file settles is kept in `data`, for later files of the series that are too short to show it.
    """
    path, settings = path or data_path(data), settings_of(data, labels, factors)
    table = (reading := read(path, settings)).table
    say(f"Read {path.name}: {table.attrs['read']}")
    data.fallback = data.fallback | reading.settled
    used = {alike(name, table) for name in settings.named} - ({alike(data.column, table)} if fitted else set())
    for doubt in reading.doubts(None if data.column is None and not fitted else used):
        warn(doubt)
    return table


def column_of(table: pd.DataFrame, name: str | None) -> pd.Series:
    numeric = [own for own, dtype in table.dtypes.items() if dtype.kind in "fiu"]
    if name is None and len(numeric) != 1 and table.shape[1] != 1:
        raise InputError(
            f"Say which column to fit with {spelt('column')}: {', '.join(table.columns) or 'there is none'}."
        )
    return table[find_column(name, list(table)) if name is not None else (numeric or list(table))[0]]


def regressors_of(config: Config, table: pd.DataFrame) -> list[str] | None:
    """The columns that the automatic model is given, if the job says."""
    if (given := config.data.regressors) is None:
        return None
    if config.model:
        raise InputError("--regressors is for the automatic model. A written model names its own columns.")
    none = isinstance(given, str) and given not in table and given.strip().lower() in ("", "none")
    return [] if none else find_columns(given, list(table))


def inputs(
    config: Config, table: pd.DataFrame, columns: Mapping[str, bool]
) -> tuple[pd.Series, pd.DataFrame | None, pd.DataFrame | None]:
    """The series, its regressors, and their future values: from a file, or from last rows that have no y."""
    y, output = column_of(table, config.data.column), config.output
    if not columns:
        return y, None, None
    if output.future is not None:
        return y, table, table_of(config.data, output.future, factors=columns)
    if output.horizon and y.notna().any():
        past = table.index <= y.dropna().index.max()
        return y[past], table[past], None if past.all() else table[~past]
    return y, table, None


class Columns(TypedDict, total=False):
    """Keywords of `dq.fit_panel`."""

    id_column: str | list[str] | None
    time_column: str | None
    value_column: str | None
    regressors: list[str] | None


def panel_table(
    config: Config, id_column: str | None, options: Options, model: Model | None, labels: Sequence[str] = ()
) -> tuple[pd.DataFrame, Columns]:
    """A long table with the names of its columns, or a wide one. `labels` are further columns of names."""
    label = id_column or "unique_id"
    if id_column is None and config.data.layout is None:  # each column is a series, even if it is named for a month
        config = config.model_copy(update={"data": config.data.model_copy(update={"layout": "down"})})
    data = table_of(config.data, labels=[label, *labels], factors=columns_read(options, model))
    if not (id_column or label in data):
        if (naming := data.attrs.get(NAMED_BY)) and options.resampling is None:
            raise InputError(
                f"The table has a series for each {' and '.join(naming)}: pass {spelt('id_column', naming)}."
            )
        if regressors_of(config, data):
            raise InputError("--regressors needs a long table: name the column that says which series with --id.")
        return data, {}
    keys = find_columns(label, list(data))
    rest = data.columns.drop(keys)
    usual = next((name for name in ("y", VALUE) if name in rest), "y")
    value = find_column(config.data.column or (rest[0] if len(rest) == 1 else usual), list(data))
    data = data.rename_axis(data.index.name or "ds")
    names = Columns(id_column=keys[0] if len(keys) == 1 else keys, time_column=data.index.name, value_column=value)
    return data, names | {"regressors": regressors_of(config, data)}
