"""Run any sampler in chunks, keeping running moments so that memory does not grow with the draws.

A sampler is a pair of functions: `init(key, target) -> state`, and
`step(key, target, state, index) -> (state, draw)`, where `index` counts sweeps from 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import outer
from dqlm_jax.model.keys import PATH, Key
from dqlm_jax.sampling.target import Target

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped, UInt32

State = TypeVar("State")


class Draw(NamedTuple):
    scalars: dict[Key, Array]
    """Hyperparameters."""
    statistics: dict[str, Shaped[Array, "*batch"]]
    paths: dict[Key, Float[Array, "*batch T"]]
    """One value a time. `PATH` is the signal."""
    states: Array


class Sampler(NamedTuple, Generic[State]):
    init: Callable[[Array, Target], State]
    step: Callable[[Array, Target, State, Array], tuple[State, Draw]]


class Moments(NamedTuple):
    """Running means, and sums of squared deviations, by Welford's update."""

    sweeps: Float[Array, ""]
    states: Float[Array, "T p"]
    states_square: Float[Array, "T p p"]
    paths: dict[Key, Float[Array, " T"]]
    path_square: Float[Array, " T"]

    def add(self, draw: Draw) -> Moments:
        count = self.sweeps + 1
        before, path_before = draw.states - self.states, draw.paths[PATH] - self.paths[PATH]
        shrink = 1 - 1 / count
        return Moments(
            count,
            self.states + before / count,
            self.states_square + shrink * outer(before, before),
            jax.tree.map(lambda mean, x: mean + (x - mean) / count, self.paths, draw.paths),
            self.path_square + shrink * path_before**2,
        )


def chain_key(stream: UInt32[Array, " 3"]) -> Array:
    """A key from three integers: the seed, the quantile's stream and the chain."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(stream[0]), stream[1]), stream[2])


def start_chain(target: Target, stream: UInt32[Array, " 3"], *, sampler: Sampler[State]) -> State:
    return sampler.init(jax.random.fold_in(chain_key(stream), 2**31 - 1), target)


def run_chunk(
    target: Target,
    state: State,
    stream: UInt32[Array, " 3"],
    first: Int[Array, ""],
    count: Int[Array, ""],
    *,
    sampler: Sampler[State],
    capacity: int,
) -> tuple[State, Moments, Draw]:
    """Make `count` sweeps, at most `capacity`. Returns the state, the chunk's moments, and its draws without states."""
    key = chain_key(stream)
    sweep = jax.jit(lambda state, index: sampler.step(jax.random.fold_in(key, index), target, state, index))
    like = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), sweep.eval_shape(state, first)[1])
    states, path = like.states, like.paths[PATH]
    empty = Moments(jnp.zeros((), path.dtype), states, outer(states, states), like.paths, path)
    rows = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), like._replace(states=None))

    def body(row: Array, carry: tuple[State, Moments, Draw]) -> tuple[State, Moments, Draw]:
        state, draw = sweep(carry[0], first + row.astype(first.dtype))
        rows = jax.tree.map(
            lambda all_, x: lax.dynamic_update_index_in_dim(all_, x, row, 0), carry[2], draw._replace(states=None)
        )
        return state, carry[1].add(draw), rows

    result: tuple[State, Moments, Draw] = lax.fori_loop(0, count, body, (state, empty, rows))
    return result
