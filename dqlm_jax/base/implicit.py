"""Derivatives of a fixed point, by the implicit function theorem. Nothing of the iterations that found it is kept."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.fixed_point import Iterate, solve

Inputs = TypeVar("Inputs")

_DOUBLE_RESIDUAL, _SINGLE_RESIDUAL = 1e-6, 1e-3
"""The share of its right side to which the linear system is solved: about what a central difference resolves."""
_USABLE = 30
"""If rounding stops the solution short of that, this many times as much will do."""
_MOST_STEPS = 500
"""The linear iteration has the rate that the fixed point's own had at its end, so it needs no more steps than that."""


def _along(function: Callable[[Inputs], Array], inputs: Inputs, tangents: Inputs) -> Array:
    """The derivative along `tangents`. Leaves that do not move stay constants, which spares the work on them."""
    (leaves, structure), moves = jax.tree.flatten(inputs), jax.tree.leaves(tangents)
    moving = [k for k, move in enumerate(moves) if not isinstance(move, SymbolicZero)]

    def of(*own: Array) -> Array:
        changed = dict(zip(moving, own, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)]))

    change: Array = jax.jvp(of, [leaves[k] for k in moving], [moves[k] for k in moving])[1]
    return change


def _solved(product: Callable[[Array], Array], b: Array) -> Array:
    """The `x` with `product(x) = b`, for a product near the identity. It is NaN if it was not found."""
    largest = jnp.abs(b).max()
    b = b / jnp.where(largest > 0, largest, 1)
    length, one = jnp.maximum(jnp.sqrt((b * b).sum()), 1), jnp.ones((), b.dtype)

    def update(x: Array, _: Array) -> Iterate[Array, Array]:
        residual = b - product(x)
        return Iterate(x + residual, one, jnp.sqrt((residual**2).sum()) / length, jnp.zeros(0, b.dtype), x + residual)

    tolerance = _DOUBLE_RESIDUAL if b.dtype == jnp.float64 else _SINGLE_RESIDUAL
    found = solve(update, b, b, tolerance, _MOST_STEPS, records=0, usable=_USABLE * tolerance)
    return jnp.where(found.converged, largest * found.output, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_at(step: Callable[[Array, Any], Array], point: Array, inputs: Any) -> Array:
    """`point`, which solves `step(point, inputs) = point`, as a function of `inputs`.

    Its derivative solves `dx = ∂step/∂x dx + ∂step/∂inputs d inputs` (Christianson, 1994), in either mode and to any
    order. The entries of `point` should be of one scale.
    """
    return point


@partial(fixed_at.defjvp, symbolic_zeros=True)
def _fixed_at_jvp(
    step: Callable[[Array, Any], Array], primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    point, inputs = fixed_at(step, *primals), primals[1]
    push = _along(partial(step, point), inputs, tangents[1])
    slope = jax.linearize(lambda x: step(x, inputs), point)[1]
    return point, lax.custom_linear_solve(lambda x: x - slope(x), push, _solved, _solved)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_in(function: Callable[[Any, Any], Array], held: Any, inputs: Any) -> Array:
    """`function(held, inputs)`, where its derivative in `held` is known to vanish, and so is never worked out.

    Unlike `stop_gradient`, this leaves second derivatives right.
    """
    return function(held, inputs)


@partial(stationary_in.defjvp, symbolic_zeros=True)
def _stationary_in_jvp(
    function: Callable[[Any, Any], Array], primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    return stationary_in(function, *primals), _along(partial(function, primals[0]), primals[1], tangents[1])
