"""The normal plus generalised asymmetric Laplace law (Gonçalves et al., Theorem 3.3).

    Y = drift · U + sqrt(noise + spread · U) · Z,   U ~ Gamma(shape, 1),   Z standard normal.

It has no closed form, so `U` is integrated out by quadrature, which is the convolution of equation 3.11.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp

from dqlm_jax.base.arrays import Array
from dqlm_jax.distributions.special import LOG_ROOT_2PI, log_tail

_NODES = 161


def _nodes(x: Array, drift: Array, spread: Array, noise: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Log weights of a trapezoid rule in `log U`, and the standard score and variance of `x` at each node."""
    x, drift, spread, noise, shape = (part[None] for part in jnp.broadcast_arrays(x, drift, spread, noise, shape))

    def terms(w: Array) -> tuple[Array, Array, Array]:
        variance = noise + spread * jnp.exp(w)
        return shape * w - jnp.exp(w) - gammaln(shape), (x - drift * jnp.exp(w)) / jnp.sqrt(variance), variance

    # A coarse search finds where the integrand peaks, and a sinh map crowds the nodes there.
    line = jnp.linspace(-1, 1, _NODES, dtype=x.dtype).reshape((_NODES,) + (1,) * (x.ndim - 1))
    peak, reach = jnp.log(shape), 12.0
    for _ in range(2):
        grid = peak + reach * line
        prior, z, variance = terms(grid)
        best = jnp.argmax(prior - 0.5 * z**2 - 0.5 * jnp.log(variance), axis=0)[None]
        peak, reach = lax.stop_gradient(jnp.take_along_axis(grid, best, 0)), reach / 40
    pull = shape + jnp.exp(peak) + (drift * jnp.exp(peak)) ** 2 / (noise + spread * jnp.exp(peak))
    width = lax.stop_gradient(pull**-0.5)
    span = lax.stop_gradient(jnp.arcsinh((8 / jnp.sqrt(shape) + 30 / shape + jnp.abs(peak - jnp.log(shape))) / width))
    prior, z, variance = terms(jnp.clip(peak + width * jnp.sinh(span * line), -80, 30))
    return prior + jnp.log(width * jnp.cosh(span * line) * span * 2 / (_NODES - 1)), z, variance


def log_density(x: Array, drift: Array, spread: Array, noise: Array, shape: Array) -> Array:
    log_weight, z, variance = _nodes(x, drift, spread, noise, shape)
    return logsumexp(log_weight - 0.5 * z**2 - 0.5 * jnp.log(variance), axis=0) - LOG_ROOT_2PI


def cdf(x: Array, drift: Array, spread: Array, noise: Array, shape: Array) -> Array:
    log_weight, z, _ = _nodes(x, drift, spread, noise, shape)
    return jnp.exp(logsumexp(log_weight + log_tail(-z), axis=0) - logsumexp(log_weight, axis=0))
