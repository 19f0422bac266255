"""Where a panel's results go: memory, a folder of Parquet or CSV parts, or Zarr arrays.

A store on disk marks a chunk as done only after all its results are written. The mark holds a digest of
the chunk's data and of the settings, so a rerun redoes what is unfinished or has changed, and nothing else.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.io.files import atomic, write_csv, write_text
from dqlm_jax.panel.sources import Chunk
from dqlm_jax.panel.work import Outcome, tables

KINDS = ("smoothed", "forecast", "summary", "failures")


@dataclass(frozen=True)
class Marks:
    folder: Path

    def _path(self, index: int) -> Path:
        return self.folder / "progress" / f"{index:06d}.json"

    def read(self, index: int) -> dict[str, Any]:
        try:
            return json.loads(self._path(index).read_text())
        except (OSError, ValueError):
            return {}

    def clear(self, index: int) -> None:
        self._path(index).unlink(missing_ok=True)

    def write(self, index: int, mark: dict[str, Any]) -> None:
        write_text(self._path(index), json.dumps(mark, default=str))

    def prune(self, count: int) -> None:
        """Remove the parts past `count` that an earlier, larger run left, and the drafts of a killed one."""
        for folder in ("progress", *KINDS):
            for path in (self.folder / folder).glob("*"):
                part = re.fullmatch(r"(?:part-)?(\d{6})\.(?:json|csv|parquet)", path.name)
                if (part and int(part[1]) >= count) or re.fullmatch(r"\..*\.[0-9a-f]{8}\.part", path.name):
                    path.unlink()


@dataclass(frozen=True)
class TableStore:
    """Long tables. With no `folder` they are handed back."""

    key: str
    quantiles: tuple[float, ...]
    folder: Path | None = None
    format: str = "parquet"

    def _path(self, kind: str, index: int) -> Path:
        assert self.folder is not None
        return self.folder / kind / f"part-{index:06d}.{self.format}"

    def intact(self, index: int, mark: dict[str, Any]) -> bool:
        return all(self._path(kind, index).exists() for kind in mark["written"])

    def write(self, index: int, chunk: Chunk, outcomes: list[Outcome]) -> dict[str, Any]:
        found = {kind: table for kind, table in tables(outcomes, self.key, self.quantiles).items() if len(table)}
        if self.folder is None:
            return found
        for kind in KINDS:
            if kind not in found:
                self._path(kind, index).unlink(missing_ok=True)
            elif self.format == "csv":
                write_csv(self._path(kind, index), found[kind])
            else:
                with atomic(self._path(kind, index)) as draft:
                    found[kind].to_parquet(draft, index=False)
        return {"written": list(found), "text_names": isinstance(outcomes[0].name, str)}

    def gather(self, kind: str, parts: list[dict[str, Any]]) -> pd.DataFrame | None:
        if self.folder is None:
            found = [part[kind] for part in parts if kind in part]
        else:
            found = [self._read(self._path(kind, i), part) for i, part in enumerate(parts) if kind in part["written"]]
        return pd.concat(found, ignore_index=True) if found else None

    def _read(self, path: Path, mark: dict[str, Any]) -> pd.DataFrame:
        if self.format == "parquet":
            return pd.read_parquet(path)
        text = dict.fromkeys((self.key if mark["text_names"] else "", "warnings"), str)
        table = pd.read_csv(path, converters=text)
        if mark["text_names"]:
            table[self.key] = table[self.key].str.replace(r"^'(?=[=+\-@\t\r])", "", regex=True)
        if "time" in table and table["time"].dtype.kind == "O":
            table["time"] = pd.to_datetime(
                table["time"], format="ISO8601", utc=table["time"].str.contains(r"[+-]\d\d:\d\d$").any()
            )
        return table


def _blocks(
    outcomes: list[Outcome], shape: tuple[int, ...], skeletons: dict[str, Any]
) -> dict[str, dict[str, np.ndarray]]:
    """A chunk's results as arrays in the shape of its region. A failed series is NaN."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for kind, skeleton in skeletons.items():
        for name, variable in skeleton.data_vars.items():
            lead = variable.shape[: variable.ndim - len(shape)]
            values = np.full((*lead, len(outcomes)), np.nan)
            for cell, outcome in enumerate(outcomes):
                if outcome.error is None:
                    own = (
                        [row.get(name, np.nan) for row in outcome.summary]
                        if kind == "summary"
                        else getattr(outcome.bands[kind][0], name)
                    )
                    values[..., cell] = np.reshape(own, lead)
            found.setdefault(kind, {})[name] = values.reshape(*lead, *shape)
    return found


@dataclass(frozen=True)
class CubeStore:
    """Arrays over the input's own coordinates. `skeletons` are the results with nothing filled in, taking no memory."""

    skeletons: dict[str, Any]
    space: tuple[str, ...]
    folder: Path | None = None

    def _path(self, kind: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{kind}.zarr"

    def create(self, block: dict[str, int], digest: str) -> None:
        """Make the Zarr arrays, one Zarr chunk for each of ours, unless they are there already for this layout."""
        import zarr

        assert self.folder is not None
        layout = self.folder / "progress" / "layout.txt"
        if (
            layout.exists()
            and layout.read_text() == digest
            and all(self._path(kind).exists() for kind in self.skeletons)
        ):
            return
        layout.unlink(missing_ok=True)
        Marks(self.folder).prune(0)
        for kind, skeleton in self.skeletons.items():
            skeleton.drop_vars(list(skeleton.data_vars)).drop_encoding().to_zarr(
                self._path(kind), mode="w", consolidated=False
            )
            group = zarr.open_group(self._path(kind), mode="r+")
            for name, variable in skeleton.data_vars.items():
                chunks = tuple(block.get(dim, size) for dim, size in variable.sizes.items())
                group.create_array(
                    name,
                    shape=variable.shape,
                    chunks=chunks,
                    dtype=float,
                    fill_value=np.nan,
                    dimension_names=variable.dims,
                    attributes=variable.attrs,
                )
        write_text(layout, digest)

    def intact(self, index: int, mark: dict[str, Any]) -> bool:
        return True

    def write(self, index: int, chunk: Any, outcomes: list[Outcome]) -> dict[str, Any]:
        region = tuple(chunk.region[dim] for dim in self.space)
        blocks = _blocks(outcomes, tuple(part.stop - part.start for part in region), self.skeletons)
        failures = [(*outcome.name, outcome.error) for outcome in outcomes if outcome.error is not None]
        if self.folder is None:
            return {"blocks": blocks, "region": region, "failures": failures}
        import zarr

        for kind, arrays in blocks.items():
            for name, values in arrays.items():
                zarr.open_array(self._path(kind) / name, mode="r+")[(..., *region)] = values
        return {"failures": failures}

    def gather(self, kind: str, parts: list[dict[str, Any]]) -> Any:
        if kind == "failures":
            return pd.DataFrame([row for part in parts for row in part["failures"]], columns=[*self.space, "error"])
        if kind not in self.skeletons:
            return None
        if self.folder is not None:
            import xarray as xr

            return xr.open_dataset(self._path(kind), engine="zarr", consolidated=False)
        result = self.skeletons[kind].copy(
            data={name: np.empty(v.shape) for name, v in self.skeletons[kind].data_vars.items()}
        )
        for part in parts:
            for name, values in part["blocks"][kind].items():
                result[name].values[(..., *part["region"])] = values
        return result


def cube_skeletons(cube: Any, quantiles: tuple[float, ...], times: dict[str, pd.Index]) -> dict[str, Any]:
    import xarray as xr

    time, space = cube.dims[0], cube.dims[1:]
    coords = {name: coord for name, coord in cube.coords.items() if time not in coord.dims} | (
        {"quantile": list(quantiles)} if quantiles else {}
    )
    units = {key: cube.attrs[key] for key in ("units",) if key in cube.attrs}

    def empty(names: tuple[str, ...], extra: dict[str, Any], attrs: dict[str, Any]) -> Any:
        sizes = (
            ({"quantile": len(quantiles)} if quantiles else {})
            | {dim: len(index) for dim, index in extra.items()}
            | {d: cube.sizes[d] for d in space}
        )
        return xr.Dataset(
            {name: (tuple(sizes), np.broadcast_to(np.nan, tuple(sizes.values())), attrs) for name in names},
            coords | extra,
        )

    found = {
        kind: empty(("mean", "sd", "lower", "upper"), {time: index.rename(time)}, units)
        for kind, index in times.items()
    }
    return found | {
        "summary": empty(("scale", "skewness", "coverage", "check_loss", "converged", "log_evidence"), {}, {})
    }
