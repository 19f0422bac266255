"""The usual simple forecasts of a quantile. Each value uses only data at least `horizon` steps before it."""

import numpy as np
import pandas as pd

from dqlm_jax.data.smoothing import least_squares

_REWEIGHTINGS, _LEAST_ERROR = 200, 1e-7
"""Reweighting converges slowly, and an error counts as at least this share of the spread to bound its weight."""


def rolling_quantile(y: np.ndarray, quantile: float, window: int, horizon: int) -> np.ndarray:
    """The empirical quantile of the last `window` observed values."""
    series = pd.Series(y)
    recent = series.dropna().rolling(window, min_periods=1).quantile(quantile)
    return np.asarray(recent.reindex(series.index).ffill().shift(horizon).to_numpy())


def quantile_regression(design: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    """Coefficients that minimise the check loss, by iteratively reweighted least squares."""
    weight, floor = None, _LEAST_ERROR * (np.abs(y - np.median(y)).mean() or 1)
    for _ in range(_REWEIGHTINGS):
        coefficients = least_squares(design, y, weight)
        error = y - design @ coefficients
        weight = np.where(error < 0, 1 - quantile, quantile) / np.maximum(np.abs(error), floor)
    return coefficients


def quantile_autoregression(
    y: np.ndarray, quantile: float, horizon: int, train: int, period: float | None
) -> np.ndarray:
    """Quantile regression on the last observed value and one harmonic of `period`, fitted to the first `train` rows."""
    centre = np.nanmedian(y[:train])
    columns = [np.ones(len(y)), pd.Series(y - centre).ffill().shift(horizon).to_numpy()]
    if period is not None and period <= train:
        angle = 2 * np.pi * np.arange(len(y)) / period
        columns += [np.cos(angle), np.sin(angle)]
    design = np.column_stack(columns)
    rows = np.flatnonzero(~np.isnan(y + design[:, 1])[:train])
    if len(rows) <= len(columns):
        return np.full(len(y), np.nan)
    return np.asarray(centre + design @ quantile_regression(design[rows], y[rows] - centre, quantile))
