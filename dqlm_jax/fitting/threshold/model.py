"""What a threshold's options make of the model, before there is a problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.periods import counts_years, in_steps
from dqlm_jax.data.series import Series
from dqlm_jax.fitting import effects
from dqlm_jax.model.component import Component
from dqlm_jax.model.events import moves
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import Seasonal, without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import Options
from dqlm_jax.threshold.automatic import automatic_threshold, candidates, daily_by_season
from dqlm_jax.threshold.smoother import discount_at

Levels = tuple[float, ...]


def _asked(series: Series, options: Options) -> float | None:
    """The timescale in steps. A baseline's is infinite."""
    if options.baseline is not None:
        return np.inf
    return None if options.timescale is None else in_steps("timescale", options.timescale, series)


def _pinned(model: Model, timescale: float) -> Model:
    """With an open level at that timescale under any law, and all else that is open still."""
    discounts = (discount_at(timescale, part.size) if part.carries_level else 1 for part in model)
    return Model(tuple(replace(p, discount=d) if p.is_open else p for p, d in zip(model, discounts, strict=True)))


def _surveyed(
    y: Values, series: Series, names: Sequence[str], asked: Sequence[Component], quantiles: Levels, options: Options
) -> tuple[Model, float, effects.Effects]:
    periods, given = (
        () if counts_years(series) and series.calendar.step >= 1 else series.periods,
        _asked(series, options),
    )
    seasons = effects.on_their_clocks(candidates(y, periods, given or 0.0, len(names)), series, y)
    seasons += daily_by_season(seasons)
    distinct = [narrowed(part, Seasonal) for part in without_shared_harmonics(Model(tuple(seasons)))]
    own = effects.found(distinct, names, asked, Model(tuple(seasons)).timed(series), y, options.family)
    still = [replace(part, discount=1) if part.is_open else part for part in own.parts]
    known = own.series.columns, own.noise or 0.0
    jumps = [row for _, row in moves(options.interventions, series, series)]
    model, found = automatic_threshold(
        y, seasons, periods is None, still, *known, jumps, quantiles, given or 0.0, options.family.located
    )
    return without_shared_harmonics(model), given or found, own


def _pins(timescale: float | None, options: Options) -> bool:
    """A classical family is tuned by its evidence, which follows the weather. If a threshold was asked of it, its
    level is therefore fixed here."""
    return timescale == np.inf or not (options.family.for_quantiles or options.by_default)


def found(
    y: Values, series: Series, names: Sequence[str], asked: Sequence[Component], quantiles: Levels, options: Options
) -> effects.Effects:
    """The automatic model, with these columns and effects, for `y` on the signal's scale and standardised."""
    model, timescale, own = _surveyed(y, series, names, asked, quantiles, options)
    return own._replace(parts=list(_pinned(model, timescale) if _pins(_asked(series, options), options) else model))


def settled(model: Model, y: Values, series: Series, quantiles: Levels, options: Options) -> Model:
    """A written model."""
    timescale, is_open = _asked(series, options), any(part.is_open for part in model)
    if options.timescale is not None and not is_open:
        raise InputError("timescale sets the noise that a model leaves open, and this leaves none. Leave out an sd.")
    if not (is_open and _pins(timescale, options)):
        return model
    if timescale is None:
        penalised = [part for part in model if isinstance(part, Penalised)]
        names = list(Model(tuple(part for part in model if part not in penalised)).needs)
        timescale = _surveyed(y, series, names, penalised, quantiles, options)[1]
    return _pinned(model, timescale)
