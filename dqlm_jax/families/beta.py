"""Values in (0, 1) from Beta(exp(signal), 1), the one-parameter case of Almeida's Table 2.1."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.trees import log_of, pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.families.common.conjugate import RateLaw, Terms
from dqlm_jax.families.common.continuous import GUMBEL_SHIFT, ContinuousLaw
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import LinkFamily, averaged, capped_exp

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint


@pytree
class Beta(RateLaw, ContinuousLaw):
    def terms(self, y: Array, size: Array) -> Terms:
        return jnp.ones_like(y), -jnp.log(y), -jnp.log(y)

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        draws = jnp.exp(-jax.random.exponential(key, signal.shape, signal.dtype) * jnp.exp(-signal))
        return jnp.clip(draws, jnp.finfo(signal.dtype).tiny, 1 - jnp.finfo(signal.dtype).eps)

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        return constraints.open_interval(0.0, 1.0)

    def link(self, y: Values) -> Values:
        return np.asarray(-np.log(-np.log(y)))

    def unlink(self, v: Values) -> Values:
        return np.asarray(np.exp(-np.exp(-v)))

    def noise_cdf(self, e: Values) -> Values:
        return np.exp(-capped_exp(-e))

    def noise_ppf(self, u: Values | float) -> Values:
        return np.asarray(-np.log(-np.log(u)))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        mean, between = averaged(signal, host.expit)
        within = averaged(signal, lambda x: host.expit(x) * host.expit(-x) / (capped_exp(x) + 2))[0]
        return mean, np.sqrt(between + within)


@dataclass(frozen=True, eq=False, kw_only=True)
class BetaFamily(LinkFamily):
    name: ClassVar[str] = "beta"
    law_type: ClassVar[type[Beta]] = Beta
    parameter: ClassVar[str] = "shape a"

    def given_law(self) -> Beta:
        return Beta()

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        return [Rule(y, (y > 0) & (y < 1), "likelihood 'beta' takes values strictly between 0 and 1")]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return log_of(-GUMBEL_SHIFT / log_of(y))

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        return 1 + np.log(y) * capped_exp(signal), np.zeros(len(y))
