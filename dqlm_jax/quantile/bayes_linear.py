"""The sequential Bayes linear approximation (Gonçalves et al., section 3.2).

The state gains `u = log U`, a random walk, and `y = F'θ + A σ U + σ sqrt(B U) z` is linearised in it. The
scale is σ = φ^(-1/2), and covariances are kept in absolute units, which settles the powers of φ.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.distributions import ngal
from dqlm_jax.quantile.laws import QuantileLaw, ScalePriors
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.filter import Filtered, Update, forward
from dqlm_jax.statespace.space import Belief, StateSpace, Step

_MAP_POINTS = 2000  # the density is a quadrature, so a long series is thinned to about this many for the MAP


class Predictive(NamedTuple):
    """One step ahead: the quantile's moments, and the NGAL law of the observation (Theorem 3.3)."""

    mean: Array
    variance: Array
    loc: Array
    drift: Array
    spread: Array
    noise: Array
    shape: Array

    def log_density(self, y: Array) -> Array:
        return ngal.log_density(y - self.loc, *self[3:])

    def cdf(self, y: Array) -> Array:
        return ngal.cdf(y - self.loc, *self[3:])


def _expected_latent(belief: Belief) -> Array:
    """The mean of `U = exp(u)` (Lemma 3.2)."""
    return jnp.exp(jnp.clip(belief.m[-1] + belief.C[-1, -1] / 2, -12, 12))


class _Linearisation(NamedTuple):
    def evolve(self, step: Step, m: Array, constants: None, drift: Array) -> Step:
        return step

    def observe(self, step: Step, belief: Belief, constants: None, drift: Array) -> Step:
        slope = drift * _expected_latent(belief)
        return step._replace(F=step.F.at[-1].set(slope), offset=slope * (1 - belief.m[-1]))


def _augmented(space: StateSpace, latent_variance: Array, drift: Array) -> StateSpace:
    """The system with `u` last. Its prior N(-1/2, 1) makes `U` close to a standard exponential."""

    def vector(x: Array, value: float = 0.0) -> Array:
        return None if x is None else jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)], constant_values=value)

    def matrix(A: Array, corner: Array = 0.0) -> Array:
        return None if A is None else jnp.pad(A, [(0, 0)] * (A.ndim - 2) + [(0, 1)] * 2).at[..., -1, -1].set(corner)

    return replace(
        space,
        F=vector(space.F),
        G=matrix(space.G, 1.0),
        W=matrix(space.W, latent_variance),
        m0=vector(space.m0, -0.5),
        C0=matrix(space.C0, 1.0),
        discount=matrix(space.discount),
        ceiling=vector(space.ceiling, 1.0),
        drift=vector(space.drift),
        bends=_Linearisation(),
        inputs=(None, drift),
    )


def bayes_linear(
    space: StateSpace, law: QuantileLaw, y: Array, size: Array, latent_variance: Array, start: Belief | None = None
) -> Filtered:
    """The filter of Theorem 3.4 over the augmented state. Its outputs are a `Predictive`."""
    y, seen = fill_missing(y)
    drift, spread = law.mixture.A * law.scale * size, law.mixture.B * (law.scale * size) ** 2
    F = jnp.broadcast_to(space.F, (len(y), space.size))

    def rule(carry: None, prior: Belief, f: Array, q: Array, row: tuple[Array, ...]) -> tuple[Any, Update]:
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


def map_scale(
    space: StateSpace, law: QuantileLaw, y: Array, size: Array, latent_variance: Array, priors: ScalePriors
) -> Array:
    """The scale that maximises equation 3.10, by golden-section search within a factor 50 of `law.scale`."""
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
        trial = best + 0.381966 * (far - best)
        new = log_posterior(trial)
        better = new > value
        return tuple(jnp.where(better, a, b) for a, b in ((best, trial), (far, near), (trial, best), (new, value)))

    centre = jnp.log(law.scale)
    first = (centre - 8, centre + 4, centre - 4.5, jnp.asarray(-jnp.inf, y.dtype))
    return jnp.exp(lax.fori_loop(0, 22, narrow, first)[2])
