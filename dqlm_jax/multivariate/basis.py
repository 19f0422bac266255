"""A reduced spatial basis: the leading eigenvectors of a Matérn correlation, extended to any place."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values

if TYPE_CHECKING:
    from jaxtyping import Float, Num

_NEGLIGIBLE = 1e-8
"""Eigenvalues under this share of the largest are dropped: dividing by their roots would magnify rounding."""


def distances(a: Num[Values, "i d"], b: Num[Values, "j d"]) -> Float[Values, "i j"]:
    squares: Values = ((a[:, None] - b[None]) ** 2).sum(-1)
    return np.sqrt(squares)


def matern(distance: Values, length: float) -> Values:
    """With smoothness 3/2."""
    scaled: Values = np.sqrt(3) * distance / length
    return (1 + scaled) * np.exp(-scaled)


class SpatialBasis(NamedTuple):
    sites: Num[Values, "sites d"]
    length: float
    weights: Float[Values, "sites rank"]

    @staticmethod
    def of(sites: Num[Values, "sites d"], length: float, rank: int) -> SpatialBasis:
        values, vectors = np.linalg.eigh(matern(distances(sites, sites), length))
        kept = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[::-1][:rank]
        return SpatialBasis(sites, length, vectors[:, kept] / np.sqrt(values[kept]))

    def at(self, places: Num[Values, "places d"]) -> Float[Values, "places rank"]:
        """Loadings. With independent unit coefficients they give the correlation (Nyström)."""
        return matern(distances(places, self.sites), self.length) @ self.weights
