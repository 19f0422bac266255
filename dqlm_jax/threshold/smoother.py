"""The level's noise, and the noise of an observation, under which an ordinary fit behaves as the survey says it should.

A fit takes its errors as independent, with some variance. A level's sd over the root of that variance is its gain,
and sets which cosine terms it keeps. The gains are chosen for the least error, and the variance so that the bands are
as wide as that error.
"""

from __future__ import annotations

from math import comb

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.threshold.spectrum import roughness

_RUNGS_AN_OCTAVE, _SLOWEST, _FASTEST = 3, 0.3, 0.7
"""Gains are tried from this share of the slowest term's frequency, which is as good as still, up to that frequency."""
_AS_GOOD, _FOR_CALM = 1.05, 1.5
"""The slowest gains are taken whose squared error is within the first factor of the least; or within the second, for
as long as they would follow what should be weather."""
_POOLED_FROM, _POOL_RATIO = 64, 1.05
"""Past this term, those within that factor are summed, since every smoother treats them alike."""


def kept_by(gains: Values, rough: Values) -> Values:
    """The share of each term that a trend keeps. `gains` has a last axis of states: the level, the slope, and so on."""
    power = (gains[..., None] ** 2 / rough ** np.arange(1, gains.shape[-1] + 1)[:, None]).sum(-2)
    return np.asarray(power / (1 + power))


def shares(gains: Values, count: int) -> Values:
    return np.append(1, kept_by(gains, roughness(np.arange(1.0, count), count)))


def gains_at(period: float, order: int) -> Values:
    """Those of the smoothest trend of this order that keeps half of a wave of this period."""
    return np.append(np.zeros(order - 1), (2 * np.sin(np.pi / max(period, 2))) ** order)


def discounted_gains(discount: float, order: int) -> Values:
    """What a discount comes to once the filter has settled."""
    rate = (1 - discount) / np.sqrt(discount)
    return np.array([np.sqrt(comb(order, k)) * rate**k for k in range(1, order + 1)])


def discount_at(period: float, order: int) -> float:
    rate = 2 * np.sin(np.pi / max(period, 2)) * np.sqrt(2 ** (1 / order) - 1)
    return float((np.hypot(rate, 2) - rate) ** 2 / 4)


def period_of(gains: Values) -> float:
    """Of the wave that it keeps half of."""
    if not gains.any():
        return np.inf
    rough = np.geomspace(1e-18, 4, 2000)
    half = np.exp(np.interp(-0.5, -kept_by(gains, rough), np.log(rough)))
    return float(np.pi / np.arcsin(np.sqrt(half) / 2))


def best_gains(weather: Values, movement: Values, order: int, quickest: float) -> Values:
    """The level and the last state of a trend may take noise. `quickest` is the shortest period of the climate."""
    count = len(weather)
    later = _POOLED_FROM * _POOL_RATIO ** np.arange(np.log(max(count / _POOLED_FROM, 1)) / np.log(_POOL_RATIO))
    edges = np.unique(np.append(np.arange(1, min(_POOLED_FROM, count)), later.astype(int)))
    k = (edges + np.append(edges[1:], count) - 1) / 2
    slowest = _SLOWEST * np.pi / count
    rungs = np.append(0, np.geomspace(slowest, _FASTEST, int(_RUNGS_AN_OCTAVE * np.log2(_FASTEST / slowest)) + 2))
    gains: Values = np.zeros((len(rungs), len(rungs) if order > 1 else 1, order))
    gains[..., -1] = rungs[: gains.shape[1]] ** order
    gains[..., 0] = rungs[:, None]
    gains = gains.reshape(-1, order)
    kept = kept_by(gains, roughness(k, count))
    errors = kept**2 @ np.add.reduceat(weather, edges) + (1 - kept) ** 2 @ np.add.reduceat(movement, edges)
    # A walk that keeps half of a wave of period P keeps π n / P terms in all.
    terms, errors = kept @ np.diff(edges, append=count), errors + weather[0]
    near = np.flatnonzero(
        errors <= np.where(terms > np.pi * count / max(quickest, 1e-9), _FOR_CALM, _AS_GOOD) * errors.min()
    )
    return np.asarray(gains[near[terms[near].argmin()]])


def matching_variance(kept: Values, error: float, powers: Values, capped: np.ndarray, parts: Values) -> float:
    """The variance of an observation at which the bands are as wide, on average, as the errors are large.

    The level keeps `kept`, with this summed `error`. Each coefficient errs by its power, of which the level leaves it
    a part. One that is `capped` gets a prior that holds its variance down to that.
    """
    wanted = error + powers @ parts
    variances = wanted / (kept.sum() + parts.sum()) * np.geomspace(1, 1 + parts.sum(), 50)
    claimed = variances * kept.sum() + np.minimum(variances[:, None], np.where(capped, powers, np.inf)) @ parts
    return float(np.interp(wanted, claimed, variances))
