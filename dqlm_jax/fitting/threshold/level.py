"""The noise of a problem's level, whether given or open, in the terms of `threshold.smoother`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.periods import in_steps
from dqlm_jax.model.keys import DISCOUNT, SD, VARIANCE, Key, Params
from dqlm_jax.model.template import Block
from dqlm_jax.problem.problem import Problem
from dqlm_jax.threshold import smoother
from dqlm_jax.threshold.survey import Survey

_SETTLING = 4
"""Rounds for a given sd, whose gain depends on the variance that in turn depends on the gain."""


class Pace(NamedTuple):
    gains: Values
    variance: float
    """Of an observation."""


@dataclass(frozen=True, eq=False)
class Level:
    """A survey closes up the gaps, so its steps are those from one observation to the next."""

    problem: Problem

    @cached_property
    def rate(self) -> float:
        """Observations a step."""
        seen = np.flatnonzero(self.problem.seen)
        return float(len(seen) / (seen[-1] - seen[0] + 1))

    @cached_property
    def block(self) -> Block | None:
        return next((block for block, part in self.problem.layout.pairs() if part.carries_level), None)

    @property
    def order(self) -> int:
        return 1 if self.block is None else self.block.stop - self.block.start

    @cached_property
    def key(self) -> Key | None:
        """The hyperparameter of its noise, if it has any."""
        keys = [] if self.block is None else [self.block.key(name) for name in (SD, VARIANCE, DISCOUNT)]
        return next((key for key in keys if key in self.problem.layout.hyperparameters.units), None)

    @property
    def is_open(self) -> bool:
        return self.key is not None and self.key not in self.problem.layout.hyperparameters.given

    @cached_property
    def timescale(self) -> float | None:
        """The user's, in observed steps."""
        given = self.problem.options.timescale
        return None if given is None else in_steps("timescale", given, self.problem.series) * self.rate

    @property
    def _stretch(self) -> Values:
        """Each state's sd from one observation to the next, over that of a step."""
        return self.rate ** -(0.5 + np.arange(self.order))

    def _given_gains(self, variance: float) -> Values:
        if self.key is None:
            return np.zeros(self.order)
        value = np.asarray(self.problem.layout.hyperparameters.given[self.key])
        if self.key.name == DISCOUNT:
            return smoother.discounted_gains(float(value), self.order)
        return np.asarray(np.sqrt(np.diag(value) / variance) * self._stretch)

    def _open_gains(self, weather: Values, movement: Values, quickest: float) -> Values:
        assert self.key is not None
        if self.timescale is None:
            gains = smoother.best_gains(weather, movement, self.order, quickest)
        else:
            gains = smoother.gains_at(self.timescale, self.order)
        if self.key.name != DISCOUNT:
            return gains
        return smoother.discounted_gains(smoother.discount_at(smoother.period_of(gains), self.order), self.order)

    def pace(self, survey: Survey, weather: Values, movement: Values, powers: Values, capped: np.ndarray) -> Pace:
        """See `smoother.matching_variance`. Noise that the user gave is taken to be right."""
        gains = self._open_gains(weather, movement, survey.quickest) if self.is_open else None
        pace = Pace(np.zeros(self.order), float(weather[1]))
        for _ in range(_SETTLING if gains is None else 1):
            used = self._given_gains(pace.variance) if gains is None else gains
            kept = smoother.shares(used, len(weather))
            missed = kept * (1 - kept) @ weather if gains is None else (1 - kept) ** 2 @ movement
            parts = np.clip((1 - kept) @ survey.regression.reach, 0, 1)
            pace = Pace(
                used, smoother.matching_variance(kept, float(kept**2 @ weather + missed), powers, capped, parts)
            )
        return pace

    def params(self, pace: Pace) -> Params:
        """Its hyperparameter, if that is open or has a prior."""
        if self.key is None or not self.is_open:
            return {}
        if self.key.name == DISCOUNT:
            return {self.key: np.asarray(smoother.discount_at(smoother.period_of(pace.gains), self.order))}
        found, gains = self.problem.layout.hyperparameters, pace.gains
        if self.key in found.priors:
            # A sampler cannot start from 0.
            gains = np.maximum(gains, float(self.problem.seen.sum()) ** -np.arange(1, self.order + 1))
        sd = gains * np.sqrt(pace.variance) / self._stretch
        return {self.key: sd if self.key.name == SD else np.diag(sd**2) if found.units[self.key].ndim == 2 else sd**2}
