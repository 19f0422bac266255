"""One observation's step when a new block may begin at it, built from the core's predict and correct."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.linalg import matvec
from dqlm_jax.base.trees import pytree, select, static
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import (
    Belief,
    Sites,
    StateSpace,
    correct,
    initial,
    join_steps,
    matching_site,
    predict,
    project,
    split_steps,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_PARTITIONS_AT_ONCE = 16
"""Smoothed side by side. Each holds a covariance for every time, so memory bounds their number."""


class PartitionPrior(NamedTuple):
    """A change at each time with a Beta(a, b) chance, or with the fixed chance `a / (a + b)` if `learns` is 0."""

    a: Real
    b: Real
    learns: Real

    def log_odds(self, changes: Array, chances: Real) -> Array:
        """Of a change, given `changes` among `chances` other times."""
        return jnp.log(self.a + self.learns * changes) - jnp.log(self.b + self.learns * (chances - changes))


@pytree
class Blocks:
    """A model whose state takes noise only where a block begins. Within a block it follows `G` alone.

    If `independent`, a new block forgets the past and starts from the prior.
    """

    space: StateSpace
    law: Law
    y: Float[Array, " T"]
    size: Float[Array, " T"]
    independent: bool = static()

    def step(
        self, belief: Belief, t: Int[Array, ""], change: Bool[Array, ""]
    ) -> tuple[Belief, Float[Array, ""], Sites, Float[Array, "p p"]]:
        """The belief after observation `t`, its log density, its site, and the noise added before it."""
        space = self.space
        transition, constant, varying = split_steps(space)
        step = join_steps(constant, jax.tree.map(lambda part: part[t], varying))
        if self.independent:
            belief = select(change, initial(space), belief)
        weight = jnp.full(space.size, change, belief.m.dtype)
        prior, noise = predict(space, transition, step._replace(weight=weight), belief)
        f, q, k = project(prior, step.F, step.offset)
        y, seen = fill_missing(self.y[t])
        log_density, g, h = (jnp.where(seen, part, 0) for part in self.law.tilt(y, f, q, self.size[t]))
        return correct(prior, k, g, h), log_density, matching_site(f, q, g, h), noise

    def given(self, changes: Bool[Array, " T"]) -> tuple[Float[Array, " T"], Float[Array, " T"], Belief]:
        """The smoothed signal's mean and variance, and the last belief, under one partition."""

        def advance(belief: Belief, row: tuple[Array, Array]) -> tuple[Belief, tuple[Sites, Array]]:
            belief, _, site, noise = self.step(belief, *row)
            return belief, (site, noise)

        space = self.space
        last, outputs = lax.scan(advance, initial(space), (jnp.arange(len(changes)), changes))
        sites, noise = outputs
        system = replace(space, W=noise, discount=None, inflation=None)
        if self.independent:
            G, fresh = jnp.broadcast_to(space.G, noise.shape), changes[:, None, None]
            drift = jnp.where(changes[:, None], matvec(G, space.m0[None]), 0) + (
                0 if space.drift is None else space.drift
            )
            W = noise + jnp.where(fresh, G @ space.C0[None] @ jnp.swapaxes(G, 1, 2), 0)
            system = replace(system, G=jnp.where(fresh, 0, G), W=W, drift=drift)
        smoothed = smooth(filter_sites(system, sites, ~jnp.isnan(self.y)))
        return smoothed.mean, smoothed.variance, last


def product_estimate(
    blocks: Blocks, partitions: Bool[Array, "draws T"]
) -> tuple[Float[Array, "draws T"], Float[Array, "draws T"], Belief]:
    """The signal's moments under each partition, and the last belief averaged over them (Almeida, equation 4.6)."""
    mean, variance, last = lax.map(blocks.given, partitions, batch_size=_PARTITIONS_AT_ONCE)
    gap = last.m - last.m.mean(0)[None]
    belief = Belief(last.m.mean(0), last.C.mean(0) + gap.T @ gap / len(gap), 0 * last.C[0], last.hold[0])
    return mean, variance, belief
