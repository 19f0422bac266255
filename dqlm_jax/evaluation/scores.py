"""Tests of a sequence of hits, where a hit is an observation below its forecast quantile. Each returns a p-value.

A true quantile has `P(y < q) <= p <= P(y <= q)`, and says nothing of how ties divide. Each test therefore counts
ties as hits to the extent that suits the forecast best, and rejects only what no division of them can explain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from dqlm_jax.data.scaling import tame

_HEAP_SHARE, _HEAP_COUNT = 0.02, 5
"""A value is a heap, as zero is in rainfall, if this share of the data and this many of them equal it."""
_NEAR = 0.05
"""A continuous estimate never lands exactly on a heap. It ties within this share of the mean absolute deviation."""
_FLAT = 1e-3
"""Constant data have no deviation, so this share of their value stands for it."""
_LAGS, _COLLINEAR = 4, 1e-9
"""Engle and Manganelli's choice. A direction of the regressors under that share of the largest is rounding."""


class Hits(NamedTuple):
    below: np.ndarray
    tied: np.ndarray

    @staticmethod
    def of(y: np.ndarray, forecast: np.ndarray) -> Hits:
        if not len(y):
            return Hits(np.zeros(0, bool), np.zeros(0, bool))
        _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
        heaped = counts[which] >= max(_HEAP_SHARE * len(y), _HEAP_COUNT)
        spread = np.nanmean(np.abs(tame(y) - np.median(y))) or _FLAT * (abs(y[0]) or 1.0)
        tied = np.abs(y - forecast) <= _NEAR * spread * heaped
        return Hits((y < forecast) & ~tied, tied)

    def take(self, rows: slice | np.ndarray) -> Hits:
        return Hits(self.below[rows], self.tied[rows])

    def coverage(self, quantile: float) -> float:
        """The share below, with as many of the ties as bring it nearest to `quantile`."""
        return float(np.clip(quantile, self.below.mean(), (self.below | self.tied).mean()))

    def outcomes(self, quantile: float) -> np.ndarray:
        """As something to condition on: a tie is the usual outcome, not an exceedance."""
        return np.asarray(self.below | (self.tied & (quantile > 0.5)))


def _as_hits(hits: Hits | np.ndarray) -> Hits:
    """A plain array of hits has no ties."""
    return hits if isinstance(hits, Hits) else Hits(hits, np.zeros_like(hits))


def _deviance(hits: Hits, quantile: float) -> float:
    """Twice the log likelihood ratio of the coverage against `quantile`."""
    if not len(hits.below):
        return 0.0
    share = hits.coverage(quantile)
    gain = xlogy(share, share / quantile) + xlogy(1 - share, (1 - share) / (1 - quantile))
    return max(2 * len(hits.below) * float(gain), 0.0)


def kupiec(hits: Hits | np.ndarray, quantile: float) -> float:
    """Is the share of hits right? (Kupiec, 1995)"""
    return float(chdtrc(1, _deviance(_as_hits(hits), quantile)))


def christoffersen(hits: Hits | np.ndarray, quantile: float) -> float:
    """Is it right both after a hit and after a miss? (Conditional coverage; Christoffersen, 1998)"""
    hits = _as_hits(hits)
    now, before = hits.take(slice(1, None)), hits.outcomes(quantile)[:-1]
    return float(chdtrc(2, _deviance(now.take(before), quantile) + _deviance(now.take(~before), quantile)))


def _least_square(start: np.ndarray, directions: np.ndarray, guess: float) -> float:
    """The least squared length of `start + shares @ directions`, over shares from 0 to 1."""
    if not len(directions):
        return float(start @ start)
    from scipy.optimize import Bounds, minimize

    def length(shares: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + shares @ directions
        return point @ point, 2 * directions @ point

    first = np.full(len(directions), guess)
    return float(minimize(length, first, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), tol=1e-12).fun)


def dynamic_quantile(hits: Hits | np.ndarray, forecasts: np.ndarray, quantile: float, lags: int = _LAGS) -> float:
    """Can hits be predicted from the last few and from the forecast? (Engle and Manganelli, 2004)"""
    if len(forecasts) < 3 * lags:
        return np.nan
    hits = _as_hits(hits)
    past, now = hits.outcomes(quantile) - quantile, hits.take(slice(lags, None))
    level = (forecasts - forecasts.mean()) / (forecasts.std() or 1)
    design = np.column_stack([np.ones(len(past)), level, *(np.roll(past, k) for k in range(1, lags + 1))])[lags:]
    vectors, values, _ = np.linalg.svd(design, full_matrices=False)
    basis = vectors[:, values > _COLLINEAR * values[0]]
    explained = _least_square((now.below - quantile) @ basis, basis[now.tied], quantile)
    return float(chdtrc(basis.shape[1], explained / (quantile * (1 - quantile))))
