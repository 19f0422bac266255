"""Expectation propagation as a differentiable function of the system, the law and the data."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import number, whole
from dqlm_jax.base.fixed_point import Solution
from dqlm_jax.base.implicit import fixed_at, stationary_in
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import pytree
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.engines.common.propagation import Approximation, Pass, Start, settle, site_mass
from dqlm_jax.statespace.assimilate import Law, assimilate
from dqlm_jax.statespace.augmented import smooth_augmented
from dqlm_jax.statespace.smoother import Smoothed
from dqlm_jax.statespace.space import Sites, StateSpace, matching_site, site_update

MOST_ITERATIONS, _MOST = 1000, 2**31 - 1
"""Some twenty are usual, but steps that circled are shortened, and then take hundreds. The second fills the counter."""
_DOUBLE_TOLERANCES, _SINGLE_TOLERANCES = (1e-10, 1e-8), (1e-5, 0.005)
"""In posterior sds: the move at which the loop stops, and one that will do if rounding allows no less. The first is
so far under a fit's because finite differences divide it by their step."""


class Stopping(NamedTuple):
    tolerance: Real
    usable: Real
    max_iterations: Array

    @staticmethod
    def of(tolerance: float | None = None, max_iterations: int = MOST_ITERATIONS) -> Stopping:
        usual, usable = _DOUBLE_TOLERANCES if jnp.result_type(float) == jnp.float64 else _SINGLE_TOLERANCES
        tolerance = usual if tolerance is None else number("tolerance", tolerance, 0)
        return Stopping(tolerance, usable, np.asarray(whole("max_iterations", max_iterations, 1, _MOST), np.int32))


class Smoothing(NamedTuple):
    """The quantile at each time given all the data, and for each series the evidence and how the loop ended."""

    mean: Array
    variance: Array
    log_evidence: Array
    converged: Array
    iterations: Array


@pytree
class _Held(Law):
    """The loop then carries no code to estimate the law's parameters."""

    law: Law

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        return self.law.tilt(y, f, q, size)

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        return self.law.log_prob(y, signal, size)


class _Inputs(NamedTuple):
    space: StateSpace
    law: Law
    y: Array
    size: Array
    seen: Array
    found: Smoothed
    """What the loop ended at, as constants. A point holds the cavities relative to these, which gives all one scale."""

    def point(self, mean: Array, variance: Array) -> Array:
        _, _, centre, unit = self.found
        return jnp.stack([(mean - centre) / jnp.sqrt(unit), variance / unit - 1])

    def cavity(self, point: Array) -> tuple[Array, Array]:
        _, _, centre, unit = self.found
        return centre + jnp.sqrt(unit) * point[0], unit * (1 + point[1])

    def sites(self, point: Array) -> Sites:
        f, q = self.cavity(point)
        _, score, curvature = self.law.tilt(self.y, f, q, self.size)
        return matching_site(f, q, jnp.where(self.seen, score, 0), jnp.where(self.seen, curvature, 0))


def _step(point: Array, inputs: _Inputs) -> Array:
    return inputs.point(*smooth_augmented(inputs.space, inputs.sites(point), inputs.seen).smoothed[2:])


def _evidence(held: tuple[Array, Sites | None], inputs: tuple[_Inputs, Sites | None]) -> Array:
    """The sites are in one of the two arguments."""
    (space, law, y, size, seen, found), cavity = inputs[0], inputs[0].cavity(held[0])
    sites = narrowed(held[1] or inputs[1], Sites)
    _, f, q, rest = smooth_augmented(space, sites, seen)
    masses = site_mass(sites, found.mean, f, q) - site_mass(sites, found.mean, *cavity)
    return rest + jnp.where(seen, masses + law.tilt(y, *cavity, size).log_density, 0).sum()


def _settled(
    space: StateSpace, law: Law, y: Array, size: Array, stopping: Stopping
) -> Solution[Approximation[None, _Held]]:
    """A fit's smoother would do for a fit's tolerance. Under a vague prior it has too few digits for this one."""

    def smoother(sites: Sites) -> Pass[None]:
        return Pass(*smooth_augmented(space, sites, ~jnp.isnan(y)), None)

    (f, q, _, g, h), (tolerance, usable, most) = assimilate(space, law, y, size).trace, stopping
    start = Start(matching_site(f, q, g, h), f + q * g, q, None)
    return settle(smoother, start, _Held(law), y, size, jnp.zeros(2, bool), 0.0, tolerance, most, usable)


def _moving_as(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`, which equals it but for rounding."""
    return value + (other - lax.stop_gradient(other))


def propagated(space: StateSpace, law: Law, y: Array, size: Array, stopping: Stopping) -> Smoothing:
    """The signal's moments and the evidence at EP's fixed point, for one series.

    The evidence is stationary in the cavities and the sites, so its gradient takes one filter pass and no linear
    system. Under a discount the sites also set the evolution noise, and then it does take one.
    """
    if space.bends is not None:
        space = assimilate(space, law, y, size).space
    solution = _settled(*lax.stop_gradient((space, law, y, size)), stopping)
    found, (y, size, seen) = solution.output.smoothed, _filled(y, size)
    inputs = _Inputs(space, law, y, size, seen, found)
    point = fixed_at(_step, inputs.point(found.cavity_mean, found.cavity_variance), inputs)
    (f, q), sites = inputs.cavity(point), inputs.sites(point)
    if space.discount is None and space.inflation is None:
        evidence = stationary_in(_evidence, (point, sites), (inputs, None))
    else:
        evidence = stationary_in(_evidence, (point, None), (inputs, sites))
    return Smoothing(
        _moving_as(found.mean, f + q * site_update(sites, f, q)[0]),
        _moving_as(found.variance, q / (1 + sites.precision * q)),
        evidence,
        solution.converged,
        solution.iterations,
    )


def _filled(y: Array, size: Array) -> tuple[Array, Array, Array]:
    """With an observed pair in each gap, and where it was observed. A NaN that is masked later spoils a gradient."""
    seen = ~jnp.isnan(y)
    y, size = (jnp.where(seen, x, lax.stop_gradient(jnp.where(seen.any(), x[seen.argmax()], 1))) for x in (y, size))
    return y, size, seen
