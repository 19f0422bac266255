"""Change points as a plain tree, and back. docs/changepoints.md describes the format."""

from __future__ import annotations

from typing import Any

from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.changepoint.axis import Bounded
from dqlm_jax.changepoint.level_law import LevelLaw
from dqlm_jax.changepoint.methods import Segmentation
from dqlm_jax.changepoint.partitions import Partitions
from dqlm_jax.changepoint.prior import Chances, PartitionPrior
from dqlm_jax.changepoint.result import ChangePoints, result_of
from dqlm_jax.changepoint.solve import Analysis
from dqlm_jax.changepoint.spread import Sizes
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Smooth
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.io import container
from dqlm_jax.io.files import PathLike
from dqlm_jax.model.keys import Key
from dqlm_jax.result.saving import built_problem, described_series, plain_problem
from dqlm_jax.statespace.space import Belief


def save(result: ChangePoints, analysis: Analysis, found: Segmentation, path: PathLike) -> None:
    problem, levels = analysis.problem, found.level_law
    held = {
        "params": {str(key): value for key, value in analysis.job.params.items()},
        "law": fields_of(analysis.job.law),
        "change_prob": analysis.prior._asdict(),
        "independent": analysis.independent,
        "candidates": analysis.candidates,
        "own": analysis.own and analysis.own._asdict(),
        "least": analysis.least,
        "sizes": analysis.sizes and analysis.sizes._asdict(),
    }
    posterior = {
        "partitions": found.partitions._asdict() | {"chances": found.partitions.chances._asdict()},
        "smooth": fields_of(found.smooth),
        "state": found.last._asdict(),
        "law": fields_of(found.law),
        "response": found.response,
        "level_law": levels and levels._asdict() | {"law": fields_of(levels.law)},
    }
    table = result.smoothed()
    columns = {f"smoothed_{name}": table[name] for name in ("mean", "sd", "lower", "upper")}
    shown = described_series(problem.series)
    for name, column in ({"probability": result.probability} | columns).items():
        shown[name] = (("time",), column.to_numpy(), {})
    tree = plain_problem(problem) | {"kind": "changepoints", "held": held, "posterior": posterior}
    container.write(
        path, tree, shown, {"model": repr(problem.model), "likelihood": result.likelihood, "method": "partition"}
    )


def restored(tree: dict[str, Any], model: object) -> ChangePoints:
    problem, held, posterior = built_problem(tree, model), tree["held"], tree["posterior"]
    law, params = problem.family.law_type, {Key.parse(name): value for name, value in held["params"].items()}
    analysis = Analysis(
        Job(problem, params, law(**held["law"]), held=True),
        PartitionPrior(**held["change_prob"]),
        held["independent"],
        held["candidates"],
        held["own"] and Bounded(**held["own"]),
        held["least"],
        held["sizes"] and Sizes(**held["sizes"]),
    )
    partitions, levels = posterior["partitions"], posterior["level_law"]
    found = Segmentation(
        Partitions(**partitions | {"chances": Chances(**partitions["chances"])}),
        Smooth(**posterior["smooth"]),
        Belief(**posterior["state"]),
        law(**posterior["law"]),
        posterior["response"] and tuple(posterior["response"]),
        levels and LevelLaw(**levels | {"law": narrowed(law(**levels["law"]), LinkLaw)}),
    )
    return result_of(analysis, found)
