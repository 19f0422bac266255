"""Keep compiled kernels between runs of the command."""

from __future__ import annotations

import os
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TextIO

_DAMAGED = r"Error reading persistent compilation cache entry for '([^'/\\]+)'"


def use() -> None:
    """`DQLM_CACHE` names another folder, or is "off"."""
    choice = os.environ.get("DQLM_CACHE")
    if choice == "off":
        return
    folder = Path(choice or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "dqlm-jax")
    if choice or "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _is_whole(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def _drop(kernel: str) -> bool:
    """JAX names the kernel but not the entry. If no entry of that name is seen to be damaged, they all go."""
    folder, dropped = Path(sys.modules["jax"].config.jax_compilation_cache_dir), False
    entries = [
        path for path in folder.glob("*-cache") if re.fullmatch(rf"{re.escape(kernel)}-[0-9a-f]{{64}}-cache", path.name)
    ]
    for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
        with suppress(OSError):
            entry.unlink(missing_ok=True)
            dropped = True
    return dropped or not entries


def heal() -> None:
    """From now on, remove an entry that JAX cannot read. It then compiles the kernel and writes the entry anew.

    JAX only warns of such an entry, and never writes over one, so a run killed while writing would slow all others.
    """
    show = warnings.showwarning

    def show_or_heal(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not ((found := re.match(_DAMAGED, str(message))) and _drop(found[1])):
            show(message, category, filename, lineno, file, line)

    warnings.filterwarnings("always", _DAMAGED)
    warnings.showwarning = show_or_heal
