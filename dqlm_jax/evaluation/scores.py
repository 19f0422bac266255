"""Tests of a sequence of hits, where a hit is an observation below its forecast quantile. Each returns a p-value."""

import numpy as np
from scipy.special import chdtrc, xlogy


def _log_likelihood(hits: np.ndarray, chance: float | None = None) -> float:
    """Bernoulli, at `chance` or at its estimate."""
    chance = float(hits.mean()) if chance is None and len(hits) else chance or 0.0
    return float(xlogy(hits.sum(), chance) + xlogy((~hits).sum(), 1 - chance))


def kupiec(hits: np.ndarray, quantile: float) -> float:
    """Is the share of hits right? (Kupiec, 1995)"""
    return float(chdtrc(1, max(2 * (_log_likelihood(hits) - _log_likelihood(hits, quantile)), 0)))


def christoffersen(hits: np.ndarray, quantile: float) -> float:
    """Is it right both after a hit and after a miss? (Conditional coverage; Christoffersen, 1998)"""
    now, before = hits[1:], hits[:-1]
    gain = _log_likelihood(now[before]) + _log_likelihood(now[~before]) - _log_likelihood(now, quantile)
    return float(chdtrc(2, max(2 * gain, 0)))


def dynamic_quantile(hits: np.ndarray, forecasts: np.ndarray, quantile: float, lags: int = 4) -> float:
    """Can hits be predicted from the last few and from the forecast? (Engle and Manganelli, 2004)"""
    if len(hits) < 3 * lags:
        return np.nan
    centred = hits - quantile
    level = (forecasts - forecasts.mean()) / (forecasts.std() or 1)
    design = np.column_stack([np.ones(len(hits)), level, *(np.roll(centred, k) for k in range(1, lags + 1))])[lags:]
    coefficients, _, rank, _ = np.linalg.lstsq(design, centred[lags:], rcond=1e-9)
    return float(chdtrc(rank, np.sum((design @ coefficients) ** 2) / (quantile * (1 - quantile))))
