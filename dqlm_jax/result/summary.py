"""The summary table of a fit, its warnings and its repr."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.options import either
from dqlm_jax.data.bands import Band
from dqlm_jax.data.calendar import show
from dqlm_jax.data.scaling import fill_value
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.choosing import engines_for
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import SCALE, SKEWNESS
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.structure import law_values, unit_of

COVERAGE_SDS, _COVERAGE_SLACK = 3, 0.01
"""A share is off when it misses by this many binomial sds, and by that much more, so that a long series may pass."""
FEWEST_BEYOND = 3
"""With fewer values expected beyond a quantile, the data cannot place it or check it."""
_DISTINCT, _TIE_SDS = 0.5, 2
"""With under this share of distinct values, those within that many sds of the fit count on either side."""


def log_evidence(posterior: Posterior) -> float | None:
    evidence = posterior.log_evidence
    return None if evidence is None else float(evidence + posterior.problem.log_jacobian().sum())


def rows(posteriors: Sequence[Posterior], smoothed: Band | None) -> list[dict[str, object]]:
    problem, found = posteriors[0].problem, []
    for index, quantile in enumerate(problem.quantiles or [None]):
        posterior = posteriors[index % len(posteriors)]
        law = {key: float(value) for key, value in law_values(posterior).items()}
        row: dict[str, object] = {
            "quantile": quantile,
            "scale": law.pop(SCALE, np.nan) * float(unit_of(problem, SCALE)),
            "skewness": law.pop(SKEWNESS, 0.0 if problem.labels else np.nan),
        }
        if smoothed is not None and quantile is not None:
            residual = (problem.series.y - smoothed.mean[index])[problem.seen]
            row["coverage"], row["check_loss"] = (
                float(np.mean(residual < 0)),
                float(check_loss(residual, quantile).mean()),
            )
        row |= {"converged": posterior.converged, "log_evidence": log_evidence(posterior)}
        row |= {str(key): value for key, value in law.items()} | posterior.diagnostics()
        found.append({name: value for name, value in row.items() if value is not None and value == value})
    return found


def _remedy(problem: Problem) -> str:
    if problem.family.advice:
        return problem.family.advice
    if not problem.engine.calibrates:
        methods = either(engine.name for engine in engines_for(type(problem.family)) if engine.calibrates)
        return f"Use method={methods} for a calibrated one."
    if not problem.layout.hyperparameters.open:
        return "Leave the discounts and sds out, so that they are tuned."
    return "Tuned one step ahead, a path can chase the data. For a steadier one, add Memory() or raise tune_horizon."


def _jump_doubts(posterior: Posterior) -> list[str]:
    problem, found = posterior.problem, []
    tuned = [key for key in problem.layout.level_sds if key in problem.layout.hyperparameters.open]
    if (sd := max((float(posterior.params[key][0]) for key in tuned), default=0)) > problem.family.wild_sd:
        found.append(f"The level's sd was tuned to {sd:.3g} on the link scale, so forecasts explode. Give the sd")
    if len(far := posterior.lagging()):
        found.append(
            f"At {show(problem.series.time[far[0]])} a value lies far beyond its forecast ({len(far)} in all), and "
            "the filter follows such a jump too slowly. Use method='nuts' or monitor=True"
        )
    advice = problem.family.advice
    return [f"{reason}, or mark spikes and jumps with an Intervention. {advice}".strip() for reason in found]


def odd_coverage(y: Values, mean: Values, sd: Values, p: float, sds: float = COVERAGE_SDS) -> float | None:
    """The share of `y` below a fitted quantile, if it is further from `p` than chance would put it."""
    seen = ~np.isnan(y)
    residual, count = (y - mean)[seen], int(seen.sum())
    # With ties, a share can jump past the quantile.
    slack = _TIE_SDS * sd[seen] if len(np.unique(y[seen])) < _DISTINCT * count else 0.0
    below, at_most = np.mean(residual < -slack), np.mean(residual <= slack)
    allowed = _COVERAGE_SLACK + sds * np.sqrt(p * (1 - p) / count)
    return None if below - allowed <= p <= at_most + allowed else float(np.mean(residual < 0))


def doubts(posteriors: Sequence[Posterior], smoothed: Band | None) -> tuple[str, ...]:
    """Every reason to doubt the fit. One that several quantiles share is given once."""
    problem = posteriors[0].problem
    y, count = problem.series.y, int(problem.seen.sum())
    found: dict[str, list[str]] = {}
    if (code := fill_value(y)) is not None:
        remedy = f"If it is, make it NaN, or pass --na-values={code:g}."
        found[f"The value {code:g} looks like a code for missing data. {remedy}"] = []
    if problem.wild.any():
        at = show(problem.series.time[int(problem.wild.argmax())])
        found[f"Values over a thousand ranges from the rest, first at {at}, were moved to the edge of the rest."] = []
    for index, posterior in enumerate(posteriors):
        reasons = posterior.doubts() + _jump_doubts(posterior)
        p = problem.quantiles[index] if problem.labels else None
        if p is not None and smoothed is not None:
            if count * min(p, 1 - p) < FEWEST_BEYOND:
                reasons.append(
                    f"Too extreme for {count} observations: under {FEWEST_BEYOND} are expected beyond it, "
                    "so it rests on the model."
                )
            elif (share := odd_coverage(y, smoothed.mean[index], smoothed.sd[index], p)) is not None:
                reasons.append(f"The coverage is off: {share:.1%} of the data lie below the fit. {_remedy(problem)}")
        for reason in reasons:
            found.setdefault(reason, []).extend([] if p is None else [f"{p:g}"])
    return tuple(f"Quantile {', '.join(levels)}: {reason}" if levels else reason for reason, levels in found.items())


def describe(problem: Problem, table: pd.DataFrame | None, warnings: tuple[str, ...]) -> str:
    series = problem.series
    missing = int(np.isnan(series.y).sum())
    lines = [
        f"Fit of {series.name}: {len(series):,} steps ({series.calendar}), "
        f"{show(series.time[0])} to {show(series.time[-1])}" + f", {missing:,} missing" * bool(missing),
        f"Model: {problem.layout.model!r}",
        f"Likelihood {problem.family.name!r}, method {problem.engine.name!r}"
        + ("" if problem.power is None else f", Box-Cox power {problem.power:g}"),
        "Updated; summary() smooths it again."
        if table is None
        else table.to_string(index=False, max_rows=12, float_format="{:.4g}".format),
    ]
    return "\n".join(lines + [f"Warning: {warning}" for warning in warnings])
