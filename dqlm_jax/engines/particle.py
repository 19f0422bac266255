"""Particle filters, with backward sampling for the smoothed path. `particle/` has the loop and the proposals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import counting, one_of, option
from dqlm_jax.base.trees import pytree
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.drawn import DrawEngine, StateSmooth
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Draws, Online, Posterior
from dqlm_jax.engines.ep import with_estimated_law
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.quantile import (
    QuantileLaw,
)
from dqlm_jax.model.keys import PATH, SD, Key, Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import assemble
from dqlm_jax.particle.components import KEPT, cloud_belief, filter_components, first_cloud, sample_backwards
from dqlm_jax.particle.custom import ALGORITHMS, COLLAPSED, collapse_message
from dqlm_jax.particle.loop import Cloud
from dqlm_jax.problem.problem import Span
from dqlm_jax.problem.support import check_work
from dqlm_jax.sampling.driver import chain_key
from dqlm_jax.statespace.space import (
    Belief,
)

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32
    from numpyro.distributions import Distribution

_PATHS = 400
"""Backward draws. They put the smoothed mean within a twentieth of an sd."""
_MARGINAL_PARTICLES, _PARTICLES = 1000, 10_000
"""By default. A particle that has the state integrated out is worth about ten that carry one."""
_FEWEST, _MOST = 16, 10**7
"""Fewer would always count as a collapse, and more would not fit in memory."""

Particles = Cloud[dict[str, Array]]


@pytree
class ParticleOnline(Online):
    ess: Float[Array, " T"]


class _Run(NamedTuple):
    online: ParticleOnline
    last: Belief
    cloud: Particles
    estimates: Params
    backward: tuple[Float[Array, "T draws"], Float[Array, "T p"], Float[Array, "T p p"]] | None
    """The signal's draws, and the states' means and covariances."""


def _particle(
    stream: UInt32[Array, " 3"],
    span: Span,
    params: Params,
    law: ObservationLaw,
    learned: dict[Key, tuple[Distribution, Array]],
    cloud: Particles | None,
    first: Int[Array, ""],
    *,
    algorithm: str,
    count: int,
    smoothing: bool,
) -> _Run:
    """`learned` gives the prior and unit of each sd that the particles carry; the system has 1 in its place."""
    keys, template = jax.random.split(chain_key(stream), 4), span.template
    owner: list[int] = []
    names = [block.key(SD) for block in template.blocks if block.key(SD) in learned]
    for block in template.blocks:
        before = max(owner, default=-1) + 1
        owner += [before + g if g >= 0 and block.key(SD) in learned else -1 for g in block.groups]
    space = assemble(template, params | {name: jnp.ones_like(params[name]) for name in names})
    if cloud is None:
        draws = [
            learned[name][0].expand(params[name].shape).sample(key, (count,)) / learned[name][1][None]
            for name, key in zip(names, jax.random.split(keys[0], len(names) + 1), strict=False)
        ]
        parameters = jnp.log(jnp.abs(jnp.concatenate(draws, axis=1))).astype(span.y.dtype) if names else None
        cloud = first_cloud(keys[1], space, count, algorithm == "marginal", parameters)
    cloud, record = filter_components(
        keys[2], space, law, span.y, span.size, cloud, first, algorithm, tuple(owner) if names else None, smoothing
    )
    kept, at = record.summary, 0
    estimates: Params = {}
    for name in names:
        own = cloud.particles["parameters"][:, at : (at := at + len(params[name]))]
        estimates[name] = jnp.sqrt((cloud.weights[:, None] * jnp.exp(2 * own)).sum(0))
    online = ParticleOnline(kept.f, kept.q, record.log_density, record.ess)
    backward = sample_backwards(keys[3], space, kept, _PATHS) if smoothing else None
    return _Run(online, cloud_belief(cloud), cloud, estimates, backward)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParticlePosterior(Posterior):
    carry: Particles
    online: ParticleOnline
    smooth: StateSmooth | None = None

    @property
    def converged(self) -> bool:
        return super().converged and not self.collapse()

    def collapse(self) -> str | None:
        """Resampling also leaves ever fewer values of a state that takes no noise, though the weights stay even."""
        particles, unsure = self.carry.particles, np.diag(self.problem.prior.cov) > 0
        if "C" not in particles and unsure.any():
            states = np.sort(np.asarray(particles["m"])[:, : len(unsure)][:, unsure], axis=0)
            if (left := 1 + int(np.count_nonzero(np.diff(states, axis=0), axis=0).min())) < COLLAPSED:
                return (
                    f"The particles collapsed: a state that takes no noise is down to {left} distinct. This method "
                    "suits a few states that all move. Give each an sd, or use another method."
                )
        return collapse_message(self.online.ess, self.online.log_density)

    def diagnostics(self) -> dict[str, float]:
        return {"ess": float(self.online.ess.min())}

    def own_doubts(self) -> list[str]:
        return super().own_doubts() + ([message] if (message := self.collapse()) else [])


@dataclass(frozen=True, eq=False, kw_only=True)
class Particle(DrawEngine):
    particles: int | None = option(counting(_FEWEST, _MOST))
    algorithm: str | None = option(one_of(ALGORITHMS))

    name: ClassVar[str] = "particle"
    record: ClassVar[type[ParticlePosterior]] = ParticlePosterior
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.SD_PRIOR, Feature.NONLINEAR, Feature.EVIDENCE})
    takes: ClassVar[frozenset[str]] = frozenset({"variance_power"})

    @classmethod
    def rank(cls, family: type[Family]) -> int:
        """It is slow, and can collapse."""
        return 2

    def objection(self, model: Model) -> str | None:
        if self.algorithm and (self.algorithm == "liu_west") != bool(Layout(model).hyperparameters.priors):
            return "uses the liu_west algorithm when an sd has a prior, and only then"
        return None

    @property
    def filters_plainly(self) -> bool:
        return False

    def _runs(
        self, jobs: Sequence[Job], each: Sequence[Series], clouds: Sequence[object], smoothing: bool
    ) -> list[ParticlePosterior]:
        marginal = isinstance(jobs[0].law, QuantileLaw) and self.algorithm in (None, "liu_west")
        algorithm = "marginal" if marginal else self.algorithm or "bootstrap"
        count, tasks = self.particles or (_MARGINAL_PARTICLES if marginal else _PARTICLES), []
        for job, series, cloud in zip(jobs, each, clouds, strict=True):
            problem, found = job.problem, job.problem.layout.hyperparameters
            check_work(max(count, len(series) * smoothing), problem.model.size, True)
            check_work(KEPT * len(series) * smoothing, problem.model.size, False, "The particle smoother")
            learned = {key: (prior, found.units[key]) for key, prior in found.priors.items()}
            tasks.append(
                (job.seed(), problem.span(series), job.params, job.law, learned, cloud, np.int32(series.first))
            )
        runs = jobs[0].problem.placement.map(_particle, tasks, algorithm=algorithm, count=count, smoothing=smoothing)
        return [_posterior(job, run, len(series)) for job, run, series in zip(jobs, runs, each, strict=True)]

    def fit(self, jobs: Sequence[Job]) -> list[ParticlePosterior]:
        return self._runs(with_estimated_law(jobs), [job.problem.series for job in jobs], [None] * len(jobs), True)

    def advance(self, posteriors: Sequence[Posterior], series: Series) -> list[ParticlePosterior]:
        clouds = [posterior.carry if series.first else None for posterior in posteriors]
        return self._runs([posterior.job for posterior in posteriors], [series] * len(clouds), clouds, False)


def _posterior(job: Job, run: Annotated[_Run, "own axes"], rows: int) -> ParticlePosterior:
    online, smoothed, draws = run.online.rows(slice(rows)), None, None
    if run.backward is not None:
        paths, states, cov = (np.asarray(part)[:rows] for part in run.backward)
        with np.errstate(over="ignore", invalid="ignore"):
            smoothed, draws = StateSmooth(paths.mean(1), paths.var(1), states, cov), Draws({PATH: paths.T[None]})
    found = ParticlePosterior(
        job=replace(job, params=job.params | run.estimates),
        last=run.last,
        carry=run.cloud,
        log_evidence=np.sum(online.log_density, dtype=float),
        online=online,
        smooth=smoothed,
        draws=draws,
    )
    if smoothed is not None and not np.isfinite(smoothed.variance).all() and (message := found.collapse()):
        raise InputError(message)
    return found
