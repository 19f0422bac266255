"""From a job's data section to the series and its regressors."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from dqlm_jax import datasets
from dqlm_jax.base.errors import InputError, alike, warn
from dqlm_jax.base.spelling import spelt
from dqlm_jax.cli.config import Config, Data
from dqlm_jax.io.reader.settings import Settings
from dqlm_jax.io.tables import find_column, find_columns, read


def say(message: str) -> None:
    print(message, file=sys.stderr)


def data_path(data: Data) -> Path:
    if data.path is None and data.dataset is None:
        raise InputError("The config names no data. Pass the file with --data PATH, or set path under [data].")
    return data.path or datasets.path(str(data.dataset))


def settings_of(data: Data, labels: Sequence[str] = (), needs: Iterable[str] = ()) -> Settings:
    regressors = [data.regressors] if isinstance(data.regressors, str) else data.regressors or ()
    wanted = [name for name in (data.column, *regressors, *needs) if name is not None]
    return Settings(
        **data.model_dump(exclude={"path", "dataset", "column", "regressors"}), labels=labels, wanted=wanted
    )


def table_of(
    data: Data, path: Path | None = None, labels: Sequence[str] = (), needs: Iterable[str] = ()
) -> pd.DataFrame:
    """The doubts of columns that the job does not use are left unsaid, and the fit says those of its series."""
    path, settings = path or data_path(data), settings_of(data, labels, needs)
    table, _ = reading = read(path, settings)
    say(f"Read {path.name}: {table.attrs['read']}")
    used = {alike(name, table) for name in settings.named} - ({alike(data.column, table)} if not labels else set())
    for doubt in reading.doubts(None if labels and data.column is None else used):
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
    config: Config, table: pd.DataFrame, needs_regressors: bool
) -> tuple[pd.Series, pd.DataFrame | None, pd.DataFrame | None]:
    """The series, its regressors, and their future values: from a file, or from last rows that have no y."""
    y, output = column_of(table, config.data.column), config.output
    if not needs_regressors:
        return y, None, None
    if output.future is not None:
        return y, table, table_of(config.data.model_copy(update={"column": None}), output.future)
    if output.horizon and y.notna().any():
        past = table.index <= y.dropna().index.max()
        return y[past], table[past], None if past.all() else table[~past]
    return y, table, None
