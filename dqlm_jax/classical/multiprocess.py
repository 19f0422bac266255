"""The multi-process model of Harrison and Stevens (1976), as in Migon et al., section 1.3.

At each time one regime holds, whatever came before: steady, an outlier, a change of level or of slope.
The K² posteriors, one for each pair of last and current regime, are collapsed to K by their moments.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import outer
from dqlm_jax.base.trees import pytree, select
from dqlm_jax.classical.normal import Normal
from dqlm_jax.statespace.assimilate import Online, fill_missing
from dqlm_jax.statespace.space import (
    Belief,
    Sites,
    StateSpace,
    correct,
    initial,
    join_steps,
    predict,
    project,
    split_steps,
)

REGIMES = ("steady", "outlier", "level_change", "slope_change")


@pytree
class Regimes:
    scale: Array
    chance: Array
    """The prior probability of each regime."""
    noise: Array
    """Its observation variance, over `scale²`."""
    jump: Array
    """The variance that it adds to each state, over `scale²`; shape (K, p)."""


class Mixture(NamedTuple):
    beliefs: Belief
    log_weight: Array

    def collapse(self) -> Belief:
        weight = jax.nn.softmax(self.log_weight)
        m = (weight[:, None] * self.beliefs.m).sum(0)
        d = self.beliefs.m - m[None]
        C, noise = ((weight[:, None, None] * A).sum(0) for A in (self.beliefs.C + outer(d, d), self.beliefs.noise))
        return Belief(m, C, noise, self.beliefs.hold[0])


class Switching(NamedTuple):
    outputs: Online
    """`extra` holds each regime's probability "now", and that of the step before in the light of this one."""
    last: Mixture


def multiprocess(space: StateSpace, regimes: Regimes, y: Array, size: Array, start: Mixture | None = None) -> Switching:
    transition, constant, varying = split_steps(space)
    y, seen = fill_missing(y)
    law, log_chance, count = Normal(regimes.scale), jnp.log(regimes.chance), len(regimes.chance)

    def advance(state: Mixture, row: tuple[Any, ...]) -> tuple[Mixture, Online]:
        t, parts, y, size, seen = row
        step = join_steps(constant, parts)

        def branch(belief: Belief, noise: Array, jump: Array) -> tuple[Belief, Array, Array, Array]:
            prior = predict(space, transition, step, belief)[0]
            prior = prior._replace(C=prior.C + jnp.eye(space.size, dtype=y.dtype) * (jump * regimes.scale**2)[None])
            f, q, k = project(prior, step.F, step.offset)
            log_density, g, h = (jnp.where(seen, part, 0) for part in law.tilt(y, f, q, size * jnp.sqrt(noise)))
            return correct(prior, k, g, h)._replace(hold=~seen), log_density, f, q

        pairs = jax.vmap(jax.vmap(branch, (0, None, None)), (None, 0, 0))  # current regime, then the last
        beliefs, log_density, f, q = pairs(state.beliefs, regimes.noise, regimes.jump)
        joint = log_chance[:, None] + state.log_weight[None] + log_density
        total = logsumexp(joint)
        new = Mixture(jax.vmap(Mixture.collapse)(Mixture(beliefs, joint)), logsumexp(joint, axis=1) - total)
        before = jnp.exp(log_chance[:, None] + state.log_weight[None])
        mean = (before * f).sum()
        extra = {"now": jnp.exp(new.log_weight), "revised": jnp.exp(joint - total).sum(0)}
        output = Online(mean, (before * (q + (f - mean) ** 2)).sum(), total, extra)
        return (new if space.length is None else select(t < space.length, new, state)), output

    if start is None:
        start = Mixture(jax.tree.map(lambda x: jnp.stack([x] * count), initial(space)), log_chance)
    last, outputs = lax.scan(advance, start, (jnp.arange(len(y)), varying, y, size, seen))
    return Switching(outputs, last)


def averaged(space: StateSpace, regimes: Regimes, chance: Array, y: Array, size: Array) -> tuple[StateSpace, Sites]:
    """The normal model whose precisions and jumps are averaged over each time's regime probabilities, for smoothing."""
    y, seen = fill_missing(y)
    jump = (chance[:, :, None] * regimes.jump[None]).sum(1) * regimes.scale**2
    precision = jnp.where(seen, (chance / regimes.noise[None]).sum(1) / (regimes.scale * size) ** 2, 0)
    W = space.W[None] + jump[:, None, :] * jnp.eye(space.size, dtype=y.dtype)[None]
    return replace(space, W=W), Sites(precision, precision * y)
