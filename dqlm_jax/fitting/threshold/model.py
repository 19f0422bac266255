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


def written(model: Model, series: Series, options: Options) -> Model:
    """A classical family is tuned by its evidence, which knows of no timescale, so one that is asked for is fixed."""
    if options.timescale is not None and not any(_is_open(part) for part in model):
        raise InputError("timescale sets the noise that a model leaves open, and this leaves none. Leave out an sd.")
    if (timescale := _asked(series, options)) is None or (options.family.for_quantiles and timescale < np.inf):
        return model
    return _pinned(model, timescale)


def automatic(
    y: Values, series: Series, columns: dict[str, np.ndarray], quantiles: tuple[float, ...], options: Options
) -> Model:
    """For `y` on the signal's scale, standardised."""
    periods, asked = (
        () if counts_years(series) and series.calendar.step >= 1 else series.periods,
        _asked(series, options),
    )
    model, found = automatic_threshold(y, periods, columns, quantiles, asked or 0.0)
    model = without_shared_harmonics(model)
    return model if options.family.for_quantiles and asked != np.inf else _pinned(model, asked or found)
