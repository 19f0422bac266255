"""NUTS on the standardised disturbances, for laws that are no mixture of normals.

This is the parameterisation of Algorithm 3 of Migon et al. A discount is first turned into the variances
that it implies under the conjugate filter, so that the target has a joint density.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, psd_root
from dqlm_jax.base.records import narrowed
from dqlm_jax.model.keys import PATH, Params
from dqlm_jax.model.template import assemble
from dqlm_jax.sampling.driver import Draw, Sampler
from dqlm_jax.sampling.moves import Nuts
from dqlm_jax.sampling.target import Target, unconstrained
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.sampler import Path, simulate
from dqlm_jax.statespace.smoother import backward

if TYPE_CHECKING:
    from jaxtyping import Float, Int
    from numpyro.infer.hmc import HMCState

_SCATTER = 0.01
"""Chains start this far apart in each standard normal. Much more, over them all, would leave the posterior."""


class State(NamedTuple):
    position: Float[Array, " d"]
    mover: HMCState
    implied: Float[Array, "T p p"]
    """The noise that discounts stand for."""


def _unpacker(
    target: Target, implied: Float[Array, "T p p"]
) -> tuple[Float[Array, " hyper"], Callable[[Array], tuple[Params, Path, Array]]]:
    hyper, restore = unconstrained(target, target.params, sorted(target.priors))

    def unpack(x: Array) -> tuple[Params, Path, Array]:
        params, log_prior = restore(x[: len(hyper)])
        space, z = assemble(target.template, params), x[len(hyper) :].reshape(len(target.y) + 1, -1)
        return params, simulate(space, z, noise=implied + space.W[None]), log_prior - 0.5 * (z**2).sum()

    return hyper, unpack


def init(key: Array, target: Target) -> State:
    """Start near the disturbances that the conjugate filter and smoother estimate."""
    space = assemble(target.template, target.params)
    filtered = assimilate(space, target.law, target.y, target.size)
    implied = filtered.noise - space.W[None]
    r = backward(filtered.space, filtered.trace).r
    G = filtered.space.G.reshape(-1, space.size, space.size)[0]
    roots = psd_root(jnp.concatenate([space.C0[None], filtered.noise]))
    z = matvec(jnp.swapaxes(roots, 1, 2), jnp.concatenate([matvec(G.T, r[0])[None], r]))
    position = jnp.concatenate([_unpacker(target, implied)[0], z.ravel()])
    position = position + _SCATTER * jax.random.normal(key, position.shape, position.dtype)
    return State(position, narrowed(target.nuts, Nuts).init(key, position), implied)


def step(key: Array, target: Target, state: State, index: Int[Array, ""]) -> tuple[State, Draw]:
    position, mover, implied = state
    unpack = _unpacker(target, implied)[1]
    y, seen = fill_missing(target.y)

    def log_density(x: Array) -> Array:
        _, path, log_prior = unpack(x)
        return (
            log_prior + jnp.where(seen, target.law.log_prob(y, jnp.where(seen, path.signal, 0), target.size), 0).sum()
        )

    position, mover, statistics = narrowed(target.nuts, Nuts).step(key, log_density, position, mover)
    params, path, _ = unpack(position)
    scalars = {name: params[name] for name in target.priors}
    return State(position, mover, implied), Draw(scalars, statistics, {PATH: path.signal}, path.states)


DISTURBANCES = Sampler(init, step)
