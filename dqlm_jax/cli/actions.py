"""What each command that starts from data does."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dqlm_jax as dq
from dqlm_jax.base.devices import cores
from dqlm_jax.base.errors import InputError, require, whole
from dqlm_jax.cli import kernel_cache, outputs
from dqlm_jax.cli.config import Config, fit_keywords, number_list, plain_value
from dqlm_jax.cli.outputs import CONFIG, REPORT, SAVED
from dqlm_jax.cli.reading import data_path, inputs, say, table_of
from dqlm_jax.data.series import build_series, future_series
from dqlm_jax.io.files import existing
from dqlm_jax.io.folder import Folder
from dqlm_jax.io.tables import find_column, is_cube, open_cube
from dqlm_jax.methods.options import Options
from dqlm_jax.methods.problem import needs_of
from dqlm_jax.model.component import Model
from dqlm_jax.plots.recipe import encode


def _folder(config: Config, *more_inputs: Path | None) -> Folder:
    assert config.output.directory is not None
    return Folder(config.output.directory, [data_path(config.data), config.output.future, *more_inputs])


def _job(config: Config) -> tuple[dict[str, Any], Any, str]:
    """Keywords for a fit with its `y` and `X`, the future regressors, and how the file was read."""
    keywords = fit_keywords(config)
    options = Options.of({name: value for name, value in keywords.items() if name not in ("model", "quantiles")})
    needs, table = needs_of(keywords["model"] or Model(()), options), table_of(config.data)
    y, X, future = inputs(config, table, bool(needs))
    if X is not None and keywords["model"] is None:
        X = X[[find_column(name, list(X)) for name in needs]]
    return keywords | {"y": y, "X": X}, (future, needs, options), table.attrs["read"]


def fit(config: Config, flags: dict[str, Any]) -> None:
    folder, horizon = _folder(config, flags.get("config")), whole("The horizon", config.output.horizon, 0)
    keywords, (future, needs, options), how_read = _job(config)
    if horizon and needs:
        if future is None:
            raise InputError(
                f"A forecast needs future values of {', '.join(needs)}. Pass --future FILE, or add rows that have no y."
            )
        future_series(build_series(keywords["y"], None, None, options.equal_steps), horizon, future, needs)
    names = outputs.report_names(keywords["model"], options, config.output)
    with folder:
        keep = [CONFIG] if flags.get("config") and _same_file(flags["config"], folder.path / CONFIG) else []
        names = [name for name in names if name not in keep]
        folder.claim(outputs.JOB, [SAVED, *names], outputs.subject(keywords["y"], config), keep)
        result = dq.fit(**keywords)
        print("\n".join(line for line in repr(result).splitlines() if not line.startswith("Warning")))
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
    if keep and (flags["data"] or flags["settings"]):
        say(f"Left {flags['config']} as it is, without --data and --set. The report has this run's settings.")
    say(f"Wrote {config.output.directory}{os.sep}{REPORT}, with its tables and figures.")


def _same_file(one: Path, other: Path) -> bool:
    return other.exists() and one.samefile(other)


def backtest(config: Config, flags: dict[str, Any]) -> None:
    folder, config.output.horizon = _folder(config), 0
    keywords, names = _job(config)[0], ("scores.csv", "forecasts.csv", "backtest.png")
    with folder:
        folder.claim("backtest", names, outputs.subject(keywords["y"], config))
        start = plain_value(flags["start"])
        result = dq.backtest(**keywords, horizon=flags["horizon"], start=start, refit=flags["refit"])
        print(result)
        folder.commit(dict(zip(names, (result.scores, result.forecasts, encode(result.plot)["png"]), strict=True)))
    say(f"Wrote scores.csv, forecasts.csv and backtest.png in {config.output.directory}.")


def changepoints(config: Config, flags: dict[str, Any]) -> None:
    folder, prior = _folder(config), flags["change_prob"]
    if prior not in (None, "uniform"):
        prior = values if len(values := number_list(prior, "--change-prob")) != 1 else values[0]
    config.fit.setdefault("likelihood", "normal" if flags["quantile"] is None else "al")
    independent = config.fit.pop("independent", None)
    keywords, names = _job(config)[0], ("changes.csv", "blocks.csv", "smoothed.csv", "changes.png")
    with folder:
        folder.claim("changepoints", names, outputs.subject(keywords["y"], config))
        result = dq.changepoints(**keywords, change_prob=prior, quantile=flags["quantile"], independent=independent)
        print(result)
        tables = result.probability.reset_index(), result.blocks.reset_index(), result.smoothed()
        folder.commit(dict(zip(names, (*tables, encode(result.plot)["png"]), strict=True)))
    say(f"Wrote changes.csv, blocks.csv, smoothed.csv and changes.png in {config.output.directory}.")


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    distributed = require("distributed", "dask")
    if workers is not None:
        os.environ.setdefault("DQLM_THREADS", str(max(cores() // whole("--workers", workers), 1)))
        local = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "memory_limit": None,
        }
        with (
            distributed.LocalCluster(
                **local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, silence_logs=50
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            client.run(kernel_cache.heal)
            yield client
        return
    try:
        client = distributed.Client(scheduler, timeout=20)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}.") from error
    with client:
        yield client


def panel(config: Config, flags: dict[str, Any]) -> None:
    keywords, path, names = fit_keywords(config), existing(data_path(config.data)), {"id_column": flags["id_column"]}
    folder, future = _folder(config), None
    if is_cube(path):
        data = open_cube(path)
        data = (
            data.where(~data.isin([float(v) for v in number_list(" ".join(flags["na_values"]), "--na-values")]))
            if flags["na_values"]
            else data
        )
        names |= {"time_column": config.data.time, "value_column": config.data.column}
    else:
        labels = [flags["id_column"] or "unique_id"]
        data = table_of(config.data, labels=labels)
        if flags["id_column"] or "unique_id" in data:
            key = find_column(labels[0], list(data))
            value = find_column(
                config.data.column or ("y" if data.shape[1] != 2 else data.columns.drop(key)[0]), list(data)
            )
            data = data.rename_axis(data.index.name or "ds")
            names = {"id_column": key, "time_column": data.index.name, "value_column": value}
        future = config.output.future and table_of(config.data, config.output.future, labels)
    sizes = {name: flags[name] for name in ("format", "memory", "chunk_size")}
    with folder:
        folder.claim("panel", ["failures.csv"] if is_cube(path) else ["failures.csv", "summary.csv"])
        with _client(flags["workers"], flags["scheduler"]) as client:
            where = {"out": folder, "client": client}
            result = dq.fit_panel(
                data, **keywords, **names, **sizes, **where, horizon=config.output.horizon, future=future
            )
        print(result)
        folder.commit({"failures.csv": (failures := result.failures)})
        if len(failures) == result.count:
            raise InputError(f"No series could be fitted; the causes are in {folder.path / 'failures.csv'}.")
        if not is_cube(path):
            folder.commit({"summary.csv": result.summary()})
