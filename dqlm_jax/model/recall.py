"""The constants of the recursion behind `Memory`, and their estimation."""

from __future__ import annotations

from typing import NotRequired, TypedDict

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import QUIET, anomalies, best_smoothing, least_squares, moving_average
from dqlm_jax.model.component import Columns
from dqlm_jax.model.sums import Model

_SECOND_LAG, _MORE_LAGS, _FURTHER_SPANS = 100, 400, [(3, 3), (4, 7), (8, 25)]
"""The lengths from which a series can pay for a second lag, and for the averages over these further lags."""
_LONGEST_SEASON, _CYCLES = 168, 6
"""A season's own lag counts up to a week of hours, if it has come round often enough to be estimated."""
_REWEIGHTINGS = 4
"""Rounds that bring least squares close to least absolute errors."""
_GAINS, _SHARES = np.array([0.5, 0.3, 0.15, 0.06, 0.02]), np.array([0.3, 0.5, 0.7, 0.85, 0.95])
"""The volatilities that are tried: memories of 2 to 50 steps, and how much of the spread follows them."""
_MOVING, _REACH, _MOST_LAGS = 10, 4, 250
"""A level moves if it renews itself this often. Its average is cut off after that many memories, or lags."""
_PAST_THE_WORST, _PAST_THE_USUAL = 3, 10
"""An error is wild beyond this many times the worst so far, plus that many usual ones."""


class Recall(TypedDict):
    """In standardised units. It is saved as it is."""

    frequencies: list[float]
    slips: NotRequired[list[str]]
    baseline: list[float]
    lags: list[float]
    constant: float
    anomaly: float
    error: float
    limit: float
    decay: float
    share: float


def _lag_basis(count: int, periods: list[float]) -> Values:
    """Rows of weights on lags 1, 2, ...: single lags, short averages, and the same time in earlier seasons."""
    spans = [(1, 1)] + [(2, 2)] * (count >= _SECOND_LAG) + _FURTHER_SPANS * (count >= _MORE_LAGS)
    for period in (int(p) for p in periods if float(p).is_integer() and p <= _LONGEST_SEASON and count >= _CYCLES * p):
        spans += [(period, period), (period + 1, period + 1)]
    lags = np.arange(1, max(last for _, last in spans) + 1)
    return np.array([((lags >= first) & (lags <= last)) / (last - first + 1) for first, last in dict.fromkeys(spans)])


def lag_weights(x: Values, periods: list[float]) -> Values:
    """Of a robust autoregression."""
    basis = _lag_basis(len(x), periods)
    order = basis.shape[1]
    windows, target = np.lib.stride_tricks.sliding_window_view(x[:-1], order)[:, ::-1], x[order:]
    design, weight = np.column_stack([np.ones(len(target)), windows @ basis.T]), None
    for _ in range(_REWEIGHTINGS):
        coefficients = least_squares(design, target, weight)
        miss = np.abs(target - design @ coefficients)
        weight = 1 / np.maximum(miss, miss.mean() + 1e-12)
    return np.asarray(coefficients[1:] @ basis)


def _autoregression(x: Values, periods: list[float]) -> tuple[Values, float, Values]:
    """Its lag weights and constant, made stable, and their errors."""
    order = len(lags := lag_weights(x, periods))
    windows, target = np.lib.stride_tricks.sliding_window_view(x[:-1], order)[:, ::-1], x[order:]
    radius = max(np.abs(np.roots(np.append(1, -lags))).max(initial=0), 1)
    lags = lags / radius ** np.arange(1, order + 1)
    errors = target - windows @ lags
    return lags, float(errors.mean()), errors - errors.mean()


def _volatility(errors: Values) -> tuple[float, float, float]:
    """The decay and share of the best moving average of absolute errors, and its gain in Laplace log likelihood."""
    size = np.abs(errors) + 1e-12
    size = size / size.mean()
    fade = (1 - _GAINS[:, None]) ** np.arange(len(size))
    recent = moving_average(size, _GAINS) * (1 - fade) + fade
    spread = 1 + _SHARES[:, None, None] * (recent - 1)
    # The square root tempers single large errors, which would otherwise decide alone.
    root = np.sqrt(size / spread).mean(-1)
    gain = len(size) * (2 * np.log(np.sqrt(size).mean() / root) - np.log(spread).mean(-1))
    share, decay = np.unravel_index(gain.argmax(), gain.shape)
    return float(1 - _GAINS[decay]), float(_SHARES[share]), float(gain.max())


def estimate(model: Model, y: Values, columns: Columns, mean: bool) -> tuple[Recall, bool]:
    """The recursion for standardised `y`, and whether its volatility pays for its terms."""
    x, baseline = anomalies(model.less_known(y, columns), model.waves, model.has_slope, columns)
    lags, constant, errors = np.zeros(1), 0.0, x
    if mean:
        lags, constant, errors = _autoregression(x, [part.cycle for part in model if part.cycle])
    elif (smoothing := best_smoothing(x)).gain * len(x) > _MOVING:
        # Volatility is measured about the moving level, which a long exponential average follows.
        weights = (1 - smoothing.gain) ** np.arange(int(np.clip(_REACH / smoothing.gain, 1, _MOST_LAGS)))
        lags, errors = weights / weights.sum(), smoothing.errors
    decay, share, gain = _volatility(errors)
    error = max(float(np.abs(errors).mean()), QUIET)
    recall = Recall(
        frequencies=model.waves.frequencies.tolist(),
        slips=list(model.waves.slips),
        baseline=baseline.tolist(),
        lags=lags.tolist(),
        constant=constant,
        anomaly=float(x.std()),
        error=error,
        limit=_PAST_THE_WORST * float(np.abs(errors).max()) + _PAST_THE_USUAL * error,
        decay=decay,
        share=share,
    )
    return recall, bool(gain > np.log(len(x)) + 1)
