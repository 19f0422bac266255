"""A joint fit as a plain tree, and back. docs/files.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.records import fields_of
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.long import Names
from dqlm_jax.data.units import Units
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.io import container
from dqlm_jax.io.files import PathLike
from dqlm_jax.joint.engine import Track
from dqlm_jax.joint.levels import Level
from dqlm_jax.joint.problem import Brief, JointProblem, Space
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.result import JointFit
from dqlm_jax.joint.solution import JointSolution
from dqlm_jax.model import description
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Prior
from dqlm_jax.multivariate.basis import SpatialBasis
from dqlm_jax.result.saving import build_options, built_series, described_series, plain_options, plain_series
from dqlm_jax.statespace.space import Sites


def _plain_params(params: Params) -> dict[str, object]:
    return {str(key): value for key, value in params.items()}


def _params(tree: dict[str, Any]) -> Params:
    return {Key.parse(name): np.asarray(value, float) for name, value in tree.items()}


def _plain_name(name: Hashable) -> object:
    if isinstance(name, tuple):
        return [_plain_name(part) for part in name]
    return name if isinstance(name, str | int | float | np.number) else str(name)


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _plain_brief(brief: Brief) -> dict[str, object]:
    space, holidays = brief.space, brief.options.holidays
    return {
        "models": {kind: description.describe(model) for kind, model in brief.models.items()},
        "groups": brief.groups,
        "space": space and space._asdict() | {"given": _plain_params(space.given)},
        "quantiles": brief.quantiles,
        "options": plain_options(brief.options),
        "holidays": holidays and description.describe(Model((holidays,))),
        "by_default": brief.options.by_default,
    }


def _brief(tree: dict[str, Any]) -> Brief:
    holidays = tree["holidays"] and description.build(tree["holidays"]).components[0]
    options = read_options(build_options(tree["options"]) | {"holidays": holidays})
    space = tree["space"] and Space(**tree["space"])
    return Brief(
        {kind: description.build(model) for kind, model in tree["models"].items()},
        tree["groups"],
        space and space._replace(axes=tuple(space.axes), given=_params(tree["space"]["given"])),
        tuple(tree["quantiles"]),
        replace(options, by_default=tree["by_default"]),
    )


def _described(solution: JointSolution) -> container.Described:
    problem, related = solution.problem, solution.problem.related
    found = described_series(related.frame)
    found["y"] = ("time", "series"), related.y, {"long_name": json.dumps(list(map(str, related.names)))}
    if problem.quantiles:
        found["quantile"] = ("quantile",), np.array(problem.quantiles), {}
    if solution.settled == len(problem):
        dims = ("quantile", "series", "time")[not problem.quantiles :]
        for name, part in solution.band()._asdict().items():
            found[f"smoothed_{name}"] = dims, part if problem.quantiles else part[0], {}
    return found


def save(solution: JointSolution, path: PathLike) -> None:
    problem, related = solution.problem, solution.problem.related
    levels = [
        {"kind": x.kind, "model": description.describe(x.layout.model), "prior": fields_of(x.prior), "moves": x.moves}
        for x in problem.levels
    ]
    tracks = [
        fields_of(x) | {"params": _plain_params(x.params), "law": fields_of(x.law), "sites": x.sites._asdict()}
        for x in solution.tracks
    ]
    tree = {
        "kind": "joint",
        "frame": plain_series(related.frame),
        "names": [_plain_name(name) for name in related.names],
        "y": related.y,
        "given": related.given,
        "needs": dict(related.needs),
        "long": related.long,
        "brief": _plain_brief(problem.brief),
        "levels": levels,
        "units": problem.units._asdict() | {"bounds": problem.units.bounds._asdict()},
        "ties": [ties._asdict() for ties in problem.ties],
        "relative": problem.relative,
        "basis": problem.basis and problem.basis._asdict(),
        "tracks": tracks,
        "settled": solution.settled,
        "fitted": solution.fitted,
    }
    models = "; ".join(f"{kind}: {model!r}" for kind, model in problem.brief.models.items())
    container.write(
        path, tree, _described(solution), {"model": models, "likelihood": problem.family.name, "method": "joint"}
    )


def restored(tree: dict[str, Any], model: object) -> JointFit:
    brief, units = _brief(tree["brief"]), Units(**tree["units"] | {"bounds": Bounds(**tree["units"]["bounds"])})
    names, long = (
        pd.Index(list(_tupled(tree["names"])), tupleize_cols=False),
        tree["long"] and Names(*_tupled(tree["long"])),
    )
    related = Related(built_series(tree["frame"]), names, tree["y"], tree["given"], tree["needs"], long)
    levels = tuple(
        Level(
            own["kind"],
            Layout(description.build(own["model"]), 0.0 if index else units.centre, units.spread),
            Prior(**own["prior"]),
            own["moves"],
        )
        for index, own in enumerate(tree["levels"])
    )
    ties, basis = tuple(Ties(**own) for own in tree["ties"]), tree["basis"] and SpatialBasis(**tree["basis"])
    problem, law = (
        JointProblem(brief, related, levels, units, ties, tree["relative"], basis),
        brief.options.family.law_type,
    )
    tracks = [
        Track(**own | {"params": _params(own["params"]), "law": law(**own["law"]), "sites": Sites(**own["sites"])})
        for own in tree["tracks"]
    ]
    return JointFit(JointSolution(problem, tracks, tree["settled"], tree["fitted"]))
