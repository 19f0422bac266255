"""The filter over linked blocks: the DGLM via PPM (Almeida, chapter 5).

A belief depends on the whole partition so far, so the candidates double at every time, and are pruned at every time.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.trees import scan_first
from dqlm_jax.changepoint.blocks import Blocks
from dqlm_jax.changepoint.pruning import Mixed, Moves, Piece, Weighed, first_weights, heirs, of_states, pooled

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_TIMES_A_CALL = 128
"""One kernel then serves a series of any length."""


class _Held(NamedTuple):
    m: Float[Array, "S p"]
    C: Float[Array, "S p p"]
    weights: Float[Array, "S R"]


def _linked(
    blocks: Blocks,
    held: _Held,
    chances: Float[Array, "L R"],
    count: Int[Array, ""],
    keep: Int[Array, ""],
) -> tuple[_Held, tuple[Moves, Array, Array]]:
    places = len(held.m)

    def advance(held: _Held, t: Array) -> tuple[_Held, tuple[Moves, Array, Array]]:
        taken = blocks.each(jnp.vstack([held.m] * 2), jnp.vstack([held.C] * 2), t, jnp.arange(2 * places) >= places)
        weighed = Weighed.of(held.weights, chances[t], taken.log_density.reshape(2, -1))
        m, C = taken.belief.m, taken.belief.C
        found = heirs(weighed.joint.sum(2).ravel(), of_states(m, C, blocks.loading(t)), keep)
        weights, moves = weighed.moved(found.place.reshape(2, -1), found.dropped)
        return _Held(*pooled(found, m, C, places), weights), (moves, taken.mean, taken.variance)

    return scan_first(count, advance, held, _TIMES_A_CALL)


def linked_moves(
    blocks: Blocks,
    chances: Float[Values, "T R"],
    weight: Float[Values, " R"],
    keep: int,
    places: int,
    placement: Placement,
) -> Iterator[Piece]:
    """Candidates are weighed under a mixture of `chances` of a change, which decides only how they are pruned."""
    space, length = blocks.space, len(blocks.y)
    held = _Held(np.tile(space.m0, (places, 1)), np.tile(space.C0, (places, 1, 1)), first_weights(weight, places))
    for first in range(0, length, _TIMES_A_CALL):
        count, times = min(_TIMES_A_CALL, length - first), first + np.arange(_TIMES_A_CALL)
        own = np.where(times[:, None] == 0, 1, pad_rows(chances[first : first + count], _TIMES_A_CALL))
        held, found = placement.run(
            _linked, blocks.rows(first, _TIMES_A_CALL), held, own, np.int32(count), np.int32(keep)
        )
        moves, *signal = jax.tree.map(lambda x, count=count: x[:count], found)
        yield Piece(moves, held.weights.sum(1), Mixed(moves.ahead.reshape(count, -1), *signal))
