"""Every reason to doubt a fit, or a forecast from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.options import either
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.bands import Band
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.calendar import show
from dqlm_jax.data.fills import fill_doubt
from dqlm_jax.data.scaling import median_of
from dqlm_jax.data.series import Series
from dqlm_jax.engines.choosing import engines_for
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.families.registry import DEFAULT
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import regressors
from dqlm_jax.result.events import heaped
from dqlm_jax.threshold.automatic import WHOLE_CYCLE
from dqlm_jax.threshold.climate import dependence_of

COVERAGE_SDS, _COVERAGE_SLACK = 3, 0.01
"""A share is off when it misses by this many binomial sds, and by that much more, so that a long series may pass."""
FEWEST_BEYOND = 3
"""With fewer values expected beyond a quantile, the data cannot place it or check it."""
_MODELLED_TAIL = 0.025
"""Down to here the bank's prior shape holds its share on short series, and needs no values beyond it."""
_FORECAST_SDS, _GROSS_MISS = 5, 0.1
"""The bank corrects itself as it goes, so only a miss of so many binomial sds, and of that size, says it cannot."""
_EXACT = 0.02
"""In sds of the series. Forecasts this close are of values with no noise, and the side that they fall on is moot."""
_DISTINCT, _TIE_SDS = 0.5, 2
"""With under this share of distinct values, those within that many sds of the fit count on either side."""
_WILD = 0.02
"""This share of the errors at each end is pulled in, so that a few outliers do not decide their correlation."""
_DEPENDENT = 1.8
"""If so many values are worth one independent one, a 95% band that ignores it holds about 85%."""
_FEWEST_SPELLS, _LONG_SPELL = 8, 12
"""A record of fewer spells of weather, each of more steps than that, may as well be one of a level that wanders."""
_ASTRAY = 100
"""In ranges of the data. A vague prior leaves no smoothed path so far out."""
_FORECAST_SLACK, _LEAST_SLACK = 0.5, 0.02
"""A forecast fails its share if on average it misses by this part of the tail beyond it, and by at least that."""


def _remedy(problem: Problem) -> str:
    if problem.family.advice:
        return problem.family.advice
    if not problem.engine.calibrates and not problem.layout.hyperparameters.priors:
        methods = either(engine.name for engine in engines_for(type(problem.family)) if engine.calibrates)
        return f"Use method={methods} for a calibrated one."
    if not problem.layout.hyperparameters.open:
        return "Leave the discounts and sds out, so that they are tuned."
    if problem.is_threshold:
        given = "Leave the scale out" if problem.family.given_scale else "Give the model a Trend"
        first = f"{given}. " * (problem.family.given_scale is not None or problem.layout.level is None)
        return f"{first}A series that ties at a limit needs bounds, and a very skewed one a transform."
    return 'A forecast can chase the data. For a steady path use target="threshold", or else add Memory().'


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
    share, allowed = np.count_nonzero(residual < 0) / count, _COVERAGE_SLACK + sds * (p * (1 - p) / count) ** 0.5
    if abs(share - p) <= allowed:
        return None
    # With ties, a share can jump past the quantile.
    slack = _TIE_SDS * sd[seen] if len(np.unique(y[seen])) < _DISTINCT * count else 0.0
    below, at_most = np.mean(residual < -slack), np.mean(residual <= slack)
    return None if below - allowed <= p <= at_most + allowed else float(share)


def _pulls(posterior: Posterior) -> Values | None:
    """Which way each observation pulls the path. The bands take these to be independent."""
    problem, signal = posterior.problem, posterior.signal
    if not problem.family.located:
        return None if (scores := signal.scores()) is None else np.asarray(scores, float)[problem.seen]
    y = problem.y[problem.seen]
    errors, sd = y - np.asarray(signal.mean)[problem.seen], np.sqrt(np.asarray(signal.variance)[problem.seen])
    if not problem.labels:
        return np.asarray(np.clip(errors, *np.quantile(errors, [_WILD, 1 - _WILD])))
    # A path that hovers about a heap makes runs of hits by itself.
    return np.where(heaped(y) & (np.abs(errors) < _TIE_SDS * sd), np.nan, errors < 0)


def _dependence_doubt(posterior: Posterior) -> list[str]:
    problem = posterior.problem
    if posterior.job.holds_scale or problem.plan is not None:
        return []
    if (pulls := _pulls(posterior)) is None or dependence_of(pulls) < _DEPENDENT:
        return []
    if not problem.labels:
        remedy = f"Add Autoregressive() to the model, or fit quantiles under likelihood={DEFAULT!r}."
    elif problem.is_threshold:
        remedy = (
            f"With target='threshold', likelihood={DEFAULT!r}, and the scale and the sds left out, they allow for it."
        )
    else:
        remedy = 'Use target="threshold", which allows for it, or add Memory().'
    return [f"The bands assume independent errors, but these are autocorrelated, so they are too narrow. {remedy}"]


def _threshold_doubts(posterior: Posterior) -> list[str]:
    """Of what it has been asked to be, whatever the quantile."""
    problem, found = posterior.problem, []
    options, seen = problem.options, np.flatnonzero(problem.seen)
    if problem.model.conditional:
        found.append("Memory and Autoregressive follow the latest values, which a threshold ignores. Leave them out.")
    longest = max((period for period in problem.series.periods or () if period <= len(problem)), default=0)
    if options.baseline is not None and np.ptp(seen) + 1 < WHOLE_CYCLE * longest:
        found.append(
            f"The baseline is shorter than the calendar's cycle of {longest:g} steps, and misses some seasons."
        )
    tuned = set(problem.layout.level_sds) & set(problem.layout.hyperparameters.open)
    if posterior.job.climate is not None and tuned and options.timescale is None:
        ranks = (problem.y - posterior.signal.mean)[seen].argsort().argsort().astype(float)
        if dependence_of(ranks) > max(len(seen) / _FEWEST_SPELLS, _LONG_SPELL):
            found.append(
                "The series stays to one side of this threshold for much of the record, so its weather cannot be told "
                'from its climate. Give a timescale, mark jumps with an Intervention, or use target="forecast".'
            )
    return found


def _coverage_doubt(problem: Problem, index: int, smoothed: Band, one_step: Callable[[], Band]) -> list[str]:
    """A forecast's smoothed path has seen its own data, so it is judged by its one-step forecasts."""
    y, p = np.where(problem.seen, problem.series.y, np.nan), problem.quantiles[index]

    def share_of(band: Band, sds: float = COVERAGE_SDS) -> float | None:
        return odd_coverage(y, band.mean[index], band.sd[index], p, sds)

    if problem.plan is not None:
        if (share := share_of(one_step(), _FORECAST_SDS)) is None or abs(share - p) < _GROSS_MISS:
            return []
        if np.nanmedian(np.abs(y - one_step().mean[index])) < _EXACT * np.nanstd(y):
            return []
        return [
            f"The coverage is off: {share:.1%} of the data lie below their one-step forecasts. "
            "If the series has a season that its calendar lacks, or depends on something else, give a model or X."
        ]
    if (share := share_of(smoothed)) is None or not (problem.is_threshold or share_of(one_step()) is not None):
        return []
    return [f"The coverage is off: {share:.1%} of the data lie below the fit. {_remedy(problem)}"]


def _labelled(found: Iterable[tuple[float | None, str]]) -> tuple[str, ...]:
    """A reason that several quantiles share is given once."""
    levels: dict[str, list[str]] = {}
    for p, reason in found:
        levels.setdefault(reason, []).extend([] if p is None else [f"{p:g}"])
    return tuple(f"Quantile {', '.join(own)}: {reason}" if own else reason for reason, own in levels.items())


def doubts(posteriors: Sequence[Posterior], smoothed: Band | None, one_step: Callable[[], Band]) -> tuple[str, ...]:
    problem = posteriors[0].problem
    y, count = np.where(problem.seen, problem.series.y, np.nan), int(problem.seen.sum())
    found: list[tuple[float | None, str]] = []
    values = y[problem.seen]
    reach = _ASTRAY * np.ptp(values) or np.inf
    astray = [] if smoothed is None else np.abs(smoothed.mean[:, problem.seen] - median_of(values)).max(1) > reach
    found += [(None, reason) for reason in (*problem.series.doubts, fill_doubt(problem.series.y)) if reason]
    if problem.wild.any():
        at = show(problem.series.time[int(problem.wild.argmax())])
        moved = f"Values over a thousand ranges from the rest, first at {at}, were moved to the edge of the rest."
        found.append((None, moved))
    found += [(None, reason) for reason in regressors.doubts(problem)]
    if problem.is_threshold:
        found += [(None, reason) for reason in _threshold_doubts(posteriors[len(posteriors) // 2])]
    for index, posterior in enumerate(posteriors):
        reasons = posterior.doubts() + _jump_doubts(posterior)
        p = problem.quantiles[index] if problem.labels else None
        if p is not None and smoothed is not None:
            if count * min(p, 1 - p) < FEWEST_BEYOND:
                if problem.plan is None or min(p, 1 - p) < _MODELLED_TAIL:
                    reasons.append(
                        f"Too extreme for {count} observations: under {FEWEST_BEYOND} are expected beyond it, "
                        "so it rests on the model."
                    )
            else:
                reasons += _coverage_doubt(problem, index, smoothed, one_step)
            if astray[index]:
                reasons.append("The path runs far outside the data: the filter has diverged. Give larger sds, or none.")
        found += [(p, reason) for reason in reasons + _dependence_doubt(posterior)]
    return _labelled(found)


def _last_error(posterior: Posterior, row: int) -> float:
    """About the threshold, over its size."""
    problem = posterior.problem
    if posterior.smooth is not None:
        mean = posterior.smooth.mean[row]
    else:
        online = narrowed(posterior.online, Online)
        mean = online.mean[max(row - len(problem), -online.steps)]
    return float((problem.y[row] - mean) / problem.sizes(problem.series[row : row + 1])[0])


def held_at_zero(band: Band, y: Values, bounds: Bounds, power: float | None) -> Iterator[str]:
    if bounds.inferred and power is None and (band.mean == 0).any() and np.nanmin(y) > 0:
        yield (
            "The forecast is held at 0, since no value so far is negative. "
            "If the series can be negative, pass bounds=(None, None)."
        )


def forecast_doubts(
    posteriors: Sequence[Posterior], future: Series, outlooks: Sequence[Outlook], band: Band
) -> tuple[str, ...]:
    """A threshold ignores the latest weather, and does not widen as its level grows unsure."""
    problem, failing = posteriors[0].problem, []
    last = int(np.flatnonzero(problem.seen)[-1])
    leads = future.first + np.arange(len(future), dtype=float) - last
    for posterior, outlook, p, mean in zip(posteriors, outlooks, problem.labels or (), band.mean, strict=False):
        if (climate := posterior.job.climate) is not None:
            moved = np.maximum(outlook.variance - outlook.variance[0], 0) / outlook.size**2
            shares = climate.shares(_last_error(posterior, last), leads, moved)
            misses = np.abs(shares - climate.share) * ~problem.bounds.at(mean)
            if misses.mean() > max(_FORECAST_SLACK * min(p, 1 - p), _LEAST_SLACK):
                failing.append(p)
    reason = (
        "This is a threshold, which ignores the latest values, and over these steps it is unlikely to hold its share "
        'of them. To predict them, fit with target="forecast".'
    )
    found: list[tuple[float | None, str]] = [(p, reason) for p in failing]
    found += [(None, doubt) for doubt in regressors.forecast_doubts(problem, future)]
    found += [(None, doubt) for doubt in held_at_zero(band, problem.series.y, problem.bounds, problem.power)]
    if (lost := np.isnan(band.lower) | np.isnan(band.upper)).any():
        first = int(np.atleast_2d(lost).any(0).argmax()) + 1
        found.append((None, f"The forecast broke down numerically, and is NaN at step {first}."))
    return _labelled(found)
