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
from dqlm_jax.threshold.shrinkage import Support
from dqlm_jax.threshold.spectrum import Spectrum, cosines
from dqlm_jax.threshold.survey import Survey

BASELINE_HARMONICS = 3
"""A baseline describes its own period, accidents and all, as a smoothed day-of-year quantile does with so many."""
_NORMAL = NormalDist()
_WINDOW, _WIDEST, _KNOTS = 2.0, 0.8, 9
"""A density is read over `2 (n density)^-0.2` normal scores each way, at most 0.8, from so many quantiles."""
_LEAST_SLOPE = 0.06
"""Of the quantile against its normal score, over the mean absolute error. Ties would drive it to 0."""
_ROUNDING = 0.12
"""The check loss's kink is rounded over this many normal scores, for Newton's method."""
_ROUNDS, _NEWTON_STEPS, _HALVINGS = 2, 4, 6
"""The hits are taken about the implied path, then about one fitted to them. A step that gains nothing is halved."""
_LEAST_CURVATURE = 0.1
"""This share of the expected curvature keeps Newton's step short in a season with no value near the path."""
_SLOW_SHARE, _FEWEST_SLOW = 0.1, 50
"""The hits are regressed on the centre's noise over this share of the cosine terms, the slowest, or that many."""
_STILL = 0.8
"""The prior chance that a quantile's level keeps its distance from the centre's."""
_OWN_ERROR = 0.2
"""A departure from the centre and spread is unsure by at least this share of the quantile's own variance."""
_DENSITY_DOUBT = 3.0
"""A variance that rests on `m` spells beyond the quantile is raised by `1 + 3 / m`, as Student's t would."""


class Quantile(NamedTuple):
    """Powers are those of its estimate's noise, in standardised units."""

    p: float
    level: Values
    coefficients: Values
    slope: float
    """The sd of normal errors with the same density at their quantile, at a spread of 1."""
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
    def sparsity(self) -> float:
        """One over that density."""
        return self.slope / _NORMAL.pdf(_NORMAL.inv_cdf(self.p))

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


def _minimum(survey: Survey, y: Values, at: Values, anchor: Values, penalty: Values, p: float, slope: float) -> Values:
    """A constant and coefficients, from `at`, for the least weighted check loss plus a penalty about `anchor`."""
    spreads, sizes, X = survey.spreads, survey.sizes, np.column_stack([np.ones(len(y)), survey.weighted.X])
    density, width = _NORMAL.pdf(_NORMAL.inv_cdf(p)) / slope, _ROUNDING * slope
    penalty, anchor = np.pad(penalty, (1, 0)) * density, np.append(0, anchor)

    def loss(at: Values) -> float:
        u, away = (y - X @ at) / spreads, at - anchor
        return float((p * u + width * np.logaddexp(0, -u / width)) @ (spreads / sizes) + away @ penalty @ away / 2)

    for _ in range(_NEWTON_STEPS):
        below = 0.5 - 0.5 * np.tanh((y - X @ at) / (2 * width * spreads))
        curvature = (below * (1 - below) / width + _LEAST_CURVATURE * density) * survey.weighted.weights
        step = np.linalg.solve((X.T * curvature) @ X + penalty, X.T @ ((p - below) / sizes) - penalty @ (at - anchor))
        now = loss(at)
        at = next((at + step / 2**k for k in range(_HALVINGS) if loss(at + step / 2**k) <= now), at)
    return at


def _under_normal_scores(weather: Values, p: float) -> Values:
    """The power of the hits of a normal series with this power, at unit density (Plackett, 1954)."""
    count, angles = len(weather), np.linspace(0, np.pi / 2, 65)
    middles = (angles[1:] + angles[:-1]) / 2
    covariance = np.append(0, np.cumsum(np.exp(-(_NORMAL.inv_cdf(p) ** 2) / (1 + np.sin(middles)))))
    lagged = np.fft.irfft(np.append(weather, weather[-1]))
    hits = np.interp(lagged / lagged[0], np.sin(angles), covariance / covariance[-1] * p * (1 - p))
    return np.asarray(np.fft.rfft(hits).real[:count])


class _Hits(NamedTuple):
    """What the errors about one path say."""

    slope: float
    influence: Values
    weather: Values
    movement: Values
    doubt: float
    """The factor by which `weather` has been raised."""


def _hits(survey: Survey, errors: Values, p: float) -> _Hits:
    centre, count = survey.centre.spectrum, len(errors)
    slope = survey.stretch * _slope(errors / survey.spreads, p)
    sparsity = slope / _NORMAL.pdf(_NORMAL.inv_cdf(p))
    influence = (p - np.where(errors == 0, 0.5, errors < 0)) * sparsity / survey.sizes
    own, shared = cosines(influence), cosines(survey.centre.noise)
    slow = slice(1, max(int(_SLOW_SHARE * count), _FEWEST_SLOW))
    scaled = shared[slow] / centre.weather[slow]
    share = float(own[slow] @ scaled / (shared[slow] @ scaled + 1e-300)) ** 2
    rest = Spectrum.of(own - np.sqrt(share) * shared, survey.weighted.left, _STILL).slower_than(survey.quickest)
    # A record may hold few spells beyond a far quantile, and those by chance short ones.
    weather = np.maximum(share * centre.weather + rest.weather, _under_normal_scores(centre.weather, p) * sparsity**2)
    spells = count * min(p, 1 - p) / max(weather[: int(_SLOW_SHARE**2 * count) + 2].mean() / weather.mean(), 1)
    doubt = 1 + _DENSITY_DOUBT / max(spells, 1)
    # What may be weather moves a sharp edge, such as a river's low flow, as little as weather does.
    movement = centre.level * (centre.kept + np.clip(share, centre.independent, 1) * (1 - centre.kept)) + rest.level
    return _Hits(slope, influence, doubt * weather, movement, doubt)


class _Implied(NamedTuple):
    """A quantile of errors that keep one shape, about the centre and in units of the spread."""

    level: Values
    coefficients: Values
    power: Values
    """Behind each coefficient."""
    unshrunk: Values
    """The same, had no harmonic been shrunk."""


def _implied(survey: Survey, p: float) -> _Implied:
    X, centre, spread = survey.weighted.X, survey.centre, survey.spread
    offset = float(np.quantile((survey.y - survey.level - X @ centre.coefficients) / survey.spreads, p))
    weighted = offset * survey.weighted.weights * survey.spreads
    # Skewed errors move the centre and the spread together.
    together = np.cov(centre.noise, spread.noise, ddof=0)[0, 1] / (centre.noise.std() * spread.noise.std() + 1e-300)

    def power(of_centre: Values, of_spread: Values) -> Values:
        total, sd = of_centre.copy(), offset * np.sqrt(of_spread)
        total[survey.waves] += sd * (sd + 2 * together * np.sqrt(total[survey.waves]))
        return np.abs(total)

    return _Implied(
        survey.level + weighted.mean(),
        centre.coefficients + survey.weighted.alone.inverse @ (X.T @ weighted),
        power(centre.power * centre.support.unsure, spread.power * spread.support.unsure),
        power(centre.power, spread.power),
    )


def quantile_of(survey: Survey, p: float, plain: int = 0) -> Quantile:
    """The first `plain` harmonics follow the hits alone, and are not shrunk."""
    design, X, alone, implied = survey.design, survey.weighted.X, survey.weighted.alone, _implied(survey, p)
    y, found = survey.y - implied.level, np.append(0, implied.coefficients)
    anchor, borrowed = implied.coefficients, implied.power
    for turn in range(_ROUNDS):
        hits = _hits(survey, y - found[0] - X @ found[1:], p)
        direct = survey.regression.power(hits.weather)
        if turn:
            # At a sharp edge the hits say more than the centre and spread, whose errors would only add wiggles.
            own = (design.orders > 0) & (direct.sum() < implied.unshrunk.sum())
            anchor, borrowed = np.where(own, 0, anchor), np.where(own, 0, borrowed)
        seen = found[1:] + alone.inverse @ (X.T @ hits.influence) - anchor
        support = design.support(alone, seen, np.abs(direct - borrowed) + _OWN_ERROR * direct * (borrowed > 0))
        free = (design.orders > 0) & (design.orders <= plain)
        support = Support(*(np.where(free, 1, part) for part in support))
        found = _minimum(survey, y, found, anchor, alone.penalty(support.kept), p, hits.slope)
    borrowed = np.minimum(hits.doubt * borrowed, direct)
    pooled = borrowed + np.minimum(support.unsure, 1) * (direct - borrowed)
    # The fit will weigh the hits in again, beside a prior that has seen them.
    pooled = pooled + (pooled / direct) ** 2 * (direct - pooled)
    level = implied.level + found[0]
    return Quantile(p, level, found[1:], hits.slope, hits.weather, hits.movement, direct, pooled, support.chance)
