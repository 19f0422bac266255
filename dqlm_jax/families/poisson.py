"""Poisson counts with mean `exposure · exp(signal)`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw, shape_of, tetragamma, trigamma
from dqlm_jax.families.common.conjugate import RateLaw, Terms
from dqlm_jax.families.common.counts import (
    HUGE,
    CountLaw,
    ExposedFamily,
    poisson_draws,
    poisson_sample,
)
from dqlm_jax.families.common.link import capped_exp, with_noise


@pytree
class Poisson(RateLaw, CountLaw):
    def terms(self, y: Array, size: Array) -> Terms:
        return y, size, y * jnp.log(size) - gammaln(y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.log1p(jnp.exp(-f) / size)

    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        shape = np.minimum(y + 1, HUGE)
        return host.gammaincc(shape, capped_exp(x + np.log(size * shape / (y + 1))))

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return poisson_draws(rng, capped_exp(x + np.log(size)))

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return poisson_sample(key, size * jnp.exp(signal))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return with_noise(signal, size, 1.0, np.inf)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        return tetragamma(shape_of(q))

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        return trigamma(shape_of(q) + y)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFamily(ExposedFamily):
    name: ClassVar[str] = "poisson"
    law_type: ClassVar[type[Poisson]] = Poisson
    advice: ClassVar[str] = "Counts that vary more than their mean need 'negative_binomial'."

    def given_law(self) -> Poisson:
        return Poisson()
