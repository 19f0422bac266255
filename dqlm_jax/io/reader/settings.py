"""What the user may say about a file, and how large one may be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dqlm_jax.base.errors import InputError, choice, number, setting, whole
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data import cf
from dqlm_jax.data.times.column import check_format
from dqlm_jax.data.times.parts import WEEKS, Hints

STAGES = {
    "text": ("encoding",),
    "grid": ("separator", "sheet"),
    "header": ("header_row", "layout"),
    "types": ("decimal", "na_values", "censored", "trace", "keep_flags"),
    "time": ("time", "time_format", "dayfirst", "century", "language", "weeks", "calendar", "timezone", "exact_times"),
}
"""Each with the options that overrule it."""
_LIMIT, _MEGABYTES = "DQLM_MAX_FILE_MB", 1000
_BYTES_IN = {"bytes": 1, "lines": 20, "cells": 4}
"""A table takes several times its file's size in memory, and more still if its lines or cells are very short."""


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
    wanted: Sequence[str] = ()
    """Other columns that the caller will ask for, whose names show the header and the code page."""

    def __post_init__(self) -> None:
        valid = {
            "decimal": ("decimal mark", ".,"),
            "weeks": ("kind of week", WEEKS),
            "calendar": ("calendar", cf.NAMES),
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
    def named(self) -> list[str]:
        """Every column that the caller has named, and the parts of any name with commas."""
        times = [self.time] if isinstance(self.time, str) else self.time or ()
        given = [str(name) for name in (*times, *self.labels, *self.wanted)]
        return list(dict.fromkeys(part for name in given for part in (name, *name.split(","))))


def most(unit: str) -> int:
    return (setting(_LIMIT) or _MEGABYTES) * 10**6 // _BYTES_IN[unit]


def check_size(path: Path, count: int, unit: str, packed: bool = False) -> None:
    if count > most(unit):
        limit = f"{most(unit) // 10**6:,} MB" if unit == "bytes" else f"{most(unit):,} {unit}"
        raise InputError(
            f"{path} {'unpacks to' if packed else 'has'} more than the limit of {limit}. Split it, or if there is the "
            f"memory, raise the environment variable {_LIMIT} from {most('bytes') // 10**6}."
        )


def damaged(path: Path, kind: str, error: BaseException) -> InputError:
    cause = " ".join(str(error).split())[:120] or type(error).__name__
    return InputError(f"{path} is damaged or truncated, and cannot be read as {kind} ({cause}). Get a new copy.")
