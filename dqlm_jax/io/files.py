"""Writing files so that a crash leaves the old one whole, and CSV that a spreadsheet will not execute."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from dqlm_jax.base.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which replaces `path` if the block succeeds."""
    path = Path(os.path.realpath(Path(path).expanduser()))
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(draft, path)
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """Text that a spreadsheet would read as a formula gets a leading apostrophe."""
    texts = {name: column.map(_inert) for name, column in table.items() if column.dtype.kind == "O"}
    return table.assign(**texts).rename(columns=_inert).to_csv(index=False, header=header, lineterminator="\n")


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    write_text(path, csv_text(table))


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    return path
