"""The files and stores that an xarray object or a lazy table was read from, or has yet to read."""

from __future__ import annotations

import gc
import os
import re
from pathlib import Path

_READERS = ("xarray", "dask", "zarr", "h5netcdf")
_SCAN = re.compile(r"SCAN \[(.+?)(?:, \.\.\. \d+ other sources?)?\]$", re.MULTILINE)
"""A polars plan names the first file of each scan."""


def _named_by(item: object) -> object:
    kinds = {kind.__name__ for kind in type(item).__mro__}
    if "LocalStore" in kinds:
        return getattr(item, "root", None)
    if "FsspecStore" in kinds:
        return getattr(item, "path", None)
    if "CachingFileManager" in kinds:
        return next(iter(getattr(item, "_args", ())), None)
    if "OpenFile" in kinds or "ReadParquet" in kinds:
        return getattr(item, "path", None)
    return None


def origins(data: object) -> set[Path]:
    """Arithmetic drops `encoding["source"]` though the array stays lazy, so this also looks through what it holds."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "explain"):
        return {Path(path) for paths in _SCAN.findall(data.explain(optimized=False)) for path in paths.split(", ")}
    if library not in _READERS:
        return set()
    source = getattr(data, "encoding", {}).get("source") if library == "xarray" else None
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
