"""What is kept of a finished chunk."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.io.record import Stamp

Notes = dict[str, Any]
"""What a store needs to read a chunk back, as JSON of that store's own shape."""


@dataclass(frozen=True)
class Mark:
    """It is written after the chunk's results, and vouches for them."""

    digest: str
    """Of the chunk's data and the settings."""
    count: int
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
        return json.dumps(asdict(self)).encode()

    @staticmethod
    def decode(content: bytes) -> Mark | None:
        try:
            mark = Mark(**json.loads(content))
            return replace(mark, files={name: Stamp(*stamp) for name, stamp in mark.files.items()})
        except (ValueError, TypeError, AttributeError):
            return None


@dataclass(frozen=True)
class Content:
    """A chunk's results, in the one form that its store keeps."""

    files: dict[str, bytes] = field(default_factory=dict)
    """For a folder, until they are written."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    blocks: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    """A cube's variables in `region`, by kind of result."""
    region: tuple[slice, ...] = ()


class Part(NamedTuple):
    mark: Mark
    labels: list[Any]
    """The names of its series, from the input: no file format gives back every kind of name."""
    content: Content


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
