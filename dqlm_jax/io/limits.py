"""How large a file may be, and the refusal of one that is damaged."""

from __future__ import annotations

from pathlib import Path

from dqlm_jax.base.errors import InputError, setting

_LIMIT, _MEGABYTES = "DQLM_MAX_FILE_MB", 1000
_BYTES_IN = {"bytes": 1, "lines": 20, "cells": 4}
"""A table takes several times its file's size in memory, and more still if its lines or cells are very short."""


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
