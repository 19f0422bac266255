"""Levels and their copies as arrays, and the differentiable map from hyperparameters to coupled blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.linalg import block_diagonal, outer
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.joint.levels import Level
from dqlm_jax.joint.related import Related
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.statespace.coupled import Coupled
from dqlm_jax.statespace.space import StateSpace

LENGTH = Key("field", "length_scale")
DECAY, DRIFT, DIFFUSION = TRANSITION = tuple(Key("transition", name) for name in ("decay", "drift", "diffusion"))
BASIS, REST = "basis", "rest"
"""The two ways in which a field's level appears: on its basis, and at each site for what the basis misses."""


@pytree
class Copies:
    """Of one level."""

    loadings: Array
    """How much of each copy each series takes. It broadcasts to (n, B, copy)."""
    level: int = static()
    role: str = static("")
    carried: Array | None = None
    """Under a transition, what each copy takes of the others at a step."""


class Seating(NamedTuple):
    """Where each series and each copy is."""

    seats: np.ndarray
    """The series in each place of each block, shape (n, B); -1 where there is none."""
    top: tuple[Copies, ...]
    own: tuple[Copies, ...]
    rank: int = 0

    def seated(self, values: np.ndarray, fill: float = np.nan) -> Values:
        """From shape (time, series, ...) to (time, n, B, ...)."""
        found = values[:, self.seats]
        found[:, self.seats < 0] = fill
        return found

    def by_series(self, values: Array) -> Values:
        """The way back, if every series has one seat."""
        taken = np.flatnonzero(self.seats.ravel() >= 0)
        return np.asarray(values).reshape(len(values), -1)[:, taken[self.seats.ravel()[taken].argsort()]]


@pytree
class Pattern:
    """One copy of a level."""

    template: Template
    F: Array
    """It broadcasts to (T, n, B, state)."""
    pooled: tuple[tuple[Key, int, tuple[int, ...]], ...] = static()
    """Each `prior_sd`, with its first state and the value that each takes."""
    moves: bool = static()

    def space(self, params: Params, share: Array) -> StateSpace:
        """With that `share` of all its variances."""
        prior = self.template.prior
        sds = jnp.ones(len(prior.mean))
        for key, start, alike in self.pooled:
            sds = sds.at[start : start + len(alike)].set(params[key][np.array(alike)])
        own = {key: x for key, x in params.items() if any(key.owner == block.name for block in self.template.blocks)}
        space = assemble(replace(self.template, prior=replace(prior, cov=prior.cov * outer(sds, sds))), own)
        G = space.G * params[DECAY] if self.moves else space.G
        return replace(space, G=G, W=space.W * share, C0=space.C0 * share)


def rows_of(F: Array, loadings: Array) -> Array:
    """On the states of all the copies, one copy after another."""
    found = loadings[None, ..., None] * F[..., None, :]
    return found.reshape(*found.shape[:3], -1)


def _stacked(spaces: Sequence[StateSpace], Fs: Sequence[Array], every: Sequence[Copies]) -> tuple[StateSpace, Array]:
    own = [(spaces[each.level], np.eye(each.loadings.shape[-1]), each) for each in every]
    matrices = [
        (
            jnp.kron((eye if each.carried is None else each.carried)[(None,) * (space.G.ndim - 2)], space.G),
            *(jnp.kron(eye, x) for x in (space.W, space.C0, 0 * space.W if space.discount is None else space.discount)),
        )
        for space, eye, each in own
    ]
    G, W, C0, discount = (block_diagonal(parts, jnp) for parts in zip(*matrices, strict=True))
    m0 = jnp.concatenate([jnp.tile(space.m0, len(eye)) for space, eye, _ in own])
    mixes = any(each.carried is not None for each in every)
    bands = None if mixes else tuple(sorted({band for space, *_ in own for band in space.bands or ()}))
    whole = StateSpace(0 * m0, G, W, m0, C0, bands=bands)
    if any(space.discount is not None for space, *_ in own):
        ceilings = [jnp.tile(1 + 0 * s.m0 if s.ceiling is None else s.ceiling, len(eye)) for s, eye, _ in own]
        whole = replace(whole, discount=discount, ceiling=jnp.concatenate(ceilings))
    rows = [rows_of(Fs[each.level], each.loadings) for each in every]
    lead = np.broadcast_shapes(*(row.shape[:3] for row in rows))
    return whole, jnp.concatenate([jnp.broadcast_to(row, (*lead, row.shape[-1])) for row in rows], axis=-1)


@pytree
class Design:
    patterns: tuple[Pattern, ...]
    top: tuple[Copies, ...]
    own: tuple[Copies, ...]
    rank: int = static()

    @staticmethod
    def of(levels: Sequence[Level], related: Related, seating: Seating) -> Design:
        patterns = []
        for level in levels:
            template, F = level.arrays(related)
            pooled = tuple((key, block.start, tuple(alike.tolist())) for key, (block, alike) in level.pooled.items())
            F = F[:, :, None] if F.shape[1] == 1 else seating.seated(F, 0)
            patterns.append(Pattern(template, F, pooled, level.moves))
        return Design(tuple(patterns), seating.top, seating.own, seating.rank)

    def system(self, params: Params, shares: Array) -> Coupled:
        """Each level has its share of its variances."""
        spaces = [pattern.space(params, shares[index]) for index, pattern in enumerate(self.patterns)]
        Fs = [pattern.F for pattern in self.patterns]
        if not self.top:
            return Coupled(*_stacked(spaces, Fs, self.own))
        if not self.own:
            return Coupled.of_shared(*_stacked(spaces, Fs, self.top))
        return Coupled(*_stacked(spaces, Fs, self.own), *_stacked(spaces, Fs, self.top), self.rank)
