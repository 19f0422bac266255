"""The DGLM via PPM (Almeida, chapter 5), whose blocks depend on each other, so that no recursion is exact.

A discrete particle filter over partitions (Fearnhead and Clifford, 2003) estimates the marginal likelihood
and starts the chains; the Gibbs sampler of Barry and Hartigan (1993) then refines them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import select
from dqlm_jax.changepoint.blocks import Blocks, PartitionPrior
from dqlm_jax.statespace.space import Belief, initial

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Integer

PARTICLES = 2048
"""Enough to hold every partition of 12 observations."""
_SETTLING_STEPS = 40
"""Of the search for the weight above which all candidates are kept. A fixed count keeps the loop simple."""

_State = tuple[Belief, Array, Array]


def _survivors(
    u: Float[Array, ""], weights: Float[Array, " candidates"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """At most `PARTICLES` distinct candidates with unbiased weights. Heavy ones are kept, and all if they fit."""

    def settle(_: int, floor: Array) -> Array:
        heavy = weights >= floor
        return jnp.where(heavy, 0, weights).sum() / jnp.maximum(PARTICLES - heavy.sum(), 1).astype(weights.dtype)

    floor = lax.fori_loop(0, _SETTLING_STEPS, settle, jnp.asarray(1 / PARTICLES, weights.dtype))
    floor = jnp.maximum(jnp.where((weights > 0).sum() <= PARTICLES, 0, floor), jnp.finfo(weights.dtype).tiny)
    reach, points = jnp.minimum(weights / floor, 1).cumsum(), jnp.arange(PARTICLES, dtype=weights.dtype) + u
    chosen = jnp.minimum(jnp.searchsorted(reach, points, side="right"), len(weights) - 1)
    return chosen, jnp.where(points < reach[-1], jnp.maximum(weights[chosen], floor), 0)


def filter_partitions(
    seed: Integer[Array, ""], blocks: Blocks, prior: PartitionPrior, *, draws: int
) -> tuple[Float[Array, ""], Bool[Array, "draws T"]]:
    """The log marginal likelihood, which is exact up to 12 observations, and `draws` partitions from the filter."""
    steps, dtype = len(blocks.y), blocks.y.dtype
    keys, change = jax.random.split(jax.random.key(seed)), jnp.arange(2 * PARTICLES) >= PARTICLES

    def advance(state: _State, row: tuple[Array, Array]) -> tuple[_State, tuple[Array, Array]]:
        (t, u), (beliefs, weights, count) = row, jax.tree.map(lambda x: jnp.concatenate([x, x]), state)
        log_odds = jnp.where(t == 0, jnp.inf, prior.log_odds(count - 1, t.astype(dtype) - 1))
        beliefs, log_density, _, _ = jax.vmap(blocks.step, (0, None, 0))(beliefs, t, change)
        log_weight = jnp.where(
            weights > 0,
            jnp.log(weights) + log_density + jax.nn.log_sigmoid(jnp.where(change, log_odds, -log_odds)),
            -jnp.inf,
        )
        total = jax.nn.logsumexp(log_weight)
        chosen, weights = _survivors(u, jnp.exp(log_weight - total))
        beliefs, count = jax.tree.map(lambda x: x[chosen], (beliefs, count + change.astype(dtype)))
        return (beliefs, weights, count), (total, chosen)

    beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x, (PARTICLES, *x.shape)), initial(blocks.space))
    first: _State = (beliefs, jnp.zeros(PARTICLES, dtype).at[0].set(1), jnp.zeros(PARTICLES, dtype))
    (_, weights, _), (totals, chosen) = lax.scan(
        advance, first, (jnp.arange(steps), jax.random.uniform(keys[0], (steps,), dtype))
    )
    ends = jax.random.choice(keys[1], PARTICLES, (draws,), p=weights).astype(chosen.dtype)
    partitions = lax.scan(lambda at, row: (row[at] % PARTICLES, row[at] >= PARTICLES), ends, chosen, reverse=True)[1]
    return totals.sum(), partitions.T


def gibbs_sweeps(
    stream: Integer[Array, "2"],
    blocks: Blocks,
    prior: PartitionPrior,
    partitions: Bool[Array, "chains T"],
    *,
    sweeps: int,
) -> tuple[Bool[Array, "chains sweeps T"], Float[Array, "chains sweeps T"]]:
    """Sweep each chain's indicators in turn. Returns the partitions, and the conditional chance of each change.

    Flipping one indicator changes all that follows it, so a sweep costs n²/2 steps of the filter.
    """
    steps, dtype = len(blocks.y), blocks.y.dtype

    def onward(belief: Belief, changes: Array, first: Array | int) -> Array:
        def absorb(t: Array, state: tuple[Belief, Array]) -> tuple[Belief, Array]:
            belief, log_density, _, _ = blocks.step(state[0], t, changes[t])
            return belief, state[1] + log_density

        total: Array = lax.fori_loop(first, steps, absorb, (belief, jnp.zeros((), dtype)))[1]
        return total

    def visit(state: _State, row: tuple[Array, Array]) -> tuple[_State, Array]:
        (belief, changes, current), (t, u) = state, row
        flipped = jnp.asarray(changes).at[t].set(~changes[t])
        other = onward(belief, flipped, t)
        others = (changes.sum() - 1 - changes[t]).astype(dtype)
        chance = jax.nn.sigmoid(
            jnp.where(changes[t], current - other, other - current) + prior.log_odds(others, steps - 2)
        )
        chance = jnp.where(t == 0, 1, chance)
        changes, current = select((u < chance) == changes[t], (changes, current), (flipped, other))
        belief, log_density, _, _ = blocks.step(belief, t, changes[t])
        return (belief, changes, current - log_density), chance

    def sweep(changes: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
        start = initial(blocks.space)
        (_, changes, _), chances = lax.scan(visit, (start, changes, onward(start, changes, 0)), (jnp.arange(steps), u))
        return changes, (changes, chances)

    u = jax.random.uniform(
        jax.random.fold_in(jax.random.key(stream[0]), stream[1]), (len(partitions), sweeps, steps), dtype
    )
    return jax.vmap(lambda changes, u: lax.scan(sweep, changes, u)[1])(partitions, u)
