"""Generalised linear laws in which a rising function of y is `direction` times the signal plus noise of a fixed law."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.families.common.classical import root
from dqlm_jax.families.common.link import Integrated, LinkLaw

GUMBEL_SHIFT = 0.56
"""`exp(-Euler's constant)`: this over a standard exponential variable has a mean log of 0."""
_HALVINGS = 60
"""Bisection then has all the digits of a float."""


class ContinuousLaw(LinkLaw):
    direction: ClassVar[int] = 1

    @abstractmethod
    def link(self, y: Values) -> Values:
        """The rising function."""

    @abstractmethod
    def unlink(self, v: Values) -> Values:
        """Its inverse."""

    @abstractmethod
    def noise_cdf(self, e: Values) -> Values:
        """The chance that the noise is at most `e`."""

    @abstractmethod
    def noise_ppf(self, u: Values | float) -> Values:
        """The noise's quantile."""

    @property
    def width(self) -> float:
        """Roughly, the noise's sd."""
        return 1.0

    def _unlinked(self, v: Values) -> Values:
        with np.errstate(over="ignore"):
            return self.unlink(v)

    def cdf(self, y: Values, x: Values, size: Values) -> Values:
        return self.noise_cdf(self.link(y) - self.direction * x)

    def ppf(self, u: Values | float, x: Values, size: Values) -> Values:
        return self._unlinked(self.direction * x + self.noise_ppf(u))

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return self.direction * self.link(y), np.full_like(y, self.width)

    def integrated_ppf(self, u: float, law: Integrated) -> Values:
        sign = self.direction

        def cdf(v: Values, at: np.ndarray) -> Values:
            return law.average(
                lambda x, rows: self.noise_cdf(v[rows] - sign * x), at, sign * v, np.full_like(v, self.width)
            )

        # Two independent terms are both under their √u quantiles with chance u, which bounds their sum's quantile.
        low, high = (
            sign * law.signal.ppf(share if sign > 0 else 1 - share) + self.noise_ppf(share)
            for share in (1 - np.sqrt(1 - u), np.sqrt(u))
        )
        return self._unlinked(root(cdf, u, low, high))

    def mixed_ppf(self, u: float, x: Values, weight: Values, size: Values) -> Values:
        each = self.direction * x + self.noise_ppf(u)
        low, high = each.min(), each.max()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.noise_cdf(middle - self.direction * x) @ weight < u else (low, middle)
        return np.full(len(size), self._unlinked(np.asarray(high)))
