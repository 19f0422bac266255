"""What an engine is handed: one quantile of a problem, or the one signal of a classical family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dqlm_jax.families.common.family import Free
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.location import ScalePriors
from dqlm_jax.model.keys import Params
from dqlm_jax.problem.problem import Problem
from dqlm_jax.statespace.space import StateSpace
from dqlm_jax.threshold.climate import Climate

_PRIOR_WEIGHT = 0.1
"""The default prior of the scale is inverse gamma, worth this many observations at the first guess."""


@dataclass(frozen=True, eq=False)
class Job:
    """Units are standardised."""

    problem: Problem
    params: Params
    law: ObservationLaw
    stream: int = 0
    """Separates the random numbers of a fit's quantiles."""
    floor: float = 0.0
    """The least calibrated scale."""
    first_scale: float = 1.0
    tuned: bool = True
    converged: bool = True
    """False if tuning, or the estimation of the law, ended in doubt."""
    held: bool = False
    """If so, no hyperparameter is estimated again."""
    climate: Climate | None = None

    @property
    def holds_scale(self) -> bool:
        return self.climate is not None and bool(self.climate.holds_scale)

    @property
    def space(self) -> StateSpace:
        """Over the whole series."""
        return self.problem.whole.space(self.params)

    @property
    def free(self) -> Free:
        return Free() if self.held or self.holds_scale else self.problem.family.free

    @property
    def scale_priors(self) -> ScalePriors:
        family, rate = self.problem.family, _PRIOR_WEIGHT * self.first_scale
        return ScalePriors(_PRIOR_WEIGHT, rate, self.problem.layout.spread, family.scale_prior, family.skewness_prior)

    def seed(self, chain: int = 0) -> np.ndarray:
        return np.array([self.problem.options.seed, self.stream, chain], np.uint32)
