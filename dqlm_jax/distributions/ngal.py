"""The normal plus generalised asymmetric Laplace law (Gonçalves et al., Theorem 3.3).

    Y = drift · U + sqrt(noise + spread · U) · Z,   U ~ Gamma(shape, 1),   Z standard normal.

It has no closed form, so `U` is integrated out by quadrature, which is the convolution of equation 3.11.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.distributions.special import LOG_ROOT_2PI, log_tail

_NODES = 161
"""Of the rule and of each search for its peak. The count is odd, so that one node lies on the centre."""
_SEARCHES, _FIRST_REACH, _NARROWING = 2, 12.0, 40
"""The peak is sought this far each side of the prior's, in `log U`, then within two of the last search's steps."""
_PRIOR_SDS, _PRIOR_NATS = 8, 30
"""The rule spans this many sds of `log U`, and this fall of its left tail, which is long under a small shape."""
_LOWEST, _HIGHEST = -80, 30
"""Limits of `log U` that keep `U`, and the squares formed from it, within single precision."""


def _nodes(x: Real, drift: Real, spread: Real, noise: Real, shape: Real) -> tuple[Array, Array, Array]:
    """Log weights of a trapezoid rule in `log U`, and the standard score and variance of `x` at each node."""
    x, drift, spread, noise, shape = (part[None] for part in jnp.broadcast_arrays(x, drift, spread, noise, shape))

    def terms(w: Array) -> tuple[Array, Array, Array]:
        variance = noise + spread * jnp.exp(w)
        return shape * w - jnp.exp(w) - gammaln(shape), (x - drift * jnp.exp(w)) / jnp.sqrt(variance), variance

    # A coarse search finds where the integrand peaks, and a sinh map crowds the nodes there.
    line = jnp.linspace(-1, 1, _NODES, dtype=x.dtype).reshape((_NODES,) + (1,) * (x.ndim - 1))
    peak, reach = jnp.log(shape), _FIRST_REACH
    for _ in range(_SEARCHES):
        grid = peak + reach * line
        prior, z, variance = terms(grid)
        best = jnp.argmax(prior - 0.5 * z**2 - 0.5 * jnp.log(variance), axis=0)[None]
        peak, reach = lax.stop_gradient(jnp.take_along_axis(grid, best, 0)), reach / _NARROWING
    pull = shape + jnp.exp(peak) + (drift * jnp.exp(peak)) ** 2 / (noise + spread * jnp.exp(peak))
    width = lax.stop_gradient(pull**-0.5)
    extent = _PRIOR_SDS / jnp.sqrt(shape) + _PRIOR_NATS / shape + jnp.abs(peak - jnp.log(shape))
    span = lax.stop_gradient(jnp.arcsinh(extent / width))
    prior, z, variance = terms(jnp.clip(peak + width * jnp.sinh(span * line), _LOWEST, _HIGHEST))
    return prior + jnp.log(width * jnp.cosh(span * line) * span * 2 / (_NODES - 1)), z, variance


def log_density(x: Real, drift: Real, spread: Real, noise: Real, shape: Real) -> jax.Array:
    log_weight, z, variance = _nodes(x, drift, spread, noise, shape)
    return logsumexp(log_weight - 0.5 * z**2 - 0.5 * jnp.log(variance), axis=0) - LOG_ROOT_2PI


def cdf(x: Real, drift: Real, spread: Real, noise: Real, shape: Real) -> jax.Array:
    log_weight, z, _ = _nodes(x, drift, spread, noise, shape)
    return jnp.exp(logsumexp(log_weight + log_tail(-z), axis=0) - logsumexp(log_weight, axis=0))
