"""Normal errors, whose variance may be learned in conjugate form or follow a power of the mean."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Real, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import Check, discount_factor, option, positive, within
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.bands import Band
from dqlm_jax.data.scaling import tame
from dqlm_jax.data.units import Units
from dqlm_jax.distributions import host
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.families.common.classical import half_range, smoothed_points
from dqlm_jax.families.common.family import Clues
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.mixture import Mixture, signal_mixture
from dqlm_jax.families.common.outlook import Cases, Outlook
from dqlm_jax.families.common.symmetric import GaussianLaw, SymmetricFamily, SymmetricLaw, student_log_density
from dqlm_jax.statespace.assimilate import Learned

_LEAST_MEAN = 1e-4
"""Under a power law a mean counts as at least this many spreads, so that a mean of 0 still has some noise."""
_LEAST_RATIO = 1e-12
"""A noise-free stretch would otherwise learn a variance of 0."""
_FUTURE_MEANS = np.linspace(-5, 5, 201)
"""In sds. The grid is fine, since a power law's variance has a cusp at a mean of 0."""


@pytree
class Normal(GaussianLaw):
    """Errors of sd `scale · size`, times `|mean|^(power / 2)` under a power law.

    With `dof` set, the variance is learned in conjugate form (Migon et al., Theorem 1.1): every variance
    in the model is multiplied by an unknown factor, whose estimate is `ratio` on `dof` degrees of freedom.
    `forgetting` is the variance discount.
    """

    dof: Real | None = None
    ratio: Real | None = None
    forgetting: Real | None = None
    power: Real | None = None
    origin: Real | None = None
    """The signal at which the mean is 0 in the data's units."""

    def noise_variance(self, f: Array, size: Array) -> Array:
        variance = super().noise_variance(f, size)
        if self.power is None or self.origin is None:
            return variance
        return variance * ((f - self.origin) ** 2 + _LEAST_MEAN**2) ** (self.power / 2)

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        if (learned := self.learned()) is None:
            return super().tilt(y, f, q, size)
        e, total = y - f, q + self.noise_variance(f, size)
        return Tilt(student_log_density(e, total * learned.ratio, learned.dof), e / total, 1 / total)

    def learned(self) -> Learned | None:
        return None if self.dof is None or self.ratio is None else Learned(self.dof, self.ratio)

    def resumed(self, learned: Learned) -> Normal:
        return replace(self, dof=learned.dof, ratio=learned.ratio)

    def learn(self, y: Array, f: Array, q: Array, size: Array) -> Normal:
        dof, ratio = narrowed(self.learned(), Learned)
        ratio = (dof * ratio + (y - f) ** 2 / (q + self.noise_variance(f, size))) / (dof + 1)
        return replace(self, dof=self._kept * (dof + 1), ratio=jnp.maximum(ratio, _LEAST_RATIO))

    @property
    def _kept(self) -> Real:
        return 1.0 if self.forgetting is None else self.forgetting

    def recalled(self, learned: Learned, seen: Mask) -> Learned:
        """West and Harrison, 10.8.4."""
        delta = float(self._kept)
        precision, dof = 1 / np.asarray(learned.ratio, float), np.asarray(learned.dof) / delta
        if delta == 1:
            return Learned(np.full(len(dof), dof[-1]), np.full(len(dof), 1 / precision[-1]))
        for t in range(len(dof) - 2, -1, -1):
            kept = delta if seen[t] else 1.0
            precision[t] = (1 - kept) * precision[t] + kept * precision[t + 1]
            dof[t] = (1 - kept) * dof[t] + kept * dof[t + 1]
        return Learned(dof, 1 / precision)

    def predictive(self, outlook: Outlook) -> Mixture:
        if self.power is None:
            return super().predictive(outlook)
        # The variance follows the one-step forecast, which is itself unknown past the first step.
        signal, nearest = signal_mixture(outlook), np.minimum(outlook.nearest, outlook.variance)
        z = _FUTURE_MEANS if (nearest < outlook.variance).any() else np.zeros(1)
        means = signal.means + z[:, None] * np.sqrt(outlook.ratio * (outlook.variance - nearest))
        signal = replace(signal, weights=host.softmax(-z * z / 2), means=means, variances=outlook.ratio * nearest)
        factors = np.asarray(self.noise_variance(means, outlook.size) / (self.scale * outlook.size) ** 2)
        return self.with_errors(signal, outlook, factors, signal.weights @ factors)

    def relative(self, y: Values) -> Values | float:
        if self.power is None:
            return 1.0
        filled = np.where(np.isnan(y), np.nanmedian(y), y)
        return np.asarray(np.sqrt(replace(self, scale=1.0).noise_variance(filled, np.ones(()))))

    def even(self) -> Normal:
        return Normal(self.scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalFamily(SymmetricFamily):
    variance_discount: float | None = option(discount_factor, special=True, simulated=False)
    variance_power: float | None = option(within(), special=True)

    name: ClassVar[str] = "normal"
    law_type: ClassVar[type[Normal]] = Normal

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_estimated("variance_discount", self.variance_discount)

    def given_law(self) -> Normal:
        return Normal(self.given_scale or 1.0, power=self.variance_power, origin=0.0)

    @classmethod
    def law_checks(cls) -> dict[str, Check[object]]:
        """`variance_df` is the weight of the prior of an unknown factor on every variance, whose guess is 1."""
        return {"variance_df": positive, "variance_discount": discount_factor, "variance_power": within()}

    @classmethod
    def law_under(cls, values: Mapping[str, Any], centre: Real, spread: Real) -> Normal:
        law = Normal(1 / spread)
        if (power := values.get("variance_power")) is not None:
            law = Normal(spread ** (power / 2 - 1), power=power, origin=-centre / spread)
        if "variance_df" in values:
            return replace(law, dof=values["variance_df"], ratio=1.0, forgetting=values.get("variance_discount"))
        if "variance_discount" in values:
            raise InputError("variance_discount is for a variance that is learned: give variance_df too.")
        return law

    @classmethod
    def values_in(cls, law: ObservationLaw) -> dict[str, object]:
        own = narrowed(law, Normal)
        forgetting = None if own.forgetting == 1 else own.forgetting
        values = {"variance_df": own.dof, "variance_discount": forgetting, "variance_power": own.power}
        return {name: value for name, value in values.items() if value is not None}

    def first_law(self, clues: Clues, quantile: float) -> Normal:
        scale, power, (centre, spread, *_) = (
            self.first_scale(clues, clues.pilot.noise),
            self.variance_power,
            clues.units,
        )
        if power is None:
            return Normal(scale)
        # The law is in the data's units, so the scale absorbs the spread raised to the power.
        origin = -centre / spread
        level = np.nanmean(np.abs(tame(clues.y) - origin)) + _LEAST_MEAN
        unit = 1 / level if self.given_scale is None else spread
        return Normal(scale * unit ** (power / 2), power=power, origin=origin)

    def scale_unit(self, spread: float) -> float:
        return float(spread ** (1 - (self.variance_power or 0) / 2))

    def learning(self, law: ObservationLaw) -> ObservationLaw:
        """A free variance is learned from one degree of freedom."""
        if self.given_scale is not None:
            return law
        return replace(narrowed(law, Normal), dof=1.0, ratio=1.0, forgetting=self.variance_discount or 1.0)

    def mean_response(self, outlook: Outlook, units: Units, level: float) -> Band:
        """Under a transform, the mean of an observation as the signal is unknown, and as it is at each point."""
        if units.power is None:
            return super().mean_response(outlook, units, level)
        law = narrowed(outlook.law, SymmetricLaw)

        def mean(signal: Values, variance: Values) -> Values:
            cases = None
            if (switches := law.switches) is not None:
                cases = Cases(np.asarray(switches.chance), variance[None], np.asarray(switches.noise)[:, None])
            return law.predictive(replace(outlook, mean=signal, variance=variance, cases=cases)).moments(units)[0]

        below, above, lower, upper = (mean(x, np.zeros_like(x)) for x in smoothed_points(outlook, level)[1:])
        return Band(mean(outlook.mean, outlook.variance), half_range(below, above), lower, upper)
