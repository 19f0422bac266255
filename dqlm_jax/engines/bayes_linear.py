"""The sequential Bayes linear approximation (Gonçalves et al., section 3.2).

The state gains `u = log U`, a random walk, and `y = F'θ + A σ U + σ sqrt(B U) z` is linearised in it. The
scale is σ = φ^(-1/2), and covariances are kept in absolute units, which settles the powers of φ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.options import option, within
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions import ngal
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.engines.common.sequential import Pass, SequentialEngine, sites_of
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth, changes
from dqlm_jax.families.al import AlFamily
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.location import ScalePriors
from dqlm_jax.families.common.quantile import (
    QuantileLaw,
)
from dqlm_jax.model.keys import SCALE, Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.filter import Filtered, Update, forward
from dqlm_jax.statespace.smoother import smooth_states
from dqlm_jax.statespace.space import (
    Belief,
    StateSpace,
    Step,
)

if TYPE_CHECKING:
    from jaxtyping import Float

_MAP_POINTS = 2000
"""The density is a quadrature, so a long series is thinned to about this many for the MAP."""
_BELOW, _ABOVE, _FIRST_TRIAL, _SECTIONS = 8, 4, 4.5, 22
"""The MAP is sought this far from the first log scale, which a linear filter can undercut by far, to four digits."""
_GOLDEN = 0.381966
"""The share of a bracket at which golden-section search tries next."""
_MOST_LOG_LATENT = 12
"""A log latent variable further from 0 than this has run off, and is held there."""
_LATENT_PRIOR = (-0.5, 1.0)
"""The mean and variance of `u` that make `U` close to a standard exponential."""


class Predictive(NamedTuple):
    """One step ahead: the quantile's moments, and the NGAL law of the observation (Theorem 3.3)."""

    mean: Float[Array, " T"]
    variance: Float[Array, " T"]
    loc: Float[Array, " T"]
    drift: Float[Array, " T"]
    spread: Float[Array, " T"]
    noise: Float[Array, " T"]
    shape: Float[Array, " T"]

    def log_density(self, y: Float[Array, " T"]) -> Float[Array, " T"]:
        return ngal.log_density(y - self.loc, *self[3:])

    def cdf(self, y: Float[Array, " T"]) -> Float[Array, " T"]:
        return ngal.cdf(y - self.loc, *self[3:])


def _expected_latent(belief: Belief) -> Float[Array, ""]:
    """The mean of `U = exp(u)` (Lemma 3.2)."""
    return jnp.exp(jnp.clip(belief.m[-1] + belief.C[-1, -1] / 2, -_MOST_LOG_LATENT, _MOST_LOG_LATENT))


class _Linearisation(NamedTuple):
    def evolve(self, step: Step, m: Float[Array, " p"], constants: None, drift: Float[Array, ""]) -> Step:
        return step

    def observe(self, step: Step, belief: Belief, constants: None, drift: Float[Array, ""]) -> Step:
        slope = drift * _expected_latent(belief)
        return step._replace(F=jnp.asarray(step.F).at[-1].set(slope), offset=slope * (1 - belief.m[-1]))


def _augmented(
    space: StateSpace, latent_variance: Real, drift: Float[Array, " T"]
) -> Annotated[StateSpace, "own axes"]:
    """The system with `u` last."""

    def vector(x: Array, value: float = 0.0) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)], constant_values=value)

    def matrix(A: Array, corner: Real = 0.0) -> Array:
        return jnp.pad(A, [(0, 0)] * (A.ndim - 2) + [(0, 1)] * 2).at[..., -1, -1].set(corner)

    return replace(
        space,
        F=vector(space.F),
        G=matrix(space.G, 1.0),
        W=matrix(space.W, latent_variance),
        m0=vector(space.m0, _LATENT_PRIOR[0]),
        C0=matrix(space.C0, _LATENT_PRIOR[1]),
        discount=None if space.discount is None else matrix(space.discount),
        ceiling=None if space.ceiling is None else vector(space.ceiling, 1.0),
        drift=None if space.drift is None else vector(space.drift),
        bends=_Linearisation(),
        inputs=(None, drift),
    )


def bayes_linear(
    space: StateSpace,
    law: QuantileLaw,
    y: Float[Array, " T"],
    size: Float[Array, " T"],
    latent_variance: Real,
    start: Annotated[Belief, "own axes"] | None = None,
) -> Annotated[Filtered[None, Predictive], "own axes"]:
    """The filter of Theorem 3.4 over the augmented state."""
    y, seen = fill_missing(y)
    drift, spread = law.mixture.A * law.scale * size, law.mixture.B * (law.scale * size) ** 2
    F = jnp.broadcast_to(space.F, (len(y), space.size))

    def rule(carry: None, prior: Belief, f: Array, q: Array, row: tuple[Array, ...]) -> tuple[None, Update[Predictive]]:
        y, F, drift, spread = row
        U, R_u = _expected_latent(prior), prior.C[-1, -1]
        total = q + spread * U
        variance, covariance = (F[:, None] * prior.C[:-1, :-1] * F[None]).sum(), (F * prior.C[-1, :-1]).sum()
        # U is Gamma(1/R_u) with scale U·R_u. The part of F'θ that is correlated with it joins its drift,
        # so that the NGAL has the mean and variance that the update uses.
        pull = drift * U * R_u + covariance
        noise = jnp.maximum(variance - covariance**2 / R_u, 0)
        predictive = Predictive(f - drift * U, variance, f - pull / R_u, pull, spread * U * R_u, noise, 1 / R_u)
        return carry, Update((y - f) / total, 1 / total, predictive)

    return forward(_augmented(space, latent_variance, drift), rule, (y, F, drift, spread), seen, None, start)


def _map_scale(
    span: Span, params: Params, law: QuantileLaw, latent_variance: Real, priors: ScalePriors
) -> Float[Array, ""]:
    """The scale that maximises equation 3.10, by golden-section search about `law.scale`."""
    space, y, size = assemble(span.template, params), span.y, span.size
    every = max(1, len(y) // _MAP_POINTS)
    values, seen = fill_missing(y[::every])

    def log_posterior(log_scale: Array) -> Array:
        scale = jnp.exp(log_scale)
        outputs = bayes_linear(space, replace(law, scale=scale), y, size, latent_variance).outputs
        density = Predictive(*(part[::every] for part in outputs)).log_density(values)
        total = every * jnp.where(seen, density, 0).sum() + priors.scale_log_prior(scale)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def narrow(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, best, value = state
        trial = best + _GOLDEN * (far - best)
        new = log_posterior(trial)
        better = new > value
        return tuple(jnp.where(better, a, b) for a, b in ((best, trial), (far, near), (trial, best), (new, value)))

    centre = jnp.log(law.scale)
    first = (centre - _BELOW, centre + _ABOVE, centre - _FIRST_TRIAL, jnp.asarray(-jnp.inf, y.dtype))
    return jnp.exp(lax.fori_loop(0, _SECTIONS, narrow, first)[2])


@pytree
class LinearOnline(Online):
    """With the rest of the `Predictive`, and its CDF at each observation."""

    loc: Float[Array, " T"]
    drift: Float[Array, " T"]
    spread: Float[Array, " T"]
    noise: Float[Array, " T"]
    shape: Float[Array, " T"]
    pit: Float[Array, " T"]

    def chances(self) -> Float[Array, " T"]:
        return self.pit


class LinearCarry(NamedTuple):
    joint: Annotated[Belief, "own axes"]
    """Of the states and `u`."""


def _bayes_linear(
    span: Span,
    params: Params,
    law: QuantileLaw,
    latent_variance: Real,
    last: Belief | None,
    carry: LinearCarry | None,
    *,
    smoothing: bool,
) -> Pass:
    space, smoothed = assemble(span.template, params), None
    filtered = bayes_linear(space, law, span.y, span.size, latent_variance, carry and carry.joint)
    predictive, joint, (y, seen) = filtered.outputs, filtered.last, fill_missing(span.y)
    log_density = jnp.where(seen, predictive.log_density(y), 0)
    online = LinearOnline(*predictive[:2], log_density, *predictive[2:], predictive.cdf(y))
    if smoothing:
        F, (mean, cov) = jnp.broadcast_to(space.F, (len(y), space.size)), smooth_states(filtered)
        signal = (F * mean[:, :-1]).sum(1), (F[:, :, None] * cov[:, :-1, :-1] * F[:, None, :]).sum((1, 2))
        smoothed = SiteSmooth(*signal, *sites_of(filtered.trace), system=changes(space, filtered.space))
    own = Belief(joint.m[:-1], joint.C[:-1, :-1], joint.noise[:-1, :-1], joint.hold)
    return Pass(online, own, LinearCarry(joint), smoothed)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearPosterior(Posterior):
    carry: LinearCarry
    online: LinearOnline | None = None
    smooth: SiteSmooth | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BayesLinear(SiteEngine, SequentialEngine):
    latent_variance: float | None = option(within(0, ends="[)"))

    name: ClassVar[str] = "bayes_linear"
    record: ClassVar[type[LinearPosterior]] = LinearPosterior
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.EVIDENCE})
    takes: ClassVar[frozenset[str]] = frozenset({"scale_prior"})

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return issubclass(family, AlFamily)

    @property
    def filters_plainly(self) -> bool:
        return False

    def is_sensitive(self, family: Family) -> bool:
        """It is linear in y, whatever the scale."""
        return True

    def kernel(self) -> Callable[..., Pass]:
        return _bayes_linear

    def settings(self, job: Job) -> float:
        return self.latent_variance or 0.0

    def fit(self, jobs: Sequence[Job]) -> list[Posterior]:
        if jobs[0].free.scale:
            tasks = [(job.problem.whole, job.params, job.law, self.settings(job), job.scale_priors) for job in jobs]
            scales = jobs[0].problem.placement.map(_map_scale, tasks)
            jobs = [replace(job, law=job.law.with_parameters({SCALE: s})) for job, s in zip(jobs, scales, strict=True)]
        return self.filtered(jobs)
