"""From what the user passed to a `Problem`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.bank.plan import Plan
from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.convert import as_floats, as_frame, as_series, by_dates
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.periods import checked_rows
from dqlm_jax.data.scaling import location_and_spread
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.engines.choosing import choose_engine, chosen_forecaster, foreseen_engine
from dqlm_jax.families.common.family import Family
from dqlm_jax.fitting import automatic, effects
from dqlm_jax.fitting.columns import automatic_columns
from dqlm_jax.fitting.threshold import model as thresholds
from dqlm_jax.model.component import Component, Start, as_model
from dqlm_jax.model.distance import Distance
from dqlm_jax.model.events import ignored
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Prior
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


def _started(model: Model, values: Values, series: Series, family: Family) -> tuple[Model, Values]:
    """The model with first guesses for its nonlinear components to be linearised about, and what they leave."""
    start, parts = Start(values if family.located else np.exp(values), values, series.columns), []
    for part in model:
        part, rest = part.started(start)
        start = start._replace(rest=rest)
        parts.append(part)
    return Model(tuple(parts)), start.rest


def _check_count(series: Series, y: Values, model: Model) -> None:
    free = (part for part in model if part.prior_cov is None and not part.shrunk)
    vague = sum(1 if isinstance(part, Penalised) else part.size for part in free)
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
    options, written = replace(options, family=family), None if model is None else as_model(model)
    names, unused = automatic_columns(y, X, family.size) if written is None else ([], {})
    own = dict.fromkeys(names, False)
    needs, factors = own | options.needs(written), own | options.factors(written)
    series = build_series(y, X, needs, options.equal_steps, factors, options.resampling)
    return replace(series, unused=unused) if unused else series, options


def _used(series: Series, options: Options) -> Values:
    """Without the values that an intervention ignores, or that lie outside a baseline."""
    used = series.y
    if options.interventions:
        used = np.where(ignored(options.interventions, series, series), np.nan, used)
    if options.baseline is not None:
        used = np.where(checked_rows("baseline", options.baseline, series), used, np.nan)
    return used


class _Brief(NamedTuple):
    """What is known of the model before the values are looked at."""

    written: Model | None
    """With what the options add."""
    asked: list[Component]
    """Those additions."""
    names: list[str]
    """The columns of an automatic model."""
    levels: tuple[float, ...]
    options: Options


def _settled(brief: _Brief, series: Series, standard: Values) -> effects.Effects:
    """The whole model, for any engine but a forecaster."""
    written, asked, names, levels, options = brief
    if written is not None:
        own = effects.of_written(written, series, standard, options)
        if options.target != THRESHOLD:
            return own
        return own._replace(parts=list(thresholds.settled(own.model, standard, series, levels, options)))
    if options.target == THRESHOLD:
        return thresholds.found(standard, series, names, asked, levels, options)
    terms = automatic.found_terms(names, asked, series, standard, options.family)
    return terms.effects._replace(parts=list(automatic.found_model(terms, standard, options)))


def _planned(
    brief: _Brief, series: Series, standard: Values, values: Values, floor: float | None
) -> tuple[effects.Effects, Plan]:
    if brief.written is None:
        terms = automatic.found_terms(brief.names, brief.asked, series, standard, brief.options.family)
    else:
        terms = automatic.written_terms(brief.written, series, standard, brief.options)
    plan = automatic.planned(terms, values, floor, brief.options.dtype)
    return terms.effects._replace(parts=list(automatic.outline(plan))), plan


def _laid_out(
    model: Model, series: Series, values: Values, start: float, spread: float, family: Family, written: bool
) -> tuple[Series, Layout, Prior]:
    model, rest = _started(model, values, series, family)
    start = start if rest is values else location_and_spread(rest)[0]
    layout = Layout(model, 0.0, spread).centred_on(start) if family.located else Layout(model)
    for part in model:
        part.check_among(model)
    standard = (values - layout.centre) / layout.spread
    if written:
        layout = replace(layout, model=Model(tuple(part.estimated(model, standard, series.columns) for part in model)))
    series = derived(series, layout.model, standard, None)
    start = (start - layout.centre) / layout.spread
    return series, layout, layout.prior(series.columns, start, family.room, family.breadth)


def prepare(y: object, model: object, quantiles: object, X: object, options: Options) -> Problem:
    """Check the data, settle the model and the engine, and standardise."""
    levels, options = options.quantiles(quantiles), options.aimed(None if model is None else as_model(model))
    chosen = Layout(Model((Trend(1),)) if model is None else without_shared_harmonics(as_model(model))).model
    series, options = read_series(y, model, X, options)
    options, family = effects.with_spread_of(chosen, options), options.family
    names = [name for name in series.columns if name != family.size and model is None]
    for event in options.interventions:
        event.check(series)
    written = None if model is None else without_shared_harmonics(chosen.resolved(series))
    asked = effects.asked_for(options, series, written)
    chosen = Layout(Model((*(written or chosen), *asked))).model
    covariances = options.method is not None and foreseen_engine(options).keeps_covariances
    check_work(len(series), chosen.size, covariances or options.dtype == "float32" or chosen.accumulates)
    series = chosen.timed(with_size(series, family))
    check_support(series, family, family.power())
    bounds = Bounds.of(options.bounds, series.y, family.located)
    check_bounds(series, bounds)
    used = _used(series, options)
    _check_count(series, used, chosen)

    power = family.power(used)
    values = family.on_signal_scale(used, given_sizes(series), power)
    with np.errstate(over="ignore", invalid="ignore"):
        start, spread = location_and_spread(values)
    if not np.isfinite(spread):
        raise InputError(f"{series.name} has values too large to square. Divide it by a constant.")
    standard, aims = (values - start) / spread, options.target == THRESHOLD
    ties = Ties.found(used, standard, bounds) if aims and family.for_quantiles and not chosen.looks_back else ()
    standard = standard + sum(each.moves(used, 0) for each in ties)

    brief = _Brief(None if written is None else chosen, asked, names, levels, options)
    if (forecaster := chosen_forecaster(options, written)) is None:
        found, plan = _settled(brief, series, standard), None
    else:
        floor = bounds.low if power is None and bounds.low > -np.inf else None
        found, plan = _planned(brief, series, standard, values, floor)
    chosen, series = effects.in_units(found, spread, family), found.series
    if (index := effects.spread_index(found.fit, names, series, options)) is not None:
        series = index.attached(series)
        if family.for_quantiles and plan is None:
            chosen += Distance(list(index.terms.needs), discount=1)
    engine = forecaster or choose_engine(options, chosen)
    series, layout, prior = _laid_out(chosen, series, values, start, spread, family, model is not None)
    problem = Problem(
        series, layout, prior, options, engine, levels, power, model is None, bounds, ties, plan=plan, index=index
    )
    _check_count(series, problem.y, layout.model)
    if family.for_quantiles and problem.is_tuned and layout.level is not None and not layout.nonlinear:
        return problem.informed()
    return problem
