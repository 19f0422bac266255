"""Extending a fit: one-step records, probability transforms and sample paths."""

from __future__ import annotations

from typing import Any

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.data.series import Series
from dqlm_jax.methods import dispatch, horizons, shocks
from dqlm_jax.methods.first_look import first_look
from dqlm_jax.methods.options import COUNTS
from dqlm_jax.methods.problem import Job
from dqlm_jax.model.layout import pad_rows
from dqlm_jax.result import estimates, outlook
from dqlm_jax.result.bands import to_data
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.draws import Sample, replicates


def joined(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return {name: np.concatenate([first[name], part]) for name, part in second.items()} if first else second


def whole_online(jobs: list[Job]) -> list[dict[str, Any]]:
    """One-step records for all times, filtering those that the tracks do not hold."""
    problem, records = jobs[0].problem, [job.track.online for job in jobs]
    lacking = len(problem) - len(records[0].get("mean", ()))
    if not lacking:
        return records
    head = problem.series if lacking == len(problem) else problem.series[:lacking]
    filtered = [track.online for track in dispatch.advance(jobs, head)]
    for record in filtered:
        dispatch.check_finite(problem, head, record)
    return [joined(early, late) if late else early for early, late in zip(filtered, records, strict=True)]


def _cdf(law: Any, y: Array, f: Array, q: Array, size: Array) -> Array:
    return law.cdf(y, f, q, size)


def pit(job: Job, record: dict[str, Any]) -> np.ndarray:
    """The one-step predictive CDF at each observation. For counts it is the midpoint of the jump."""
    problem = job.problem
    if "pit" in record:
        return np.where(np.isnan(problem.y), np.nan, record["pit"])
    if problem.options.for_quantiles:
        span = problem.whole
        f, q = (pad_rows(record[name], len(span.y)) for name in ("mean", "variance"))
        return problem.options.placement.run(_cdf, job.track.law, span.y, f, q, span.size)[: len(problem)]
    before, size = outlook.one_step(problem, job.track, record), problem.sizes(problem.series)
    law, y = estimates.observation_law(problem, job.track.law, before, size), problem.y
    y = np.where(np.isnan(y), np.nanmin(y), y)
    chance = (law.cdf(y) + law.cdf(y - 1)) / 2 if problem.options.likelihood in COUNTS else law.cdf(y)
    return np.where(np.isnan(problem.y), np.nan, np.clip(chance, 0, 1))


def sample_paths(
    jobs: list[Job], future: Series, margins: QuantileDistribution | None, draws: int, seed: int
) -> np.ndarray:
    """Future observations, shape (draw, step). With `margins`, the model supplies only their dependence over time."""
    rng = np.random.default_rng(seed)
    job = min(jobs, key=lambda job: abs(getattr(job.track.law, "quantile", 0.5) - 0.5))
    problem, track = job.problem, job.track
    signal, outliers = shocks.signal_paths(job, future, max(draws, 200), seed)
    if margins is None:
        factor, size = np.ones((len(signal), 1)), problem.sizes(future)
        if problem.options.likelihood in COUNTS:
            signal = estimates.link_law(track.law, outlook.future([job], future)[0], size).reshaped(signal)
        if learned := track.carry.get("law"):
            factor = np.sqrt(learned["ratio"] * learned["dof"] / rng.chisquare(learned["dof"], factor.shape))
            mean = horizons.signal_forecasts([job], future)[0]
            signal = mean + (signal - mean) * factor
        scalars = {"scale": track.law.scale * factor.T} if hasattr(track.law, "scale") else {}
        return to_data(problem, replicates(job, Sample(signal[None], scalars, factor), size * outliers, rng)[0, :draws])
    noise = first_look(problem).noise * rng.normal(size=signal.shape)
    if problem.memory is not None and problem.memory.mean:
        steps = len(future)
        gain = np.fft.rfft(problem.memory.responses(steps), 2 * steps)
        noise = np.fft.irfft(np.fft.rfft(noise, 2 * steps) * gain)[:, :steps]
    ranks = (signal + noise).argsort(0).argsort(0)
    return margins.ppf((ranks + rng.uniform(0.001, 0.999, ranks.shape)) / len(ranks))[:draws]
