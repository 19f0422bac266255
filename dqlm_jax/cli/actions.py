"""What each command that starts from data does."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dqlm_jax as dq
from dqlm_jax.base.errors import InputError, require, whole
from dqlm_jax.base.threads import asked_for, cores, limited_to
from dqlm_jax.cli import outputs
from dqlm_jax.cli.config import Config, event_files, fit_keywords, horizons_of, number_list, plain_value
from dqlm_jax.cli.outputs import CONFIG, EVENTS, REPORT, SAVED
from dqlm_jax.cli.reading import Columns, columns_read, data_path, inputs, panel_table, regressors_of, say, table_of
from dqlm_jax.data.series import Needs, future_series
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.fitting.prepare import read_series
from dqlm_jax.io.files import existing
from dqlm_jax.io.folder import Folder
from dqlm_jax.io.tables import find_column, is_cube, open_cube
from dqlm_jax.plots.recipe import encode
from dqlm_jax.problem.options import Options
from dqlm_jax.result.display import without_warnings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

_DEVICE_MEMORY = 0.8
"""The share of an accelerator's memory that local workers divide among them."""
_CONNECT = 20
"""Seconds to wait for a scheduler to answer."""


def _folder(config: Config, *more_inputs: Path | None) -> Folder:
    assert config.output.directory is not None
    return Folder(
        config.output.directory, [data_path(config.data), config.output.future, *event_files(config), *more_inputs]
    )


def _options(keywords: Mapping[str, object]) -> Options:
    return read_options({name: value for name, value in keywords.items() if name not in ("model", "quantiles")})


def _job(config: Config) -> tuple[dict[str, Any], tuple[pd.DataFrame | None, Needs, Options], str]:
    """Keywords for a fit with its `y` and `X`, the future regressors, and how the file was read."""
    keywords = fit_keywords(config)
    options = _options(keywords)
    needs, columns = options.needs(keywords["model"]), columns_read(options, keywords["model"])
    table = table_of(config.data, factors=columns, fitted=True)
    named = regressors_of(config, table)
    needs, columns = (dict.fromkeys(named or (), False) | own for own in (needs, columns))
    y, X, future = inputs(config, table, columns)
    if X is not None and keywords["model"] is None:
        X = X[[find_column(name, list(X)) for name in needs]]
    if keywords["model"] is None and named is None and (rest := [x for x in table if x not in (y.name, *needs)]):
        say(f"Not used: {', '.join(rest)}. If any are regressors that are known ahead, name them with --regressors.")
    return keywords | {"y": y, "X": X}, (future, needs, options), table.attrs["read"]


def fit(config: Config, file: Path | None = None, overridden: bool = False) -> None:
    """`file` is the one that the config was read from, and `overridden` says that flags changed its data or options."""
    if config.joint is not None:
        from dqlm_jax.cli import joint

        return joint.fit(config, file)
    folder, horizon = _folder(config, file), whole("The horizon", config.output.horizon, 0)
    keywords, (future, needs, options), how_read = _job(config)
    if horizon and needs:
        if future is None:
            raise InputError(
                f"A forecast needs future values of {', '.join(needs)}. Pass --future FILE, or add rows that have no y."
            )
        past = read_series(keywords["y"], keywords["model"], keywords["X"], options)[0]
        future_series(past, horizon, future, {name: always for name, always in needs.items() if name in past.columns})
    names = outputs.report_names(
        keywords["model"], options, config.output, bool(options.quantiles(keywords.get("quantiles"))), bool(needs)
    )
    with folder:
        keep = [CONFIG] if file and _same_file(file, folder.path / CONFIG) else []
        names = [name for name in names if name not in keep]
        folder.claim(outputs.JOB, [SAVED, *names], outputs.subject(keywords["y"], config), keep)
        result = dq.fit(**keywords)
        print(without_warnings(result))
        # Where it replaces nothing, the saved fit goes first, so that nothing that follows can lose it.
        if first := folder.results(outputs.JOB) <= {*keep}:
            folder.commit({SAVED: result.save})
        try:
            files = outputs.report_files(result, config, future, how_read)
        except InputError as error:
            state = f"The fit itself is saved in {folder.path / SAVED}" if first else f"{folder.path} is unchanged"
            raise InputError(f"{error} {state}.") from error
        folder.commit(
            ({} if first else {SAVED: result.save}) | {name: files[name] for name in files if name not in keep}
        )
    if keep and overridden:
        say(f"Left {file} as it is, without --data and --set. The report has this run's settings.")
    say(f"Wrote {config.output.directory}{os.sep}{REPORT}, with its tables and figures.")


def _same_file(one: Path, other: Path) -> bool:
    return other.exists() and one.samefile(other)


def backtest(
    config: Config, horizon: str, start: str, refit: int | None, every: int, id_column: str | None, wide: bool
) -> None:
    folder, horizons = _folder(config), horizons_of(horizon)
    names = ["scores.csv", "forecasts.csv", "backtest.png"]
    if wide and (id_column or config.data.column):
        raise InputError("--wide takes every column as a series, and goes with neither --id nor --column.")
    if config.joint is not None:
        from dqlm_jax.cli import joint

        table, keywords = joint.keywords_of(config)
        keywords, wide = {**keywords, "y": table, "joint": True}, True
        folder.protect(joint.inputs_of(config))
    elif wide or id_column:
        table, columns = panel_table(config, id_column, _options(keywords := fit_keywords(config)), keywords["model"])
        keywords, names = {**keywords, "y": table, **columns}, [*names, "failures.csv"]
    else:
        keywords = _job(config)[0]
    with folder:
        folder.claim("backtest", names, () if wide or id_column else outputs.subject(keywords["y"], config))
        result = dq.backtest(**keywords, horizon=horizons, start=plain_value(start), refit=refit, every=every)
        print(result)
        tables = result.scores, result.forecasts, encode(result.plot)["png"], result.failures
        folder.commit(dict(zip(names, tables, strict=False)))
    say(f"Wrote {', '.join(names[:-1])} and {names[-1]} in {config.output.directory}.")


def changepoints(config: Config, quantile: float | None, change_prob: str | None) -> None:
    folder = _folder(config)
    prior: str | float | list[float] | None = change_prob
    if change_prob is not None and change_prob != "uniform":
        prior = values if len(values := number_list(change_prob, "--change-prob")) != 1 else values[0]
    config.fit.setdefault("likelihood", "normal" if quantile is None else "al")
    independent = config.fit.pop("independent", None)
    keywords, names = _job(config)[0], ("changes.csv", "blocks.csv", "smoothed.csv", "changes.png")
    with folder:
        folder.claim("changepoints", names, outputs.subject(keywords["y"], config))
        result = dq.changepoints(**keywords, change_prob=prior, quantile=quantile, independent=independent)
        print(result)
        tables = result.probability.reset_index(), result.blocks.reset_index(), result.smoothed()
        folder.commit(dict(zip(names, (*tables, encode(result.plot)["png"]), strict=True)))
    say(f"Wrote changes.csv, blocks.csv, smoothed.csv and changes.png in {config.output.directory}.")


def _shares(workers: int) -> dict[str, str]:
    """The environment of a local worker. Left alone, the first would take every core and most of a GPU's memory."""
    own = limited_to(asked_for() or cores() // workers) | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{_DEVICE_MEMORY / workers:.3g}",
    }
    return {name: os.environ.get(name, value) for name, value in own.items()}


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Client | None]:
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    distributed = require("distributed", "dask")
    if workers is not None:
        local = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "memory_limit": None,
            "env": _shares(whole("--workers", workers)),
        }
        with (
            distributed.LocalCluster(
                **local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, silence_logs=50
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client
        return
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}.") from error
    with client:
        yield client


def panel(
    config: Config,
    id_column: str | None,
    time: str | None,
    format: str | None,
    memory: str,
    chunk_size: int | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    if workers is not None:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process needs none of the device
    keywords, path, names = fit_keywords(config), existing(data_path(config.data)), Columns(id_column=id_column)
    folder, future, output = _folder(config), None, config.output
    options = _options(keywords).aimed(keywords["model"])
    judged = options.has_events(options.quantiles(keywords.get("quantiles")))
    if is_cube(path):
        codes = number_list(" ".join(map(str, config.data.na_values)), "--na-values") if config.data.na_values else []
        data: pd.DataFrame | xr.Dataset = open_cube(path, codes)
        names |= {"time_column": time, "value_column": config.data.column}
    else:
        data, names = panel_table(config, id_column, _options(keywords), keywords["model"])
        future = config.output.future and table_of(config.data, config.output.future, [id_column or "unique_id"])
    with folder:
        folder.claim("panel", ["failures.csv", *["summary.csv"] * (not is_cube(path)), *[EVENTS] * judged])
        with _client(workers, scheduler) as client:
            result = dq.fit_panel(
                data,
                **keywords,
                **names,
                format=format,
                memory=memory,
                chunk_size=chunk_size,
                out=folder,
                client=client,
                horizon=config.output.horizon,
                future=future,
            )
        print(result)
        folder.commit({"failures.csv": (failures := result.failures)})
        if len(failures) == result.count:
            raise InputError(f"No series could be fitted; the causes are in {folder.path / 'failures.csv'}.")
        if not is_cube(path):
            folder.commit({"summary.csv": result.summary()})
        if judged:
            folder.commit({EVENTS: result.events(output.min_duration, output.max_gap)})
