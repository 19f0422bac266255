"""Draws of the observation law's parameters given the path, with the latent variables integrated out.

Conditioning on the latent variables, as the published samplers do, pins the skewness almost exactly.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.records import narrowed
from dqlm_jax.distributions import exal
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.families.common.quantile import QuantileLaw, skewness_from, skewness_log_prior, skewness_to
from dqlm_jax.model.keys import SKEWNESS
from dqlm_jax.sampling.moves import metropolis
from dqlm_jax.sampling.target import Target
from dqlm_jax.statespace.sampler import Path

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


def is_conjugate(target: Target) -> bool:
    """Whether the scale has an inverse-gamma conditional: the AL under the default prior."""
    law = target.law
    return isinstance(law, QuantileLaw) and law.skewness is None and target.law_priors.scale is None


def _loss(target: Target, residual: Float[Array, " T"], seen: Bool[Array, " T"]) -> Float[Array, " T"]:
    return jnp.where(seen, check_loss(residual / target.size, narrowed(target.law, QuantileLaw).quantile), 0)


def draw_al_scale(
    key: Array, target: Target, residual: Float[Array, " T"], seen: Bool[Array, " T"]
) -> Float[Array, ""]:
    loss = _loss(target, residual, seen).sum()
    shape = target.law_priors.shape + seen.sum().astype(loss.dtype)
    return (target.law_priors.rate + loss) / jax.random.gamma(key, shape, dtype=loss.dtype)


def draw_moving_scale(
    key: Array, target: Target, delta: Real, residual: Float[Array, " T"], seen: Bool[Array, " T"]
) -> Float[Array, " T"]:
    """The AL scale at every time, when its inverse follows a discounted gamma-beta walk (West and Harrison, 10.8)."""
    loss = _loss(target, residual, seen)
    kept = jnp.where(seen, delta, 1)

    def learn(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state = row[0] * state + row[1]
        return state, state

    first = jnp.stack([jnp.ones_like(delta), narrowed(target.law, ScaledLaw).scale])
    shape, rate = lax.scan(learn, first, (kept, jnp.stack([seen.astype(loss.dtype), loss], axis=1)))[1].T
    onward = jnp.append(kept[1:], 0)
    fresh = jax.random.gamma(key, jnp.where(onward < 1, 1 - onward, 1) * shape, dtype=loss.dtype) / rate

    def recall(later: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        precision = row[0] * later + row[1]
        return precision, precision

    return 1 / lax.scan(recall, jnp.zeros_like(delta), (onward, jnp.where(onward < 1, fresh, 0)), reverse=True)[1]


def move_law(
    key: Array,
    target: Target,
    law: ScaledLaw,
    path: Path,
    y: Float[Array, " T"],
    seen: Bool[Array, " T"],
    root: Float[Array, "k k"],
    index: Int[Array, ""],
) -> tuple[ScaledLaw, Path, Float[Array, "k k"], Float[Array, ""]]:
    """Metropolis moves of the scale and the skewness, with a shift of the whole path as a third coordinate.

    The three are strongly correlated, and the proposal learns how. Returns the law, the shifted path, the
    proposal's root and the acceptance rate.
    """
    bounds = exal.bounds(narrowed(law, QuantileLaw).quantile) if target.free_skewness else (0, 0)
    shifts = target.free_skewness and target.level is not None

    def unpack(x: Array) -> tuple[ScaledLaw, Array]:
        moved = replace(law, scale=jnp.exp(x[0])) if target.free_scale else law
        if target.free_skewness:
            moved = moved.with_parameters({SKEWNESS: skewness_from(x[int(target.free_scale)], bounds)})
        return moved, x[-1] if shifts else jnp.zeros((), x.dtype)

    def log_density(x: Array) -> Array:
        moved, shift = unpack(x)
        total = jnp.where(seen, moved.log_prob(y, path.signal + shift, target.size), 0).sum()
        if target.free_scale:
            total += target.law_priors.scale_log_prior(moved.scale)
        if target.free_skewness:
            total += skewness_log_prior(moved.parameters()[SKEWNESS], bounds, target.law_priors.skewness)
        if shifts and target.level is not None:
            # A shift of the level leaves every disturbance as it is; only the state at time 0 notices.
            direction, pull = target.level
            prior = target.template.prior
            total -= shift * (pull * (path.origin - prior.centring @ prior.mean + shift * direction / 2)).sum()
        return total

    here: list[Array] = [jnp.log(law.scale)] * target.free_scale
    here += [skewness_to(law.parameters()[SKEWNESS], bounds)] if target.free_skewness else []
    position: Array = jnp.stack(here + [jnp.zeros_like(law.scale)] * shifts)
    position, root, rate = metropolis(key, log_density, position, root, index, target.warmup, 2 * len(position))
    law, shift = unpack(position)
    if shifts and target.level is not None:
        step = shift * target.level[0]
        path = Path(path.origin + step, path.states + step[None], path.signal + shift)
    return law, path, root, rate


def first_root(target: Target, count: Float[Array, ""]) -> Float[Array, "k k"]:
    """A proposal of about the posterior's size."""
    sizes: list[Real] = [1.0] * (target.free_scale + target.free_skewness)
    sizes += [narrowed(target.law, ScaledLaw).scale] * (target.free_skewness and target.level is not None)
    return jnp.diag(jnp.array(sizes, target.y.dtype)) / jnp.sqrt(count)
