"""The loop of expectation propagation: each site matches the exact moments of its cavity times its likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.fixed_point import Iterate, Solution, solve
from dqlm_jax.distributions import exal
from dqlm_jax.distributions.special import log
from dqlm_jax.families.common.quantile import QuantileLaw, skewness_from, skewness_to
from dqlm_jax.statespace.assimilate import Law, assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import Smoothed, smooth
from dqlm_jax.statespace.space import Belief, Sites, StateSpace, initial, matching_site, site_update
from dqlm_jax.tuning.calibration import calibrated_scale, likelihood_step

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_CALIBRATIONS = 25
"""The scale is held after this many rounds. Under heavy ties the density that sets it has no stable value."""
_DAMPING = 0.7
"""All sites move at once, and neighbours would overshoot together on a full step."""
_ACCELERATE_FROM = 0.5
"""Only once the path moves by under this many sds is the map near enough linear to extrapolate."""
_LEAST_PRECISION, _LONGEST_LEAP = 0.25, 0.5
"""An extrapolation keeps this share of each plain precision, and stays that near the plain log scale and skewness."""
_MOST_MOVE = 1e6
"""The first round is measured against a blank, and must not count as a breakdown."""

Point = tuple[Array, Array, Array]
"""The sites' precisions and shifts, then the log scale and unconstrained skewness."""


Last = TypeVar("Last")
AnyLaw = TypeVar("AnyLaw", bound=Law)


class Pass(NamedTuple, Generic[Last]):
    """What a smoother makes of some sites."""

    smoothed: Smoothed
    f: Float[Array, "T *N"]
    q: Float[Array, "T *N"]
    """The sites' evidence is the product of their masses under `N(f, q)`, times `exp(rest)`."""
    rest: Real
    last: Last


class Start(NamedTuple, Generic[Last]):
    """First sites, rough moments of the signal, and anything of the shape of a pass's `last`."""

    sites: Sites
    mean: Float[Array, "T *N"]
    variance: Float[Array, "T *N"]
    last: Last


class Approximation(NamedTuple, Generic[Last, AnyLaw]):
    smoothed: Smoothed
    sites: Sites
    last: Last
    law: AnyLaw
    log_evidence: Float[Array, ""]
    rounds: Int[Array, ""]


def site_mass(
    sites: Sites, centre: Float[Array, "T *N"], f: Float[Array, "T *N"], q: Float[Array, "T *N"]
) -> Float[Array, "T *N"]:
    """`log ∫ N(x; f, q) site(x) dx` for sites scaled to 1 at `centre`, which keeps the terms small."""
    precision, d = sites.precision, f - centre
    slope = sites.shift - precision * centre
    g = site_update(Sites(precision, slope), d, q)[0]
    return 0.5 * (g * d + (slope * d + slope**2 * q) / (1 + precision * q) - log(1 + precision * q))


def expectation_propagation(
    space: StateSpace,
    law: AnyLaw,
    y: Float[Array, "T *N"],
    size: Float[Array, "T *N"],
    free: Bool[Array, " 2"],
    floor: Real,
    tolerance: Real,
    max_iterations: Int[Array, ""],
) -> tuple[Solution[Approximation[Belief, AnyLaw]], StateSpace]:
    """`settle` on the core's smoother, starting from one pass of the filter.

    Also returns the system that was used, which for a nonlinear model is linearised along that first pass.
    """
    first = assimilate(space, law, y, size)
    space, (f, q, _, g, h) = first.space, first.trace

    def smoother(sites: Sites) -> Pass[Belief]:
        filtered = filter_sites(space, sites, ~jnp.isnan(y))
        return Pass(smooth(filtered), filtered.trace.f, filtered.trace.q, 0.0, filtered.last)

    start = Start(matching_site(f, q, g, h), f + q * g, q, initial(space))
    return settle(smoother, start, law, y, size, free, floor, tolerance, max_iterations), space


def _point(law: Law, bounds: tuple[Real, Real], zero: Array) -> Array:
    if not isinstance(law, QuantileLaw):
        return jnp.stack([zero, zero])
    return jnp.stack([jnp.log(law.scale), zero if law.skewness is None else skewness_to(law.skewness, bounds)])


def settle(
    smoother: Callable[[Sites], Pass[Last]],
    start: Start[Last],
    law: AnyLaw,
    y: Float[Array, "T *N"],
    size: Float[Array, "T *N"],
    free: Bool[Array, " 2"],
    floor: Real,
    tolerance: Real,
    max_iterations: Int[Array, ""],
    usable: Real | None = None,
) -> Solution[Approximation[Last, AnyLaw]]:
    """Update all sites at once until the posterior settles.

    For a quantile, `free` says whether the scale and the skewness are estimated on the way: the AL scale by
    calibration, down to `floor`, and the exAL's pair by the evidence. Any other law is held. `usable` is
    as for `solve`.
    """
    y, seen = fill_missing(y)
    count, zero = jnp.maximum(seen.sum(), 1).astype(y.dtype), jnp.zeros((), y.dtype)
    skewed = isinstance(law, QuantileLaw) and law.skewness is not None
    bounds = exal.bounds(law.quantile) if isinstance(law, QuantileLaw) and skewed else (-jnp.inf, jnp.inf)
    # Shifts are iterated about this path, which decouples them from the precisions.
    anchor = start.mean

    def law_at(point: Array) -> AnyLaw:
        if not isinstance(law, QuantileLaw):
            return law
        scale = jnp.where(free[0], jnp.exp(point[0]), law.scale)
        if law.skewness is None:
            return replace(law, scale=scale)
        return replace(law, scale=scale, skewness=jnp.where(free[1], skewness_from(point[1], bounds), law.skewness))

    def law_step(current: Law, mean: Array, variance: Array, rounds: Array) -> tuple[Array, Real, Array]:
        """Given the cavities: the move of the point, that of the path along with it, and what the trace shows."""
        if not isinstance(current, QuantileLaw):
            return jnp.stack([zero, zero]), 0, jnp.stack([zero, zero])
        if skewed:
            step, shift = lax.cond(
                free.any(),
                lambda: likelihood_step(current, bounds, free, y, seen, mean, variance, size),
                lambda: (jnp.stack([zero, zero]), zero),
            )
        else:
            scale = lax.cond(
                free[0] & (rounds < _CALIBRATIONS),
                lambda: calibrated_scale(
                    (y - mean) / size, variance / size**2, seen, current.quantile, current.scale, floor
                ),
                lambda: current.scale,
            )
            step, shift = jnp.log(scale / current.scale) * jnp.array([1, 0], y.dtype), 0
        step = jnp.stack([jnp.maximum(step[0], jnp.log(floor / current.scale) * free[0]), step[1]])
        return step, shift, jnp.stack([current.scale, zero if current.skewness is None else current.skewness])

    def packed(sites: Sites, point: Array) -> Point:
        return jnp.where(seen, sites.precision, 0), jnp.where(seen, sites.shift - sites.precision * anchor, 0), point

    def update(x: Point, previous: Approximation[Last, AnyLaw]) -> Iterate[Point, Approximation[Last, AnyLaw]]:
        sites, point = Sites(x[0], x[1] + x[0] * anchor), x[2]
        found, current = smoother(sites), law_at(point)
        mean, variance, cavity_mean, cavity_variance = found.smoothed
        step, shift, record = law_step(current, cavity_mean, cavity_variance, previous.rounds)
        tilt = law_at(point + step).tilt(y, cavity_mean + shift, cavity_variance, size)
        target = matching_site(cavity_mean + shift, cavity_variance, tilt.score, tilt.curvature)

        def rms(values: Array) -> Array:
            return jnp.sqrt(jnp.where(seen, values, 0).sum() / count)

        # Converged means that the posterior has stopped moving, and that it has the tilted moments.
        moved = rms(
            (mean - previous.smoothed.mean) ** 2 / variance + (1 - previous.smoothed.variance / variance) ** 2 / 4
        )
        mismatch = rms((cavity_mean + cavity_variance * tilt.score - mean) ** 2 / variance)
        error = jnp.maximum(jnp.maximum(jnp.minimum(moved, _MOST_MOVE), mismatch), jnp.abs(step).max())
        masses = site_mass(sites, mean, found.f, found.q)
        masses = masses - site_mass(sites, mean, cavity_mean, cavity_variance) + tilt.log_density
        evidence = jnp.where(seen, masses, 0).sum() + found.rest
        posterior = Approximation(found.smoothed, sites, found.last, current, evidence, previous.rounds + 1)
        influence = jnp.sqrt(1 + (sites.precision * variance).sum())
        return Iterate(
            packed(target, point + step), (variance, jnp.sqrt(variance), influence), error, record, posterior
        )

    def admissible(mixed: Point, plain: Point) -> Point:
        law = jnp.clip(mixed[2], plain[2] - _LONGEST_LEAP, plain[2] + _LONGEST_LEAP)
        return jnp.maximum(mixed[0], _LEAST_PRECISION * plain[0]), mixed[1], law

    blank = Smoothed(anchor, start.variance, anchor, start.variance)
    return solve(
        update,
        packed(start.sites, _point(law, bounds, zero)),
        Approximation(blank, start.sites, start.last, law, zero, jnp.int32(0)),
        tolerance,
        max_iterations,
        records=2,
        damping=_DAMPING,
        project=admissible,
        begin=_ACCELERATE_FROM,
        usable=usable,
    )
