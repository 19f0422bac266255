"""Compile a model whose settings may be JAX tracers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError, unknown, whole
from dqlm_jax.base.trees import is_traced
from dqlm_jax.data.convert import as_floats, as_frame, as_numbers, as_series
from dqlm_jax.data.factors import is_factor
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import location_and_spread
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.model.component import as_model
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Template

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class System(NamedTuple):
    layout: Layout
    template: Template
    params: Params

    def standardise(self, y: object) -> Array:
        return jnp.asarray((values_of(y) - self.layout.centre) / self.layout.spread)

    def law(self, quantile: Real, skewness: Real | None) -> QuantileLaw:
        """At a scale of 1 in the data's units. The actual scale, which may vary over time, is passed as the size."""
        law = QuantileLaw(scale=1 / self.layout.spread, quantile=quantile, skewness=skewness)
        cast: QuantileLaw = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), law)
        return cast


def values_of(y: object) -> Array:
    return jnp.asarray(y) if is_traced(y) else as_floats(as_series(y), "y")


def _columns(X: object, names: tuple[str, ...], steps: int) -> dict[str, Array]:
    if not names:
        return {}
    if X is None:
        raise InputError(f"The model needs {', '.join(map(repr, names))}: pass them as X.")
    table = X if isinstance(X, dict) else as_frame(X, names)
    for name in names:
        if name not in table:
            raise unknown("column", name, table)
    columns = {name: values_of(table[name]) for name in names}
    for name, column in columns.items():
        if len(column) != steps or (not is_traced(column) and np.isnan(column).any()):
            raise InputError(f"Column {name!r} of X must have {steps} values, none of them missing.")
    return columns


def laid_over(model: Model, steps: int, X: object, like: object) -> tuple[Model, Series | None]:
    """With what only data can say of it, from `X`, and from the dates of `X` or else of `like`."""
    table = None if X is None or is_traced(X) else as_frame(X, tuple(model.needs))
    kinds = (name for name in model.factors if table is not None and name in table and is_factor(table[name]))
    if not (any(part.reads_data for part in model) or any(kinds)):
        return model, None
    if table is None and model.needs and X is not None:
        raise InputError("With a traced X, a Spline needs its knots as a list, and the model takes no factor or dates.")
    indexes = (each.index for each in (table, adopted(like)) if isinstance(each, pd.DataFrame | pd.Series))
    dated = next((index for index in indexes if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)), None)
    series = build_series(
        pd.Series(0.0, pd.RangeIndex(steps) if dated is None else dated), table, model.needs, False, model.factors
    )
    if len(series) != steps:
        raise InputError(f"The dates span {len(series)} steps, and there must be {steps}, none of them absent.")
    model = without_shared_harmonics(model.resolved(series))
    return model, model.timed(series)


def compile_model(
    model: object,
    steps: int,
    X: object,
    like: object,
    draw: Callable[[Key, Distribution, tuple[int, ...]], Array] | None = None,
) -> System:
    """Default priors are scaled to `like` if it holds concrete data, and to data of spread 1 about 0 if not.

    `draw(key, prior, shape)` supplies the hyperparameters that have priors.
    """
    model, steps = without_shared_harmonics(as_model(model)), whole("steps", steps)
    model, series = laid_over(model, steps, X, like)
    values = np.zeros(0) if like is None or is_traced(like) else as_numbers(like, "like").ravel()
    start, spread = (0.0, 1.0) if np.isnan(values).all() else location_and_spread(values)
    layout = Layout(model, 0.0, spread).centred_on(start)
    columns, found = _columns(X, model.inputs, steps) if series is None else series.columns, layout.hyperparameters
    if lacking := [*found.open, *(found.priors if draw is None else ())]:
        remedy = "a number or a prior" if draw else "a number, or sample it yourself and pass the draw"
        raise InputError(f"Nothing is tuned here, so {lacking[0]} needs a value: give it {remedy}.")
    drawn = {
        key: draw(key, prior, np.shape(found.units[key])) / found.units[key]
        for key, prior in found.priors.items()
        if draw
    }
    template = layout.template(layout.prior(columns, (start - layout.centre) / spread), columns, steps)
    dtype = jnp.result_type(float)
    return System(layout, *jax.tree.map(lambda x: jnp.asarray(x, dtype), (template, found.given | drawn)))
