"""A robust fit of a series' centre and spread, and the weather about them. Every quantile of it starts from here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.threshold.design import Design, Regression, Weighted
from dqlm_jax.threshold.shrinkage import Support
from dqlm_jax.threshold.spectrum import Spectrum, quickest

FEWEST = 12
"""Fewer observations cannot tell weather from climate."""
_ROUNDS = 4
"""The first finds the level, the second the spread, and the rest weigh the values by it."""
_HUBER, _HUBER_OF_SIZES = 2.0, 4.0
"""In mean absolute errors: where an error stops counting for more in the centre, and in the spread."""
_STILL, _STILL_SPREAD = 0.25, 0.7
"""The prior chances that the centre's level does not move, and that the spread's does not."""
_SPREAD_ORDERS, _SPREAD_STEPS = 6, 4
"""The most harmonics of one period in the log of the spread, and the steps of scoring that fit them."""
_WIDEST = 4.0
"""The log spread stays within this of its mean, so that a season with no noise does not take all the weight."""
_DITHER = 1e-5
"""Noise of this sd is added, so that a series with none does not have its rounding errors taken for weather."""
_TRUSTED = 3.0
"""No value's check loss counts for more than this many of another's, or a quiet season would dictate the rest."""
_GLANCE_SDS = 2.0
"""Lenient, since the survey has the last word."""
_CLEAR, _MATERIAL = 0.02, 1.5
"""Dependence is clear when independence has under this chance, and a mean's variance is that many times greater."""


def may_persist(anomalies: Values) -> bool:
    """A glance that spares a series of independent errors its survey, even if its level moves.

    The differences of such a series have a correlation of -1/2, with a variance of one over twice their number.
    """
    steps = np.diff(np.searchsorted(np.sort(anomalies), anomalies) * 1.0)
    sizes, limit = np.abs(steps) - np.abs(steps).mean(), _GLANCE_SDS / np.sqrt(len(anomalies))
    alike = steps[1:] @ steps[:-1] > (limit / np.sqrt(2) - 0.5) * (steps @ steps)
    return bool(alike or sizes[2:] @ sizes[:-2] > limit * (sizes @ sizes))


class Channel(NamedTuple):
    """The centre or the log spread."""

    coefficients: Values
    power: Values
    """The weather's, for each coefficient."""
    support: Support
    spectrum: Spectrum
    noise: Values
    """The errors as its estimate feels them: bounded, weighted, and in its own units."""

    @property
    def dependent(self) -> bool:
        weather = self.spectrum.weather
        return bool(self.spectrum.independent < _CLEAR and weather[1] > _MATERIAL * weather[1:].mean())


def _log_spread(plain: Weighted, errors: Values) -> tuple[Values, Channel]:
    """Each time's mean absolute error, from a gamma regression on the waves of a design with even weights."""
    sizes, X, regression = np.abs(errors) + QUIET, plain.X, plain.alone
    coefficients = np.zeros(X.shape[1])

    def fitted(coefficients: Values) -> tuple[Values, Values]:
        shape = np.exp(np.clip(X @ coefficients, -_WIDEST, _WIDEST))
        usual = np.mean(sizes / shape)
        for _ in range(_SPREAD_STEPS):
            usual = np.minimum(sizes / shape, _HUBER_OF_SIZES * usual).mean()
        ratios = sizes / (shape * usual)
        response = max(np.mean(ratios * (ratios < _HUBER_OF_SIZES)), 0.5)
        return shape * usual, (np.minimum(ratios, _HUBER_OF_SIZES) - 1) / response

    for _ in range(_SPREAD_STEPS):
        coefficients = coefficients + regression.inverse @ (X.T @ fitted(coefficients)[1])
    noise = fitted(coefficients)[1]
    spectrum = plain.spectrum(noise, _STILL_SPREAD)
    power = regression.power(spectrum.weather + spectrum.level)
    found = plain.design.support(regression, coefficients, power)
    coefficients = regression.shrunk(coefficients, found.kept)
    return fitted(coefficients)[0], Channel(coefficients, power, found, spectrum, noise)


def _weights(spreads: Values) -> Values:
    """A plain check loss weighs a value by one over its spread, and the best by the square of that."""
    weights = spreads ** -(1 + min(1, np.log(_TRUSTED) / np.log(spreads.max() / spreads.min() + 1e-9)))
    return np.asarray(weights / weights.mean())


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays have one value for each observed time. Units are standardised."""

    y: Values
    weighted: Weighted
    regression: Regression
    level: Values
    spreads: Values
    """Of the errors, up to a factor."""
    centre: Channel
    spread: Channel
    waves: np.ndarray
    """Which of the design's terms the spread has."""
    period: float

    @staticmethod
    def of(
        y: Values, design: Design, period: float = 0.0, seasonal_spread: bool = True, known: Values | float = 1.0
    ) -> Survey:
        """`y` has been `calmed`. Changes quicker than `period`, in observed steps, are weather whatever the data say.

        The errors' size is `known` to be proportional to that, but for its seasons.
        """
        count = len(y)
        y = y + _DITHER * np.random.default_rng(0).normal(size=count)
        waves = (design.orders > 0) & (design.orders <= _SPREAD_ORDERS) & seasonal_spread
        weighted, plain = Weighted(design, np.ones(count)), Weighted(design.only(waves), np.ones(count))
        estimates = weighted.alone.inverse @ (weighted.X.T @ y)
        level = np.full(count, y.mean())
        for turn in range(_ROUNDS):
            errors = y - level - design.X @ estimates
            spreads = np.full(count, np.abs(errors).mean() + QUIET)
            if turn:
                spreads, spread = _log_spread(plain, errors / known)
                spreads = spreads * known
                weighted = Weighted(design, _weights(spreads))
                inside = max(np.mean(np.abs(errors) < _HUBER * spreads), 0.5)
                errors = np.clip(errors, -_HUBER * spreads, _HUBER * spreads) / inside
            noise = weighted.weights * errors
            spectrum = weighted.spectrum(level + noise, _STILL).slower_than(period)
            regression = weighted.beside(spectrum.kept)
            level, step = weighted.solved(level + errors, spectrum.kept, regression, estimates)
            estimates, level = estimates + step, level - weighted.centre @ step
        power = regression.power(spectrum.weather)
        found = design.support(regression, estimates, power)
        # Only waves are shrunk. A slope or a regressor is in the model because it is wanted.
        found = found._replace(
            kept=np.where(design.orders, found.kept, 1), unsure=np.where(design.orders, found.unsure, 1)
        )
        coefficients = regression.shrunk(estimates, found.kept)
        level = level + weighted.centre @ estimates
        centre = Channel(coefficients, power, found, spectrum, noise)
        spreads = spreads / np.sqrt(np.mean((weighted.weights * spreads) ** 2))
        return Survey(y, weighted, regression, level, spreads, centre, spread, waves, period)

    @property
    def design(self) -> Design:
        return self.weighted.design

    @property
    def sizes(self) -> Values:
        """What a check loss must be divided by to give these weights. Their inverses have a mean square of 1."""
        return np.asarray(1 / (self.weighted.weights * self.spreads))

    @property
    def quickest(self) -> float:
        """The shortest period that can be climate."""
        weather = self.centre.spectrum.weather
        return max(self.period, float(quickest(weather[1] / weather.mean(), len(weather))))

    @property
    def stretch(self) -> float:
        """Errors about the truth over those about this fit, which has absorbed some of them."""
        spectrum, kept = self.centre.spectrum, self.centre.support.kept
        spared = (1 - spectrum.kept) * (1 - (1 - self.weighted.left) * kept.sum() / max(len(kept), 1))
        return float(np.sqrt(spectrum.weather.sum() / (spectrum.weather @ spared)))

    @property
    def calmed(self) -> Values:
        """The series with its errors bounded."""
        return np.asarray(
            self.level + self.weighted.X @ self.centre.coefficients + self.centre.noise / self.weighted.weights
        )

    @property
    def dependent(self) -> bool:
        return self.centre.dependent or self.spread.dependent
