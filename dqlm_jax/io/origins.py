"""The files and stores that an xarray object or a lazy table was read from, or has yet to read."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, runtime_checkable

_READERS = ("xarray", "dask", "zarr", "h5netcdf")
_SCAN = re.compile(r"SCAN \[(.+?)(?:, \.\.\. \d+ other sources?)?\]$", re.MULTILINE)
"""A polars plan names the first file of each scan."""
_PATH_IN = {
    "LocalStore": "root",
    "FsspecStore": "path",
    "CachingFileManager": "_args",
    "OpenFile": "path",
    "ReadParquet": "path",
}
"""Where each class of those libraries keeps its path. They go by name, since any of them may be absent or move."""


@runtime_checkable
class _Planned(Protocol):
    def explain(self, *, optimized: bool) -> str: ...


@runtime_checkable
class _Encoded(Protocol):
    encoding: Mapping[str, object]


def _named_by(item: object) -> object:
    kinds = {kind.__name__ for kind in type(item).__mro__}
    for kind, attribute in _PATH_IN.items():
        if kind in kinds:
            found = getattr(item, attribute, None)
            return next(iter(found or ()), None) if attribute == "_args" else found
    return None


def origins(data: object) -> set[Path]:
    """Arithmetic drops `encoding["source"]` though the array stays lazy, so this also looks through what it holds."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and isinstance(data, _Planned):
        return {Path(path) for paths in _SCAN.findall(data.explain(optimized=False)) for path in paths.split(", ")}
    if library not in _READERS:
        return set()
    source = data.encoding.get("source") if library == "xarray" and isinstance(data, _Encoded) else None
    found, seen, waiting = {Path(source)} if isinstance(source, str) else set(), set(), [data]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(path := _named_by(item), str | os.PathLike):
            found.add(Path(path))
        elif isinstance(item, dict | list | tuple) or str(type(item).__module__).partition(".")[0] in _READERS:
            waiting.extend(gc.get_referents(item))
    return found
