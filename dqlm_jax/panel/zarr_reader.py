"""Open a Zarr store lazily, so that it gives the numbers that were written or none."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from dqlm_jax.io.record import Stamp
from dqlm_jax.panel.parts import changed, read_checked

_CLOCK_TICK = 2
"""Seconds; the coarsest that a file system's times are."""


class _Checked(LocalStore):
    """Shows only the files in `stamps`. No array of ours is sharded, so every read is of a whole file."""

    stamps: dict[str, Stamp]

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self.stamps:
            return None
        content = await asyncio.to_thread(read_checked, self.root / key, self.stamps[key])
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in dict.fromkeys(key[len(start) :].partition("/")[0] for key in self.stamps if key.startswith(start)):
            yield name


def open_checked(path: Path, stamps: dict[str, Stamp], finished: float) -> xr.Dataset:
    """`stamps` are by name in the store's folder. Files touched since `finished` are checked now, and all when read."""
    store = _Checked(path, read_only=True)
    store.stamps = {name.partition("/")[2]: stamp for name, stamp in stamps.items() if name.startswith(f"{path.name}/")}
    for key, stamp in store.stamps.items():
        if not (file := path / key).is_file():
            raise changed(file)
        if file.stat().st_mtime > finished - _CLOCK_TICK:
            read_checked(file, stamp)
    dataset: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=False)
    return dataset
