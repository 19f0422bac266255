"""What each command does."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dqlm_jax as dq
from dqlm_jax.base.devices import cores
from dqlm_jax.base.errors import InputError, require, whole
from dqlm_jax.cli.config import Config, Data, fit_keywords, number_list, plain_value
from dqlm_jax.cli.outputs import write_figure, write_fit
from dqlm_jax.cli.reading import data_path, inputs, say, table_of
from dqlm_jax.data.series import build_series, future_series
from dqlm_jax.io.files import csv_text, existing, write_csv
from dqlm_jax.io.tables import find_column, is_cube, open_cube
from dqlm_jax.methods.options import Options
from dqlm_jax.methods.problem import needs_of
from dqlm_jax.model.component import Model
from dqlm_jax.plots.recipe import encode


def _folder(path: Path | None) -> Path:
    assert path is not None
    if path.is_file():
        raise InputError(f"{path} is a file, and --out must be a folder.")
    return path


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
    folder, horizon = _folder(config.output.directory), whole("The horizon", config.output.horizon, 0)
    keywords, (future, needs, options), how_read = _job(config)
    if horizon and needs:
        if future is None:
            raise InputError(
                f"A forecast needs future values of {', '.join(needs)}. Pass --future FILE, or add rows that have no y."
            )
        future_series(build_series(keywords["y"], None, None, options.equal_steps), horizon, future, needs)
    result = dq.fit(**keywords)
    print("\n".join(line for line in repr(result).splitlines() if not line.startswith("Warning")))
    write_fit(result, config, folder, future, how_read)
    say(f"Wrote {folder / 'report.html'}, with its tables and figures.")


def _saved(path: Path) -> Path:
    return path / "fit.nc" if path.is_dir() else path


def forecast(saved: Path, horizon: int, future: Path | None, out: Path | None) -> None:
    table = dq.load(_saved(saved)).forecast(horizon, future and table_of(Data(path=future)))
    if out is None:
        print(csv_text(table), end="")
    else:
        write_csv(target := out if out.suffix == ".csv" else _folder(out) / "forecast.csv", table)
        say(f"Wrote {target}.")


def update(config: Config, flags: dict[str, Any]) -> None:
    source, out = _saved(flags["saved"]), config.output.directory
    target = source if out is None else out if out.suffix == ".nc" else _folder(out) / "fit.nc"
    old, table = dq.load(source), table_of(config.data)
    if config.data.column is None and old.y.name in table:
        config.data.column = str(old.y.name)
    y, X, future = inputs(config, table, bool(needs_of(old.model, old._problem.options)))
    new = old.update(y, X)
    added, folder = len(new._problem) - len(old._problem), target.parent
    tables = {"forecast": new.forecast(config.output.horizon, future)} if config.output.horizon else {}
    if added:
        tables["update"] = new._table(new._one_step(last=added), new._problem.series.time[-added:])
        tables["update"]["y"] = new.y.iloc[-added:].tolist() * max(len(new.quantiles), 1)
    if flags["smooth"]:
        write_fit(new, config, folder, future, table.attrs["read"], target.name)
    else:
        new.save(target)
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", rows)
    say(f"Added {added} steps, and wrote {target}.")


def backtest(config: Config, flags: dict[str, Any]) -> None:
    folder, config.output.horizon = _folder(config.output.directory), 0
    result = dq.backtest(
        **_job(config)[0], horizon=flags["horizon"], start=plain_value(flags["start"]), refit=flags["refit"]
    )
    print(result)
    write_csv(folder / "scores.csv", result.scores)
    write_csv(folder / "forecasts.csv", result.forecasts)
    write_figure(encode(result.plot), folder / "backtest")
    say(f"Wrote scores.csv, forecasts.csv and backtest.png in {folder}.")


def changepoints(config: Config, flags: dict[str, Any]) -> None:
    folder, prior = _folder(config.output.directory), flags["change_prob"]
    if prior not in (None, "uniform"):
        prior = values if len(values := number_list(prior, "--change-prob")) != 1 else values[0]
    config.fit.setdefault("likelihood", "normal" if flags["quantile"] is None else "al")
    independent = config.fit.pop("independent", None)
    result = dq.changepoints(**_job(config)[0], change_prob=prior, quantile=flags["quantile"], independent=independent)
    print(result)
    for name, table in {
        "changes": result.probability.reset_index(),
        "blocks": result.blocks.reset_index(),
        "smoothed": result.smoothed(),
    }.items():
        write_csv(folder / f"{name}.csv", table)
    write_figure(encode(result.plot), folder / "changes")
    say(f"Wrote changes.csv, blocks.csv, smoothed.csv and changes.png in {folder}.")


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
    future = None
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
    with _client(flags["workers"], flags["scheduler"]) as client:
        result = dq.fit_panel(
            data,
            **keywords,
            **names,
            **sizes,
            horizon=config.output.horizon,
            future=future,
            out=config.output.directory,
            client=client,
        )
    print(result)
    write_csv(_folder(config.output.directory) / "failures.csv", result.failures)
    if len(result.failures) == result.count:
        raise InputError(
            f"No series could be fitted; the causes are in {_folder(config.output.directory) / 'failures.csv'}."
        )
    if not is_cube(path):
        write_csv(_folder(config.output.directory) / "summary.csv", result.summary())
