"""Successes in a number of trials, with log odds `signal`."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.options import option
from dqlm_jax.base.trees import log_of, pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw, tetragamma, trigamma
from dqlm_jax.families.common.conjugate import ChanceLaw, Terms
from dqlm_jax.families.common.counts import (
    HALF_COUNT,
    CountFamily,
    CountLaw,
    beta_shapes,
    in_transit,
    is_count,
    sizes,
)
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import averaged, capped_exp

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
_MOST_VARIANCE = 4
"""That of one trial at even odds. Far from them the normal approximation's variance grows without meaning."""


@pytree
class Binomial(ChanceLaw, CountLaw):
    def terms(self, y: Array, size: Array) -> Terms:
        return y, size - y, gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.minimum((2 + 2 * jnp.cosh(f)) / size, _MOST_VARIANCE)

    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        return np.where(y >= size, 1.0, host.betainc(np.maximum(size - y, 1), y + 1, host.expit(-x)))

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return np.asarray(rng.binomial(np.rint(size).astype(np.int64), host.expit(x)), float)

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return jax.random.binomial(jnp.asarray(key), size, jax.nn.sigmoid(signal), dtype=signal.dtype)

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        return constraints.integer_interval(0, size)

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        successes, failures = np.minimum(y, size) + 1, np.maximum(size - y, 1)
        return np.log(successes / failures), np.sqrt(1 / successes + 1 / failures)

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        chance, variance = averaged(signal, host.expit)
        return size * chance, np.sqrt(size * np.maximum(chance * (1 - chance), 0) + size * (size - 1) * variance)

    def response(self, x: Values) -> Values:
        return host.expit(x)

    def response_moments(self, signal: SignalLaw) -> tuple[Values, Values]:
        chance, variance = averaged(signal, host.expit)
        return chance, np.sqrt(variance)

    def third_cumulant(self, f: Values, q: Values, size: Values) -> Values:
        r, s = beta_shapes(f, q)
        return tetragamma(r) - tetragamma(s)

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        r, s = beta_shapes(f, q)
        return trigamma(r + y) + trigamma(s + size - y)


@dataclass(frozen=True, eq=False, kw_only=True)
class BinomialFamily(CountFamily):
    trials: object = option(sizes)

    name: ClassVar[str] = "binomial"
    law_type: ClassVar[type[Binomial]] = Binomial
    size_option: ClassVar[str] = "trials"

    @property
    def size(self) -> object:
        return self.trials

    def given_law(self) -> Binomial:
        return Binomial()

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        return [
            Rule(size, is_count(size - 1), "trials must be whole and positive"),
            Rule(y, is_count(y) & (y <= size), "likelihood 'binomial' takes counts from 0 to trials (1 unless given)"),
        ]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return log_of((y + HALF_COUNT) / (size - y + HALF_COUNT))

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        variance = (2 + capped_exp(signal) + capped_exp(-signal)) / size
        return (y - size * host.expit(signal)) * variance, variance

    def unscored(self, y: Values, size: Values) -> Mask:
        """A run of successes alone is a dormant spell too."""
        return in_transit(y == 0) | in_transit(y == size)
