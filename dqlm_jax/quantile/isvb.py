"""Importance-sampling variational Bayes (Barata et al., Algorithm 2).

The posterior is factorised as r(θ) r(σ, γ) r(v) r(s). The factor r(σ, γ) depends on the data through six
sums, and is handled by importance sampling around its mode with fixed points, so that the whole iteration
is a deterministic map and can converge.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.fixed_point import Iterate, Solution, solve
from dqlm_jax.distributions import exal
from dqlm_jax.distributions.special import truncated_moments
from dqlm_jax.quantile.laws import QuantileLaw, ScalePriors, skewness_from, skewness_log_prior
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, smooth
from dqlm_jax.statespace.space import Belief, Sites, StateSpace, initial

PARTICLES = 233  # a Fibonacci number, so that the points form an even lattice
_LATENT_ROUNDS = 2
_REHEARSED = 1000


class Particles(NamedTuple):
    scale: Array
    skewness: Array
    weight: Array


class Posterior(NamedTuple):
    smoothed: Smoothed
    sites: Sites
    last: Belief
    particles: Particles


def _terms(scale: Array, law: exal.Mixture) -> Array:
    """The functions of (σ, γ) that the expected log joint density is linear in, on the last axis."""
    A, B, c = law.A, law.B, law.shift
    terms = [1 / (scale * B), c / B, c**2 * scale / B, A / (scale * B), c * A / B, (2 + A**2 / B) / scale]
    return jnp.stack(jnp.broadcast_arrays(*terms), axis=-1)


def _lattice(dtype: Any) -> Array:
    index = np.arange(PARTICLES)
    normal = np.array([NormalDist().inv_cdf((k + 0.5) / PARTICLES) for k in index])
    return jnp.asarray(np.stack([normal, normal[(144 * (index - PARTICLES // 2) + PARTICLES // 2) % PARTICLES]]), dtype)


def _importance_sample(
    sums: Array, count: Array, law: QuantileLaw, free: Array, priors: ScalePriors, bounds: Any
) -> Particles:
    """Weighted points for r(σ, γ). Its log density is the log prior - T/2 log(σ³ B) - sums · terms / 2."""

    def point(u: Array, z: Array) -> tuple[Array, Array, Array]:
        """At unconstrained skewness `u`: the scale `z` sds from its conditional mode, and the log density."""
        skewness = jnp.zeros_like(u)
        if law.skewness is not None:
            skewness = jnp.where(free[1], skewness_from(u, bounds), law.skewness)
        mixture = QuantileLaw(law.quantile, law.scale, None if law.skewness is None else skewness).mixture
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

    line = jnp.linspace(-1, 1, 41, dtype=sums.dtype)

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Moments on a grid give the next grid, which ends up spanning five sds on each side."""
        grid = state[0] + 5 * state[1] * line
        weight = jax.nn.softmax(point(grid, 0 * grid)[2])
        centre = (weight * grid).sum()
        return centre, jnp.sqrt((weight * (grid - centre) ** 2).sum() + (state[1] / 10) ** 2)

    centre, width = jnp.zeros((), sums.dtype), jnp.full((), 2.4, sums.dtype)
    if law.skewness is not None:
        centre, width = lax.fori_loop(0, 6, zoom, (centre, width))
    z = _lattice(sums.dtype)
    scale, skewness, value = point(centre + 1.2 * width * z[0], 1.2 * z[1])
    return Particles(scale, skewness, jax.nn.softmax(value + 0.5 * (z**2 * free[::-1, None]).sum(0)))


class _Latents(NamedTuple):
    inverse_v: Array
    s: Array
    s_square: Array

    def updated(self, m: Array, residual: Array, variance: Array, skewed: bool) -> _Latents:
        """The moments of r(s), then of r(v). `m` holds the expectations of `_terms`."""
        _, s, s_square = self
        if skewed:
            sd = lax.rsqrt(m[2] * self.inverse_v + 1)
            mean, spread = truncated_moments(-sd * (residual * self.inverse_v * m[1] - m[4]))
            # Without the barrier, XLA computes these again inside every sum that uses them.
            s, s_square = lax.optimization_barrier((sd * mean, sd**2 * (spread + mean**2)))
        chi = m[0] * (residual**2 + variance) - 2 * m[1] * s * residual + m[2] * s_square
        return _Latents(jnp.sqrt(m[5] / jnp.maximum(chi, 0.01 * m[0] * variance)), s, s_square)

    def sums(self, m: Array, residual: Array, variance: Array, weight: Array) -> Array:
        inverse_v, s, s_square = self
        rows = [(residual**2 + variance) * inverse_v, -2 * residual * s * inverse_v, s_square * inverse_v]
        return jnp.stack([(weight * row).sum() for row in (*rows, -2 * residual, 2 * s, 1 / inverse_v + 1 / m[5])])

    def pull(self, m: Array) -> tuple[Array, Array]:
        """Each site's precision, and that times how far below y its mean lies."""
        return self.inverse_v * m[0], self.inverse_v * m[1] * self.s + m[3]

    @staticmethod
    def first(m: Array, residual: Array, variance: Array) -> _Latents:
        return _Latents(lax.rsqrt(m[0] / m[5] * (residual**2 + variance)), 0 * residual, 0 * residual)


def isvb(
    space: StateSpace,
    law: QuantileLaw,
    y: Array,
    size: Array,
    free: Array,
    priors: ScalePriors,
    tolerance: Array,
    max_iterations: Array,
) -> Solution:
    """Coordinate ascent from the scale and skewness of `law`; `free` marks which of the two are estimated."""
    start = smooth(assimilate(space, QuantileLaw(law.quantile, law.scale), y, size))
    y, seen = fill_missing(y)
    counted, skewed = seen.astype(y.dtype), law.skewness is not None
    count, bounds = counted.sum(), exal.bounds(law.quantile) if skewed else None

    def hyper(sums: Array) -> tuple[Array, Particles]:
        particles = _importance_sample(sums, count, law, free, priors, bounds)
        mixture = exal.mixture(particles.skewness, law.quantile) if skewed else law.mixture
        return (particles.weight[:, None] * _terms(particles.scale, mixture)).sum(0), particles

    def update(x: tuple[Array, ...], previous: Posterior) -> Iterate:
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
        return Iterate(new, weight, error, record, Posterior(smoothed, sites, filtered.last, particles))

    def admissible(mixed: Any, plain: Any) -> Any:
        m = mixed[3]
        valid = (m[0] > 0) & (m[5] > 0) & (m[2] >= 0) & (m[0] * m[2] >= 0.99 * m[1] ** 2)
        return jax.tree.map(lambda a, b: jnp.where(valid, a, b), mixed, plain)

    m, mean, variance = _terms(law.scale, law.mixture), start.mean, start.variance / size**2
    if skewed and len(y) > 4 * _REHEARSED:
        # The skewness takes most of the iterations to travel. On a long series it first does so cheaply,
        # on a sample of the times, with one common shift in place of the smoother.
        rows = (np.arange(_REHEARSED) * 0.618034 % 1 * len(y)).astype(int)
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
        _, m, shift = lax.fori_loop(0, 80, rehearse, (few, m, jnp.zeros((), y.dtype)))
        mean = mean + shift
    residual = (y - mean) / size
    latents = lax.fori_loop(
        0, 4, lambda _, x: x.updated(m, residual, variance, skewed), _Latents.first(m, residual, variance)
    )
    even = jnp.ones(PARTICLES, y.dtype)
    blank = Posterior(start, Sites(0 * y, 0 * y), initial(space), Particles(even, even, even))
    first = (mean, jnp.log(start.variance), jnp.log(latents.inverse_v), m)
    return solve(update, first, blank, tolerance, max_iterations, records=2, project=admissible, begin=3.0)
