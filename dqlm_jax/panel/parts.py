"""What is kept of a finished chunk."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from dqlm_jax.base.errors import InputError
from dqlm_jax.io.record import Stamp

Notes = dict[str, Any]
"""What a store needs to read a chunk back, as plain data."""


class Mark(NamedTuple):
    """It is written after the chunk's results, and vouches for them."""

    digest: str
    """Of the chunk's data and the settings."""
    count: int  # type: ignore[assignment]
    fitted: int
    unconverged: int
    passing: int
    """Failures that are no fault of the data."""
    first_error: str | None
    files: dict[str, Stamp]
    notes: Notes

    @staticmethod
    def name(index: int) -> str:
        return f"progress/{index:06d}.json"

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode()

    @staticmethod
    def decode(content: bytes) -> Mark | None:
        try:
            mark = Mark(**json.loads(content))
            return mark._replace(files={name: Stamp(*stamp) for name, stamp in mark.files.items()})
        except (ValueError, TypeError, AttributeError):
            return None


class Part(NamedTuple):
    mark: Mark
    labels: list[Any]
    """The names of its series, from the input: no file format gives back every kind of name."""
    content: dict[str, Any]
    """Its results, or the bytes of its files until they are written."""


class Results(NamedTuple):
    parts: list[Part]
    reused: int
    layout: dict[str, Stamp]
    """The files that belong to no one chunk."""
    finished: float
    """When the last file was written."""


def changed(path: Path) -> InputError:
    return InputError(
        f"{path} has been changed or removed since this panel was fitted, perhaps by another job. Call fit_panel again."
    )


def read_checked(path: Path, stamp: Stamp) -> bytes:
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError) as error:
        raise changed(path) from error
    if Stamp.of(content) != stamp:
        raise changed(path)
    return content
