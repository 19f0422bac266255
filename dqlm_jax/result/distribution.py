"""A whole distribution at each time, from a grid of quantiles."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.scaling import box_cox, inverse_box_cox
from dqlm_jax.distributions.host import logit
from dqlm_jax.distributions.special import check_loss

_GRID = (np.arange(400) + 0.5) / 400
"""Means and scores are midpoint sums over these probabilities, which reach far enough for exponential tails."""


@dataclass(frozen=True, eq=False)
class QuantileDistribution:
    """The law of a value at each time, from `Fit.distribution`.

    The quantile function is linear in the logit of the probability between the fitted quantiles. It goes on so beyond
    them, which gives exponential tails. Arguments broadcast against a last axis of time.

    Examples:
        >>> law = dq.fit(dq.datasets.ukgas()).distribution(steps=4)
        >>> law.ppf([[0.05], [0.95]]).shape
        (2, 4)
    """

    time: pd.Index
    quantiles: np.ndarray
    values: np.ndarray
    """Shape (quantile, time)."""
    power: float | None = None
    """Interpolate on this Box-Cox scale."""
    bounds: Bounds = Bounds()
    """What would lie beyond one lies at it."""
    _finer: QuantileDistribution | None = field(default=None, repr=False)
    """The same through many more quantiles, if the fit knows them."""

    def __post_init__(self) -> None:
        if len(self.quantiles) < 2 and self._finer is None:
            raise InputError("A distribution needs a fit of at least two quantiles; ten or more describe it well.")

    def _segment(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the segment after knot `index` begins, in logit and in value, and its slope."""
        knots, values, times = logit(self.quantiles), box_cox(self.values, self.power), np.arange(len(self.time))
        index = np.clip(index, 0, len(knots) - 2)
        return (
            knots[index],
            values[index, times],
            (values[index + 1, times] - values[index, times]) / np.diff(knots)[index],
        )

    def ppf(self, probability: ArrayLike) -> np.ndarray:
        """The quantile at each time.

        Args:
            probability: Strictly between 0 and 1.
        """
        if self._finer is not None:
            return self._finer.ppf(probability)
        u = np.asarray(probability, float) + np.zeros(len(self.time))
        if not ((u > 0) & (u < 1)).all():
            raise InputError("A probability must lie strictly between 0 and 1.")
        knot, value, slope = self._segment(np.searchsorted(self.quantiles, u) - 1)
        return self.bounds.clip(inverse_box_cox(value + slope * (logit(u) - knot), self.power))

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """The chance of a value at or under `y`, at each time.

        Args:
            y: In the data's units.
        """
        if self._finer is not None:
            return self._finer.cdf(y)
        y = np.asarray(y, float) + np.zeros(len(self.time))
        knot, value, slope = self._segment((y[..., None, :] >= self.values).sum(-2) - 1)
        with np.errstate(all="ignore"):
            gap = box_cox(y if self.power is None else np.maximum(y, 0), self.power) - value
            chance = 0.5 + 0.5 * np.tanh((knot + np.where(gap == 0, 0, gap / slope)) / 2)
        return np.where(y < self.bounds.low, 0, np.where(y >= self.bounds.high, 1, chance))

    def mean(self) -> np.ndarray:
        """The mean at each time."""
        return np.asarray(self.ppf(_GRID[:, None]).mean(0))

    def crps(self, y: ArrayLike) -> np.ndarray:
        """The continuous ranked probability score: twice the check loss, integrated over the quantiles.

        Args:
            y: The values that came.
        """
        return np.asarray(2 * check_loss(np.asarray(y, float) - self.ppf(_GRID[:, None]), _GRID[:, None]).mean(0))

    def sample(self, draws: int, seed: int = 0) -> np.ndarray:
        """Draws of shape (draw, time), independent across times. `Fit.sample_paths` keeps their dependence.

        Args:
            draws: How many.
            seed: Of the random draws.
        """
        return self.ppf(
            np.random.default_rng(whole("seed", seed, 0)).uniform(1e-12, 1 - 1e-12, (draws, len(self.time)))
        )
