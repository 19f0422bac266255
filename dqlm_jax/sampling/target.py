"""The posterior that a sampler explores, and its hyperparameters as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.location import ScalePriors
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.model.priors import as_vector
from dqlm_jax.model.template import Template
from dqlm_jax.sampling.moves import Nuts

if TYPE_CHECKING:
    from jaxtyping import Float, Int
    from numpyro.distributions import Distribution


@pytree
class Target:
    template: Template
    params: Params
    """Fixed hyperparameters, and starting values for those that have priors."""
    priors: dict[Key, Distribution]
    units: Params
    law: ObservationLaw
    law_priors: ScalePriors
    y: Float[Array, " T"]
    size: Float[Array, " T"]
    start: Float[Array, " T"]
    """A guess at the signal."""
    warmup: Int[Array, ""]
    level: tuple[Float[Array, " p"], Float[Array, " p"]] | None = None
    """The direction of the level in the state, and the prior precision times it."""
    scale_discount: Real | None = None
    free_scale: bool = static(False)
    free_skewness: bool = static(False)
    nuts: Nuts | None = static(None)


def unconstrained(
    target: Target, params: Params, names: Iterable[Key]
) -> tuple[Float[Array, " d"], Callable[[Array], tuple[Params, Array]]]:
    """The named hyperparameters as a vector, and the map from such a vector to `params` and its log prior."""
    return as_vector({name: target.priors[name] for name in names}, target.units, params, target.y.dtype)
