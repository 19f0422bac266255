"""Families in which an observation is the signal plus an error, with a scale in the data's units."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import a_prior, option, or_word, positive, within
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.scaling import box_cox, choose_power
from dqlm_jax.families.common.family import Clues, Family, Free, Rule
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.model.keys import SCALE, Key

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_MOST_POWER = 2
"""A stronger transform overflows, or flattens the data to a few digits."""


@pytree
class ScaledLaw(ObservationLaw):
    """`size` multiplies the scale."""

    scale: Real

    shown: ClassVar[tuple[str, ...]] = ("scale",)

    @abstractmethod
    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        """Draw the latent variables given `y - signal`.

        Given them the error is normal; returns its mean and variance in units of the scale.
        """

    def relative(self, y: Values) -> Values | float:
        """The size of an error near each of `y`, at a scale of 1."""
        return 1.0

    def even(self) -> ScaledLaw:
        """The law without any dependence of the error's size on the signal."""
        return self


class ScalePriors(NamedTuple):
    """The default inverse-gamma prior of the scale, and the user's own priors if any. `unit` is the data's."""

    shape: Real
    rate: Real
    unit: Real
    scale: Distribution | None = None
    skewness: Distribution | None = None

    def scale_log_prior(self, scale: Real) -> Array:
        """The log prior of the log scale, up to a constant."""
        if self.scale is None:
            return -self.shape * jnp.log(scale) - self.rate / scale
        return supported_log_prob(self.scale, scale * self.unit) + jnp.log(scale)


def supported_log_prob(prior: Distribution, value: Real) -> Array:
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class LocationFamily(Family):
    scale: float | str | None = option(or_word(positive, "free"))
    transform: float | str | None = option(or_word(within(-_MOST_POWER, _MOST_POWER, "[]"), "log", "boxcox"))
    scale_prior: Distribution | None = option(a_prior, special=True, simulated=False)

    located: ClassVar[bool] = True
    law_needs: ClassVar[tuple[str, ...]] = ("scale",)

    def __post_init__(self) -> None:
        self.check_estimated("scale_prior", self.scale_prior)

    def check_estimated(self, name: str, value: object) -> None:
        if self.given_scale is not None and value is not None:
            raise InputError(f"{name} is for a scale that is estimated: leave out one of scale and {name}.")

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        if power is None:
            return []
        reason = "the transform takes positive values (a power above 0 takes 0 too)"
        return [Rule(y, (y > 0) | ((y == 0) & (power > 0)), reason)]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return box_cox(y, power)

    def power(self, y: Values | None = None) -> float | None:
        if not isinstance(self.transform, str):
            return self.transform
        return 0.0 if self.transform == "log" else 1.0 if y is None else choose_power(y)

    @property
    def unknown(self) -> tuple[Key, ...]:
        return (SCALE,) if self.given_scale is None else ()

    @property
    def free(self) -> Free:
        return Free(self.given_scale is None)

    @property
    def given_scale(self) -> float | None:
        return self.scale if isinstance(self.scale, float) else None

    def first_scale(self, clues: Clues, guess: float) -> float:
        return guess if self.given_scale is None else self.given_scale / clues.units.spread
