"""A reduced spatial basis: the leading eigenvectors of a Matérn correlation, extended to any place."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values

_NEGLIGIBLE = 1e-8
"""Eigenvalues under this share of the largest are dropped: dividing by their roots would magnify rounding."""
_MOST_KNOTS = 256
"""Several to each basis function. With all of very many sites, the eigenvectors would cost more than the fit."""


def distances(a: Array, b: Array, xp: ModuleType = np) -> Array:
    """Between the rows of each. At 0 they still have a gradient."""
    found: Array = xp.sqrt(xp.maximum(((a[..., :, None, :] - b[..., None, :, :]) ** 2).sum(-1), 1e-200))
    return found


def matern(a: Array, b: Array, length: Real, xp: ModuleType = np) -> Array:
    """The correlation between two sets of places, with smoothness 3/2."""
    scaled = 3**0.5 * distances(a, b, xp) / length
    found: Array = (1 + scaled) * xp.exp(-scaled)
    return found


def spread_over(sites: Values, count: int = _MOST_KNOTS) -> np.ndarray:
    """The indices of so many sites, each as far as can be from those before it; all of them if there are no more."""
    if len(sites) <= count:
        return np.arange(len(sites))
    nearest, chosen = distances(sites, sites.mean(0)[None])[:, 0], []
    for _ in range(count):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances(sites, sites[chosen[-1:]])[:, 0])
    return np.unique(chosen)


class SpatialBasis(NamedTuple):
    knots: Array
    length: Real
    weights: Array
    """Shape (knot, function)."""

    @staticmethod
    def of(sites: Values, length: float, rank: int, enough: float = 1.0) -> SpatialBasis:
        """At most `rank` functions, and fewer if they have the share `enough` of the variance."""
        knots = sites[spread_over(sites, max(_MOST_KNOTS, rank))]
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matern(knots, knots, length)))
        kept = np.flatnonzero((values > _NEGLIGIBLE * values[0]) & (values.cumsum() - values < enough * len(knots)))
        return SpatialBasis(knots, length, vectors[:, kept[:rank]] / np.sqrt(values[kept[:rank]]))

    def at(self, places: Array, xp: ModuleType = np) -> Array:
        """Loadings. With independent unit coefficients they give the correlation (Nyström)."""
        return matern(places, self.knots, self.length, xp) @ self.weights

    def stretched(self, length: Real, xp: ModuleType) -> SpatialBasis:
        """For another length, from the same combinations of the knots. Unlike eigenvectors, this has a gradient."""
        root = xp.linalg.cholesky(self.weights.T @ matern(self.knots, self.knots, length, xp) @ self.weights)
        return SpatialBasis(self.knots, length, xp.linalg.solve(root, self.weights.T).T)

    def carried(self, drift: Array, diffusion: Real, xp: ModuleType = np) -> Array:
        """What a step does to the coefficients, if the field moves by `drift` and is blurred with that sd.

        This is H of Migon et al.'s equation 4.5, for a kernel of those two moments. It never lengthens a vector.
        """
        axes = np.sqrt(len(drift)) * np.concatenate([np.eye(len(drift)), -np.eye(len(drift))])
        sources = self.knots[None] - (drift[None] + diffusion * axes)[:, None]
        return self.weights.T @ self.at(sources, xp).mean(0)


def missed(loadings: Array, xp: ModuleType = np) -> Array:
    """The sd, over the field's, of what a basis misses at each place."""
    found: Array = xp.sqrt(xp.maximum(1 - (loadings**2).sum(-1, keepdims=True), 1e-30))
    return found
