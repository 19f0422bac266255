"""The prior on partitions: a change at each time, with a chance that is fixed or has a beta prior.

Given that chance a partition is a Markov chain, so a beta prior is handled as a mixture of a few fixed chances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, expit, log_expit

from dqlm_jax.base.arrays import Real, Values
from dqlm_jax.base.errors import number
from dqlm_jax.base.options import is_prior
from dqlm_jax.distributions.signal_law import trigamma

_NODES = 64
"""Of the trapezoid rule over the log odds, which is then good to nine digits on a short series."""
_EVEN_SDS = 4
"""Nodes are evenly spaced within about this many sds of their centre, and thin out geometrically from there."""
_TAIL, _BULK = 25.0, 15.0
"""They reach this many nats into each tail, from log odds that no series within the limits can pass."""
_SUREST = 230.0
"""Log odds count as no more than this, so that a product of two chances is still a number."""
_NEGLIGIBLE = 1e-12
"""Of a node's weight."""


class Chances(NamedTuple):
    """A law of the chance of a change, on nodes."""

    log_odds: Values
    log_weight: Values

    @property
    def mean(self) -> float:
        return float(self.weight @ self.values)

    @property
    def values(self) -> Values:
        return np.asarray(expit(np.clip(self.log_odds, -_SUREST, _SUREST)))

    @property
    def weight(self) -> Values:
        weight = np.exp(self.log_weight - self.log_weight.max())
        return np.asarray(weight / weight.sum())

    def fewer(self, count: int) -> Chances:
        """Gauss's rule of at most `count` nodes, by Lanczos's iteration (Golub and Welsch, 1969)."""
        kept = self.weight > _NEGLIGIBLE
        if kept.sum() <= count:
            return Chances(self.log_odds[kept], self.log_weight[kept])
        # On this scale the chance's posterior is near normal, and has no long tail towards 0.
        x, basis = np.arcsin(np.sqrt(self.values[kept])), np.sqrt(self.weight[kept])[:, None]
        for _ in range(count - 1):
            basis = np.linalg.qr(np.column_stack([basis, x * basis[:, -1]]))[0]
        nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
        return Chances(2 * np.log(np.tan(nodes)), np.log(np.maximum(vectors[0] ** 2, _NEGLIGIBLE)))


class PartitionPrior(NamedTuple):
    """A change at each time with a Beta(a, b) chance, or with the fixed chance `a / (a + b)` if `learns` is 0."""

    a: float
    b: float
    learns: float

    @staticmethod
    def of(change_prob: object, length: int) -> PartitionPrior:
        if change_prob is None:
            return PartitionPrior(1.0, float(length), 1.0)
        if isinstance(change_prob, tuple | list) and len(change_prob) == 2:
            return PartitionPrior(
                number("change_prob's a", change_prob[0], 0), number("change_prob's b", change_prob[1], 0), 1.0
            )
        if is_prior(change_prob) and hasattr(change_prob, "concentration1"):
            return PartitionPrior(float(change_prob.concentration1), float(change_prob.concentration0), 1.0)
        chance = (
            0.5
            if change_prob == "uniform"
            else number("change_prob, unless 'uniform' or a pair (a, b),", change_prob, 0, 1)
        )
        return PartitionPrior(chance, 1 - chance, 0.0)

    @property
    def usual(self) -> float:
        return self.a / (self.a + self.b)

    def chance(self, changes: Real, times: Real) -> Real:
        """Of one more change, after `changes` in so many `times`."""
        return (self.a + self.learns * changes) / (self.a + self.b + self.learns * times)

    def nodes(self, near: tuple[float, float] | None = None) -> Chances:
        """Densest around log odds of the mean and sd `near`, by default the prior's own."""
        a, b, middle = self.a, self.b, np.log(self.a) - np.log(self.b)
        if not self.learns:
            return Chances(np.array([middle]), np.zeros(1))
        centre, sd = near or (digamma(a + 1) - digamma(b + 1), np.sqrt(trigamma(np.array([a, b]) + 1).sum()))
        ends = np.array([min(middle, -_BULK) - _TAIL / a, max(middle, _BULK) + _TAIL / b])
        low, high = np.arcsinh((ends - centre) / (_EVEN_SDS * sd))
        z, step = np.linspace(low, high, _NODES, retstep=True)
        u = centre + _EVEN_SDS * sd * np.sinh(z)
        width = _EVEN_SDS * sd * np.cosh(z) * step
        return Chances(u, a * log_expit(u) + b * log_expit(-u) - betaln(a, b) + np.log(width))
