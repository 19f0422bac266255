"""The posterior that a sampler explores, and its hyperparameters as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.model.priors import as_vector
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
    return as_vector({name: target.priors[name] for name in names}, target.units, params, target.y.dtype)
