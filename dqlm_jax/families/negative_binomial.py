"""Negative binomial counts with mean `μ = exposure · exp(signal)` and variance `μ + μ² / shape`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw, tetragamma, trigamma
from dqlm_jax.families.common.conjugate import ChanceLaw, Terms
from dqlm_jax.families.common.counts import (
    HALF_COUNT,
    HUGE,
    CountLaw,
    ExposedFamily,
    beta_shapes,
    poisson_draws,
    poisson_sample,
)
from dqlm_jax.families.common.family import Wall
from dqlm_jax.families.common.link import ShapedFamily, capped_exp, with_noise
from dqlm_jax.model.keys import SHAPE, Key

_LEAST_INFORMATION = 4.0
"""Such counts tell the log mean with a precision of at most their number times the shape. Tuning keeps this much."""
_MOST_SPREAD = 2
"""A small shape gives a long tail on one side only, so the CDF still turns within this variance of the signal."""


@pytree
class NegativeBinomial(ChanceLaw, CountLaw):
    shape: Real

    shown: ClassVar[tuple[str, ...]] = ("shape",)

    @property
    def saved_as(self) -> str:
        return NegativeBinomialFamily.name

    def offset(self, size: Array) -> Array:
        return jnp.log(self.shape / size)

    def terms(self, y: Array, size: Array) -> Terms:
        return y, self.shape, gammaln(y + self.shape) - gammaln(self.shape) - gammaln(y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.log1p(jnp.exp(-f) / size + 1 / self.shape)

    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        shape, count = self.shape, np.minimum(y + 1, HUGE)
        return host.betainc(shape, count, host.expit(np.log(shape / size) + np.log((y + 1) / count) - x))

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return poisson_draws(rng, capped_exp(x + np.log(size)) * rng.gamma(self.shape, 1 / self.shape, x.shape))

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, self.shape, signal.shape, signal.dtype) / self.shape
        return poisson_sample(second, size * jnp.exp(signal) * factor)

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return np.log((y + HALF_COUNT) / size), np.sqrt(np.minimum(1 / (y + 1) + 1 / self.shape, _MOST_SPREAD))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return with_noise(signal, size, 1.0, self.shape)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        # The conjugate law's long upper tail would give the mean a pole that the model does not have.
        r, s = beta_shapes(f + np.log(size / self.shape), q)
        return np.minimum(tetragamma(r) - tetragamma(s), 0)

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        r, s = beta_shapes(f + np.log(size / self.shape), q)
        return trigamma(r + y) + trigamma(s + np.asarray(self.shape))


@dataclass(frozen=True, eq=False, kw_only=True)
class NegativeBinomialFamily(ExposedFamily, ShapedFamily):
    name: ClassVar[str] = "negative_binomial"
    law_type: ClassVar[type[NegativeBinomial]] = NegativeBinomial
    largest_guess: ClassVar[float] = 30
    """Past this the counts are all but Poisson, and the evidence is too flat for tuning to come back."""

    def law(self, shape: float) -> NegativeBinomial:
        return NegativeBinomial(shape)

    def walls(self, count: int) -> dict[Key, Wall]:
        return {SHAPE: Wall(np.log(_LEAST_INFORMATION / count), -1.0)}
