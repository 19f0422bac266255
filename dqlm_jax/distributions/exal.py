"""The extended asymmetric Laplace law with location 0 and scale 1 (Barata et al., equation 3).

    Y = shift · S + AL(p),   S half-normal,   shift = C(p, γ) |γ|.

A negative skewness is the mirror image of a positive one at the quantile `1 - p0`, so the closed forms
are written for `γ ≥ 0` and reflected.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import is_traced
from dqlm_jax.distributions.special import scaled_tail, truncated_moments

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
NO_MASS = 40
"""This many sds past its mode a normal density underflows, even in double precision."""
_BOUND_STEPS = 8
"""Of Newton's method for a bound of the skewness. Its equation is nearly linear, so few reach full precision."""
_QUANTILE_STEPS = 25
"""Of Newton's method for a quantile, which starts from a loose upper bound and so needs more."""


class Mixture(NamedTuple):
    """The AL quantile `p`, its complement (kept apart for precision), and the weight of `S`."""

    p: Real
    rest: Real
    shift: Real

    @property
    def A(self) -> Real:
        return (self.rest - self.p) / (self.p * self.rest)

    @property
    def B(self) -> Real:
        return 2 / (self.p * self.rest)

    @property
    def mean(self) -> Real:
        return self.shift * HALF_NORMAL_MEAN + self.A

    @property
    def variance(self) -> Real:
        return self.shift**2 * (1 - 2 / math.pi) + self.A**2 + self.B


def _upper_bound(quantile: Array) -> Array:
    """The positive root of `g(γ) = 2 Φ(-γ) exp(γ²/2) = quantile`, by Newton's method on the near-linear `1/g`."""

    def newton(gamma: Array, target: Array) -> Array:
        slope = lax.stop_gradient(truncated_moments(gamma)[0])
        return gamma + (2 * scaled_tail(gamma) / target - 1) / slope

    fixed = lax.stop_gradient(quantile)
    root = lax.fori_loop(0, _BOUND_STEPS, lambda _, gamma: newton(gamma, fixed), HALF_NORMAL_MEAN * (1 / fixed - 1))
    return newton(root, quantile)  # one last step carries the implicit gradient


def bounds(quantile: ArrayLike) -> tuple[Array, Array]:
    """The open interval `(L, U)` in which the skewness must lie."""
    quantile = jnp.asarray(quantile, jnp.result_type(quantile, float))
    both = _upper_bound(jnp.stack([1 - quantile, quantile]))
    return -both[0], both[1]


@jax.jit
def within_bounds(skewness: Real, quantile: Real) -> jax.Array:
    low, high = bounds(lax.stop_gradient(quantile))
    return jnp.asarray((skewness > low) & (skewness < high))


def check_skewness(skewness: ArrayLike, quantile: ArrayLike) -> None:
    """If they are known."""
    with jax.ensure_compile_time_eval():
        if not is_traced(valid := within_bounds(skewness, quantile)) and not valid.all():
            low, high = bounds(quantile)
            raise InputError(f"At quantile {quantile} the skewness must lie in ({low}, {high}); got {skewness}.")


def _mirrored(skewness: Real, quantile: Real) -> tuple[Array, Array, Mixture]:
    """The sign, and the quantile and mixture of the law reflected to a positive skewness."""
    sign = jnp.where(skewness < 0, -1, 1).astype(jnp.result_type(skewness, quantile))
    gamma, p0 = sign * skewness, jnp.where(skewness < 0, 1 - quantile, quantile)
    g = 2 * scaled_tail(gamma)
    rest = jnp.maximum((g - p0) / g, jnp.finfo(g.dtype).eps)
    return sign, p0, Mixture(p0 / g, rest, gamma / rest)


def mixture(skewness: Real, quantile: Real) -> Mixture:
    sign, _, (p, rest, shift) = _mirrored(skewness, quantile)
    return Mixture(jnp.where(sign < 0, rest, p), jnp.where(sign < 0, p, rest), sign * shift)


def _right_side(x: Array, law: Mixture) -> tuple[Array, Array]:
    """Log density and log survival function at `x ≥ 0`, integrating `S` on each side of `s = x / shift`."""
    p, rest, shift = law
    c, gamma = p * shift, rest * shift
    # Far past c the upper piece has no mass; stopping there keeps γ = 0 and its gradient finite.
    far = x >= shift * (c + NO_MASS)
    s = jnp.where(far, c + NO_MASS, x / jnp.where(far, 1, shift))
    early = s < c
    base = jnp.where(early, -0.5 * s**2, -p * x + 0.5 * c**2)
    bell = jnp.exp(-0.5 * jnp.where(early, 0, s - c) ** 2)
    origin = jnp.exp(jnp.where(early, s * (0.5 * s - c), -0.5 * c**2))
    lower = scaled_tail(c - s) - origin * scaled_tail(c)
    upper = bell * scaled_tail(s + gamma)
    density = 2 * p * rest * (lower + upper)
    survival = 2 * (rest * lower + bell * scaled_tail(s) - p * upper)
    return base + jnp.log(density), base + jnp.log(survival)


def _evaluate(x: Array, p0: Array, law: Mixture) -> tuple[Array, Array]:
    """Log density, and the log of the tail mass beyond `x` on its own side of 0."""
    density, survival = _right_side(jnp.where(x > 0, x, 0), law)
    left = jnp.log(p0) + law.rest * x
    return jnp.where(x > 0, density, left + jnp.log(law.rest)), jnp.where(x > 0, survival, left)


def log_density(x: Real, skewness: Real, quantile: Real) -> Array:
    sign, p0, law = _mirrored(skewness, quantile)
    return jnp.where(jnp.isinf(x), -jnp.inf, _evaluate(sign * x, p0, law)[0])


def tails(x: Real, skewness: Real, quantile: Real) -> tuple[Array, Array]:
    """The CDF and the survival function, each accurate where it is small."""
    sign, p0, law = _mirrored(skewness, quantile)
    log_mass = jnp.where(jnp.isinf(x), -jnp.inf, _evaluate(sign * x, p0, law)[1])
    near, far = jnp.exp(log_mass), -jnp.expm1(log_mass)
    on_left = (sign * x > 0) == (sign < 0)
    return jnp.where(on_left, near, far), jnp.where(on_left, far, near)


def inverse_cdf(u: Real, skewness: Real, quantile: Real) -> Array:
    sign, p0, law = _mirrored(skewness, quantile)
    log_below = jnp.where(sign < 0, jnp.log1p(-u), jnp.log(u))
    log_above = jnp.where(sign < 0, jnp.log(u), jnp.log1p(-u))
    target = jnp.where(jnp.isinf(log_above), -1, jnp.minimum(log_above, jnp.log1p(-p0)))

    def newton(x: Array, target: Array, law: Mixture) -> Array:
        density, survival = _right_side(x, law)
        return x + (survival - target) * lax.stop_gradient(jnp.exp(survival - density))

    # The log survival function is concave, so Newton's method closes in from any point above the root.
    aim, fixed = lax.stop_gradient((target, law))
    above = fixed.shift * jnp.sqrt(2 - 2 * aim) + (1 - aim) / fixed.p
    root = lax.fori_loop(0, _QUANTILE_STEPS, lambda _, x: jnp.maximum(newton(x, aim, fixed), 0), above)
    right = jnp.where(jnp.isinf(log_above), jnp.inf, newton(root, target, law))
    return sign * jnp.where(log_below < jnp.log(p0), (log_below - jnp.log(p0)) / law.rest, right)


def sample(key: Array, law: Mixture, shape: tuple[int, ...]) -> jax.Array:
    """Reparameterised draws: the AL part is a difference of two exponentials."""
    dtype = jnp.result_type(*law)
    first, second = jax.random.split(key)
    up, down = jax.random.exponential(first, (2, *shape), dtype)
    p, rest, shift = (jnp.broadcast_to(part, shape) for part in law)
    draws: jax.Array = shift * jnp.abs(jax.random.normal(second, shape, dtype)) + up / p - down / rest
    return draws
