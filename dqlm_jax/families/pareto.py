"""Values above a minimum, from a Pareto law with tail index `exp(signal)`."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.options import option, positive
from dqlm_jax.base.trees import log_of, pytree
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.families.common.conjugate import RateLaw, Terms
from dqlm_jax.families.common.continuous import GUMBEL_SHIFT, ContinuousLaw
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import LinkFamily, capped_exp

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
_LEAST_EXCESS = 1e-3
"""Added to a log excess for a rough index, which a value at the minimum would otherwise make infinite."""


@pytree
class Pareto(RateLaw, ContinuousLaw):
    minimum: Real

    direction: ClassVar[int] = -1

    def terms(self, y: Array, size: Array) -> Terms:
        return jnp.ones_like(y), jnp.log(y / self.minimum), -jnp.log(y)

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        draws = jnp.exp(jax.random.exponential(key, signal.shape, signal.dtype) * jnp.exp(-signal))
        return jnp.minimum(self.minimum * draws, jnp.finfo(signal.dtype).max)

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        return constraints.greater_than_eq(jnp.asarray(self.minimum)[..., None])

    def link(self, y: Values) -> Values:
        return np.asarray(np.log(np.maximum(np.log(y / self.minimum), 1e-16)))

    def unlink(self, v: Values) -> Values:
        return np.asarray(self.minimum * np.exp(np.exp(v)))

    def noise_cdf(self, e: Values) -> Values:
        return -np.expm1(-capped_exp(e))

    def noise_ppf(self, u: Values | float) -> Values:
        return np.asarray(np.log(-np.log1p(-u)))

    def moments(self, signal: SignalLaw, size: Values) -> tuple[Values, Values]:
        """An index that is not known may be under 1, so there is no mean."""
        return np.full_like(signal.mean, np.inf), np.full_like(signal.mean, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParetoFamily(LinkFamily):
    minimum: float | None = option(positive)

    name: ClassVar[str] = "pareto"
    law_type: ClassVar[type[Pareto]] = Pareto
    parameter: ClassVar[str] = "tail index"

    @property
    def _least(self) -> float:
        return 1.0 if self.minimum is None else self.minimum

    def given_law(self) -> Pareto:
        return Pareto(self._least)

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        return [Rule(y, y >= self._least, f"likelihood 'pareto' takes values of at least its minimum, {self._least:g}")]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return log_of(GUMBEL_SHIFT / (log_of(y / self._least) + _LEAST_EXCESS))

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        return 1 - np.log(y / self._least) * capped_exp(signal), np.zeros(len(y))
