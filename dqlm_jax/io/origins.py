"""The files and stores that an xarray object was read from, or has yet to read."""

from __future__ import annotations

import gc
import os
from pathlib import Path

_READERS = ("xarray", "dask", "zarr", "h5netcdf")


def _named_by(item: object) -> object:
    kinds = {kind.__name__ for kind in type(item).__mro__}
    if "LocalStore" in kinds:
        return getattr(item, "root", None)
    if "FsspecStore" in kinds:
        return getattr(item, "path", None)
    if "CachingFileManager" in kinds:
        return next(iter(getattr(item, "_args", ())), None)
    return None


def origins(data: object) -> set[Path]:
    """Arithmetic drops `encoding["source"]` though the array stays lazy, so this also looks through what it holds."""
    source = getattr(data, "encoding", {}).get("source")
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
