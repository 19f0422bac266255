"""Dynamic generalised linear models by conjugate linear Bayes (West, Harrison and Migon, 1985).

The signal's mean and variance are matched exactly to a conjugate prior, that prior is updated, and its new
moments are returned to the state. Each family's likelihood has one of two forms, in a rate or in a chance.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import polygammas
from dqlm_jax.families.common.counts import HALF_COUNT
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.statespace.assimilate import Law

Terms = tuple[Real, Real, Real]

_TRIGAMMA_STEPS, _BETA_STEPS, _MODE_STEPS = 2, 7, 8
"""Newton steps that reach rounding error from each start. A fixed number keeps the loop fused."""
_LONGEST_STEP = 2
"""On a log scale. A longer Newton step overshoots where the curvature is small."""
_SURE_LOGIT = 30
"""Past this a chance is 0 or 1 to thirteen digits, and a beta law's smaller parameter underflows."""
_HERMITE_NODES = 20
"""About its mode a posterior is near enough normal for this many."""


def inverse_trigamma(q: Array) -> Array:
    """By Newton's method on `1 / trigamma`, which is nearly linear."""

    def newton(r: Array, q: Array) -> Array:
        _, value, slope = lax.stop_gradient(polygammas(r))
        return r + value * (1 - value / q) / slope

    fixed = lax.stop_gradient(q)
    # The start has the right limit at both ends, and blends the two.
    start = 1 / fixed + 0.5 / jnp.sqrt(1 + fixed / (4 + 8 / (1 + fixed)))
    return newton(lax.fori_loop(0, _TRIGAMMA_STEPS, lambda _, r: newton(r, fixed), start), q)


def match_beta(f: Array, q: Array) -> tuple[Array, Array]:
    """The beta law whose logit has mean `f` and variance `q`, by Newton's method in the log parameters."""

    def newton(log_pair: Array, f: Array, q: Array) -> Array:
        pair = jnp.exp(log_pair)
        first, second, third = lax.stop_gradient(polygammas(pair))
        total = second[0] + second[1]
        mean_gap, spread_gap = f - first[0] + first[1], jnp.log(q / total) * total
        (a, b), (c, d) = lax.stop_gradient((second * pair, third * pair))
        step = jnp.stack([d * mean_gap + b * spread_gap, a * spread_gap - c * mean_gap]) / (a * d + b * c)
        return jnp.asarray(
            log_pair + step / lax.stop_gradient(jnp.maximum(1, jnp.abs(step).max(0) / _LONGEST_STEP))[None]
        )

    f, q = jnp.broadcast_arrays(jnp.clip(f, -_SURE_LOGIT, _SURE_LOGIT), q)
    fixed = lax.stop_gradient((f, q))
    shares = jax.nn.sigmoid(jnp.stack([-fixed[0], fixed[0]]) / jnp.sqrt(1 + fixed[1] / 3)[None])
    start = jnp.log(inverse_trigamma(fixed[1][None] * shares))
    pair = jnp.exp(newton(lax.fori_loop(0, _BETA_STEPS, lambda _, x: newton(x, *fixed), start), f, q))
    return pair[0], pair[1]


class ConjugateLaw(LinkLaw):
    def for_propagation(self) -> Law:
        return UnderNormalPrior(self)


class RateLaw(ConjugateLaw):
    """A likelihood `exp(c) λ^a exp(-b λ)` in a rate with `log λ = sign · signal`, and a gamma prior."""

    sign: ClassVar[int] = 1

    @abstractmethod
    def terms(self, y: Array, size: Array) -> Terms:
        """`a`, `b` and `c`."""

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        (a, b, c), shape = self.terms(y, size), inverse_trigamma(q)
        both = jnp.stack(jnp.broadcast_arrays(shape, shape + a))
        mean, variance, _ = polygammas(both)
        log_rate = mean[0] - self.sign * f
        growth = jax.nn.softplus(jnp.log(jnp.maximum(b, 1e-30)) - log_rate)
        log_gamma = gammaln(both)
        log_density = c + log_gamma[1] - log_gamma[0] - a * log_rate - both[1] * growth
        return Tilt(log_density, self.sign * (mean[1] - mean[0] - growth) / q, (variance[0] - variance[1]) / q**2)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        a, b, c = self.terms(y, size)
        return c + a * self.sign * signal - b * jnp.exp(self.sign * signal)

    def peak(self, y: Array, size: Array) -> tuple[Array, Real]:
        a, b, _ = self.terms(y, size)
        return self.sign * jnp.log((a + HALF_COUNT) / (b + 1e-30)), a + HALF_COUNT


class ChanceLaw(ConjugateLaw):
    """A likelihood `exp(c) π^a (1 - π)^b` in a chance with `logit π = signal - offset`, and a beta prior."""

    def offset(self, size: Array) -> Real:
        return 0.0

    @abstractmethod
    def terms(self, y: Array, size: Array) -> Terms:
        """`a`, `b` and `c`."""

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        (a, b, c), (r, s) = self.terms(y, size), match_beta(f - self.offset(size), q)
        each = jnp.stack(jnp.broadcast_arrays(r, s, r + a, s + b, r + s, r + s + a + b))
        (mean, variance, _), log_gamma = polygammas(each[:4]), gammaln(each)
        log_density = c + log_gamma[2] - log_gamma[0] + log_gamma[3] - log_gamma[1] + log_gamma[4] - log_gamma[5]
        moved, shrunk = mean[2] - mean[0] - mean[3] + mean[1], variance[0] - variance[2] + variance[1] - variance[3]
        return Tilt(log_density, moved / q, shrunk / q**2)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        (a, b, c), logit = self.terms(y, size), signal - self.offset(size)
        return c - a * jax.nn.softplus(-logit) - b * jax.nn.softplus(logit)

    def peak(self, y: Array, size: Array) -> tuple[Array, Real]:
        a, b, _ = self.terms(y, size)
        return self.offset(size) + jnp.log((a + HALF_COUNT) / (b + HALF_COUNT)), 1 / (
            1 / (a + HALF_COUNT) + 1 / (b + HALF_COUNT)
        )


@pytree
class UnderNormalPrior(Law):
    """A family updated by quadrature under a normal prior. The conjugate prior of the same moments has a far thinner
    tail, and all but rules out a jump of a few sds."""

    law: LinkLaw

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return self.law.log_prob(y, signal, size)

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        if jnp.ndim(f):
            return jax.vmap(self.tilt)(*jnp.broadcast_arrays(y, f, q, size))

        def log_posterior(x: Array) -> Array:
            return self.log_prob(y, x, size) - 0.5 * (x - f) ** 2 / q

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, bend = jax.value_and_grad(jax.grad(log_posterior))(state[0])
            return state[0] - jnp.clip(slope / bend, -_LONGEST_STEP, _LONGEST_STEP), -bend

        peak, precision = self.law.peak(y, size)
        mode, precision = lax.fori_loop(0, _MODE_STEPS, newton, (f + (peak - f) * q / (q + 1 / precision), 1 / q))
        z, weight = (jnp.asarray(part, f.dtype) for part in np.polynomial.hermite_e.hermegauss(_HERMITE_NODES))
        d = z * lax.rsqrt(precision)
        log_weight = jnp.log(weight) + z * z / 2 + jax.vmap(log_posterior)(mode + d)
        weight = jax.nn.softmax(log_weight)
        shift = (weight * d).sum()
        log_density = jax.nn.logsumexp(log_weight) - 0.5 * jnp.log(2 * jnp.pi * q * precision)
        return Tilt(log_density, (mode + shift - f) / q, (q - (weight * (d - shift) ** 2).sum()) / q**2)
