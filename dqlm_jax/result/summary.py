"""The summary table of a fit, and the facts that it prints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.bands import Band
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.calendar import show
from dqlm_jax.data.periods import in_words
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.common.engine import Forecaster
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import SCALE, SKEWNESS
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import regressors
from dqlm_jax.result.events import snapped
from dqlm_jax.result.structure import law_values, unit_of


def log_evidence(posterior: Posterior) -> float | None:
    evidence = posterior.log_evidence
    return None if evidence is None else float(evidence + posterior.problem.log_jacobian().sum())


def share_below(y: Values, threshold: Values, p: float) -> tuple[float, float]:
    """With as many of the ties as bring it nearest to `p`; and the share of those ties.

    A true quantile has at most `p` of the data below it, and at least `p` at or below.
    """
    below, ties = float(np.mean(y < threshold)), float(np.mean(y == threshold))
    return float(np.clip(p, below, below + ties)), ties


def _judged(problem: Problem, y: Values, thresholds: Values) -> list[dict[str, object]]:
    """The columns that say how each quantile lies among the data."""
    p = np.array(problem.quantiles)
    near = snapped(y, thresholds, problem.bounds) if problem.labels else thresholds
    below, ties = (y < near).mean(1), (y == near).mean(1) * bool(problem.labels)
    columns = np.clip(p, below, below + ties), ties, check_loss(y - thresholds, p[:, None]).mean(1)
    return [
        {"coverage": share, "ties": tied if ties.any() or problem.ties else None, "check_loss": loss}
        for share, tied, loss in np.array(columns).T.tolist()
    ]


def rows(posteriors: Sequence[Posterior], smoothed: Band | None) -> list[dict[str, object]]:
    problem, found = posteriors[0].problem, []
    y, jacobian, unit = problem.series.y[problem.seen], problem.log_jacobian().sum(), float(unit_of(problem, SCALE))
    judged = _judged(problem, y, smoothed.mean[:, problem.seen]) if smoothed and problem.quantiles else [{}]
    for index, quantile in enumerate(problem.quantiles or [None]):
        posterior = posteriors[index % len(posteriors)]
        law = {key: float(value) for key, value in law_values(posterior).items()}
        row: dict[str, object] = {
            "quantile": quantile,
            "scale": law.pop(SCALE, np.nan) * unit,
            "skewness": law.pop(SKEWNESS, 0.0 if problem.labels else np.nan),
        }
        row |= judged[index % len(judged)]
        if (climate := posterior.job.climate) is not None:
            row["timescale"] = float(climate.timescale)
            row["dependence"] = float(climate.dependence) if climate.holds_scale else None
        evidence = None if posterior.log_evidence is None else float(posterior.log_evidence + jacobian)
        row |= {"converged": posterior.converged, "log_evidence": evidence}
        row |= {str(key): value for key, value in law.items()} | posterior.diagnostics()
        found.append({name: value for name, value in row.items() if value is not None and value == value})
    return found


def _question(posteriors: Sequence[Posterior]) -> str:
    problem = posteriors[0].problem
    if not problem.is_threshold:
        return "Target 'forecast': what the next values will stay under, given the latest ones"
    line, series = "Target 'threshold': what is unusual for the season and the era", problem.series
    if problem.options.baseline is not None:
        first, last = series.time[np.flatnonzero(problem.seen)[[0, -1]]]
        return f"{line.removesuffix(' and the era')}, by the baseline from {show(first)} to {show(last)}"
    if not problem.labels and problem.layout.hyperparameters.open:
        return f"{line}; but its sds are tuned by this likelihood's evidence, so the path may follow the weather"
    if not (scales := sorted(float(p.job.climate.timescale) for p in posteriors if p.job.climate is not None)):
        return line
    ends = (in_words(x, series) if x < 2 * len(series) else "longer than the record" for x in (scales[0], scales[-1]))
    return f"{line}; timescale {' to '.join(dict.fromkeys(ends))}"


def _bounds(problem: Problem, smoothed: Band | None) -> list[str]:
    """Those that were not given are told of only where they act."""
    bounds = problem.bounds
    if not bounds.inferred:
        return [f"Bounds: {bounds}"] if bounds != Bounds() else []
    if smoothed is None or not (held := (smoothed.lower == 0).any(0)).any():
        return []
    return [
        f"Bounds: {bounds}, since no value is negative. That holds the estimate or its band at {held.sum():,} times; "
        "bounds=(None, None) lifts it"
    ]


def facts(posteriors: Sequence[Posterior], smoothed: Band | None) -> list[str]:
    problem = posteriors[0].problem
    series, missing = problem.series, int(np.isnan(problem.series.y).sum())
    return [
        f"Fit of {series.name}: {len(series):,} steps ({series.calendar}), "
        f"{show(series.time[0])} to {show(series.time[-1])}" + f", {missing:,} missing" * bool(missing),
        *series.facts,
        f"Model: {problem.layout.model!r}",
        f"Likelihood {problem.family.name!r}, method {problem.engine.name!r}"
        + ("" if problem.power is None else f", Box-Cox power {problem.power:g}"),
        _question(posteriors),
        *(problem.engine.findings(posteriors) if isinstance(problem.engine, Forecaster) else ()),
        *regressors.facts(problem),
        *_bounds(problem, smoothed),
    ]
