"""Conjugate draws of evolution variances and of Student-t weights, given the path."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, outer
from dqlm_jax.model.keys import TAIL_DF, VARIANCE, Key, Params
from dqlm_jax.model.template import Block, block_noise
from dqlm_jax.sampling.target import Target
from dqlm_jax.statespace.sampler import Path
from dqlm_jax.statespace.space import StateSpace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def prior_kind(target: Target, key: Key) -> str:
    return type(target.priors.get(key)).__name__ if key.name == VARIANCE else ""


def disturbances(space: StateSpace, path: Path) -> tuple[Float[Array, "T p"], Bool[Array, " T"]]:
    """The evolution noise of a path, and which times it follows `W` at: not padding, and no intervention."""
    before = jnp.concatenate([path.origin[None], path.states[:-1]])
    w = path.states - matvec(space.G if space.G.ndim == 3 else space.G[None], before)
    counted = jnp.arange(len(w)) < (len(w) if space.length is None else space.length)
    if space.inflation is not None:
        counted &= space.inflation == 1
    return (w if space.drift is None else w - space.drift), counted


def draw_weights(
    key: Array, target: Target, block: Block, params: Params, w: Float[Array, "T p"], counted: Bool[Array, " T"]
) -> Float[Array, " T"]:
    """The precisions λ_t of a Student-t evolution (Gonçalves et al., equation 4.1)."""
    W, df = block_noise(target.template, block, params), params[block.key(TAIL_DF)]
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(W), jnp.finfo(W.dtype).tiny))
    correlation, own = W / outer(sd, sd), w[:, block.at] / sd[None]
    inverse = jnp.linalg.pinv(correlation, hermitian=True)
    rank, square = (inverse * correlation).sum(), (own * matvec(inverse[None], own)).sum(1)
    shape, rate = (df + jnp.where(counted, rank, 0)) / 2, (df + jnp.where(counted, square, 0)) / 2
    return jax.random.gamma(key, shape, dtype=w.dtype) / rate


def draw_variance(
    key: Array,
    target: Target,
    block: Block,
    w: Float[Array, "T p"],
    weight: Float[Array, " T"],
    counted: Bool[Array, " T"],
) -> Float[Array, " groups"] | Float[Array, "own own"]:
    """An inverse-gamma or inverse-Wishart draw. Theorem 3.1 (iii) is for one time; a constant W sums over all."""
    name = block.key(VARIANCE)
    prior, unit, own = target.priors[name], target.units[name], w[:, block.at]
    count = counted.sum().astype(w.dtype)
    scatter = (jnp.where(counted, weight, 0)[:, None, None] * outer(own, own)).sum(0)
    if unit.ndim == 2:
        posterior = type(prior)(prior.concentration + count, prior.scale_matrix / unit + scatter, validate_args=False)
        return jnp.asarray(posterior.sample(key))
    member = np.equal.outer(np.arange(len(unit)), block.groups)
    shape = target.template.noise_shape[block.at, block.at]
    rank, square = (jnp.where(member, jnp.diagonal(A)[None], 0).sum(1) for A in (shape, scatter))
    return jnp.asarray(
        (prior.rate / unit + square / 2) / jax.random.gamma(key, prior.concentration + count * rank / 2, dtype=w.dtype)
    )
