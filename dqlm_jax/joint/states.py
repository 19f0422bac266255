"""Sums of a joint fit's states: the states themselves, each series' coefficients, and the signal at other places."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.joint.design import BASIS, REST, Copies, Seating, rows_of
from dqlm_jax.joint.levels import GROUP, OWN, SHARED, Level
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.multivariate.basis import missed
from dqlm_jax.statespace.coupled_smoother import States

Weights = Sequence[Values]
"""For each level, what to take of each of its states. It broadcasts to (time, series, state)."""


class Held(NamedTuple):
    """Some copies of a level, with the moments of each: shapes (time, block, copy, state) and one more of states."""

    copies: Copies
    mean: Values
    cov: Values


def _quadratic(left: Values, matrices: Values, right: Values) -> Values:
    """For each time, series in a block, and block."""
    return np.asarray(((left.swapaxes(1, 2) @ matrices) * right.swapaxes(1, 2)).sum(-1).swapaxes(1, 2))


def _joined(rows: Sequence[Values]) -> Values:
    lead = np.broadcast_shapes(*(row.shape[:3] for row in rows))
    return np.concatenate([np.broadcast_to(row, (*lead, row.shape[-1])) for row in rows], axis=-1)


def _summed(mean: Values, cov: Values, rows: Values) -> tuple[Values, Values]:
    """The moments have axes of time and of blocks."""
    if len(mean[0]) == 1:
        flat = rows.reshape(len(rows), -1, 1, rows.shape[-1])
        variance = _quadratic(flat, cov, flat).reshape(-1, *rows.shape[1:3])
    else:
        variance = _quadratic(rows, cov, rows)
    return (rows * mean[:, None]).sum(-1), variance


def at_series(seating: Seating, states: States, weights: Weights) -> tuple[Values, Values]:
    """The mean and variance of that sum for each series, of shape (time, series)."""
    Fs = [own[:, :, None] if own.shape[1] == 1 else seating.seated(own, 0) for own in weights]
    top, own = ([np.asarray(rows_of(Fs[x.level], x.loadings)) for x in every] for every in (seating.top, seating.own))
    mean = variance = np.zeros((len(states.mean), *seating.seats.shape))
    if own:
        mean, variance = (
            mean + part for part in _summed(np.asarray(states.mean), np.asarray(states.cov), _joined(own))
        )
    if top:
        more = _summed(np.asarray(states.top_mean)[:, None], np.asarray(states.top_cov)[:, None], _joined(top))
        cross = 2 * _quadratic(_joined(own), np.asarray(states.cross), _joined(top)) if own else 0
        mean, variance = mean + more[0], variance + more[1] + cross
    return seating.by_series(mean), seating.by_series(variance)


def _sides(seating: Seating, states: States) -> Iterator[tuple[Sequence[Copies], Values, Values]]:
    if seating.top:
        yield seating.top, np.asarray(states.top_mean)[:, None], np.asarray(states.top_cov)[:, None]
    if seating.own:
        yield seating.own, np.asarray(states.mean), np.asarray(states.cov)


def held(levels: Sequence[Level], seating: Seating, states: States) -> Iterator[Held]:
    for every, mean, cov in _sides(seating, states):
        first = 0
        for copies in every:
            size, count = levels[copies.level].size, copies.loadings.shape[-1]
            at = first + np.arange(count * size).reshape(count, size)
            yield Held(copies, mean[:, :, at], cov[:, :, at[:, :, None], at[:, None]])
            first += count * size


def at_places(
    problem: JointProblem, seating: Seating, states: States, weights: Weights, places: Values | None
) -> tuple[Values, Values]:
    """The same for series that were not fitted, at these places; or with none, for the shared states alone.

    What the basis misses there, and such a series' own states, are taken to be as large as those that were fitted.
    """
    levels, (every, mean, cov) = problem.levels, next(_sides(seating, states))
    basis = None if places is None or problem.basis is None else np.asarray(problem.basis.at(places))
    rows = []
    for copies in every:
        loadings = np.ones((1, 1)) if levels[copies.level].kind == SHARED else basis if copies.role == BASIS else None
        if loadings is None:
            break
        rows.append(np.asarray(rows_of(weights[copies.level][:, :, None], loadings[:, None])))
    known = slice(sum(row.shape[-1] for row in rows))
    mean, variance = (part[..., 0] for part in _summed(mean[..., known], cov[..., known, known], _joined(rows)))
    for copies, own, spread in held(levels, seating, states) if basis is not None else ():
        if copies.role == BASIS or levels[copies.level].kind == OWN:
            squares = (spread + own[..., None] * own[..., None, :]).mean((1, 2))[:, None]
            F = weights[copies.level][:, :, None]
            share = missed(np.asarray(basis))[:, 0] ** 2 if copies.role == BASIS else 1
            variance = variance + share * _quadratic(F, squares, F)[..., 0]
    return np.broadcast_to(mean, variance.shape), variance


def by_name(problem: JointProblem, seating: Seating, states: States) -> tuple[list[str], Values, Values]:
    """Each state of each numbered copy, and its moments in the data's units, of shape (state, time)."""
    levels, groups, found = problem.levels, problem.brief.groups, []
    for copies, mean, cov in held(levels, seating, states):
        level, seats = levels[copies.level], seating.seats
        takes = (
            np.broadcast_to(np.asarray(copies.loadings) != 0, (*seats.shape, mean.shape[2])) & (seats >= 0)[..., None]
        )
        for block, copy in np.ndindex(mean.shape[1:3]) if copies.role != REST else ():
            members = seats[takes[..., copy]] if mean.shape[1] == 1 else seats[takes[:, block, copy], block]
            if level.kind in (GROUP, OWN) and not len(members):
                continue
            number = copy if level.kind not in (GROUP, OWN) else members[0]
            number = groups[number] if level.kind == GROUP and groups is not None else number
            values = mean[:, block, copy] * level.layout.units + level.layout.origin
            variances = np.einsum("tii->ti", cov[:, block, copy]) * level.layout.units**2
            for place, part in level.layout.pairs():
                for k, state in enumerate(part.states, start=place.start):
                    name = f"{place.name}.{state}" + f"[{number}]" * (level.kind != SHARED)
                    found.append(((copies.level, place.start, int(number), k), name, values[:, k], variances[:, k]))
    _, names, means, spreads = zip(*sorted(found, key=lambda row: row[0]), strict=True)
    return list(names), np.array(means), np.array(spreads)


def coefficients(levels: Sequence[Level]) -> dict[str, tuple[Weights, float]]:
    """For each kind of state that any level has, the weights that add it up over them, and its origin."""
    found: dict[str, list[Values]] = {}
    origins: dict[str, float] = {}
    for index, level in enumerate(levels):
        for block, part in level.layout.pairs():
            label = f"{part.label}_{part.cycle:g}" if part.cycle else part.label
            for k, state in enumerate(part.states, start=block.start):
                weights = found.setdefault(f"{label}.{state}", [np.zeros((1, 1, each.size)) for each in levels])
                weights[index][..., k] = level.layout.units[k]
                origins[f"{label}.{state}"] = origins.get(f"{label}.{state}", 0.0) + float(level.layout.origin[k])
    return {name: (weights, origins[name]) for name, weights in found.items()}
