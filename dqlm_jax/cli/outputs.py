"""The folder that `dqlm fit` writes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.cli import painter
from dqlm_jax.cli.config import Config, to_toml
from dqlm_jax.io.files import atomic, write_csv, write_text
from dqlm_jax.io.report import render
from dqlm_jax.methods.problem import MAX_WORK
from dqlm_jax.model.linear import Transfer
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.result.figures import recipe
from dqlm_jax.result.fit import Fit


def write_figure(contents: dict[str, bytes], stem: Path, formats: Any = ("png",)) -> None:
    for format in formats:
        with atomic(stem.with_name(f"{stem.name}.{format}")) as draft:
            draft.write_bytes(contents[format])


def _tables(fit: Fit, config: Config, future: Any, splits: bool) -> dict[str, pd.DataFrame]:
    model, options, horizon = fit.model, fit._problem.options, config.output.horizon
    wanted: dict[str, tuple[Any, Callable[[], pd.DataFrame]]] = {
        "forecast": (horizon, lambda: fit.forecast(horizon, future)),
        "smoothed": (True, fit.smoothed),
        "one_step": (True, fit.one_step),
        "summary": (True, fit.summary),
        "hyperparameters": (True, fit.hyperparameters),
        "components": (splits, fit.components),
        "harmonics": (splits and any(isinstance(part, Seasonal) and part.waves() for part in model), fit.harmonics),
        "persistence": (splits and any(isinstance(part, Transfer) for part in model), fit.persistence),
        "breaks": (any(part.tail_df for part in model), fit.breaks),
        "alarms": (options.monitor, fit.alarms),
        "regimes": (fit.method == "multiprocess", lambda: fit.regimes().reset_index()),
        "criteria": (config.output.criteria, fit.criteria),
    }
    return {name: make() for name, (needed, make) in wanted.items() if needed}


def write_fit(fit: Fit, config: Config, folder: Path, future: Any, how_read: str, saved: str = "fit.nc") -> None:
    """The saved fit goes first, so that nothing that follows can lose it."""
    fit.save(folder / saved)
    output = config.output
    splits = len(fit._problem) * fit.model.size**2 <= MAX_WORK and fit.model.size > 1
    plots: dict[str, dict[str, Any]] = {"fit": {}}
    plots |= {f"fit_window_{i}": {"window": window} for i, window in enumerate(output.windows, start=1)}
    plots |= {"forecast": {"kind": "forecast", "steps": output.horizon, "X": future}} if output.horizon else {}
    plots |= {"components": {"kind": "components"}} if splits else {}
    plots |= {"diagnostics": {"kind": "diagnostics"}}
    try:
        painted = {
            name: painter.paint(recipe(fit, **own, label=output.label), output.figure_formats)
            for name, own in plots.items()
        }
        tables = _tables(fit, config, future, splits)
    except InputError as error:
        raise InputError(f"{error} The fit itself is saved in {folder / saved}.") from error
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)
    images = {}
    for name, collect in painted.items():
        write_figure(contents := collect(), folder / name, output.figure_formats)
        images[name] = contents["png"]
    settings = to_toml(config)
    write_text(folder / "config.toml", settings)
    heading = repr(fit).splitlines()[:3]
    write_text(
        folder / "report.html",
        render(str(fit.y.name), [*heading, f"File: {how_read}"], fit.warnings, tables, images, settings),
    )
