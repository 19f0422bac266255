"""`dqlm joint`: reading related series, and the files of their fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.base.spelling import spelt
from dqlm_jax.cli.config import MODELS, Config, Data, Joint, Output, event_files, fit_keywords, to_toml
from dqlm_jax.cli.holdings import Later
from dqlm_jax.cli.outputs import CONFIG, EVENTS, JOB, REPORT, SAVED
from dqlm_jax.cli.reading import columns_read, data_path, panel_table, say, settings_of, table_of
from dqlm_jax.data.factors import label_of
from dqlm_jax.data.long import Names
from dqlm_jax.data.series import Series
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.io.folder import Content, Folder
from dqlm_jax.io.record import Subject, subject_of
from dqlm_jax.io.report import render
from dqlm_jax.io.tables import find_columns, read
from dqlm_jax.joint import summary
from dqlm_jax.joint.asking import Request, asked
from dqlm_jax.joint.fitting import fitted
from dqlm_jax.joint.problem import Brief
from dqlm_jax.joint.reading import future_of
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.result import JointFit, joint_solution
from dqlm_jax.joint.tables import is_long
from dqlm_jax.model.sums import Model
from dqlm_jax.plots.recipe import encode
from dqlm_jax.problem.options import Options
from dqlm_jax.result.display import without_warnings


def subject(related: Related, path: Path | None = None) -> Subject:
    return subject_of(sorted(map(str, related.names)), related.y.ravel(), path)


def _by_series(path: Path) -> pd.DataFrame:
    """A file whose first column names the series."""
    data = Data(time="none", layout="down")
    table = read(path, settings_of(data, list(read(path, settings_of(data)).table)[:1])).table
    if table.shape[1] < 2:
        raise InputError(f"{path.name} needs a column that names the series, and then what it says of each.")
    return table.iloc[:, 1:].set_axis([label_of(name) for name in table.iloc[:, 0]])


def _apart(wide: pd.DataFrame, regressors: Iterable[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A wide table's series, and the columns that its models read."""
    names = find_columns(list(regressors), list(wide))
    return wide.drop(columns=names), wide[names]


def keywords_of(config: Config) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and the keywords of a joint fit or of its backtest."""
    keywords, joint = fit_keywords(config), config.joint or Joint()
    if not keywords["interventions"]:
        del keywords["interventions"]
    every = Model(tuple(part for name in ("model", *MODELS) for part in keywords.get(name) or ()))
    options = read_options(
        {name: value for name, value in keywords.items() if name not in ("model", "quantiles", *MODELS)}
    )
    if config.data.regressors is not None:
        raise InputError("A joint fit's regressors are those that its models name, as in Regression('price').")
    table, columns = panel_table(
        config, joint.id, options, every, [joint.groups] if isinstance(joint.groups, str) else []
    )
    keywords |= {name: x for name, x in columns.items() if name != "regressors"}
    if not columns and (needed := columns_read(options, every)):
        table, keywords["X"] = _apart(table, needed)
    for name, given in (("groups", joint.groups), ("coordinates", joint.coordinates)):
        if isinstance(given, Path):
            keywords[name] = _by_series(given).iloc[:, 0] if name == "groups" else _by_series(given)
        elif given is not None and not columns:
            raise InputError(
                f"{spelt(name)} is a file, or columns of a long table, whose series {spelt('id_column')} names."
            )
        elif given is not None:
            found = find_columns(given, list(table))
            keywords[name] = found[0] if name == "groups" else found
    return table, keywords | joint.model_dump(include={"rank", "length_scale", "transition"}, exclude_none=True)


def inputs_of(config: Config) -> list[Path | None]:
    joint = config.joint or Joint()
    return [each for each in (joint.groups, joint.coordinates) if isinstance(each, Path)]


def table_like(data: Data, path: Path | None, related: Related) -> pd.DataFrame:
    """Another file of the same series: long if they came so and it has their ids, and otherwise wide."""
    factors, long = {name: name in related.frame.levels for name in related.needs}, related.long
    if long is None:
        return table_of(data.model_copy(update={"layout": data.layout or "down"}), path, factors=factors)
    table = table_of(data, path, long.ids, factors)
    return table.rename_axis(long.time).reset_index() if set(long.ids) <= set(table) else table


def past_and_future(
    table: pd.DataFrame, long: Names | None, X: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Last times at which no series has a value hold the future regressors. A wide table has them apart, in `X`."""
    times = table[long.time] if long is not None and long.time in table else table.index
    seen = (table if long is None else table[[long.value]]).notna().any(axis=1).to_numpy()
    past = np.asarray(times <= times[seen].max()) if seen.any() else np.ones(len(table), bool)
    rest = table if long else X
    return table[past], None if past.all() or rest is None else rest[~past]


def report_names(brief: Brief, output: Output) -> list[str]:
    tables = [
        "smoothed",
        "one_step",
        "shared",
        "summary",
        "series",
        "hyperparameters",
        *["forecast"] * bool(output.horizon),
    ]
    figures = [f"{name}.{format}" for name in _figures(brief, output) for format in output.figure_formats]
    return [
        *(f"{name}.csv" for name in tables),
        *[EVENTS] * brief.options.has_events(brief.quantiles),
        *figures,
        CONFIG,
        REPORT,
    ]


def _figures(brief: Brief, output: Output) -> list[str]:
    return ["fit", *["forecast"] * bool(output.horizon), *["map"] * bool(brief.space and len(brief.space.axes) == 2)]


def report_files(fit: JointFit, config: Config, future: object, how_read: str) -> dict[str, Content]:
    output, solution = config.output, joint_solution(fit)
    makers: Mapping[str, Callable[[], pd.DataFrame]] = {
        "forecast": lambda: fit.forecast(output.horizon, future),
        "smoothed": fit.smoothed,
        "one_step": fit.one_step,
        "shared": fit.shared,
        "summary": fit.summary,
        "series": lambda: fit.summary(by_series=True),
        "hyperparameters": fit.hyperparameters,
        "events": lambda: fit.events(output.min_duration, output.max_gap),
    }
    names = report_names(solution.problem.brief, output)
    tables = {name: make() for name, make in makers.items() if f"{name}.csv" in names}
    figures = {
        name: encode(
            partial(lambda kind, figure: fit.plot(kind, figure=figure, steps=output.horizon, X=future), name),
            output.figure_formats,
        )
        for name in _figures(solution.problem.brief, output)
    }
    title, settings = f"{len(fit.series):,} related series", to_toml(config)
    facts, images = [*summary.facts(solution), f"File: {how_read}"], {name: own["png"] for name, own in figures.items()}
    page = render(title, solution.problem.is_threshold, facts, fit.warnings, tables, images, settings)
    files: dict[str, Content] = {
        f"{name}.{format}": own[format] for name, own in figures.items() for format in output.figure_formats
    }
    return (
        {f"{name}.csv": table for name, table in tables.items()}
        | files
        | {CONFIG: settings.encode(), REPORT: page.encode()}
    )


def fit(config: Config, file: Path | None = None) -> None:
    """`file` is the one that the config was read from."""
    output, (table, keywords) = config.output, keywords_of(config)
    assert output.directory is not None
    inputs = [data_path(config.data), output.future, file, *event_files(config), *inputs_of(config)]
    columns = tuple(keywords.pop(name, None) for name in ("id_column", "time_column", "value_column"))
    request = Request(**{name: keywords.pop(name) for name in Request._fields if name in keywords})
    model, quantiles, X, future = keywords.pop("model"), keywords.pop("quantiles", None), keywords.pop("X", None), None
    how_read, long = table.attrs["read"], Names(*columns) if columns[0] else None
    if whole("The horizon", output.horizon, 0) and output.future is None:
        table, future = past_and_future(table, long, X)
    brief, related = asked(table, model, request, quantiles, X, columns, keywords)
    if output.horizon:
        future = future if output.future is None else table_like(config.data, output.future, related)
        future_of(related, output.horizon, future)
    with Folder(output.directory, inputs) as folder:
        keep = [CONFIG] if file and (folder.path / CONFIG).exists() and file.samefile(folder.path / CONFIG) else []
        names = [name for name in report_names(brief, output) if name not in keep]
        folder.claim(JOB, [SAVED, *names], subject(related, data_path(config.data)), keep)
        result = fitted(brief, related)
        print(without_warnings(result))
        files = report_files(result, config, future, how_read)
        folder.commit({SAVED: result.save} | {name: files[name] for name in names})
    say(f"Wrote {output.directory}{os.sep}{REPORT}, with its tables and figures.")


class Together(NamedTuple):
    """The `Holding` of a saved joint fit."""

    fit: JointFit

    @property
    def _related(self) -> Related:
        return joint_solution(self.fit).problem.related

    @property
    def series(self) -> Series:
        return self._related.frame

    @property
    def options(self) -> Options:
        return joint_solution(self.fit).problem.options

    def subject(self, source: Path | None = None) -> Subject:
        return subject(self._related, source)

    def future(self, data: Data) -> pd.DataFrame:
        return table_like(data, None, self._related)

    def later(self, config: Config) -> Later:
        related, output, X, future = self._related, config.output, None, None
        table = table_like(config.data, None, related)
        long, how_read = related.long if is_long(table, related.long) else None, table.attrs["read"]
        if long is None and related.needs:
            table, X = _apart(table, set(related.needs) - related.apart)
        if output.future is not None:
            future = table_like(config.data, output.future, related)
        elif output.horizon:
            table, future = past_and_future(table, long, X)
        return Later(table, X, future, how_read)

    def updated(self, later: Later) -> Together:
        return Together(self.fit.update(later.y, later.X))

    def latest(self, added: int) -> pd.DataFrame:
        related, quantiles = self._related, self.fit.quantiles
        band = joint_solution(self.fit).one_step(last=added)
        table = band.table(related.frame.time[-added:], quantile=quantiles or None, series=related.names)
        return table.assign(y=np.tile(related.y[-added:].T.ravel(), len(band.mean)))

    def report_names(self, output: Output) -> list[str]:
        return report_names(joint_solution(self.fit).problem.brief, output)

    def report_files(self, config: Config, later: Later) -> dict[str, Content]:
        return report_files(self.fit, config, later.future, later.how_read)
