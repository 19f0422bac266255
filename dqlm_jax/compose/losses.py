"""The quantile filter and its forecast loss as pure, differentiable functions."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import whole
from dqlm_jax.compose.system import System, compile_model, values_of
from dqlm_jax.data.arrays import data_array
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.component import Component
from dqlm_jax.model.keys import Params
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import signal_ahead


class OneStep(NamedTuple):
    """The quantile's forecast for each time, and the observation's predictive log density and PIT (0 where missing)."""

    mean: Array
    variance: Array
    log_density: Array
    pit: Array


def _arguments(
    model: Model | Component, y: object, quantile: Real, scale: object, skewness: Real | None, X: object
) -> tuple[System, tuple[Template, Params, QuantileLaw, Array, Array]]:
    y = values_of(y)
    system = compile_model(model, len(y), X, y)
    values = system.standardise(y)
    size = jnp.broadcast_to(data_array(scale, "scale").astype(values.dtype), values.shape)
    return system, (system.template, system.params, system.law(quantile, skewness), values, size)


@jax.jit
def _one_step(template: Template, params: Params, law: QuantileLaw, y: Array, size: Array) -> OneStep:
    mean, variance, log_density, *_ = assimilate(assemble(template, params), law, y, size).outputs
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
) -> OneStep:
    """One pass of the exact-moment filter. Any number in `model`, and `scale` and `skewness`, may be traced."""
    system, arguments = _arguments(model, y, quantile, scale, skewness, X)
    (mean, variance, log_density, pit), spread = _one_step(*arguments), system.layout.spread
    jacobian = jnp.where(jnp.isnan(arguments[3]), 0, jnp.log(spread))
    return OneStep(system.layout.centre + spread * mean, spread**2 * variance, log_density - jacobian, pit)


@functools.partial(jax.jit, static_argnames="horizon")
def _loss(
    template: Template, params: Params, law: QuantileLaw, y: Array, size: Array, skip: Array, horizon: int
) -> Array:
    forecasts = signal_ahead(assimilate(assemble(template, params), law, y, size), horizon)
    y, seen = fill_missing(y)
    counted = seen & (jnp.arange(len(y)) >= jnp.maximum(skip, horizon - 1))
    return jnp.where(counted, check_loss(y - forecasts, law.quantile), 0).sum() / counted.sum().astype(y.dtype)


def forecast_loss(
    model: Model | Component,
    y: object,
    *,
    quantile: Real,
    scale: object,
    skewness: Real | None = None,
    X: object = None,
    horizon: int = 1,
    skip: int = 0,
) -> Array:
    """The mean check loss of the filter's forecasts `horizon` steps ahead, leaving out the first `skip` times.

    Build `model` from traced values inside your own function, and differentiate that.
    """
    system, arguments = _arguments(model, y, quantile, scale, skewness, X)
    return jnp.asarray(system.layout.spread * _loss(*arguments, skip, horizon=whole("horizon", horizon)))
