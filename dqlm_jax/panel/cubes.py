"""The results of a cube: arrays over its own coordinates, in memory or as Zarr with one chunk for each of ours."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm_jax.io.record import Stamp
from dqlm_jax.panel.parts import Content, Notes, Part, Results
from dqlm_jax.panel.sources import Chunk, WideChunk
from dqlm_jax.panel.work import Outcome
from dqlm_jax.result import events

if TYPE_CHECKING:
    import xarray as xr
    import zarr
    from zarr.core.buffer import Buffer
    from zarr.core.common import JSON
    from zarr.storage import StoreLike

_ZARR_2 = (".zgroup", ".zarray", ".zmetadata")
_OF_THE_VALUES = (
    "actual_range",
    "valid_range",
    "valid_min",
    "valid_max",
    "_FillValue",
    "missing_value",
    "bounds",
    "scale_factor",
    "add_offset",
    "climatology",
    "ancillary_variables",
    "coordinates",
    "calendar",
)
"""Attributes that say how the input was stored, or name variables that the results lack."""


def _variables(skeleton: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): variable for name, variable in skeleton.data_vars.items()}


def _part(outcome: Outcome, kind: str, name: str) -> object:
    if kind == "summary":
        return [row.get(name, np.nan) for row in outcome.summary]
    return outcome.excess if kind == "excess" else outcome.bands[kind][0]._asdict()[name]


def _blocks(
    outcomes: list[Outcome], shape: tuple[int, ...], skeletons: dict[str, xr.Dataset]
) -> dict[str, dict[str, np.ndarray]]:
    """A chunk's results as arrays in the shape of its region. A failed series is NaN."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for kind, skeleton in skeletons.items():
        for name, variable in _variables(skeleton).items():
            lead = variable.shape[: variable.ndim - len(shape)]
            values = np.full((*lead, len(outcomes)), np.nan)
            for cell, outcome in enumerate(outcomes):
                if outcome.error is None:
                    values[..., cell] = np.asarray(_part(outcome, kind, name)).reshape(lead)
            found.setdefault(kind, {})[name] = values.reshape(*lead, *shape)
    return found


def _zarr_array(
    store: StoreLike,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    name: str | None = None,
    dims: list[str] | None = None,
    attributes: dict[str, JSON] | None = None,
) -> zarr.Array[Any]:
    """A chunk of NaN is written like any other, so that one which is absent is known to be lost."""
    import zarr
    from zarr.codecs import ZstdCodec

    return zarr.create_array(
        store,
        shape=shape,
        chunks=chunks,
        dtype=float,
        fill_value=np.nan,
        compressors=ZstdCodec(),
        zarr_format=3,
        config={"write_empty_chunks": True},
        name=name,
        dimension_names=dims,
        attributes=attributes,
    )


def _encoded(values: np.ndarray, chunks: tuple[int, ...]) -> bytes:
    written: dict[str, Buffer] = {}
    _zarr_array(written, values.shape, chunks)[...] = values
    return bytes(written["c" + "/0" * values.ndim].to_bytes())


@dataclass(frozen=True)
class CubeStore:
    """`skeletons` are the results with nothing filled in, taking no memory. `block` is a chunk's size in space."""

    skeletons: dict[str, xr.Dataset]
    space: tuple[Hashable, ...]
    block: dict[Hashable, int]
    folder: Path | None = None

    def _chunks(self, variable: xr.DataArray) -> tuple[int, ...]:
        return tuple(self.block.get(dim, size) for dim, size in variable.sizes.items())

    def _name(self, kind: str, variable: str, corner: tuple[int, ...]) -> str:
        lead = [0] * (self.skeletons[kind][variable].ndim - len(corner))
        return "/".join(map(str, (f"{kind}.zarr", variable, "c", *lead, *corner)))

    def names(self, chunks: int) -> Iterator[str]:
        sizes = self.skeletons["summary"].sizes
        corners = list(itertools.product(*(range(-(-sizes[dim] // self.block[dim])) for dim in self.space)))
        for kind, skeleton in self.skeletons.items():
            # These are never written. Claiming them refuses a store of the older format, which we would spoil.
            yield from (f"{kind}.zarr/{name}" for name in _ZARR_2)
            yield from (self._name(kind, name, corner) for name in _variables(skeleton) for corner in corners)

    def light(self) -> CubeStore:
        """All that `pack` needs, for a worker. Pickled, a whole skeleton would take the room of the results."""
        corner = dict.fromkeys(self.space, slice(1))
        return replace(self, skeletons={kind: skeleton.isel(corner) for kind, skeleton in self.skeletons.items()})

    def layout(self) -> dict[str, bytes]:
        """Zarr's metadata, and the coordinates."""
        from zarr.storage import MemoryStore

        files: dict[str, bytes] = {}
        for kind, skeleton in self.skeletons.items():
            written: dict[str, Buffer] = {}
            store = MemoryStore(written)
            coordinates = skeleton.drop_vars(list(skeleton.data_vars)).drop_encoding().compute()
            coordinates.to_zarr(store, mode="w", consolidated=False, zarr_format=3)
            for name, variable in _variables(skeleton).items():
                dims = [str(dim) for dim in variable.dims]
                _zarr_array(store, variable.shape, self._chunks(variable), name, dims, variable.attrs)
            files |= {f"{kind}.zarr/{key}": written[key].to_bytes() for key in sorted(written)}
        return files

    def settings(self) -> object:
        return self.block

    def pack(self, index: int, chunk: Chunk, outcomes: list[Outcome]) -> tuple[Content, Notes]:
        assert isinstance(chunk, WideChunk) and chunk.region is not None
        region = tuple(chunk.region[dim] for dim in self.space)
        blocks = _blocks(outcomes, tuple(part.stop - part.start for part in region), self.skeletons)
        notes = {"errors": [(cell, own.error) for cell, own in enumerate(outcomes) if own.error is not None]}
        if self.folder is None:
            return Content(blocks=blocks, region=region), notes
        corner = tuple(part.start // self.block[dim] for dim, part in zip(self.space, region, strict=True))
        files = {
            self._name(kind, name, corner): _encoded(values, self._chunks(self.skeletons[kind][name]))
            for kind, arrays in blocks.items()
            for name, values in arrays.items()
        }
        return Content(files), notes

    def labels(self, names: list[Hashable], notes: Notes) -> list[Hashable]:
        """Only the cells that failed are named in a result."""
        return [names[cell] for cell, _ in notes["errors"]]

    def gather(self, kind: str, results: Results) -> xr.Dataset | pd.DataFrame | None:
        if kind == "failures":
            return pd.DataFrame(
                [row for part in results.parts for row in _failures(part)], columns=[*self.space, "error"]
            )
        if kind not in self.skeletons:
            return None
        if self.folder is not None:
            from dqlm_jax.panel.zarr_reader import open_checked

            stamps: dict[str, Stamp] = dict(results.layout)
            for part in results.parts:
                stamps |= part.mark.files
            return open_checked(self.folder / f"{kind}.zarr", stamps, results.finished)
        result = self.skeletons[kind].copy(
            data={name: np.empty(v.shape) for name, v in self.skeletons[kind].data_vars.items()}
        )
        for part in results.parts:
            where: tuple[EllipsisType | slice, ...] = (..., *part.content.region)
            for name, values in part.content.blocks[kind].items():
                result[name].values[where] = values
        return result


def _failures(part: Part) -> list[tuple[Hashable, ...]]:
    return [(*label, error) for label, (_, error) in zip(part.labels, part.mark.notes["errors"], strict=True)]


def _lasting(attrs: Mapping[Hashable, object]) -> dict[str, Any]:
    """Those that are true of the results too, as JSON can hold them."""
    plain = {str(key): np.asarray(value) for key, value in attrs.items() if key not in _OF_THE_VALUES}
    kept = {key: value for key, value in plain.items() if value.dtype.kind in "Ubiuf"}
    return {key: value.tolist() for key, value in kept.items() if value.dtype.kind != "f" or np.isfinite(value).all()}


def cube_skeletons(
    cube: xr.DataArray,
    quantiles: tuple[float, ...],
    times: dict[str, pd.Index],
    judged: bool,
    whole: Mapping[Hashable, object] | None = None,
) -> dict[str, xr.Dataset]:
    """`whole` are the attributes of the data set that the cube is from."""
    import xarray as xr

    time, space = cube.dims[0], cube.dims[1:]
    coords = {name: coord for name, coord in cube.coords.items() if time not in coord.dims} | (
        {"quantile": list(quantiles)} if quantiles else {}
    )
    own = _lasting(cube.attrs)
    units = {key: own[key] for key in ("units",) if key in own}
    of_time = {
        key: x for key, x in _lasting(cube[time].attrs).items() if key != "units" or cube[time].dtype.kind in "fiu"
    }

    def empty(names: tuple[str, ...], extra: dict[Hashable, pd.Index], attrs: Mapping[str, object]) -> xr.Dataset:
        sizes = (
            ({"quantile": len(quantiles)} if quantiles else {})
            | {dim: len(index) for dim, index in extra.items()}
            | {d: cube.sizes[d] for d in space}
        )
        blank = np.broadcast_to(np.nan, tuple(sizes.values()))
        return xr.Dataset(
            {name: (tuple(sizes), blank, units if name in ("sd", "excess") else attrs) for name in names},
            coords | {dim: (dim, index, of_time) for dim, index in extra.items()},
            _lasting(whole or {}),
        )

    found = {
        kind: empty(("mean", "sd", "lower", "upper"), {time: index.rename(time)}, own) for kind, index in times.items()
    }
    if judged:
        found["excess"] = empty(("excess",), {time: times["smoothed"].rename(time)}, units)
    measures = ("scale", "skewness", "coverage", "check_loss", "converged", "log_evidence")
    return found | {"summary": empty(measures + ("timescale", "dependence") * judged, {}, {})}


def cube_events(excess: xr.DataArray, time: pd.Index, min_duration: int, max_gap: int) -> pd.DataFrame:
    """From an array by quantile, time and space, of which one slice along the first axis of space is read at once."""
    space, tables = excess.dims[2:], []
    labels, quantiles = [excess.get_index(dim) for dim in space], excess["quantile"].to_numpy().tolist()
    for first in range(len(labels[0])):
        values = excess[:, :, first].to_numpy().reshape(len(quantiles), len(time), -1)
        each = [events.runs(values[..., cell], time, quantiles) for cell in range(values.shape[-1])]
        cells = pd.MultiIndex.from_product([labels[0][[first]], *labels[1:]], names=space)
        names = cells.repeat([len(table) for table in each]).to_frame(index=False)
        found = pd.concat([names, pd.concat(each, ignore_index=True)], axis=1)
        tables.append(events.events(found, min_duration, max_gap))
    return pd.concat(tables, ignore_index=True)
