"""What a joint threshold allows for: errors that persist, and that neighbouring series share.

Each level gets a latent autoregression, its weather, while the model is tuned. The fit itself has none. Instead each
level counts its values for as much less as that weather implies, or as its own errors show if that is more.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.periods import in_steps
from dqlm_jax.distributions import host
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.joint.design import Seating
from dqlm_jax.joint.engine import Track
from dqlm_jax.joint.evidence import Unknown
from dqlm_jax.joint.guesses import Glance
from dqlm_jax.joint.levels import SHARED, Level
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.model.keys import COEFFICIENTS, DISCOUNT, SD, Key, Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Autoregressive
from dqlm_jax.model.sums import Model
from dqlm_jax.threshold import smoother
from dqlm_jax.threshold.climate import dependence_of
from dqlm_jax.threshold.spectrum import quickest
from dqlm_jax.threshold.survey import FEWEST

_FEWEST_SPELLS = 16
"""What the record holds fewer correlation times of is not weather."""
_FIRST_MEMORY, _FIRST_SHARE, _NONE = 0.5, 0.5, 1e-4
"""Weather is first guessed to have this autocorrelation and that share of the noise's sd. The last stands for none."""
_CLEAR = 4.0
"""Nats that weather must gain in each small panel, since they all show the same shared weather."""
_RESOLVED = 0.01
"""A field's modes with under this share of the first one's variance add little to any band."""
_CHANCE_SDS = 3.5
_NODES = np.polynomial.legendre.leggauss(12)


def applies(problem: JointProblem) -> bool:
    """As for one series, a classical family whose target is only the default is tuned by its evidence alone."""
    family, is_open = problem.family, any(level.layout.hyperparameters.open for level in problem.levels)
    asked = (is_open or family.given_scale is None) and (family.for_quantiles or not problem.options.by_default)
    return problem.is_threshold and asked and problem.seen.any(1).sum() >= FEWEST


def _key(kind: str, name: str) -> Key:
    return Key(f"{kind} weather", name)


def levels(problem: JointProblem) -> list[Level]:
    y = np.ma.masked_invalid(problem.y if problem.family.located else np.zeros(1))
    variance = float((y - y.mean(0)).var()) or 1.0
    layouts = (Layout(Model((Autoregressive(1, prior_cov=variance, name=_key(k, SD).owner),))) for k in problem.kinds)
    return [Level(kind, layout, layout.prior({})) for kind, layout in zip(problem.kinds, layouts, strict=True)]


def unknowns(problem: JointProblem, glance: Glance, count: int, present: bool) -> dict[Key, Unknown]:
    noise, found = glance.noise(problem.relative), {}
    longest = np.exp(-_FEWEST_SPELLS / max(problem.seen.any(1).sum(), 2 * _FEWEST_SPELLS))
    for kind in problem.kinds:
        sd = np.array([max(_FIRST_SHARE * noise, glance.common * (kind == SHARED)) if present else _NONE * noise])
        found[_key(kind, SD)] = Unknown(sd, None if present else sd, None if present else sd, count**0.75)
        found[_key(kind, COEFFICIENTS)] = Unknown(
            np.array([_FIRST_MEMORY * present]), 0, longest * present, count**0.75
        )
    return found


def is_clear(gain: float, panels: Seating) -> bool:
    return bool(gain > _CLEAR * panels.seats.shape[1])


def _modes(problem: JointProblem, kind: str) -> Values | None:
    """Orthonormal patterns over the series that such a level can take, or None for each series by itself."""
    if (loadings := problem.loadings(kind)) is None:
        return None
    vectors, values, _ = np.linalg.svd(loadings, full_matrices=False)
    return np.asarray(vectors[:, (values**2 > _RESOLVED * values[0] ** 2) | (problem.brief.space is None)])


def _members(problem: JointProblem, kind: str, other: str) -> float:
    """The variance that the weather of the level `other` gives one of a level's modes, over that of one series."""
    modes, loadings = _modes(problem, kind), problem.loadings(other)
    if modes is None or loadings is None or problem.kinds.index(other) < problem.kinds.index(kind):
        return 1.0
    share = problem.seen.sum() / problem.seen.any(1).sum() / len(modes)
    return float(max(share * ((modes.T @ loadings) ** 2).sum() / modes.shape[1], 1))


def noise_of_law(problem: JointProblem, law: ObservationLaw) -> float:
    """The variance of one value as an estimate of the signal, in a series of the usual size."""
    if isinstance(law, QuantileLaw):
        return float(law.scale**2 / (law.quantile * (1 - law.quantile)))
    if problem.family.located:
        return float(law.noise_variance(np.zeros(()), np.ones(())))
    size = problem.size[problem.seen]
    centre = problem.family.on_signal_scale(problem.y[problem.seen].mean(keepdims=True), size.mean(keepdims=True), None)
    with problem.options.placement.scope():
        return float(law.noise_variance(centre, size.mean(keepdims=True))[0])


class Weather(NamedTuple):
    variances: Values
    memories: Values
    """Of each kind of level, from the top down."""
    total: float
    """With the noise."""

    @staticmethod
    def of(problem: JointProblem, params: Params, law: ObservationLaw) -> Weather:
        sds, memories = (np.array([params[_key(k, name)][0] for k in problem.kinds]) for name in (SD, COEFFICIENTS))
        variances = sds**2 / (1 - memories**2)
        return Weather(variances, memories, float(variances.sum()) + noise_of_law(problem, law))

    def sums(self, steps: int, quantile: float | None) -> Values:
        """For each kind and then the noise, what it adds to the sum of correlations over all lags.

        They are those of the values, or of the hits of a quantile if the values are normal (Sheppard's formula).
        """
        lags = np.arange(steps // 2 + 1)
        rho = np.cumsum(self.variances[:, None] * self.memories[:, None] ** lags, axis=0) / self.total
        rho = np.append(rho, np.where(lags, rho[-1:], 1), axis=0)
        if quantile is not None:
            top, z = np.arcsin(rho.clip(0, 1)), host.ndtri(quantile)
            heights = np.exp(-(z**2) / (1 + np.sin(top[..., None] * (_NODES[0] + 1) / 2))) @ _NODES[1]
            rho = heights * top / (4 * np.pi * quantile * (1 - quantile))
        return np.asarray(np.diff(rho @ np.where(lags, 2.0, 1.0), prepend=0))


def _paced(problem: JointProblem, track: Track, weather: Weather | None) -> Params:
    """Open noise is held to the user's timescale, or to what is slower than the weather. The shared level takes it."""
    asked, params, steps = problem.options.timescale, dict(track.params), int(problem.seen.any(1).sum())
    if asked is not None:
        period = in_steps("timescale", asked, problem.related.frame)
    else:
        period = 0.0 if weather is None else float(quickest(weather.sums(steps, None).sum(), steps))
    for level, dependence in zip(problem.levels if period > 2 else (), track.dependence, strict=False):
        sd = np.sqrt(noise_of_law(problem, track.law) * dependence / _members(problem, level.kind, level.kind))
        for block, part in level.layout.pairs():
            fixed = asked is not None and level.kind == SHARED and part.carries_level
            if (key := block.key(DISCOUNT)) in level.layout.hyperparameters.open:
                least = smoother.discount_at(period, part.size if part.carries_level else 1)
                params[key] = np.array(least) if fixed else np.maximum(params[key], least)
            elif (key := block.key(SD)) in level.layout.hyperparameters.open and not part.conditional:
                gain = smoother.gains_at(period, 1)[0]
                most = (
                    gain ** np.arange(1, part.size + 1) if part.carries_level else gain * level.prior.typical[block.at]
                )
                most = sd * block.by_group(np.asarray(most))
                params[key] = sd * smoother.gains_at(period, part.size) if fixed else np.minimum(params[key], most)
    return params


def allowed_for(problem: JointProblem, track: Track, weather: Weather | None, scores: Values | None) -> Track:
    """With each level's dependence, by the weather and by the `scores` of the values if there are any yet."""
    if not applies(problem):
        return track
    law, found = track.law, dict.fromkeys(problem.kinds, 1.0)
    if weather is not None:
        quantile = float(law.quantile) if isinstance(law, QuantileLaw) else None
        *each, white = weather.sums(int(problem.seen.any(1).sum()), quantile)
        unit = 1.0 if quantile else weather.total / noise_of_law(problem, law)
        for kind in found:
            members = [_members(problem, kind, other) for other in problem.kinds]
            found[kind] = max(unit * (white + np.dot(each, members)), 1)
    for kind in found if scores is not None else ():
        found[kind] = max(found[kind], _measured(np.asarray(scores), _modes(problem, kind)))
    track = replace(track, dependence=np.array([found[level.kind] for level in problem.levels]))
    return replace(track, params=_paced(problem, track, weather))


def _measured(scores: Values, modes: Values | None) -> float:
    """How many times greater the variance of their sums is than if they were independent, where that is clear."""
    seen = ~np.isnan(scores)
    sums, expected = (
        (np.nan_to_num(scores), seen * 1.0) if modes is None else (np.nan_to_num(scores) @ modes, seen @ modes**2)
    )
    squares = sums**2 - expected
    clear = squares.sum() > _CHANCE_SDS * np.sqrt((squares**2).sum())
    return float(
        (1 + clear * squares.sum() / expected.sum()) * dependence_of(np.where(expected > 0, sums, np.nan).T.ravel())
    )


def timescale_of(problem: JointProblem, track: Track) -> float:
    """The period, in steps, of a wave that the shared level keeps half of."""
    level = problem.levels[0]
    block = next((block for block, part in level.layout.pairs() if part.carries_level), None)
    if block is None:
        return np.inf
    own = {key.name: value for key, value in track.params.items() if key.owner == block.name}
    if DISCOUNT in own:
        return smoother.period_of(smoother.discounted_gains(float(own[DISCOUNT]), len(block.groups)))
    sds = own[SD] if SD in own else np.sqrt(np.diag(own.get("variance", np.zeros((1, 1)))))
    noise = noise_of_law(problem, track.law) * track.dependence[0] / _members(problem, SHARED, SHARED)
    return smoother.period_of(np.asarray(sds) / np.sqrt(noise))
