"""Hyperparameters that have priors, as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from dqlm_jax.base.arrays import Array
from dqlm_jax.model.keys import Key, Params

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform


def as_vector(
    priors: dict[Key, Distribution], units: Params, params: Params, dtype: DTypeLike
) -> tuple[Array, Callable[[Array], tuple[Params, Array]]]:
    """Those of `params` that `priors` names, and the map from such a vector to all of `params` and its log prior."""
    maps = {name: _bijection(prior) for name, prior in priors.items()}
    free = {name: to.inv(params[name] * units[name]) for name, to in maps.items()}
    vector, unravel = ravel_pytree(free) if free else (jnp.zeros(0, dtype), lambda _: {})

    def restore(vector: Array) -> tuple[Params, Array]:
        values, total = dict(params), jnp.zeros((), vector.dtype)
        for name, x in unravel(jnp.asarray(vector)).items():
            value = maps[name](x)
            total += priors[name].log_prob(value).sum() + jnp.sum(maps[name].log_abs_det_jacobian(x, value))
            values[name] = value / units[name]
        return values, total

    return jnp.where(jnp.isfinite(vector), vector, 0), restore


def _bijection(prior: Distribution) -> Transform:
    from numpyro.distributions import biject_to

    return biject_to(prior.support)
