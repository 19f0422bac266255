"""Draws of the latent variables of the AL and exAL mixtures."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.distributions.exal import NO_MASS, Mixture
from dqlm_jax.distributions.special import log_tail

_LONGEST = 1e6
"""Stands in for an endless interval, whose arithmetic would give NaN."""
_DOUBLE_DEEP, _SINGLE_DEEP = 25, 8
"""Past this many sds, in each precision, a tail is inverted by its expansion, well before its mass underflows."""


def gig_half(key: Array, chi: Array, psi: Real) -> Array:
    """Draws from GIG(1/2, χ, ψ), with density proportional to `v^(-1/2) exp(-(χ/v + ψ v)/2)`.

    `1/v` is inverse Gaussian. This is the method of Michael, Schucany and Haas (1976) with the root
    that needs no subtraction, so it stays positive as χ goes to 0.
    """
    first, second = jax.random.split(key)
    centre = jnp.sqrt(chi / psi)
    half = jax.random.normal(first, chi.shape, chi.dtype) ** 2 / (2 * psi)
    large = centre + half + jnp.sqrt(half * (half + 2 * centre))
    keep = jax.random.uniform(second, chi.shape, chi.dtype) * (large + centre) <= large
    return jnp.maximum(jnp.where(keep, large, centre**2 / large), jnp.finfo(chi.dtype).eps / psi)


def exponential_latent(key: Array, residual: Array, law: Mixture) -> Array:
    """`v / σ` given the AL residual in units of σ (Gonçalves et al., Theorem 3.1 ii)."""
    return gig_half(key, residual**2 / law.B, 2 + law.A**2 / law.B)


def normal_excess(u: Array, low: Array, length: Real = jnp.inf) -> Array:
    """The `u` quantile of `Z - low` given `low < Z < low + length`, however deep in a tail."""
    length = jnp.minimum(length, _LONGEST)
    flip = 2 * low + length < 0
    start = jnp.where(flip, -low - length, low)
    log_start = log_tail(start)
    drop = jnp.log1p(jnp.where(flip, 1 - u, u) * jnp.expm1(log_tail(start + length) - log_start))
    deep = start > (_DOUBLE_DEEP if low.dtype == jnp.float64 else _SINGLE_DEEP)
    direct = -ndtri(jnp.exp(jnp.where(deep, -1, log_start + drop))) - start
    rate = start + 1 / start
    excess = jnp.clip(jnp.where(deep, -2 * drop / (rate + jnp.sqrt(rate**2 - 2 * drop)), direct), 0, length)
    return jnp.where(flip, length - excess, excess)


def half_normal_latent(key: Array, residual: Array, law: Mixture) -> Array:
    """`s` given the exAL residual in units of σ, with `v` integrated out.

    The conditional is two truncated normals that meet where the AL's argument changes sign.
    """
    up = law.shift >= 0
    x, shift = jnp.where(up, residual, -residual), jnp.abs(law.shift)
    p, rest = jnp.where(up, law.p, law.rest), jnp.where(up, law.rest, law.p)
    c, gamma = p * shift, rest * shift
    kink = jnp.clip(x / jnp.maximum(shift, 1e-12), 0, c + NO_MASS)
    near = log_tail(c - kink)
    log_lower = 0.5 * c**2 - c * kink + near + jnp.log(-jnp.expm1(jnp.minimum(log_tail(c) - near, 0)))
    log_upper = 0.5 * gamma**2 + gamma * kink + log_tail(kink + gamma)
    side, u = jax.random.uniform(key, (2, *x.shape), x.dtype, minval=jnp.finfo(x.dtype).eps)
    lower = side < jax.nn.sigmoid(log_lower - log_upper)
    excess = normal_excess(u, jnp.where(lower, -c, kink + gamma), jnp.where(lower, kink, jnp.inf))
    return jnp.where(lower, 0, kink) + excess
