"""Positive values from a gamma law with mean `exp(signal)`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.trees import log_of, pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw, log_gamma_quantile
from dqlm_jax.families.common.conjugate import RateLaw, Terms
from dqlm_jax.families.common.continuous import ContinuousLaw
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import ShapedFamily, capped_exp, with_noise

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
_WIDEST = 1.5
"""A small shape gives the log a long tail on one side only, so the CDF still turns within this."""


@pytree
class Gamma(RateLaw, ContinuousLaw):
    shape: Real

    sign: ClassVar[int] = -1
    shown: ClassVar[tuple[str, ...]] = ("shape",)

    def terms(self, y: Array, size: Array) -> Terms:
        return self.shape, self.shape * y, self.shape * jnp.log(self.shape * y) - jnp.log(y) - gammaln(self.shape)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.ones_like(f) / self.shape

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        draws = jnp.exp(signal + jax.random.loggamma(key, self.shape, signal.shape, signal.dtype)) / self.shape
        return jnp.maximum(draws, jnp.finfo(signal.dtype).tiny)

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        return constraints.positive

    def link(self, y: Values) -> Values:
        return np.log(y)

    def unlink(self, v: Values) -> Values:
        return np.exp(v)

    def noise_cdf(self, e: Values) -> Values:
        return host.gammainc(self.shape, capped_exp(e + np.log(self.shape)))

    def noise_ppf(self, u: Values | float) -> Values:
        return np.asarray(log_gamma_quantile(np.asarray(self.shape), u) - np.log(self.shape))

    @property
    def width(self) -> float:
        return min(math.pow(float(self.shape), -0.5), _WIDEST)

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        return with_noise(signal, 1.0, 0.0, self.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class GammaFamily(ShapedFamily):
    name: ClassVar[str] = "gamma"
    law_type: ClassVar[type[Gamma]] = Gamma
    largest_guess: ClassVar[float] = 1e4
    """A spread of one percent. Tuning goes further if the data ask."""

    def law(self, shape: float) -> Gamma:
        return Gamma(shape)

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        return [Rule(y, y > 0, "likelihood 'gamma' takes positive values")]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return log_of(y)

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        return y * capped_exp(-signal) - 1, np.zeros(len(y))
