"""The automatic threshold model: the terms that stand out from the weather, in the centre, the spread or a quantile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.calendar import GUESSED_PERIODS
from dqlm_jax.data.periods import YEAR
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import Seasonal, without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.threshold.design import Design
from dqlm_jax.threshold.quantile import BASELINE_HARMONICS, quantile_of
from dqlm_jax.threshold.smoother import best_gains, period_of
from dqlm_jax.threshold.survey import FEWEST, Survey

WHOLE_CYCLE, _CYCLES, _GUESSED_CYCLES = 0.95, 1.5, 3
"""A period is tried once the series spans so many: beside a still level, beside a moving one, and with no calendar."""
_RUNGS = (1, 2, 3, 4, 6, 8, 12)
"""The numbers of harmonics that a season may have. They are few, so that many series share few compiled models."""
_VALUES_A_TERM = 3
"""Harmonics are tried only as far as leaves each coefficient so many observations."""
_DAILY_BY_SEASON, _DAILY_ORDERS, _YEARLY_ORDERS = "daily_by_season", (1, 2, 3), (-2, -1, 1, 2)
"""These harmonics of the day may each change with those of the year, which is enough for the length of daylight."""
_HARMONIC, _LIKELY, _SURE = 0.3, 0.7, 0.99
"""The chances that it takes to keep one more harmonic, which its prior will shrink; the calendar's longest season,
which most series have; and any other season, or a harmonic that only the hits of a quantile show."""
_SLOPE_SDS = 2.5
"""A slope is kept when it stands so far out from the weather, and from the wandering of the level."""


def _candidates(t: np.ndarray, periods: Sequence[float], cycles: float, spare: int) -> list[Seasonal]:
    spanned = [period for period in periods if t[-1] - t[0] + 1 >= cycles * period]
    for most in reversed(_RUNGS):
        seasons = [Seasonal(period, min(most, int(period // 2))) for period in spanned]
        if without_shared_harmonics(Model(tuple(seasons))).size <= len(t) / _VALUES_A_TERM - spare:
            return seasons
    return []


def daily_by_season(seasons: Sequence[Seasonal]) -> list[Seasonal]:
    """A daily cycle that changes over the year has waves just beside its own. Each fits four years exactly."""
    days = [(day, year) for day in seasons for year in seasons if np.isclose(year.cycle / day.cycle, YEAR)]
    beside = [int(4 * (YEAR * k + j)) for k in _DAILY_ORDERS for j in _YEARLY_ORDERS]
    return [
        Seasonal(
            4 * year.cycle,
            [k for k in beside if k < 2 * year.cycle],
            discount=1,
            name=_DAILY_BY_SEASON,
            clock=day.clock,
        )
        for day, year in days
    ]


def candidates(y: Values, periods: Sequence[float] | None, timescale: float, spare: int) -> list[Seasonal]:
    """The seasons to try, which leave room for `spare` more terms. With `periods=None`, common ones are tried."""
    if len(t := np.flatnonzero(~np.isnan(y))) < FEWEST or np.ptp(y[t]) <= QUIET:
        return []
    cycles = _GUESSED_CYCLES if periods is None else WHOLE_CYCLE if timescale == np.inf else _CYCLES
    return _candidates(t, GUESSED_PERIODS if periods is None else periods, cycles, spare)


def automatic_threshold(
    y: Values,
    seasons: Sequence[Seasonal],
    guessed: bool,
    effects: Sequence[Component],
    columns: Columns,
    noise: float,
    jumps: Sequence[int],
    quantiles: Sequence[float],
    timescale: float,
    own_spread: bool,
) -> tuple[Model, float]:
    """For standardised `y`, with the timescale of its centre. It keeps all the `effects`, which are still.

    Changes quicker than `timescale` are weather, and an infinite one is a baseline's, which has no slope. Under a
    link the spread is not the series' own but follows the mean, and among mostly zeros would show false seasons.
    """
    t = np.flatnonzero(~np.isnan(y))
    if len(t) < FEWEST or np.ptp(y[t]) <= QUIET:
        return Model((Trend(1), *effects)), float(len(y))
    full = without_shared_harmonics(Model((Trend(1 + (timescale < np.inf)), *seasons, *effects)))
    longest = max((season.cycle for season in seasons if season.name != _DAILY_BY_SEASON), default=0)
    design = Design.of(full, t, columns, jumps, noise)
    rate = len(t) / (t[-1] - t[0] + 1)
    survey = Survey.of(full.calmed(y[t], t, columns), design, timescale * rate, own_spread)
    centre, chance = survey.centre, survey.centre.support.chance.copy()
    chance[survey.waves] = np.maximum(chance[survey.waves], survey.spread.support.chance)
    departs = [quantile_of(survey, p).departs for p in sorted({*quantiles[:1], *quantiles[-1:]})]
    # The hits of a far quantile are too few to find a season that neither the centre nor the spread has.
    further, kept = np.any([chance > _HARMONIC, *(each > _SURE for each in departs)], axis=0), []
    for index, part in enumerate(full):
        own = design.owners == index
        needed = _LIKELY if not guessed and part.cycle == longest else _SURE
        if isinstance(part, Seasonal) and chance[own].max(initial=0) > needed:
            orders = design.orders[own & further]
            last = orders.max(initial=BASELINE_HARMONICS * (timescale == np.inf))
            if part.name == _DAILY_BY_SEASON:
                kept.append(replace(part, harmonics=orders.tolist()))
            else:
                kept.append(replace(part, harmonics=min(next(n for n in _RUNGS if n >= last), int(part.cycle // 2))))
    sds = np.sqrt(survey.regression.variances(centre.power))
    slope = (np.abs(centre.coefficients) > _SLOPE_SDS * sds)[design.owners == 0].any()
    gains = best_gains(centre.spectrum.weather, centre.spectrum.level, 1, survey.quickest)
    return Model((Trend(1 + int(slope)), *kept, *effects)), period_of(gains) / rate
