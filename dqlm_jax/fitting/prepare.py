"""From what the user passed to a `Problem`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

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
from dqlm_jax.model.component import Start, as_model
from dqlm_jax.model.events import ignored
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.stretch import Stretch
from dqlm_jax.model.sums import Model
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
    series = build_series(y, X, own | options.needs(written), options.equal_steps, own | options.factors(written))
    return replace(series, unused=unused) if unused else series, options


def prepare(y: object, model: object, quantiles: object, X: object, options: Options) -> Problem:
    """Check the data, settle the model and the engine, and standardise."""
    levels, options = options.quantiles(quantiles), options.aimed(None if model is None else as_model(model))
    chosen = Layout(Model((Trend(1),)) if model is None else without_shared_harmonics(as_model(model))).model
    series, options = read_series(y, model, X, options)
    family, names = options.family, [name for name in series.columns if name != options.family.size and model is None]
    for event in options.interventions:
        event.check(series)
    for part in chosen if options.spread is None and family.located else ():
        options = replace(options, spread=part.needs) if isinstance(part, Stretch) else options
    written = None if model is None else without_shared_harmonics(chosen.resolved(series))
    asked = effects.asked_for(options, series, written)
    chosen = Layout(Model((*(written or chosen), *asked))).model
    series = chosen.timed(with_size(series, family))
    covariances = options.method is not None and foreseen_engine(options).keeps_covariances
    check_work(len(series), chosen.size, covariances or options.dtype == "float32" or chosen.accumulates)
    check_support(series, family, family.power())
    bounds = Bounds.of(options.bounds, series.y, family.located)
    check_bounds(series, bounds)
    used = series.y
    if options.interventions:
        used = np.where(ignored(options.interventions, series, series), np.nan, used)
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
    standard, plan = standard + sum(each.moves(used, 0) for each in ties), None
    if (forecaster := chosen_forecaster(options, written)) is not None:
        floor = bounds.low if power is None and bounds.low > -np.inf else None
        terms = automatic.terms_for(series, standard, names, None if written is None else chosen, asked)
        plan = automatic.planned(terms, values, floor)
        chosen, series, fit = automatic.outline(plan), terms.series, terms.fit
    elif written is not None:
        chosen, fit = effects.of_written(chosen, series, standard, options)
        chosen = thresholds.settled(chosen, standard, series, levels, options) if aims else chosen
    elif aims:
        chosen, series, fit = thresholds.found(standard, series, names, asked, levels, options)
    else:
        terms = automatic.terms_for(series, standard, names, None, asked)
        chosen, series, fit = automatic.found_model(terms, standard, options), terms.series, terms.fit
    if (index := effects.spread_index(fit, names, series, options)) is not None:
        series = index.attached(series)
        chosen = (
            chosen + Stretch(list(index.terms.needs), discount=1) if family.for_quantiles and plan is None else chosen
        )
    chosen, rest = _started(effects.in_units(chosen, spread, family.located), values, series, family)
    start = start if rest is values else location_and_spread(rest)[0]
    engine = forecaster or choose_engine(options, chosen)
    layout = Layout(chosen, 0.0, spread).centred_on(start) if family.located else Layout(chosen)
    for part in chosen:
        part.check_among(chosen)
    standard = (values - layout.centre) / layout.spread
    if model is not None:
        layout = replace(
            layout, model=Model(tuple(part.estimated(chosen, standard, series.columns) for part in chosen))
        )
    series = derived(series, layout.model, standard, None)
    prior = layout.prior(series.columns, (start - layout.centre) / layout.spread, family.room, family.breadth)
    problem = Problem(
        series, layout, prior, options, engine, levels, power, model is None, bounds, ties, plan=plan, index=index
    )
    _check_count(series, problem.y, layout.model)
    if family.for_quantiles and problem.is_tuned and layout.level is not None and not layout.nonlinear:
        return problem.informed()
    return problem
