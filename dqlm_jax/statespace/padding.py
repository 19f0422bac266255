"""More states that do nothing, so that models of near sizes share compiled code. All of it is on the host."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.statespace.space import Belief, StateSpace

_SIZES = (2, 4, 8, 12, 16, 20, 24, 32, 40, 48)
"""Past these a step costs too much to waste any of it."""
_USUAL_BANDS = (-1, 0, 1)
"""Those of trends, harmonics and regressions."""


def _grown(x: Array, more: int, axes: int, fill: float = 0.0) -> Array:
    found = np.full((*x.shape[:-axes], *(size + more for size in x.shape[-axes:])), fill, x.dtype)
    found[tuple(slice(size) for size in x.shape)] = x
    return found


def padded_space(space: StateSpace) -> StateSpace:
    """The further states have no loading, no prior variance and no noise. A nonlinear model is left as it is."""
    if space.bends is not None:
        return space
    if space.bands is not None and set(space.bands) <= set(_USUAL_BANDS):
        space = replace(space, bands=_USUAL_BANDS)
    if not (more := next((size for size in _SIZES if size >= space.size), space.size) - space.size):
        return space

    def optional(x: Array | None, axes: int, fill: float = 0.0) -> Array | None:
        return None if x is None else _grown(x, more, axes, fill)

    return replace(
        space,
        F=_grown(space.F, more, 1),
        G=_grown(space.G, more, 2),
        W=_grown(space.W, more, 2),
        m0=_grown(space.m0, more, 1),
        C0=_grown(space.C0, more, 2),
        discount=optional(space.discount, 2),
        ceiling=optional(space.ceiling, 1, 1.0),
        weight=optional(space.weight, 1),
        drift=optional(space.drift, 1),
    )


def resized_belief(belief: Belief, size: int) -> Belief:
    """With such states added, or without them."""
    m, C, noise, hold = belief
    if size <= len(m):
        return Belief(m[:size], C[:size, :size], noise[:size, :size], hold)
    more = size - len(m)
    return Belief(_grown(m, more, 1), _grown(C, more, 2), _grown(noise, more, 2), hold)
