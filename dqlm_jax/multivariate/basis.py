"""A reduced spatial basis: the leading eigenvectors of a Matérn correlation, extended to any place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sqrt(((a[:, None] - b[None]) ** 2).sum(-1))


def matern(distance: np.ndarray, length: float) -> np.ndarray:
    """With smoothness 3/2."""
    scaled = np.sqrt(3) * distance / length
    return (1 + scaled) * np.exp(-scaled)


class SpatialBasis(NamedTuple):
    sites: np.ndarray
    length: float
    weights: np.ndarray

    @staticmethod
    def of(sites: np.ndarray, length: float, rank: int) -> SpatialBasis:
        values, vectors = np.linalg.eigh(matern(distances(sites, sites), length))
        kept = np.flatnonzero(values > 1e-8 * values[-1])[::-1][:rank]
        return SpatialBasis(sites, length, vectors[:, kept] / np.sqrt(values[kept]))

    def at(self, places: np.ndarray) -> np.ndarray:
        """Loadings, shape (place, rank). With independent unit coefficients they give the correlation (Nyström)."""
        return matern(distances(places, self.sites), self.length) @ self.weights
