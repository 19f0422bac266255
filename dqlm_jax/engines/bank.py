"""The automatic forecast as a method: every quantile of a series comes from one run of the bank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from dqlm_jax.bank.futures import futures
from dqlm_jax.bank.hindsight import LEADER_DOUBT, hindsight, sighting
from dqlm_jax.bank.laws import Laws
from dqlm_jax.bank.leader import Leader, Sighting, paths_of, prepare_paths
from dqlm_jax.bank.members import LEVEL
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.run import Outcome, Request, Run, ahead, prepare_run, run
from dqlm_jax.bank.story import story
from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.padding import padded_length
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.pilot import Pilot, noise_of
from dqlm_jax.data.scaling import box_cox, tame
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.data.spread import INDEX
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.common.engine import Feature, Forecaster, Moments, Stretches, stretched
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Online, Posterior, Sample, Smooth
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth
from dqlm_jax.engines.common.stored import UNSAVED
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.families.registry import DEFAULT, FAMILIES
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import THRESHOLD, Options
from dqlm_jax.problem.problem import Problem
from dqlm_jax.statespace.space import Belief, Sites

if TYPE_CHECKING:
    from jaxtyping import Float

_LAST = 9
"""Its rank: a written model is fitted as written, unless the bank is asked for."""


@pytree
class BankSmooth(Smooth):
    taken: Float[Array, " T"]
    jumps: Float[Array, " T"]
    """The values as the members took them, on the first scale, and the shifts of the level that they saw."""


@dataclass
class Standing:
    """Shared by a series' quantiles. A saved fit has none, and runs the bank again when it first needs to."""

    run: Run | None = None
    story: Sequence[str] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class BankPosterior(Posterior):
    """Forecasts and updates go on from its `standing`, so its `last` is only the prior."""

    smooth: BankSmooth | None = None
    noise: float
    """The sd of the leader's noise, on the first scale."""
    standing: Standing = field(default_factory=Standing, metadata=UNSAVED)

    def history(self) -> Values:
        """It makes one pass."""
        return np.array([[0.0, narrowed(self.law, QuantileLaw).scale, 0.0]], float)


def record_of(problem: Problem, series: Series) -> Record:
    """Of a series that begins where the problem's does."""
    return Record(
        np.where(np.isnan(problem.standardised(series)), np.nan, box_cox(series.y, problem.power)), series.columns
    )


def _request(problem: Problem, series: Series, start: Run | None = None) -> Request:
    return Request(narrowed(problem.plan, Plan), record_of(problem, series), start)


def _shape(request: Request) -> tuple[int, ...]:
    """Series that differ in none of these need the same kernels."""
    return *request.plan.system.W.shape, INDEX in request.record.columns, padded_length(len(request.record.y))


def _moments(problem: Problem, laws: Laws, probabilities: Sequence[float]) -> tuple[Values, Values]:
    mean, sd = laws.quantiles(np.array(probabilities))
    return (mean - problem.layout.centre) / problem.layout.spread, (sd / problem.layout.spread) ** 2


def _online(job: Job, y: Values, mean: Values, variance: Values) -> Online:
    """Its density is the AL's about the quantile, as under the other methods."""
    law = narrowed(job.law, QuantileLaw)
    p = float(law.quantile)
    log_density = np.log(p * (1 - p) / law.scale) - check_loss((y - mean) / law.scale, p)
    return Online(mean, variance, np.where(np.isnan(y), 0, log_density))


def _first_scale(problem: Problem) -> tuple[float, float]:
    """A standardised value is the first of these times one on the bank's first scale, plus the second."""
    scales, layout = narrowed(problem.plan, Plan).scales, problem.layout
    origin = scales.floor + scales.unit * scales.origins[0]
    return scales.unit * scales.steps[0] / layout.spread, (origin - layout.centre) / layout.spread


def _described(jobs: Sequence[Job], leader: Leader, noise: float, medians: Values) -> list[Job]:
    """With the leader's model and hyperparameters, and the AL scales that the one-step errors call for."""
    old = jobs[0].problem
    layout, columns = Layout(leader.model(), old.layout.centre, old.layout.spread), old.series.columns
    problem = replace(old, layout=layout, prior=layout.prior(columns), plan=replace(leader.plan, leader=leader[1:]))
    params = leader.params(layout, columns, noise * _first_scale(old)[0])
    errors = tame(old.y - medians)
    errors = errors[~np.isnan(errors)]
    pilot = Pilot(errors, max(noise_of(errors), QUIET), 0.0, 0.0)
    laws = (QuantileLaw(pilot.scale(p), p) for p in problem.quantiles)
    return [
        replace(job, problem=problem, params=params, law=law, first_scale=float(law.scale), floor=pilot.floor(p))
        for job, law, p in zip(jobs, laws, problem.quantiles, strict=True)
    ]


def _posteriors(jobs: Sequence[Job], request: Request, outcome: Outcome, past: Laws) -> list[BankPosterior]:
    problem, end = jobs[0].problem, outcome.run.sizes.end
    seen = sighting(request, outcome, 0, Leader.held(request.plan) if jobs[0].held else None)
    leader, noise = seen.leader, float(np.exp(end.means.usual[0, seen.leader.member] / 2))
    (*means, medians), variances = _moments(problem, outcome.laws[0], (*problem.quantiles, 0.5))
    if not jobs[0].held:
        jobs = _described(jobs, leader, noise, medians)
    standing, prior, found = Standing(outcome.run, story(leader, outcome)), jobs[0].problem.prior, []
    for job, *moments in zip(jobs, means, variances, *_moments(problem, past, problem.quantiles), strict=False):
        online = _online(job, problem.y, *moments[:2])
        found.append(
            BankPosterior(
                job=job,
                last=Belief(prior.mean, prior.cov, 0 * prior.cov, np.array(False)),
                log_evidence=float(online.log_density.sum()),
                online=online,
                smooth=BankSmooth(moments[2], moments[3], seen.taken, seen.jumps),
                noise=noise,
                standing=standing,
            )
        )
    return found


def _standing(posteriors: Sequence[Posterior]) -> Standing:
    first = narrowed(posteriors[0], BankPosterior)
    if first.standing.run is None:
        request = _request(first.problem, first.problem.series)
        (outcome,) = run([request], first.problem.placement)
        first.standing.run, first.standing.story = outcome.run, story(Leader.held(request.plan), outcome)
    return first.standing


def _sighting(posterior: Posterior) -> Sighting:
    own, (plan, (y, columns), _) = (
        narrowed(posterior, BankPosterior),
        _request(posterior.problem, posterior.problem.series),
    )
    smooth, seen = narrowed(own.smooth, BankSmooth), ~np.isnan(y) & ~plan.scales.at_floor(y)
    return Sighting(Leader.held(plan), np.asarray(smooth.taken), np.asarray(smooth.jumps), seen, columns)


def _as_sites(posterior: Posterior) -> Posterior:
    """The leader as a normal model in the layout that the fit shows."""
    seen, (stretch, shift) = _sighting(posterior), _first_scale(posterior.problem)
    own, Z, variance = (
        seen.leader.system,
        seen.leader.mapping(seen.columns),
        (narrowed(posterior, BankPosterior).noise * stretch) ** 2,
    )
    precision = seen.sites().precision / variance
    system: dict[str, Array] = {
        "W": Z * own.W @ Z.T * variance,
        "C0": Z * own.C0 @ Z.T * variance,
        "m0": shift * (np.arange(len(Z)) == LEVEL),
        "drift": stretch * seen.drift(len(Z)),
    }
    sites, signal = Sites(precision, precision * (stretch * seen.taken + shift)), posterior.signal
    smooth = SiteSmooth(signal.mean, signal.variance, *sites, system=system)
    return Posterior(job=posterior.job, last=posterior.last, smooth=smooth)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bank(SiteEngine, Forecaster):
    name: ClassVar[str] = "bank"
    record: ClassVar[type[BankPosterior]] = BankPosterior
    working_bytes: ClassVar[int] = 4_000_000

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return family is FAMILIES[DEFAULT]

    @classmethod
    def features(cls, family: type[Family]) -> frozenset[Feature]:
        return frozenset({Feature.EVIDENCE, Feature.MEMORY})

    @classmethod
    def rank(cls, family: type[Family]) -> int:
        return _LAST

    @classmethod
    def refusal(cls, options: Options) -> str | None:
        if options.target == THRESHOLD:
            return "forecasts, and fits no threshold"
        if options.family.given_scale is not None:
            return "learns the errors' size, and takes no scale"
        if any(event.moves_state for event in options.interventions):
            return "finds shifts itself, and takes only interventions that ignore values or estimate a temporary shift"
        return None

    def objection(self, model: Model) -> str | None:
        for part in model:
            known = part.terms(np.arange(0), dict.fromkeys(part.inputs, np.zeros(0))) is not None
            settings = (part.discount, part.variance, part.sd, part.prior_mean, part.prior_cov)
            if not (known or part.carries_level or part.conditional) or any(x is not None for x in settings):
                return f"tries its own trends, memories and sds, beside seasons and regressors, and cannot fit {part!r}"
        return None

    def fit(self, jobs: Sequence[Job]) -> list[Posterior]:
        groups = [list(group) for _, group in groupby(jobs, lambda job: id(job.problem))]
        requests, placement = (
            [_request(job.problem, job.problem.series) for job, *_ in groups],
            jobs[0].problem.placement,
        )
        for request in {_shape(request): request for request in requests}.values():
            prepare_run(request, placement)
            prepare_paths(request.plan, request.record, placement)
        outcomes = run(requests, placement)
        each = zip(groups, requests, outcomes, hindsight(requests, outcomes, placement), strict=True)
        return [posterior for parts in each for posterior in _posteriors(*parts)]

    def _continued(self, posteriors: Sequence[Posterior], series: Series) -> Request:
        problem = posteriors[0].problem
        if not series.first:
            return _request(problem, series)
        return _request(problem, problem.series.followed_by(series), _standing(posteriors).run)

    def advance(self, posteriors: Sequence[Posterior], series: Series) -> list[Posterior]:
        first, request = narrowed(posteriors[0], BankPosterior), self._continued(posteriors, series)
        (outcome,), y = run([request], first.problem.placement), first.problem.standardised(series)
        standing = Standing(outcome.run, story(Leader.held(request.plan), outcome))
        moments = _moments(first.problem, outcome.laws[0], first.problem.quantiles)
        return [
            replace(narrowed(old, BankPosterior), online=_online(old.job, y, *own), smooth=None, standing=standing)
            for old, *own in zip(posteriors, *moments, strict=True)
        ]

    def _ahead(self, posteriors: Sequence[Posterior], future: Series) -> tuple[Plan, Record, Run, Laws]:
        plan, record, start = self._continued(posteriors, future)
        start = narrowed(start, Run)
        return plan, record, start, ahead(plan, record, start, posteriors[0].problem.placement)

    def ahead(
        self, posteriors: Sequence[Posterior], future: Series, probabilities: Sequence[float]
    ) -> tuple[Values, Values]:
        return _moments(posteriors[0].problem, self._ahead(posteriors, future)[-1], probabilities)

    def futures(self, posteriors: Sequence[Posterior], future: Series, draws: int, seed: int) -> Values:
        layout = posteriors[0].problem.layout
        return (
            futures(*self._ahead(posteriors, future), draws, np.random.default_rng(seed)) - layout.centre
        ) / layout.spread

    def rolling(self, posteriors: Sequence[Posterior], series: Series, horizons: Sequence[int]) -> Values:
        problem = posteriors[0].problem
        (outcome,) = run([self._continued(posteriors, series)], problem.placement, tuple(horizons))
        return np.array([_moments(problem, laws, problem.quantiles)[0] for laws in outcome.laws[1:]])

    def findings(self, posteriors: Sequence[Posterior]) -> Sequence[str]:
        return _standing(posteriors).story

    def states(self, posteriors: Sequence[Posterior]) -> list[Moments]:
        ((m, C),) = super().states([_as_sites(posteriors[0])])
        return [(m, C * LEADER_DOUBT**2)] * len(posteriors)

    def stretches(self, posteriors: Sequence[Posterior]) -> list[Stretches]:
        (own,) = super().stretches([_as_sites(posteriors[0])])
        return [stretched(own, np.full(len(posteriors[0].problem), LEADER_DOUBT**2))] * len(posteriors)

    def sample(self, posteriors: Sequence[Posterior], draws: int, seed: int) -> list[Sample]:
        """The leader's paths, moved and stretched to each quantile's own moments."""
        first, (stretch, shift) = narrowed(posteriors[0], BankPosterior), _first_scale(posteriors[0].problem)
        (path,), (drawn,) = (
            paths_of([_sighting(first)], first.problem.placement),
            super().sample([_as_sites(first)], draws, seed),
        )
        z = (drawn.path - shift - stretch * path.mean) / (
            stretch * first.noise * np.sqrt(np.maximum(path.variance, QUIET**2))
        )
        return [
            drawn._replace(path=np.asarray(each.signal.mean + np.sqrt(each.signal.variance) * z)) for each in posteriors
        ]
