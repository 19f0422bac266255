"""From a joint problem to its tracks: each quantile starts from the twin, and is revised by its own errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.threads import ONE_BLAS_THREAD
from dqlm_jax.data.pilot import Pilot, noise_of, percentiles
from dqlm_jax.data.scaling import tame
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.distributions import host
from dqlm_jax.families.common.family import Clues, Free
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.joint import evidence, seating, weather
from dqlm_jax.joint.engine import Seated, Track
from dqlm_jax.joint.levels import FIELD, SHARED
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.joint.solution import SCORES, JointSolution
from dqlm_jax.joint.twin import Twin, twin_of
from dqlm_jax.model.keys import SD, Params
from dqlm_jax.statespace.smoother import Smoothed
from dqlm_jax.threshold.spectrum import cosines, roughness

_REVISIONS, _MATERIAL = 2, 0.25
"""A track is fitted again, at most so many times, if the log of an sd or of a dependence would change by that much."""
_CLEAR, _GAINS, _SPELLS = 4.0, 40, 4
"""A quantile drifts from its twin if that gains so many nats, at the best of so many gains, among the waves that
outlast that many spells of weather."""
_DOUBT = 0.25
"""A quantile's offsets may differ from the twin's by at least this share of their sampling variance."""


def _drift(sums: Values, terms: int) -> float:
    """The sd of the step of a random walk that lies under the noise in these columns, by Whittle's likelihood."""
    power = (cosines(sums)[1 : terms + 1] ** 2).mean(1)
    if len(power) < _SPELLS or not power.any():
        return 0.0
    gains = np.append(0, np.geomspace(1 / len(sums), 2, _GAINS))
    shapes = 1 + gains[:, None] ** 2 / roughness(np.arange(1.0, len(power) + 1), len(sums))
    noises = (power / shapes).mean(1)
    scores = -sums.shape[1] * (len(power) * np.log(noises) + np.log(shapes).sum(1)) / 2
    best = int(scores.argmax())
    return float(gains[best] * np.sqrt(noises[best])) if scores[best] > scores[0] + _CLEAR else 0.0


def _with_drifts(problem: JointProblem, track: Track, hits: Values) -> Params:
    """A quantile may move where the centre is still, as when the spread changes. Open levels then take more noise."""
    params, noise, rest = dict(track.params), weather.noise_of_law(problem, track.law) ** 0.5, np.nan_to_num(hits)
    terms = int(len(hits) / (_SPELLS * track.dependence[-1] if problem.is_threshold else 1))
    for level in problem.levels:
        keys = [key for key in level.layout.level_sds if key in level.layout.hyperparameters.open]
        if not keys or level.kind == FIELD or (level.kind == SHARED and problem.options.timescale is not None):
            continue
        members = problem.loadings(level.kind)
        means = rest if members is None else rest @ members / members.sum(0)
        rest = rest if members is None else (rest - means @ members.T) * problem.seen
        sds = np.array(params[keys[0]])
        sds[0] = np.hypot(sds[0], noise * _drift(means, terms) / problem.seen.mean())
        params[keys[0]] = sds
    return params


def _with_shapes(problem: JointProblem, params: Params, errors: Values, law: QuantileLaw, shift: float) -> Params:
    """Errors of other shapes set quantiles further apart than centres. The lowest level takes that."""
    counts, p = problem.seen.sum(0), float(law.quantile)
    own = np.array([np.nanquantile(each, p) for each in errors.T[counts > 0]]) - shift * problem.relative[counts > 0]
    chance = np.mean(weather.noise_of_law(problem, law) * (problem.relative**2 / np.maximum(counts, 1))[counts > 0])
    more = max(np.mean(own**2) - chance, _DOUBT * chance / len(own) ** 0.5)
    for level in problem.levels[::-1]:
        for key, (block, _) in level.pooled.items():
            if block.key(SD) in level.layout.level_sds:
                return params | {key: np.sqrt(params[key] ** 2 + more * np.eye(1, len(params[key]))[0])}
    return params


def _of_quantile(twin: Twin, quantile: float) -> Track:
    problem, (_, _, f, q) = twin.problem, twin.signal
    errors = np.asarray((problem.y - f) / np.sqrt(1 + q / twin.track.law.noise_variance(f, problem.size)))
    pooled = (errors / problem.relative)[problem.seen]
    calm, least = tame(pooled), weather.noise_of_law(problem, twin.track.law) ** 0.5 / 2
    pilot, options = Pilot(pooled, max(noise_of(calm[~np.isnan(calm)]), least), 0, 0), problem.options
    clues = Clues(pilot, lambda: percentiles(pooled), problem.y, problem.units, options.placement)
    law, shift = narrowed(problem.family.first_law(clues, quantile), QuantileLaw), float(np.quantile(pooled, quantile))
    params = _with_shapes(problem, twin.track.params, errors, law, shift)
    track = replace(twin.track, params=params, law=law, shift=shift, floor=pilot.floor(quantile))
    return weather.allowed_for(problem, track, twin.weather, None)


def _scores(problem: JointProblem, track: Track, signal: Smoothed) -> Values:
    """Each value's pull on a signal that has not seen it, with a variance of 1 if the law is right."""
    f, q = signal.cavity_mean, signal.cavity_variance
    if isinstance(track.law, QuantileLaw):
        hits = np.where(problem.seen, problem.y > f, np.nan)
        return np.asarray((hits - np.nanmean(hits)) / max(np.nanstd(hits), QUIET))
    precision, shift = track.sites
    spread = np.sqrt(np.maximum(precision, 1e-300) * (1 + precision * q))
    return np.where(problem.seen, (shift - precision * f) / spread, np.nan)


def _revised(twin: Twin, track: Track, signal: Smoothed, last: bool) -> Track:
    problem, scores = twin.problem, _scores(twin.problem, track, signal)
    if not problem.labels:
        return weather.allowed_for(problem, track, twin.weather, scores)
    drifted = replace(track, params=_with_drifts(problem, track, scores))
    # Hits that a quicker level would remove are no sign of weather.
    moves = not last and _differ(track, weather.allowed_for(problem, drifted, twin.weather, None), False)
    return weather.allowed_for(problem, drifted, twin.weather, None if moves else scores)


def _differ(old: Track, new: Track, dependence: bool = True) -> bool:
    pairs = [(old.params[key], value) for key, value in new.params.items() if key.name == SD]
    pairs += [(old.dependence, new.dependence)] * dependence
    return any((np.abs(np.log((a + 1e-300) / (b + 1e-300))) > _MATERIAL).any() for a, b in pairs)


def _with_errors(problem: JointProblem, track: Track, signal: Smoothed) -> Track:
    if not problem.labels:
        return track
    errors, blur = ((problem.y - signal.cavity_mean) / problem.size, signal.cavity_variance / problem.size**2)
    errors, blur = np.asarray(errors)[problem.seen], np.asarray(blur)[problem.seen]
    return replace(track, errors=np.quantile(errors, host.ndtr(SCORES)), blur=float(np.median(blur)))


def solve(problem: JointProblem) -> JointSolution:
    with ONE_BLAS_THREAD:
        twin = twin_of(problem)
    problem, (_, _, f, q) = twin.problem, twin.signal
    seated = Seated(problem, seating.whole(problem, twin.track.params))
    free, found = problem.family.free if problem.labels else Free(), [(twin.track, twin.signal)]
    # Where values count for less, a scale that is calibrated on the way feeds on the shrinkage that it causes.
    held = free if problem.family.scale_by_likelihood else Free()
    if problem.labels:
        tracks = [_of_quantile(twin, quantile) for quantile in problem.labels]
        # Each value starts with the leverage that it has in the twin.
        leverage = q / weather.noise_of_law(problem, twin.track.law)
        cavities = [(f + x.shift * problem.relative, leverage * weather.noise_of_law(problem, x.law)) for x in tracks]
        found = seated.fitted(tracks, cavities, held if twin.weather else free)
    elif twin.weather is not None:
        # The weather is part of the errors again.
        track = replace(twin.track, law=evidence.law_about(problem, twin.track.law, twin.signal))
        found = seated.fitted([weather.allowed_for(problem, track, twin.weather, None)], [(f, q)], Free())
    due = list(range(len(found))) if problem.labels or weather.applies(problem) else []
    # A timescale is an sd over the scale, so it is set once more when that is known.
    paced = problem.options.timescale is not None
    for turn in range(1, _REVISIONS + 1):
        revised = {k: _revised(twin, *found[k], turn == _REVISIONS) for k in due}
        revised = {k: new for k, new in revised.items() if _differ(found[k][0], new) or (paced and turn == 1)}
        if not (due := list(revised)):
            break
        cavities = [(found[k][1].cavity_mean, found[k][1].cavity_variance) for k in due]
        for k, own in zip(
            due, seated.fitted(list(revised.values()), cavities, held if problem.is_threshold else free), strict=True
        ):
            found[k] = own
    tracks = [_with_errors(problem, *own) for own in found]
    return JointSolution.of(seated, tracks, [signal for _, signal in found]).debiased()
