"""One observation's step when a new block may begin at it, built from the core's predict and correct."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.trees import pytree, select, static
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import (
    TIMED,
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


class Taken(NamedTuple):
    """What one observation did."""

    belief: Belief
    log_density: Float[Array, "*batch"]
    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]
    """Of the signal, before it."""
    site: tuple[Float[Array, "*batch"], Float[Array, "*batch"]]
    noise: Float[Array, "*batch p p"]
    """Added to the state before it."""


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

    def rows(self, first: int, count: int) -> Annotated[Blocks, "own axes"]:
        """On the host, and padded to `count` times."""

        def cut(values: Array, fill: float | None = None) -> np.ndarray:
            return pad_rows(values[first : first + count], count, fill)

        timed: dict[str, Any] = {
            name: cut(x) for name, axes in TIMED.items() if np.ndim(x := getattr(self.space, name)) == axes
        }
        return replace(self, space=replace(self.space, **timed), y=cut(self.y, np.nan), size=cut(self.size))

    def loading(self, t: Int[Array, ""]) -> Float[Array, " p"]:
        return self.space.F if self.space.F.ndim == 1 else self.space.F[t]

    def each(
        self, m: Float[Array, "n p"], C: Float[Array, "n p p"], t: Int[Array, ""], change: Bool[Array, " n"]
    ) -> Taken:
        """`step` for each of several beliefs."""
        blank = initial(self.space)
        return jax.vmap(lambda m, C, change: self.step(blank._replace(m=m, C=C), t, change))(m, C, change)

    def step(self, belief: Belief, t: Int[Array, ""], change: Bool[Array, ""]) -> Taken:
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
        return Taken(correct(prior, k, g, h), log_density, f, q, matching_site(f, q, g, h), noise)

    def given(
        self, changes: Bool[Array, " T"], length: Int[Array, ""]
    ) -> tuple[Float[Array, " T"], Float[Array, " T"], Belief]:
        """The smoothed signal's mean and variance, and the belief after `length` times, under one partition."""

        def advance(belief: Belief, row: tuple[Array, Array]) -> tuple[Belief, tuple[Sites, Array]]:
            taken = self.step(belief, *row)
            return select(row[0] < length, taken.belief, belief), (Sites(*taken.site), taken.noise)

        space = self.space
        rows: tuple[Array, Array] = jnp.arange(len(changes)), changes
        last, outputs = lax.scan(advance, initial(space), rows)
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
