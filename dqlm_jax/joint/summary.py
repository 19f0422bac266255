"""What a joint fit says of itself: its summary and its hyperparameters."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dqlm_jax.data.periods import in_words
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.joint import weather
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.joint.solution import JointSolution
from dqlm_jax.model.keys import SCALE, Key
from dqlm_jax.result.structure import entries
from dqlm_jax.result.summary import share_below


def _unit(problem: JointProblem, key: Key) -> np.ndarray | float:
    """Multiplies a standardised hyperparameter to give it in the data's units."""
    for level in problem.levels:
        if key in level.layout.hyperparameters.units:
            return np.asarray(level.layout.hyperparameters.units[key])
        if key in level.pooled:
            return problem.units.spread
    return problem.units.spread if key == SCALE else 1.0


def hyperparameters(solution: JointSolution) -> pd.DataFrame:
    problem, rows = solution.problem, []
    for quantile, track in zip(problem.labels or (None,), solution.tracks, strict=True):
        for key, given in (track.law.parameters() | dict(sorted(track.params.items()))).items():
            value = np.asarray(given, float) * _unit(problem, key)
            rows += [(quantile, name, value[index], np.nan, np.nan, np.nan) for name, index in entries(key, value)]
    table = pd.DataFrame(rows, columns=["quantile", "parameter", "mean", "sd", "lower", "upper"])
    return table if problem.labels else table.drop(columns="quantile")


def overall(solution: JointSolution) -> pd.DataFrame:
    """One row a quantile, over all series."""
    problem, rows = solution.problem, []
    y, tracks = problem.related.y.T, solution.smoothed.tracks
    for index, quantile in enumerate(problem.quantiles or [None]):
        track, row = tracks[index % len(tracks)], dict[str, object]()
        if quantile is not None:
            values, fitted = y[problem.seen.T], solution.band().mean[index][problem.seen.T]
            coverage, loss = share_below(values, fitted, quantile)[0], check_loss(values - fitted, quantile).mean()
            row = {"quantile": quantile, "coverage": coverage, "check_loss": loss}
        row |= {str(key): float(x) * _unit(problem, key) for key, x in track.law.parameters().items()}
        row |= {
            "converged": track.converged and track.tuned,
            "log_evidence": track.log_evidence + problem.log_jacobian(),
        }
        if weather.applies(problem):
            row |= {"timescale": weather.timescale_of(problem, track), "dependence": track.dependence[-1]}
            row["shared_dependence"] = track.dependence[0]
        rows.append(row)
    return pd.DataFrame(rows)


def by_series(solution: JointSolution) -> pd.DataFrame:
    """One row a series and quantile."""
    problem, rows = solution.problem, []
    for index, quantile in enumerate(problem.quantiles or [None]):
        for k, (name, y, seen) in enumerate(
            zip(problem.related.names, problem.related.y.T, problem.seen.T, strict=True)
        ):
            row: dict[str, object] = {"series": name} | ({} if quantile is None else {"quantile": quantile})
            row |= {"values": int(seen.sum())} | ({"size": problem.relative[k]} if problem.family.located else {})
            if quantile is not None and seen.any():
                fitted = solution.band().mean[index, k, seen]
                row["coverage"] = share_below(y[seen], fitted, quantile)[0]
                row["check_loss"] = check_loss(y[seen] - fitted, quantile).mean()
            rows.append(row)
    return pd.DataFrame(rows)


def facts(solution: JointSolution) -> list[str]:
    problem, related = solution.problem, solution.problem.related
    count, groups = len(related.names), problem.brief.groups
    found = [
        f"Joint fit of {count:,} series over {len(problem):,} steps: {problem.family.name}, a {problem.options.target}"
    ]
    if problem.is_threshold and not weather.applies(problem):
        found[0] += " that takes the errors as independent"
    for kind, model in problem.brief.models.items():
        more = {"group": groups is not None and f", in {groups.max() + 1} groups"}.get(kind) or ""
        if kind == "field" and (basis := problem.basis) is not None and (space := problem.brief.space) is not None:
            axes = f"{len(space.axes)} coordinates" if "".join(space.axes).isdigit() else ", ".join(space.axes)
            more = f", over {axes}, on {basis.weights.shape[1]} basis functions of length scale {basis.length:.4g}"
        found.append(f"{kind.capitalize()}: {model!r}{more}")
    if weather.applies(problem):
        steps = min(weather.timescale_of(problem, track) for track in solution.tracks)
        pace = (
            f"ignores changes faster than {in_words(steps, related.frame)}" if steps < 2 * len(problem) else "is still"
        )
        found.append(f"The shared level {pace}.")
    return found + related.frame.facts
