"""AL, exAL and NGAL as NumPyro distributions."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.trees import is_traced
from dqlm_jax.distributions import exal, ngal
from dqlm_jax.distributions.special import check_loss

_UNIT = constraints.open_interval(0.0, 1.0)
_FIRST_STEP, _HALVINGS = 64, 50
"""Bisection starts with a step of this many sds, to reach far into a tail, and halves it to near double precision."""


def skewness_constraint(quantile: ArrayLike) -> constraints.Constraint:
    """The interval `(L, U)` of valid skewness as a NumPyro constraint, with `lower_bound` and `upper_bound`.

    Args:
        quantile: That of the exAL.

    Examples:
        >>> interval = dq.skewness_constraint(0.85)
        >>> round(float(interval.lower_bound), 3), round(float(interval.upper_bound), 3)
        (-5.137, 0.214)
    """
    return constraints.open_interval(*exal.bounds(quantile))


class _RealLaw(Distribution):
    """A law on the real line whose parameters, named in `arg_constraints`, broadcast against each other."""

    support = constraints.real
    loc: jax.Array

    def _store(self, validate_args: bool | None, *values: ArrayLike) -> None:
        dtype = jnp.result_type(*values, float)
        for name, value in zip(self.arg_constraints, promote_shapes(*values), strict=True):
            setattr(self, name, jnp.asarray(value, dtype))
        shape = lax.broadcast_shapes(*(jnp.shape(value) for value in values))
        super().__init__(batch_shape=shape, validate_args=validate_args)


class AsymmetricLaplace(_RealLaw):
    """The AL law, with density `p (1 - p) / σ · exp(-ρ_p(y - μ) / σ)`.

    Args:
        loc: μ, which is its `quantile`-th quantile.
        scale: σ.
        quantile: p, the probability under `loc`.
        validate_args: Check the parameters and the values, as in NumPyro.

    Examples:
        >>> round(float(dq.AsymmetricLaplace(3.0, 2.0, quantile=0.9).cdf(3.0)), 3)
        0.9
    """

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive, "quantile": _UNIT}
    reparametrized_params: ClassVar = list(arg_constraints)
    scale: jax.Array
    quantile: jax.Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        quantile: ArrayLike = 0.5,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._store(validate_args, loc, scale, quantile)

    @property
    def _mixture(self) -> exal.Mixture:
        return exal.Mixture(self.quantile, 1 - self.quantile, jnp.zeros_like(self.quantile))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.loc + self.scale * exal.sample(key, self._mixture, sample_shape + self.batch_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> jax.Array:
        p = self.quantile
        return jnp.log(p * (1 - p) / self.scale) - check_loss((value - self.loc) / self.scale, p)

    def _tails(self, value: ArrayLike) -> tuple[jax.Array, jax.Array]:
        x, p = (value - self.loc) / self.scale, self.quantile
        left, right = p * jnp.exp((1 - p) * jnp.where(x < 0, x, 0)), (1 - p) * jnp.exp(-p * jnp.where(x < 0, 0, x))
        return jnp.where(x < 0, left, 1 - right), jnp.where(x < 0, 1 - left, right)

    def cdf(self, value: ArrayLike) -> jax.Array:
        return self._tails(value)[0]

    def sf(self, value: ArrayLike) -> jax.Array:
        """The survival function, accurate where `1 - cdf` rounds to 0.

        Args:
            value: Where to take it.
        """
        return self._tails(value)[1]

    def icdf(self, q: Real | np.number) -> jax.Array:
        p = self.quantile
        x = jnp.where(q < p, jnp.log(q / p) / (1 - p), (jnp.log1p(-p) - jnp.log1p(-q)) / p)
        return self.loc + self.scale * x

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc + self.scale * self._mixture.mean, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return jnp.broadcast_to(self.scale**2 * self._mixture.variance, self.batch_shape)


class ExtendedAsymmetricLaplace(AsymmetricLaplace):
    """The exAL law of Yan and Kottas (2017), whose skewness is free of its quantile.

    Args:
        loc: Its `quantile`-th quantile.
        scale: σ.
        skewness: γ, which must lie in `skewness_constraint(quantile)`. At 0 this is the AL.
        quantile: The probability under `loc`.
        validate_args: Check the parameters and the values, as in NumPyro.

    Examples:
        >>> round(float(dq.ExtendedAsymmetricLaplace(3.0, 2.0, -2.5, 0.85).cdf(3.0)), 3)
        0.85
    """

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "skewness": constraints.dependent(is_discrete=False, event_dim=0),
        "quantile": _UNIT,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    skewness: jax.Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        skewness: ArrayLike = 0.0,
        quantile: ArrayLike = 0.5,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._store(validate_args, loc, scale, skewness, quantile)
        if self._validate_args and not is_traced(self._valid):
            exal.check_skewness(self.skewness, self.quantile)

    @property
    def _valid(self) -> jax.Array:
        valid: jax.Array = exal.within_bounds(self.skewness, self.quantile)
        return valid

    @property
    def _mixture(self) -> exal.Mixture:
        return exal.mixture(self.skewness, self.quantile)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> jax.Array:
        density = _log_density((value - self.loc) / self.scale, self.skewness, self.quantile)
        return jnp.where(self._valid, density - jnp.log(self.scale), -jnp.inf)

    def _tails(self, value: ArrayLike) -> tuple[jax.Array, jax.Array]:
        return _tails((value - self.loc) / self.scale, self.skewness, self.quantile)

    def icdf(self, q: Real | np.number) -> jax.Array:
        return self.loc + self.scale * _inverse_cdf(jnp.asarray(q, self.loc.dtype), self.skewness, self.quantile)


class NormalGeneralizedLaplace(_RealLaw):
    """The NGAL law: `loc + drift U + sqrt(noise + spread U) Z`, with `U ~ Gamma(concentration, 1)`.

    It is the one-step predictive law of `method="bayes_linear"` (Gonçalves et al., Theorem 3.3).

    Args:
        loc: The constant.
        drift: What a unit of U adds to the mean.
        spread: What a unit of U adds to the variance.
        noise: The variance at U = 0.
        concentration: The shape of U.
        validate_args: Check the parameters and the values, as in NumPyro.

    Examples:
        >>> float(dq.NormalGeneralizedLaplace(1.0, drift=0.5, spread=1.0, noise=0.3, concentration=2.0).mean)
        2.0
    """

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "drift": constraints.real,
        "spread": constraints.positive,
        "noise": constraints.nonnegative,
        "concentration": constraints.positive,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    drift: jax.Array
    spread: jax.Array
    noise: jax.Array
    concentration: jax.Array

    def __init__(
        self,
        loc: ArrayLike,
        drift: ArrayLike,
        spread: ArrayLike,
        noise: ArrayLike,
        concentration: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._store(validate_args, loc, drift, spread, noise, concentration)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        shape, (first, second) = sample_shape + self.batch_shape, jax.random.split(key)
        u = jax.random.gamma(first, self.concentration, shape, self.loc.dtype)
        z = jax.random.normal(second, shape, self.loc.dtype)
        return self.loc + self.drift * u + jnp.sqrt(self.noise + self.spread * u) * z

    @validate_sample
    def log_prob(self, value: ArrayLike) -> jax.Array:
        return ngal.log_density(value - self.loc, self.drift, self.spread, self.noise, self.concentration)

    def cdf(self, value: ArrayLike) -> jax.Array:
        return ngal.cdf(value - self.loc, self.drift, self.spread, self.noise, self.concentration)

    def icdf(self, q: Real | np.number) -> jax.Array:
        """By bisection; not differentiable."""

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, step = state
            return x + jnp.where(self.cdf(x) < q, step, -step), step / 2

        start, step, _ = jnp.broadcast_arrays(self.mean, _FIRST_STEP * jnp.sqrt(self.variance), q)
        root: jax.Array = lax.fori_loop(0, _HALVINGS, halve, (start, step))[0]
        return root

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc + self.drift * self.concentration, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return jnp.broadcast_to(self.noise + (self.spread + self.drift**2) * self.concentration, self.batch_shape)


_log_density: Callable[..., jax.Array] = jax.jit(exal.log_density)
_tails: Callable[..., tuple[jax.Array, jax.Array]] = jax.jit(exal.tails)
_inverse_cdf: Callable[..., jax.Array] = jax.jit(exal.inverse_cdf)
