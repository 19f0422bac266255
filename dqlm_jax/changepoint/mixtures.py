"""The law of the signal before each observation, as a mixture of few enough parts to find its quantiles."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.changepoint.grid import Grid
from dqlm_jax.changepoint.independent import RUN
from dqlm_jax.changepoint.pruning import Mixed, Normals, Piece, heirs, pooled
from dqlm_jax.model.keys import SCALE

if TYPE_CHECKING:
    from jaxtyping import Float

_PARTS = 12
"""Pooling keeps a mixture's mean and variance, and this many parts keep its tails."""
_ALONE, _LEVELS, _FIELDS = np.linspace(-3.75, 3.75, 41), np.linspace(-3, 3, 17), np.array([-2.5, -1.0, 1.0, 2.5])
"""The normal scores that part the cells of a grid: of a level alone, or of a level and of its scale or shape."""
_EMPTY = 1e-300
"""Stands for the weight of a cell that has no nodes."""


def _condensed(mixed: Mixed, size: Float[Array, " times"]) -> tuple[Array, ...]:
    def one(row: tuple[Array, Array, Array, Array | None, Array]) -> tuple[Array, ...]:
        weight, mean, variance, own, size = row
        noise = 0 if own is None else (own * size) ** 2
        found = heirs(weight, Normals(mean[None], (variance + noise)[None]), _PARTS)
        centre, spread = pooled(found, mean[:, None], variance[:, None, None], _PARTS)
        each = jax.ops.segment_sum(weight, found.place, _PARTS), centre[:, 0], spread[:, 0, 0]
        if own is None:
            return each
        return *each, jnp.sqrt(jax.ops.segment_sum(found.share * own**2, found.place, _PARTS))

    found: tuple[Array, ...] = lax.map(one, (*mixed, size))
    return found


def condensed(pieces: Iterable[Piece], size: Values, placement: Placement) -> Iterator[Mixed]:
    """The filter's own mixtures, pruned as candidates are."""
    first = 0
    for mixed in (piece.signal for piece in pieces if piece.signal):
        count = len(mixed.weight)
        rows, times = -(-count // RUN) * RUN, slice(first, first := first + count)
        padded = jax.tree.map(lambda part, rows=rows: pad_rows(part, rows), (mixed, size[times]))
        yield Mixed(*(part[:count] for part in placement.run(_condensed, *padded)))


def _cells(mass: Float[Values, "times points"], scores: Values) -> Float[Values, "times cells points"]:
    """Which points lie between each two quantiles."""
    cell = np.searchsorted(ndtr(scores), mass.cumsum(1) - mass / 2)
    return np.asarray(cell[:, None] == np.arange(len(scores) + 1)[:, None], float)


def in_cells(grid: Grid, weight: Float[Values, "times nodes"]) -> Mixed:
    """A law on a grid, with a part for each of a few cells."""
    table, alone = grid.tabled(weight), grid.name is None
    mass = table.sum(1)
    across = _cells(mass, _ALONE if alone else _LEVELS)
    down = _cells(table.sum(2), _FIELDS[:0] if alone else _FIELDS)
    # Deviations from a point of each cell keep the digits of a narrow one.
    origin = (across * mass[:, None]) @ grid.level / np.maximum(np.einsum("tcx,tx->tc", across, mass), _EMPTY)
    gap, rows = grid.level - np.einsum("tcx,tc->tx", across, origin), down @ table
    sums = [rows, rows * gap[:, None], rows * gap[:, None] ** 2]
    sums += [] if alone else [(down * grid.field**power) @ table for power in (1, 2)]
    total, *each = (part @ across.swapaxes(1, 2) for part in sums)
    shift, square, *field = (part / np.maximum(total, _EMPTY) for part in each)
    parts = [total, origin[:, None] + shift, np.maximum(square - shift**2, 0)]
    if field:
        # Errors pool by their variance, which is the scale squared or one over the shape.
        parts.append(np.exp(field[0] + (field[1] - field[0] ** 2) * (1 if grid.name == SCALE.name else -0.5)))
    return Mixed(*(part.reshape(len(weight), -1) for part in parts))
