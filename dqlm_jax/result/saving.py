"""A fit as a plain tree, and back. docs/files.md describes the format."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.classical import families
from dqlm_jax.classical.multiprocess import Regimes
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.data.calendar import Calendar
from dqlm_jax.data.series import Series
from dqlm_jax.io import container
from dqlm_jax.io.files import PathLike
from dqlm_jax.methods.options import Options
from dqlm_jax.methods.problem import Problem, Track
from dqlm_jax.model import description
from dqlm_jax.model.component import as_model, is_prior
from dqlm_jax.model.events import Intervention, Monitor
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.template import Prior
from dqlm_jax.quantile.laws import QuantileLaw
from dqlm_jax.result import estimates
from dqlm_jax.statespace.space import Belief

# The keys are part of the file format, and stay as they are whatever becomes of the classes.
_LAWS = {
    "quantile": QuantileLaw,
    "normal": Normal,
    "student": Student,
    "regimes": Regimes,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "pareto": families.Pareto,
    "beta": families.Beta,
}
_OF_THE_MACHINE = ("device", "batching", "progress")


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def describe_options(options: Options) -> dict[str, Any]:
    """As plain data, leaving out those that are unset or belong to this machine."""
    values = {
        name: value for name, value in _fields(options).items() if value is not None and name not in _OF_THE_MACHINE
    }
    values["interventions"] = [
        {name: value for name, value in _fields(event).items() if value is not None}
        | {
            "time": np.asarray(event.time).item()
            if isinstance(event.time, int | float | np.number)
            else str(event.time)
        }
        for event in options.interventions
    ]
    if options.monitor is not None:
        values["monitor"] = {name: value for name, value in _fields(options.monitor).items() if value is not None}
    return {name: description.describe_prior(value) if is_prior(value) else value for name, value in values.items()}


def build_options(values: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `describe_options`, as keywords of `dq.fit`."""
    values = dict(values) | {"interventions": [Intervention(**event) for event in values.get("interventions", ())]}
    if isinstance(values.get("monitor"), dict):
        values["monitor"] = Monitor(**values["monitor"])
    for name in ("scale_prior", "skewness_prior"):
        if isinstance(values.get(name), dict):
            values[name] = None if "unsaved" in values[name] else description.build_prior(values[name])
    return values


def _ticks(series: Series) -> np.ndarray:
    return series.time.as_unit("us").asi8 if series.calendar.dated else np.asarray(series.time)


def _described(problem: Problem, tracks: tuple[Track, ...]) -> container.Described:
    series = problem.series
    units = (
        {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"} if series.calendar.dated else {}
    )
    variables: container.Described = {
        "time": (("time",), _ticks(series), units),
        "y": (("time",), series.y, {"long_name": series.name}),
    }
    if problem.quantiles:
        variables["quantile"] = (("quantile",), np.array(problem.quantiles), {})
    if tracks[0].smooth:
        for name, part in estimates.smoothed(problem, tracks, 0.95)._asdict().items():
            variables[f"smoothed_{name}"] = (
                (("quantile", "time"), part, {}) if problem.quantiles else (("time",), part[0], {})
            )
    return variables


def save(problem: Problem, tracks: tuple[Track, ...], path: PathLike) -> None:
    series, layout = problem.series, problem.layout
    each = [
        _fields(track) | {"law": _fields(track.law), "state": Belief(*track.state or ())._asdict()} for track in tracks
    ]
    tree = {
        "series": {
            "name": series.name,
            "y": series.y,
            "time": _ticks(series),
            "columns": series.columns,
            "calendar": _fields(series.calendar),
            "filled": series.filled or {},
        },
        "model": description.describe(layout.model),
        "options": describe_options(problem.options),
        "quantiles": problem.quantiles,
        "standardisation": {"centre": layout.centre, "spread": layout.spread, "power": problem.power},
        "prior": _fields(problem.prior),
        "law": next(name for name, kind in _LAWS.items() if isinstance(tracks[0].law, kind)),
        "tracks": jax.tree.map(lambda *parts: np.stack(parts), *each),
    }
    about = {"model": repr(layout.model), "likelihood": problem.options.likelihood, "method": problem.options.method}
    container.write(path, tree, _described(problem, tracks), about)


def _series(stored: dict[str, Any]) -> Series:
    calendar, time = Calendar(**stored["calendar"]), pd.Index(stored["time"])
    if calendar.dated:
        time = Calendar("clock", 0, zone=calendar.zone, unit=calendar.unit).times(stored["time"])
    return Series(stored["y"], time, calendar, stored["name"], stored["columns"], filled=stored.get("filled"))


def restore(path: PathLike, model: Any) -> tuple[Problem, tuple[Track, ...]]:
    tree = container.read(path)
    try:
        scaling, options = tree["standardisation"], Options.of(build_options(tree["options"]))
        layout = Layout(
            description.build(tree["model"], model and as_model(model)), scaling["centre"], scaling["spread"]
        )
        problem = Problem(
            _series(tree["series"]), layout, Prior(**tree["prior"]), options, tuple(tree["quantiles"]), scaling["power"]
        )
        tracks = []
        for index in range(len(problem.quantiles) if options.for_quantiles else 1):
            own = jax.tree.map(lambda part, index=index: part[index, ...], tree["tracks"])
            tracks.append(Track(**(own | {"law": _LAWS[tree["law"]](**own["law"]), "state": Belief(**own["state"])})))
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"{path} is damaged: its contents are not those of a saved fit. Save the fit again."
        ) from error
    return problem, tuple(tracks)
