"""The law of each past value, given all the data: about the leader's smoothed path, with its residuals' shape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.bank.errors import KNOTS, knot_variances, student_knots
from dqlm_jax.bank.laws import Laws
from dqlm_jax.bank.leader import Leader, Path, Sighting, paths_of
from dqlm_jax.bank.run import Outcome, Request, chance_of, occurrences
from dqlm_jax.base.arrays import Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.data.scaling import quantiles_of

_PRIOR_WEIGHT = 3
"""The Student-t counts as this many residuals beyond each quantile."""
_SETTLING = 20
"""The values that it takes to learn the noise. The first times get what was known after them."""
_SHARES, _PRICE = np.linspace(0, 1, 6), 6
"""The shares of the noise's moves that are tried, and the Laplace log likelihood that the whole of them must add."""
LEADER_DOUBT = 1.4
"""The leader's sd counts this many times: it is one model of many, and its noise is a Student-t's scale."""
_SIZE_DOUBTS = np.array([0.04, 0.2])
"""The relative error of a steady noise, and what is added by one that moves."""
_WILD = 8
"""In scales. A residual counts as no more, so that a spike does not become a far quantile of a short series."""


def sighting(request: Request, outcome: Outcome, scale: int, leader: Leader | None = None) -> Sighting:
    """Of an outcome that covers the whole record."""
    (plan, (y, columns), _), steps = request, outcome.sizes
    leader = leader or Leader.of(plan, outcome.run.sizes.end, scale)
    taken, jumps = (np.asarray(part[:, scale]) for part in (steps.taken, steps.jump))
    return Sighting(leader, taken, jumps, ~np.isnan(y) & ~plan.scales.at_floor(y), columns)


def _scale(outcome: Outcome) -> int:
    return int(outcome.laws[0].weights[-1].argmax())


def _sightings(request: Request, outcome: Outcome) -> list[Sighting]:
    found, (plan, (y, columns), _) = [sighting(request, outcome, _scale(outcome))], request
    if (marks := outcome.run.occurrence) is not None:
        leader, x = Leader.of(plan.of_floor, marks.end, 0), np.nan_to_num(occurrences(plan, y)[:, 0])
        found.append(Sighting(leader, x, 0 * x, ~np.isnan(y), columns))
    return found


def _steadied(noise: Values, residuals: Values) -> tuple[Values, float]:
    """The noise with only the share of its moves that the residuals bear out, and that share."""
    seen = ~np.isnan(residuals)
    if not np.any(residuals[seen]):
        return noise, 1.0
    logs = np.log(noise) - (usual := np.log(noise[seen]).mean())
    sizes = np.minimum(np.abs(residuals / noise), _WILD)[seen] * np.exp((1 - _SHARES[:, None]) * logs[seen])
    share = float(_SHARES[np.argmin(seen.sum() * np.log(sizes.mean(1)) + _PRICE * _SHARES)])
    return np.exp(usual + share * logs), share


def _laws(request: Request, outcome: Outcome, paths: Sequence[Path]) -> Laws:
    (plan, (y, _), _), scale, path = request, _scale(outcome), paths[0]
    x, noise = plan.scales.forth(y)[0][:, scale], outcome.noise[:, scale]
    seen = ~np.isnan(x)
    if len(early := np.flatnonzero(seen)[:_SETTLING]):
        noise = np.where(np.arange(len(y)) < early[-1], noise[early[-1]], noise)
    noise, moving = _steadied(noise, x - path.centre)
    doubt = LEADER_DOUBT * np.sqrt(np.maximum(path.variance, 0)) * noise
    spread = np.hypot(noise, doubt * np.isnan(y))
    residuals, prior = np.clip(((x - path.centre) / spread)[seen], -_WILD, _WILD), student_knots()[-1]
    beyond = len(residuals) * np.minimum(KNOTS, 1 - KNOTS)
    if len(residuals):
        own = quantiles_of(residuals, KNOTS)
        # The prior takes the residuals' middle and bulk, and keeps only its shape.
        size = np.ptp(own[2:-2]) / np.ptp(prior[2:-2]) or 1.0
        prior = own[len(KNOTS) // 2] + size * prior
        prior = np.sort(prior + (own - prior) * beyond / (beyond + _PRIOR_WEIGHT))
    variances = knot_variances(len(residuals) + 1) + (np.hypot(*_SIZE_DOUBTS * [1, moving]) * prior) ** 2
    unsure = np.hypot(doubt[:, None], spread[:, None] * np.sqrt(variances))
    each = np.zeros((len(y), len(plan.scales.steps), 1))
    floored = np.full(len(y), plan.scales.holds(y)[-1])
    chances: Values = chance_of(np.asarray(paths[1].centre)) if paths[1:] else each[:, 0, 0]
    return Laws(
        plan.scales,
        each + (path.centre[:, None] + spread[:, None] * prior)[:, None],
        each + unsure[:, None],
        each[..., 0] + (np.arange(each.shape[1]) == scale),
        floored,
        np.full(len(y), plan.scales.peaks(y)[-1]),
        chances * plan.scales.holds(y),
    )


def hindsight(requests: Sequence[Request], outcomes: Sequence[Outcome], placement: Placement) -> list[Laws]:
    """Of outcomes that cover their whole records."""
    pairs = list(zip(requests, outcomes, strict=True))
    each = [_sightings(*pair) for pair in pairs]
    paths = iter(paths_of([one for several in each for one in several], placement))
    return [_laws(*pair, [next(paths) for _ in several]) for pair, several in zip(pairs, each, strict=True)]
