"""Choose a joint model's hyperparameters by its evidence, at a cost that does not grow with the number of series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.engines.common.propagation import site_mass
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.symmetric import GaussianLaw
from dqlm_jax.joint.design import BASIS, DIFFUSION, DRIFT, LENGTH, REST, Copies, Design, Seating
from dqlm_jax.joint.levels import Level
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.multivariate.basis import SpatialBasis, matern, missed
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.coupled import assimilate, filter_sites
from dqlm_jax.statespace.coupled_smoother import evidence_terms
from dqlm_jax.statespace.smoother import Smoothed
from dqlm_jax.statespace.space import Sites

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_WIDTH, _REACH = 4.0, 3
"""The sd of a penalty about each first guess, on the log scale, which only keeps it finite; and how many it may go."""
_STEPS, _PATIENCE, _GAIN = 60, 3, 0.15
"""The search ends after the first figure of steps, or once the second figure of them gain under that many nats."""
_JITTER = 1e-6
"""Lets two sites be in one place."""
_MOST_VALUES = 20_000
"""Enough for a law's one parameter."""


class Unknown(NamedTuple):
    """A hyperparameter's first guess and limits, in its own units."""

    guess: Array
    low: Array | float | None = None
    high: Array | float | None = None
    information: float = 1.0
    """Roughly, the curvature of the log evidence in it. It only scales the search."""
    unit: float | None = None
    """For one that may take either sign, how large a value would be notable."""


class Tuned(NamedTuple):
    params: Params
    law: ObservationLaw
    log_evidence: float


def _constrained(free: Params, units: dict[Key, Array]) -> Params:
    return {key: x * units[key] if key in units else key.kind.constrained(x) for key, x in free.items()}


def _with_gradient(
    free: Params, units: dict[Key, Array], law: ObservationLaw, *more: object, objective: Callable[..., Array]
) -> tuple[tuple[Array, Params], Params]:
    def loss(free: Params) -> tuple[Array, Params]:
        values = _constrained(free, units)
        return -objective(
            {key: x for key, x in values.items() if key.owner}, law.with_parameters(values), *more
        ), values

    found: tuple[tuple[Array, Params], Params] = jax.value_and_grad(loss, has_aux=True)(free)
    return found


def maximised(
    objective: Callable[..., Array],
    unknown: dict[Key, Unknown],
    law: ObservationLaw,
    more: Sequence[object],
    placement: Placement,
    steps: int | None = None,
    start: Params | None = None,
) -> Tuned:
    """Of `objective(params, law, *more)`, by L-BFGS from `start` or else the guesses. If none is finite, it is -inf."""
    from scipy.optimize import Bounds, minimize

    keys, units = sorted(unknown), {key: np.asarray(own.unit) for key, own in unknown.items() if own.unit}
    shapes = [np.shape(unknown[key].guess) for key in keys]

    def vector(values: Sequence[Array | float | None]) -> Values:
        """On the real line, with NaN for what is absent."""
        each = (np.full(shape, np.nan if x is None else x) for x, shape in zip(values, shapes, strict=True))
        free = (x / units[key] if key in units else key.kind.free(x) for key, x in zip(keys, each, strict=True))
        return np.concatenate([np.ravel(x) for x in free])

    centre = vector([unknown[key].guess for key in keys])
    low = np.fmax(vector([unknown[key].low for key in keys]), centre - _REACH * _WIDTH)
    high = np.fmax(np.fmin(vector([unknown[key].high for key in keys]), centre + _REACH * _WIDTH), low)
    scale = np.repeat([unknown[key].information ** 0.5 for key in keys], [int(np.prod(shape)) for shape in shapes])
    best, losses = (np.inf, {key: unknown[key].guess for key in keys}), list[float]()

    def loss(point: Values) -> tuple[float, Values]:
        nonlocal best
        x = point / scale
        parts = np.split(x, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        free = {key: part.reshape(shape) for key, part, shape in zip(keys, parts, shapes, strict=True)}
        (value, values), slopes = placement.run(_with_gradient, free, units, law, *more, objective=objective)
        total = float(value + (((x - centre) / _WIDTH) ** 2).sum() / 2)
        slope = np.concatenate([np.ravel(slopes[key]) for key in keys]) + (x - centre) / _WIDTH**2
        if not np.isfinite([total, *slope]).all():
            # The line search then steps back.
            return (best[0] + abs(best[0]) + 1 if np.isfinite(best[0]) else 0.0), 0 * x
        best = (total, values) if total < best[0] else best
        return total, slope / scale

    def settled(intermediate_result: OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > _PATIENCE and losses[-1 - _PATIENCE] - losses[-1] < _GAIN:
            raise StopIteration

    first = centre if start is None else np.nan_to_num(vector([start.get(key, unknown[key].guess) for key in keys]))
    limits, options = Bounds(low * scale, high * scale), {"maxiter": steps or _STEPS, "ftol": 0, "maxcor": 20}
    minimize(
        loss,
        first.clip(low, high) * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        callback=settled,
        options=options,
    )
    return Tuned({key: x for key, x in best[1].items() if key.owner}, law.with_parameters(best[1]), -best[0])


def _under(design: Design, params: Params, sites: Array, basis: SpatialBasis | None) -> Design:
    """With the field's loadings at these hyperparameters: on the basis, or without one exact within each block."""
    if basis is None:
        places = sites.swapaxes(0, 1)
        near = matern(places, places, params[LENGTH], jnp) + _JITTER * jnp.eye(len(sites))[None]
        loadings, carried = jnp.linalg.cholesky(near).swapaxes(0, 1), None
    else:
        basis = basis.stretched(params[LENGTH], jnp)
        loadings, carried = basis.at(sites, jnp), basis.carried(params[DRIFT], params[DIFFUSION], jnp)

    def renewed(each: Copies) -> Copies:
        if each.role == REST:
            return replace(each, loadings=jnp.eye(len(sites))[:, None] * missed(loadings, jnp))
        moves = design.patterns[each.level].moves
        return replace(each, loadings=loadings, carried=carried if moves else None) if each.role == BASIS else each

    return replace(design, top=tuple(map(renewed, design.top)), own=tuple(map(renewed, design.own)))


def log_evidence(
    params: Params,
    law: ObservationLaw,
    given: Params,
    design: Design,
    y: Array,
    size: Array,
    sites: Array | None,
    basis: SpatialBasis | None,
) -> Array:
    params = given | params
    design = design if sites is None else _under(design, params, sites, basis)
    system = design.system(params, jnp.ones(len(design.patterns)))
    if system.top is None or not isinstance(law, GaussianLaw):
        return assimilate(system, law, y, size).pulls.log_density.sum()
    # These sites are known beforehand, so one time's need not be taken in turn.
    y, seen = fill_missing(y)
    precision = jnp.where(seen, 1 / law.noise_variance(y, size), 0)
    passed = filter_sites(system, exact := Sites(precision, precision * y), seen)
    f, rest = evidence_terms(passed)
    return jnp.where(seen, site_mass(exact, y, f, passed.pulls.q) + law.log_prob(y, y, size), 0).sum() + rest


def arguments(problem: JointProblem, levels: Sequence[Level], seating: Seating, on_basis: bool) -> tuple[object, ...]:
    """Those of `log_evidence` after the law."""
    space, design = problem.brief.space, Design.of(levels, problem.related, seating)
    sites, basis = None if space is None else space.sites[seating.seats], problem.basis if on_basis else None
    return problem.given, design, seating.seated(problem.y), seating.seated(problem.size, 1), sites, basis


def _left_out(params: Params, law: ObservationLaw, y: Array, f: Array, q: Array, size: Array) -> Array:
    return law.tilt(y, f, q, size).log_density.sum()


def law_about(problem: JointProblem, law: ObservationLaw, signal: Smoothed) -> ObservationLaw:
    """With its scale or shape the likeliest for each value given the others."""
    seen = np.argwhere(problem.seen)
    at = tuple(seen[np.random.default_rng(0).permutation(len(seen))[:_MOST_VALUES]].T)
    unknown = {key: Unknown(np.asarray(law.parameters()[key]), information=len(at[0])) for key in problem.family.tuned}
    more = [np.asarray(part)[at] for part in (problem.y, signal.cavity_mean, signal.cavity_variance, problem.size)]
    return maximised(_left_out, unknown, law, more, problem.options.placement).law if unknown else law
