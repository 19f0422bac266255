"""A tree of dicts, lists, plain values and arrays, kept in NetCDF as variables and one JSON attribute."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from dqlm_jax import __version__
from dqlm_jax.base.errors import InputError
from dqlm_jax.io.files import PathLike, atomic, existing

FORMAT, VERSION = "dqlm-jax fit", 1

Described = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]
"""Variables for other programs to read: their dimensions, values and attributes."""


def _encode(node: Any, arrays: dict[str, np.ndarray], path: str) -> Any:
    if isinstance(node, dict):
        return {key: _encode(value, arrays, f"{path}.{key}") for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_encode(value, arrays, f"{path}.{index}") for index, value in enumerate(node)]
    if hasattr(node, "__array__") and np.ndim(node):
        array = np.asarray(node)
        if array.size <= 64:
            return {"@values": array.ravel().tolist(), "shape": array.shape, "dtype": array.dtype.name}
        name = f"v{len(arrays)}" + re.sub(r"[^A-Za-z0-9]+", "_", path)[:80]
        arrays[name] = array
        return {"@variable": name, "dtype": array.dtype.name}
    return node.item() if hasattr(node, "item") else node


def _decode(node: Any, group: Any) -> Any:
    if isinstance(node, list):
        return [_decode(value, group) for value in node]
    if not isinstance(node, dict):
        return node
    if "@values" in node:
        return np.array(node["@values"], node["dtype"]).reshape(node["shape"])
    if "@variable" in node:
        return np.asarray(group[node["@variable"]][...]).astype(node["dtype"], copy=False)
    return {key: _decode(value, group) for key, value in node.items()}


def write(path: PathLike, tree: dict[str, Any], described: Described, attributes: dict[str, str]) -> None:
    import h5netcdf

    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_encode(tree, arrays, ""))
    with atomic(path) as draft, h5netcdf.File(draft, "w") as file:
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
    import h5netcdf

    path = existing(path)
    try:
        with h5netcdf.File(path, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by dqlm-jax.")
            if (version := int(file.attrs["format_version"])) > VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade dqlm-jax."
                )
            return _decode(json.loads(file["state"].attrs["tree"]), file["state"])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved fit, or it is truncated or damaged. Save the fit again.") from error
