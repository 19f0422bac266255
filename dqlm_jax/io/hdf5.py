"""The HDF5 library may hang or crash on a damaged file, so a file is vouched for before this process opens it.

One of ours ends in a checksum of the whole. Any other is first walked through in a process of its own.
"""

from __future__ import annotations

import functools
import os
import subprocess
import sys
import zlib
from pathlib import Path
from typing import IO

MAGIC = b"\x89HDF"
_SEAL, _SEALED = b"dqlm-jax crc32 %08x\n", 24
_DAMAGED = 3
_WALK = f"""
import signal, sys
import h5py

def look(name, item):
    global longest
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, 2)  # seconds of work for one item, however slow the disk is
    for key in item.attrs:
        try:
            item.attrs[key]
        except (OSError, TypeError):
            pass
    if isinstance(item, h5py.Dataset) and item.ndim == 1:
        longest = max(longest, item.size)
        if item.dtype.kind == "O" and item.size < 100_000:
            item[...]

longest = 0
try:
    with h5py.File(sys.argv[1], "r", locking=False) as file:
        look("", file)
        file.visititems(look)
except Exception as error:
    print(error)
    sys.exit({_DAMAGED})
print(longest)
"""
_PATIENCE = 60 if sys.platform == "win32" else None
"""Seconds, where the walk cannot time itself."""


def _checksum(file: IO[bytes], size: int) -> bytes:
    total = 0
    file.seek(0)
    while chunk := file.read(min(1 << 22, size - file.tell())):
        total = zlib.crc32(chunk, total)
    return _SEAL % total


def seal(path: Path) -> None:
    """HDF5 reads no further than the end that it wrote, and cuts the rest off if the file is edited."""
    with open(path, "rb+") as file:
        file.write(_checksum(file, path.stat().st_size))


@functools.lru_cache(16)
def _walked(path: Path, stamp: tuple[int, ...]) -> int:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-c", _WALK, str(path)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=_PATIENCE)
    except subprocess.TimeoutExpired as error:
        raise OSError("the HDF5 library hangs on it") from error
    except OSError:  # no process can be started here
        return 0
    if done.returncode == _DAMAGED or not 0 <= done.returncode < 256:
        raise OSError(done.stdout.strip() or "the HDF5 library hangs or crashes on it")
    return int(last) if (last := done.stdout.strip().rpartition("\n")[2]).isdecimal() else 0


def vouch(path: Path) -> int:
    """Raises an `OSError` for a damaged file. Gives the length of its longest vector, if it was walked through."""
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return 0
        stat = path.stat()
        file.seek(max(stat.st_size - _SEALED, 0))
        if not (end := file.read()).startswith(_SEAL[:-5]):
            return _walked(path.resolve(), (stat.st_ino, stat.st_size, stat.st_ctime_ns, zlib.crc32(_head(file))))
        if end != _checksum(file, stat.st_size - _SEALED):
            raise OSError("its checksum is wrong")
    return 0


def _head(file: IO[bytes]) -> bytes:
    """Which tells two files apart that were written within one tick of the clock."""
    file.seek(0)
    return file.read(1 << 20)
