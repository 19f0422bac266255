"""`dq.fit_panel` and its result."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax import __version__
from dqlm_jax.base.devices import padded_length
from dqlm_jax.base.errors import InputError, choice, require, warn, whole
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.data.convert import as_frame
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.series import build_series, future_series
from dqlm_jax.io.files import PathLike
from dqlm_jax.methods.options import SAMPLERS, Options, check_quantiles
from dqlm_jax.methods.problem import needs_of
from dqlm_jax.model import description
from dqlm_jax.model.component import Model, as_model
from dqlm_jax.panel.sources import Capacity, Chunk, Source, WideChunk, open_source
from dqlm_jax.panel.stores import CubeStore, Marks, TableStore, cube_skeletons
from dqlm_jax.panel.work import Plan, fit_chunk
from dqlm_jax.result.saving import describe_options

_MOST_IN_A_CHUNK = 128

Store = TableStore | CubeStore


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit:
    """Tables are those of `Fit` with the series' name first; for a cube they are xarray datasets.

    Results that were written to a folder are read from it when asked for.
    """

    _store: Store
    _parts: list[dict[str, Any]]
    _order: pd.Index | None
    count: int
    """The number of series."""
    reused: int
    """How many of them an earlier run had finished."""

    def __repr__(self) -> str:
        where = f", in {self._store.folder}" if self._store.folder else ""
        outcome = f"{len(self.failures):,} failed, {self.reused:,} reused from an earlier run"
        return f"Panel of {self.count:,} series: {outcome}{where}"

    def _gather(self, kind: str) -> Any:
        table = self._store.gather(kind, self._parts)
        if table is None and kind == "failures":
            return pd.DataFrame(columns=[getattr(self._store, "key", "series"), "error"])
        if table is None:
            raise InputError(
                "There is no forecast: pass horizon." if kind == "forecast" else "No series was fitted. See `failures`."
            )
        if self._order is None:
            return table
        rank = self._order.get_indexer(table.iloc[:, 0])
        return (
            table if (np.diff(rank) >= 0).all() else table.iloc[np.argsort(rank, kind="stable")].reset_index(drop=True)
        )

    def smoothed(self) -> Any:
        return self._gather("smoothed")

    def forecast(self) -> Any:
        return self._gather("forecast")

    def summary(self) -> Any:
        return self._gather("summary")

    @property
    def failures(self) -> pd.DataFrame:
        """Each series that could not be fitted, with the cause."""
        return self._gather("failures")


def _capacity(plan: Plan, memory: Any, chunk_size: int | None) -> Capacity:
    match = re.fullmatch(r"(?i)\s*(\d+(?:\.\d+)?)\s*([kmgt]?)i?b?\s*", str(memory))
    if match is None:
        raise InputError(f"memory is a number of bytes or a size such as '500MB'; got {memory!r}.")
    budget, states = (
        float(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " "),
        plan.model.size if plan.model else 16,
    )
    values = 40 + 4 * states  # what a series keeps for each step and quantile, with its tables
    if plan.options.method in (*SAMPLERS, "particle") or plan.options.batching == "vmap":
        values += 4 * states**2 + (plan.options.method in SAMPLERS) * 2 * plan.options.chains * plan.options.draws
    each = 8 * values * max(len(plan.quantiles), 1)
    if chunk_size is not None:
        return lambda length: whole("chunk_size", chunk_size)
    return lambda length: int(np.clip(budget // (each * padded_length(length)), 1, _MOST_IN_A_CHUNK))


def _digest(*parts: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame | pd.Index):
            return hashlib.sha256(pd.util.hash_pandas_object(value).to_numpy().tobytes()).hexdigest()
        return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()


def _run_chunk(
    index: int, chunk: Chunk, values: Any, plan: Plan, store: Store, settings: str
) -> tuple[int, dict[str, Any], int, bool]:
    """`values` are a lazy chunk's, computed by Dask. Returns the index, the part, its size and if it was reused."""
    if isinstance(chunk, WideChunk):
        chunk = replace(chunk, values=np.asarray(chunk.values if values is None else values))
    if store.folder is None:
        outcomes = fit_chunk(chunk, plan)
        return index, store.write(index, chunk, outcomes), len(outcomes), False
    marks, digest = Marks(store.folder), _digest(settings, chunk.digest())
    mark = marks.read(index)
    if mark.get("digest") == digest and store.intact(index, mark):
        return index, mark, mark["count"], True
    outcomes = fit_chunk(chunk, plan)
    marks.clear(index)
    mark = store.write(index, chunk, outcomes) | {"digest": digest, "count": len(outcomes)}
    marks.write(index, mark)
    return index, marks.read(index), len(outcomes), False


def _on_cluster(client: Any, source: Source, *shared: Any) -> Iterator[Any]:
    """Keeps two chunks a worker in flight. The scheduler reruns those of a worker that dies."""
    dask, distributed = require("dask", "dask"), require("distributed", "dask")

    def submit(index: int) -> Any:
        chunk, values = source.chunks[index](), None
        if isinstance(chunk, WideChunk) and dask.is_dask_collection(chunk.values):
            chunk, values = replace(chunk, values=None), chunk.values
        opaque = (dask.delayed(item, traverse=False) for item in (chunk, *shared))
        return client.compute(dask.delayed(_run_chunk, pure=False)(index, next(opaque), values, *opaque))

    waiting = iter(range(len(source.chunks)))
    running = distributed.as_completed(
        [submit(i) for i in itertools.islice(waiting, 2 * max(len(client.nthreads()), 1))]
    )
    for future in running:
        yield future.result()
        future.release()
        running.update([submit(index) for index in itertools.islice(waiting, 1)])


def _default_client(source: Source) -> Any:
    """A chunked array goes to the current Dask client, if there is one."""
    if source.cube is None or source.cube.chunks is None or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _store(source: Source, plan: Plan, key: str, out: PathLike | None, format: str | None) -> Store:
    folder = None if out is None else Path(out).expanduser().resolve()
    if folder is not None and folder.is_file():
        raise InputError(f"{folder} is a file, and out must be a folder.")
    if source.cube is None:
        format = choice(
            "format for a table", format or ("parquet" if find_spec("pyarrow") else "csv"), ("parquet", "csv")
        )
        if folder is not None and format == "parquet":
            require("pyarrow", "parquet")
        return TableStore(key, plan.quantiles, folder, format)
    choice("format for a cube", format or "zarr", ("zarr",))
    index = source.cube.get_index(source.cube.dims[0])
    calendar = build_series(pd.Series(0.0, index), None, None, plan.options.equal_steps)
    times = {"smoothed": calendar.time} | (
        {"forecast": future_series(calendar, plan.horizon, None, {}).time} if plan.horizon else {}
    )
    store = CubeStore(cube_skeletons(source.cube, plan.quantiles, times), source.cube.dims[1:], folder)
    if folder is not None and source.block is not None:
        require("zarr", "zarr")
        store.create(
            source.block,
            _digest(source.block, plan.quantiles, times, [source.cube.get_index(dim) for dim in store.space]),
        )
    return store


def fit_panel(
    data: Any,
    model: Any = None,
    *,
    quantiles: Any = None,
    horizon: int = 0,
    X: Any = None,
    future: Any = None,
    id_column: str | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    out: PathLike | None = None,
    format: str | None = None,
    memory: int | str = "500MB",
    chunk_size: int | None = None,
    client: Any = None,
    **options: Any,
) -> PanelFit:
    """Fit each of many series on its own, exactly as `dq.fit` would.

    Args:
        data: A long table (`unique_id, ds, y`, with any regressors beside them), a wide table with one column
            a series, or an xarray array with a time dimension.
        horizon: Also forecast this many steps.
        X, future: Regressors that all series share, and their future values. For a long table, `future`
            may be long too.
        id_column, time_column, value_column: Other names for those three; for a cube, the last two are
            its time dimension and its variable.
        out: A folder to write to chunk by chunk. Calling again resumes. A cluster's workers must all see it.
        format: "parquet" or "csv" for a table; a cube is written as "zarr".
        memory, chunk_size: The working memory for one chunk, or the number of series in one.
        client: A `dask.distributed` client to run the chunks on.
        **options: As for `dq.fit`.
    """
    settings = Options.of(options)
    model = None if model is None else as_model(model)
    if model is not None:
        settings = settings.with_method(model)
    future = adopted(future)
    shared = [None if table is None else as_frame(table) for table in (X, future)]
    plan = Plan(
        model,
        check_quantiles(quantiles, settings),
        whole("horizon", horizon, 0),
        shared[0],
        shared[1],
        replace(settings, progress=False),
    )
    inputs = list(needs_of(model or Model(()), settings))
    source = open_source(
        data, id_column, time_column, value_column, inputs, future, _capacity(plan, memory, chunk_size)
    )
    if not source.count:
        raise InputError("The panel has no series.")
    if shared[1] is not None and (id_column or "unique_id") in shared[1]:
        plan = replace(plan, future=None)
    store = _store(source, plan, id_column or "unique_id", out, format)
    what = (
        model and description.describe(model),
        plan.quantiles,
        horizon,
        plan.X,
        plan.future,
        describe_options(settings),
    )
    arguments = (plan, store, _digest(__version__, getattr(store, "format", None), *what))
    if client := client or _default_client(source):
        results = _on_cluster(client, source, *arguments)
    else:
        results = (_run_chunk(index, make(), None, *arguments) for index, make in enumerate(source.chunks))
    parts, reused = [{}] * len(source.chunks), 0  # type: ignore[var-annotated]
    with progress_bar(f"Fitting {source.count:,} series", source.count, settings.progress) as tick:
        for index, part, count, old in results:
            parts[index], reused = part, reused + count * old
            tick(count)
    if store.folder is not None:
        Marks(store.folder).prune(len(parts))
    result = PanelFit(store, parts, source.order, source.count, reused)
    if len(failures := result.failures):
        warn(
            f"{len(failures):,} of {source.count:,} series failed; see `failures`. "
            f"The first: {failures['error'].iloc[0]}"
        )
    if len(failures) < source.count and (unsure := int((result.summary()["converged"] == 0).sum())):
        warn(f"{unsure:,} fits did not converge; see `converged` in the summary.")
    return result
