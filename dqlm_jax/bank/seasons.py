"""Which seasons the bank is given. Its members weigh a doubtful one, so only those that the data deny are left out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.calendar import GUESSED_PERIODS
from dqlm_jax.data.scaling import mid_ranks, quantiles_of
from dqlm_jax.data.smoothing import WINDOW
from dqlm_jax.distributions.host import erlang_tail
from dqlm_jax.model.seasonal import SHORT_PERIOD, Seasonal, without_shared_harmonics
from dqlm_jax.model.sums import Model

_CYCLES, _GUESSED_CYCLES, _ALWAYS = 1.5, 2.5, 12
"""A period is tried once the series spans so many, with a calendar and without; and up to the last, from the start."""
_DENYING, _DENYING_LONG = 30, 6
"""So many cycles of a short period, or of a long one, would have shown any season that is worth forecasting."""
_SEEN, _SURE = 0.01, 0.0005
"""The p-values at which a season stands out: in a few cycles of the calendar's; and in many, or with no calendar."""
_MOST_HARMONICS, _NESTED_HARMONICS, _SMOOTH_HARMONICS, _FAR_HARMONICS = 26, 42, 8, 2
"""For the shortest period; a week of days; a year of days; and a year beside both a day and a week."""
_MOST_NESTED, _LEAST_NESTED = 12, 5
"""A period that holds so many of the one before stands to it as a week to its days."""
_HOURS_A_WEEK = 168.0
_NEIGHBOURS, _FEWEST = 8, 12
"""The frequencies on each side that say how much power noise has there, and the values that it takes to have any."""
_TESTED = (1, 2, 4, 12)
"""The first so many harmonics are tested together, since a season may be smooth or sharp."""
_REMEMBERED = 64
"""Candidates, which the series of a panel share."""
_TRIMMED = 0.02
"""This share of the changes at each end is pulled in, so that a few jumps do not hide a season."""


class Season(NamedTuple):
    part: Seasonal
    seen: bool
    """Whether it stands out from the noise."""


def is_nested(period: float, shorter: float) -> bool:
    return _LEAST_NESTED <= period / shorter <= _MOST_NESTED and (period / shorter).is_integer()


def _whitened(y: Values) -> Values:
    """With gaps bridged, and without a line and what the value before explains."""
    t = np.flatnonzero(~np.isnan(y))[-WINDOW:]
    rows = np.arange(max(t[0], t[-1] - 10 * WINDOW), t[-1] + 1)
    x, line = np.interp(rows, t, y[t]), rows - rows.mean()
    x = x - x.mean() - line * (line @ x) / (line @ line)
    x = x[1:] - x[:-1] * max(x[1:] @ x[:-1], 0) / (x @ x + 1e-300)
    x = np.clip(x, *quantiles_of(x, [_TRIMMED, 1 - _TRIMMED]))
    return np.asarray(x - x.mean())


def _surprises(x: Values, frequencies: Values) -> Values:
    """For each wave, minus the log p-value of its power over that of its neighbours: a standard exponential."""
    count = len(x)
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(count)))
    # A complex product by BLAS would wake its threads, which then spin on the cores that the filters need.
    strength = np.einsum("kt,t->k", waves.conj(), x) / count
    rest = x - np.einsum("k,kt->t", (2 - (frequencies == 0.5)) * strength, waves).real
    power, near = np.abs(np.fft.rfft(rest) / count) ** 2, np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    bins, own = np.rint(frequencies * count).astype(int)[:, None] + near, np.rint(frequencies * count)
    used = (bins > 0) & (bins < len(power)) & (bins[..., None] != own).all(-1)
    noise = (power[np.clip(bins, 0, len(power) - 1)] * used).sum(1) + 1e-300
    # The wave of two steps has one term, and so a longer tail.
    return np.asarray(used.sum(1) * np.log1p(np.abs(strength) ** 2 / noise / (1 + (frequencies == 0.5))))


def _p_value(versions: Sequence[Values], part: Seasonal) -> float:
    frequencies, found = np.array(part.frequencies)[: _TESTED[-1]], [1.0]
    counts = np.unique(np.minimum(_TESTED, len(frequencies)))
    for x in versions:
        found += erlang_tail(counts, np.cumsum(_surprises(x, frequencies))[counts - 1]).tolist()
    return min(found) * len(counts)


@lru_cache(maxsize=_REMEMBERED)
def _candidate(period: float, *shorter: Seasonal) -> Seasonal | None:
    """With the harmonics that no shorter season has."""
    if shorter and is_nested(period, shorter[-1].cycle):
        most = _NESTED_HARMONICS
    elif len(shorter) > 1 and period > SHORT_PERIOD:
        most = _FAR_HARMONICS
    else:
        most = _SMOOTH_HARMONICS if is_yearly(period) else _MOST_HARMONICS
    own = Seasonal(period, min(most, int(period // 2)))
    *_, last = without_shared_harmonics(Model((*shorter, own)))
    return last if isinstance(last, Seasonal) and last.period == own.period else None


def is_yearly(period: float) -> bool:
    """A day or a week is an even number of steps. A year of days is not."""
    return period > SHORT_PERIOD and (period % 2 != 0 or period % 365.25 == 0)


def seasons_of(y: Values, periods: Sequence[float] | None) -> list[Season]:
    """Shortest first, for standardised `y`. With `periods=None` there is no calendar, and common ones are tried.

    Each is looked for in the values and in their ranks, which show it under heavy tails.
    """
    t, guessed, found = np.flatnonzero(~np.isnan(y)), periods is None, list[Season]()
    span, versions = t[-1] - t[0] + 1, []
    if len(t) >= _FEWEST and np.ptp(y[t]) > 0:
        ranks = np.full(len(y), np.nan)
        ranks[t] = mid_ranks(y[t])
        versions = [_whitened(y), _whitened(ranks)]
    for period in sorted((*GUESSED_PERIODS, _HOURS_A_WEEK)) if periods is None else periods:
        cycles = span / period
        if cycles < (_GUESSED_CYCLES if guessed else _CYCLES) and (guessed or period > _ALWAYS):
            continue
        if (part := _candidate(period, *(season.part for season in found))) is None:
            continue
        strict = guessed or cycles >= (_DENYING if period <= SHORT_PERIOD else _DENYING_LONG)
        seen = cycles >= _CYCLES and _p_value(versions, part) < (_SURE if strict else _SEEN)
        if seen or not strict:
            if guessed and period <= SHORT_PERIOD:
                # Quarters within a year of months are no season of their own.
                found = [season for season in found if period % season.part.cycle]
                part = _candidate(period, *(season.part for season in found)) or part
            found.append(Season(part, seen))
    return found
