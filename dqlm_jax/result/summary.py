"""The summary table of a fit, its warnings and its repr."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.data.calendar import show
from dqlm_jax.data.scaling import fill_value
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.methods import dispatch, link_scale
from dqlm_jax.methods.options import FAMILIES
from dqlm_jax.methods.problem import Problem, Track
from dqlm_jax.result.bands import Band
from dqlm_jax.result.draws import log_jacobian
from dqlm_jax.result.structure import law_values, scale_unit

_DIAGNOSTICS = ("iterations", "importance_ess", "r_hat", "ess", "divergences")
_WILD_SD = 1.0
"""On a log scale, a level of this sd multiplies the mean forecast by 150 in ten steps."""
_FALSE_ALARMS = 1e-5
"""The share of series from the model itself that have a value far beyond its forecast."""


def log_evidence(problem: Problem, track: Track) -> float | None:
    return float(track.info["log_evidence"] + log_jacobian(problem).sum()) if "log_evidence" in track.info else None


def summary_rows(problem: Problem, tracks: tuple[Track, ...], smoothed: Band | None) -> list[dict[str, Any]]:
    rows, y = [], problem.series.y
    seen = ~np.isnan(problem.y)
    for index, quantile in enumerate(problem.quantiles or [None]):
        track = tracks[index if problem.options.for_quantiles else 0]
        law = {name: float(value) for name, value in law_values(track).items()}
        row = {"quantile": quantile, "scale": law.pop("scale", np.nan) * scale_unit(problem)}
        row["skewness"] = law.pop("skewness", 0.0 if problem.options.for_quantiles else np.nan)
        if smoothed is not None and quantile is not None:
            residual = (y - smoothed.mean[index])[seen]
            row |= {
                "coverage": float(np.mean(residual < 0)),
                "check_loss": float(check_loss(residual, quantile).mean()),
            }
        row |= {"converged": dispatch.converged(track), "log_evidence": log_evidence(problem, track)} | law
        row |= {name: np.asarray(track.info[name]).item() for name in _DIAGNOSTICS if name in track.info}
        if "ess" in track.online:
            row["ess"] = float(track.online["ess"].min())
        rows.append({name: value for name, value in row.items() if value is not None and value == value})
    return rows


def _remedy(problem: Problem) -> str:
    if problem.options.likelihood == "exal":
        return "Use likelihood='al' for a calibrated one."
    if problem.options.method != "ep":
        return "Use method='ep' for a calibrated one."
    if not problem.layout.hyperparameters().open:
        return "Leave the discounts and sds out, so that they are tuned."
    return "Tuned one step ahead, a path can chase the data. For a steadier one, add Memory() or raise tune_horizon."


def _link_doubts(problem: Problem, track: Track) -> list[str]:
    options, found = problem.options, []
    if options.likelihood not in FAMILIES:
        return []
    if (sd := link_scale.tuned_level_sd(problem, track)) > _WILD_SD:
        found.append(f"The level's sd was tuned to {sd:.3g} on the link scale, so forecasts explode. Give the sd")
    if options.method == "filter" and not options.monitor and track.online:
        from dqlm_jax.result.predictive import far_out

        # The conjugate filter has thin tails, so it takes many steps to follow a jump, and its smoother inherits that.
        seen = np.flatnonzero(~np.isnan(problem.y))
        y, size = problem.y[seen], problem.sizes(problem.series)[seen]
        f, q = (track.online[name][seen].astype(float) for name in ("mean", "variance"))
        if len(far := seen[far_out(track.law, y, f, q, size, _FALSE_ALARMS / len(seen))]):
            found.append(
                f"At {show(problem.series.time[far[0]])} a value lies far beyond its forecast ({len(far)} in all), and "
                "the filter follows such a jump too slowly. Use method='nuts' or monitor=True"
            )
    dispersed = " Counts that vary more than their mean need 'negative_binomial'." * (options.likelihood == "poisson")
    return [f"{reason}, or mark spikes and jumps with an Intervention.{dispersed}" for reason in found]


def odd_coverage(y: np.ndarray, mean: np.ndarray, sd: np.ndarray, p: float, sds: float = 3) -> float | None:
    """The share of `y` below a fitted quantile, if it is further from `p` than chance would put it."""
    seen = ~np.isnan(y)
    residual, count = (y - mean)[seen], int(seen.sum())
    # With ties, a share can jump past the quantile.
    slack = 2 * sd[seen] if len(np.unique(y[seen])) < 0.5 * count else 0.0
    below, at_most = np.mean(residual < -slack), np.mean(residual <= slack)
    allowed = 0.01 + sds * np.sqrt(p * (1 - p) / count)
    return None if below - allowed <= p <= at_most + allowed else float(np.mean(residual < 0))


def doubts(problem: Problem, tracks: tuple[Track, ...], smoothed: Band | None) -> tuple[str, ...]:
    """Every reason to doubt the fit. One that several quantiles share is given once."""
    y, seen = problem.series.y, ~np.isnan(problem.y)
    count = int(seen.sum())
    found: dict[str, list[str]] = {}
    if (code := fill_value(y)) is not None:
        remedy = f"If it is, make it NaN, or pass --na-values={code:g}."
        found[f"The value {code:g} looks like a code for missing data. {remedy}"] = []
    if problem.wild.any():
        at = show(problem.series.time[int(problem.wild.argmax())])
        found[f"Values over a thousand ranges from the rest, first at {at}, were moved to the edge of the rest."] = []
    for index, track in enumerate(tracks):
        reasons = dispatch.doubts(problem, track) + _link_doubts(problem, track)
        p = problem.quantiles[index] if problem.options.for_quantiles else None
        if p is not None and smoothed is not None:
            if count * min(p, 1 - p) < 3:
                reasons.append(
                    f"Too extreme for {count} observations: under 3 are expected beyond it, so it rests on the model."
                )
            elif (share := odd_coverage(y, smoothed.mean[index], smoothed.sd[index], p)) is not None:
                reasons.append(f"The coverage is off: {share:.1%} of the data lie below the fit. {_remedy(problem)}")
        for reason in reasons:
            found.setdefault(reason, []).extend([] if p is None else [f"{p:g}"])
    return tuple(f"Quantile {', '.join(levels)}: {reason}" if levels else reason for reason, levels in found.items())


def describe(problem: Problem, table: pd.DataFrame | None, warnings: tuple[str, ...]) -> str:
    series, options = problem.series, problem.options
    missing = int(np.isnan(series.y).sum())
    lines = [
        f"Fit of {series.name}: {len(series):,} steps ({series.calendar}), "
        f"{show(series.time[0])} to {show(series.time[-1])}" + f", {missing:,} missing" * bool(missing),
        f"Model: {problem.layout.model!r}",
        f"Likelihood {options.likelihood!r}, method {options.method!r}"
        + ("" if problem.power is None else f", Box-Cox power {problem.power:g}"),
        "Updated; summary() smooths it again."
        if table is None
        else table.to_string(index=False, max_rows=12, float_format="{:.4g}".format),
    ]
    return "\n".join(lines + [f"Warning: {warning}" for warning in warnings])
