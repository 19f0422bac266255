"""The results of a table: long tables, in memory or as one Parquet or CSV part a chunk."""

from __future__ import annotations

import io
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dqlm_jax.data import cf
from dqlm_jax.data.long import Key, columns_of
from dqlm_jax.data.zones import in_named_zone
from dqlm_jax.io.files import as_written, csv_text
from dqlm_jax.panel.parts import Content, Notes, Part, Results, read_checked
from dqlm_jax.panel.sources import Chunk, with_names
from dqlm_jax.panel.work import Outcome, tables


def _rows(kind: str, outcome: Outcome) -> int:
    if kind == "failures":
        return int(outcome.error is not None)
    if kind == "summary":
        return len(outcome.summary)
    if kind == "runs":
        return 0 if outcome.excess is None else int((np.diff(outcome.excess > 0, prepend=0) > 0).sum())
    return outcome.bands[kind][0].mean.size if kind in outcome.bands else 0


def _times(text: pd.Series, dtype: str) -> pd.Series:
    times = pd.to_datetime(text, format="ISO8601", utc="," in dtype)
    with suppress(TypeError):  # a zone that has no name stays UTC
        times = times.astype(dtype)
    return times


def _dtype(column: pd.Series) -> str:
    return cf.system_of(column) or str(column.dtype)


def _typed(text: pd.Series, dtype: str) -> pd.Series:
    if dtype.startswith("datetime"):
        return _times(text, dtype)
    if dtype.startswith(("float", "int", "uint")):
        # Python's own parser, since that of pandas may lose the last digit.
        return pd.Series(text.replace("", "nan").to_numpy(object).astype(dtype))
    return text == "True" if dtype == "bool" else as_written(text)


def _from_csv(content: bytes, dtypes: dict[str, str], keys: int) -> pd.DataFrame:
    """All columns but the first `keys`, which hold the names."""
    names = [*range(keys), *dtypes]
    cells = pd.read_csv(io.BytesIO(content), header=0, names=names, dtype=str, na_filter=False, lineterminator="\n")
    return pd.DataFrame({name: _typed(cells[name], dtype) for name, dtype in dtypes.items()})


@dataclass(frozen=True)
class TableStore:
    key: Key
    quantiles: tuple[float, ...]
    extras: tuple[str, ...]
    """Which of "forecast" and "runs" it has."""
    folder: Path | None = None
    format: str = "parquet"

    @property
    def _keys(self) -> list[str]:
        return columns_of(self.key)

    def _name(self, kind: str, index: int) -> str:
        return f"{kind}/part-{index:06d}.{self.format}"

    def names(self, chunks: int) -> Iterator[str]:
        kinds = ("smoothed", "summary", "failures", *self.extras)
        return (self._name(kind, index) for kind in kinds for index in range(chunks))

    def light(self) -> TableStore:
        return self

    def layout(self) -> dict[str, bytes]:
        return {}

    def settings(self) -> object:
        return self.key, self.format

    def _encoded(self, table: pd.DataFrame) -> bytes:
        if self.format == "csv":
            return csv_text(table).encode()
        for name, column in table.items():
            # A column of Parquet has one type, and none is a CF calendar's.
            if cf.system_of(column) or (name in self._keys and pd.api.types.infer_dtype(column).startswith("mixed")):
                table[name] = column.map(str)
        return bytes(table.to_parquet(index=False))

    def pack(self, index: int, chunk: Chunk, outcomes: list[Outcome]) -> tuple[Content, Notes]:
        found = {kind: table for kind, table in tables(outcomes, self.key, self.quantiles).items() if len(table)}
        if self.folder is None:
            return Content(tables=found), {}
        notes = {
            kind: {
                "rows": [_rows(kind, outcome) for outcome in outcomes],
                "dtypes": {name: _dtype(table[name]) for name in table.columns[len(self._keys) :]},
            }
            for kind, table in found.items()
        }
        return Content({self._name(kind, index): self._encoded(table) for kind, table in found.items()}), notes

    def labels(self, names: list[Hashable], notes: Notes) -> list[Hashable]:
        return names

    def gather(self, kind: str, results: Results) -> pd.DataFrame | None:
        if self.folder is None:
            found = [part.content.tables[kind] for part in results.parts if kind in part.content.tables]
        else:
            found = [self._read(kind, i, part) for i, part in enumerate(results.parts) if kind in part.mark.notes]
        return pd.concat(found, ignore_index=True) if found else None

    def _read(self, kind: str, index: int, part: Part) -> pd.DataFrame:
        assert self.folder is not None
        name, notes = self._name(kind, index), part.mark.notes[kind]
        content = read_checked(self.folder / name, part.mark.files[name])
        if self.format == "csv":
            table = _from_csv(content, notes["dtypes"], len(self._keys))
        else:
            table = pd.read_parquet(io.BytesIO(content), columns=list(notes["dtypes"]))
            for column in table.select_dtypes(["datetime", "datetimetz"]):
                table[column] = in_named_zone(pd.DatetimeIndex(table[column]))
        for column in (name for name, dtype in notes["dtypes"].items() if dtype in cf.NAMES):
            codes, distinct = pd.factorize(table[column])
            table[column] = cf.in_calendar(distinct, notes["dtypes"][column]).to_numpy()[codes]
        labels, rows = zip(*(pair for pair in zip(part.labels, notes["rows"], strict=True) if pair[1]), strict=True)
        return with_names(table, self.key, labels, rows)
