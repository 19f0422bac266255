"""Which states are shared and which are in blocks: for a whole problem, and for the small panels that tune it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.joint.design import BASIS, DIFFUSION, DRIFT, LENGTH, REST, Copies, Seating
from dqlm_jax.joint.levels import FIELD, GROUP, OWN, SHARED, Level
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.model.component import MAX_STATES, too_many_states
from dqlm_jax.model.keys import Params
from dqlm_jax.multivariate.basis import distances, missed
from dqlm_jax.problem.support import check_work

_DENSE = 100_000
"""Up to this many series times states squared, one block of everything is quicker than coupling, and it is exact."""
_FEWEST_SPARE, _MOST_SPARE, _SPARE_WORK = 12, 32, 100_000
"""Directions beyond those that like series would need. Fewer series need more, and the third figure, which is series
times their square, is what they can afford."""
_SPARE_TO_TUNE = 2
"""The evidence of some of the sites moves by a few nats with these, and its maximum hardly at all."""
_MOST_COMMON = 64
"""Of the directions that like series would need, the rest are no larger than those of their differences."""
_LAPACK = 10
"""A step's factorisations cost about so many times the rank cubed."""
_NOTHING_MISSED = 1e-3
"""A basis that misses no more of the field's sd at any site is the whole of it."""
_PANEL_STATES, _FEWEST_SEATS, _MOST_SEATS, _OF_A_GROUP = 24, 4, 10, 3
"""A small panel has about so many states of its series, within these numbers of series, in runs of up to so many from a
group. Any two series show what they share, and more only cost more."""
_PANEL_WORK, _PANEL_VALUES = 8e6, 40_000
"""The most values times states squared, and the most values, that one pass over the small panels takes."""
_FOR_A_LENGTH = 2
"""A field's panels are so many times as large. In a small one, a long field cannot be told from the shared level."""


def work(series: int, states: int, rank: Values) -> Values:
    """Of one step, for so many series in blocks of that many states."""
    return series * (states + rank) ** 2 + _LAPACK * rank**3


def _states(levels: Sequence[Level], kind: str) -> int:
    return sum(level.size for level in levels if level.kind == kind)


def _copies(levels: Sequence[Level], kind: str, loadings: Values, role: str = "") -> list[Copies]:
    return [Copies(loadings, index, role) for index, level in enumerate(levels) if level.kind == kind]


def _packed(runs: Sequence[np.ndarray], seats: int) -> np.ndarray:
    return np.array([np.pad(run, (0, seats - len(run)), constant_values=-1) for run in runs]).T


def _chunks(members: np.ndarray, size: int) -> list[np.ndarray]:
    return [members[first : first + size] for first in range(0, len(members), size)]


def _has_rest(problem: JointProblem, loadings: Values | None) -> bool:
    """A field whose rank and length are both given is that basis and no more."""
    space = problem.brief.space
    if space is None or loadings is None or (space.rank is not None and LENGTH in space.given):
        return False
    return bool(missed(loadings).max() > _NOTHING_MISSED)


def whole(problem: JointProblem, params: Params, members: np.ndarray | None = None) -> Seating:
    """Of all the series, or of these. Small groups are blocks, and large ones are shared, whichever costs less."""
    levels, groups, basis = problem.levels, problem.brief.groups, problem.loadings(FIELD)
    most_spare = _MOST_SPARE if members is None else _SPARE_TO_TUNE
    members = np.arange(len(problem.relative)) if members is None else members
    count, rest, functions = len(members), _has_rest(problem, basis), 0 if basis is None else basis.shape[1]
    sizes = np.zeros(0, int) if groups is None else np.bincount(groups[members])
    upper, grouped = _states(levels, SHARED) + functions * _states(levels, FIELD), _states(levels, GROUP)
    own = _states(levels, OWN) + rest * _states(levels, FIELD)
    spare = int(np.clip(np.sqrt(_SPARE_WORK / count), _FEWEST_SPARE, most_spare))

    def shape(largest: int) -> tuple[int, int, int, int]:
        """The seats, blocks and states in one, and the rank, if groups of up to this size are blocks."""
        seats, small, large = max(largest, 1), (sizes <= largest).sum(), (sizes > largest).sum()
        blocks, states = (
            small + -(-(count - sizes[sizes <= largest].sum()) // seats),
            seats * own + grouped * (small > 0),
        )
        common = min((1 + large + functions) * (_states(levels, OWN) + grouped * (small > 0)), _MOST_COMMON)
        return seats, int(blocks), int(states), int(upper + large * grouped + min(blocks * states, common + spare))

    def cost(largest: int) -> float:
        seats, blocks, states, rank = shape(largest)
        return float(work(seats * blocks, states, np.array(float(rank))))

    every = upper + len(sizes) * grouped + count * own
    dense, largest = count * every**2 <= _DENSE, 0
    if dense:
        seats, rank = members[:, None], 0
    else:
        largest = min((0, *np.unique(sizes).tolist()), key=cost)
        width, _, states, rank = shape(largest)
        if max(states, rank) > MAX_STATES:
            raise too_many_states(max(states, rank))
        check_work(len(problem) * count, max(states, rank), False)
        check_work(len(problem), rank, True)
        labels = np.zeros(count, int) if groups is None else groups[members]
        small = np.flatnonzero(sizes <= largest)
        seats = _packed(
            [*(members[labels == g] for g in small), *_chunks(members[~np.isin(labels, small)], width)], width
        )
    eye, ones = np.eye(len(seats))[:, None], np.ones((1, 1, 1))
    top, inner = _copies(levels, SHARED, ones), []
    if basis is not None:
        top += _copies(levels, FIELD, basis[seats], BASIS)
        inner += _copies(levels, FIELD, eye * missed(basis)[seats], REST) if rest else []
    if groups is not None:
        if (sizes > largest).any():
            top += _copies(levels, GROUP, np.equal.outer(groups[seats], np.flatnonzero(sizes > largest)) * 1.0)
        if (sizes <= largest).any():
            inner += _copies(levels, GROUP, (sizes[groups[seats]] <= largest)[..., None] * 1.0)
    if problem.basis is not None and DRIFT in params:
        carried = problem.basis.carried(params[DRIFT], params[DIFFUSION])
        top = [replace(each, carried=carried) if levels[each.level].moves else each for each in top]
    inner += _copies(levels, OWN, eye)
    return Seating(seats, (), (*top, *inner)) if dense else Seating(seats, tuple(top), tuple(inner), rank)


def _neighbourhoods(sites: Values, members: np.ndarray, seats: int, count: int) -> list[np.ndarray]:
    """Each of the first `count` members with some of its nearest others: at first all, then fewer of more and more."""
    rng, runs = np.random.default_rng(0), []
    reaches = np.geomspace(seats, len(members), 3).astype(int)
    for turn in range(count):
        nearest = members[
            np.argsort(distances(sites[members], sites[members[[turn % len(members)]]])[:, 0], kind="stable")
        ]
        runs.append(rng.permutation(nearest[: reaches[turn % len(reaches)]])[:seats])
    return runs


def small_panels(problem: JointProblem, levels: Sequence[Level]) -> Seating:
    """Panels of a few series, each a whole joint model. The sum of their log evidence is a composite likelihood.

    A field's loadings are left to the length scale. The choice does not depend on the order of the series.
    """
    groups, space, rng = problem.brief.groups, problem.brief.space, np.random.default_rng(0)
    members = rng.permutation(problem.related.names.astype(str).to_numpy().argsort(kind="stable"))
    counts = problem.seen.sum(0)[members]
    members = members[np.argsort(counts < np.median(counts) / 2, kind="stable")][: max((counts > 0).sum(), 1)]
    each = _states(levels, OWN) + _states(levels, FIELD) + _states(levels, GROUP) / _OF_A_GROUP
    wider = 1 if space is None else _FOR_A_LENGTH
    seats = wider * int(np.clip(_PANEL_STATES / each, _FEWEST_SEATS, _MOST_SEATS))
    seats = len(members) if 2 * len(members) <= 3 * seats else seats
    values = len(problem) * seats
    affordable = _PANEL_WORK * wider**2 / (_states(levels, SHARED) + seats * each) ** 2
    count = max(int(min(affordable, _PANEL_VALUES) / values), 1)
    if seats == len(members):
        runs = [members]
    elif space is not None:
        runs = _neighbourhoods(space.sites, members, seats, min(count, 4 * len(members) // seats))
    elif groups is not None:
        pieces = [
            run for g in dict.fromkeys(groups[members]) for run in _chunks(members[groups[members] == g], _OF_A_GROUP)
        ]
        runs = _chunks(np.concatenate([pieces[k] for k in rng.permutation(len(pieces))]), seats)[:count]
    else:
        runs = _chunks(members, seats)[:count]
    places, eye = _packed(runs, seats), np.eye(seats)[:, None]
    every = _copies(levels, SHARED, np.ones((1, 1, 1))) + _copies(levels, FIELD, eye, BASIS)
    if groups is not None:
        local = np.array([np.unique(groups[run], return_inverse=True)[1] for run in places.T]).T
        every += _copies(levels, GROUP, np.equal.outer(local, np.arange(local.max() + 1)) * 1.0)
    return Seating(places, (), (*every, *_copies(levels, OWN, eye)))
