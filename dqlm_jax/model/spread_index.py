"""How the errors' size follows the regressors: a penalised regression of its logarithm, estimated once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.data.spread import INDEX
from dqlm_jax.model import description
from dqlm_jax.model.component import Columns
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.sums import Model
from dqlm_jax.model.weighing import Weighed, weighed

_ABSENT, _CLEAR = 0.9, 0.95
"""The prior chance that a column has no part in the spread, and the chance that it takes to be given one."""
_ROUNDS = 3
"""Of scoring, from a constant spread."""
_WILD = 5.0
"""In mean absolute errors. No error counts for more."""
_WIDEST = 2.5
"""The log of the spread stays within this of its mean."""
_HARMONICS = 2
"""Of each season, so that a regressor is not credited with a spread that is only seasonal."""
FEWEST_ERRORS = 40
"""Fewer errors say too little of their size."""


class SpreadIndex(NamedTuple):
    terms: Model
    centre: float
    least: float
    most: float
    """It is held within the range that it had where there were data."""

    def logs(self, columns: Columns) -> Values:
        total = sum(part.known_part(columns) for part in self.terms)
        return np.asarray(np.clip(total - self.centre, self.least, self.most))

    def attached(self, series: Series) -> Series:
        return replace(series, columns=series.columns | {INDEX: self.logs(series.columns)})

    @staticmethod
    def of(fit: Weighed, candidates: Model, columns: Columns, asked: bool) -> SpreadIndex | None:
        """From the errors of `fit`. Unless the `candidates` were `asked` for, only the clear ones are kept."""
        t, sizes = fit.t, np.abs(fit.weighing.whitener.innovations(fit.weighing.errors)) + QUIET
        if len(t) < FEWEST_ERRORS:
            return None
        seasons = [
            Seasonal(part.period, list(part.orders)[:_HARMONICS], clock=part.clock)
            for part in fit.model
            if isinstance(part, Seasonal) and not part.multiplicative
        ]
        logs, working, kept = np.zeros(len(t)), np.full(t[-1] + 1, np.nan), list(candidates)
        for _ in range(_ROUNDS):
            ratios = sizes / np.exp(logs)
            ratios = np.minimum(ratios, _WILD * np.minimum(ratios, _WILD**2 * np.median(ratios)).mean())
            working[t] = logs + ratios / ratios.mean() - 1
            doubts = [0.0] * len(seasons) + [0.0 if asked else _ABSENT] * len(kept)
            found = weighed(Model((*seasons, *kept)), working, columns, doubts, robust=False)
            kept = [part for part in found.model if isinstance(part, Penalised) and (asked or part.chance > _CLEAR)]
            if not kept:
                return None
            logs = np.clip(found.weighing.fitted - found.weighing.fitted.mean(), -_WIDEST, _WIDEST)
        total = np.asarray(sum(part.known_part(columns) for part in kept))[t]
        ends = np.clip([total.min() - total.mean(), total.max() - total.mean()], -_WIDEST, _WIDEST)
        return SpreadIndex(Model(tuple(kept)), float(total.mean()), float(ends[0]), float(ends[1]))

    def plain(self) -> dict[str, object]:
        return self._asdict() | {"terms": description.describe(self.terms)}

    @staticmethod
    def built(tree: dict[str, Any]) -> SpreadIndex:
        return SpreadIndex(description.build(tree["terms"]), tree["centre"], tree["least"], tree["most"])
