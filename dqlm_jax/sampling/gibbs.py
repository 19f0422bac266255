"""The blocked Gibbs sampler for every law that is a mixture of normals.

This is Theorem 3.1 of Gonçalves et al., Algorithm 1 of Barata et al., and Algorithms 1* and 2 of Migon et al.
One sweep draws

1. the scale and skewness given the path, with the latent variables integrated out;
2. the latent variables, which give Gaussian sites;
3. Student-t weights and conjugate evolution variances given the path;
4. hyperparameters that have priors, with the states integrated out by the filter, by Metropolis or NUTS;
5. the path.

Under a discount the noise depends on the latent variables, so the sweep has no joint density; it is run as
published.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.records import narrowed
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.model.keys import LOG_WEIGHT, PATH, SCALE, SCALE_PATH, SKEWNESS, TAIL_DF, VARIANCE, Key, Params
from dqlm_jax.model.template import assemble
from dqlm_jax.sampling import evolution, observation
from dqlm_jax.sampling.driver import Draw, Sampler
from dqlm_jax.sampling.moves import metropolis
from dqlm_jax.sampling.target import Target, unconstrained
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.filter import filter_sites, gaussian_log_likelihood
from dqlm_jax.statespace.sampler import Path, sample_path
from dqlm_jax.statespace.space import Sites

if TYPE_CHECKING:
    from jaxtyping import Float, Int
    from numpyro.infer.hmc import HMCState

_SCATTER, _SCALE_SCATTER = 0.3, 0.1
"""Chains start this far apart in each unconstrained hyperparameter and in the log scale, so that R-hat can tell."""
_FIRST_STEP = 0.5
"""Of the random walk, on the log scale. It adapts from there."""
_MOST_MOVES = 4
"""Metropolis moves a sweep. Each costs a pass of the filter."""


class State(NamedTuple):
    params: Params
    law: ScaledLaw
    path: Path
    law_root: Float[Array, "k k"]
    mover: Float[Array, "d d"] | HMCState
    """The Metropolis root or the NUTS state of step 4."""


def _collapsed(target: Target) -> list[Key]:
    """What step 4 moves. A random walk gains little on a whole covariance matrix, so Gibbs leaves it to step 3."""
    return [
        name for name in sorted(target.priors) if target.nuts or evolution.prior_kind(target, name) != "InverseWishart"
    ]


def _moves_scale(target: Target) -> bool:
    return bool(target.nuts) and target.free_scale and target.scale_discount is None


def init(key: Array, target: Target) -> State:
    """Start at the target's guess, with the hyperparameters scattered so that chains differ."""
    keys, dtype, prior = jax.random.split(key, 3), target.y.dtype, target.template.prior
    position, restore = unconstrained(target, target.params, _collapsed(target))
    position = position + _SCATTER * jax.random.normal(keys[0], position.shape, dtype)
    law = narrowed(target.law, ScaledLaw)
    if target.free_scale:
        law = replace(law, scale=law.scale * jnp.exp(_SCALE_SCATTER * jax.random.normal(keys[1], (), dtype)))
    mover = _FIRST_STEP * jnp.eye(len(position), dtype=dtype)
    if target.nuts and len(position) + _moves_scale(target):
        mover = target.nuts.init(keys[2], jnp.zeros(len(position) + _moves_scale(target), dtype))
    origin = prior.centring @ prior.mean
    path = Path(origin, jnp.zeros((len(target.y), len(origin)), dtype), target.start)
    count = jnp.maximum((~jnp.isnan(target.y)).sum(), 1).astype(dtype)
    return State(restore(position)[0], law, path, observation.first_root(target, count), mover)


def step(key: Array, target: Target, state: State, index: Int[Array, ""]) -> tuple[State, Draw]:
    params, law, path, law_root, mover = state
    template, size = target.template, target.size
    keys = iter(jax.random.split(key, 4 + 2 * len(template.blocks)))
    y, seen = fill_missing(target.y)
    statistics: dict[str, Array] = {}
    paths: dict[Key, Array] = {}

    if target.scale_discount is not None:
        paths[SCALE_PATH] = observation.draw_moving_scale(
            next(keys), target, target.scale_discount, y - path.signal, seen
        )
        law = replace(law, scale=jnp.where(seen, paths[SCALE_PATH], 0).sum() / seen.sum().astype(y.dtype))
        size = size * paths[SCALE_PATH] / law.scale
    elif target.free_scale and observation.is_conjugate(target):
        law = replace(law, scale=observation.draw_al_scale(next(keys), target, y - path.signal, seen))
    elif target.free_scale or target.free_skewness:
        law, path, law_root, rate = observation.move_law(next(keys), target, law, path, y, seen, law_root, index)
        statistics["scale_acceptance_rate"] = rate

    offset, variance = law.augment(next(keys), y - path.signal, size)

    def sites_at(scale: Real) -> Sites:
        precision = jnp.where(seen, 1 / (variance * (scale * size) ** 2), 0)
        return Sites(precision, precision * (y - scale * size * offset))

    weight, params = None, dict(params)
    w, counted = evolution.disturbances(assemble(template, params), path)
    counted &= index > 0  # the first sweep has a signal to start from, but no states
    for block in template.blocks:
        precision, name = jnp.ones_like(y), block.key(VARIANCE)
        if block.key(TAIL_DF) in params:
            precision = jnp.asarray(evolution.draw_weights(next(keys), target, block, params, w, counted))
            paths[block.key(LOG_WEIGHT)] = -jnp.log(precision)
            weight = (jnp.ones_like(w) if weight is None else weight).at[:, block.at].set(precision[:, None] ** -0.5)
        if evolution.prior_kind(target, name) in ("InverseGamma", "InverseWishart"):
            drawn = evolution.draw_variance(next(keys), target, block, w, precision, counted)
            params[name] = jnp.where(index > 0, drawn, params[name])

    position, restore = unconstrained(target, params, _collapsed(target))
    count = len(position)
    if _moves_scale(target):
        position = jnp.append(position, jnp.log(law.scale))

    def unpack(x: Array) -> tuple[Params, Real, Array]:
        values, log_prior = restore(x[:count])
        if not _moves_scale(target):
            return values, law.scale, log_prior
        return values, jnp.exp(x[-1]), log_prior + target.law_priors.scale_log_prior(jnp.exp(x[-1]))

    def log_density(x: Array) -> Array:
        values, scale, log_prior = unpack(x)
        filtered = filter_sites(assemble(template, values, weight), sites_at(scale), seen)
        return log_prior + gaussian_log_likelihood(filtered.trace)

    if len(position):
        if target.nuts:
            position, mover, report = target.nuts.step(next(keys), log_density, position, mover)
        else:
            position, mover, rate = metropolis(
                next(keys), log_density, position, mover, index, target.warmup, min(count, _MOST_MOVES)
            )
            report = {"acceptance_rate": rate}
        params, scale, _ = unpack(position)
        law, statistics = replace(law, scale=scale), statistics | report

    sites = sites_at(law.scale)
    path = sample_path(next(keys), filter_sites(assemble(template, params, weight), sites, seen), sites)
    own = {key: jnp.asarray(x) for key, x in law.parameters().items() if key in (SCALE, SKEWNESS)}
    scalars = {name: params[name] for name in target.priors} | own
    draw = Draw(scalars, statistics, paths | {PATH: path.signal}, path.states)
    return State(params, law, path, law_root, mover), draw


GIBBS = Sampler(init, step)
