"""`dq.tune`: hyperparameters by gradient, or over a grid."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, choice, unknown, whole
from dqlm_jax.base.options import either
from dqlm_jax.base.records import fields_of
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.choosing import engines_for, read_options
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.evaluation.evidence import at_one_scale, is_tempered
from dqlm_jax.evaluation.rolling import in_sample
from dqlm_jax.families.registry import quantile_families
from dqlm_jax.fitting.front import solve, with_options_of_fit
from dqlm_jax.fitting.prepare import prepare, read_series
from dqlm_jax.fitting.start import start
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.keys import DAMPING, DECAY, DISCOUNT, SCALE, SD, VARIANCE, Key
from dqlm_jax.model.sums import Model
from dqlm_jax.result.criteria import kl_criterion
from dqlm_jax.result.display import Card, Displayed
from dqlm_jax.result.fit import Fit, solution_of
from dqlm_jax.result.solution import Solution

_NOISES = (DISCOUNT, VARIANCE, SD)
_FEWEST_HORIZONS = 10
"""The series holds at least this many of the horizon that a threshold is scored at."""


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Displayed):
    """What `dq.tune` found.

    Examples:
        >>> found = dq.tune(dq.datasets.nile(), dq.Trend(1), quantiles=0.5, grid={"sd": [10, 40]})
        >>> list(found.fits)
        ['sd=10', 'sd=40']
    """

    table: pd.DataFrame
    """One row a candidate and quantile: its hyperparameters, its score, and whether it is the `best`."""
    models: dict[float | None, Model]
    """For each quantile, the best model with every hyperparameter filled in. A classical family's key is None."""
    fits: dict[str, Fit]
    """The fit of each candidate. `dq.compare` takes this object as it is."""
    fit: Fit
    """The tuned fit; on a grid, the candidate with the best score summed over the quantiles."""

    def _card(self) -> Card:
        return Card((), self.table, rows=40, digits=5)


def _candidate(model: Model, point: dict[str, Any]) -> Model:
    """`model` with values set. A key is "component.parameter", or a bare parameter for all that leave it open."""
    parts = dict(zip(model.names, model, strict=True))
    for key, value in point.items():
        owner, name = (parsed := Key.parse(key)).owner, parsed.name
        choice("grid parameter", name, (*_NOISES, DECAY, DAMPING))
        if owner and owner not in parts:
            raise unknown("component", owner, parts)
        cleared = dict.fromkeys(_NOISES if name in _NOISES else [name])
        is_open = {
            label: all(isinstance(fields_of(part).get(n, 0), str | None) for n in cleared)
            for label, part in zip(parts, model, strict=True)
        }
        owners = [
            label
            for label in parts
            if name in fields_of(parts[label]) and (label == owner or (not owner and is_open[label]))
        ]
        if not owners:
            raise InputError(
                f"No component takes the grid's {key!r}. Leave it open in one, or name one as in 'trend.discount'."
            )
        parts |= {label: replace(parts[label], **(cleared | {name: value})) for label in owners}
    return Model(tuple(parts.values()))


def _scores(fit: Fit, score: str, horizon: int) -> list[float]:
    solution = solution_of(fit)
    problem = solution.problem
    if score == "kl":
        return kl_criterion(solution.posteriors)
    if score == "evidence":
        if fit.log_evidence is None:
            family = type(problem.family)
            methods = either(each.name for each in engines_for(family) if Feature.EVIDENCE in each.features(family))
            raise InputError(f"Method {fit.method!r} gives no evidence. Use {methods}, or another score.")
        return list(np.atleast_1d(fit.log_evidence))
    if not problem.family.for_quantiles or (horizon > 1 and problem.layout.nonlinear):
        names = either(quantile_families(), "and")
        raise InputError(f"The check loss scores likelihoods {names}, and past one step linear models only.")
    counted = problem.scored(horizon)
    means = [online.mean for online in solution.online] if horizon == 1 else list(in_sample(solution, horizon))
    return [
        problem.layout.spread * float(check_loss((problem.y - mean)[counted], p).mean())
        for p, mean in zip(fit.quantiles, means, strict=True)
    ]


def _past_the_weather(solutions: list[Solution]) -> int:
    """A horizon at which a threshold gains nothing by following the latest values; 1 for any other fit."""
    problem = solutions[0].problem
    climates = (solution.posteriors[0].job.climate for solution in solutions)
    memory = max((climate.memory for climate in climates if climate is not None), default=1)
    return 1 if problem.layout.nonlinear else max(min(memory, len(problem) // _FEWEST_HORIZONS), 1)


@with_options_of_fit
def tune(
    y: object,
    model: Model | Component | None = None,
    *,
    quantiles: ArrayLike | None = None,
    X: object = None,
    horizon: int | None = None,
    grid: Mapping[str, ArrayLike] | None = None,
    score: str | None = None,
    **options: object,
) -> Tuning:
    """Choose the hyperparameters that `model` leaves open, as `dq.fit` does, and report them.

    Args:
        y: As for `dq.fit`.
        model: As for `dq.fit`. A grid needs one.
        quantiles: As for `dq.fit`.
        X: As for `dq.fit`.
        horizon: Tune a forecast on the check loss this many steps ahead; 1 by default. A threshold is scored as far
            ahead as its weather lasts.
        grid: Values to try in every combination, all in one batch, as in `{"trend.discount": [0.9, 0.95, 1], "decay":
            [0.2, 0.5]}`. The rest is tuned by gradient.
        score: "check_loss" (the default for quantiles), "evidence" (for the other likelihoods) or "kl".
        **options: As for `dq.fit`.

    Examples:
        >>> grid = {"discount": [0.6, 0.8, 1.0]}
        >>> dq.tune(dq.datasets.nile(), dq.Trend(1), likelihood="normal", grid=grid).table[["discount", "best"]]
           discount   best
        0       0.6  False
        1       0.8   True
        2       1.0  False
    """
    horizon = None if horizon is None else whole("horizon", horizon)
    # A grid is scored by its forecasts unless a threshold is asked for.
    settings = read_options(options).aimed(None if model is None else as_model(model), horizon or (1 if grid else None))
    series, settings = read_series(y, model, X, settings)
    score = choice(
        "score",
        score or ("check_loss" if settings.family.for_quantiles else "evidence"),
        ("check_loss", "evidence", "kl"),
    )
    axes = {key: np.atleast_1d(values).tolist() for key, values in (grid or {}).items()}
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    if not points or (axes and model is None):
        raise InputError("A grid needs a model, and at least one value for each of its parameters.")
    problems = [
        prepare(series, _candidate(as_model(model), point) if point else model, quantiles, None, settings)
        for point in points
    ]
    solutions = [solution.checked() for solution in solve([start(problem) for problem in problems])]
    fits = [Fit(solution) for solution in solutions]
    values = np.array([_scores(fit, score, horizon or _past_the_weather(solutions)) for fit in fits])
    if score == "evidence" and len(fits) > 1 and any(map(is_tempered, solutions)):
        each = ([(solution, index) for solution in solutions] for index in range(values.shape[1]))
        values = np.array([at_one_scale(column, problems[0].seen) for column in each]).T
    losses = -values if score == "evidence" else values
    levels = problems[0].labels or (None,)
    rows, models = [], {}
    for column, level in enumerate(levels):
        best = int(losses[:, column].argmin())
        models[level] = solutions[best].problem.layout.with_values(solutions[best].posteriors[column].params)
        for index, (point, fit) in enumerate(zip(points, fits, strict=True)):
            table, open_ = (
                fit.hyperparameters(),
                tuple(map(str, (SCALE, *solutions[index].problem.layout.hyperparameters.open))),
            )
            table = table[table["parameter"].str.startswith(open_) & (table.get("quantile", 0) == (level or 0))]
            tuned = dict(zip(table["parameter"], table["mean"], strict=True))
            name = "log_evidence" if score == "evidence" else score
            rows.append(
                ({} if level is None else {"quantile": level})
                | point
                | tuned
                | {name: values[index, column], "best": index == best}
            )
    names = [", ".join(f"{key}={value:g}" for key, value in point.items()) or "tuned" for point in points]
    solutions[best := int(losses.sum(1).argmin())].announce()
    return Tuning(pd.DataFrame(rows), models, dict(zip(names, fits, strict=True)), fits[best])
