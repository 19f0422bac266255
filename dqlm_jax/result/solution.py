"""A solved problem: its posteriors, and what is worked out from them once. `Fit` is its public face."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, warn
from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.engine import Stretches, stretched
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result import doubts, events, outlooks, structure, summary, widening
from dqlm_jax.tuning.plausible import Plausible

_WIDENING_DOUBT = 2
"""A correction for the horizon is taken to be unsure by one part in this many of its size."""


def _joined(first: Online | None, second: Online) -> Online:
    return second if first is None else first.followed_by(second)


@dataclass(frozen=True, eq=False)
class Solution:
    posteriors: Sequence[Posterior]
    """One a quantile, or one in all for a classical family."""
    fitted: Values | None = None
    """Once it has been updated, the smoothed quantiles as they were when it was fitted."""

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

    def _jobs_over(self, series: Series) -> list[Job]:
        problem = self.problem.over(series)
        jobs = (posterior.job for posterior in self.posteriors)
        return [replace(job, problem=problem.with_prior(job.problem.prior)) for job in jobs]

    def _refitted(self, series: Series) -> Solution:
        """The engine run over the whole of `series`, with the hyperparameters held."""
        solution = Solution(
            self.problem.engine.fit([replace(job, held=True) for job in self._jobs_over(series)])
        ).checked()
        for posterior in solution.posteriors:
            for reason in posterior.doubts():
                warn(reason)
        return solution

    @cached_property
    def smoothed(self) -> Sequence[Posterior]:
        """The posteriors with their smoothed results, which after an update means running the engine again."""
        return self.posteriors if self.is_smoothed else self._refitted(self.problem.series).posteriors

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
        fitted = self.fitted
        if fitted is None and self.is_smoothed:
            fitted = self.band().mean if self.problem.quantiles else np.zeros((0, len(self.problem)))
        if not later.first:
            return replace(self._refitted(later), fitted=fitted)
        jobs, posteriors = self._jobs_over(self.problem.series.followed_by(later)), []
        for old, job, (new, online) in zip(self.posteriors, jobs, self._advanced(later), strict=True):
            evidence = None if old.log_evidence is None else old.log_evidence + np.sum(online.log_density, dtype=float)
            job = replace(new.job, problem=job.problem)
            posteriors.append(replace(new, job=job, online=_joined(old.online, online), log_evidence=evidence))
        solution = Solution(posteriors, fitted)
        vars(solution).update({name: value for name, value in vars(self).items() if name == "twin"})
        return solution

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
        band = problem.family.predicted(each, problem.quantiles, problem.units, level)
        if problem.options.baseline is None or not problem.quantiles:
            return band
        # A baseline has one threshold for all times, which is the one that the whole of it gives.
        first, stop = len(problem) - (last or len(problem)), self._fitted_rows
        if first >= stop:
            return band
        pairs = zip(self.band(level), band, strict=True)
        return Band(*(np.append(fixed[:, first:stop], own[:, stop - first :], axis=1) for fixed, own in pairs))

    @cached_property
    def twin(self) -> Plausible | None:
        return widening.twin_of(self.posteriors, self._fitted_rows)

    def shifts(self, leads: int) -> Values:
        """What makes each quantile that is carried forward one of the value, shape (quantile, lead)."""
        rows = widening.measured_at(self._fitted_rows, len(self.problem))
        return widening.shifts(self.posteriors, self.twin if leads > 1 else None, rows, leads)

    def _outlooks(self, future: Series) -> list[Outlook]:
        problem, each = self.problem, outlooks.future(self.posteriors, future)
        if problem.labels:
            shifts = self.shifts(future.first + len(future) - 1 - int(np.flatnonzero(problem.seen)[-1]))
            if not shifts.any():
                return each
            doubt = np.maximum.accumulate(shifts**2, axis=1) / _WIDENING_DOUBT**2
            return [
                own.widened(*(x[-len(future) :] for x in pair)) for own, *pair in zip(each, shifts, doubt, strict=True)
            ]
        if len(future) == 1 or self.twin is None:
            return each
        added = widening.added_variance(self.posteriors[0], self.twin, future, each[0].variance)
        return [each[0].widened(0 * added, added)]

    def ahead(self, future: Series, level: float = LEVEL) -> tuple[Band, tuple[str, ...]]:
        """The forecast, and the reasons to doubt it."""
        problem, each = self.problem, self._outlooks(future)
        band = problem.family.predicted(each, problem.quantiles, problem.units, level)
        return band, doubts.forecast_doubts(self.posteriors, future, each, band)

    def forecast(self, future: Series, level: float = LEVEL) -> Band:
        band, reasons = self.ahead(future, level)
        for reason in reasons:
            warn(reason)
        return band

    @property
    def _fitted_rows(self) -> int:
        if self.fitted is not None:
            return int(self.fitted.shape[1])
        # An updated fit from a file of version 1 does not say. Its latest one-step forecasts are the best sign.
        return len(self.problem) - (0 if self.is_smoothed else narrowed(self.posteriors[0].online, Online).steps)

    def thresholds(self) -> Values:
        """What each value is judged by: the smoothed quantile, or if an update added it, one that has not seen it."""
        rows, added = self._fitted_rows, len(self.problem) - self._fitted_rows
        past = self.band().mean[:, :rows] if self.fitted is None else self.fitted
        every = np.append(past, self.one_step(last=added).mean, axis=1) if added else past
        return events.snapped(self.problem.series.y, every, self.problem.bounds)

    def excess(self) -> Values:
        if not self.problem.quantiles:
            raise InputError("This needs quantiles: fit with quantiles=[...].")
        return events.excess(self.problem.series.y, self.thresholds(), self.problem.quantiles)

    def table(self, band: Band, time: pd.Index) -> pd.DataFrame:
        return band.table(time, quantile=self.problem.quantiles or None)

    def stretches(self) -> list[Stretches]:
        found, learned = self.problem.engine.stretches(self.smoothed), self.smoothed[0].learned()
        return found if learned is None else [stretched(each, np.asarray(learned.ratio)) for each in found]

    @cached_property
    def parts(self) -> structure.Parts:
        return structure.parts(self.problem, self.stretches())

    def summary(self) -> list[dict[str, object]]:
        return summary.rows(self.smoothed, self.band() if self.problem.quantiles else None)

    def facts(self) -> list[str]:
        return summary.facts(
            self.posteriors, self.band() if self.is_smoothed and self.problem.bounds.inferred else None
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return doubts.doubts(self.smoothed, self.band() if self.problem.labels else None, cache(self.one_step))

    def announce(self) -> None:
        for message in self.warnings:
            warn(message)
