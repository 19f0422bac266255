"""The static regression under a link, by Fisher scoring (Nelder and Wedderburn, 1972).

A rough signal, such as the log of a count plus a half, would bend a line, and understate an effect on rare counts
tenfold.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.sums import Model
from dqlm_jax.model.weighing import Trusted, Weighed, weighed
from dqlm_jax.problem.support import given_sizes

_MOST_STEPS, _SETTLED = 10, 0.05
"""From the rough signal, a step lowers a rare count's log rate by about 1. They end once the rms move is under that."""
_LARGEST_SHARE, _LEAST_REACH = 0.25, 5.0
"""No value brings more than this share of what all the squared errors should add up to, unless within so many sds."""


def weighed_under(
    family: Family, model: Model, y: Values, series: Series, doubts: Sequence[float] = (), like: Weighed | None = None
) -> Weighed:
    """As `weighed`. Under a link, standardised `y` says only which values count, and estimates are on its scale."""
    if family.located:
        return weighed(model, y, series.columns, doubts, like=like)
    data, sizes = np.where(np.isnan(y), np.nan, series.y), given_sizes(series)
    fit = weighed(model, family.on_signal_scale(data, sizes, None), series.columns, doubts)
    t, noise, extra, working = fit.t, fit.weighing.noise**2, 0.0, np.full(len(y), np.nan)
    reach = max(np.sqrt(_LARGEST_SHARE * len(t)), _LEAST_REACH)
    for _ in range(_MOST_STEPS):
        signal = fit.weighing.fitted
        step, variance = family.scoring_step(data[t], sizes[t], signal)
        step = np.clip(step, *np.outer([-reach, reach], np.sqrt(variance + noise)))
        # A moving level and a law's own shape add to the variance alike at every time.
        extra = max(np.average(step**2 - variance, weights=(variance + extra + noise + QUIET**2) ** -2), QUIET**2)
        working[t] = signal + step
        precision = 1 / (variance + extra)
        known = Trusted(t, np.sqrt(precision / precision.mean()), float(np.average(variance, weights=precision) ** 0.5))
        fit = weighed(fit.model, working, series.columns, doubts, robust=False, known=known)
        if np.mean((fit.weighing.fitted - signal) ** 2) < _SETTLED**2:
            break
    return fit
