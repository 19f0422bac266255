"""Local paths, writing a file so that a crash leaves the old one whole, and CSV that a spreadsheet will not execute."""

from __future__ import annotations

import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError

PathLike = str | os.PathLike[str]

# pathlib turns "s3://x" into "s3:/x". A single letter is a Windows drive, and "::" chains fsspec's protocols.
_URL = re.compile(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+:([/\\]|$)")


def local(path: PathLike) -> Path:
    if _URL.match(str(path)):
        raise InputError(
            f"{path} is a URL, and only local paths are read and written. Give a local path and copy the files "
            "yourself, or mount the store as a folder."
        )
    return Path(path).expanduser()


def existing(path: PathLike) -> Path:
    path = local(path)
    if not path.exists():
        slashes = " Use forward slashes in its path." * ("\\" in str(path) and os.sep == "/")
        raise InputError(f"There is no file {path}.{slashes}")
    return path


def _take_access(path: Path, earlier: os.stat_result) -> None:
    if sys.platform != "win32":
        for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    mode = stat.S_IMODE(earlier.st_mode)
    if path.stat().st_gid != earlier.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3  # another group gets no more than everybody had
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode)


@contextmanager
def drafting(draft: Path, earlier: os.stat_result | None) -> Iterator[None]:
    """Create `draft` for the block to fill. It stays private until it has the access of the file it will replace."""
    draft.touch(0o666 if earlier is None else 0o600, exist_ok=False)
    yield
    with open(draft, "rb+") as written:
        os.fsync(written.fileno())
    if earlier is not None:
        _take_access(draft, earlier)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which replaces `path` if the block succeeds."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device'}. Give the name of a file.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with drafting(draft, path.stat() if path.exists() else None):
            yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def as_written(text: pd.Series) -> pd.Series:
    """A column of `csv_text` without the apostrophes that it added."""
    return text.str.replace(r"^'([=+\-@\t\r])", r"\1", regex=True)


def _printed(values: np.ndarray) -> np.ndarray:
    """As pandas prints numbers, in under half its time."""
    codes, distinct = pd.factorize(values.view(np.int64))
    texts = [repr(value) if value == value else "" for value in distinct.view(np.float64).tolist()]
    return np.asarray(np.array(texts, object)[codes])


def csv_text(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would read as a formula gets a leading apostrophe."""
    safe = table.copy(deep=False)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            safe.isetitem(position, column.map(_inert))
        elif column.dtype == np.float64:
            safe.isetitem(position, _printed(column.to_numpy()))
    return str(safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n"))
