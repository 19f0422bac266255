"""The extended asymmetric Laplace, whose skewness is free of the quantile (Barata et al.)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import a_prior, option, within
from dqlm_jax.distributions import exal
from dqlm_jax.families.common.family import Clues, Free
from dqlm_jax.families.common.quantile import QuantileFamily, QuantileLaw

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_FARTHEST, _TRIED = 0.88, 12
"""The grid goes this share of the way to each bound, near which the law degenerates, in that many points."""
_NEAR_BOUND, _CLEARLY = 0.7, 2.0
"""A start beyond this share of the way must be likelier by that much in log likelihood, as a test at 5% would ask."""
_LEVELS = (0.1, 0.5, 0.9)
"""The errors' quantiles that set each candidate's location and scale; further out they are too noisy."""


def likeliest_skewness(errors: Array, quantile: Array) -> Array:
    """The best skewness on a grid, each with the location and scale that match the sorted `errors` at three levels.

    The likelihood often has a poor local maximum near skewness 0, so an iteration has to start in the right basin.
    Another may rise towards a bound, where no iteration settles.
    """
    low, high = exal.bounds(quantile)
    shares = jnp.linspace(0.0, _FARTHEST, _TRIED, dtype=errors.dtype)
    grid = jnp.concatenate([low * shares, high * shares])[:, None]
    levels = jnp.array([_LEVELS], errors.dtype)
    found, law = errors[(levels[0] * len(errors)).astype(int)], exal.inverse_cdf(levels, grid, quantile)
    scale = (found[2] - found[0] + 1e-12) / (law[:, 2:] - law[:, :1])
    values = exal.log_density((errors[None] - found[1]) / scale + law[:, 1:2], grid, quantile) - jnp.log(scale)
    return grid[jnp.argmax(values.sum(1) - _CLEARLY * jnp.tile(shares > _NEAR_BOUND, 2).astype(errors.dtype)), 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class ExalFamily(QuantileFamily):
    skewness: float | None = option(within())
    initial_skewness: float | None = option(within())
    skewness_prior: Distribution | None = option(a_prior, special=True, simulated=False)

    name: ClassVar[str] = "exal"
    advice: ClassVar[str] = "Use likelihood='al' for a calibrated one."
    law_needs: ClassVar[tuple[str, ...]] = (*QuantileFamily.law_needs, "skewness")

    @classmethod
    def check_law(cls, values: Mapping[str, Array]) -> None:
        if "skewness" in values and "quantile" in values:
            exal.check_skewness(values["skewness"], values["quantile"])

    @classmethod
    def law_under(cls, values: Mapping[str, Any], centre: Real, spread: Real) -> QuantileLaw:
        """A skewness out of its bounds, which cannot be refused if it is traced, makes every result NaN."""
        skewness, quantile = values["skewness"], values["quantile"]
        return QuantileLaw(1 / spread, quantile, jnp.where(exal.within_bounds(skewness, quantile), skewness, jnp.nan))

    @property
    def free(self) -> Free:
        return Free(self.given_scale is None, self.skewness is None)

    @property
    def scale_by_likelihood(self) -> bool:
        return self.free.scale

    @property
    def given_skewness(self) -> float:
        return self.skewness or 0.0

    def first_law(self, clues: Clues, quantile: float) -> QuantileLaw:
        value = self.skewness if self.skewness is not None else self.initial_skewness
        if value is None:
            value = float(clues.placement.run(likeliest_skewness, clues.errors(), quantile))
        elif value:
            low, high = clues.placement.run(exal.bounds, quantile)
            if not low < value < high:
                raise InputError(
                    f"At quantile {quantile:g} the skewness must lie in ({low:.4g}, {high:.4g}); got {value:g}."
                )
        return replace(super().first_law(clues, quantile), skewness=value)
