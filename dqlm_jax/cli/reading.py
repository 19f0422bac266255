"""From a job's data section to the series and its regressors."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from dqlm_jax import datasets
from dqlm_jax.base.errors import InputError
from dqlm_jax.cli.config import Config, Data
from dqlm_jax.io.tables import find_column, read_table


def say(message: str) -> None:
    print(message, file=sys.stderr)


def data_path(data: Data) -> Path:
    if data.path is None and data.dataset is None:
        raise InputError("The config names no data. Pass the file with --data PATH, or set path under [data].")
    return data.path or datasets.path(str(data.dataset))


def table_of(data: Data, path: Path | None = None, labels: Sequence[str] = ()) -> pd.DataFrame:
    path = path or data_path(data)
    table = read_table(path, labels=labels, **data.model_dump(exclude={"path", "dataset", "column", "regressors"}))
    say(f"Read {path.name}: {table.attrs['read']}")
    return table


def column_of(table: pd.DataFrame, name: str | None) -> pd.Series:
    numeric = [own for own, dtype in table.dtypes.items() if dtype.kind in "fiu"]
    if name is None and len(numeric) != 1 and table.shape[1] != 1:
        raise InputError(f"Say which column to fit with --column: {', '.join(table.columns)}.")
    return table[find_column(name, list(table)) if name is not None else (numeric or list(table))[0]]


def regressors_of(config: Config, table: pd.DataFrame) -> list[str] | None:
    """The columns that the automatic model is given, if the job says."""
    if (given := config.data.regressors) is None:
        return None
    if config.model:
        raise InputError("--regressors is for the automatic model. A written model names its own columns.")
    if isinstance(given, str):
        given = [given] if given in table else [] if given.strip().lower() in ("", "none") else given.split(",")
    return [find_column(name, list(table)) for name in given]


def inputs(
    config: Config, table: pd.DataFrame, needs_regressors: bool
) -> tuple[pd.Series, pd.DataFrame | None, pd.DataFrame | None]:
    """The series, its regressors, and their future values: from a file, or from last rows that have no y."""
    y, output = column_of(table, config.data.column), config.output
    if not needs_regressors:
        return y, None, None
    if output.future is not None:
        return y, table, table_of(config.data, output.future)
    if output.horizon and y.notna().any():
        past = table.index <= y.dropna().index.max()
        return y[past], table[past], None if past.all() else table[~past]
    return y, table, None
