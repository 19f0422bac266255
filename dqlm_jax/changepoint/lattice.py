"""Passes over the moves that a filter kept.

A partition is a path through the candidates. At a fixed chance of a change, a pass backwards gives the evidence and
each candidate's chance of changing, and a pass forwards gives the probabilities or draws paths. With nothing pruned
this is the exact recursion of Barry and Hartigan (1992).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import scan_first
from dqlm_jax.changepoint.prior import PartitionPrior

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Integer

PATHS_A_CALL = 64
"""One size serves any number of draws."""
_LEAST = 1e-300
"""Stands for a weight of 0 in a quotient."""


class Lattice(NamedTuple):
    """Rows past `length` are padding."""

    place: Int[Array, "rows 2 S"]
    factor: Float[Array, "rows 2 S"]
    last: Float[Array, " S"]
    """The filter's weights at the end."""
    length: Int[Array, ""]


def _back(lattice: Lattice, t: Array, mass: Float[Array, "S R"], chances: Float[Array, " R"]) -> Float[Array, "2 S R"]:
    """Shares out the mass of the candidates after time `t` among the moves that led to them."""
    return lattice.factor[t][..., None] * mass[lattice.place[t]] * jnp.stack([1 - chances, chances])[:, None]


def log_evidence(lattice: Lattice, chances: Float[Array, " R"]) -> Float[Array, " R"]:
    """At each chance, less the filter's own."""

    def retreat(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mass = _back(lattice, lattice.length - 1 - k, state[0], chances).sum(0)
        total = jnp.maximum(mass.sum(0), _LEAST)
        return mass / total[None], state[1] + jnp.log(total)

    start = lattice.last[:, None] * jnp.ones_like(chances)[None], -jnp.log(chances)  # the first block is certain
    total: Array = lax.fori_loop(jnp.zeros_like(lattice.length), lattice.length, retreat, start)[1]
    return total


def _changing(lattice: Lattice, chance: Float[Array, ""]) -> Float[Array, "rows S"]:
    """Each candidate's chance of changing, given all the data. The last time comes first."""

    def retreat(mass: Array, k: Array) -> tuple[Array, Array]:
        stay, change = _back(lattice, lattice.length - 1 - k, mass[:, None], chance[None])[..., 0]
        mass = stay + change
        return mass / jnp.maximum(mass.sum(), _LEAST), change / jnp.maximum(mass, _LEAST)

    return scan_first(lattice.length, retreat, lattice.last, len(lattice.place))[1]


def at_chance(lattice: Lattice, chance: Float[Array, ""]) -> tuple[Float[Array, " rows"], Float[Array, " 3"]]:
    """The probability of a change at each time, and the moments of orders 0 to 2 of the number of blocks."""
    changing, places = _changing(lattice, chance), len(lattice.last)

    def advance(moments: Array, t: Array) -> tuple[Array, Array]:
        change = moments * changing[lattice.length - 1 - t][:, None]
        mass, first, second = change.T
        counted = jnp.stack([mass, first + mass, second + 2 * first + mass], axis=1)
        return jax.ops.segment_sum(
            jnp.vstack([moments - change, counted]), lattice.place[t].ravel(), places
        ), mass.sum()

    start: Array = jnp.zeros((places, 3)).at[0, 0].set(1)
    moments, probability = scan_first(lattice.length, advance, start, len(changing))
    return probability, moments.sum(0)


def paths(stream: Integer[Array, "2"], lattice: Lattice, chance: Float[Array, ""]) -> Bool[Array, "rows n"]:
    changing, key = _changing(lattice, chance), jax.random.fold_in(jax.random.key(stream[0]), stream[1])
    uniform = jax.random.uniform(key, (len(changing), PATHS_A_CALL))

    def advance(at: Array, t: Array) -> tuple[Array, Array]:
        change = uniform[t] < changing[lattice.length - 1 - t, at]
        return lattice.place[t, change.astype(jnp.int32), at], change

    start: Array = jnp.zeros(PATHS_A_CALL, lattice.place.dtype)
    return scan_first(lattice.length, advance, start, len(changing))[1]


def counts(
    lattice: Lattice, prior: PartitionPrior, least: Int[Array, " rows"], *, width: int
) -> Float[Array, " width"]:
    """The law of the number of changes, in a window that begins at `least[k]` once k times are counted from the end.

    The prior gives the chance of a change from those counted so far, in whatever order.
    """

    def retreat(k: Array, mass: Array) -> Array:
        t, chance = lattice.length - 1 - k, jnp.clip(prior.chance(least[k] + jnp.arange(width), k), 0, 1)[None]

        def led(move: int, chance: Array) -> Array:
            moved = lax.dynamic_slice_in_dim(
                jnp.pad(mass * chance, ((0, 0), (move, 1))), least[k + 1] - least[k], width, 1
            )
            return lattice.factor[t, move][:, None] * moved[lattice.place[t, move]]

        mass = led(0, 1 - chance) + led(1, chance)
        return mass / jnp.maximum(mass.sum(), _LEAST)

    start = jnp.zeros((len(lattice.last), width)).at[:, 0].set(lattice.last)
    law: Array = lax.fori_loop(jnp.zeros_like(lattice.length), lattice.length - 1, retreat, start).sum(0)
    return law
