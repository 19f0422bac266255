"""What a series must satisfy: its family's support, and the limit on memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.calendar import show
from dqlm_jax.data.series import Series
from dqlm_jax.families.common.family import Family, Rule

_SIZE = "observation:size"
MAX_WORK = 200_000_000
"""The most values in one array: steps times states, or times states squared where whole covariances are kept."""


def check_work(steps: int, states: int, covariances: bool, what: str = "This fit") -> None:
    values = steps * states ** (1 + covariances)
    if values > MAX_WORK:
        raise InputError(
            f"{what} needs arrays of {values:,} values ({steps:,} steps, {states} states), and the limit is "
            f"{MAX_WORK:,}. Use fewer states or a shorter series."
        )


def given_sizes(series: Series) -> Values:
    """The exposures or trials, which are 1 unless given."""
    return series.columns[_SIZE] if _SIZE in series.columns else np.ones(len(series))


def with_size(series: Series, family: Family) -> Series:
    """The series with its exposure or trials as a column. Where y is missing and the size is unusable, it is 1."""
    if (size := family.size) is None:
        return series
    values = series.columns[size] if isinstance(size, str) else np.full(len(series), size, float)
    return replace(series, columns=series.columns | {_SIZE: np.where(np.isnan(series.y) & (values <= 0), 1.0, values)})


def check_support(series: Series, family: Family, power: float | None) -> None:
    """Refuse the first value that the likelihood or the transform cannot take."""
    _check(series, family.support(series.y, given_sizes(series), power))


def check_bounds(series: Series, bounds: Bounds) -> None:
    if not bounds.inferred:
        _check(series, [Rule(series.y, bounds.clip(series.y) == series.y, f"bounds says that it is {bounds}")])


def _check(series: Series, rules: list[Rule]) -> None:
    for values, valid, reason in rules:
        bad = ~valid & ~np.isnan(series.y)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Row {series.first + row} ({show(series.time[row])}) has the value {values[row]:g}, but {reason}. "
                "Correct it, or make the observation NaN."
            )
