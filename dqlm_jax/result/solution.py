"""A solved problem: its posteriors, and what is worked out from them once. `Fit` is its public face."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import warn
from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.engine import Moments
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import outlooks, summary


def _joined(first: Online | None, second: Online) -> Online:
    return second if first is None else first.followed_by(second)


@dataclass(frozen=True, eq=False)
class Solution:
    posteriors: Sequence[Posterior]
    """One a quantile, or one in all for a classical family."""

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    @property
    def problem(self) -> Problem:
        return self.posteriors[0].problem

    @property
    def is_smoothed(self) -> bool:
        return self.posteriors[0].smooth is not None

    def checked(self) -> Solution:
        for posterior in self.posteriors:
            self.problem.check_finite(self.problem.series, posterior.signal.mean, posterior.signal.variance)
        return self

    def _refitted(self, problem: Problem) -> Solution:
        """The engine run over the whole of `problem`, with the hyperparameters held."""
        jobs = [replace(posterior.job, problem=problem, held=True) for posterior in self.posteriors]
        solution = Solution(problem.engine.fit(jobs)).checked()
        for posterior in solution.posteriors:
            for reason in posterior.doubts():
                warn(reason)
        return solution

    @cached_property
    def smoothed(self) -> Sequence[Posterior]:
        """The posteriors with their smoothed results, which after an update means running the engine again."""
        return self.posteriors if self.is_smoothed else self._refitted(self.problem).posteriors

    @cached_property
    def online(self) -> list[Online]:
        """For all times, filtering those that the posteriors do not hold."""
        problem, held = self.problem, [posterior.online for posterior in self.posteriors]
        lacking = len(problem) - (held[0].steps if held[0] else 0)
        if not lacking:
            return [narrowed(online, Online) for online in held]
        early = self._advanced(problem.series if lacking == len(problem) else problem.series[:lacking])
        return [
            first if late is None else first.followed_by(late) for (_, first), late in zip(early, held, strict=True)
        ]

    def _advanced(self, series: Series) -> list[tuple[Posterior, Online]]:
        each = [(new, narrowed(new.online, Online)) for new in self.problem.engine.advance(self.posteriors, series)]
        for _, online in each:
            self.problem.check_finite(series, online.mean, online.variance)
        return each

    def updated(self, later: Series) -> Solution:
        """`later` follows the series, and only it is filtered; or it begins at the start, and replaces the series.

        A posterior keeps only its last state, so a value from before that means running the engine again.
        """
        if not later.first:
            return self._refitted(replace(self.problem, series=later))
        problem, posteriors = replace(self.problem, series=self.problem.series.followed_by(later)), []
        for old, (new, online) in zip(self.posteriors, self._advanced(later), strict=True):
            evidence = None if old.log_evidence is None else old.log_evidence + np.sum(online.log_density, dtype=float)
            job = replace(new.job, problem=problem)
            posteriors.append(replace(new, job=job, online=_joined(old.online, online), log_evidence=evidence))
        return Solution(posteriors)

    @cached_property
    def _usual_band(self) -> Band:
        return self._band(LEVEL)

    def _band(self, level: float) -> Band:
        problem, each = self.problem, [outlooks.smoothed(posterior) for posterior in self.smoothed]
        return problem.family.smoothed(each, problem.quantiles, problem.units, level)

    def band(self, level: float = LEVEL) -> Band:
        """Given all the data. Like the next two, it is in the data's units with a row for each quantile."""
        return self._usual_band if level == LEVEL else self._band(level)

    def one_step(self, level: float = LEVEL, last: int | None = None) -> Band:
        """For the `last` times, by default all."""
        problem, held = self.problem, [posterior.online for posterior in self.posteriors if posterior.online]
        records = held if held and last is not None and held[0].steps >= last else self.online
        each = [outlooks.one_step(*pair, last) for pair in zip(self.posteriors, records, strict=True)]
        return problem.family.predicted(each, problem.quantiles, problem.units, level)

    def forecast(self, future: Series, level: float = LEVEL) -> Band:
        problem = self.problem
        return problem.family.predicted(
            outlooks.future(self.posteriors, future), problem.quantiles, problem.units, level
        )

    def table(self, band: Band, time: pd.Index) -> pd.DataFrame:
        return band.table(time, quantile=self.problem.quantiles or None)

    def moments(self) -> list[Moments]:
        moments, learned = self.problem.engine.states(self.smoothed), self.smoothed[0].learned()
        return moments if learned is None else [(m, C * np.asarray(learned.ratio)[:, None, None]) for m, C in moments]

    def summary(self) -> list[dict[str, object]]:
        return summary.rows(self.smoothed, self.band() if self.problem.quantiles else None)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return summary.doubts(self.smoothed, self.band() if self.problem.labels else None)

    def announce(self) -> None:
        for message in self.warnings:
            warn(message)
