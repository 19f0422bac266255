"""A first look at a standardised series, in NumPy: its noise, and how fast its level moves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.data.scaling import tame
from dqlm_jax.model.memory import baseline_design

WINDOW = 20_000
_QUIET = 1e-7  # the least noise assumed, as a share of the spread


def moving_average(x: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Exponentially weighted means of the values before each one, one row a gain. The first is its own."""
    decay = 1 - np.asarray(gains, float)[:, None]
    total, reach = np.array(np.broadcast_to(x, (len(decay), x.shape[-1]))), 1
    while reach < x.shape[-1] and decay.max() ** reach > 1e-12:
        total[:, reach:] += decay**reach * total[:, :-reach]
        reach *= 2
    with np.errstate(divide="ignore"):
        means = total * (1 - decay) / -np.expm1(np.log(decay) * np.arange(1, x.shape[-1] + 1))
    return np.concatenate([means[:, :1], means[:, :-1]], axis=1)


def least_squares(design: np.ndarray, y: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """By the normal equations, with a slight ridge so that collinear columns are harmless."""
    left = design if weight is None else design * weight[:, None]
    gram = left.T @ design
    return np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-12), left.T @ y)


def robust_square(errors: np.ndarray, size: float) -> np.ndarray:
    """Huber's loss along the last axis, which turns linear at twice `size`."""
    miss = np.abs(errors)
    return np.where(miss < 2 * size, miss**2, 4 * size * (miss - size)).sum(-1) + errors.shape[-1] * _QUIET**2


class Smoothing(NamedTuple):
    gain: float
    errors: np.ndarray
    loss: float


def best_smoothing(x: np.ndarray, double: bool = False, size: float | None = None) -> Smoothing:
    """Exponential smoothing, or Brown's double form, at the gain that the one-step errors favour.

    The gain is a posterior mean over a grid, so it varies smoothly with the data and never reaches 0.
    """
    gains = np.geomspace(min(1 / len(x), 0.1), 0.6 if double else 1.0, 14)
    forecasts = moving_average(x, gains)
    if double:
        forecasts = forecasts + moving_average(x - forecasts, gains)
    errors = (x - forecasts)[:, 1:]
    loss = robust_square(errors, size or float(np.abs(errors).mean(1).min()) + _QUIET)
    weight = np.exp(-0.5 * len(x) * np.log(loss / loss.min()))
    best = int(loss.argmin())
    return Smoothing(float(np.exp(weight @ np.log(gains) / weight.sum())), errors[best], float(loss[best]))


def usable(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of the latest observations that are neither missing nor wild."""
    t = np.flatnonzero(~np.isnan(tame(y)))[-WINDOW:]
    return t, y[t]


def anomalies(
    y: np.ndarray, frequencies: np.ndarray, slope: bool, X: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """What a fixed baseline and regression leave of the usable values, and their coefficients."""
    t, values = usable(y)
    design = baseline_design(t, frequencies)
    design[:, 1] *= slope
    if X is not None:
        design = np.column_stack([design, X[t] - X.mean(0)])
    if design.shape[1] > len(t) / 1.5:
        design[:, 1:] = 0
    coefficients = least_squares(design, values)
    return values - design @ coefficients, coefficients


class Pilot(NamedTuple):
    errors: np.ndarray
    noise: float
    level_sd: float
    slope_sd: float

    @staticmethod
    def of(x: np.ndarray, slope: bool) -> Pilot:
        if np.ptp(x) < _QUIET or len(x) < 3:
            return Pilot(np.zeros(max(len(x), 2)), 1.0, 1e-2, 1e-4)
        single = best_smoothing(x)
        double = best_smoothing(x, double=True) if slope else single
        chosen = double if double.loss < single.loss else single
        noise = max(1.25 * float(np.abs(chosen.errors).mean()), _QUIET)
        slope_gain = double.gain if chosen is double else min(8 / len(x), 0.15)
        return Pilot(chosen.errors, noise, noise * chosen.gain, noise * slope_gain**2)

    def scale(self, quantile: float) -> float:
        """`p (1 - p) / density` at the errors' quantile."""
        odds = quantile * (1 - quantile)
        half = min(odds**0.8 * len(self.errors) ** -0.2, 0.9 * odds)
        low, high = np.quantile(self.errors, [quantile - half, quantile + half])
        return max(odds * (high - low) / (2 * half), 0.3 * odds * self.noise)

    def floor(self, quantile: float) -> float:
        """The least calibrated scale. Ties at the quantile would otherwise drive it to 0."""
        return 0.1 * quantile * (1 - quantile) * self.noise

    def drift(self, quantile: float) -> float:
        """The sd of this quantile's own random walk: the level's, and what the run of exceedances adds."""
        hits = (self.errors > np.quantile(self.errors, quantile)) * 1.0
        own = best_smoothing(hits, size=1.0).gain * self.scale(quantile) / np.sqrt(quantile * (1 - quantile))
        return float(np.hypot(self.level_sd, own))
