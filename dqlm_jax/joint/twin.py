"""The twin of a joint model, on which its hyperparameters are chosen: for a quantile, the same under normal errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.pilot import Pilot, noise_of
from dqlm_jax.data.scaling import tame
from dqlm_jax.families.common.family import Clues, Free
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.normal import Normal
from dqlm_jax.joint import evidence, guesses, seating, weather
from dqlm_jax.joint.design import DIFFUSION, DRIFT, LENGTH
from dqlm_jax.joint.engine import Seated, Track
from dqlm_jax.joint.evidence import Tuned, Unknown
from dqlm_jax.joint.levels import FIELD
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.joint.weather import Weather
from dqlm_jax.model.keys import SD, Key, Params
from dqlm_jax.multivariate.basis import SpatialBasis, spread_over
from dqlm_jax.statespace.smoother import Smoothed

_ENOUGH, _WORK, _FEWEST_FUNCTIONS, _MOST_STATES = 0.999, 1e9, 12, 160
"""Unless its rank is given, a basis has that share of the field's variance, or as many functions as a pass of that much
work allows, within the last two figures."""
_MOST_SITES, _GRADIENTS = 100, 4
"""A transition is estimated from so many sites, on a basis that costs that many times less."""
_ROUNDS, _MATERIAL = 3, 0.2
"""The series' sizes are found again so many times. If their logs move by more than that, the model is tuned again."""
_CALM = 5.0
"""In sds. A quantile feels only which side an error is on, so its twin is not to be led by larger ones."""


class Twin(NamedTuple):
    problem: JointProblem
    """With the series' sizes and the basis."""
    track: Track
    signal: Smoothed
    weather: Weather | None


def _with_values(problem: JointProblem, y: Values) -> JointProblem:
    other = replace(problem)
    vars(other).update(y=y)
    return other


def _with_basis(problem: JointProblem, params: Params, effort: float = 1.0) -> JointProblem:
    if (space := problem.brief.space) is None:
        return problem
    states = np.arange(_MOST_STATES + 1.0)
    affordable = states[len(problem) * seating.work(len(space.sites), 0, states) <= _WORK / effort][-1]
    most = max(int(affordable) // sum(level.size for level in problem.levels if level.kind == FIELD), _FEWEST_FUNCTIONS)
    enough = _ENOUGH if space.rank is None and len(space.sites) > most else 1.0
    return replace(problem, basis=SpatialBasis.of(space.sites, float(params[LENGTH]), space.rank or most, enough))


def _first_law(problem: JointProblem, noise: float, y: Values) -> ObservationLaw:
    if problem.labels:
        return Normal(noise)
    pilot = Pilot(np.zeros(2), noise, 0.0, 0.0)
    return problem.family.first_law(
        Clues(pilot, lambda: pilot.errors, y, problem.units, problem.options.placement), 0.5
    )


def _tuned(
    problem: JointProblem, glance: guesses.Glance, law: ObservationLaw, start: Params | None, sizing: bool
) -> tuple[Tuned, Weather | None]:
    """On small panels. A threshold is tuned again with weather in the model, and keeps it if the evidence is clear."""
    options, surveys = problem.options, weather.applies(problem)
    levels = (*problem.levels, *(weather.levels(problem) if surveys else ()))
    panels = seating.small_panels(problem, levels)
    count = int(panels.seated(problem.seen, False).sum())
    unknown = guesses.of_levels(problem, problem.levels, glance, count) | guesses.of_space(problem)
    still = {key: unknown.pop(key).guess for key in (DRIFT, DIFFUSION) if key in unknown}
    if unknown or surveys or not problem.labels:
        unknown |= guesses.of_law(problem, law, glance, count)
    if not unknown and not surveys:
        return Tuned(still, law, 0.0), None
    more = evidence.arguments(problem, levels, panels, False)

    def search(extra: dict[Key, Unknown], start: Params | None) -> Tuned:
        steps, placement = options.tune_steps, options.placement
        return evidence.maximised(evidence.log_evidence, unknown | extra, law, more, placement, steps, start)

    found, chosen = search(weather.unknowns(problem, glance, count, False) if surveys else {}, start), None
    if surveys and not sizing:
        # From a quick level the search would never find that it is weather.
        slow = {key: own.guess / len(problem) ** 0.5 for key, own in unknown.items() if key.name == SD}
        other = search(
            weather.unknowns(problem, glance, count, True),
            {key: found.params[key] for key in unknown if key.owner} | slow,
        )
        if weather.is_clear(other.log_evidence - found.log_evidence, panels):
            found, chosen = other, Weather.of(problem, other.params, other.law)
    return found._replace(params=still | {key: x for key, x in found.params.items() if key in unknown}), chosen


def _with_transition(problem: JointProblem, glance: guesses.Glance, found: Tuned) -> Tuned:
    """A few sites are no Markov process once the field moves between them, so this is tuned on the basis."""
    if (space := problem.brief.space) is None or not space.moves:
        return found
    members = spread_over(space.sites, _MOST_SITES)
    problem = _with_values(_with_basis(problem, problem.given | found.params, _GRADIENTS), problem.y)
    count = int(problem.seen[:, members].sum())
    unknown = guesses.of_levels(problem, problem.levels, glance, count) | guesses.of_space(problem)
    unknown |= guesses.of_law(problem, found.law, glance, count)
    if not unknown:
        return found
    some = seating.whole(problem, problem.given | found.params, members)
    more, options = evidence.arguments(problem, problem.levels, some, True), problem.options
    return evidence.maximised(
        evidence.log_evidence, unknown, found.law, more, options.placement, options.tune_steps, found.params
    )


def _smoothed(problem: JointProblem, track: Track, rough: Values) -> tuple[Track, Smoothed]:
    seated = Seated(problem, seating.whole(problem, track.params))
    return seated.fitted([track], [(np.nan_to_num(rough), np.ones_like(rough))], Free())[0]


def twin_of(problem: JointProblem) -> Twin:
    family, y = problem.family, problem.y
    sized = family.located and family.given_scale is None
    if problem.labels:
        y = np.array([tame(own) for own in y.T]).T
    rough = y if family.located else np.asarray(family.on_signal_scale(y, problem.size, None))
    glance = guesses.Glance.of(rough)
    # A stuck series would have no error at all, and so would hold the shared states still.
    varies = problem.related.varies.astype(float)
    problem = replace(problem, relative=guesses.relative_sizes(glance.errors, varies)) if sized else problem
    law, start = _first_law(problem, glance.noise(problem.relative), rough), None
    # Under sizes that are only guessed, weather would pass for the better account of the noise. So they come first.
    for sizing in (True, False, False) if sized and weather.applies(problem) else (False, False):
        found, climate = _tuned(_with_values(problem, y), glance, law, start, sizing)
        found = found if climate or sizing else _with_transition(_with_values(problem, y), glance, found)
        params = problem.given | found.params
        problem, before, calmed = _with_basis(problem, params), problem.relative, 0.0
        track = Track(params, found.law, np.ones(len(problem.levels)), tuned=bool(np.isfinite(found.log_evidence)))
        track = weather.allowed_for(problem, track, climate, None)
        for _ in range(_ROUNDS if sized or problem.labels else 0):
            signal = _smoothed(_with_values(problem, y), track, rough)[1]
            spread = np.sqrt(1 + signal.cavity_variance / track.law.noise_variance(y, problem.size))
            errors = np.asarray((y - signal.cavity_mean) / spread)
            relative = guesses.relative_sizes(errors, varies / spread**2) if sized else problem.relative
            if problem.labels:
                reach = _CALM * noise_of((errors / relative)[~np.isnan(y)]) * relative
                excess = np.nan_to_num(errors - errors.clip(-reach, reach)) * spread
                y, calmed = (
                    y - excess,
                    calmed + float((excess**2 / relative**2).sum() / np.nansum((errors / relative) ** 2 + 1e-300)),
                )
            moved, problem = np.abs(np.log(relative / problem.relative)).max(), replace(problem, relative=relative)
            if moved < _MATERIAL:
                break
        if not sizing and np.abs(np.log(problem.relative / before)).mean() < _MATERIAL and calmed < _MATERIAL:
            break
        law, start = found.law, found.params
    return Twin(problem, *_smoothed(_with_values(problem, y), track, rough), climate)
