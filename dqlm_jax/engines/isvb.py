"""Importance-sampling variational Bayes (Barata et al., Algorithm 2).

The posterior is factorised as r(θ) r(σ, γ) r(v) r(s). The factor r(σ, γ) depends on the data through six
sums, and is handled by importance sampling around its mode with fixed points, so that the whole iteration
is a deterministic map and can converge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.devices import Gain
from dqlm_jax.base.fixed_point import Iterate, Solution, solve
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import select
from dqlm_jax.distributions import exal
from dqlm_jax.distributions.special import truncated_moments
from dqlm_jax.engines.common.iterated import IteratedPosterior, stopping
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior, Sample
from dqlm_jax.engines.common.sequential import SequentialEngine
from dqlm_jax.engines.common.sites import Replay, SiteEngine, SiteSmooth
from dqlm_jax.families.common.family import Family, Free
from dqlm_jax.families.common.location import ScalePriors
from dqlm_jax.families.common.quantile import (
    QuantileFamily,
    QuantileLaw,
    skewness_from,
    skewness_log_prior,
)
from dqlm_jax.model.keys import SCALE, SKEWNESS, Key
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, smooth
from dqlm_jax.statespace.space import (
    Belief,
    Sites,
    StateSpace,
    initial,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

PARTICLES, _LATTICE_STEP = 233, 144
"""Consecutive Fibonacci numbers, so that the points form an even lattice."""
_WIDER = 1.2
"""The proposal is this much wider than the posterior, which keeps the weights bounded."""
_GRID, _REACH, _ZOOMS, _FIRST_WIDTH = 41, 5, 6, 2.4
"""The mode is found on grids of this many points over that many sds. The first spans all of the skewness's range."""
_SHRINK = 10
"""A grid narrows by at most this factor a round, which its spacing can still resolve."""
_LATENT_ROUNDS, _FIRST_ROUNDS = 2, 4
"""The two latent variables pull on each other, and settling them is far cheaper than a pass of the smoother."""
_LEAST_CHI = 0.01
"""As a share of the variance's term. Cancellation would otherwise give a site an endless precision."""
_MOST_CORRELATION = 0.99
"""Extrapolated moments must satisfy the Cauchy-Schwarz inequality, to within this factor."""
_ACCELERATE_FROM = 3.0
"""Only once the path moves by under this many of its narrow sds is the map near enough linear to extrapolate."""
_REHEARSED, _REHEARSALS, _WORTH_REHEARSING = 1000, 80, 4
"""The sample of times, the rounds that the skewness needs to travel, and how many samples long a series must be."""
_GOLDEN = 0.618034
"""Its multiples spread evenly, and fall in step with no season."""
_GAIN = Gain(1.1, 10)
"""Most of its work is along time or over the particles, which are in vectors already."""

Point = tuple[Array, Array, Array, Array]
"""The signal's means and log variances, the log of E[1/v], and the expectations of `_terms`."""


class Particles(NamedTuple):
    scale: Float[Array, " particles"]
    skewness: Float[Array, " particles"]
    weight: Float[Array, " particles"]


class Approximation(NamedTuple):
    smoothed: Smoothed
    sites: Sites
    last: Belief
    particles: Particles


def _terms(scale: Real, law: exal.Mixture) -> Float[Array, "*particles 6"]:
    """The functions of (σ, γ) that the expected log joint density is linear in, on the last axis."""
    A, B, c = law.A, law.B, law.shift
    terms = [1 / (scale * B), c / B, c**2 * scale / B, A / (scale * B), c * A / B, (2 + A**2 / B) / scale]
    return jnp.stack(jnp.broadcast_arrays(*terms), axis=-1)


def _lattice(dtype: np.dtype) -> Float[Array, "2 particles"]:
    index = np.arange(PARTICLES)
    normal = np.array([NormalDist().inv_cdf((k + 0.5) / PARTICLES) for k in index])
    return jnp.asarray(
        np.stack([normal, normal[(_LATTICE_STEP * (index - PARTICLES // 2) + PARTICLES // 2) % PARTICLES]]), dtype
    )


def _importance_sample(
    sums: Float[Array, " 6"],
    count: Float[Array, ""],
    law: QuantileLaw,
    free: Bool[Array, " 2"],
    priors: ScalePriors,
    bounds: tuple[Real, Real],
) -> Particles:
    """Weighted points for r(σ, γ). Its log density is the log prior - T/2 log(σ³ B) - sums · terms / 2."""

    def point(u: Array, z: Array) -> tuple[Array, Array, Array]:
        """At unconstrained skewness `u`: the scale `z` sds from its conditional mode, and the log density."""
        skewness = jnp.zeros_like(u)
        if law.skewness is not None:
            skewness = jnp.where(free[1], skewness_from(u, bounds), law.skewness)
        mixture = (law if law.skewness is None else replace(law, skewness=skewness)).mixture
        parts = _terms(jnp.ones_like(u), mixture) * sums[None]
        chi, psi, order = (
            parts[:, 0] + parts[:, 3] + parts[:, 5] + 2 * priors.rate,
            parts[:, 2],
            1.5 * count + priors.shape,
        )
        mode = chi / (order + jnp.sqrt(order**2 + chi * psi))
        sd = jnp.sqrt(2 / (chi / mode + psi * mode))
        scale = jnp.where(free[0], mode * jnp.exp(sd * z), law.scale)
        value = -0.5 * count * jnp.log(scale**3 * mixture.B) - 0.5 * (_terms(scale, mixture) * sums[None]).sum(-1)
        value = value + jnp.where(free[0], priors.scale_log_prior(scale) + jnp.log(sd), 0)
        if law.skewness is not None:
            value = value + jnp.where(free[1], skewness_log_prior(skewness, bounds, priors.skewness), 0)
        return scale, skewness, jnp.where(jnp.isnan(value), -jnp.inf, value)

    line = jnp.linspace(-1, 1, _GRID, dtype=sums.dtype)

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Moments on a grid give the next grid."""
        grid = state[0] + _REACH * state[1] * line
        weight = jax.nn.softmax(point(grid, 0 * grid)[2])
        centre = (weight * grid).sum()
        return centre, jnp.sqrt((weight * (grid - centre) ** 2).sum() + (state[1] / _SHRINK) ** 2)

    centre, width = jnp.zeros((), sums.dtype), jnp.full((), _FIRST_WIDTH, sums.dtype)
    if law.skewness is not None:
        centre, width = lax.fori_loop(0, _ZOOMS, zoom, (centre, width))
    z = _lattice(sums.dtype)
    scale, skewness, value = point(centre + _WIDER * width * z[0], _WIDER * z[1])
    return Particles(scale, skewness, jax.nn.softmax(value + 0.5 * (z**2 * free[::-1, None]).sum(0)))


class _Latents(NamedTuple):
    inverse_v: Float[Array, " T"]
    s: Float[Array, " T"]
    s_square: Float[Array, " T"]

    def updated(
        self, m: Float[Array, " 6"], residual: Float[Array, " T"], variance: Float[Array, " T"], skewed: bool
    ) -> _Latents:
        """The moments of r(s), then of r(v). `m` holds the expectations of `_terms`."""
        _, s, s_square = self
        if skewed:
            sd = lax.rsqrt(m[2] * self.inverse_v + 1)
            mean, spread = truncated_moments(-sd * (residual * self.inverse_v * m[1] - m[4]))
            # Without the barrier, XLA computes these again inside every sum that uses them.
            s, s_square = lax.optimization_barrier((sd * mean, sd**2 * (spread + mean**2)))
        chi = m[0] * (residual**2 + variance) - 2 * m[1] * s * residual + m[2] * s_square
        return _Latents(jnp.sqrt(m[5] / jnp.maximum(chi, _LEAST_CHI * m[0] * variance)), s, s_square)

    def sums(
        self,
        m: Float[Array, " 6"],
        residual: Float[Array, " T"],
        variance: Float[Array, " T"],
        weight: Float[Array, " T"],
    ) -> Float[Array, " 6"]:
        inverse_v, s, s_square = self
        rows = [(residual**2 + variance) * inverse_v, -2 * residual * s * inverse_v, s_square * inverse_v]
        return jnp.stack([(weight * row).sum() for row in (*rows, -2 * residual, 2 * s, 1 / inverse_v + 1 / m[5])])

    def pull(self, m: Float[Array, " 6"]) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
        """Each site's precision, and that times how far below y its mean lies."""
        return self.inverse_v * m[0], self.inverse_v * m[1] * self.s + m[3]

    @staticmethod
    def first(m: Float[Array, " 6"], residual: Float[Array, " T"], variance: Float[Array, " T"]) -> _Latents:
        return _Latents(lax.rsqrt(m[0] / m[5] * (residual**2 + variance)), 0 * residual, 0 * residual)


def isvb(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, " T"],
    size: Float[Array, " T"],
    free: Bool[Array, " 2"],
    priors: ScalePriors,
    tolerance: Real,
    max_iterations: Int[Array, ""],
) -> Solution[Approximation]:
    """Coordinate ascent from the scale and skewness of `law`; `free` marks which of the two are estimated."""
    start = smooth(assimilate(space, replace(law, skewness=None), y, size))
    y, seen = fill_missing(y)
    counted, skewed = seen.astype(y.dtype), law.skewness is not None
    count, bounds = counted.sum(), exal.bounds(law.quantile) if skewed else (-jnp.inf, jnp.inf)

    def hyper(sums: Array) -> tuple[Array, Particles]:
        particles = _importance_sample(sums, count, law, free, priors, bounds)
        mixture = exal.mixture(particles.skewness, law.quantile) if skewed else law.mixture
        return (particles.weight[:, None] * _terms(particles.scale, mixture)).sum(0), particles

    def update(x: Point, previous: Approximation) -> Iterate[Point, Approximation]:
        mean, log_variance, log_inverse_v, m = x
        residual, variance = (y - mean) / size, jnp.exp(log_variance) / size**2

        def latent_round(_: int, state: tuple[_Latents, Array, Particles]) -> tuple[_Latents, Array, Particles]:
            latents = state[0].updated(state[1], residual, variance, skewed)
            return latents, *hyper(latents.sums(state[1], residual, variance, counted))

        state = (_Latents(jnp.exp(log_inverse_v), 0 * y, 0 * y), m, previous.particles)
        latents, new_m, particles = lax.fori_loop(0, _LATENT_ROUNDS if skewed else 1, latent_round, state)
        precision, below = latents.pull(new_m)
        sites = Sites(counted * precision / size**2, counted * (precision * y / size - below) / size)
        filtered = filter_sites(space, sites, seen)
        smoothed = smooth(filtered)
        sd = jnp.sqrt(smoothed.variance)
        moved = jnp.sqrt((counted * ((smoothed.mean - mean) / sd) ** 2).sum() / count)
        error = jnp.maximum(moved, jnp.sqrt(count) * jnp.abs(new_m / m - 1)[::5].max())
        record = jnp.stack([(particles.weight * part).sum() for part in (particles.scale, particles.skewness)])
        new = (smoothed.mean, jnp.log(smoothed.variance), jnp.log(latents.inverse_v), new_m)
        weight = (
            counted / sd,
            counted,
            counted,
            count * jnp.array([1, 0, 0, 0, 0, 1], y.dtype) / jnp.maximum(m, 1e-30),
        )
        return Iterate(new, weight, error, record, Approximation(smoothed, sites, filtered.last, particles))

    def admissible(mixed: Point, plain: Point) -> Point:
        m = mixed[3]
        valid = (m[0] > 0) & (m[5] > 0) & (m[2] >= 0) & (m[0] * m[2] >= _MOST_CORRELATION * m[1] ** 2)
        return select(valid, mixed, plain)

    m, mean, variance = _terms(law.scale, law.mixture), start.mean, start.variance / size**2
    if skewed and len(y) > _WORTH_REHEARSING * _REHEARSED:
        # The skewness takes most of the iterations to travel. On a long series it first does so cheaply,
        # on a sample of the times, with one common shift in place of the smoother.
        rows = (np.arange(_REHEARSED) * _GOLDEN % 1 * len(y)).astype(int)
        weight = counted[rows] * count / jnp.maximum(counted[rows].sum(), 1)

        def rehearse(_: int, state: tuple[_Latents, Array, Array]) -> tuple[_Latents, Array, Array]:
            (latents, m, shift), residual = state, (y[rows] - mean[rows] - state[2]) / size[rows]
            latents = latents.updated(m, residual, variance[rows], True)
            m = hyper(latents.sums(m, residual, variance[rows], weight))[0]
            precision, below = latents.pull(m)
            step = (weight * (precision * residual - below) / size[rows]).sum() / (
                (weight * precision / size[rows] ** 2).sum() + 1e-30
            )
            return latents, m, shift + step

        few = _Latents.first(m, ((y - mean) / size)[rows], variance[rows])
        _, m, shift = lax.fori_loop(0, _REHEARSALS, rehearse, (few, m, jnp.zeros((), y.dtype)))
        mean = mean + shift
    residual = (y - mean) / size
    latents = lax.fori_loop(
        0, _FIRST_ROUNDS, lambda _, x: x.updated(m, residual, variance, skewed), _Latents.first(m, residual, variance)
    )
    even = jnp.ones(PARTICLES, y.dtype)
    blank = Approximation(start, Sites(0 * y, 0 * y), initial(space), Particles(even, even, even))
    first = (mean, jnp.log(start.variance), jnp.log(latents.inverse_v), m)
    return solve(update, first, blank, tolerance, max_iterations, records=2, project=admissible, begin=_ACCELERATE_FROM)


def _isvb(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, " T"],
    size: Float[Array, " T"],
    free: Free,
    priors: ScalePriors,
    tolerance: Real,
    most: Int[Array, ""],
) -> Solution[tuple[Particles, Belief, SiteSmooth]]:
    solution = isvb(space, law, y, size, jnp.array(free), priors, tolerance, most)
    smoothed, sites, last, particles = solution.output
    return Solution((particles, last, SiteSmooth.of(smoothed, sites, space, space)), *solution[1:])


@dataclass(frozen=True, eq=False, kw_only=True)
class IsvbPosterior(IteratedPosterior):
    particles: Particles
    importance_ess: float

    def diagnostics(self) -> dict[str, float]:
        return super().diagnostics() | {"importance_ess": float(self.importance_ess)}

    def _points(self) -> dict[Key, np.ndarray]:
        return {SCALE: np.asarray(self.particles.scale), SKEWNESS: np.asarray(self.particles.skewness)}

    def spread_of(self, key: Key, ends: list[float]) -> Values | None:
        if key not in self._points():
            return None
        x, weight = self._points()[key].astype(float), np.asarray(self.particles.weight, float)
        order, mean = x.argsort(), np.average(x, weights=weight)
        limits = np.interp(ends, weight[order].cumsum() - weight[order] / 2, x[order])
        return np.array([mean, np.sqrt(weight @ (x - mean) ** 2), *limits])

    def sample(self, path: Values, rng: np.random.Generator) -> Sample:
        weight = np.asarray(self.particles.weight, float)
        chosen = rng.choice(len(weight), path.shape[:2], p=weight / weight.sum())
        return Sample(path, {key: x[chosen] for key, x in self._points().items()}, self.problem.sizes())


def _run(jobs: Sequence[Job], free: Free) -> list[IsvbPosterior]:
    problem, posteriors = jobs[0].problem, []
    tasks = [
        (job.space, job.law, *job.problem.whole[1:], free, job.scale_priors, *stopping(problem.options)) for job in jobs
    ]
    for job, solution in zip(jobs, problem.placement.batch(_isvb, tasks, _GAIN), strict=True):
        (particles, last, smoothed), weight = solution.output, solution.output[0].weight
        law = job.law.with_parameters({SCALE: weight @ particles.scale, SKEWNESS: weight @ particles.skewness})
        posteriors.append(
            IsvbPosterior(
                job=replace(job, law=law, converged=bool(solution.converged)),
                last=last,
                smooth=smoothed.trimmed(len(job.problem)),
                iterations=solution.iterations,
                trace=solution.trace,
                particles=particles,
                importance_ess=float(1 / (weight @ weight)),
            )
        )
    return posteriors


def _site_errors(replay: Replay) -> Float[Array, " T"]:
    trace = replay.filtered().trace
    return trace.g / jnp.sqrt(trace.h)


def latent_errors(posteriors: Sequence[Posterior]) -> list[Values]:
    """Standardised one-step errors given the latent variables, which ISVB estimates under any quantile fit's law."""
    if not isinstance(posteriors[0], IsvbPosterior):
        posteriors = _run([posterior.job for posterior in posteriors], Free())
    problem = posteriors[0].problem
    each = problem.placement.map(_site_errors, [(Replay.of(posterior),) for posterior in posteriors])
    return [np.asarray(errors)[: len(problem)][problem.seen] for errors in each]


@dataclass(frozen=True, eq=False, kw_only=True)
class Isvb(SiteEngine, SequentialEngine):
    name: ClassVar[str] = "isvb"
    record: ClassVar[type[IsvbPosterior]] = IsvbPosterior
    takes: ClassVar[frozenset[str]] = frozenset({"scale_prior", "skewness_prior"})

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return issubclass(family, QuantileFamily)

    def is_sensitive(self, family: Family) -> bool:
        return family.free.scale

    def fit(self, jobs: Sequence[Job]) -> list[IsvbPosterior]:
        """Unless `scale="free"`, the exAL's scale is fixed at its estimate under the AL (section 2.7)."""
        family, free = narrowed(jobs[0].problem.family, QuantileFamily), jobs[0].free
        laws = [narrowed(job.law, QuantileLaw) for job in jobs]
        if laws[0].skewness is None or not free.scale or family.scale is not None or family.scale_prior is not None:
            return _run(jobs, free)
        plain = [replace(job, law=replace(law, skewness=None)) for job, law in zip(jobs, laws, strict=True)]
        scales = [narrowed(posterior.law, QuantileLaw).scale for posterior in _run(plain, Free(scale=True))]
        held = [replace(job, law=replace(law, scale=s)) for job, law, s in zip(jobs, laws, scales, strict=True)]
        return _run(held, free._replace(scale=False))
