"""The automatic forecast model: the bank's plan, or for any other method the model that the bank finds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.bank.filtering import Task, filtered
from dqlm_jax.bank.leader import Leader
from dqlm_jax.bank.learning import Rules
from dqlm_jax.bank.members import DAILY, SPARSE, SPARSE_DAILY, USUAL, WITHIN_A_DAY
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.seasons import seasons_of
from dqlm_jax.base.arrays import Values
from dqlm_jax.data.scaling import tame
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import Columns, Component, Model
from dqlm_jax.model.linear import Regression, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.problem.options import Options

_HOURS = 24
"""Without a calendar, a season of so many steps is taken for a day."""
_WEEK, _LONG = 7, 500
"""Steps of under a week count as days, and so without a calendar do those of a series of that length."""
_SPARSE_SHARE = 0.15
"""Of the values since the first that was above the floor. With more at it and no season, demand is intermittent."""
_STEADY = 0.15
"""A series whose sd is under this share of its height above the floor looks the same on every scale."""
_LEAST_FOR_MEMORY, _RESTLESS = 40, 1
"""Memory takes so many values. It follows a level with more than that times an observation's noise better than a sd."""


def _kind(series: Series, y: Values, floor: float | None, parts: Sequence[Component], seasonal: bool) -> str:
    days = series.calendar.days
    if any(part.cycle == _HOURS for part in parts) if days is None else days < 1:
        return WITHIN_A_DAY
    tied = y[~np.isnan(y)] == floor
    sparse = not seasonal and tied[tied.argmin() :].mean() > _SPARSE_SHARE
    if len(y) >= _LONG if days is None else days < _WEEK:
        return SPARSE_DAILY if sparse else DAILY
    return SPARSE if sparse else USUAL


def planned(series: Series, record: Record, standard: Values, floor: float | None, written: Model | None) -> Plan:
    """With the seasons and regressors of a `written` model, or else all that the data do not deny."""
    if written is None:
        pairs: list[tuple[Component, bool]] = list(seasons_of(standard, series.periods))
        pairs += [(Regression(list(record.columns)), True)] if record.columns else []
    else:
        pairs = [(part, True) for part in written if not (part.carries_level or part.conditional)]
    parts, shown = [part for part, _ in pairs], tuple(seen for _, seen in pairs)
    kind = _kind(series, record.y, floor, parts, any(part.cycle and seen for part, seen in pairs))
    if floor is not None and np.nanstd(tame(record.y)) < _STEADY * (np.nanmedian(record.y) - floor):
        floor = None
    return Plan.of(parts, shown, record, floor, kind)


def outline(plan: Plan) -> Model:
    """What is known of the model before the bank has run."""
    return Model((Trend(1), *(part for part, shown in zip(plan.terms, plan.shown, strict=True) if shown)))


def found_model(series: Series, standard: Values, columns: Columns, options: Options) -> Model:
    """A quantile that chased a latent autoregression would lose its coverage, so it gets `Memory` instead."""
    plan = planned(series, Record(standard, columns), standard, None, None)
    (found,) = filtered([Task(plan, Rules(), *plan.scales.forth(standard), columns)], options.placement)
    leader = Leader.of(plan, found.end, 0, turning=options.family.located)
    model, values = leader.model(memory=False), standard[~np.isnan(standard)]
    if not options.family.for_quantiles or len(values) < _LEAST_FOR_MEMORY or np.ptp(values) == 0:
        return model
    memory = Memory(mean=bool(leader.lags) or leader.setting("level") > _RESTLESS).if_useful(model, standard)
    return model if memory is None else model + memory
