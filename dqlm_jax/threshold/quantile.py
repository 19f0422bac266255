"""One quantile, from the survey: where it lies, how sharply the data place it, and how its exceedances persist.

Its estimate moves with `(p - hit) / density`, where a hit is a value below it. That series is split into what the
centre's noise explains and a remainder, so that a far quantile, which has few hits of its own, rests on all the data.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.threshold.spectrum import Spectrum, cosines
from dqlm_jax.threshold.survey import Survey

_NORMAL = NormalDist()
_WINDOW, _WIDEST, _KNOTS = 2.0, 0.8, 9
"""A density is read over `2 (n density)^-0.2` normal scores each way, at most 0.8, from so many quantiles."""
_LEAST_SLOPE = 0.03
"""Of the quantile against its normal score, over the mean absolute error. Ties would drive it to 0."""
_ROUNDING = 0.12
"""The check loss's kink is rounded over this many normal scores, for Newton's method."""
_NEWTON_STEPS, _HALVINGS = 4, 6
_SLOW_SHARE, _FEWEST_SLOW = 0.1, 50
"""The hits are regressed on the centre's noise over this share of the cosine terms, the slowest, or that many."""
_STILL = 0.8
"""The prior chance that a quantile's level keeps its distance from the centre's."""
_OWN_ERROR = 0.2
"""A departure from the centre and spread is unsure by at least this share of the quantile's own variance."""
_DENSITY_DOUBT = 4.0
"""A variance that rests on `m` spells beyond the quantile is raised by `1 + 4 / m`, as Student's t would."""


class Quantile(NamedTuple):
    """Powers are those of its estimate's noise, in standardised units."""

    p: float
    level: Values
    coefficients: Values
    sparsity: float
    """One over the density of the errors there, at a size of 1."""
    weather: Values
    movement: Values
    """The square of each of its level's cosine terms."""
    direct: Values
    """For each coefficient, the power behind an estimate from the hits alone."""
    pooled: Values
    """The same for `coefficients`, which draw on the centre and the spread."""
    departs: Values
    """The chance that each coefficient is not what the centre and the spread imply."""

    @property
    def independent_power(self) -> float:
        return self.p * (1 - self.p) * self.sparsity**2


def _slope(errors: Values, p: float) -> float:
    """Of the errors' quantile against the normal score, along which even a tail is nearly straight."""
    z, count = _NORMAL.inv_cdf(p), len(errors)
    end, reach = -_NORMAL.inv_cdf(1 / (count + 1)), min(_WINDOW * (count * _NORMAL.pdf(z)) ** -0.2, _WIDEST)
    middle = np.clip(z, -max(end - reach, 0), max(end - reach, 0))
    scores = middle + min(reach, end) * np.linspace(-1, 1, _KNOTS)
    values = np.quantile(errors, [_NORMAL.cdf(score) for score in scores])
    return max(
        float(np.polyfit(scores, values, 1)[0]), _LEAST_SLOPE * float(np.abs(errors - np.median(errors)).mean()), QUIET
    )


def _departure(survey: Survey, errors: Values, p: float, slope: float, penalty: Values) -> Values:
    """A constant and coefficients that minimise the weighted check loss of `errors`, plus the penalty."""
    spreads, sizes, X = survey.spreads, survey.sizes, np.column_stack([np.ones(len(errors)), survey.weighted.X])
    sparsity, width = slope / _NORMAL.pdf(_NORMAL.inv_cdf(p)), _ROUNDING * slope
    penalty, at = np.pad(penalty, (1, 0)) / sparsity, np.zeros(X.shape[1])

    def loss(at: Values) -> float:
        u = (errors - X @ at) / spreads
        return float((p * u + width * np.logaddexp(0, -u / width)) @ (spreads / sizes) + at @ penalty @ at / 2)

    for _ in range(_NEWTON_STEPS):
        below = 0.5 - 0.5 * np.tanh((errors - X @ at) / (2 * width * spreads))
        # A little of the expected curvature keeps a season with no value near the quantile in hand.
        curvature = (below * (1 - below) / width + 0.1 / sparsity) * survey.weighted.weights
        step = np.linalg.solve((X.T * curvature) @ X + penalty, X.T @ ((p - below) / sizes) - penalty @ at)
        now = loss(at)
        at = next((at + step / 2**k for k in range(_HALVINGS) if loss(at + step / 2**k) <= now), at)
    return at


def _influence(survey: Survey, errors: Values, p: float, sparsity: float) -> Values:
    below = np.where(errors == 0, 0.5, errors < 0)
    return np.asarray((p - below) * sparsity / survey.sizes)


def _under_normal_scores(weather: Values, p: float) -> Values:
    """The power of the hits of a normal series with this power, at unit density (Plackett, 1954)."""
    count, angles = len(weather), np.linspace(0, np.pi / 2, 65)
    middles = (angles[1:] + angles[:-1]) / 2
    covariance = np.append(0, np.cumsum(np.exp(-(_NORMAL.inv_cdf(p) ** 2) / (1 + np.sin(middles)))))
    lagged = np.fft.irfft(np.append(weather, weather[-1]))
    hits = np.interp(lagged / lagged[0], np.sin(angles), covariance / covariance[-1] * p * (1 - p))
    return np.asarray(np.fft.rfft(hits).real[:count])


def _weather(survey: Survey, influence: Values) -> tuple[Values, Spectrum]:
    """The power of the influence, and the spectrum of its own part."""
    own, shared = cosines(influence), cosines(survey.centre.noise)
    slow = slice(1, max(int(_SLOW_SHARE * len(own)), _FEWEST_SLOW))
    scaled = shared[slow] / survey.centre.spectrum.weather[slow]
    share = own[slow] @ scaled / (shared[slow] @ scaled + 1e-300)
    rest = Spectrum.of(own - share * shared, survey.weighted.left, _STILL)
    rest = rest.slower_than(survey.quickest)
    return share**2 * survey.centre.spectrum.weather + rest.weather, rest


def quantile_of(survey: Survey, p: float) -> Quantile:
    X, sizes, regression, centre = survey.weighted.X, survey.spreads, survey.regression, survey.centre
    density, count = _NORMAL.pdf(_NORMAL.inv_cdf(p)), len(sizes)
    errors = survey.y - survey.level - X @ centre.coefficients
    offset = float(np.quantile(errors / sizes, p))
    even = survey.weighted.beside(np.zeros(count))
    implied = centre.coefficients + offset * even.inverse @ (X.T @ (survey.weighted.weights * sizes))
    level = survey.level + offset * np.mean(survey.weighted.weights * sizes)
    start = survey.y - level - X @ implied
    borrowed = centre.power * centre.support.unsure
    spread = offset * np.sqrt(survey.spread.power * survey.spread.support.unsure)
    # Skewed errors move the centre and the spread together.
    together = np.mean(centre.noise * survey.spread.noise) / (centre.noise.std() * survey.spread.noise.std() + 1e-300)
    borrowed[survey.waves] += spread * (spread + 2 * together * np.sqrt(borrowed[survey.waves]))

    # Errors about a fit are smaller than those about the truth by what the fit has absorbed.
    spared = (1 - centre.spectrum.kept) * (
        1 - (1 - survey.weighted.left) * np.mean(centre.support.kept if X.size else 0)
    )
    stretch = np.sqrt(centre.spectrum.weather.sum() / (centre.spectrum.weather @ spared))
    expected = _under_normal_scores(centre.spectrum.weather, p)
    departure, errors = np.zeros(1 + X.shape[1]), start
    for _ in range(2):
        slope = stretch * _slope(errors / sizes, p)
        influence = _influence(survey, errors, p, slope / density)
        weather, own = _weather(survey, influence)
        # A record may hold few spells beyond a far quantile, and those by chance short ones.
        weather = np.maximum(weather, expected * (slope / density) ** 2)
        direct = regression.power(weather)
        apart = np.abs(direct - borrowed) + _OWN_ERROR * direct
        seen = departure[1:] + even.inverse @ (X.T @ influence)
        found = survey.design.support(seen, even.variances(apart))
        departure = _departure(survey, start, p, slope, even.penalty(found.kept))
        errors = start - departure[0] - X @ departure[1:]
    pooled = np.minimum(direct, borrowed + found.unsure * np.maximum(direct - borrowed, 0))
    # The fit will weigh the hits in again, beside a prior that has seen them.
    pooled = pooled + (pooled / direct) ** 2 * (direct - pooled)
    sparsity = slope / density
    spells = count * min(p, 1 - p) / max(np.mean(weather[: count // 50 + 2]) / weather.mean(), 1)
    doubt = 1 + _DENSITY_DOUBT / max(spells, 1)
    return Quantile(
        p,
        level + departure[0],
        implied + departure[1:],
        sparsity,
        weather * doubt,
        centre.spectrum.level + own.level,
        direct * doubt,
        pooled * doubt,
        found.chance,
    )
