"""From what the user passed to a `Problem`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, number
from dqlm_jax.data.calendar import show
from dqlm_jax.data.convert import as_floats, as_frame, as_series, by_dates
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import box_cox, choose_power, location_and_spread
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.methods.first_look import informed_prior, on_link_scale
from dqlm_jax.methods.options import LOCATION, SAMPLERS, Options, check_quantiles
from dqlm_jax.methods.problem import (
    Problem,
    check_support,
    check_work,
    needs_of,
    size_setting,
    with_size,
)
from dqlm_jax.model.component import Model, as_model
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Transfer, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.nonlinear import Growth
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.tuning.automatic import automatic_model, estimate_memory

LINK_SPREAD = 0.2
"""Default priors on a link scale are those of data with this spread: an sd of 2 for a level."""


def _by_date(values: pd.Series, index: pd.Index) -> pd.Series:
    """`values` in the order of `index` if they have all its dates, and otherwise as they are."""
    dated = isinstance(values.index, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)
    return values.reindex(index) if dated and values.index.is_unique and index.isin(values.index).all() else values


def _with_size_column(y: Any, X: Any, options: Options) -> tuple[Any, Options]:
    """An array of exposures or trials becomes a column of X, named after the option."""
    size, name = size_setting(options), "exposure" if options.exposure is not None else "trials"
    if size is None or isinstance(size, str):
        return X, options
    if np.ndim(size) == 0:
        return X, options.with_size(number(name, size, 0))
    y = as_series(y)
    values = _by_date(as_series(size), y.index)
    if len(values) != len(y):
        raise InputError(f"{name} has {len(values)} values, and y has {len(y)}.")
    frame = pd.DataFrame(index=y.index) if X is None else by_dates(as_frame(X), y.index)
    if len(frame) != len(y):
        raise InputError(f"X and y differ in length, so put {name} in X and pass its column name.")
    values = _by_date(values.set_axis(y.index), frame.index)
    return frame.assign(**{name: as_floats(values, name)}), options.with_size(name)


def _automatic_columns(y: Any, X: Any, options: Options) -> tuple[str, ...]:
    """The numeric columns of X, other than y itself and the exposure."""
    if X is None:
        return ()
    frame, values = as_frame(X), as_series(y)
    return tuple(
        name
        for name, column in frame.items()
        if column.dtype.kind in "fiub" and name not in (str(values.name), size_setting(options))
        if not (len(column) == len(values) and pd.Series(column.to_numpy()).equals(pd.Series(values.to_numpy())))
    )


def _started(model: Model, values: np.ndarray, series: Series, located: bool) -> tuple[Model, float]:
    """The model with first guesses for its nonlinear components to be linearised about, and where its level starts."""
    parts, rest = [], values
    for part in model:
        if isinstance(part, Growth):
            part = part.started(values if located else np.exp(values))
        elif isinstance(part, Transfer):
            part, rest = part.started(rest, series.columns)
        parts.append(part)
    return Model(tuple(parts)), location_and_spread(rest)[0]


def _check_count(series: Series, y: np.ndarray, model: Model) -> None:
    vague = sum(part.size for part in model if part.prior_cov is None and not getattr(part, "shrinkage", None))
    needed = max(vague + 2, 12 * any(isinstance(part, Memory) for part in model)) if vague else 1
    count = int((~np.isnan(y)).sum())
    if count < needed:
        raise InputError(
            f"{series.name} has {count} observed values, and this model of {model.size} states needs at least "
            f"{needed}. Give more data or a smaller model."
        )


def read_series(y: Any, model: Any, X: Any, options: Options) -> tuple[Series, Options]:
    """The series with the columns that the model reads; for the automatic model, all that it may use."""
    if isinstance(y, Series):
        return y, options
    y, X = adopted(y), adopted(X)
    X, options = _with_size_column(y, X, options)
    extra = dict.fromkeys(_automatic_columns(y, X, options) if model is None else (), False)
    needs = needs_of(Model(()) if model is None else as_model(model), options)
    return build_series(y, X, extra | dict(needs), options.equal_steps), options


def prepare(y: Any, model: Any, quantiles: Any, X: Any, options: Options) -> Problem:
    levels = check_quantiles(quantiles, options)
    chosen = Layout(Model((Trend(1),)) if model is None else without_shared_harmonics(as_model(model))).model
    series, options = read_series(y, model, X, options)
    columns = {name: values for name, values in series.columns.items() if name != size_setting(options)}
    series = with_size(series, options)
    check_work(
        len(series),
        chosen.size,
        options.method in (*SAMPLERS, "particle") or options.dtype == "float32" or any(p.accumulates for p in chosen),
    )
    power = {"log": 0.0, "boxcox": 1.0}.get(options.transform, options.transform)
    check_support(series, options, power)
    _check_count(series, series.y, chosen)
    if options.transform == "boxcox":
        power = choose_power(series.y)

    located = options.likelihood in LOCATION
    values = box_cox(series.y, power) if located else on_link_scale(series, options)
    start, spread = location_and_spread(values)
    if model is None:
        periods = series.calendar.periods if series.calendar.dated and series.calendar.kind != "rows" else None
        chosen = without_shared_harmonics(
            automatic_model((values - start) / spread, periods, columns, options.for_quantiles)
        )
    chosen, start = _started(chosen, values, series, located)
    options = options.with_method(chosen)

    layout = Layout(chosen, 0.0, spread if located else 1.0)
    if located and layout.level is not None and not layout.nonlinear:
        layout = replace(layout, centre=start)
    parts = [i for i, part in enumerate(chosen) if isinstance(part, Memory)]
    if len(parts) > 1 or (parts and (layout.level is None or layout.nonlinear)):
        raise InputError("A model takes one Memory, beside a Trend and linear components.")
    for index in parts:
        standard, memory = (values - layout.centre) / spread, chosen.components[index]
        assert isinstance(memory, Memory)
        if model is not None:
            memory = estimate_memory(memory, chosen, standard) or memory
        layout = replace(layout, model=Model((*chosen.components[:index], memory, *chosen.components[index + 1 :])))
        series = replace(series, columns=series.columns | memory.extend(None, standard, 0))

    if located:
        prior = layout.prior(series.columns, (start - layout.centre) / spread)
    else:
        prior = layout.prior(series.columns, start, room=10, breadth=LINK_SPREAD)
    problem = Problem(series, layout, prior, options, levels, power)
    for event in options.interventions:
        if series.position(event.time) < 0:
            raise InputError(
                f"The intervention at {event.time} is before the series, which begins at {show(series.time[0])}."
            )
    _check_count(series, problem.y, layout.model)
    if options.for_quantiles and layout.hyperparameters().open and layout.level is not None and not layout.nonlinear:
        return replace(problem, prior=informed_prior(problem))
    return problem
