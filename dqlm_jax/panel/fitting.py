"""`dq.fit_panel` and its result."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, require, warn, whole
from dqlm_jax.base.padding import padded_length
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.convert import as_frame
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.long import columns_of
from dqlm_jax.data.series import build_series, future_series
from dqlm_jax.engines.choosing import choose_engine, chosen_forecaster, foreseen_engine, read_options
from dqlm_jax.fitting.front import with_options_of_fit
from dqlm_jax.io.files import PathLike
from dqlm_jax.io.folder import Folder
from dqlm_jax.io.origins import origins
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.sums import Model
from dqlm_jax.panel import running
from dqlm_jax.panel.cubes import CubeStore, cube_events, cube_skeletons
from dqlm_jax.panel.parts import Results
from dqlm_jax.panel.pinning import pinned
from dqlm_jax.panel.running import Store
from dqlm_jax.panel.sources import Capacity, Source, named_regressors, names_in, open_source, with_names
from dqlm_jax.panel.tables import TableStore
from dqlm_jax.panel.work import Plan
from dqlm_jax.result import events
from dqlm_jax.result.display import Card, Displayed

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from numpy.typing import ArrayLike

_MOST_IN_A_CHUNK = 128
"""However much memory there is: a chunk is what a stopped job loses, and what one worker is given."""


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit(Displayed):
    """The result of `dq.fit_panel`. Its tables are those of `Fit`, with the series' name first.

    For a cube they are xarray datasets. Results that were written to a folder are read from it when asked for, which is
    an error if it has since been given other results.

    Examples:
        >>> wide = dq.datasets.seattle()[["temp_max", "wind"]]
        >>> panel = dq.fit_panel(wide, quantiles=0.9, target="threshold")
        >>> panel.summary()[["unique_id", "coverage"]].round(2)
          unique_id  coverage
        0  temp_max       0.9
        1      wind       0.9
    """

    _store: Store
    _results: Results
    _order: pd.Index | None
    count: int
    """The number of series."""
    reused: int
    """How many of them an earlier run had finished."""
    _has_events: bool = False
    _unused: Sequence[str] = ()

    def _card(self) -> Card:
        where = f", in {self._store.folder}" if self._store.folder else ""
        failed = self.count - sum(part.mark.fitted for part in self._results.parts)
        outcome = f"{failed:,} failed, {self.reused:,} reused from an earlier run"
        unused = [f"Columns that are not used: {', '.join(self._unused)}"] * bool(self._unused)
        return Card([f"Panel of {self.count:,} series: {outcome}{where}", *unused])

    def _gather(self, kind: str) -> pd.DataFrame | xr.Dataset:
        table = self._store.gather(kind, self._results)
        if table is None and kind == "failures" and isinstance(self._store, TableStore):
            return pd.DataFrame(columns=[*columns_of(self._store.key), "error"])
        if table is None and kind == "runs" and isinstance(self._store, TableStore):
            none = events.runs(np.zeros((0, 0)), pd.Index([]), ())
            return with_names(none, self._store.key, [])
        if table is None:
            fitted = any(part.mark.fitted for part in self._results.parts)
            raise InputError(
                "There is no forecast: pass horizon to dq.fit_panel."
                if kind == "forecast" and fitted
                else "No series was fitted. See `failures`."
            )
        if self._order is None:
            return table
        rank = self._order.get_indexer(names_in(table, narrowed(self._store, TableStore).key))
        return (
            table if (np.diff(rank) >= 0).all() else table.iloc[np.argsort(rank, kind="stable")].reset_index(drop=True)
        )

    # The data decide between a DataFrame and a Dataset. A union would make every caller narrow it.
    def smoothed(self) -> Any:
        """Each series' estimate at each time, given all its data, with a 95% band."""
        return self._gather("smoothed")

    def forecast(self) -> Any:
        """Each series' next `horizon` times, as in `Fit.forecast`."""
        return self._gather("forecast")

    def summary(self) -> Any:
        """One row a series and quantile, as in `Fit.summary`."""
        return self._gather("summary")

    def events(self, min_duration: int = 1, max_gap: int = 0) -> pd.DataFrame:
        """As `Fit.events`, for thresholds. It is a table for a cube too, with each cell's coordinates first.

        Args:
            min_duration: The fewest steps in a run that counts.
            max_gap: The most steps between two runs that are joined.
        """
        if not self._has_events:
            raise InputError('A panel keeps the events of thresholds: fit quantiles with target="threshold".')
        if isinstance(self._store, TableStore):
            return events.events(self._gather("runs"), min_duration, max_gap)
        excess, store = self._gather("excess")["excess"], narrowed(self._store, CubeStore)
        return cube_events(excess, store.skeletons["excess"].get_index(excess.dims[1]), min_duration, max_gap)

    @property
    def failures(self) -> pd.DataFrame:
        """Each series that could not be fitted, with the cause."""
        return self._gather("failures")


def _bytes(memory: int | str) -> float:
    match = re.fullmatch(r"(?i)\s*(\d+(?:\.\d+)?)\s*([kmgt]?)i?b?\s*", str(memory))
    if match is None:
        raise InputError(f"memory is a number of bytes or a size such as '500MB'; got {memory!r}.")
    return float(match[1]) * 1000.0 ** " kmgt".index(match[2].lower() or " ")


def _capacity(plan: Plan, chunk_size: int | None) -> Capacity:
    states = plan.model.size if plan.model else 16
    values = 40 + 4 * states  # what a series keeps for each step and quantile, with its tables
    engine = foreseen_engine(plan.options)
    if engine.keeps_covariances or plan.options.batching == "vmap":
        values += 4 * states**2 + engine.kept_draws(plan.options)
    each = 8 * values * max(len(plan.quantiles), 1)
    if chunk_size is not None:
        return lambda length: whole("chunk_size", chunk_size)
    fixed = forecaster.working_bytes if (forecaster := chosen_forecaster(plan.options, plan.model)) else 0
    return lambda length: int(np.clip(plan.budget // (fixed + each * padded_length(length)), 1, _MOST_IN_A_CHUNK))


def _default_client(source: Source) -> Client | None:
    """A chunked array goes to the current Dask client, if there is one."""
    if source.cube is None or source.cube.chunks is None or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _store(source: Source, plan: Plan, folder: Path | None, format: str | None) -> Store:
    if source.cube is None:
        format = choice(
            "format for a table", format or ("parquet" if find_spec("pyarrow") else "csv"), ("parquet", "csv")
        )
        if folder is not None and format == "parquet":
            require("pyarrow", "parquet")
        return TableStore(
            source.key, plan.quantiles, ("forecast",) * (plan.horizon > 0) + ("runs",) * plan.has_events, folder, format
        )
    choice("format for a cube", format or "zarr", ("zarr",))
    index = source.cube.get_index(source.cube.dims[0])
    calendar = build_series(pd.Series(0.0, index), None, None, plan.options.equal_steps, None, plan.options.resampling)
    times = {"smoothed": calendar.time} | (
        {"forecast": future_series(calendar, plan.horizon, None, {}).time} if plan.horizon else {}
    )
    if folder is not None:
        require("zarr", "zarr")
    skeletons = cube_skeletons(source.cube, plan.quantiles, times, plan.has_events, source.attrs)
    return CubeStore(skeletons, source.cube.dims[1:], source.block or {}, folder)


@with_options_of_fit
def fit_panel(
    data: object,
    model: Model | Component | None = None,
    *,
    quantiles: ArrayLike | None = None,
    horizon: int = 0,
    X: object = None,
    future: object = None,
    regressors: str | Sequence[str] | None = None,
    id_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    out: PathLike | Folder | None = None,
    format: str | None = None,
    memory: int | str = "500MB",
    chunk_size: int | None = None,
    client: Client | None = None,
    **options: object,
) -> PanelFit:
    """Fit each of many series on its own, exactly as `dq.fit` would.

    Args:
        data: A long table (`unique_id, ds, y`, with any regressors beside them), a wide table with one column a series,
            or an xarray array with a time dimension.
        model: As for `dq.fit`. With none, each series gets its own.
        quantiles: As for `dq.fit`.
        horizon: Also forecast this many steps.
        X: Regressors that all series share. Those that differ by series are columns of a long table.
        future: The regressors' future values. For a long table it may be long too.
        regressors: The columns of a long table that the automatic model uses, if there is no `X`. By default those that
            `future` has too.
        id_column: The column that names a series, or several, as ["shop", "item"]; "unique_id" by default.
        time_column: The column of times; "ds" by default. For a cube, its time dimension.
        value_column: The column of values; "y" by default. For a cube, its variable.
        out: A local folder to write to chunk by chunk. Calling again resumes.
        format: "parquet" or "csv" for a table; a cube is written as "zarr".
        memory: The working memory for one chunk.
        chunk_size: The number of series in one, in place of `memory`.
        client: A `dask.distributed` client to run the chunks on.
        **options: As for `dq.fit`.

    Examples:
        >>> wide = dq.datasets.seattle()[["temp_max", "wind"]]
        >>> dq.fit_panel(wide, quantiles=0.9, horizon=1).forecast().round({"mean": 1})[["unique_id", "time", "mean"]]
          unique_id       time  mean
        0  temp_max 2016-01-01   8.8
        1      wind 2016-01-01   5.6
    """
    model = None if model is None else as_model(model)
    settings = read_options(options).aimed(model)
    if model is not None:
        settings, model = (
            replace(settings, method=choose_engine(settings, model).name),
            pinned(model, settings.placement),
        )
    read = set() if out is None else {path for given in (data, X, future) for path in origins(given)}
    future = adopted(future)
    shared = [None if table is None else as_frame(table) for table in (X, future)]
    plan = Plan(
        model,
        settings.quantiles(quantiles),
        whole("horizon", horizon, 0),
        shared[0],
        shared[1],
        replace(settings, progress=False),
        _bytes(memory),
    )
    inputs, chooses = (
        [*settings.needs(model), *named_regressors(regressors, data, model, X)],
        model is None and X is None,
    )
    if chooses and regressors is None and shared[1] is not None:
        inputs += list(shared[1])  # a long table's other columns may be anything, and have no future
    capacity, repeats = _capacity(plan, chunk_size), settings.resampling is not None
    source = open_source(data, id_column, time_column, value_column, inputs, future, capacity, plan.budget, repeats)
    if not source.count:
        raise InputError("The panel has no series.")
    unused = source.unused if chooses and regressors is None else ()
    if unused and shared[1] is None:
        source.tell_unused()
    if shared[1] is not None and set(columns_of(source.key)) <= set(shared[1]):
        plan = replace(plan, future=None)
    client = client or _default_client(source)
    with ExitStack() as stack:
        stack.callback(source.close)
        # The command passes a folder that it already holds, and adds files of its own.
        folder = out if out is None or isinstance(out, Folder) else stack.enter_context(Folder(out))
        store = _store(source, plan, folder.path if folder else None, format)
        tick = stack.enter_context(progress_bar(f"Fitting {source.count:,} series", source.count, settings.progress))
        if folder is None:
            results = running.in_memory(source, plan, store, client, tick)
        else:
            folder.protect(read)
            results = running.in_folder(source, plan, store, client, tick, folder)
        result = PanelFit(store, results, source.order, source.count, results.reused, plan.has_events, unused)
        failures = result.failures
    if len(failures):
        warn(
            f"{len(failures):,} of {source.count:,} series failed; see `failures`. "
            f"The first: {failures['error'].iloc[0]}"
        )
    if unsure := sum(part.mark.unconverged for part in results.parts):
        warn(f"{unsure:,} fits did not converge; see `converged` in the summary.")
    return result
