"""The smoothed states of a long series, a stretch at a time, so that their covariances need not all be held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import backward
from dqlm_jax.statespace.space import TIMED, Belief, Sites, StateSpace

_ROWS = 64
"""Of a stretch. Its covariances take a few dozen megabytes for the largest usual models."""


class Stretch(NamedTuple):
    rows: slice
    mean: Values
    cov: Values


def _last(space: StateSpace, sites: Sites, seen: Array, start: Belief) -> Belief:
    return filter_sites(space, sites, seen, start).last


def _passes(space: StateSpace, sites: Sites, seen: Array, start: Belief, end: tuple[Array, Array]) -> tuple[Array, ...]:
    filtered = filter_sites(space, sites, seen, start)
    return filtered.a, filtered.R, *backward(space, filtered.trace, end)[2:]


def stretches(space: StateSpace, sites: Sites, seen: Array, count: int, placement: Placement) -> Iterator[Stretch]:
    """Of the first `count` rows, from the last stretch back. `G` must be constant, and all the arrays on the host."""

    def call(first: int) -> tuple[StateSpace, Sites, Array]:
        rows = slice(first, min(first + _ROWS, count))
        timed = {name: x for name, axes in TIMED.items() if np.ndim(x := getattr(space, name)) == axes}
        cut: dict[str, Any] = {name: pad_rows(x[rows], _ROWS) for name, x in timed.items()}
        own = replace(space, length=None, **cut)
        return own, Sites(*(pad_rows(x[rows], _ROWS, 0.0) for x in sites)), pad_rows(seen[rows], _ROWS, False)

    firsts, starts = range(0, count, _ROWS), [Belief(space.m0, space.C0, 0 * space.C0, np.array(False))]
    for first in firsts[:-1]:
        starts.append(placement.run(_last, *call(first), starts[-1]))
    end = 0 * space.m0, 0 * space.C0
    for first in reversed(firsts):
        a, R, r, N = (np.asarray(x)[: count - first] for x in placement.run(_passes, *call(first), starts.pop(), end))
        end = r[0], N[0]
        yield Stretch(slice(first, first + len(a)), a + (R @ r[..., None])[..., 0], R - R @ N @ R)
