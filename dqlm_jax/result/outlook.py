"""What a fit knows of its signal at a run of times, beyond a mean and a variance. Units are standardised."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.classical.multiprocess import Regimes
from dqlm_jax.data.series import Series
from dqlm_jax.methods import horizons, shocks
from dqlm_jax.methods.dispatch import check_finite
from dqlm_jax.methods.options import COUNTS
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.model.memory import STALE


class Cases(NamedTuple):
    """Histories of jumps and outliers, one row each. Given one, the signal and the error are normal."""

    weights: np.ndarray
    variances: np.ndarray
    noise: np.ndarray
    """Multiplies the variance of the error."""


@dataclass(frozen=True)
class Outlook:
    mean: np.ndarray
    variance: np.ndarray
    settled: Any = 0.0
    """Under a count family, the part of the variance that the observations shaped. The rest is normal noise."""
    nearest: Any = np.inf
    """The variance one step ahead."""
    ratio: Any = 1.0
    dof: np.ndarray | None = None
    """A learned variance multiplies all others by `ratio`, which rests on these degrees of freedom."""
    cases: Cases | None = None
    tail: float = np.inf
    """The degrees of freedom of a Student-t evolution."""

    def widened(self, shift: Any, variance: Any) -> Outlook:
        cases = self.cases and self.cases._replace(variances=self.cases.variances + variance)
        return replace(self, mean=self.mean + shift, variance=self.variance + variance, cases=cases)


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


def _plain(problem: Problem, series: Series, record: dict[str, Any], learned: dict[str, Any]) -> Outlook:
    mean, variance = (np.asarray(record[name], float) for name in ("mean", "variance"))
    own = {name: learned[name] + np.zeros(len(mean)) for name in ("ratio", "dof") if name in learned}
    return Outlook(mean, variance + _unseen(problem, series), **own)


def _held(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each time's value if it was observed, and otherwise that of the last that was; 0 before the first."""
    return np.append(0.0, values)[np.maximum.accumulate(np.where(seen, np.arange(1, len(seen) + 1), 0))]


def _variances_after(problem: Problem, track: Track, record: dict[str, Any]) -> np.ndarray:
    """The signal's variance just after the last observation, at each of the latest times, which `record` covers."""
    from dqlm_jax.result.families import observation

    rows = slice(len(problem) - len(record["mean"]), None)
    y, f, q = problem.y[rows], record["mean"].astype(float), record["variance"].astype(float)
    after = observation(track.law).variance_after(np.nan_to_num(y), f, q, problem.sizes(problem.series)[rows])
    return _held(after, ~np.isnan(y))


def _settling(outlook: Outlook, track: Track, last: Any) -> Outlook:
    """`last` is the signal's variance just after the last observation.

    An sd adds normal noise. A discount only widens what there is, so once that is one-sided, as it is when under
    one count is behind it and the variance passes 1, what it adds is one-sided too.
    """
    last = np.minimum(last, outlook.variance)
    share = -np.expm1(-(last**2)) * any(key.endswith(".discount") for key in track.params)
    return replace(outlook, settled=last + share * (outlook.variance - last))


def smoothed(problem: Problem, track: Track) -> Outlook:
    outlook = _plain(problem, problem.series, track.smooth, learned_variance(problem, track))
    if problem.options.likelihood not in COUNTS:
        return outlook
    return _settling(outlook, track, _held(outlook.variance, ~np.isnan(problem.y)))


def one_step(problem: Problem, track: Track, record: dict[str, Any], last: int | None = None) -> Outlook:
    """For the `last` times, by default all, of a filter's `record` of the latest ones."""
    rows = slice(-(last or len(record["mean"])), None)
    tail = {name: part[rows] for name, part in record.items()}
    outlook, law = _plain(problem, problem.series[rows], tail, tail), track.law
    if problem.options.likelihood in COUNTS:
        return _settling(outlook, track, np.append(0.0, _variances_after(problem, track, record)[:-1])[rows])
    if isinstance(law, Regimes):
        jump = law.jump[:, problem.layout.level] * law.scale**2
        variances = np.maximum(outlook.variance + (jump - law.chance @ jump)[:, None], 0)
        return replace(outlook, cases=Cases(law.chance, variances, law.noise[:, None]))
    return outlook


def _last_variance(problem: Problem, track: Track) -> float:
    last = np.flatnonzero(~np.isnan(problem.y))[-1]
    if len(problem) - last <= len(track.online.get("mean", ())):
        latest = {name: track.online[name][last - len(problem) :] for name in ("mean", "variance")}
        return float(_variances_after(problem, track, latest)[-1])
    return float(track.smooth["variance"][last]) if track.smooth else 0.0


def future(jobs: list[Job], series: Series) -> list[Outlook]:
    problem, outlooks = jobs[0].problem, []
    for job, mean, variance in zip(jobs, *horizons.signal_forecasts(jobs, series), strict=True):
        track, record, cases = job.track, {"mean": mean, "variance": variance}, None
        check_finite(problem, series, record)
        if shocks.has_jumps(track):
            record["variance"], variances, noise = shocks.signal_variances(job, series)
            cases = Cases(np.full(len(noise), 1 / len(noise)), variances + _unseen(problem, series), noise)
        outlook = _plain(problem, series, record, track.carry.get("law", {}))
        outlook = replace(outlook, nearest=variance[0], cases=cases, tail=shocks.tail_index(track))
        if problem.options.likelihood in COUNTS:
            outlook = _settling(outlook, track, _last_variance(problem, track))
        if problem.memory is not None:
            offset = horizons.widening(job, np.abs(series.columns[STALE]) + 1)
            outlook = outlook.widened(offset, np.maximum.accumulate(offset**2) / 4)
        outlooks.append(outlook)
    return outlooks
