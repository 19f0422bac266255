"""What the Markov chain engines share: chains in chunks, running moments, thinning and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple

import jax
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Gain
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.base.records import narrowed
from dqlm_jax.engines.common.drawn import DrawEngine, StateSmooth
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Draws, Posterior, Smooth
from dqlm_jax.engines.common.sequential import MomentCarry, MomentOnline, SequentialEngine
from dqlm_jax.engines.ep import propagate
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.keys import PATH, SCALE, SCALE_PATH, Key
from dqlm_jax.problem.options import Options
from dqlm_jax.problem.support import check_work
from dqlm_jax.sampling.disturbances import DISTURBANCES
from dqlm_jax.sampling.driver import Draw, Moments, run_chunk, start_chain
from dqlm_jax.sampling.gibbs import GIBBS
from dqlm_jax.sampling.moves import Nuts
from dqlm_jax.sampling.target import Target
from dqlm_jax.statespace.space import Belief

if TYPE_CHECKING:
    from jaxtyping import Float

PATH_BUDGET = 2**24
"""The most values of sampled paths that a fit keeps. Past it they are thinned; moments still use every sweep."""
_FEWEST_PATHS = 200
"""Whatever the budget, since intervals come from them."""
_CAPACITIES = ((2048, 250), (200_000, 50), (np.inf, 5))
"""The sweeps in a chunk, by the longest series that they serve. A chunk holds every sweep's path."""
_PROBES = 12
"""The path is diagnosed at this many evenly spaced times, whose draws are all kept."""
_MOST_R_HAT, _LEAST_ESS = 1.05, 100
"""The usual limits, within which an interval is good to a few percent of its width."""
_SOLVED = 1e-6
"""A solution that misses by more shows that the prior is singular in the level's direction."""
_GAIN = Gain(1.3, 8)
"""Much of a sweep is random numbers, which are made in vectors already."""
_NO_GAIN = Gain(1.0, 0)
"""Each chain's trajectory has a length of its own, and in lanes all would wait for the longest."""
_ROUGH_START = 0.1
"""EP's tolerance when it has only to find the basin in which chains with a free skewness start."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainPosterior(Posterior):
    """The worst split R-hat and the least ESS are over the hyperparameters and the probes of the path."""

    r_hat: float
    ess: float
    divergences: int
    carry: MomentCarry = field(default_factory=MomentCarry)
    online: MomentOnline | None = None
    smooth: StateSmooth | None = None

    def diagnostics(self) -> dict[str, float]:
        return {"r_hat": float(self.r_hat), "ess": float(self.ess), "divergences": int(self.divergences)}

    def own_doubts(self) -> list[str]:
        found = []
        if not self.job.converged:
            found.append(
                f"The chains have not converged: R-hat is up to {self.r_hat:.3f}, and the least effective sample "
                f"size is {self.ess:.0f}. Raise draws or thin."
            )
        if self.divergences:
            found.append(f"NUTS had {self.divergences} divergent transitions. Raise warmup, or tighten the priors.")
        return found

    def signal_draws(self) -> Values | None:
        return None if self.draws is None else self.draws.paths[PATH].reshape(-1, len(self.problem)).astype(float)

    def tracked(self) -> dict[Key, Float[Array, " T"]]:
        return {} if self.smooth is None else self.smooth.tracked

    def spread_of(self, key: Key, ends: list[float]) -> Values | None:
        if self.draws is None or key not in self.draws.scalars:
            return None
        x = self.draws.scalars[key].reshape(-1, *self.draws.scalars[key].shape[2:]).astype(float)
        return np.array([x.mean(0), x.std(0), *np.quantile(x, ends, axis=0)])


def _level(job: Job) -> tuple[np.ndarray, np.ndarray] | None:
    """The level's direction in the state and the prior precision times it, if the prior lets the level move alone."""
    layout, prior = job.problem.layout, job.problem.prior
    if layout.level is None or layout.model.shrunk:
        return None
    direction = np.eye(layout.model.size)[layout.level]
    cov = prior.centring @ prior.cov @ prior.centring.T
    pull = np.linalg.lstsq(cov, direction, rcond=1e-14)[0]
    return (direction, pull) if np.allclose(cov @ pull, direction, atol=_SOLVED) else None


def _merged(a: Moments | None, b: Moments) -> Moments:
    """The moments of two sets of draws together (Chan, Golub and LeVeque, 1979)."""
    b = Moments(*jax.tree.map(lambda x: np.asarray(x, float), b))
    if a is None:
        return b
    count = a.sweeps + b.sweeps
    gap, path_gap, both = b.states - a.states, b.paths[PATH] - a.paths[PATH], a.sweeps * b.sweeps / count
    return Moments(
        count,
        a.states + gap * b.sweeps / count,
        a.states_square + b.states_square + both * gap[:, :, None] * gap[:, None, :],
        jax.tree.map(lambda x, y: x + (y - x) * b.sweeps / count, a.paths, b.paths),
        a.path_square + b.path_square + both * path_gap**2,
    )


def _diagnostics(columns: Sequence[np.ndarray]) -> tuple[float, float]:
    """R-hat and the ESS."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in columns], axis=2).astype(float)
    values = values[:, :, values.std(axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))]
    # Ranks make both robust to heavy tails (Vehtari et al., 2021).
    ranks = values.reshape(-1, values.shape[2]).argsort(0).argsort(0).reshape(values.shape).astype(float)
    ess = np.abs(effective_sample_size(ranks)).min(initial=ranks[..., :1].size)
    return split_gelman_rubin(ranks).max(initial=1), ess


class _Kept(NamedTuple):
    scalars: dict[Key, np.ndarray]
    statistics: dict[str, np.ndarray]
    probe: np.ndarray
    paths: dict[Key, np.ndarray]


def _thinned(rows: Draw, sweeps: np.ndarray, thin: int, stride: int, length: int) -> _Kept:
    often, seldom = np.flatnonzero(sweeps % thin == 0), np.flatnonzero(sweeps % (thin * stride) == 0)
    probes = np.unique(np.linspace(0, length - 1, _PROBES).astype(int))
    return _Kept(
        {key: np.asarray(x)[often] for key, x in rows.scalars.items()},
        {name: np.asarray(x)[often] for name, x in rows.statistics.items()},
        np.asarray(rows.paths[PATH])[np.ix_(often, probes)],
        {key: np.asarray(x)[seldom, :length] for key, x in rows.paths.items()},
    )


def _stride(job: Job) -> int:
    problem, options = job.problem, job.problem.options
    values = options.chains * options.draws * len(problem) * max(len(problem.quantiles), 1)
    return int(np.clip(-(-values // PATH_BUDGET), 1, max(1, options.chains * options.draws // _FEWEST_PATHS)))


def _finished(job: Job, moments: Annotated[Moments, "own axes"], kept: _Kept) -> ChainPosterior:
    """With the hyperparameters at their posterior means."""
    rows, means = len(job.problem), {key: key.kind.average(x) for key, x in kept.scalars.items()}
    states, cov = moments.states[:rows], moments.states_square[:rows] / (moments.sweeps - 1)
    paths = {key: x[:rows] for key, x in moments.paths.items()}
    if SCALE_PATH in paths:
        means[SCALE] = paths[SCALE_PATH][-1]
    params, law = job.params | {key: x for key, x in means.items() if key.owner}, job.law.with_parameters(means)
    r_hat, ess = _diagnostics([*kept.scalars.values(), kept.probe])
    return ChainPosterior(
        job=replace(job, params=params, law=law, converged=r_hat < _MOST_R_HAT and ess >= _LEAST_ESS),
        last=Belief(states[-1], cov[-1], np.zeros_like(cov[-1]), np.array(False)),
        smooth=StateSmooth(paths.pop(PATH), moments.path_square[:rows] / (moments.sweeps - 1), states, cov, paths),
        draws=Draws(kept.paths, _stride(job), kept.scalars, kept.statistics, kept.probe),
        r_hat=r_hat,
        ess=ess,
        divergences=int(kept.statistics.get("diverging", np.zeros(1)).sum()),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainEngine(DrawEngine, SequentialEngine):
    record: ClassVar[type[ChainPosterior]] = ChainPosterior
    takes: ClassVar[frozenset[str]] = frozenset({"scale_prior", "skewness_prior", "scale_discount"})
    shows_progress: ClassVar[bool] = True

    def is_sensitive(self, family: Family) -> bool:
        return family.for_quantiles and family.free.scale

    def kept_draws(self, options: Options) -> int:
        return 2 * options.chains * options.draws

    def mover(self, job: Job, count: int) -> Nuts | None:
        """For `count` hyperparameters that have priors. None is adaptive Metropolis."""
        return None

    def _target(self, job: Job, start: Annotated[Smooth, "own axes"]) -> Target:
        problem, found = job.problem, job.problem.layout.hyperparameters
        span = problem.whole if problem.family.located else problem.span(problem.series, pad=False)
        priors = {} if job.held else found.priors
        return Target(
            span.template,
            job.params,
            priors,
            {key: found.units[key] for key in priors},
            job.law,
            job.scale_priors,
            span.y,
            span.size,
            pad_rows(start.mean, len(span.y)),
            np.array(problem.options.warmup, np.int32),
            _level(job) if job.free.skewness else None,
            problem.family.scale_discount,
            job.free.scale,
            job.free.skewness,
            self.mover(job, sum(job.params[key].size for key in priors)),
        )

    def fit(self, jobs: Sequence[Job]) -> list[ChainPosterior]:
        options = jobs[0].problem.options
        placement, chains = options.placement, options.chains
        for job in jobs:
            check_work(len(job.problem), job.problem.model.size, True)
        if jobs[0].free.skewness:
            rough = propagate(jobs, _ROUGH_START)
            jobs, starts = [each.job for each in rough], [each.signal for each in rough]
        else:
            starts = [narrowed(each.smooth, Smooth) for each in self.whole_passes(jobs)]
        sampler = GIBBS if options.family.located else DISTURBANCES
        targets = [self._target(job, start) for job, start in zip(jobs, starts, strict=True)]
        runs = [(target, job.seed(chain)) for job, target in zip(jobs, targets, strict=True) for chain in range(chains)]
        states = placement.map(start_chain, runs, sampler=sampler)

        longest = max(len(target.y) for target in targets)
        capacity = next(sweeps for most, sweeps in _CAPACITIES if longest <= most)
        gain = _GAIN if targets[0].nuts is None and sampler is GIBBS else _NO_GAIN
        moments: dict[int, Moments] = {}
        kept: list[list[_Kept]] = [[] for _ in runs]
        total = options.warmup + options.draws * options.thin
        edges = [*range(0, options.warmup, capacity), *range(options.warmup, total, capacity), total]
        with progress_bar(f"Sampling {chains} chains", total, options.progress) as tick:
            for first, stop in pairwise(edges):
                tasks = [
                    (target, state, seed, np.int32(first), np.int32(stop - first))
                    for (target, seed), state in zip(runs, states, strict=True)
                ]
                results = placement.batch(run_chunk, tasks, gain, sampler=sampler, capacity=capacity)
                states = [state for state, _, _ in results]
                for run, (_, chunk, rows) in enumerate(results if first >= options.warmup else ()):
                    index, sweeps = run // chains, np.arange(first, stop) - options.warmup
                    moments[index], job = _merged(moments.get(index), chunk), jobs[index]
                    kept[run].append(_thinned(rows, sweeps, options.thin, _stride(job), len(job.problem)))
                tick(stop - first)

        posteriors = []
        for index, job in enumerate(jobs):
            each = [jax.tree.map(lambda *parts: np.concatenate(parts), *kept.pop(0)) for _ in range(chains)]
            posteriors.append(_finished(job, moments[index], jax.tree.map(lambda *parts: np.stack(parts), *each)))
        return posteriors
