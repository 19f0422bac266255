"""The automatic model: a level, and each of a slope, seasons and short memory that improves one-step forecasts.

Each choice compares least-squares forecasts under a penalty for the added terms, so no candidate is compiled.
"""

from __future__ import annotations

import numpy as np

from dqlm_jax.data.calendar import GUESSED_PERIODS
from dqlm_jax.data.smoothing import (
    anomalies,
    baseline_design,
    best_smoothing,
    least_squares,
    moving_average,
    robust_square,
    usable,
)
from dqlm_jax.model.component import Component, Model
from dqlm_jax.model.linear import Regression, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.seasonal import Seasonal

_LEAST_FOR_MEMORY = 40


def _capped(x: np.ndarray) -> np.ndarray:
    """Heavy tails pulled in, so that sums of squares can be compared."""
    centre = np.median(x)
    reach = 4 * np.abs(x - centre).mean()
    return np.asarray(np.clip(x, centre - reach, centre + reach))


def _harmonics(t: np.ndarray, y: np.ndarray, controls: np.ndarray, period: float, most: int, penalty: float) -> int:
    """How many harmonics of `period` pay their `penalty` a coefficient, beside the controls."""
    scores = []
    for count in range(most + 1):
        design = np.column_stack([controls, baseline_design(t, np.arange(1, count + 1) / period)])
        if design.shape[1] > len(y) / 2 and count:
            break
        errors = _capped(y - design @ least_squares(design, y))
        scores.append(len(y) * np.log(errors @ errors + 1e-12) + penalty * min(2 * count, period - 1))
    return int(np.argmin(scores))


def _count_harmonics(y: np.ndarray, known: np.ndarray, period: float, penalty: float) -> int:
    """The harmonics that the level needs, or that the spread about it does."""
    t, x = usable(y)[0], anomalies(y, known, True)[0]
    controls = moving_average(x, np.array([1.0, 0.3, 0.03])).T
    most = int(min(period // 2, 10 if period <= 200 else 4))
    count = _harmonics(t, x, controls, period, most, penalty)
    design = np.column_stack([controls, baseline_design(t, np.arange(1, count + 1) / period)])
    size = np.sqrt(np.abs(x - design @ least_squares(design, x)))
    count = max(
        count, _harmonics(t, size, moving_average(size, np.array([0.1])).T, period, min(most, 2), penalty + 1.5)
    )
    # A few sizes only, so that many series share few compiled models.
    return min(next(rung for rung in (0, 2, 4, 10) if rung >= count + 2 * (count > 0 and most == 3)), most)


def _seasons(y: np.ndarray, periods: tuple[float, ...], guessed: bool) -> list[Seasonal]:
    """Shortest period first. Each is looked for in the values and in their ranks, which show it under heavy tails."""
    found: list[Seasonal] = []
    (t, values), ranks = usable(y), np.full(len(y), np.nan)
    ordered = np.sort(values)
    ranks[t] = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / len(t)
    penalty = np.log(len(t)) + 2 if guessed else min(np.log(len(t)), 4.5)
    for period in periods:
        if t[-1] - t[0] + 1 >= (3 if guessed else 1.5) * period and len(t) >= 12:
            known = Model(tuple(found)).frequencies
            if count := max(_count_harmonics(version, known, period, penalty) for version in (y, ranks)):
                found.append(Seasonal(period, count))
    return found


def _drifts(x: np.ndarray) -> bool:
    """Whether the series keeps moving one way, judged on the medians of ten stretches."""
    if len(x) < 12:
        return False
    steps = np.diff([np.median(part) for part in np.array_split(x, 10)])
    return bool(abs(steps.mean()) * 3 > 2.5 * steps.std(ddof=1) + 1e-9)


def _robust_fit(design: np.ndarray, y: np.ndarray, size: float) -> tuple[np.ndarray, float]:
    errors = y - design @ least_squares(design, y)
    coefficients = least_squares(design, y, 1 / np.maximum(np.abs(errors), 2 * size))
    return coefficients, float(robust_square(y - design @ coefficients, size))


def _remembers(x: np.ndarray) -> tuple[bool, bool]:
    """Whether an autoregression clearly beats a moving level in noise, and whether a moving slope does."""
    size = float(np.abs(best_smoothing(x).errors).mean()) + 1e-9
    single, double = best_smoothing(x, size=size), best_smoothing(x, double=True, size=size)
    best = np.inf
    means = moving_average(x, np.array([1.0, 0.5, 0.2, 0.08, 0.03, 0.01]))[:, 1:]
    for slow in means[1:]:
        for columns in ([means[0], slow], [means[0]], [slow]):
            design = np.column_stack([np.ones(len(slow)), *columns])
            coefficients, loss = _robust_fit(design, x[1:], size)
            if (coefficients[1:] >= 0).all():
                best = min(best, loss)
    # The smoothers get a constant too, or skewed noise alone would favour the autoregression.
    level, slope = (_robust_fit(np.ones((len(x) - 1, 1)), each.errors, size)[1] for each in (single, double))
    margin = np.exp((2 * np.log(len(x)) + 4) / len(x))
    bends = slope * margin < min(level, best)
    if bends and double.gain < 0.5:
        return False, True
    return bool(best * margin < level or single.gain > 0.7), False


def automatic_model(
    y: np.ndarray, periods: tuple[float, ...] | None, columns: dict[str, np.ndarray], memory: bool
) -> Model:
    """The model for standardised `y`. With `periods=None` there is no calendar, and common periods are tried."""
    regression: list[Component] = [Regression(list(columns))] if columns else []
    if columns:
        X, (t, values) = np.column_stack(list(columns.values())), usable(y)
        X = X - X[t].mean(0)
        rest = y - X @ least_squares(X[t], values) if X.shape[1] < len(t) / 3 else y
    else:
        rest = y
    if np.ptp(usable(rest)[1]) < 1e-9:
        return Model((Trend(1), *regression))
    seasons = _seasons(rest, GUESSED_PERIODS if periods is None else periods, periods is None)
    frequencies = Model(tuple(seasons)).frequencies
    slope = _drifts(anomalies(rest, frequencies, False)[0])
    x = anomalies(rest, frequencies, slope)[0]
    remembers, bends = _remembers(x) if len(x) >= _LEAST_FOR_MEMORY and np.ptp(x) > 1e-7 else (False, False)
    model = Model((Trend(2 if slope or bends else 1), *seasons, *regression))
    if memory and len(x) >= _LEAST_FOR_MEMORY and np.ptp(x) > 1e-7:
        found = Memory(mean=remembers).if_useful(model, y)
        return model if found is None else model + found
    return model
