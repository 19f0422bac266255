"""Normal and Student-t observations."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import LOG_ROOT_2PI
from dqlm_jax.statespace.assimilate import Law


def _normal_log_density(e: Array, variance: Array) -> Array:
    return -0.5 * (e**2 / variance + jnp.log(variance)) - LOG_ROOT_2PI


def _student_log_density(e: Array, variance: Array, df: Array) -> Array:
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(jnp.pi * df * variance)
    return constant - (df + 1) / 2 * jnp.log1p(e**2 / (df * variance))


@pytree
class Normal(Law):
    """Normal errors of sd `scale · size`, times `|mean|^(power / 2)` under a power law.

    With `dof` set, the variance is learned in conjugate form (Migon et al., Theorem 1.1): every variance
    in the model is multiplied by an unknown factor, whose estimate is `ratio` on `dof` degrees of freedom.
    `forgetting` is the variance discount.
    """

    scale: Array
    dof: Array | None = None
    ratio: Array | None = None
    forgetting: Array | None = None
    power: Array | None = None
    origin: Array | None = None
    """The signal at which the mean is 0 in the data's units."""

    def variance(self, f: Array, size: Array) -> Array:
        """Works on NumPy arrays too."""
        variance = (self.scale * size) ** 2
        return variance if self.power is None else variance * ((f - self.origin) ** 2 + 1e-8) ** (self.power / 2)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return self.variance(f, size)

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        e, total = y - f, q + self.variance(f, size)
        if self.dof is None:
            return Tilt(_normal_log_density(e, total), e / total, 1 / total)
        return Tilt(_student_log_density(e, total * self.ratio, self.dof), e / total, 1 / total)

    def learn(self, y: Array, f: Array, q: Array, size: Array) -> Normal:
        dof: Array = self.dof
        ratio = (dof * self.ratio + (y - f) ** 2 / (q + self.variance(f, size))) / (dof + 1)
        return replace(self, dof=self.forgetting * (dof + 1), ratio=jnp.maximum(ratio, 1e-12))

    def learned(self) -> dict[str, Array]:
        return {} if self.dof is None else {"dof": self.dof, "ratio": self.ratio}

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return _normal_log_density(y - signal, self.variance(signal, size))

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return signal + jnp.sqrt(self.variance(signal, size)) * jax.random.normal(key, signal.shape, signal.dtype)

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(residual), jnp.ones_like(residual)


@pytree
class Student(Law):
    """Student-t errors, as a scale mixture of normals (Migon et al., section 2.2)."""

    scale: Array
    df: Array

    def noise_variance(self, f: Array, size: Array) -> Array:
        return (self.scale * size) ** 2

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        """By quadrature over the log precision, from the range that explains `y` alone up to the prior's."""
        e, q, variance = jnp.broadcast_arrays(y - f, q, (self.scale * size) ** 2)
        half, line = self.df / 2, jnp.linspace(0, 1, 64, dtype=e.dtype).reshape((64,) + (1,) * e.ndim)
        high = jnp.log1p(5 / jnp.sqrt(half) + 12 / half)
        low = -jnp.log1p(e**2 / (self.df * variance)) - 5 / jnp.sqrt(half) - 8 / half
        w = low[None] + (high - low)[None] * line
        total = q[None] + variance[None] * jnp.exp(-w)
        log_weight = half * (jnp.log(half) + w - jnp.exp(w)) - gammaln(half) + _normal_log_density(e[None], total)
        weight = jax.nn.softmax(log_weight, axis=0)
        score = (weight * e[None] / total).sum(0)
        curvature = (weight * (1 / total - (e[None] / total - score[None]) ** 2)).sum(0)
        return Tilt(logsumexp(log_weight, axis=0) + jnp.log((high - low) / 63), score, curvature)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return _student_log_density(y - signal, (self.scale * size) ** 2, self.df)

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        rate = (self.df + (residual / (self.scale * size)) ** 2) / 2
        return jnp.zeros_like(residual), rate / jax.random.gamma(key, (self.df + 1) / 2, rate.shape, rate.dtype)
