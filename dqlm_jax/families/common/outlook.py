"""What is known of a signal at a run of times, beyond a mean and a variance. Units are standardised."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.bands import tail_of
from dqlm_jax.families.common.law import ObservationLaw


class Cases(NamedTuple):
    """Histories of jumps and outliers, one row each. Given one, the signal and the error are normal."""

    weights: Values
    variances: Values
    noise: Values
    """Multiplies the variance of the error."""


@dataclass(frozen=True)
class Outlook:
    law: ObservationLaw
    size: Values
    mean: Values
    variance: Values
    settled: Values | float = 0.0
    """Under a count family, the part of the variance that the observations shaped. The rest is normal noise."""
    nearest: float = np.inf
    """The variance one step ahead."""
    ratio: Values | float = 1.0
    dof: Values | None = None
    """A learned variance multiplies all others by `ratio`, which rests on these degrees of freedom."""
    cases: Cases | None = None
    tail: float = np.inf
    """The degrees of freedom of a Student-t evolution."""
    draws: Values | None = None
    """A sampler's draws of the signal, one row each."""

    def widened(self, shift: Values, variance: Values) -> Outlook:
        cases = self.cases and self.cases._replace(variances=self.cases.variances + variance)
        return replace(self, mean=self.mean + shift, variance=self.variance + variance, cases=cases)

    def limits(self, level: float, otherwise: tuple[Values, Values]) -> tuple[Values, Values]:
        """The signal's interval, from its draws if there are any."""
        if self.draws is None:
            return otherwise
        lower, upper = np.quantile(self.draws, [tail_of(level), 1 - tail_of(level)], axis=0)
        return np.minimum(lower, self.mean), np.maximum(upper, self.mean)
