"""The quantile filter and its forecast loss as pure, differentiable functions."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.base.trees import is_traced
from dqlm_jax.compose.system import quantile_system
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import signal_ahead
from dqlm_jax.statespace.space import StateSpace


class OneStep(NamedTuple):
    """The quantile's forecast for each time, and the observation's predictive log density and PIT (0 where missing)."""

    mean: Array
    variance: Array
    log_density: Array
    pit: Array


def _one_step(space: StateSpace, law: QuantileLaw, y: Array, size: Array) -> OneStep:
    mean, variance, log_density, *_ = assimilate(space, law, y, size).outputs
    y, seen = fill_missing(y)
    return OneStep(mean, variance, log_density, jnp.where(seen, law.cdf(y, mean, variance, size), 0))


def quantile_filter(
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
) -> OneStep:
    """One pass of the exact-moment filter, under `jit`, `vmap` and `grad`.

    Args:
        model: As for `quantile_smoother`.
        y: As for `quantile_smoother`.
        quantile: As for `quantile_smoother`.
        scale: As for `quantile_smoother`.
        skewness: As for `quantile_smoother`.
        X: As for `quantile_smoother`.
        offset: As for `quantile_smoother`.
        mask: As for `quantile_smoother`.
        like: As for `quantile_smoother`.

    Returns:
        At each time, the one-step `mean` and `variance` of the quantile, and the observation's `log_density` and `pit`,
        which are 0 where it is missing.

    Examples:
        >>> y, level = dq.datasets.nile().to_numpy(), dq.Trend(1, sd=30.0)
        >>> round(float(dq.quantile_filter(level, y, quantile=0.9, scale=25.0).mean[-1]), -1)
        1040.0
    """
    system, values = quantile_system(model, y, X, like, offset, mask, quantile=quantile, scale=scale, skewness=skewness)
    mean, variance, log_density, pit = system.run(_one_step, values)
    return OneStep(*system.moments(mean, variance), log_density + system.log_jacobian(values), pit)


def _loss(space: StateSpace, law: QuantileLaw, y: Array, size: Array, skip: Array, horizon: int) -> Array:
    forecasts = signal_ahead(assimilate(space, law, y, size), horizon)
    y, seen = fill_missing(y)
    counted = seen & (jnp.arange(len(y)) >= jnp.maximum(skip, horizon - 1))
    total = jnp.where(counted, check_loss(y - forecasts, law.quantile), 0).sum()
    return total / jnp.maximum(counted.sum(), 1).astype(y.dtype)


def forecast_loss(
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
    horizon: int = 1,
    skip: int = 0,
) -> Array:
    """Each series' mean check loss of the filter's forecasts. It is 0 for a series with no value to count.

    Args:
        model: As for `quantile_smoother`.
        y: As for `quantile_smoother`.
        quantile: As for `quantile_smoother`.
        scale: As for `quantile_smoother`.
        skewness: As for `quantile_smoother`.
        X: As for `quantile_smoother`.
        offset: As for `quantile_smoother`.
        mask: As for `quantile_smoother`.
        like: As for `quantile_smoother`.
        horizon: How many steps ahead the forecasts are.
        skip: Leave out this many first times, while the filter learns.

    Examples:
        >>> import jax
        >>> y, level = dq.datasets.nile().to_numpy(), dq.Trend(1, sd=30.0)
        >>> gradient = jax.grad(dq.forecast_loss)(level, y, quantile=0.9, scale=25.0, skip=5)
        >>> gradient.sd.shape
        ()
    """
    system, values = quantile_system(model, y, X, like, offset, mask, quantile=quantile, scale=scale, skewness=skewness)
    steps = values.shape[-1]
    if not is_traced(skip) and skip >= steps:
        raise InputError(f"skip={skip} leaves none of the {steps} times to count.")
    return system.unit * system.run(_loss, values, skip, horizon=whole("horizon", horizon, 1, steps))
