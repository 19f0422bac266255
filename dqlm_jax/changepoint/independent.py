"""The filter over independent blocks: the classical product partition model (Barry and Hartigan, 1992).

A new block forgets the past, so each time adds one candidate. Their densities are found for a run of times at once,
and they are pruned after each run.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.trees import scan_first
from dqlm_jax.changepoint.blocks import Blocks
from dqlm_jax.changepoint.prior import Chances
from dqlm_jax.changepoint.pruning import (
    Heirs,
    Mixed,
    Moves,
    Normals,
    Piece,
    Weighed,
    first_weights,
    heirs,
    of_states,
    pooled,
)

if TYPE_CHECKING:
    from jaxtyping import Float, Int

RUN = 32
"""Times between prunings. The blocks that begin in a run take the last this many places."""


class Run(NamedTuple):
    log_density: Float[Array, "L S"]
    """Of each observation, under each candidate that has begun."""
    beliefs: Normals
    """At its end."""
    signal: Mixed | None = None
    """Each candidate has as many parts as the others, side by side, and their weights sum to 1."""


class Candidates(Protocol):
    """The beliefs of the candidates about their own blocks, which a filter changes as it goes."""

    def advance(self, first: int, count: int) -> Run:
        """Take in `count` observations, and begin a block at each."""

    def pool(self, found: Heirs) -> None: ...


def _filtered(
    blocks: Blocks, found: Heirs, m: Float[Array, "S p"], C: Float[Array, "S p p"], count: Int[Array, ""]
) -> tuple[Float[Array, "S p"], Float[Array, "S p p"], Run]:
    begins = jnp.arange(len(m)) - (len(m) - RUN)

    def advance(beliefs: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        taken = blocks.each(*beliefs, t, begins >= t)
        return (taken.belief.m, taken.belief.C), (taken.log_density, taken.mean, taken.variance)

    start: tuple[Array, Array] = pooled(found, m, C, len(m))
    last, each = scan_first(count, advance, start, RUN)
    (m, C), (log_density, mean, variance) = last, each
    return (
        m,
        C,
        Run(log_density, of_states(m, C, blocks.loading(count - 1)), Mixed(jnp.ones_like(log_density), mean, variance)),
    )


class Filters:
    """Candidates that are normal laws of the state."""

    def __init__(self, blocks: Blocks, keep: int, placement: Placement) -> None:
        self.blocks, self.placement, places = blocks, placement, keep + RUN
        self.m: Array = np.tile(blocks.space.m0, (places, 1))
        self.C: Array = np.tile(blocks.space.C0, (places, 1, 1))
        self.found = Heirs.unchanged(places)

    def advance(self, first: int, count: int) -> Run:
        own = self.blocks.rows(first, RUN)
        self.m, self.C, run = self.placement.run(_filtered, own, self.found, self.m, self.C, np.int32(count))
        return run

    def pool(self, found: Heirs) -> None:
        self.found = found


def _weighed(
    log_density: Float[Array, "L S"],
    beliefs: Normals,
    weights: Float[Array, "S R"],
    chances: Float[Array, " R"],
    first: Int[Array, ""],
    count: Int[Array, ""],
) -> tuple[Float[Array, "S R"], Moves, Heirs]:
    places = jnp.arange(len(weights), dtype=jnp.int32)

    def advance(weights: Array, t: Array) -> tuple[Array, Moves]:
        begun = jnp.full_like(places, len(places) - RUN + t)
        both = jnp.stack([log_density[t], log_density[t][begun]])
        weighed = Weighed.of(weights, jnp.where(first + t == 0, 1, chances), both)
        return weighed.moved(jnp.stack([places, begun]), jnp.zeros(()))

    weights, moves = scan_first(count, advance, weights, RUN)
    found, last = heirs(weights.sum(1), beliefs, len(places) - RUN), count - 1
    moves = moves._replace(
        place=jnp.asarray(moves.place).at[last].set(found.place[moves.place[last]]),
        factor=jnp.asarray(moves.factor).at[last].multiply(found.share[moves.place[last]]),
        dropped=jnp.asarray(moves.dropped).at[last].set(found.dropped),
    )
    return jax.ops.segment_sum(weights, found.place, len(places)), moves, found


def independent_moves(
    parts: Sequence[Candidates], length: int, nodes: Chances, keep: int, placement: Placement
) -> Iterator[Piece]:
    """A block's density is the product of those under the `parts`."""
    weights: Array = first_weights(nodes.weight, keep + RUN)
    for first in range(0, length, RUN):
        count = min(RUN, length - first)
        runs = [part.advance(first, count) for part in parts]
        beliefs = Normals(*map(np.vstack, zip(*(run.beliefs for run in runs), strict=True)))
        log_density, span = np.sum([run.log_density for run in runs], axis=0), (np.int32(first), np.int32(count))
        weights, moves, found = placement.run(_weighed, log_density, beliefs, weights, nodes.values, *span)
        for part in parts:
            part.pool(found)
        moves, signal = jax.tree.map(lambda part, count=count: part[:count], (moves, runs[0].signal))
        yield Piece(moves, weights.sum(1), signal and _ahead(moves, signal))


def _ahead(moves: Moves, each: Mixed) -> Mixed:
    """With the weight of each candidate before each observation."""
    weight, times = np.array(moves.ahead[:, 0]), np.arange(len(moves.ahead))
    weight[times, times - RUN] = moves.ahead[:, 1].sum(1)
    return each._replace(weight=each.weight * np.repeat(weight, each.weight.shape[1] // weight.shape[1], axis=1))
