"""Robust location and spread, and the Box-Cox transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

HEAD = 10
"""The values that set a series' location and spread: enough for a median, and too few to look far ahead."""
FLAT_SPREAD = 1e-3
"""A constant series has no spread to scale by, and takes this share of its level."""
WILD = 10
"""Ranges beyond the bulk of the data, at which a value would swamp any moment that it entered."""
WILD_RANGES = 1000
"""A value this many ranges from the rest would set a scale that is estimated from the likelihood all by itself."""
ONE_IN = 100
"""One value in this many is left out of the bulk at each end, so that a few wild ones do not hide each other."""
FEWEST_TO_TAME = 5
"""With one value left out at each end, fewer leave too little of a bulk to judge by."""
_LARGEST_LOG = 700
"""The exponential overflows a double a little above this."""
_TINY = 1e-300
"""Stands for 0 under a negative power, which would divide by it."""
_BLOCKS = 8
"""The blocks that a series is cut into to see how its spread follows its level, where their width allows."""
_NARROWEST, _WIDEST = 3, 24
"""A block needs a few values to have a spread, and must be short for its level to be local."""
_FEWEST_BLOCKS = 3
"""A line passes through any two, so they are no evidence of a slope."""
_LEAST_POWER_AT_ZERO = 0.1
"""The first tenth above the logarithm, which a series with zeros cannot take."""


def quantiles_of(x: np.ndarray, probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """As `np.quantile` of finite values, whose checks cost ten times as much as sorting a short series."""
    return np.asarray(np.interp(np.multiply(probabilities, len(x) - 1), np.arange(len(x)), np.sort(x)))


def median_of(x: np.ndarray) -> float:
    """The same for `np.median`, to the last digit."""
    ordered = np.sort(x)
    return float(ordered[(len(x) - 1) // 2] + ordered[len(x) // 2]) / 2


def mid_ranks(x: np.ndarray) -> np.ndarray:
    """As shares, between 0 and 1. Equal values get the same."""
    ordered = np.sort(x)
    return np.asarray((np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right")) / (2 * len(x)))


def tame(y: np.ndarray, ranges: float = WILD) -> np.ndarray:
    """`y` with NaN for values many `ranges` outside the range of all but its most extreme hundredths."""
    seen = np.sort(y[~np.isnan(y)])
    skip = max(1, len(seen) // ONE_IN)
    if len(seen) < FEWEST_TO_TAME:
        return y
    low, high = seen[skip], seen[-1 - skip]
    reach = ranges * (high - low)
    return np.where((y < low - reach) | (y > high + reach), np.nan, y) if reach > 0 else y


def _spread(values: np.ndarray) -> float:
    return float(np.std(values)) if np.ptp(values) > 0 else 0.0


def location_and_spread(y: np.ndarray) -> tuple[float, float]:
    """Where the series starts, and its sd to within a factor 1.5.

    Both are set by the first ten values, apart from a power of 2. A later observation therefore almost never
    changes the default prior, and with it the one-step forecasts before that observation.
    """
    values = tame(y)
    values = values[~np.isnan(values)]
    head, whole = values[:HEAD], _spread(values)
    centre = median_of(head)
    if whole == 0:
        return centre, FLAT_SPREAD * (abs(centre) or 1.0)
    early = _spread(head) or abs(values[np.argmax(values != centre)] - centre)
    return centre, float(early * 2 ** np.rint(np.log2(whole / early)))


def box_cox(y: np.ndarray, power: float | None) -> np.ndarray:
    """`y^power / power`, or the logarithm at 0. The customary -1 is left out: it would cost digits on small values."""
    return y if power is None else np.log(y) if power == 0 else y**power / power


def inverse_box_cox(x: np.ndarray, power: float | None) -> np.ndarray:
    if power is None:
        return x
    y: np.ndarray = (
        np.exp(np.minimum(x, _LARGEST_LOG))
        if power == 0
        else np.maximum(power * x, 0 if power > 0 else _TINY) ** (1 / power)
    )
    return y


def choose_power(y: np.ndarray) -> float:
    """The power, in tenths from 0 to 1, that makes the local spread least dependent on the local level."""
    values = y[~np.isnan(y)]
    width = int(np.clip(len(values) // _BLOCKS, _NARROWEST, _WIDEST))
    blocks = values[: len(values) // width * width].reshape(-1, width)
    level, spread = blocks.mean(1), blocks.std(1)
    usable = spread > 0
    if usable.sum() < _FEWEST_BLOCKS or np.ptp(level[usable]) == 0:
        return 1.0
    slope = np.polyfit(np.log(level[usable]), np.log(spread[usable]), 1)[0]
    return float(np.clip(round(1 - slope, 1), _LEAST_POWER_AT_ZERO if values.min() == 0 else 0, 1))
