"""What the user may say about a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dqlm_jax.base.errors import InputError, choice, number, whole
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.times.column import check_format
from dqlm_jax.data.times.parts import WEEKS, Hints

STAGES = {
    "text": ("encoding",),
    "grid": ("separator", "sheet"),
    "header": ("header_row", "layout"),
    "types": ("decimal", "na_values", "censored", "trace", "keep_flags"),
    "time": (
        "time",
        "time_format",
        "dayfirst",
        "century",
        "year_named_for",
        "language",
        "weeks",
        "calendar",
        "timezone",
        "exact_times",
    ),
}
"""Each with the options that overrule it."""


@dataclass(frozen=True)
class Settings(Hints):
    """`dq.read_table` describes each."""

    time: str | Sequence[str] | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na_values: Sequence[object] = ()
    timezone: str | None = None
    labels: Sequence[str] = ()
    header_row: int | None = None
    layout: str | None = None
    censored: str | None = None
    trace: float | None = None
    keep_flags: bool = False
    exact_times: bool = False
    year_named_for: str | None = None
    wanted: Sequence[str] = ()
    """Other columns that the caller will ask for, whose names show the header and the code page."""
    factors: Mapping[str, bool] = field(default_factory=dict)
    """Those that the caller knows to be factors, or knows to be amounts."""

    def __post_init__(self) -> None:
        valid = {
            "decimal": ("decimal mark", ".,"),
            "weeks": ("kind of week", WEEKS),
            "calendar": ("calendar", cf.NAMES),
            "year_named_for": ("end of a year", ("start", "end")),
            "layout": ("layout", ("down", "across")),
            "censored": ("choice for censored values", ("half", "limit", "zero", "missing")),
        }
        for name, (what, each) in valid.items():
            if (value := getattr(self, name)) is not None:
                choice(what, value, each)
        for name in ("na_values", "labels"):
            if isinstance(value := getattr(self, name), str | int | float):
                object.__setattr__(self, name, [value])
        if self.header_row is not None:
            whole(spelt("header_row").rstrip("="), self.header_row, 0)
        if self.trace is not None:
            number(spelt("trace").rstrip("="), self.trace)
        if self.century is not None and whole(spelt("century").rstrip("="), self.century, 100, 9900) % 100:
            raise InputError(f"Give a century by its first year, as in {spelt('century', 1900)}; got {self.century}.")
        check_format(self.time_format)

    @property
    def times_named(self) -> list[str]:
        return _with_parts([self.time] if isinstance(self.time, str) else self.time or ())

    @property
    def named(self) -> list[str]:
        """Every column that the caller has named."""
        return _with_parts([*self.times_named, *self.labels, *self.wanted])


def _with_parts(names: Sequence[object]) -> list[str]:
    """A name with commas may be one column's, or several."""
    return list(dict.fromkeys(part for name in map(str, names) for part in (name, *name.split(","))))
