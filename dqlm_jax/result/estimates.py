"""The smoothed, one-step and forecast bands of a fit, in the data's units.

Under the AL and exAL all three describe the moving quantile. Under a classical family they describe the
quantiles that it implies if any were asked for; if none were, `smoothed` is the mean response and the two
forecasts are of the observation. SciPy is imported only where a law is not normal.
"""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from dqlm_jax.data.series import Series
from dqlm_jax.methods.options import LOCATION
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.result import outlook as outlooks
from dqlm_jax.result.bands import Band, tail_of, to_data
from dqlm_jax.result.outlook import Cases, Outlook

if TYPE_CHECKING:
    from dqlm_jax.result.predictive import Integrated, Mixture
    from dqlm_jax.result.signal_law import SignalLaw

_ONE_SD = NormalDist().cdf(-1)


def link_law(law: Any, outlook: Outlook, size: np.ndarray) -> SignalLaw:
    """The law of a generalised linear family's signal."""
    from dqlm_jax.result.families import observation
    from dqlm_jax.result.signal_law import SignalLaw

    settled = outlook.settled + np.zeros_like(outlook.mean)
    return SignalLaw(outlook.mean, outlook.variance, observation(law).third_cumulant(outlook.mean, settled, size))


def observation_law(problem: Problem, law: Any, outlook: Outlook, size: np.ndarray) -> Mixture | Integrated:
    """The predictive law of each standardised observation, under a classical family."""
    from dqlm_jax.result.families import generalised
    from dqlm_jax.result.predictive import Integrated, observation_mixture

    if problem.options.likelihood in LOCATION:
        return observation_mixture(law, outlook, size)
    return Integrated(generalised(law), link_law(law, outlook, size), size)


def _signal_band(outlook: Outlook, level: float) -> Band:
    """Of a signal in the data's own units."""
    if outlook.dof is None and outlook.cases is None:
        return Band.normal(outlook.mean, outlook.variance, level)
    from dqlm_jax.result.predictive import signal_mixture, variance_factor

    law, tail = signal_mixture(outlook), tail_of(level)
    variance = law.variance * (1.0 if outlook.dof is None else variance_factor(outlook.dof))
    return Band(outlook.mean, np.sqrt(np.where(law.tail > 2, variance, np.inf)), law.ppf(tail), law.ppf(1 - tail))


def _points(problem: Problem, law: Any, outlook: Outlook, size: np.ndarray, level: float) -> list[np.ndarray]:
    """The signal's median, the ends of its central 68%, and those of its interval."""
    chances = (0.5, _ONE_SD, 1 - _ONE_SD, tail_of(level), 1 - tail_of(level))
    if problem.options.likelihood not in LOCATION:
        signal = link_law(law, outlook, size)
        return [signal.ppf(u) for u in chances]
    return [outlook.mean, *_signal_band(outlook, 1 - 2 * _ONE_SD)[2:], *_signal_band(outlook, level)[2:]]


def _implied(
    problem: Problem, law: Any, points: list[np.ndarray], size: np.ndarray, estimate: np.ndarray | None = None
) -> Band:
    """The family's quantiles. Their intervals carry the uncertainty of the signal."""
    from dqlm_jax.result.families import observation

    given = observation(law)
    mean, below, above, *ends = (np.array([given.ppf(p, x, size) for p in problem.quantiles]) for x in points)
    mean = mean if estimate is None else estimate
    with np.errstate(invalid="ignore"):
        sd = np.nan_to_num(np.abs(above - below) / 2, nan=np.inf, posinf=np.inf)
    band = Band(mean, sd, np.minimum.reduce([*ends, mean]), np.maximum.reduce([*ends, mean]))
    return band.uncrossed().in_data_units(problem)


def _stacked(bands: list[Band]) -> Band:
    return Band(*(np.array(parts, float) for parts in zip(*bands, strict=True)))


def _draws(problem: Problem, track: Track) -> np.ndarray | None:
    """A sampler's draws of the signal, one row each."""
    sampled = "r_hat" in track.info and problem.memory is None
    return track.draws["paths"]["path"].reshape(-1, len(problem)).astype(float) if sampled else None


def _limits(draws: np.ndarray, mean: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.quantile(draws, [tail_of(level), 1 - tail_of(level)], axis=0)
    return np.minimum(lower, mean), np.maximum(upper, mean)


def _smoothed_signal(problem: Problem, track: Track, level: float) -> Band:
    band, draws = _signal_band(outlooks.smoothed(problem, track), level), _draws(problem, track)
    return band if draws is None else Band(band.mean, band.sd, *_limits(draws, band.mean, level))


def _mean_under_transform(problem: Problem, track: Track, outlook: Outlook, points: list[np.ndarray]) -> Band:
    """The mean of an observation with normal errors, as the signal is unknown and as it is at each of `points`."""
    law, size, still = track.law, problem.sizes(problem.series), np.zeros_like(outlook.mean)

    def mean(signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
        cases = None
        if problem.options.method == "multiprocess":
            cases = Cases(law.chance, variance[None], law.noise[:, None])
        known = replace(outlook, mean=signal, variance=variance, cases=cases)
        return observation_law(problem, law, known, size).moments(problem)[0]

    below, above, lower, upper = (mean(point, still) for point in points[1:])
    with np.errstate(invalid="ignore"):
        sd = np.nan_to_num((above - below) / 2, nan=np.inf, posinf=np.inf)
    return Band(mean(outlook.mean, outlook.variance), sd, lower, upper)


def smoothed(problem: Problem, tracks: tuple[Track, ...], level: float) -> Band:
    options, track = problem.options, tracks[0]
    averages = options.likelihood == "normal" and problem.power is not None
    if options.for_quantiles or (options.likelihood in LOCATION and not problem.quantiles and not averages):
        return _stacked([_smoothed_signal(problem, own, level) for own in tracks]).uncrossed().in_data_units(problem)
    from dqlm_jax.result.families import observation

    outlook, size, draws = outlooks.smoothed(problem, track), problem.sizes(problem.series), _draws(problem, track)
    points = _points(problem, track.law, outlook, size, level)
    if draws is not None:
        points[3:] = _limits(draws, outlook.mean, level)
    if problem.quantiles:
        return _implied(problem, track.law, points, size * np.sqrt(outlook.ratio))
    if averages:
        return _stacked([_mean_under_transform(problem, track, outlook, points)])
    given = observation(track.law)
    if draws is None:
        mean, sd = given.response_moments(link_law(track.law, outlook, size))
    else:
        mean, sd = given.response(draws).mean(0), given.response(draws).std(0)
    return _stacked([Band(mean, sd, given.response(points[3]), given.response(points[4]))])


def _predicted(problem: Problem, tracks: tuple[Track, ...], each: list[Outlook], series: Series, level: float) -> Band:
    if problem.options.for_quantiles:
        return _stacked([_signal_band(outlook, level) for outlook in each]).uncrossed().in_data_units(problem)
    law, outlook, size = tracks[0].law, each[0], problem.sizes(series)
    predictive = observation_law(problem, law, outlook, size)
    if problem.quantiles:
        estimate = np.array([predictive.ppf(p) for p in problem.quantiles])
        points = _points(problem, law, outlook, size, level)
        return _implied(problem, law, points, size * np.sqrt(outlook.ratio), estimate)
    limits = (to_data(problem, predictive.ppf(u)) for u in (tail_of(level), 1 - tail_of(level)))
    return _stacked([Band(*predictive.moments(problem), *limits)])


def one_step(
    problem: Problem, tracks: tuple[Track, ...], records: list[dict[str, Any]], level: float, last: int | None = None
) -> Band:
    """For the `last` times, by default all. The filter's `records` cover at least those."""
    each = [outlooks.one_step(problem, track, record, last) for track, record in zip(tracks, records, strict=True)]
    return _predicted(problem, tracks, each, problem.series[-len(each[0].mean) :], level)


def forecast(jobs: list[Job], future: Series, level: float) -> Band:
    return _predicted(jobs[0].problem, tuple(job.track for job in jobs), outlooks.future(jobs, future), future, level)
