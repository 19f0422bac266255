"""Every reason to doubt a joint fit, or a forecast from it."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from dqlm_jax.data.bands import Band
from dqlm_jax.data.fills import fill_doubt
from dqlm_jax.joint.design import LENGTH
from dqlm_jax.joint.guesses import of_space
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.solution import JointSolution
from dqlm_jax.result.doubts import COVERAGE_SDS, FEWEST_BEYOND, held_at_zero, odd_coverage

_AT_A_LIMIT = 1.05
"""A length scale within this factor of a limit has run into it."""
_FEWEST_SPELLS = 32
"""Errors that stay on one side for longer than this part of the record are no weather, and excuse no miss."""
_CHASING = 0.9
"""Where a signal's variance is under this share of what it would be without its own value, it follows the values."""
_FEWEST_STUCK = 10
"""Fewer values may be equal by chance."""
_QUIET, _SHARED = 0.25, 0.1
"""If series with under that share of the median error have most of the weight, the others' errors should correlate by
less than the second figure."""
_LASTING, _LEAST_LAG = 0.4, 8
"""A forecast's errors should correlate by less after two such spells, and that many steps at least."""


def _coverage(solution: JointSolution) -> Iterator[str]:
    """Of each quantile that some series lies far from, which the overall coverage would hide."""
    problem, own, names = solution.problem, solution.smoothed, solution.problem.related.names
    sds = -NormalDist().inv_cdf(NormalDist().cdf(-COVERAGE_SDS) / len(names))
    y = np.where(problem.seen, problem.related.y, np.nan).T
    for index, (p, track, signal) in enumerate(zip(problem.labels or (), own.tracks, own.signals, strict=False)):
        if (count := problem.seen.sum()) * min(p, 1 - p) < FEWEST_BEYOND:
            yield f"Quantile {p:g}: {count} values are too few to place it. Take a less extreme one."
            continue
        if (chases := np.mean(signal.variance / signal.cavity_variance) < _CHASING) and not problem.is_threshold:
            continue
        band, allowed = solution.band(), sds * np.clip(len(problem) / _FEWEST_SPELLS, 1, track.dependence[-1]) ** 0.5
        shares = {
            name: odd_coverage(values, mean, sd, p, allowed)
            for name, values, mean, sd in zip(names, y, band.mean[index], band.sd[index], strict=True)
            if np.isfinite(values).sum() * min(p, 1 - p) >= FEWEST_BEYOND
        }
        if off := [(name, share) for name, share in shares.items() if share is not None]:
            remedy = (
                'It follows the values too closely for a threshold: give a timescale, or target="forecast".'
                if chases
                else "Give each series more of its own, or fit such series apart."
            )
            yield (
                f"Quantile {p:g}: The coverage is off in {len(off)} of {len(y)} series: {off[0][1]:.1%} of "
                f"{off[0][0]} lies below the fit. {remedy}"
            )


def _misfits(solution: JointSolution) -> Iterator[str]:
    """Of series that do not go with the rest."""
    problem, names = solution.problem, solution.problem.related.names
    if len(stuck := names[~problem.related.varies & (problem.seen.sum(0) >= _FEWEST_STUCK)]):
        yield (
            f"{len(stuck)} of {len(names)} series never change, such as {stuck[0]}. Their fits follow the others and "
            "have the usual errors, so leave them out."
        )
    errors = np.ma.masked_invalid(np.asarray(problem.y - solution.smoothed.signals[0].mean))
    scores, weights = (errors - errors.mean(0)) / errors.std(0), problem.seen.sum(0) / problem.relative**2
    quiet = problem.relative < _QUIET * np.median(problem.relative)
    rest, lag = scores[:, ~quiet], max(2 * len(problem) // _FEWEST_SPELLS, _LEAST_LAG)
    products, pairs = rest.sum(1) ** 2 - (rest**2).sum(1), (rest.count(1) * (rest.count(1) - 1)).sum()
    lagged = (scores[lag:] * scores[:-lag]).compressed()
    if weights[quiet].sum() > weights[~quiet].sum() and _correlate(products.sum() / 2, pairs / 2, _SHARED):
        yield (
            f"The shared states follow the quietest series, such as {names[weights.argmax()]}, and miss a movement "
            'that the others have in common. If the series differ by a factor, use transform="log". Or fit them apart.'
        )
    elif not problem.is_threshold and _correlate(lagged.sum(), len(lagged), _LASTING):
        yield (
            f"Each series' errors are much like those {lag} steps before, so its forecast is poor. "
            "Let each move by itself with own=dq.Trend(1), or give the model any season that it lacks."
        )


def _correlate(total: float, count: float, least: float) -> bool:
    """Whether so many products of standard scores clearly show a correlation above `least`."""
    return bool(total > least * count + COVERAGE_SDS * count**0.5)


def doubts(solution: JointSolution) -> Iterator[str]:
    problem, tracks = solution.problem, solution.smoothed.tracks
    yield from problem.related.frame.doubts
    if doubt := fill_doubt(problem.related.y.T.ravel()):
        yield doubt
    if not all(track.tuned for track in tracks):
        yield "Tuning found no stable filter, so the first guesses were kept. Give sds in place of discounts."
    for quantile, track in zip(problem.labels or (None,), tracks, strict=True):
        if not track.converged:
            which = "The fit" if quantile is None else f"Quantile {quantile:g}: The fit"
            yield f"{which} did not converge in {problem.options.max_iterations} iterations. Raise max_iterations."
    limits = of_space(problem).get(LENGTH)
    if limits is not None and tracks[0].params[LENGTH] < _AT_A_LIMIT * np.asarray(limits.low):
        yield (
            "The length scale ran down to under the distance between neighbours, so these sites say little of the "
            "places between them. Give length_scale, or use dq.fit_hierarchy."
        )
    yield from _misfits(solution) if problem.family.located else ()
    yield from _coverage(solution)


def forecast_doubts(problem: JointProblem, unseen: Related, band: Band) -> list[str]:
    """Of other times or other sites. What any series has shown of a shared column's effect is known to all."""
    related, seen, found = problem.related, np.asarray(problem.seen.any(1)), list[str]()
    for model in (level.layout.model for level in problem.levels):
        past, future = model.timed(related.mean), model.timed(unseen.mean)
        common = (part for part in model if not (related.apart | unseen.apart) & set(part.needs))
        found += [doubt for part in common for doubt in part.unknown_in(past, seen, future)]
    return [*dict.fromkeys(found), *held_at_zero(band, related.y, problem.units.bounds, problem.units.power)]
