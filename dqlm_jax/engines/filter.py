"""One pass that matches the exact moments of each update, with an optional monitor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import option
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.engines.common.sequential import MomentPosterior, SequentialEngine
from dqlm_jax.engines.common.sites import SiteEngine
from dqlm_jax.engines.ep import with_estimated_law
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.events import Monitor
from dqlm_jax.statespace.monitor import ALTERNATIVES, Watch

_FALSE_ALARMS = 1e-5
"""The share of series from the model itself that have a value far beyond its forecast."""


def _monitor(name: str, value: object) -> Monitor | None:
    if not isinstance(value, bool | Monitor):
        raise InputError(f"monitor is True or a dq.Monitor; got {value!r}.")
    return value if isinstance(value, Monitor) else Monitor() if value else None


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterPosterior(MomentPosterior):
    def lagging(self) -> np.ndarray:
        """The smoother inherits the filter's lag, unless a monitor has made it adapt."""
        if self.online is None or self.online.alarms() is not None:
            return super().lagging()
        problem, seen = self.problem, np.flatnonzero(self.problem.seen)
        f, q = (np.asarray(part, float)[seen] for part in (self.online.mean, self.online.variance))
        return np.asarray(
            seen[self.law.far_out(problem.y[seen], f, q, problem.sizes()[seen], _FALSE_ALARMS / len(seen))]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Filter(SiteEngine, SequentialEngine):
    monitor: Monitor | None = option(_monitor)

    name: ClassVar[str] = "filter"
    record: ClassVar[type[FilterPosterior]] = FilterPosterior
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.NONLINEAR, Feature.EVIDENCE})
    takes: ClassVar[frozenset[str]] = frozenset({"variance_discount", "variance_power"})

    @classmethod
    def rank(cls, family: type[Family]) -> int:
        return 0 if family.log_concave else 1

    @property
    def tables(self) -> tuple[str, ...]:
        return ("alarms",) if self.monitor else ()

    @property
    def filters_plainly(self) -> bool:
        return self.monitor is None

    def settings(self, job: Job) -> Watch | None:
        if (monitor := self.monitor) is None:
            return None
        threshold, evidence = monitor.threshold or job.law.alarm_threshold, np.zeros(len(ALTERNATIVES))
        return Watch(threshold, float(monitor.shift), float(monitor.discount), evidence, np.array(False))

    def fit(self, jobs: Sequence[Job]) -> list[Posterior]:
        jobs = with_estimated_law(jobs)
        return self.filtered(
            [job if job.held else replace(job, law=job.problem.family.learning(job.law)) for job in jobs]
        )
