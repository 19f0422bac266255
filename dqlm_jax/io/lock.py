"""One job at a time in a folder."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dqlm_jax.base.errors import InputError


def _try_lock(path: Path, stack: ExitStack) -> bool:
    """The lock is on the folder itself, so the system lifts it however the process ends."""
    if sys.platform == "win32":
        return True
    import fcntl

    handle = os.open(path, os.O_RDONLY)
    stack.callback(os.close, handle)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return True  # a file system without locks is still usable
    stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # a forked child would keep it otherwise
    # The job before may have removed the folder as it left.
    return path.is_dir() and os.path.samestat(os.fstat(handle), path.stat())


@contextmanager
def held(path: Path, patience: float) -> Iterator[None]:
    """Hold the folder, after waiting up to `patience` seconds. One that was made for nothing is removed again."""
    deadline = time.monotonic() + patience
    while True:
        made = [folder for folder in (path, *path.parents) if not folder.exists()]
        path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            if _try_lock(path, stack):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        for folder in made:
                            folder.rmdir()
                return
        if time.monotonic() >= deadline:
            raise InputError(f"Another job is writing to {path}. Wait for it to end, or choose another folder.")
        time.sleep(0.05)
