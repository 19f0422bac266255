"""From what the user passed to a `Problem`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.bank.plan import Record
from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.calendar import show
from dqlm_jax.data.convert import as_floats, as_frame, as_series, by_dates
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.periods import checked_rows
from dqlm_jax.data.scaling import location_and_spread
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.engines.choosing import choose_engine, chosen_forecaster, foreseen_engine
from dqlm_jax.families.common.family import Family
from dqlm_jax.fitting import automatic
from dqlm_jax.fitting.threshold import model as thresholds
from dqlm_jax.model.component import Model, Start, as_model
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.problem.options import THRESHOLD, Options
from dqlm_jax.problem.problem import Problem, derived
from dqlm_jax.problem.support import check_bounds, check_support, check_work, given_sizes, with_size

_SPARE_VALUES = 2
"""Beyond one for each vague state, the least that says anything of the noise."""


def _by_date(values: pd.Series, index: pd.Index) -> pd.Series:
    """`values` in the order of `index` if they have all its dates, and otherwise as they are."""
    dated = isinstance(values.index, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)
    return values.reindex(index) if dated and values.index.is_unique and index.isin(values.index).all() else values


def _with_size_column(y: object, X: object, family: Family) -> tuple[object, Family]:
    """An array of exposures or trials becomes a column of X, named after the option."""
    size, name = family.size, str(family.size_option)
    if size is None or isinstance(size, str):
        return X, family
    if np.asarray(size, object).ndim == 0:
        return X, family.with_size(number(name, size, 0))
    index = as_series(y).index
    values = _by_date(as_series(size), index)
    if len(values) != len(index):
        raise InputError(f"{name} has {len(values)} values, and y has {len(index)}.")
    frame = pd.DataFrame(index=index) if X is None else by_dates(as_frame(X), index)
    if len(frame) != len(index):
        raise InputError(f"X and y differ in length, so put {name} in X and pass its column name.")
    values = _by_date(values.set_axis(index), frame.index)
    return frame.assign(**{name: as_floats(values, name)}), family.with_size(name)


def _automatic_columns(y: object, X: object, family: Family) -> tuple[str, ...]:
    """The numeric columns of X, other than y itself and the exposure."""
    if X is None:
        return ()
    frame, values = as_frame(X), as_series(y)
    return tuple(
        name
        for name, column in frame.items()
        if column.dtype.kind in "fiub" and name not in (str(values.name), family.size)
        if not (len(column) == len(values) and pd.Series(column.to_numpy()).equals(pd.Series(values.to_numpy())))
    )


def _started(model: Model, values: Values, series: Series, family: Family) -> tuple[Model, Values]:
    """The model with first guesses for its nonlinear components to be linearised about, and what they leave."""
    start, parts = Start(values if family.located else np.exp(values), values, series.columns), []
    for part in model:
        part, rest = part.started(start)
        start = start._replace(rest=rest)
        parts.append(part)
    return Model(tuple(parts)), start.rest


def _check_count(series: Series, y: Values, model: Model) -> None:
    vague = sum(part.size for part in model if part.prior_cov is None and not part.shrunk)
    needed = max(vague + _SPARE_VALUES, *(part.least_observations for part in model)) if vague else 1
    count = int((~np.isnan(y)).sum())
    if count < needed:
        raise InputError(
            f"{series.name} has {count} observed values, and this model of {model.size} states needs at least "
            f"{needed}. Give more data or a smaller model."
        )


def read_series(y: object, model: object, X: object, options: Options) -> tuple[Series, Options]:
    """The series with the columns that the model reads; for the automatic model, all that it may use."""
    if isinstance(y, Series):
        return y, options
    y = adopted(y)
    X, family = _with_size_column(y, adopted(X), options.family)
    options, extra = replace(options, family=family), _automatic_columns(y, X, family) if model is None else ()
    needs = dict.fromkeys(extra, False) | options.needs(None if model is None else as_model(model))
    return build_series(y, X, needs, options.equal_steps), options


def prepare(y: object, model: object, quantiles: object, X: object, options: Options) -> Problem:
    """Check the data, settle the model and the engine, and standardise."""
    levels, options = options.quantiles(quantiles), options.aimed(None if model is None else as_model(model))
    chosen = Layout(Model((Trend(1),)) if model is None else without_shared_harmonics(as_model(model))).model
    series, options = read_series(y, model, X, options)
    family, columns = options.family, {name: x for name, x in series.columns.items() if name != options.family.size}
    series = with_size(series, family)
    covariances = options.method is not None and foreseen_engine(options).keeps_covariances
    check_work(len(series), chosen.size, covariances or options.dtype == "float32" or chosen.accumulates)
    check_support(series, family, family.power())
    bounds = Bounds.of(options.bounds, series.y, family.located)
    check_bounds(series, bounds)
    used = series.y
    if options.baseline is not None:
        used = np.where(checked_rows("baseline", options.baseline, series), used, np.nan)
    _check_count(series, used, chosen)

    power = family.power(used)
    values = family.on_signal_scale(used, given_sizes(series), power)
    with np.errstate(over="ignore", invalid="ignore"):
        start, spread = location_and_spread(values)
    if not np.isfinite(spread):
        raise InputError(f"{series.name} has values too large to square. Divide it by a constant.")
    standard, aims = (values - start) / spread, options.target == THRESHOLD
    ties = Ties.found(used, standard, bounds) if aims and family.for_quantiles and not chosen.looks_back else ()
    written, plan = None if model is None else chosen, None
    if (forecaster := chosen_forecaster(options, written)) is not None:
        floor = bounds.low if power is None and bounds.low > -np.inf else None
        plan = automatic.planned(series, Record(values, columns), standard, floor, written)
        chosen = automatic.outline(plan)
    elif aims:
        standard = standard + sum(each.moves(used, 0) for each in ties)
        chosen = thresholds.chosen(written, standard, series, columns, levels, options)
    elif model is None:
        chosen = automatic.found_model(series, standard, columns, options)
    chosen, rest = _started(chosen, values, series, family)
    start = start if rest is values else location_and_spread(rest)[0]
    engine = forecaster or choose_engine(options, chosen)
    layout = Layout(chosen, 0.0, spread).centred_on(start) if family.located else Layout(chosen)
    for part in chosen:
        part.check_among(chosen)
    standard = (values - layout.centre) / layout.spread
    if model is not None:
        layout = replace(layout, model=Model(tuple(part.estimated(chosen, standard) for part in chosen)))
    series = derived(series, layout.model, standard, None)
    prior = layout.prior(series.columns, (start - layout.centre) / layout.spread, family.room, family.breadth)
    problem = Problem(series, layout, prior, options, engine, levels, power, model is None, bounds, ties, plan=plan)

    for event in options.interventions:
        if series.position(event.time) < 0:
            raise InputError(
                f"The intervention at {event.time} is before the series, which begins at {show(series.time[0])}."
            )
    _check_count(series, problem.y, layout.model)
    if family.for_quantiles and problem.is_tuned and layout.level is not None and not layout.nonlinear:
        return problem.informed()
    return problem
