"""The posterior that a sampler explores, and its hyperparameters as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from dqlm_jax.base.trees import Array, pytree, static
from dqlm_jax.model.template import Params, Template
from dqlm_jax.quantile.laws import ScalePriors


@pytree
class Target:
    template: Template
    params: Params
    """Fixed hyperparameters, and starting values for those that have priors."""
    priors: dict[str, Any]
    units: dict[str, Array]
    law: Any
    law_priors: ScalePriors
    y: Array
    size: Array
    start: Array
    """A guess at the signal."""
    warmup: Array
    level: tuple[Array, Array] | None = None
    """The direction of the level in the state, and the prior precision times it."""
    scale_discount: Array = None
    free_scale: bool = static(False)
    free_skewness: bool = static(False)
    nuts: Any = static(None)


def unconstrained(
    target: Target, params: Params, names: Iterable[str]
) -> tuple[Array, Callable[[Array], tuple[Params, Array]]]:
    """The named hyperparameters as a vector, and the map from such a vector to `params` and its log prior."""
    maps = {name: _bijection(target.priors[name]) for name in names}
    free = {name: to.inv(params[name] * target.units[name]) for name, to in maps.items()}
    vector, unravel = ravel_pytree(free) if free else (jnp.zeros(0, target.y.dtype), lambda _: {})

    def restore(vector: Array) -> tuple[Params, Array]:
        values, total = dict(params), jnp.zeros((), vector.dtype)
        for name, x in unravel(vector).items():
            value = maps[name](x)
            total += target.priors[name].log_prob(value).sum() + jnp.sum(maps[name].log_abs_det_jacobian(x, value))
            values[name] = value / target.units[name]
        return values, total

    return jnp.where(jnp.isfinite(vector), vector, 0), restore


def _bijection(prior: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(prior.support)
