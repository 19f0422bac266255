"""The automatic forecast model: the bank's plan, or for any other method the model that the bank finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dqlm_jax.bank.filtering import Task, filtered
from dqlm_jax.bank.leader import Leader
from dqlm_jax.bank.members import DAILY, DRIVEN, SPARSE, SPARSE_DAILY, USUAL, WITHIN_A_DAY
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.run import OCCURRENCE, occurrences
from dqlm_jax.bank.seasons import seasons_of
from dqlm_jax.base.arrays import Values
from dqlm_jax.data.scaling import location_and_spread, tame
from dqlm_jax.data.series import Series
from dqlm_jax.families.common.family import Family
from dqlm_jax.fitting import effects
from dqlm_jax.fitting.effects import Effects
from dqlm_jax.model.component import Component
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.penalised import LIKELY
from dqlm_jax.model.regression import Regression, Screened
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.sums import Model
from dqlm_jax.model.weighing import weighed
from dqlm_jax.problem.options import Options

_HOURS = 24
"""Without a calendar, a season of so many steps is taken for a day."""
_WEEK, _LONG = 7, 500
"""Steps of under a week count as days, and so without a calendar do those of a series of that length."""
_SPARSE_SHARE = 0.15
"""Of the values since the first that was above the floor. With more at it and no season, demand is intermittent."""
_FEWEST_TO_PART = 5
"""With so many values at the floor and above it, the effects on each are sized apart."""
_STEADY = 0.15
"""A series whose sd is under this share of its height above the floor looks the same on every scale."""
_LEAST_FOR_MEMORY, _RESTLESS = 40, 1
"""Memory takes so many values. It follows a level with more than that times an observation's noise better than a sd."""


def _kind(series: Series, y: Values, floor: float | None, parts: Sequence[Component], seasonal: bool) -> str:
    days = series.calendar.days
    if any(part.cycle == _HOURS for part in parts) if days is None else days < 1:
        driven = any(not part.is_vague and part.needs and part.chance > LIKELY for part in parts)
        return DRIVEN if driven else WITHIN_A_DAY
    tied = y[~np.isnan(y)] == floor
    sparse = not seasonal and tied[tied.argmin() :].mean() > _SPARSE_SHARE
    if len(y) >= _LONG if days is None else days < _WEEK:
        return SPARSE_DAILY if sparse else DAILY
    return SPARSE if sparse else USUAL


class Known(NamedTuple):
    """The components that are regressions on what is known in advance."""

    effects: Effects
    """With the seasons among its parts."""
    shown: tuple[bool, ...]


def _seasons(series: Series, standard: Values) -> tuple[list[Seasonal], list[bool]]:
    found = seasons_of(standard, series.periods)
    return effects.on_their_clocks([part for part, _ in found], series, standard), [seen for _, seen in found]


def written_terms(model: Model, series: Series, standard: Values, options: Options) -> Known:
    parts = [part for part in model if not (part.carries_level or part.conditional)]
    parts = [Screened(part.inputs, name=part.name) if type(part) is Regression else part for part in parts]
    return Known(effects.of_written(Model(tuple(parts)), series, standard, options), (True,) * len(parts))


def found_terms(
    names: Sequence[str], asked: Sequence[Component], series: Series, standard: Values, family: Family
) -> Known:
    """All the seasons that the data do not deny, and every column."""
    seasons, shown = _seasons(series, standard)
    found = effects.found(seasons, names, asked, series, standard, family)
    if names or asked:
        # An effect may have hidden a season, or have passed for one.
        before, (seasons, shown) = seasons, _seasons(series, found.less_known(standard))
        if {part.cycle for part in seasons} - {part.cycle for part in before}:
            found = effects.found(seasons, names, asked, series, standard, family)
    whole = found._replace(parts=[*seasons, *found.parts], series=Model(tuple(seasons)).timed(found.series))
    return Known(whole, (*shown, *[True] * len(found.parts)))


def planned(terms: Known, y: Values, floor: float | None, dtype: str) -> Plan:
    """Its members choose how fast each effect moves."""
    (parts, series, _, noise), shown = terms
    parts = [replace(part, discount=None) if part.discount else part for part in parts]
    kind = _kind(series, y, floor, parts, any(part.cycle for part in compress(parts, shown)))
    if floor is not None and np.nanstd(tame(y)) < _STEADY * (np.nanmedian(y) - floor):
        floor = None
    record, tied = Record(y, series.columns), y == floor
    plan = Plan.of(parts, shown, record, floor, kind, noise or 1.0, dtype)
    if noise is None or min(tied.sum(), (y > (floor or 0)).sum()) < _FEWEST_TO_PART:
        return plan
    # A shop that closes on holidays has large effects on the chance of 0, and none on the other sales.
    doubts, sizes = [effects.absence_of(part) for part in parts], np.where(tied, np.nan, y)
    above, at = (
        weighed(Model(tuple(parts)), x, record.columns, doubts)
        for x in (sizes / location_and_spread(y)[1], occurrences(plan, y)[:, 0])
    )
    quietest = float(OCCURRENCE.quietest) ** 0.5
    chances = Plan.of(list(at.model), shown, record, floor, kind, max(at.weighing.noise, quietest), dtype)
    plan = Plan.of(list(above.model), shown, record, floor, kind, above.weighing.noise, dtype)
    return replace(plan, floor_spreads=chances.spreads)


def outline(plan: Plan) -> Model:
    """What is known of the model before the bank has run."""
    return Model((Trend(1), *(part for part, shown in zip(plan.terms, plan.shown, strict=True) if shown)))


def found_model(terms: Known, standard: Values, options: Options) -> Model:
    """A quantile that chased a latent autoregression would lose its coverage, so it gets `Memory` instead."""
    plan, columns = planned(terms, standard, None, options.dtype), terms.effects.series.columns
    (found,) = filtered([Task(plan, plan.rules, *plan.scales.forth(standard), columns)], options.placement)
    leader = Leader.of(plan, found.end, 0, turning=options.family.located)
    model, values = leader.model(memory=False), standard[~np.isnan(standard)]
    still = {part.inputs for part in terms.effects.parts if part.discount or part.chance < LIKELY}
    model = Model(tuple(replace(part, discount=1) if part.inputs in still else part for part in model))
    if not options.family.for_quantiles or len(values) < _LEAST_FOR_MEMORY or np.ptp(values) == 0:
        return model
    memory = Memory(mean=bool(leader.lags) or leader.setting("level") > _RESTLESS).if_useful(model, standard, columns)
    return model if memory is None else model + memory
