"""Families whose signal is a quantile: the law that the AL and exAL share, and their results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.options import Check, within
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.bands import Band
from dqlm_jax.data.units import Units
from dqlm_jax.distributions import convolution, exal, latent
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.distributions.special import check_loss, log_tail
from dqlm_jax.families.common.family import Clues
from dqlm_jax.families.common.location import LocationFamily, ScaledLaw, supported_log_prob
from dqlm_jax.families.common.mixture import signal_band, smoothed_band
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.model.keys import Key

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@pytree
class QuantileLaw(ScaledLaw):
    """The exAL, or with `skewness=None` the AL, whose formulas are much cheaper."""

    quantile: Real
    skewness: Real | None = None

    shown: ClassVar[tuple[str, ...]] = ("scale", "skewness")
    alarm_threshold: ClassVar[float] = 0.005
    """Its evidence is only which side each value fell on, and a run of a few on one side is common."""

    @property
    def saved_as(self) -> str:
        return "quantile"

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

    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        p, rest, shift = placement.run(_mixture, self)
        error = shift * np.abs(rng.normal(size=x.shape)) + rng.exponential(size=x.shape) / p
        return np.asarray(x + self.scale * size * (error - rng.exponential(size=x.shape) / rest))

    def augment(self, key: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        law, x, shift = self.mixture, residual / (self.scale * size), jnp.zeros_like(residual)
        if self.skewness is not None:
            key, other = jax.random.split(key)
            shift = jnp.asarray(law.shift * latent.half_normal_latent(other, x, law))
        v = latent.exponential_latent(key, x - shift, law)
        return shift + law.A * v, law.B * v

    def surprise(self, y: Array, f: Array, q: Array, size: Array, shift: Real) -> Array:
        """Judges only which side of the forecast `y` fell on, since the AL is no model of the tails.

        The alternatives move the share below by `shift` on the probit scale. There is no wider one.
        """
        z = ndtri(self.quantile) + shift * jnp.array([0, -1, 1, 0], f.dtype)
        log_chance = log_tail(jnp.where(y < f, -z, z))
        return log_chance[0] - log_chance[1:]


def _mixture(law: QuantileLaw) -> exal.Mixture:
    return law.mixture


def skewness_from(free: Array, bounds: tuple[Real, Real]) -> Array:
    """Map the real line onto the skewness interval, with 0 at 0."""
    low, high = bounds
    return low + (high - low) * jax.nn.sigmoid(free + jnp.log(-low / high))


def skewness_to(skewness: Real, bounds: tuple[Real, Real]) -> Array:
    low, high = bounds
    return jnp.log((skewness - low) / (high - skewness) * high / -low)


def skewness_log_prior(skewness: Real, bounds: tuple[Real, Real], prior: Distribution | None = None) -> Array:
    """Log prior of the unconstrained skewness, up to a constant. The default is the papers' truncated Cauchy."""
    low, high = bounds
    density = -jnp.log1p(skewness**2) if prior is None else supported_log_prob(prior, skewness)
    return density + jnp.log((skewness - low) * (high - skewness))


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileFamily(LocationFamily):
    """Every result describes the moving quantile, not the observation."""

    law_type: ClassVar[type[QuantileLaw]] = QuantileLaw
    law_needs: ClassVar[tuple[str, ...]] = ("quantile", "scale")
    for_quantiles: ClassVar[bool] = True

    @classmethod
    def law_checks(cls) -> dict[str, Check[object]]:
        return {"quantile": within(0, 1)} | super().law_checks()

    @classmethod
    def law_under(cls, values: Mapping[str, Any], centre: Real, spread: Real) -> QuantileLaw:
        return QuantileLaw(1 / spread, **values)

    @property
    def tuned(self) -> tuple[Key, ...]:
        """None: its likelihood is no model of real errors, so the engine calibrates the scale."""
        return ()

    @property
    def scale_is_a_rate(self) -> bool:
        """Whether the scale only sets how fast the fit learns, and the user has left it alone."""
        return (
            self.scale is None
            and self.scale_prior is None
            and self.scale_discount is None
            and not self.scale_by_likelihood
        )

    @property
    def given_skewness(self) -> float:
        return 0.0

    def first_law(self, clues: Clues, quantile: float) -> QuantileLaw:
        return QuantileLaw(self.first_scale(clues, clues.pilot.scale(quantile)), quantile)

    def smoothed(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        return Band.stacked(smoothed_band(outlook, level) for outlook in outlooks).uncrossed().in_data_units(units)

    def predicted(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        return Band.stacked(signal_band(outlook, level) for outlook in outlooks).uncrossed().in_data_units(units)

    def simulate(self, signal: Values, size: Values, quantile: float, key: Array, seed: int) -> Values:
        from dqlm_jax.distributions.numpyro_laws import ExtendedAsymmetricLaplace

        scale = self.given_scale or 1.0
        law = ExtendedAsymmetricLaplace(signal, scale, self.given_skewness, quantile, validate_args=True)
        return np.asarray(law.sample(key))
