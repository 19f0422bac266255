"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

An entry is machine code, so it is read only from a folder that no other user can write to. Nothing here is ever an
error: a kernel that cannot be read or written is compiled as if there were no store.
"""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import re
import stat
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dqlm_jax.base.software import described, is_as_imported, software

_MEGABYTES = 500
"""The default bound. A kernel takes about a fifth of one."""
_ROOM_LEFT = 0.8
"""A full store is cut to this share of its bound."""
_ONCE = threading.Lock()
_ENTRY = re.compile(r"\w+-[0-9a-f]{64}\.kernel(\w*\.part|\.lock)?")
_PATIENCE, _POLL = 120, 0.02
"""Seconds. A process that compiles for longer may have been suspended."""


@functools.cache
def _processor() -> list[str]:
    """Its model and instructions. Where the system does not list those, the machine's name stands for them."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        if found := [line for line in first if line.startswith(("model name", "flags", "Features", "CPU part"))]:
            return found
    return [platform.node(), platform.machine(), platform.processor()]


def _is_private(status: os.stat_result) -> bool:
    if os.name != "posix":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """`DQLM_CACHE` names the folder that holds it, or is "off"."""
    choice = os.environ.get("DQLM_CACHE", "")
    if choice.lower() in ("off", "0", "false", "no"):
        return None
    try:
        base = Path(choice or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "dqlm-jax").expanduser()
        base.mkdir(mode=0o700, parents=True, exist_ok=True)
        (own := base / "kernels").mkdir(mode=0o700, exist_ok=True)
        return own if _is_private(own.stat()) else None
    except (OSError, RuntimeError):
        return None


def entry_for(name: str, description: object) -> Path | None:
    """Where a kernel so described belongs. None if it may not be kept, as when it holds a function of the user's."""
    if (home := folder()) is None:
        return None
    with _ONCE:  # threads would each work out the same digest
        text = described((software(), _processor(), os.environ.get("XLA_FLAGS"), description))
    return home / f"{name}-{hashlib.sha256(text).hexdigest()}.kernel" if text and is_as_imported() else None


@contextmanager
def turn_at(entry: Path) -> Iterator[None]:
    """Wait while another process compiles this entry. The system frees the lock of one that dies."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            path, end = entry.with_name(f"{entry.name}.lock"), time.monotonic() + _PATIENCE
            stack.callback(os.close, handle := os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            while time.monotonic() < end:
                with suppress(BlockingIOError):
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    stack.callback(_remove, path)
                    break
                time.sleep(_POLL)
        yield


def _remove(path: str | Path) -> None:
    with suppress(OSError):
        os.unlink(path)


def _seal(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def read(entry: Path) -> bytes | None:
    """None if it is absent or damaged. It is then written anew."""
    try:
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if seal != _seal(entry, content):
        return None
    with suppress(OSError):
        os.utime(entry)
    return zlib.decompress(content)


def _bound() -> float:
    try:
        return float(os.environ["DQLM_CACHE_MB"]) * 1e6
    except (KeyError, ValueError):
        return _MEGABYTES * 1e6


def _trim(home: Path) -> None:
    """Those that were used longest ago go first. Only files with an entry's name are ever removed."""
    entries = []
    for each in os.scandir(home):
        with suppress(OSError):
            if _ENTRY.fullmatch(each.name):
                entries.append((each.stat().st_mtime, each.stat().st_size, each.path))
    if (total := sum(size for _, size, _ in entries)) > _bound():
        for _, size, path in sorted(entries):
            if total > _ROOM_LEFT * _bound():
                _remove(path)
                total -= size


def write(entry: Path, content: bytes) -> None:
    """Whole or not at all, whatever other processes are doing."""
    if not is_as_imported():
        return
    content = zlib.compress(content, 1)
    with suppress(OSError):
        handle, part = tempfile.mkstemp(".part", entry.name, entry.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(entry, content) + content)
            os.replace(part, entry)
        finally:
            _remove(part)
        _trim(entry.parent)
