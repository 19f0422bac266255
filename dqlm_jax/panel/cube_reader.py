"""Reading a cube's cells a few at a time, so that nothing in its file is read more than once or twice.

A file that holds a map for each time has to be read whole to give any one cell's series. Such a cube is read once, in
pieces that fit the memory, and kept cell by cell in the system's temporary folder until the fit is done.
"""

from __future__ import annotations

import itertools
import math
import tempfile
import threading
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.io.reader.stored import CUBE, reading

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

Region = dict[Hashable, slice]
_REREADS = 2
"""A stored chunk may be read this many times before a copy is worth its cost."""
_COPIES = 4
"""Of a piece that is being read: as stored, decoded, joined and turned."""


def regions(sizes: Mapping[Hashable, int], block: Mapping[Hashable, int]) -> list[Region]:
    cuts = ([slice(i, min(i + block[dim], size)) for i in range(0, size, block[dim])] for dim, size in sizes.items())
    return [dict(zip(sizes, each, strict=True)) for each in itertools.product(*cuts)]


def _loaded(part: xr.DataArray) -> np.ndarray:
    if "source" not in part.encoding and "chunks" not in part.encoding:
        return part.to_numpy()
    with reading(Path(part.encoding.get("source", "The cube")), CUBE):
        return part.to_numpy()


def _grain(cube: xr.DataArray) -> dict[Hashable, int] | None:
    """The shape of what is read at once, or None if the cube is in memory. A file without chunks holds whole maps."""
    if cube.chunks is not None:
        return {dim: max(sizes) for dim, sizes in cube.chunksizes.items()}
    once, again = (_loaded(cube[(slice(1),) * cube.ndim]) for _ in range(2))
    if np.shares_memory(once, again):
        return None
    stored = cube.encoding.get("preferred_chunks") or {cube.dims[0]: 1}
    return {dim: min(stored.get(dim, size), size) for dim, size in cube.sizes.items()}


def _pieces(cube: xr.DataArray, grain: Mapping[Hashable, int], budget: float) -> list[Region]:
    """Each is whole stored chunks, as long in time as the budget allows, and then as wide."""
    room, piece = int(budget // (_COPIES * cube.dtype.itemsize * math.prod(grain.values()))), {}
    for dim in (cube.dims[0], *cube.dims[:0:-1]):
        count = max(min(room, -(-cube.sizes[dim] // grain[dim])), 1)
        piece[dim], room = count * grain[dim], room // count
    return regions(cube.sizes, piece)


class _Copy(NamedTuple):
    file: IO[bytes]
    """It has no name, so the system removes it however the process ends."""
    pieces: list[Callable[[], np.ndarray]]
    """Each maps one piece, whose pages then count as memory only while it is in use."""


class CubeReader:
    """Of a cube with time first, whose cells are asked for in blocks of this shape."""

    def __init__(self, cube: xr.DataArray, block: Mapping[Hashable, int], budget: float) -> None:
        self._cube, self._lock, self._pieces = cube, threading.Lock(), list[Region]()
        self._copy: _Copy | None = None
        grain = _grain(cube) if cube.size else None
        if grain is not None and math.prod(-(-grain[dim] // size) for dim, size in block.items()) > _REREADS:
            self._pieces = _pieces(cube, grain, budget)

    def _copied(self) -> _Copy:
        with ExitStack() as stack:
            file = stack.enter_context(tempfile.TemporaryFile(prefix="dqlm-cube-"))
            each = [_saved(file, np.moveaxis(_loaded(self._cube.isel(piece)), 0, -1)) for piece in self._pieces]
            stack.pop_all()
        return _Copy(file, each)

    def values(self, region: Region) -> ArrayLike:
        """With time first. Those of a Dask array that needs no copy stay lazy, for a worker to read."""
        part = self._cube.isel(region)
        if not self._pieces:
            return _loaded(part) if part.chunks is None else part.data
        with self._lock:
            self._copy = copy = self._copy or self._copied()
        found = np.empty(part.shape, part.dtype)
        for piece, stored in zip(self._pieces, copy.pieces, strict=True):
            ends = {dim: (max(at.start, piece[dim].start), min(at.stop, piece[dim].stop)) for dim, at in region.items()}
            if all(start < stop for start, stop in ends.values()):
                own, there = (
                    tuple(slice(a - whole[dim].start, b - whole[dim].start) for dim, (a, b) in ends.items())
                    for whole in (region, piece)
                )
                found[(piece[part.dims[0]], *own)] = np.moveaxis(stored()[there], -1, 0)
        return found

    def close(self) -> None:
        if self._copy is not None:
            self._copy.file.close()


def _saved(file: IO[bytes], values: np.ndarray) -> Callable[[], np.ndarray]:
    try:
        np.save(file, np.ascontiguousarray(values), allow_pickle=False)
        file.flush()
    except OSError as error:
        raise InputError(
            f"The cube is stored as maps, and a copy of it by cells could not be written in {tempfile.gettempdir()} "
            f"({error}). Set TMPDIR to a folder with room for it, or store it in chunks of few cells and all times."
        ) from error
    return partial(np.memmap, file, values.dtype, "r", file.tell() - values.nbytes, values.shape)
