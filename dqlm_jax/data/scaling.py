"""Robust location and spread, and the Box-Cox transform."""

from __future__ import annotations

import numpy as np

_HEAD = 10
_FILL_VALUES = (
    -99,
    -999,
    -9999,
    -99999,
    -999999,
    999,
    9999,
    99999,
    999999,
    -99.9,
    -999.9,
    -99.99,
    -999.99,
    -32768,
    32767,
)


def tame(y: np.ndarray, ranges: float = 10) -> np.ndarray:
    """`y` with NaN for values many `ranges` outside the range of all but its most extreme hundredths."""
    seen = np.sort(y[~np.isnan(y)])
    skip = max(1, len(seen) // 100)
    if len(seen) < 5:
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
    head, whole = values[:_HEAD], _spread(values)
    centre = float(np.median(head))
    if whole == 0:
        return centre, 1e-3 * (abs(centre) or 1.0)
    early = _spread(head) or abs(values[np.argmax(values != centre)] - centre)
    return centre, float(early * 2 ** np.rint(np.log2(whole / early)))


def fill_value(y: np.ndarray) -> float | None:
    """A customary code for missing data that lies far outside the other values, if there is one."""
    suspect = np.isin(y, _FILL_VALUES) | (np.abs(y) >= 1e20)
    rest = y[~suspect & ~np.isnan(y)]
    if not suspect.any() or len(rest) < 3:
        return None
    reach = 2 * np.ptp(rest) if rest.min() < 0 else np.array([0, 2 * np.ptp(rest)])
    low, high = np.array([rest.min(), rest.max()]) + np.array([-1, 1]) * reach
    far = y[suspect & ((y < low) | (y > high))]
    return float(far[0]) if len(far) else None


def box_cox(y: np.ndarray, power: float | None) -> np.ndarray:
    """`y^power / power`, or the logarithm at 0. The customary -1 is left out: it would cost digits on small values."""
    return y if power is None else np.log(y) if power == 0 else y**power / power


def inverse_box_cox(x: np.ndarray, power: float | None) -> np.ndarray:
    if power is None:
        return x
    return (
        np.exp(np.minimum(x, 700)) if power == 0 else np.maximum(power * x, 0 if power > 0 else 1e-300) ** (1 / power)
    )


def choose_power(y: np.ndarray) -> float:
    """The power, in tenths from 0 to 1, that makes the local spread least dependent on the local level."""
    values = y[~np.isnan(y)]
    width = int(np.clip(len(values) // 8, 3, 24))
    blocks = values[: len(values) // width * width].reshape(-1, width)
    level, spread = blocks.mean(1), blocks.std(1)
    usable = spread > 0
    if usable.sum() < 3 or np.ptp(level[usable]) == 0:
        return 1.0
    slope = np.polyfit(np.log(level[usable]), np.log(spread[usable]), 1)[0]
    return float(np.clip(round(1 - slope, 1), 0.1 if values.min() == 0 else 0, 1))
