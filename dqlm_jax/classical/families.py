"""Dynamic generalised linear models by conjugate linear Bayes (West, Harrison and Migon, 1985).

The signal's mean and variance are matched exactly to a conjugate prior, that prior is updated, and its new
moments are returned to the state. Each family's likelihood has one of two forms, in a rate or in a chance.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import polygammas
from dqlm_jax.statespace.assimilate import Law


def inverse_trigamma(q: Array) -> Array:
    """By Newton's method on `1 / trigamma`, which is nearly linear."""

    def newton(r: Array, q: Array) -> Array:
        _, value, slope = lax.stop_gradient(polygammas(r))
        return r + value * (1 - value / q) / slope

    fixed = lax.stop_gradient(q)
    start = 1 / fixed + 0.5 / jnp.sqrt(1 + fixed / (4 + 8 / (1 + fixed)))
    return newton(lax.fori_loop(0, 2, lambda _, r: newton(r, fixed), start), q)


def match_beta(f: Array, q: Array) -> tuple[Array, Array]:
    """The beta law whose logit has mean `f` and variance `q`, by Newton's method in the log parameters."""

    def newton(log_pair: Array, f: Array, q: Array) -> Array:
        pair = jnp.exp(log_pair)
        first, second, third = lax.stop_gradient(polygammas(pair))
        total = second[0] + second[1]
        mean_gap, spread_gap = f - first[0] + first[1], jnp.log(q / total) * total
        (a, b), (c, d) = lax.stop_gradient((second * pair, third * pair))
        step = jnp.stack([d * mean_gap + b * spread_gap, a * spread_gap - c * mean_gap]) / (a * d + b * c)
        return log_pair + step / lax.stop_gradient(jnp.maximum(1, jnp.abs(step).max(0) / 2))[None]

    f, q = jnp.broadcast_arrays(jnp.clip(f, -30, 30), q)
    fixed = lax.stop_gradient((f, q))
    shares = jax.nn.sigmoid(jnp.stack([-fixed[0], fixed[0]]) / jnp.sqrt(1 + fixed[1] / 3)[None])
    start = jnp.log(inverse_trigamma(fixed[1][None] * shares))
    pair = jnp.exp(newton(lax.fori_loop(0, 7, lambda _, x: newton(x, *fixed), start), f, q))
    return pair[0], pair[1]


class RateFamily(Law):
    """A likelihood `exp(c) λ^a exp(-b λ)` in a rate with `log λ = sign · signal`, and a gamma prior."""

    sign: ClassVar[int] = 1

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        """`a`, `b` and `c`."""
        raise TypeError("a family defines its terms")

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

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.ones_like(f)

    def peak(self, y: Array, size: Array) -> tuple[Array, Array]:
        """Roughly, the signal that `y` suggests and its precision."""
        a, b, _ = self.terms(y, size)
        return self.sign * jnp.log((a + 0.5) / (b + 1e-30)), a + 0.5


class ChanceFamily(Law):
    """A likelihood `exp(c) π^a (1 - π)^b` in a chance with `logit π = signal - offset`, and a beta prior."""

    def offset(self, size: Array) -> Array:
        return 0.0

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        """`a`, `b` and `c`."""
        raise TypeError("a family defines its terms")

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

    def peak(self, y: Array, size: Array) -> tuple[Array, Array]:
        """Roughly, the signal that `y` suggests and its precision."""
        a, b, _ = self.terms(y, size)
        return self.offset(size) + jnp.log((a + 0.5) / (b + 0.5)), 1 / (1 / (a + 0.5) + 1 / (b + 0.5))


@pytree
class Poisson(RateFamily):
    """Counts with mean `size · exp(signal)`."""

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return y, size, y * jnp.log(size) - gammaln(y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.log1p(jnp.exp(-f) / size)


@pytree
class Gamma(RateFamily):
    """Positive values with mean `exp(signal)` and the given shape."""

    shape: Array
    sign: ClassVar[int] = -1

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return self.shape, self.shape * y, self.shape * jnp.log(self.shape * y) - jnp.log(y) - gammaln(self.shape)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.ones_like(f) / self.shape


@pytree
class Pareto(RateFamily):
    """Values above `minimum` with tail index `exp(signal)`."""

    minimum: Array

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return jnp.ones_like(y), jnp.log(y / self.minimum), -jnp.log(y)


@pytree
class Beta(RateFamily):
    """Values in (0, 1) from Beta(exp(signal), 1), the one-parameter case of Almeida's Table 2.1."""

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return jnp.ones_like(y), -jnp.log(y), -jnp.log(y)


@pytree
class Binomial(ChanceFamily):
    """Successes in `size` trials, with log odds `signal`."""

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return y, size - y, gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.minimum((2 + 2 * jnp.cosh(f)) / size, 4)


@pytree
class NegativeBinomial(ChanceFamily):
    """Counts with mean `μ = size · exp(signal)` and variance `μ + μ² / shape`."""

    shape: Array

    def offset(self, size: Array) -> Array:
        return jnp.log(self.shape / size)

    def terms(self, y: Array, size: Array) -> tuple[Array, Array, Array]:
        return y, self.shape, gammaln(y + self.shape) - gammaln(self.shape) - gammaln(y + 1)

    def noise_variance(self, f: Array, size: Array) -> Array:
        return jnp.log1p(jnp.exp(-f) / size + 1 / self.shape)


@pytree
class UnderNormalPrior(Law):
    """A family updated by quadrature under a normal prior. The conjugate prior of the same moments has a far thinner
    tail, and all but rules out a jump of a few sds."""

    law: RateFamily | ChanceFamily

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        def log_posterior(x: Array) -> Array:
            return self.law.log_prob(y, x, size) - 0.5 * (x - f) ** 2 / q

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, bend = jax.value_and_grad(jax.grad(log_posterior))(state[0])
            return state[0] - jnp.clip(slope / bend, -2, 2), -bend

        peak, precision = self.law.peak(y, size)
        mode, precision = lax.fori_loop(0, 8, newton, (f + (peak - f) * q / (q + 1 / precision), 1 / q))
        z, weight = (jnp.asarray(part, f.dtype) for part in np.polynomial.hermite_e.hermegauss(20))
        d = z * lax.rsqrt(precision)
        log_weight = jnp.log(weight) + z * z / 2 + jax.vmap(log_posterior)(mode + d)
        weight = jax.nn.softmax(log_weight)
        shift = (weight * d).sum()
        log_density = jax.nn.logsumexp(log_weight) - 0.5 * jnp.log(2 * jnp.pi * q * precision)
        return Tilt(log_density, (mode + shift - f) / q, (q - (weight * (d - shift) ** 2).sum()) / q**2)


def family(name: str, shape: float | None, minimum: float | None) -> Law:
    if name in ("gamma", "negative_binomial"):
        return Gamma(shape) if name == "gamma" else NegativeBinomial(shape)
    return (
        Pareto(minimum or 1.0) if name == "pareto" else {"poisson": Poisson, "binomial": Binomial, "beta": Beta}[name]()
    )
