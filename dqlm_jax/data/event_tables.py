"""The user's own events, from a table in any of the shapes that people keep them in."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.data.convert import as_floats, as_times
from dqlm_jax.data.factors import label_of
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.occasions import MOST_AROUND, Row

_NAMES = ("holiday", "name", "event")
_DATES = ("ds", "date", "time", "day", "start", "start_date", "from", "first")
_ENDS = ("end", "end_date", "until", "to", "last")
_BEFORE, _AFTER = ("before", "lower_window"), ("after", "upper_window")
"""The columns of a table, Prophet's among them."""
_NO, _YES = {"false", "0", "no", "none"}, {"true", "1", "yes"}
"""What a table with a row for every day says of an ordinary one, and of one with an event."""
_LONGEST = 366
"""Days. A longer range is an intervention."""
_UNNAMED = "event"


def plain_source(source: object) -> object:
    """A calendar of the `holidays` package stands for its place, in every year. A lone date is a list."""
    if isinstance(source, str):
        return [source] if re.match(r"\d{4}-\d\d", source) else source
    if type(source).__module__.startswith("holidays."):
        place, region = (
            getattr(source, "country", None) or getattr(source, "market", None),
            getattr(source, "subdiv", None),
        )
        return source if not isinstance(place, str) else f"{place}-{region}" if region else place
    if (
        isinstance(source, list | tuple)
        and source
        and all(isinstance(x, str) and x[:2].isalpha() and len(x) < 8 for x in source)
    ):
        if len(source) > 1:
            raise InputError(
                f"For several places, add each to a model: {' + '.join(f'Holidays({x!r})' for x in source)}."
            )
        return source[0]
    return source


def _as_dates(values: object) -> pd.DatetimeIndex | None:
    index = pd.Index(values if pd.api.types.is_list_like(values) else [values])
    try:
        times = as_times(index.astype(str) if index.dtype == object else index)
    except InputError:
        return None
    return times if isinstance(times, pd.DatetimeIndex) else None


def _as_table(source: object) -> pd.DataFrame:
    """With a column of dates somewhere."""
    if isinstance(source, pd.DataFrame):
        return source if isinstance(source.index, pd.RangeIndex) else source.reset_index()
    if isinstance(source, Mapping) and {str(key).lower() for key in source} & set(_DATES):
        return pd.DataFrame(dict(source))
    if isinstance(source, Mapping | pd.Series):
        if _as_dates(list(source.keys())) is not None:
            return pd.DataFrame(list(source.items()), columns=["date", "name"])
        if isinstance(source, Mapping):
            each = {name: dates if pd.api.types.is_list_like(dates) else [dates] for name, dates in source.items()}
            return pd.DataFrame([(date, name) for name in each for date in each[name]], columns=["date", "name"])
    if not pd.api.types.is_list_like(source) or not isinstance(source, Iterable):
        raise InputError(
            f"Holidays are a country's, such as 'US' or 'DE-BY', or a table of events with their dates; got {source!r}."
        )
    rows = list(source)
    if all(isinstance(row, Mapping) for row in rows):
        return pd.DataFrame(rows)
    if all(isinstance(row, list | tuple) and len(row) == 4 for row in rows):
        return pd.DataFrame(rows, columns=["name", "date", "before", "after"])
    return pd.DataFrame(rows) if all(isinstance(row, list | tuple) for row in rows) else pd.DataFrame({"date": rows})


def _dates_in(values: pd.Series, name: str) -> pd.DatetimeIndex:
    if (blank := values.isna()).any():
        raise InputError(f"Row {int(blank.argmax())} of the table of events has no date.")
    dates = as_times(pd.Index(values.astype(str)))
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"Column {name!r} of the table of events must hold dates, such as 2024-12-25.")
    return dates.tz_localize(None).normalize()


def _days_in(values: pd.Series, name: str) -> list[int | None]:
    days, what = np.abs(as_floats(values, f"Column {name!r} of the table of events")), f"An event's days in {name!r}"
    return [None if x != x else whole(what, x if x % 1 else int(x), 0, MOST_AROUND) for x in days.tolist()]


def _labels(values: pd.Series) -> list[str]:
    return ["" if pd.isna(x) else label_of(x) for x in values]


def _named_rows(others: Mapping[str, pd.Series], count: int) -> list[tuple[int, str]]:
    """From a column of names, or else from each that says yes or no. A row that names nothing is an ordinary day."""
    labels = {name: _labels(values) for name, values in others.items()}
    words = {name: {label.lower() for label in each} - {""} for name, each in labels.items()}
    flags = [name for name in others if words[name] and words[name] <= _NO | _YES]
    text = [name for name in others if name not in flags and (name.lower() in _NAMES or others[name].dtype.kind == "O")]
    if text:
        names = labels[next((name for name in text if name.lower() in _NAMES), text[0])]
        ordinary = _NO | ({""} if 0 < sum(map(bool, names)) < count / 2 else set())
        return [(row, name or _UNNAMED) for row, name in enumerate(names) if name.lower() not in ordinary]
    if not flags:
        return [(row, _UNNAMED) for row in range(count)]
    return [
        (row, _UNNAMED if name == "name" else name)
        for name in flags
        for row in range(count)
        if labels[name][row].lower() in _YES
    ]


def event_rows(source: object) -> list[Row]:
    """From a table, a mapping between names and dates in either direction, or a list of dates."""
    columns = {str(name).strip(): values for name, values in _as_table(adopted(source)).items()}
    if not (count := max(map(len, columns.values()), default=0)):
        raise InputError("The table of events is empty. Give it a date or more, or leave the holidays out.")

    def column(spellings: Iterable[str]) -> str | None:
        return next((name for each in spellings for name in columns if name.lower().replace(" ", "_") == each), None)

    dated = column(_DATES) or next((name for name, values in columns.items() if _as_dates(values) is not None), None)
    if dated is None:
        raise InputError(f"The table of events has no column of dates among {', '.join(columns)}.")
    first = last = _dates_in(dates := columns.pop(dated), dated)
    if (ended := column(_ENDS)) is not None:
        ends = columns.pop(ended)
        last = _dates_in(ends.astype(str).where(ends.notna(), dates.astype(str)), ended)
    if (odd := (last < first) | ((last - first).days > _LONGEST)).any():
        raise InputError(f"Row {int(odd.argmax())} of the table of events must end after it begins, and within a year.")
    before, after = (
        [None] * count if (name := column(each)) is None else _days_in(columns.pop(name), name)
        for each in (_BEFORE, _AFTER)
    )
    rows = {
        (name, day, before[row], after[row])
        for row, name in _named_rows(columns, count)
        for day in pd.date_range(first[row], last[row]).strftime("%Y-%m-%d")
    }
    if not rows:
        raise InputError("No row of the table of events has an event. Mark one, or leave the holidays out.")
    return sorted(rows, key=str)
