"""Special functions that stay accurate in the tails and are cheap inside a scan."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.xla import IS_OLDER

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_PIVOT = 5.0
"""The `x` that the tail polynomial's variable maps to 0, so that the whole half-line fits in (-1, 1)."""
_DOUBLE_DEGREE, _SINGLE_DEGREE = 21, 9
"""Of the tail polynomial, in each precision. Every further degree is an operation in each step of a filter."""
_FRACTION_FROM, _FRACTION_DEPTH = 2, 200
"""From here Mills' ratio is a continued fraction of this depth. It is slow near 0, and `erfc` underflows far out."""
_DOUBLE_FRACTION, _SINGLE_FRACTION = (40.0, 6), (3.0, 16)
"""In each precision, the `x` at which a continued fraction, which improves with it, overtakes differences, which lose
digits with it; and its terms."""
_FRACTION_BITS, _LOG_POWER = 52, 21
"""Those of a double, and the last power of the logarithm's series that shows in them."""
_RECURRENCES = 10
"""Steps that take any positive argument far enough up for Stirling's series."""


@jax.custom_jvp
def _series_log(x: Array) -> Array:
    """With `x = 2^k m` and `m` within a factor √2 of 1, it is `k log 2 + 2 artanh((m - 1) / (m + 1))`."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> np.int64(_FRACTION_BITS)
    m = lax.bitcast_convert_type(bits - (k << np.int64(_FRACTION_BITS)), x.dtype)
    s = (m - 1) / (m + 1)
    series = functools.reduce(
        lambda rest, n: rest * (s * s) + 2 / n, range(_LOG_POWER - 2, 0, -2), s * 0 + 2 / _LOG_POWER
    )
    found = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    return jnp.where((x > 0) & (x < jnp.inf), found, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


_series_log.defjvps(lambda dx, _, x: dx / x)


def log(x: Array) -> Array:
    """The logarithm, for long arrays. Older releases of XLA take that of doubles one at a time, eight times slower."""
    return _series_log(x) if x.dtype == jnp.float64 and IS_OLDER else jnp.log(x)


@functools.cache
def _tail_polynomial(degree: int) -> list[float]:
    """Coefficients of `(1 + x) exp(x²/2) Φ(-x)` in `t = (x - 5) / (x + 5)`, by Chebyshev interpolation."""

    def mills(x: float) -> float:
        if x < _FRACTION_FROM:
            return math.sqrt(math.pi / 2) * math.exp(x * x / 2) * math.erfc(x / math.sqrt(2))
        return 1 / functools.reduce(lambda rest, k: x + k / rest, range(_FRACTION_DEPTH, 0, -1), x)

    def target(t: float) -> float:
        x = _PIVOT * (1 + t) / (1 - t)
        return (1 + x) * mills(x) / math.sqrt(2 * math.pi)

    chebyshev = np.polynomial.chebyshev
    return [float(c) for c in chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(target), degree))]


def _tails(x: Array) -> tuple[Array, Array]:
    """`Φ(-x) exp(max(x, 0)²/2)` and the hazard `φ(x) / Φ(-x)`."""
    size = jnp.abs(x)
    t = 1 - 2 * _PIVOT / (size + _PIVOT)
    coefficients: Sequence[Real] = _tail_polynomial(_DOUBLE_DEGREE if x.dtype == jnp.float64 else _SINGLE_DEGREE)
    # Even and odd powers run side by side, which halves the chain of dependent operations.
    even, odd = (functools.reduce(lambda s, c: s * (t * t) + c, coefficients[k::2][::-1]) for k in (0, 1))
    right = (even + t * odd) / (1 + size)
    bell = jnp.exp(-0.5 * jnp.minimum(x, 0) ** 2)
    scaled = jnp.where(x < 0, 1 - bell * right, right)
    return scaled, bell / (math.sqrt(2 * math.pi) * scaled)


def asymptotic_from(x: Array) -> float:
    """Where `far_moments` takes over from differences that would cancel."""
    return (_DOUBLE_FRACTION if x.dtype == jnp.float64 else _SINGLE_FRACTION)[0]


def far_moments(x: Array) -> tuple[Array, Array]:
    """Those of `truncated_moments`, by Laplace's continued fraction `1 / (x + 2 / (x + 3 / ...))` for the mean."""
    u = 1 / jnp.maximum(x, 1)
    first = second = third = jnp.ones_like(u)
    for k in range((_DOUBLE_FRACTION if x.dtype == jnp.float64 else _SINGLE_FRACTION)[1], 1, -1):
        first, second, third = first + k * (u * u) * second, first, second
    unit = u / first
    return unit * second, unit * (2 * u * third - unit * second**2)


def _excess(x: Array, hazard: Array) -> Array:
    """`hazard - max(x, 0)`."""
    return jnp.where(x > asymptotic_from(x), far_moments(x)[0], hazard - jnp.maximum(x, 0))


@jax.custom_jvp
def scaled_tail(x: Array) -> Array:
    """`Φ(-x) exp(max(x, 0)²/2)`: the normal tail with its fast decay taken out."""
    return _tails(x)[0]


@scaled_tail.defjvp
def _scaled_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = scaled_tail(x)
    hazard = jnp.exp(-0.5 * jnp.where(x < 0, x, 0) ** 2 - LOG_ROOT_2PI) / value
    return value, -value * _excess(x, hazard) * dx


def log_tail(x: Array) -> Array:
    """`log Φ(-x)`."""
    return jnp.log(scaled_tail(x)) - 0.5 * jnp.where(x > 0, x, 0) ** 2


def truncated_moments(x: Array) -> tuple[Array, Array]:
    """Mean and variance of `Z - x` given `Z > x`, for a standard normal `Z`."""
    hazard = jnp.exp(-0.5 * jnp.where(x < 0, x, 0) ** 2 - LOG_ROOT_2PI) / scaled_tail(x)
    mean = _excess(x, hazard) - jnp.where(x < 0, x, 0)
    return mean, jnp.where(x > asymptotic_from(x), far_moments(x)[1], 1 - hazard * mean)


def polygammas(x: Array) -> tuple[Array, Array, Array]:
    """Digamma, trigamma and the next derivative, by the recurrence and Stirling's series."""
    near = 1 / (x[..., None] + jnp.arange(_RECURRENCES, dtype=x.dtype).reshape((1,) * x.ndim + (_RECURRENCES,)))
    u = 1 / (x + _RECURRENCES)
    w = u * u
    first = jnp.log(x + _RECURRENCES) - u / 2 - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    second = u * (1 + u / 2 + w * (1 / 6 - w * (1 / 30 - w * (1 / 42 - w * (1 / 30 - w * 5 / 66)))))
    third = -w * (1 + u + w * (1 / 2 - w * (1 / 6 - w * (1 / 6 - w * (3 / 10 - w * 5 / 6)))))
    return first - near.sum(-1), second + (near**2).sum(-1), third - 2 * (near**3).sum(-1)


def check_loss(residual: Array, quantile: Real) -> Array:
    """`ρ_p(u) = u (p - [u < 0])`. Works on NumPy and JAX arrays alike."""
    # mypy takes `abs` of a union for an object.
    return (quantile - 0.5) * residual + 0.5 * cast(Array, abs(residual))
