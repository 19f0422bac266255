"""Classical families whose errors are symmetric about the signal."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.data.bands import Band
from dqlm_jax.data.units import Units
from dqlm_jax.distributions import host
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import LOG_ROOT_2PI
from dqlm_jax.families.common.classical import ONE_SD, ClassicalFamily, ClassicalLaw, Points
from dqlm_jax.families.common.location import LocationFamily, ScaledLaw
from dqlm_jax.families.common.mixture import Mixture, signal_band, signal_mixture, smoothed_band
from dqlm_jax.families.common.outlook import Outlook


def normal_log_density(e: Array, variance: Real) -> Array:
    return -0.5 * (e**2 / variance + jnp.log(variance)) - LOG_ROOT_2PI


def student_log_density(e: Array, variance: Real, df: Real) -> Array:
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(jnp.pi * df * variance)
    return constant - (df + 1) / 2 * jnp.log1p(e**2 / (df * variance))


class SymmetricLaw(ScaledLaw, ClassicalLaw):
    """Errors that are normal given a random factor on their variance."""

    def noise_variance(self, f: Array, size: Array) -> Array:
        """Works on NumPy arrays too."""
        return (self.scale * size) ** 2

    @abstractmethod
    def noise_factors(self, u: Values) -> Values:
        """The factor's quantiles."""

    def points(self, outlook: Outlook, level: float) -> Points:
        return Points(outlook.mean, *signal_band(outlook, 1 - 2 * ONE_SD)[2:], *signal_band(outlook, level)[2:])

    def with_errors(self, signal: Mixture, outlook: Outlook, factors: Values | None, typical: Real) -> Mixture:
        """The error's variance is times `factors` in each row (by default the outlook's), and `typical` over all."""
        noise = np.asarray(outlook.ratio * (self.scale * outlook.size) ** 2)
        each = factors if factors is not None else 1.0 if outlook.cases is None else outlook.cases.noise
        variances = np.broadcast_to(signal.variances + noise * each, (len(signal.weights), len(outlook.size)))
        return replace(signal, variances=variances, variance=signal.variance + noise * np.asarray(typical))


class GaussianLaw(SymmetricLaw):
    """The factor is 1."""

    def noise_factors(self, u: Values) -> Values:
        return np.ones_like(u)

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        e, total = y - f, q + self.noise_variance(f, size)
        return Tilt(normal_log_density(e, total), e / total, 1 / total)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return normal_log_density(y - signal, self.noise_variance(signal, size))

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        return signal + jnp.sqrt(self.noise_variance(signal, size)) * jax.random.normal(key, signal.shape, signal.dtype)

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(residual), jnp.ones_like(residual)

    def ppf(self, u: Values | float, x: Values, size: Values) -> Values:
        return np.asarray(x + np.sqrt(self.noise_variance(x, size)) * host.ndtri(u))

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        return np.asarray(x + np.sqrt(self.noise_variance(x, size)) * rng.standard_normal(x.shape))

    def predictive(self, outlook: Outlook) -> Mixture:
        return self.with_errors(signal_mixture(outlook), outlook, None, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SymmetricFamily(LocationFamily, ClassicalFamily):
    def mean_response(self, outlook: Outlook, units: Units, level: float) -> Band:
        """The centre, which a transform maps to the median."""
        return smoothed_band(outlook, level).in_data_units(units)
