"""A tree of dicts, lists, plain values and arrays, kept in NetCDF as variables and one JSON attribute."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dqlm_jax import __version__
from dqlm_jax.base.errors import InputError
from dqlm_jax.io import hdf5
from dqlm_jax.io.files import PathLike, atomic, existing, local
from dqlm_jax.io.limits import check_size

if TYPE_CHECKING:
    import h5netcdf

FORMAT, VERSION = "dqlm-jax fit", 2
_UNREADABLE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, ArithmeticError)
_INLINE = 64
"""An array of up to this many values goes in the JSON, where it costs less than a variable of its own."""
_LONGEST_NAME = 80
"""Characters of its place in the tree that a variable's name keeps, well within NetCDF's limit on names."""
_HEAD = 1 << 20
"""Bytes of a damaged file that are searched for the format's name, which is written first."""

Described = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]
"""Variables for other programs to read: their dimensions, values and attributes."""


@runtime_checkable
class _Array(Protocol):
    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class _Scalar(Protocol):
    def item(self) -> object: ...


def _encode(node: object, arrays: dict[str, np.ndarray], path: str) -> object:
    if isinstance(node, dict):
        return {key: _encode(value, arrays, f"{path}.{key}") for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_encode(value, arrays, f"{path}.{index}") for index, value in enumerate(node)]
    if isinstance(node, _Array) and np.ndim(node):
        array = np.asarray(node)
        if array.size <= _INLINE:
            return {"@values": array.ravel().tolist(), "shape": array.shape, "dtype": array.dtype.name}
        name = f"v{len(arrays)}" + re.sub(r"[^A-Za-z0-9]+", "_", path)[:_LONGEST_NAME]
        arrays[name] = array
        return {"@variable": name, "dtype": array.dtype.name}
    return node.item() if isinstance(node, _Scalar) else node


def _decode(node: dict[str, Any], group: h5netcdf.Group) -> object:
    """One JSON object, or the array that it stands for."""
    if "@values" in node:
        return np.array(node["@values"], node["dtype"]).reshape(node["shape"])
    if "@variable" in node:
        return np.asarray(group[node["@variable"]][...]).astype(node["dtype"], copy=False)
    return node


class Label(NamedTuple):
    """What a saved fit is a fit of."""

    name: str
    settings: tuple[str, ...]
    time: np.ndarray
    y: np.ndarray

    def is_version_of(self, other: Label) -> bool:
        """Whether both are one model of one series, which either may have seen more of."""
        shared = min(len(self.y), len(other.y))
        return (
            (self.name, self.settings) == (other.name, other.settings)
            and np.array_equal(self.time[:shared], other.time[:shared])
            and not (np.abs(self.y[:shared] - other.y[:shared]) > 0).any()
        )


def _opened(path: Path) -> h5netcdf.File:
    import h5netcdf

    hdf5.vouch(path)
    return h5netcdf.File(path, "r")


def label(path: Path) -> Label | None:
    """None for anything but a saved fit."""
    if not path.is_file():
        return None
    try:
        with _opened(path) as file:
            if file.attrs.get("format") != FORMAT or "state" not in file.groups:
                return None
            settings = tuple(str(file.attrs[key]) for key in ("model", "likelihood", "method"))
            return Label(str(file["y"].attrs["long_name"]), settings, file["time"][...], file["y"][...])
    except _UNREADABLE:
        return None


def _may_be_saved_over(path: Path) -> bool:
    """Nothing, an empty file, a saved fit, or what is left of one."""
    if not path.is_file() or not path.stat().st_size:
        return True
    try:
        with _opened(path) as file:
            return bool(file.attrs.get("format") == FORMAT and "state" in file.groups)
    except _UNREADABLE as error:
        with open(path, "rb") as damaged:
            head = damaged.read(_HEAD)
        return head.startswith(hdf5.MAGIC) and (FORMAT.encode() in head or "truncated file" in str(error))


def write(path: PathLike, tree: Mapping[str, object], described: Described, attributes: dict[str, str]) -> None:
    if not _may_be_saved_over(path := local(path)):
        raise InputError(f"{path} is not a saved fit, so it is not replaced. Save under another name, or delete it.")
    with atomic(path) as draft:
        _write(draft, tree, described, attributes)
        hdf5.seal(draft)


def _write(path: Path, tree: Mapping[str, object], described: Described, attributes: dict[str, str]) -> None:
    import h5netcdf

    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_encode(dict(tree), arrays, ""))
    with h5netcdf.File(path, "w") as file:
        file.attrs.update({"format": FORMAT, "format_version": VERSION, "library_version": __version__} | attributes)
        for name, (dims, values, notes) in described.items():
            file.dimensions.update(
                {dim: n for dim, n in zip(dims, values.shape, strict=True) if dim not in file.dimensions}
            )
            file.create_variable(name, dims, data=values, fletcher32=True).attrs.update(notes)
        group = file.create_group("state")
        group.attrs["tree"] = text
        for name, array in arrays.items():
            dims = tuple(f"n{size}" + "_" * array.shape[:axis].count(size) for axis, size in enumerate(array.shape))
            group.dimensions.update(
                {dim: n for dim, n in zip(dims, array.shape, strict=True) if dim not in group.dimensions}
            )
            group.create_variable(
                name, dims, data=array.astype(np.int8) if array.dtype == bool else array, fletcher32=True
            )


def read(path: PathLike) -> dict[str, Any]:
    if (path := existing(path)).is_dir():
        raise InputError(
            f"{path} is a folder. A fit is the file fit.nc in it. A panel's results are Parquet, CSV or Zarr, which "
            "pandas and xarray open."
        )
    try:
        with _opened(path) as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by dqlm-jax.")
            if (version := int(file.attrs["format_version"])) > VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade dqlm-jax."
                )
            state = file["state"]
            if (size := sum(np.prod(x.shape, dtype=float) for x in state.variables.values())) > path.stat().st_size:
                check_size(path, int(size), "cells", True)  # we pack nothing, so another program has
            tree: dict[str, Any] = json.loads(state.attrs["tree"], object_hook=lambda node: _decode(node, state))
            return tree
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(f"{path} is not a saved fit, or it is truncated or damaged. Save the fit again.") from error
