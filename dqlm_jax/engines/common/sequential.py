"""Running a one-pass filter, and the moment-matching one that engines without a filter of their own use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import ONE_PASS
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.engine import Engine
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Online, Posterior, Sample
from dqlm_jax.engines.common.sites import SiteSmooth
from dqlm_jax.model.keys import SCALE, Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.statespace.assimilate import Law, Learned, assimilate
from dqlm_jax.statespace.filter import Trace
from dqlm_jax.statespace.monitor import Alarm, Watch
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import Belief, Sites, matching_site

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Pass(NamedTuple):
    """What a kernel returns. It takes `(span, params, law, settings, last, carry, *, smoothing)`.

    It starts from the prior if `last` and `carry` are None, and smooths only when asked.
    """

    online: Online
    last: Belief
    carry: object
    smooth: SiteSmooth | None


def sites_of(trace: Trace) -> Sites:
    return matching_site(trace.f, trace.q, trace.g, trace.h)


@pytree
class MomentOnline(Online):
    dof: Float[Array, " T"] | None = None
    ratio: Float[Array, " T"] | None = None
    log_bayes_factor: Float[Array, " T"] | None = None
    alternative: Float[Array, " T"] | None = None
    alarm: Float[Array, " T"] | None = None

    def learned(self) -> Learned | None:
        return None if self.dof is None or self.ratio is None else Learned(self.dof, self.ratio)

    def alarms(self) -> Alarm | None:
        if self.log_bayes_factor is None or self.alternative is None or self.alarm is None:
            return None
        return Alarm(self.log_bayes_factor, self.alternative, self.alarm)


class Watching(NamedTuple):
    """The part of a `Watch` that changes."""

    evidence: Float[Array, " 3"]
    alarmed: Bool[Array, ""]


class MomentCarry(NamedTuple):
    law: Learned | None = None
    watch: Watching | None = None


def _moment_filter(
    span: Span,
    params: Params,
    law: Law,
    watch: Watch | None,
    last: Belief | None,
    carry: MomentCarry | None,
    *,
    smoothing: bool,
) -> Pass:
    space, (learned, watching) = assemble(span.template, params), carry or MomentCarry()
    if watch is not None and watching is not None:
        watch = watch._replace(evidence=watching.evidence, alarmed=watching.alarmed)
    filtered = assimilate(space, law if learned is None else law.resumed(learned), span.y, span.size, last, watch)
    (law, watch), (*moments, learned, alarm) = filtered.carry, filtered.outputs
    return Pass(
        MomentOnline(*moments, *(learned or (None, None)), *(alarm or ())),
        filtered.last,
        MomentCarry(law.learned(), watch and Watching(watch.evidence, watch.alarmed)),
        SiteSmooth.of(smooth(filtered), sites_of(filtered.trace), space, filtered.space) if smoothing else None,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentPosterior(Posterior):
    """One that the moment-matching filter goes on from."""

    carry: MomentCarry = field(default_factory=MomentCarry)
    online: MomentOnline | None = None
    smooth: SiteSmooth | None = None

    def last_learned(self) -> Learned | None:
        return self.carry.law

    def learned(self) -> Learned | None:
        if self.carry.law is None or self.online is None or (before := self.online.learned()) is None:
            return None
        after = (np.append(np.asarray(each)[1:], last) for each, last in zip(before, self.carry.law, strict=True))
        return self.law.recalled(Learned(*after), self.problem.seen)

    def sample(self, path: Values, rng: np.random.Generator) -> Sample:
        if (learned := self.learned()) is None:
            return super().sample(path, rng)
        (dof, ratio), mean = (np.asarray(part) for part in learned), np.asarray(self.signal.mean)
        factor, relative = (
            np.sqrt(ratio[-1] * dof[-1] / rng.chisquare(dof[-1], path.shape[:2])),
            np.sqrt(ratio / ratio[-1]),
        )
        scalars = {SCALE: self.law.parameters()[SCALE] * factor}
        return Sample(mean + (path - mean) * factor[..., None] * relative, scalars, self.problem.sizes() * relative)


@dataclass(frozen=True, eq=False, kw_only=True)
class SequentialEngine(Engine):
    """One that advances by a kernel of the form that `Pass` describes."""

    def kernel(self) -> Callable[..., Pass]:
        return _moment_filter

    def settings(self, job: Job) -> object:
        """Its kernel's argument of that name."""
        return None

    def _passes(
        self, jobs: Sequence[Job], each: Sequence[Series], starts: Sequence[Posterior | None], smoothing: bool
    ) -> list[Pass]:
        tasks, spans = [], {}
        for job, series, start in zip(jobs, each, starts, strict=True):
            # A prior may be one quantile's own, and a pass that resumes does not read it.
            key = id(series), id(job.problem) if start is None else 0
            if key not in spans:
                spans[key] = job.problem.whole if series is job.problem.series else job.problem.span(series)
            resumed = (None, None) if start is None else (start.last, start.carry)
            tasks.append((spans[key], job.params, job.law, self.settings(job), *resumed))
        passes = jobs[0].problem.placement.batch(self.kernel(), tasks, ONE_PASS, smoothing=smoothing)
        return [
            Pass(online.rows(slice(len(series))), last, carry, smooth and smooth.trimmed(len(series)))
            for (online, last, carry, smooth), series in zip(passes, each, strict=True)
        ]

    def whole_passes(self, jobs: Sequence[Job], smoothing: bool = True) -> list[Pass]:
        """Over each job's own series."""
        return self._passes(jobs, [job.problem.series for job in jobs], [None] * len(jobs), smoothing)

    def filtered(self, jobs: Sequence[Job]) -> list[Posterior]:
        """The whole of `fit`, for an engine whose record has no fields of its own."""
        return [
            self.record(
                job=job,
                last=last,
                carry=carry,
                log_evidence=np.sum(online.log_density, dtype=float),
                online=online,
                smooth=smooth,
            )
            for job, (online, last, carry, smooth) in zip(jobs, self.whole_passes(jobs), strict=True)
        ]

    def advance(self, posteriors: Sequence[Posterior], series: Series) -> list[Posterior]:
        starts = [posterior if series.first else None for posterior in posteriors]
        passes = self._passes([posterior.job for posterior in posteriors], [series] * len(starts), starts, False)
        return [
            replace(posterior, online=online, last=last, carry=carry, smooth=None, draws=None)
            for posterior, (online, last, carry, _) in zip(posteriors, passes, strict=True)
        ]
