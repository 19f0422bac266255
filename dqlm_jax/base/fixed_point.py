"""One accelerated fixed-point loop for every iterative engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.linalg import diagonal
from dqlm_jax.base.trees import select

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

Point = TypeVar("Point")
Output = TypeVar("Output")

TRACE_LENGTH = 512
"""Rows of the trace, whose shape must be fixed. Later iterations overwrite the last."""
_MEMORY = 5
"""Steps to extrapolate from. Older ones describe a point that has been left, and make the system ill-conditioned."""
_SETBACK = 3
"""An extrapolation is taken back if it multiplies the error by more. Smaller rises are usual on the way down."""
_PATIENCE = 12
"""After more iterations than this without a new best error, the steps are taken to be circling."""
_SHORTEN, _LEAST_RATE = 0.6, 0.05
"""Circling steps are shortened by the first factor, down to the second, at which they still make headway."""
_AT_ROUNDING = 3
"""A small error that has not fallen for this many iterations is rounding."""


class Solution(NamedTuple, Generic[Output]):
    output: Output
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    trace: Float[Array, "iterations columns"]
    """One row an iteration: the error, then what the update asked to record. NaN after the last."""


class Iterate(NamedTuple, Generic[Point, Output]):
    """What one application of the map returns."""

    next: Point
    weight: Point
    """Multiplies `next - current`, leaf by leaf, to put all of it on one scale."""
    error: Float[Array, ""]
    record: Float[Array, " records"]
    output: Output


class _State(NamedTuple, Generic[Output]):
    best: Float[Array, ""]
    changes: Float[Array, "memory size"]
    """Of the weighted residual, over each of `steps`."""
    done: Int[Array, ""]
    error: Float[Array, ""]
    gram: Float[Array, "memory memory"]
    """Of `changes`. Each iteration adds one row, and works out no other."""
    held: Int[Array, ""]
    """Iterations since the memory was cleared."""
    last_plain: Float[Array, " size"]
    last_residual: Float[Array, " size"]
    output: Output
    rate: Float[jax.Array, ""]
    stalled: Int[Array, ""]
    """Iterations since the error was at its `best`."""
    steps: Float[Array, "memory size"]
    """From each plain step's end to the next one's."""
    trace: Float[Array, "iterations columns"]
    x: Float[jax.Array, " size"]


def solve(
    update: Callable[[Point, Output], Iterate[Point, Output]],
    start: Point,
    output: Output,
    tolerance: Float[Real, ""],
    max_iterations: Int[Array, ""] | int,
    *,
    records: int,
    damping: float = 1.0,
    memory: int = _MEMORY,
    project: Callable[[Point, Point], Point] = lambda mixed, plain: mixed,
    begin: float = jnp.inf,
    usable: Real | None = None,
) -> Solution[Output]:
    """Iterate `update(x, previous output)` until its error is under `tolerance`.

    Once the error is under `begin`, steps are extrapolated from the last `memory` ones (Anderson, 1965).
    An extrapolation that raises the error sharply is taken back and the memory cleared; a plain step that
    does so is damped harder. `project(extrapolated, plain)` pulls a point back into the map's domain.
    An error under `usable` also counts as converged, once it has stopped falling.
    """
    x0, unravel = ravel_pytree(start)
    dtype, slots = x0.dtype, jnp.arange(memory)

    def body(state: _State[Output]) -> _State[Output]:
        x, count = state.x, state.done
        result = update(unravel(x), state.output)
        residual = ravel_pytree(result.next)[0] - x
        weight = ravel_pytree(jax.tree.map(lambda w, v: w * jnp.ones_like(v), result.weight, result.next))[0]
        error = jnp.where(jnp.isfinite(result.error), result.error, jnp.inf)
        mixed_last = state.held > 1
        undo = mixed_last & (error > _SETBACK * state.error)

        # Plain steps that stop gaining are circling: shorten them.
        stalled = jnp.where(error < state.best, 0, state.stalled + 1)
        rate = jnp.where(stalled > _PATIENCE, jnp.maximum(_SHORTEN * state.rate, _LEAST_RATE), state.rate)
        held = jnp.where(undo | (error > begin) | (stalled > _PATIENCE), 0, state.held)

        plain, residual, slot = x + rate * residual, weight * residual, count % memory
        step, change = plain - state.last_plain, residual - state.last_residual
        steps = lax.dynamic_update_index_in_dim(state.steps, step, slot, 0)
        changes = lax.dynamic_update_index_in_dim(state.changes, change, slot, 0)
        own, pull = (jnp.matmul(changes, each, precision="highest") for each in (change, residual))
        gram = jnp.where(
            (slots == slot)[:, None], own[None], jnp.where((slots == slot)[None], own[:, None], state.gram)
        )
        live = (slot - slots) % memory < held
        system = jnp.where(live[:, None] & live[None], gram, 0)
        ridge = jnp.sqrt(jnp.finfo(dtype).eps) * diagonal(system) + jnp.finfo(dtype).tiny ** 0.5
        mix = _solve_small(system + jnp.diag(ridge), jnp.where(live, pull, 0))
        mixed = plain - jnp.where(live[:, None], mix[:, None] * steps, 0).sum(0)
        mixed = ravel_pytree(project(unravel(mixed), unravel(plain)))[0]

        row = jnp.concatenate([error[None], result.record]).astype(dtype)
        return _State(
            x=jnp.where(undo, state.last_plain, mixed),
            last_plain=plain,
            last_residual=residual,
            steps=steps,
            changes=changes,
            gram=gram,
            held=jnp.where(undo, 0, held + 1),
            rate=rate,
            error=jnp.where(undo, state.error, error),
            best=jnp.where(stalled > _PATIENCE, error, jnp.minimum(error, state.best)),
            stalled=jnp.where(stalled > _PATIENCE, 0, stalled),
            done=count + 1,
            output=select(undo, state.output, result.output),
            trace=lax.dynamic_update_index_in_dim(state.trace, row, jnp.minimum(count, TRACE_LENGTH - 1), 0),
        )

    def converged(state: _State[Output]) -> Array:
        met = state.error <= tolerance
        return met if usable is None else met | ((state.error <= usable) & (state.stalled >= _AT_ROUNDING))

    def unfinished(state: _State[Output]) -> Array:
        broken = (state.done > 0) & ~jnp.isfinite(state.error)
        return ~converged(state) & (state.done < max_iterations) & ~broken

    history, zero, large = jnp.zeros((memory, x0.size), dtype), jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    first = _State(
        x=x0,
        last_plain=x0,
        last_residual=jnp.zeros_like(x0),
        steps=history,
        changes=history,
        gram=jnp.zeros((memory, memory), dtype),
        held=zero,
        rate=jnp.asarray(damping, dtype),
        error=large,
        best=large,
        stalled=zero,
        done=zero,
        output=output,
        trace=jnp.full((TRACE_LENGTH, 1 + records), jnp.nan, dtype),
    )
    last = lax.while_loop(unfinished, body, first)
    return Solution(last.output, last.done, converged(last), last.trace)


def _solve_small(A: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan elimination for a positive-definite system; it compiles faster than a LAPACK call."""

    def eliminate(j: Array, M: Array) -> Array:
        row = M[j] / M[j, j]
        return jnp.where((jnp.arange(len(b)) == j)[:, None], row[None], M - M[:, j][:, None] * row[None])

    reduced: Array = lax.fori_loop(0, len(b), eliminate, jnp.concatenate([A, b[:, None]], axis=1))
    return reduced[:, -1]
