"""The AL and exAL as observation laws. `size` multiplies the scale."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions import convolution, exal, latent
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import check_loss, log_tail
from dqlm_jax.statespace.assimilate import Law


@pytree
class QuantileLaw(Law):
    """The exAL, or with `skewness=None` the AL, whose formulas are much cheaper."""

    quantile: Array
    scale: Array
    skewness: Array = None

    @property
    def mixture(self) -> exal.Mixture:
        if self.skewness is None:
            return exal.Mixture(self.quantile, 1 - self.quantile, jnp.zeros_like(self.quantile))
        return exal.mixture(self.skewness, self.quantile)

    def rates(self, size: Array) -> tuple[Array, Array, Array]:
        """The AL's rates of decay above and below its mode, and the weight of the half-normal variable."""
        law, scale = self.mixture, self.scale * size
        return law.p / scale, law.rest / scale, law.shift * scale

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        up, down, shift = self.rates(size)
        if self.skewness is None:
            return convolution.al_tilt(y - f, q, up, down)
        return convolution.exal_tilt(y - f, q, up, down, shift)

    def cdf(self, y: Array, f: Array, q: Array, size: Array) -> Array:
        up, down, shift = self.rates(size)
        if self.skewness is None:
            return convolution.al_cdf(y - f, q, up, down)
        return convolution.exal_cdf(y - f, q, up, down, shift)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        scale, p = self.scale * size, self.quantile
        if self.skewness is None:
            return jnp.log(p * (1 - p) / scale) - check_loss((y - signal) / scale, p)
        return exal.log_density((y - signal) / scale, self.skewness, p) - jnp.log(scale)

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return signal + self.scale * size * exal.sample(key, self.mixture, signal.shape)

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        """Draw the latent variables given `y - signal`.

        Given them the error is normal; returns its mean and variance in units of the scale.
        """
        law, x, shift = self.mixture, residual / (self.scale * size), jnp.zeros_like(residual)
        if self.skewness is not None:
            key, other = jax.random.split(key)
            shift = law.shift * latent.half_normal_latent(other, x, law)
        v = latent.exponential_latent(key, x - shift, law)
        return shift + law.A * v, law.B * v

    def surprise(self, y: Array, f: Array, q: Array, size: Array, shift: Array) -> Array:
        """Judges only which side of the forecast `y` fell on, since the AL is no model of the tails.

        The alternatives move the share below by `shift` on the probit scale. There is no wider one.
        """
        z = ndtri(self.quantile) + shift * jnp.array([0, -1, 1, 0], f.dtype)
        log_chance = log_tail(jnp.where(y < f, -z, z))
        return log_chance[0] - log_chance[1:]


class ScalePriors(NamedTuple):
    """The default inverse-gamma prior of the scale, and the user's own priors if any. `unit` is the data's."""

    shape: Array
    rate: Array
    unit: Array
    scale: Any = None
    skewness: Any = None

    def scale_log_prior(self, scale: Array) -> Array:
        """The log prior of the log scale, up to a constant."""
        if self.scale is None:
            return -self.shape * jnp.log(scale) - self.rate / scale
        return supported_log_prob(self.scale, scale * self.unit) + jnp.log(scale)


def supported_log_prob(prior: Any, value: Array) -> Array:
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def skewness_from(free: Array, bounds: tuple[Array, Array]) -> Array:
    """Map the real line onto the skewness interval, with 0 at 0."""
    low, high = bounds
    return low + (high - low) * jax.nn.sigmoid(free + jnp.log(-low / high))


def skewness_to(skewness: Array, bounds: tuple[Array, Array]) -> Array:
    low, high = bounds
    return jnp.log((skewness - low) / (high - skewness) * high / -low)


def skewness_log_prior(skewness: Array, bounds: tuple[Array, Array], prior: Array = None) -> Array:
    """Log prior of the unconstrained skewness, up to a constant. The default is the papers' truncated Cauchy."""
    low, high = bounds
    density = -jnp.log1p(skewness**2) if prior is None else supported_log_prob(prior, skewness)
    return density + jnp.log((skewness - low) * (high - skewness))
