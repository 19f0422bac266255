"""Student-t errors, as a scale mixture of normals (Migon et al., section 2.2)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.options import option, positive
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions import host
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.signal_law import log_gamma_quantile
from dqlm_jax.families.common.family import Clues
from dqlm_jax.families.common.mixture import Mixture, signal_mixture, student_factor, variance_factor
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.families.common.symmetric import SymmetricFamily, SymmetricLaw, normal_log_density, student_log_density

_DF = 4.0
"""The customary choice for a robust fit: heavy tails, and still a variance."""
_NODES = 64
"""Of the update's quadrature over the log precision: enough for two modes, and few enough to fuse."""
_SDS, _ABOVE, _BELOW = 5, 12, 8
"""Its range: this many sds of the log precision, and that many lengths of its two exponential tails."""
_NEGLECTED, _NODES_A_UNIT, _FEWEST, _MOST = 1e-12, 2.5, 32, 400
"""A forecast's quadrature leaves out this much on each side, with nodes dense enough for the trapezoid rule."""
_LEAST_LOG_PRECISION = -300
"""Below this the variance overflows."""


@pytree
class Student(SymmetricLaw):
    df: Real

    shown: ClassVar[tuple[str, ...]] = ("scale", "df")

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        """By quadrature over the log precision, from the range that explains `y` alone up to the prior's."""
        e, q, variance = jnp.broadcast_arrays(y - f, q, (self.scale * size) ** 2)
        half, line = self.df / 2, jnp.linspace(0, 1, _NODES, dtype=e.dtype).reshape((_NODES,) + (1,) * e.ndim)
        high = jnp.log1p(_SDS / jnp.sqrt(half) + _ABOVE / half)
        low = -jnp.log1p(e**2 / (self.df * variance)) - _SDS / jnp.sqrt(half) - _BELOW / half
        w = low[None] + (high - low)[None] * line
        total = q[None] + variance[None] * jnp.exp(-w)
        log_weight = half * (jnp.log(half) + w - jnp.exp(w)) - gammaln(half) + normal_log_density(e[None], total)
        weight = jax.nn.softmax(log_weight, axis=0)
        score = (weight * e[None] / total).sum(0)
        curvature = (weight * (1 / total - (e[None] / total - score[None]) ** 2)).sum(0)
        return Tilt(logsumexp(log_weight, axis=0) + jnp.log((high - low) / (_NODES - 1)), score, curvature)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return student_log_density(y - signal, (self.scale * size) ** 2, self.df)

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return signal + self.scale * size * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        rate = (self.df + (residual / (self.scale * size)) ** 2) / 2
        return jnp.zeros_like(residual), rate / jax.random.gamma(key, (self.df + 1) / 2, rate.shape, rate.dtype)

    def ppf(self, u: Values | float, x: Values, size: Values) -> Values:
        return np.asarray(x + self.scale * size * host.stdtrit(self.df, u))

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return np.asarray(x + self.scale * size * rng.standard_t(float(self.df), x.shape))

    def noise_factors(self, u: Values) -> Values:
        return student_factor(float(self.df), u)

    def predictive(self, outlook: Outlook) -> Mixture:
        """Unless the outlook's cases have drawn it, the factor is integrated out over the log precision."""
        df, signal, factors = float(self.df), signal_mixture(outlook), None
        if outlook.cases is None:
            ends = log_gamma_quantile(np.asarray(df / 2), np.array([_NEGLECTED, 1 - _NEGLECTED])) - np.log(df / 2)
            count = int(np.clip(_NODES_A_UNIT * np.ptp(ends), _FEWEST, _MOST))
            w = np.linspace(max(ends[0], _LEAST_LOG_PRECISION), ends[1], count)
            signal, factors = replace(signal, weights=host.softmax(df / 2 * (w - np.exp(w)))), np.exp(-w)[:, None]
        return self.with_errors(replace(signal, tail=min(signal.tail, df)), outlook, factors, variance_factor(df))


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentFamily(SymmetricFamily):
    df: float | None = option(positive)

    name: ClassVar[str] = "student"
    law_type: ClassVar[type[Student]] = Student
    log_concave: ClassVar[bool] = False

    def given_law(self) -> Student:
        return Student(self.given_scale or 1.0, self.df or _DF)

    def first_law(self, clues: Clues, quantile: float) -> Student:
        return Student(self.first_scale(clues, clues.pilot.noise), self.df or _DF)
