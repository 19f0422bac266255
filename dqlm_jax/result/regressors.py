"""What a fit says of its regressors, holidays and ranges: which it used, and which it could not."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

from dqlm_jax.base.options import either
from dqlm_jax.data.series import ITSELF, ONE_LEVEL, TIMES, Series
from dqlm_jax.model.holidays import Holidays
from dqlm_jax.model.penalised import LIKELY
from dqlm_jax.model.regression import Screened
from dqlm_jax.model.spread_index import FEWEST_ERRORS
from dqlm_jax.problem.problem import Problem


def facts(problem: Problem) -> Iterator[str]:
    idle: list[str] = []
    for part in problem.model if problem.automatic else ():
        if isinstance(part, Screened):
            idle += compress(part.inputs, ~part.clear)
        elif part.chance < LIKELY:
            idle += part.needs
    if idle := [name for name in idle if problem.index is None or name not in problem.index.terms.needs]:
        yield f"No clear effect, and so shrunk towards none: {', '.join(idle)}"
    if problem.index is not None:
        yield f"The spread follows: {', '.join(problem.index.terms.needs)}"
    if unused := problem.series.unused:
        yield "Left out of X: " + "; ".join(f"{name!r} ({why.partition('. ')[0]})" for name, why in unused.items())


def doubts(problem: Problem) -> Iterator[str]:
    for name, why in problem.series.unused.items():
        if why not in (ITSELF, TIMES, ONE_LEVEL):
            yield f"Column {name!r} of X is left out: {why}."
    if problem.options.spread and problem.index is None:
        yield (
            f"The spread does not follow {either(problem.options.spread)}: that takes a fit of at least "
            f"{FEWEST_ERRORS} values. Fit again when there are more, or leave out spread."
        )
    for part in problem.model:
        if isinstance(part, Holidays) and part.is_idle:
            yield f"No date of {part!r} falls in the series or in the year after it, so it does nothing."
    for event in problem.options.interventions:
        if event.is_past(problem.series):
            yield f"The intervention until {event.until} was over before the series began, and does nothing."


def forecast_doubts(problem: Problem, future: Series) -> Iterator[str]:
    for part in problem.model:
        yield from part.unknown_in(problem.series, problem.seen, future)
