"""Long tables, in which a column says which series each row is of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from dqlm_jax.base.errors import InputError, named
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.calendar import are_dates
from dqlm_jax.data.convert import as_frame, as_times

Key = str | tuple[str, ...]
"""The column that names a series; or several, and then each name is a tuple."""


def columns_of(key: Key) -> list[str]:
    return [key] if isinstance(key, str) else list(key)


class Names(NamedTuple):
    """The columns of a long table."""

    id: Key
    time: str
    value: str

    @property
    def ids(self) -> list[str]:
        return columns_of(self.id)

    @staticmethod
    def of(frame: pd.DataFrame, id_: str | Sequence[str] | None, time: str | None, value: str | None) -> Names | None:
        """Those given, or else statsforecast's. None if the table is not a long one."""
        if id_ is None and "unique_id" not in frame:
            return None
        dated = [name for name, column in frame.items() if are_dates(column)]
        time = time or ("ds" if "ds" in frame or len(dated) != 1 else dated[0])
        given = list(id_) if isinstance(id_, list | tuple) and id_ else [id_ or "unique_id"]
        *ids, time, value = (
            named("column", name, frame.columns) for name in (*dict.fromkeys(given), time, value or "y")
        )
        return Names(ids[0] if len(ids) == 1 else tuple(ids), time, value)

    def check(self, frame: pd.DataFrame) -> None:
        for name in self.ids:
            if frame[name].hasnans:
                raise InputError(f"Row {int(frame[name].isna().argmax())} has no {name}. Give it one, or drop the row.")


def flat(data: object) -> pd.DataFrame:
    """A table with any named index as columns."""
    frame = (
        data if isinstance(data, pd.DataFrame) else data.to_frame() if isinstance(data, pd.Series) else as_frame(data)
    )
    return frame.reset_index() if any(name is not None and name not in frame for name in frame.index.names) else frame


def indexed(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    times = as_times(pd.Index(frame[column]))
    if times is None:
        raise InputError(f"Column {column!r} must hold dates or numbers.")
    return frame.drop(columns=column).set_axis(times)


def not_wide() -> InputError:
    return InputError(
        "Times are repeated, so this is no wide table. If it is a long one, name the series' column with "
        f"{spelt('id_column')}; if not, combine the rows with {spelt('aggregate', 'mean')}."
    )
