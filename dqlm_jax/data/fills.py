"""Numbers that stand for missing values."""

from __future__ import annotations

import numpy as np

from dqlm_jax.base.spelling import in_python, spelt

_NINES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 99.99, 999.99)
_CUSTOMARY = (*(-code for code in _NINES), *(code for code in _NINES if code > 100), -32768, 32767)
"""Runs of nines, and the ends of a 16-bit integer."""
_HUGE = 1e20
"""The fill values of gridded data, such as 1e20 and NetCDF's 9.97e36, start here."""
_RANGES = 2
"""Ranges beyond the other values. Within that, a number such as 999 may well be a measurement."""
_FEWEST_BESIDE = 3
"""Fewer other values give no range to judge a code by."""
_REPEATS, _VARIED = 3, 12
"""Any other number is a code only if it stands so often, apart from so many different values."""


def _customary(y: np.ndarray) -> float | None:
    suspect = np.isin(y, _CUSTOMARY) | (np.abs(y) >= _HUGE)
    if not suspect.any() or len(rest := y[~suspect]) < _FEWEST_BESIDE:
        return None
    reach = _RANGES * np.ptp(rest) * np.array([-float(rest.min() < 0), 1])
    low, high = np.array([rest.min(), rest.max()]) + reach
    far = y[suspect & ((y < low) | (y > high))]
    return float(far[0]) if len(far) else None


def _apart(y: np.ndarray, code: float) -> bool:
    """An extreme that is repeated exactly, and is the only negative number or lies far out. Zero is a measurement."""
    same = y == code
    if not code or same.sum() < _REPEATS or len(rest := y[~same]) < _VARIED:
        return False
    low, high = rest.min(), rest.max()
    gap = max(low - code, code - high)
    far = gap > _RANGES * (high - low) and (code < 0 or set(f"{code:.7g}") <= set("89."))
    if code < 0 <= low and code % 1 == 0:  # whole numbers reach -1 in the natural way
        far = code < -1 or gap > 2 or bool((rest % 1).any())
    return bool(far and len(np.unique(rest[:: len(rest) // 10_000 + 1])) >= _VARIED)


def fill_value(y: np.ndarray) -> float | None:
    """A code for missing data that lies far outside the other values, if there is one."""
    if not len(y := y[np.isfinite(y)]):
        return None
    with np.errstate(over="ignore"):
        return _customary(y) or next((float(code) for code in (y.min(), y.max()) if _apart(y, code)), None)


def fill_doubt(y: np.ndarray, where: str = "") -> str | None:
    if (code := fill_value(y)) is None:
        return None
    remedy = spelt("na_values", [int(code) if code.is_integer() and abs(code) < _HUGE else code])
    remedy = f"make it NaN, or pass {remedy} to dq.read_table" if in_python() else f"pass {remedy}"
    count = int((y == code).sum())
    return f"The value {code:g}{where} looks like a code for missing data ({count:,} in all). If it is, {remedy}."
