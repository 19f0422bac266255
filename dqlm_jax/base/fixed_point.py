"""One accelerated fixed-point loop for every iterative engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import select

TRACE_LENGTH = 512


class Solution(NamedTuple):
    output: Any
    iterations: Array
    converged: Array
    trace: Array
    """One row an iteration: the error, then what the update asked to record. NaN after the last."""


class Iterate(NamedTuple):
    """What one application of the map returns."""

    next: Any
    weight: Any
    """Multiplies `next - current`, leaf by leaf, to put all of it on one scale."""
    error: Array
    record: Array
    output: Any


def solve(
    update: Callable[[Any, Any], Iterate],
    start: Any,
    output: Any,
    tolerance: Array,
    max_iterations: Array,
    *,
    records: int,
    damping: float = 1.0,
    memory: int = 5,
    project: Callable[[Any, Any], Any] = lambda mixed, plain: mixed,
    begin: float = jnp.inf,
) -> Solution:
    """Iterate `update(x, previous output)` until its error is under `tolerance`.

    Once the error is under `begin`, steps are extrapolated from the last `memory` ones (Anderson, 1965).
    An extrapolation that raises the error sharply is taken back and the memory cleared; a plain step that
    does so is damped harder. `project(extrapolated, plain)` pulls a point back into the map's domain.
    """
    x0, unravel = ravel_pytree(start)
    dtype = x0.dtype

    def body(state: dict[str, Any]) -> dict[str, Any]:
        x, count = state["x"], state["count"]
        result = update(unravel(x), state["output"])
        residual = ravel_pytree(result.next)[0] - x
        weight = ravel_pytree(jax.tree.map(lambda w, v: w * jnp.ones_like(v), result.weight, result.next))[0]
        error = jnp.where(jnp.isfinite(result.error), result.error, jnp.inf)
        mixed_last = state["held"] > 1
        undo = mixed_last & (error > 3 * state["error"])

        # Plain steps that stop gaining are circling: shorten them.
        stalled = jnp.where(error < state["best"], 0, state["stalled"] + 1)
        rate = jnp.where(stalled > 12, jnp.maximum(0.6 * state["rate"], 0.05), state["rate"])
        held = jnp.where(undo | (error > begin) | (stalled > 12), 0, state["held"])

        slot = count % memory
        steps = state["steps"].at[slot].set(x - state["last_x"])
        changes = state["changes"].at[slot].set(residual - state["last_residual"])
        live = ((slot - jnp.arange(memory)) % memory < held)[:, None]
        scaled = jnp.where(live, changes * weight[None], 0)
        gram = jnp.matmul(scaled, scaled.T, precision="highest")
        ridge = jnp.sqrt(jnp.finfo(dtype).eps) * jnp.diagonal(gram) + jnp.finfo(dtype).tiny ** 0.5
        mix = _solve_small(gram + jnp.diag(ridge), (scaled * (residual * weight)[None]).sum(1))
        plain = x + rate * residual
        mixed = plain - jnp.where(live, mix[:, None] * (steps + rate * changes), 0).sum(0)
        mixed = ravel_pytree(project(unravel(mixed), unravel(plain)))[0]

        row = jnp.concatenate([error[None], result.record]).astype(dtype)
        return {
            "x": jnp.where(undo, state["last_x"] + rate * state["last_residual"], mixed),
            "last_x": x,
            "last_residual": residual,
            "steps": steps,
            "changes": changes,
            "held": jnp.where(undo, 0, held + 1),
            "rate": rate,
            "error": jnp.where(undo, state["error"], error),
            "best": jnp.where(stalled > 12, error, jnp.minimum(error, state["best"])),
            "stalled": jnp.where(stalled > 12, 0, stalled),
            "count": count + 1,
            "output": select(undo, state["output"], result.output),
            "trace": state["trace"].at[jnp.minimum(count, TRACE_LENGTH - 1)].set(row),
        }

    def unfinished(state: dict[str, Any]) -> Array:
        broken = (state["count"] > 0) & ~jnp.isfinite(state["error"])
        return (state["error"] > tolerance) & (state["count"] < max_iterations) & ~broken

    history, zero, large = jnp.zeros((memory, x0.size), dtype), jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    first = {
        "x": x0,
        "last_x": x0,
        "last_residual": jnp.zeros_like(x0),
        "steps": history,
        "changes": history,
        "held": zero,
        "rate": jnp.asarray(damping, dtype),
        "error": large,
        "best": large,
        "stalled": zero,
        "count": zero,
        "output": output,
        "trace": jnp.full((TRACE_LENGTH, 1 + records), jnp.nan, dtype),
    }
    last = lax.while_loop(unfinished, body, first)
    return Solution(last["output"], last["count"], last["error"] <= tolerance, last["trace"])


def _solve_small(A: Array, b: Array) -> Array:
    """Gauss-Jordan elimination for a positive-definite system; it compiles faster than a LAPACK call."""

    def eliminate(j: Array, M: Array) -> Array:
        row = M[j] / M[j, j]
        return jnp.where((jnp.arange(len(b)) == j)[:, None], row[None], M - M[:, j][:, None] * row[None])

    return lax.fori_loop(0, len(b), eliminate, jnp.concatenate([A, b[:, None]], axis=1))[:, -1]
