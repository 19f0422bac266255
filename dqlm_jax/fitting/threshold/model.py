"""What a threshold's options make of the model, before there is a problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.periods import counts_years, in_steps
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import Component, Model
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.problem.options import Options
from dqlm_jax.threshold.automatic import automatic_threshold
from dqlm_jax.threshold.smoother import discount_at


def _is_open(part: Component) -> bool:
    return part.variance is None and part.sd is None and isinstance(part.discount, str | None)


def _asked(series: Series, options: Options) -> float | None:
    """The timescale in steps. A baseline's is infinite."""
    if options.baseline is not None:
        return np.inf
    return None if options.timescale is None else in_steps("timescale", options.timescale, series)


def _pinned(model: Model, timescale: float) -> Model:
    """With an open level at that timescale under any law, and all else that is open still."""
    discounts = (discount_at(timescale, part.size) if part.carries_level else 1 for part in model)
    return Model(tuple(replace(p, discount=d) if _is_open(p) else p for p, d in zip(model, discounts, strict=True)))


def _surveyed(
    y: Values, series: Series, columns: dict[str, np.ndarray], quantiles: tuple[float, ...], options: Options
) -> tuple[Model, float]:
    periods = () if counts_years(series) and series.calendar.step >= 1 else series.periods
    jumps = [series.position(event.time) for event in options.interventions if event.moves_state]
    model, found = automatic_threshold(y, periods, columns, jumps, quantiles, asked := _asked(series, options) or 0.0)
    return without_shared_harmonics(model), asked or found


def chosen(
    model: Model | None,
    y: Values,
    series: Series,
    columns: dict[str, np.ndarray],
    quantiles: tuple[float, ...],
    options: Options,
) -> Model:
    """The model as written or found, for `y` on the signal's scale and standardised.

    A classical family is tuned by its evidence, which follows the weather. If a threshold was asked of it, its level
    is therefore fixed here.
    """
    timescale, is_open = _asked(series, options), model is None or any(_is_open(part) for part in model)
    if options.timescale is not None and not is_open:
        raise InputError("timescale sets the noise that a model leaves open, and this leaves none. Leave out an sd.")
    pins = is_open and (timescale == np.inf or not (options.family.for_quantiles or options.by_default))
    if model is None or (pins and timescale is None):
        found, timescale = _surveyed(y, series, columns, quantiles, options)
        model = found if model is None else model
    return _pinned(model, timescale) if pins and timescale is not None else model
