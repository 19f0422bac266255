"""The forward pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec
from dqlm_jax.base.trees import select
from dqlm_jax.statespace.space import (
    Belief,
    Parts,
    Sites,
    StateSpace,
    Step,
    correct,
    initial,
    join_steps,
    predict,
    project,
    site_update,
    split_steps,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

Carry = TypeVar("Carry", covariant=True)
Output = TypeVar("Output", covariant=True)
Row = TypeVar("Row")
State = TypeVar("State")


class Update(NamedTuple, Generic[Output]):
    """How a rule wants one observation absorbed."""

    score: Float[Array, ""]
    curvature: Float[Array, ""]
    output: Output
    inflation: Float[Array, ""] | None = None
    """Multiplies the prior covariance first; the score and curvature then refer to the inflated prior."""


Rule: TypeAlias = Callable[[State, Belief, Array, Array, Row], tuple[State, Update[Output]]]
"""`rule(carry, prior, f, q, x) -> (carry, update)`, where `x` is this time's slice of the inputs."""


class Trace(NamedTuple):
    """All that the backward pass needs of each observation."""

    f: Float[Array, "T *N"]
    q: Float[Array, "T *N"]
    k: Float[Array, "T *N p"]
    g: Float[Array, "T *N"]
    h: Float[Array, "T *N"]


class Filtered(NamedTuple, Generic[Carry, Output]):
    space: StateSpace
    """The system that was filtered: for a nonlinear model, its linearisation along the way."""
    trace: Trace
    last: Belief
    carry: Carry
    outputs: Output
    a: Float[Array, "T p"]
    R: Float[Array, "T p p"]
    noise: Float[Array, "T p p"]
    """Under `jit`, the three histories `a`, `R` and `noise` cost nothing unless they are used."""


def forward(
    space: StateSpace,
    rule: Rule[State, Row, Output],
    inputs: Row,
    observed: Bool[Array, "T *N"],
    carry: State,
    start: Belief | None = None,
) -> Filtered[State, Output]:
    """Filter from `start` (by default the prior), asking `rule` what each observation does."""
    transition, constant, varying = split_steps(space)
    bends, (bend_constants, bend_inputs) = space.bends, space.inputs or (None, None)

    def absorb(
        state: tuple[Belief, State], row: tuple[Array, Array | None, Row, Array]
    ) -> tuple[tuple[Belief, State], tuple[Trace, Output, Array | None]]:
        (belief, carry), (F, offset, x, seen) = state, row
        f, q, k = project(belief, F, offset)
        # A gradient works the rule out again, which costs less than storing its many terms for every time.
        carry, update = jax.checkpoint(rule, prevent_cse=False)(carry, belief, f, q, x)
        if update.inflation is not None:
            belief, q, k = belief._replace(C=belief.C * update.inflation), q * update.inflation, k * update.inflation
        g, h = jnp.where(seen, update.score, 0), jnp.where(seen, update.curvature, 0)
        return (correct(belief, k, g, h), carry), (Trace(f, q, k, g, h), update.output, update.inflation)

    def advance(
        state: tuple[Belief, State], row: tuple[Array, Parts, Row, Array, object]
    ) -> tuple[tuple[Belief, State], tuple[Trace, Output, Array, Array, Array, Array | None, Step | None]]:
        t, parts, x, seen, bend_x = row
        step = join_steps(constant, parts)
        if bends is not None:
            step = bends.evolve(step, state[0].m, bend_constants, bend_x)
        prior, noise = predict(space, transition, step, state[0])
        if bends is not None:
            step = bends.observe(step, prior, bend_constants, bend_x)
        rows = (step.F, step.offset, x, seen)
        if step.F.ndim == 1:
            (belief, carry), (trace, output, inflation) = absorb((prior, state[1]), rows)
        else:
            (belief, carry), (trace, output, inflation) = lax.scan(absorb, (prior, state[1]), rows)
        new = (belief._replace(hold=~jnp.any(seen)), carry)
        if space.length is not None:
            new = select(t < space.length, new, state)
        R = prior.C
        if inflation is not None:
            R, noise = R * inflation, noise + R * (inflation - 1)
        return new, (trace, output, prior.m, R, noise, inflation, None if bends is None else step)

    rows = (jnp.arange(observed.shape[0]), varying, inputs, observed, bend_inputs)
    (last, carry), (trace, outputs, a, R, noise, inflation, steps) = lax.scan(
        advance, (initial(space) if start is None else start, carry), rows
    )
    if steps is not None:
        space = replace(space, F=steps.F, G=steps.G, drift=steps.drift, offset=steps.offset)
        space = replace(space, bends=None, inputs=None, bands=None)
    if inflation is not None:
        space = replace(space, inflation=inflation * (1 if space.inflation is None else space.inflation))
    return Filtered(space, trace, last, carry, outputs, a, R, noise)


def filter_sites(
    space: StateSpace, sites: Sites, observed: Bool[Array, "T *N"] | None = None, start: Belief | None = None
) -> Filtered[None, None]:
    """The Kalman filter. Unless `observed` says otherwise, a site of precision 0 is a missing value."""
    observed = sites.precision != 0 if observed is None else observed

    def rule(carry: None, _: Belief, f: Array, q: Array, site: Sites) -> tuple[None, Update[None]]:
        return carry, Update(*site_update(site, f, q), None)

    return forward(space, rule, sites, observed, None, start)


def forecast(space: StateSpace, start: Belief, shape: tuple[int, ...]) -> Filtered[None, None]:
    """Evolve `start` through steps without data. `shape` is that of the absent observations."""
    nothing = jnp.zeros(shape, start.m.dtype)
    return filter_sites(space, Sites(nothing, nothing), start=start)


def signal_ahead(filtered: Filtered[object, object], horizon: int) -> Float[Array, "T *N"]:
    """The mean of each signal given the data `horizon` steps before it. The first `horizon - 1` are undefined."""
    if horizon == 1:
        return filtered.trace.f
    space = filtered.space
    G = space.G if space.G.ndim == 3 else space.G[None]

    def push(a: Array, _: None) -> tuple[Array, None]:
        a = matvec(G, jnp.roll(a, 1, axis=0))
        return (a if space.drift is None else a + space.drift), None

    a = lax.scan(push, filtered.a, None, length=horizon - 1)[0]
    signal = (jnp.atleast_2d(space.F) * a).sum(-1)
    return signal if space.offset is None else signal + space.offset


def gaussian_log_likelihood(trace: Trace) -> Float[Array, ""]:
    """The log density of the sites' means, read as normal observations with the sites' variances."""
    seen = trace.h > 0
    h = jnp.where(seen, trace.h, 1)
    return jnp.where(seen, 0.5 * (jnp.log(h / (2 * jnp.pi)) - trace.g**2 / h), 0).sum()
