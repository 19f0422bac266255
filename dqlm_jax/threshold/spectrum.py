"""Split a series' spectrum into weather and a slow level, by averaging a bank of both under Whittle's likelihood.

The cosine transform makes a random walk's terms independent, and a stationary series' nearly so. Term `k` of `n`
has the frequency `π k / n`, and its variance is the power there: for independent values, their variance.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from math import gamma
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values

_BIN_RATIO = 1.3
"""Terms are pooled over frequencies within this factor, over which no member's power changes much."""
_MOST_TERMS = 100
"""A bin counts for no more. No member is right to within the error of thousands, and the low bins must be heard."""
_MEMORY_RATIO, _FEWEST_SPELLS = 1.6, 8
"""Weather's correlation times step by the first factor. What the record holds fewer spells of is not weather."""
_TAILS = {(0.0, np.inf): 0.5} | {(d, np.inf): 0.07 for d in (0.1, 0.2, 0.28, 0.35, 0.42)}
_TAILS |= {(d, reach): 0.01 for d in (0.45, 0.6, 0.8) for reach in (5, 25, 125)}
"""Past its correlation time, weather may have long memory: the order of its fractional integration, how many such
times that lasts, and their prior. An order of 0.5 that never ended would leave the weather no mean."""
_WHITE_SHARES = {0.0: 0.91, 0.2: 0.03, 0.5: 0.03, 0.8: 0.03}
"""The part of the weather's variance that is independent, as an error of measurement is, and its prior."""
_INDEPENDENT = 0.6
"""The prior chance of weather with no memory. Only this tells a quick level in such noise from slow weather."""
_CROSSING_RATIO, _SHORTEST_PERIOD = 1.5, 12
"""A level is known by the term at which it sinks under the weather. Those step by this factor, down to that period."""
_GAPS = ((40, 4), (25, 1))
"""A change is climate only if, by each pair, it outlasts so many spells of weather or the record has that few of it.
Real weather has power at every period, and with no such gap between them nothing would tell the two apart."""
_SLOWER = 0.25
"""A level's prior falls as this power of that term: of two that fit alike, the slower is the better threshold."""
_SWINGS, _SWING_HEIGHTS, _SWING_POWER = 24, (4, 16, 64, 256), 8
"""A level that swings has even power up to some term, at most the first, of so many times the weather's."""
_SHAPES = (0.65, 0.15, 0.2)
"""The prior of a moving level's being a random walk, the sum of one, or a swing."""
_PLAINLY_MOVING = 0.9
"""If this share of the slowest term is movement that has to count as weather, the weather has memory."""
_HOPELESS = 100.0
"""No member counts as more nats behind the best. Most are, and an exponential that underflows is ten times slower."""


def cosines(x: Values) -> Values:
    """The orthonormal cosine transform, along the first axis."""
    from scipy.fft import dct

    return np.asarray(dct(x, axis=0, norm="ortho"))


def from_cosines(terms: Values) -> Values:
    from scipy.fft import idct

    return np.asarray(idct(terms, norm="ortho"))


def roughness(k: Values, count: int) -> Values:
    """What differencing multiplies the power of term `k` by."""
    return np.asarray(4 * np.sin(np.pi * k / (2 * count)) ** 2)


def quickest(dependence: Values, count: int) -> Values:
    """The shortest period that can be climate, beside weather whose lowest power is so many times its variance."""
    return np.asarray(np.max([np.clip(gap * (dependence - 1), 0, count / few) for gap, few in _GAPS], axis=0))


class _Bank(NamedTuple):
    """Powers have a last axis of bins, and are known up to one factor."""

    edges: np.ndarray
    centres: Values
    weather: Values
    """Shape (weather, bin). The first has no memory."""
    of_mean: Values
    """Each weather's variance of the mean, times the count."""
    log_prior: Values
    kept: Values
    """Shape (weather, level, bin): the level's share of the power. The first level is still."""
    inverse: Values
    log_total: Values


def _weathers(k: Values, widths: Values, count: int) -> tuple[Values, Values, Values]:
    """Their powers at unit variance, the same for their means, and their prior."""
    rough, longest = roughness(k, count), max(count / _FEWEST_SPELLS, 1)
    times = 0.4 * _MEMORY_RATIO ** np.arange(int(np.log(longest / 0.4) / np.log(_MEMORY_RATIO)) + 1)
    powers, means, priors = [np.ones(len(k))], [1.0], []
    for time, (d, reach), white in product([0.0, *times], _TAILS, _WHITE_SHARES):
        phi, outer = np.exp(-1 / time) if time else 0.0, reach * max(time, 1)
        if (phi or d) and not longest < outer < np.inf:
            power, mean = (rough + outer**-2) ** -d, outer ** (2 * d)
            if outer == np.inf:
                mean = count ** (2 * d) * gamma(1 - 2 * d) / ((1 + 2 * d) * gamma(1 + d) * gamma(1 - d))
            power, mean = power / ((1 - phi) ** 2 + phi * rough), mean / (1 - phi) ** 2
            unit = (1 - white) * count / (power @ widths + mean)
            powers.append(white + unit * power)
            means.append(white + unit * mean)
            priors.append(_TAILS[d, reach] * _WHITE_SHARES[white])
    return (
        np.array(powers),
        np.array(means),
        np.append(_INDEPENDENT, (1 - _INDEPENDENT) * np.array(priors) / sum(priors)),
    )


def _levels(k: Values, count: int) -> tuple[Values, Values, Values]:
    """The moving levels: their powers over the weather's at one term, that term, and their prior."""
    last = max(2 * count / _SHORTEST_PERIOD, 1)
    crossings = 0.8 * _CROSSING_RATIO ** np.arange(int(np.log(last / 0.8) / np.log(_CROSSING_RATIO)) + 1)
    walks = roughness(crossings, count)[:, None] / roughness(k, count)
    ends, heights = (
        np.array(list(product(crossings[(crossings > 2) & (crossings < _SWINGS)], _SWING_HEIGHTS))).reshape(-1, 2).T
    )
    swings = heights[:, None] / (1 + (k / ends[:, None]) ** _SWING_POWER)
    terms = (crossings, crossings, ends)
    priors = [share * at**-_SLOWER / np.sum(at**-_SLOWER) for share, at in zip(_SHAPES, terms, strict=True)]
    return np.concatenate([walks, walks**2, swings]), np.concatenate(terms), np.concatenate(priors)


@lru_cache(maxsize=8)
def _bank(count: int) -> _Bank:
    edges = np.unique(np.rint(np.geomspace(1, count, int(np.log(count) / np.log(_BIN_RATIO)) + 2)).astype(int))
    k = np.sqrt(edges[:-1] * (edges[1:] - 1.0))
    weather, of_mean, weather_prior = _weathers(k, np.diff(edges) * 1.0, count)
    shapes, terms, level_prior = _levels(k, count)
    level = weather[:, np.abs(np.log(k / terms[:, None])).argmin(1), None] * shapes
    total = weather[:, None] + np.pad(level, [(0, 0), (1, 0), (0, 0)])
    allowed = level_prior * (2 * count / terms >= quickest(weather[:, :1], count))
    allowed = np.pad(allowed / allowed.sum(1)[:, None], [(0, 0), (1, 0)], constant_values=1)
    log_prior = np.log(weather_prior[:, None] * allowed + 1e-300)
    return _Bank(edges, k, weather, of_mean, log_prior, 1 - weather[:, None] / total, 1 / total, np.log(total))


class Spectrum(NamedTuple):
    """Posterior means, one for each cosine term. Term 0 is the mean, which is all level."""

    weather: Values
    """Its power."""
    kept: Values
    """The share of the term that is level."""
    level: Values
    """The square of the level's term."""
    independent: float
    """The chance that the weather has no memory."""

    @staticmethod
    def of(terms: Values, left: Values, still: float) -> Spectrum:
        """`left` is the share of each term that a regression has not taken, and `still` the prior of a still level."""
        count, bank = len(terms), _bank(len(terms))
        number, squares = (np.add.reduceat(x, bank.edges[:-1]) for x in (left, terms**2))
        weight = np.minimum(1, _MOST_TERMS / np.maximum(number, 1))
        number, squares = number * weight, squares * weight + 1e-300
        factor = bank.inverse @ squares / number.sum()
        score = bank.log_prior - (bank.log_total @ number + number.sum() * np.log(factor)) / 2
        score[:, 0] += np.log(still / (1 - still))
        chance = np.exp(np.maximum(score - score.max(), -_HOPELESS))
        chance /= chance.sum()
        i, j = np.unravel_index(np.flatnonzero(chance > 1e-6), chance.shape)
        w, kept, power = chance[i, j], bank.kept[i, j], factor[i, j, None] * bank.weather[i]
        at = np.log(np.arange(1, count))

        def each(values: Values) -> Values:
            return np.asarray(np.exp(np.interp(at, np.log(bank.centres), np.log(w @ values + 1e-300))))

        return Spectrum(
            np.append(w @ (factor[i, j] * bank.of_mean[i]), each(power)),
            np.append(1, each(kept)),
            np.append(0, each(kept**2) * terms[1:] ** 2 + each(kept * power) * left[1:]),
            float(chance[0].sum()),
        )

    def slower_than(self, period: float) -> Spectrum:
        """With the level's quicker changes counted as weather."""
        if not period:
            return self
        count = len(self.weather)
        slow = np.append(1, 1 / (1 + (np.arange(1, count) * min(period, 1e9) / (2 * count)) ** _SWING_POWER))
        quick = self.level * (1 - slow)
        weather = self.weather + quick + np.eye(1, count)[0] * quick[1:3].mean()
        independent = 0.0 if self.kept[1] * (1 - slow[1]) > _PLAINLY_MOVING else self.independent
        return Spectrum(weather, self.kept * slow, self.level * slow, independent)
