"""The quantile smoother as a pure, differentiable function."""

from __future__ import annotations

import numpy as np

from dqlm_jax.base.arrays import Real
from dqlm_jax.base.errors import warn
from dqlm_jax.base.trees import is_traced
from dqlm_jax.compose.propagated import MOST_ITERATIONS, Smoothing, Stopping, propagated
from dqlm_jax.compose.system import quantile_system
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model


def quantile_smoother(
    model: Model | Component,
    y: object,
    *,
    quantile: Real,
    scale: object,
    skewness: Real | None = None,
    X: object = None,
    offset: object = None,
    mask: object = None,
    like: object = None,
    tolerance: float | None = None,
    max_iterations: int = MOST_ITERATIONS,
) -> Smoothing:
    """A moving quantile given all the data, by expectation propagation, under `jit`, `vmap` and `grad`.

    Derivatives come from the fixed point itself, so their memory does not grow with the iterations. Any array may be
    traced, and may have batch axes first, which broadcast.

    Args:
        model: Every component needs its noise. Any of its numbers may be traced.
        y: Time is the last axis, and NaN is missing.
        quantile: One value a series.
        scale: Of the errors, in the data's units. Like `offset` and `mask`, it may vary over time, on its last axis.
        skewness: One value a series. With it the errors are exAL, and otherwise AL.
        X: A table, a mapping of columns, or an array of shape (..., time, column).
        offset: Is added to the quantile.
        mask: False where a value is to count as missing.
        like: The data that default priors are scaled to; by default `y - offset`.
        tolerance: The loop stops when the path moves by under this many posterior sds; by default 1e-10, or 1e-5 in
            float32.
        max_iterations: After so many it gives up, and `converged` is false.

    Returns:
        `mean` and `variance` at each time; and for each series `log_evidence`, `converged` and `iterations`. Under
        `jit` nothing can warn, so look at `converged`.

    Examples:
        >>> y, level = dq.datasets.nile().to_numpy(), dq.Trend(1, sd=30.0)
        >>> round(float(dq.quantile_smoother(level, y, quantile=0.9, scale=25.0).mean[-1]), -1)
        1000.0
    """
    stopping = Stopping.of(tolerance, max_iterations)
    system, values = quantile_system(model, y, X, like, offset, mask, quantile=quantile, scale=scale, skewness=skewness)
    mean, variance, evidence, converged, iterations = system.run(propagated, values, stopping)
    if not is_traced(converged) and (failed := np.size(converged) - np.count_nonzero(converged)):
        warn(
            f"The smoother did not converge for {failed} of {converged.size} series. Raise max_iterations, replace "
            "discounts by explicit sds, or use float64."
        )
    evidence = evidence + system.log_jacobian(values).sum(-1)
    return Smoothing(*system.moments(mean, variance), evidence, converged, iterations)
