"""Expectation propagation: each site matches the exact moments of its cavity times its likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.fixed_point import Iterate, Solution, solve
from dqlm_jax.distributions import exal
from dqlm_jax.quantile.calibration import calibrated_scale, likelihood_step
from dqlm_jax.quantile.laws import QuantileLaw, skewness_from, skewness_to
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, smooth
from dqlm_jax.statespace.space import Belief, Sites, StateSpace, initial, matching_site, site_update

_CALIBRATIONS = 25
"""The scale is held after this many rounds. Under heavy ties the density that sets it has no stable value."""


class Posterior(NamedTuple):
    smoothed: Smoothed
    sites: Sites
    last: Belief
    law: QuantileLaw
    log_evidence: Array
    rounds: Array


def _site_mass(sites: Sites, centre: Array, f: Array, q: Array) -> Array:
    """`log ∫ N(x; f, q) site(x) dx` for sites scaled to 1 at `centre`, which keeps the terms small."""
    precision, d = sites.precision, f - centre
    slope = sites.shift - precision * centre
    g = site_update(Sites(precision, slope), d, q)[0]
    return 0.5 * (g * d + (slope * d + slope**2 * q) / (1 + precision * q) - jnp.log1p(precision * q))


def expectation_propagation(
    space: StateSpace,
    law: QuantileLaw,
    y: Array,
    size: Array,
    free: Array,
    floor: Array,
    tolerance: Array,
    max_iterations: Array,
) -> tuple[Solution, StateSpace]:
    """Update all sites at once until the posterior settles, starting from one pass of the filter.

    `free` says whether the scale and the skewness are estimated on the way: the AL scale by calibration,
    down to `floor`, and the exAL's pair by the evidence. Also returns the system that was used, which
    for a nonlinear model is linearised along that first pass.
    """
    first = assimilate(space, law, y, size)
    space, (f, q, _, g, h) = first.space, first.trace
    y, seen = fill_missing(y)
    count = jnp.maximum(seen.sum(), 1).astype(y.dtype)
    skewed = law.skewness is not None
    bounds = exal.bounds(law.quantile) if skewed else (-jnp.inf, jnp.inf)
    # Shifts are iterated about this path, which decouples them from the precisions.
    anchor = f + q * g

    def law_at(point: Array) -> QuantileLaw:
        scale = jnp.where(free[0], jnp.exp(point[0]), law.scale)
        if not skewed:
            return replace(law, scale=scale)
        return replace(law, scale=scale, skewness=jnp.where(free[1], skewness_from(point[1], bounds), law.skewness))

    def packed(sites: Sites, point: Array) -> tuple[Array, Array, Array]:
        return jnp.where(seen, sites.precision, 0), jnp.where(seen, sites.shift - sites.precision * anchor, 0), point

    def update(x: tuple[Array, Array, Array], previous: Posterior) -> Iterate:
        sites, point = Sites(x[0], x[1] + x[0] * anchor), x[2]
        filtered = filter_sites(space, sites, seen)
        smoothed = mean, variance, cavity_mean, cavity_variance = smooth(filtered)
        current = law_at(point)
        if skewed:
            step, shift = lax.cond(
                free.any(),
                lambda: likelihood_step(current, bounds, free, y, seen, cavity_mean, cavity_variance, size),
                lambda: (jnp.zeros_like(point), jnp.zeros_like(point[0])),
            )
        else:
            scale = calibrated_scale(
                (y - cavity_mean) / size, cavity_variance / size**2, seen, law.quantile, current.scale, floor
            )
            step, shift = (
                jnp.log(scale / current.scale) * jnp.array([1, 0], y.dtype) * free * (previous.rounds < _CALIBRATIONS),
                0,
            )
        step = step.at[0].max(jnp.log(floor / current.scale) * free[0])
        tilt = law_at(point + step).tilt(y, cavity_mean + shift, cavity_variance, size)
        target = matching_site(cavity_mean + shift, cavity_variance, tilt.score, tilt.curvature)

        def rms(values: Array) -> Array:
            return jnp.sqrt(jnp.where(seen, values, 0).sum() / count)

        # Converged means that the posterior has stopped moving, and that it has the tilted moments.
        moved = rms(
            (mean - previous.smoothed.mean) ** 2 / variance + (1 - previous.smoothed.variance / variance) ** 2 / 4
        )
        mismatch = rms((cavity_mean + cavity_variance * tilt.score - mean) ** 2 / variance)
        error = jnp.maximum(jnp.maximum(jnp.minimum(moved, 1e6), mismatch), jnp.abs(step).max())
        masses = _site_mass(sites, mean, filtered.trace.f, filtered.trace.q)
        masses = masses - _site_mass(sites, mean, cavity_mean, cavity_variance) + tilt.log_density
        posterior = Posterior(
            smoothed, sites, filtered.last, current, jnp.where(seen, masses, 0).sum(), previous.rounds + 1
        )
        influence = jnp.sqrt(1 + (sites.precision * variance).sum())
        record = jnp.stack([current.scale, current.skewness if skewed else 0 * current.scale])
        return Iterate(
            packed(target, point + step), (variance, jnp.sqrt(variance), influence), error, record, posterior
        )

    def admissible(mixed: Any, plain: Any) -> Any:
        return jnp.maximum(mixed[0], 0.25 * plain[0]), mixed[1], jnp.clip(mixed[2], plain[2] - 0.5, plain[2] + 0.5)

    sites = matching_site(f, q, g, h)
    point = jnp.stack([jnp.log(law.scale), skewness_to(law.skewness, bounds) if skewed else 0 * law.scale])
    blank = Posterior(Smoothed(anchor, q, f, q), sites, initial(space), law, jnp.zeros((), y.dtype), jnp.int32(0))
    solution = solve(
        update,
        packed(sites, point),
        blank,
        tolerance,
        max_iterations,
        records=2,
        damping=0.7,
        project=admissible,
        begin=0.5,
    )
    return solution, space
