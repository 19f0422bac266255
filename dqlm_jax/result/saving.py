"""A fit as a plain tree, and back. docs/files.md describes the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from dqlm_jax.bank.plan import Plan
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.records import fields_of, given_fields
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.calendar import Calendar, microseconds
from dqlm_jax.data.resampling import Resampling
from dqlm_jax.data.series import Series
from dqlm_jax.data.spread import Spread
from dqlm_jax.engines.choosing import foreseen_engine, read_options
from dqlm_jax.engines.common.stored import restored, stored
from dqlm_jax.io import container
from dqlm_jax.io.files import PathLike
from dqlm_jax.model import description
from dqlm_jax.model.component import as_model
from dqlm_jax.model.events import Intervention, Monitor
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.spread_index import SpreadIndex
from dqlm_jax.model.template import Prior
from dqlm_jax.problem.options import Options
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.solution import Solution

_OF_THE_MACHINE = ("device", "batching", "progress")
_IN_THE_MODEL = ("holidays",)
_NEW_IN_VERSION_2: dict[str, Any] = {
    "automatic": False,
    "bounds": {},
    "ties": [],
    "spread": None,
    "fitted": None,
    "plan": None,
    "index": None,
    "carries_forward": True,
}
"""What a file of version 1 stands for. Its options have a `tune_horizon`, which makes its target a forecast."""


def _plain_option(value: object) -> object:
    if isinstance(value, tuple):
        return [_plain_option(item) for item in value]
    if isinstance(value, Intervention):
        times = {name: time for name, time in given_fields(value).items() if name in ("time", "until")}
        return given_fields(value) | {
            name: np.asarray(time).item() if isinstance(time, int | float | np.number) else str(time)
            for name, time in times.items()
        }
    return (
        given_fields(value)
        if isinstance(value, Monitor)
        else description.describe_prior(value)
        if is_prior(value)
        else value
    )


def plain_options(options: Options) -> dict[str, object]:
    """As plain data, leaving out those that are unset or belong to this machine."""
    keywords = options.keywords()
    return {
        name: _plain_option(value) for name, value in keywords.items() if name not in _OF_THE_MACHINE + _IN_THE_MODEL
    }


def build_options(given: Mapping[str, Any]) -> dict[str, object]:
    """Keywords of `dq.fit` from their plain form, which is that of a saved fit and of a config."""
    values = dict(given) | {"interventions": [Intervention(**event) for event in given.get("interventions", ())]}
    for name, value in values.items():
        if isinstance(value, dict) and name == "monitor":
            values[name] = Monitor(**value)
        elif isinstance(value, dict) and name.endswith("_prior"):
            values[name] = None if "unsaved" in value else description.build_prior(value)
    return values


def _ticks(series: Series) -> np.ndarray:
    return microseconds(series.time) if series.calendar.dated else np.asarray(series.time)


def described_series(series: Series) -> container.Described:
    """Its times and values, for other programs to read."""
    system = series.calendar.system or "proleptic_gregorian"
    units = {"units": "microseconds since 1970-01-01", "calendar": system} if series.calendar.dated else {}
    return {
        "time": (("time",), _ticks(series), units),
        "y": (("time",), series.y, {"long_name": series.name}),
    }


def _described(solution: Solution) -> container.Described:
    problem = solution.problem
    variables = described_series(problem.series)
    if problem.quantiles:
        variables["quantile"] = (("quantile",), np.array(problem.quantiles), {})
    if solution.is_smoothed:
        for name, part in solution.band()._asdict().items():
            variables[f"smoothed_{name}"] = (
                (("quantile", "time"), part, {}) if problem.quantiles else (("time",), part[0], {})
            )
    return variables


def plain_series(series: Series) -> dict[str, object]:
    return {
        "name": series.name,
        "y": series.y,
        "time": _ticks(series),
        "columns": series.columns,
        "calendar": fields_of(series.calendar),
        "filled": series.filled or {},
        "levels": dict(series.levels),
        "unused": dict(series.unused),
        "resampling": series.resampling and series.resampling._asdict(),
        "moved": series.moved,
    }


def plain_problem(problem: Problem) -> dict[str, object]:
    layout = problem.layout
    return {
        "series": plain_series(problem.series),
        "model": description.describe(layout.model),
        "options": plain_options(problem.options) | {"method": problem.engine.name},
        "quantiles": problem.quantiles,
        "standardisation": {"centre": layout.centre, "spread": layout.spread, "power": problem.power},
        "prior": fields_of(problem.prior),
        "automatic": problem.automatic,
        "bounds": problem.bounds._asdict(),
        "ties": [ties._asdict() for ties in problem.ties],
        "spread": problem.spread and problem.spread._asdict(),
        "plan": problem.plan and problem.plan.plain(),
        "index": problem.index and problem.index.plain(),
        "carries_forward": problem.carries_forward,
    }


def save(solution: Solution, path: PathLike) -> None:
    problem = solution.problem
    tree = plain_problem(problem) | {
        "fitted": solution.fitted,
        "law": solution.posteriors[0].law.saved_as,
        "tracks": jax.tree.map(lambda *parts: np.stack(parts), *map(stored, solution.posteriors)),
    }
    about = {"model": repr(problem.model), "likelihood": problem.family.name, "method": problem.engine.name}
    container.write(path, tree, _described(solution), about)


def built_series(tree: dict[str, Any]) -> Series:
    calendar, resampling = Calendar(**tree["calendar"]), tree.get("resampling")
    return Series(
        tree["y"],
        calendar.instants(tree["time"]) if calendar.dated else pd.Index(tree["time"]),
        calendar,
        tree["name"],
        tree["columns"],
        filled=tree.get("filled"),
        levels={name: tuple(each) for name, each in tree.get("levels", {}).items()},
        unused=tree.get("unused", {}),
        resampling=resampling and Resampling(**resampling),
        moved=tree.get("moved", 0.0),
    )


def built_problem(tree: dict[str, Any], model: object = None) -> Problem:
    """`model` supplies the functions of any `Nonlinear` component."""
    scaling, options = tree["standardisation"], read_options(build_options(tree["options"]))
    layout = Layout(
        description.build(tree["model"], as_model(model) if model else None), scaling["centre"], scaling["spread"]
    )
    return Problem(
        built_series(tree["series"]),
        layout,
        Prior(**tree["prior"]),
        options.aimed(layout.model),
        foreseen_engine(options),
        tuple(tree["quantiles"]),
        scaling["power"],
        tree["automatic"],
        Bounds(**tree["bounds"]),
        tuple(Ties(**ties) for ties in tree["ties"]),
        tree["spread"] and Spread(**tree["spread"]),
        tree["plan"] and Plan.built(tree["plan"]),
        tree["carries_forward"],
        tree["index"] and SpreadIndex.built(tree["index"]),
    )


def restore(tree: dict[str, Any], model: object) -> Solution:
    tree = _NEW_IN_VERSION_2 | tree
    problem = built_problem(tree, model)
    posteriors = [
        restored(problem, stream, jax.tree.map(lambda part, stream=stream: part[stream, ...], tree["tracks"]))
        for stream, _ in enumerate(problem.labels or [None])
    ]
    return Solution(posteriors, tree["fitted"])
