"""The files that `dqlm fit` writes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from dqlm_jax.cli import painter
from dqlm_jax.cli.config import Config, Output, to_toml
from dqlm_jax.cli.reading import data_path
from dqlm_jax.engines.choosing import foreseen_engine
from dqlm_jax.io.files import csv_text
from dqlm_jax.io.folder import Content
from dqlm_jax.io.record import Subject, subject_of
from dqlm_jax.io.report import render
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import Options
from dqlm_jax.result.figures import recipe
from dqlm_jax.result.fit import Fit, solution_of
from dqlm_jax.result.shares import shares

_MOST_TO_SPLIT = 2_000_000_000
"""Steps times states squared. Past this the components would take minutes, and are left to `fit.components()`."""
JOB = "fit"
"""The job of `fit` and `run`, and of `update` and `forecast`, which carry it on."""
SAVED, CONFIG, REPORT, EVENTS = "fit.nc", "config.toml", "report.html", "events.csv"


class _Plot(TypedDict, total=False):
    """Keywords of `recipe`."""

    kind: str
    steps: int
    X: pd.DataFrame | None
    window: tuple[object, object]


def subject(y: pd.Series, config: Config) -> Subject:
    values = pd.to_numeric(y, errors="coerce").to_numpy(float, na_value=np.nan)
    return subject_of(y.name, values, data_path(config.data))


class Extent(NamedTuple):
    """Which tables and figures a fit has. Before the fit, which it may have."""

    splits: bool
    waves: bool
    effects: bool
    parts: list[Component]

    @staticmethod
    def of(model: Model, steps: int) -> Extent:
        splits = steps * model.size**2 <= _MOST_TO_SPLIT and model.size > 1
        waves, effects = any(part.waves() for part in model), any(part.contrasts() for part in model)
        return Extent(splits, splits and waves, splits and effects, list(model))

    @staticmethod
    def foreseen(model: Model | None, options: Options, regressors: bool) -> Extent:
        parts = list(model or ())
        effects = regressors or options.holidays is not None or any(x.until is not None for x in options.interventions)
        effects = effects or any(part.reads_data for part in parts)
        splits = model is None or effects or model.size > 1
        return Extent(splits, model is None or any(part.waves() for part in parts), effects, parts)


def _tables(extent: Extent, options: Options, output: Output, quantiles: bool) -> list[str]:
    wanted = {
        "forecast": output.horizon,
        **dict.fromkeys(("smoothed", "one_step", "summary", "hyperparameters"), True),
        **dict.fromkeys(("events", "shares"), quantiles),
        "components": extent.splits,
        "effects": extent.effects,
        "harmonics": extent.waves,
        "persistence": extent.splits and any(part.persists for part in extent.parts),
        "breaks": any(part.tail_df for part in extent.parts),
        **dict.fromkeys(foreseen_engine(options).tables, True),
        "criteria": output.criteria,
    }
    return [name for name, needed in wanted.items() if needed]


def _plots(extent: Extent, output: Output, future: pd.DataFrame | None = None) -> dict[str, _Plot]:
    plots: dict[str, _Plot] = {"fit": {}}
    plots |= {f"fit_window_{i}": {"window": window} for i, window in enumerate(output.windows, start=1)}
    if output.horizon:
        plots["forecast"] = {"kind": "forecast", "steps": output.horizon, "X": future}
    kinds = {"components": extent.splits, "effects": extent.effects, "diagnostics": True}
    return plots | {kind: _Plot(kind=kind) for kind, wanted in kinds.items() if wanted}


def report_names(model: Model | None, options: Options, output: Output, quantiles: bool, regressors: bool) -> list[str]:
    """The names that `report_files` may give, whatever the series' length."""
    extent = Extent.foreseen(model, options, regressors)
    figures = [f"{name}.{format}" for name in _plots(extent, output) for format in output.figure_formats]
    return [*(f"{name}.csv" for name in _tables(extent, options, output, quantiles)), *figures, CONFIG, REPORT]


def report_files(fit: Fit, config: Config, future: pd.DataFrame | None, how_read: str) -> dict[str, Content]:
    """The tables, the config, the figures and the report. The last two are waited for only as they are written."""
    output, extent, solution = config.output, Extent.of(fit.model, len(fit.y)), solution_of(fit)
    painted = {
        name: painter.paint(
            recipe(fit, **own, label=output.label, min_duration=output.min_duration, max_gap=output.max_gap),
            output.figure_formats,
        )
        for name, own in _plots(extent, output, future).items()
    }
    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "forecast": lambda: fit.forecast(output.horizon, future),
        "smoothed": fit.smoothed,
        "one_step": fit.one_step,
        "summary": fit.summary,
        "hyperparameters": fit.hyperparameters,
        "events": lambda: fit.events(output.min_duration, output.max_gap),
        "shares": lambda: shares(solution),
        "components": fit.components,
        "effects": fit.effects,
        "harmonics": fit.harmonics,
        "persistence": fit.persistence,
        "breaks": fit.breaks,
        "alarms": fit.alarms,
        "regimes": lambda: fit.regimes().reset_index(),
        "criteria": fit.criteria,
    }
    names, doubts = _tables(extent, solution.problem.options, output, bool(fit.quantiles)), fit.warnings
    tables = {name: makers[name]() for name in names}
    if output.horizon:
        doubts += solution.ahead(solution.problem.future(output.horizon, future))[1]
    texts = {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}
    settings, facts = to_toml(config), [*solution.facts(), f"File: {how_read}"]

    def figure(name: str, format: str, path: Path) -> None:
        path.write_bytes(painted[name]()[format])

    def report(path: Path) -> None:
        images = {name: collect()["png"] for name, collect in painted.items()}
        page = render(str(fit.y.name), solution.problem.is_threshold, facts, doubts, tables, images, settings)
        path.write_bytes(page.encode())

    figures = {f"{name}.{each}": partial(figure, name, each) for name in painted for each in output.figure_formats}
    return {**texts, CONFIG: settings.encode(), **figures, REPORT: report}
