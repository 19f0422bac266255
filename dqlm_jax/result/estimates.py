"""The smoothed, one-step and forecast bands of a fit, in the data's units.

Under the AL and exAL all three describe the moving quantile. Under a classical family they describe the
quantiles that it implies if any were asked for; if none were, `smoothed` is the mean response and the two
forecasts are of the observation.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from dqlm_jax.data.series import Series
from dqlm_jax.methods import horizons
from dqlm_jax.methods.dispatch import check_finite
from dqlm_jax.methods.options import LOCATION
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.model.memory import STALE
from dqlm_jax.result.bands import Band, tail_of


def _stacked(records: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([r["mean"] for r in records], float), np.array([r["variance"] for r in records], float)


def _unseen(problem: Problem, series: Series) -> np.ndarray | float:
    """The variance of a quantile that depends on earlier values, where those are missing or yet to come."""
    memory = problem.memory
    if memory is None or memory.recall is None or not memory.mean:
        return 0.0
    return memory.unseen(series.columns) * (1.25 * memory.recall["error"]) ** 2


def learned_variance(problem: Problem, track: Track) -> dict[str, np.ndarray]:
    """The smoothed `ratio` and `dof` of a learned normal variance at each time (West and Harrison, 10.8.4)."""
    last = track.carry.get("law")
    if not last:
        return {}
    delta, seen = float(track.law.forgetting), ~np.isnan(problem.y)
    precision = 1 / np.append(track.online["ratio"][1:], last["ratio"]).astype(float)
    dof = np.append(track.online["dof"][1:], last["dof"]) / delta
    if delta == 1:
        return {"ratio": np.full(len(dof), 1 / precision[-1]), "dof": np.full(len(dof), dof[-1])}
    for t in range(len(dof) - 2, -1, -1):
        kept = delta if seen[t] else 1.0
        precision[t], dof[t] = (
            (1 - kept) * precision[t] + kept * precision[t + 1],
            (1 - kept) * dof[t] + kept * dof[t + 1],
        )
    return {"ratio": 1 / precision, "dof": dof}


def _signal_band(mean: np.ndarray, variance: np.ndarray, learned: dict[str, Any], level: float) -> Band:
    if "dof" not in learned:
        return Band.normal(mean, variance, level)
    from scipy.special import stdtrit

    scale, dof = np.sqrt(variance * learned["ratio"]), np.broadcast_to(learned["dof"], mean.shape)
    reach = -stdtrit(dof, tail_of(level)) * scale
    return Band(mean, scale * np.sqrt(dof / np.maximum(dof - 2, 0.2 * dof)), mean - reach, mean + reach)


def _implied(
    problem: Problem, law: Any, signal: Band, size: np.ndarray, learned: dict[str, Any], predictive: Any = None
) -> Band:
    """The family's quantiles. Their intervals carry the uncertainty of the signal."""
    from dqlm_jax.result.families import conditional

    size = size * np.sqrt(learned.get("ratio", 1.0))
    points = (signal.mean, signal.mean - signal.sd, signal.mean + signal.sd, signal.lower, signal.upper)
    laws = [conditional(law, point[0], size) for point in points]
    mean, below, above, *ends = (np.array([each.ppf(p) for p in problem.quantiles]) for each in laws)
    if predictive is not None:
        mean = np.array([predictive.ppf(p) for p in problem.quantiles])
    return Band(mean, np.abs(above - below) / 2, np.minimum.reduce([*ends, mean]), np.maximum.reduce([*ends, mean]))


@functools.cache
def _hermite_rule() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.hermite_e.hermegauss(24)


def response_band(law: Any, signal: Band) -> Band:
    """Moments of the inverse link of a normal signal."""
    from dqlm_jax.result.families import response

    nodes, weights = _hermite_rule()
    values = response(law, signal.mean[..., None] + signal.sd[..., None] * nodes)
    mean = values @ weights / weights.sum()
    sd = np.sqrt((values - mean[..., None]) ** 2 @ weights / weights.sum())
    return Band(mean, sd, response(law, signal.lower), response(law, signal.upper))


def smoothed(problem: Problem, tracks: tuple[Track, ...], level: float) -> Band:
    mean, variance = _stacked([track.smooth for track in tracks])
    learned = learned_variance(problem, tracks[0])
    band = _signal_band(mean, variance + _unseen(problem, problem.series), learned, level)
    if "r_hat" in tracks[0].info and problem.memory is None:
        paths = [track.draws["paths"]["path"].reshape(-1, len(problem)) for track in tracks]
        lower, upper = np.stack([np.quantile(x, [tail_of(level), 1 - tail_of(level)], axis=0) for x in paths], axis=1)
        band = band._replace(lower=np.minimum(lower, mean), upper=np.maximum(upper, mean))
    if not problem.options.for_quantiles and problem.quantiles:
        band = _implied(problem, tracks[0].law, band, problem.sizes(problem.series), learned)
    elif problem.options.likelihood not in LOCATION:
        band = response_band(tracks[0].law, band)
    return band.uncrossed().in_data_units(problem)


def observation_law(problem: Problem, track: Track, series: Series, moments: dict[str, Any]) -> Any:
    """The predictive law of each standardised observation of `series`, under a classical family."""
    from dqlm_jax.result.families import predictive

    f, q = (np.asarray(moments[name], float) for name in ("mean", "variance"))
    return predictive(track.law, f, q, problem.sizes(series), moments)


def _predicted(problem: Problem, track: Track, series: Series, moments: dict[str, Any], level: float) -> Band:
    law = observation_law(problem, track, series, moments)
    if problem.quantiles:
        signal = _signal_band(*_stacked([moments]), moments, level)
        return (
            _implied(problem, track.law, signal, problem.sizes(series), moments, law).uncrossed().in_data_units(problem)
        )
    with np.errstate(all="ignore"):
        mean, variance = np.broadcast_arrays(*law.stats(), moments["mean"])[:2]
    if not np.isfinite(mean + variance).all():
        # Where a heavy tail leaves a moment undefined, the median and half the central 68% range stand in.
        mean = np.where(np.isfinite(mean), mean, law.ppf(0.5))
        variance = np.where(
            np.isfinite(variance), variance, np.minimum((law.ppf(0.8413) - law.ppf(0.1587)) / 2, 1e150) ** 2
        )
    parts = (mean, np.sqrt(variance), law.ppf(tail_of(level)), law.ppf(1 - tail_of(level)))
    return Band(*(np.asarray(part, float)[None] for part in parts)).in_data_units(problem)


def one_step(
    problem: Problem, tracks: tuple[Track, ...], records: list[dict[str, Any]], series: Series, level: float
) -> Band:
    if not problem.options.for_quantiles:
        return _predicted(problem, tracks[0], series, records[0], level)
    mean, variance = _stacked(records)
    return Band.normal(mean, variance + _unseen(problem, series), level).uncrossed().in_data_units(problem)


def future_moments(jobs: list[Job], future: Series) -> list[dict[str, Any]]:
    mean, variance = horizons.signal_forecasts(jobs, future)
    records = [
        {"mean": m, "variance": v} | job.track.carry.get("law", {})
        for job, m, v in zip(jobs, mean, variance, strict=True)
    ]
    for record in records:
        check_finite(jobs[0].problem, future, record)
    return records


def forecast(jobs: list[Job], future: Series, level: float) -> Band:
    problem, records = jobs[0].problem, future_moments(jobs, future)
    if problem.memory is not None:
        steps = np.abs(future.columns[STALE]) + 1
        for job, record in zip(jobs, records, strict=True):
            offset = horizons.widening(job, steps)
            record |= {
                "mean": record["mean"] + offset,
                "variance": record["variance"] + np.maximum.accumulate(offset**2) / 4,
            }
    return one_step(problem, tuple(job.track for job in jobs), records, future, level)
