"""A pattern that is there only at some times, as a weekend has a daily shape of its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data import clocks
from dqlm_jax.data.occasions import WEEKEND
from dqlm_jax.data.series import Series
from dqlm_jax.model.columns import column_name
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import Seasonal

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NAMED = {"weekend": WEEKEND, "weekday": (0, 1, 2, 3, 4)} | {day: (k,) for k, day in enumerate(_DAYS)}


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Penalised):
    """A pattern, with an offset, that is added to the seasons only at some times. Its harmonics are shrunk.

    Args:
        period: As for `Seasonal`.
        harmonics: As for `Seasonal`.
        when: "weekend", "weekday", a day such as "friday", or a column of `X` that is 1 at those times and 0 at others.

    Examples:
        >>> dq.Trend(1) + dq.Seasonal("day", 4) + dq.Profile("day", 4, when="friday")
        Trend(1) + Seasonal('day', harmonics=4) + Profile('day', harmonics=4, when='friday')
    """

    period: float | str = "day"
    harmonics: int | Iterable[int] | None = None
    when: str = field(default="weekend", kw_only=True)
    steps: float | None = field(default=None, kw_only=True, repr=False)
    clock: str | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        harmonics = tuple(self.harmonics) if isinstance(self.harmonics, Iterable) else self.harmonics
        self._set(when=column_name("Profile's when", self.when), harmonics=harmonics)
        super().__post_init__()

    def _season(self) -> Seasonal:
        return Seasonal(self.steps or self.period, self.harmonics, clock=self.clock)

    @property
    def label(self) -> str:
        return self.when

    @property
    def _waves(self) -> str:
        return f"profile:{self.steps}:{self.clock}"

    @property
    def _switch(self) -> str:
        return f"profile:{self.when}" if self.when in _NAMED else self.when

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._waves, self._switch

    @property
    def needs(self) -> tuple[str, ...]:
        return () if self.when in _NAMED else (self.when,)

    @property
    def states(self) -> list[str]:
        return ["offset", *self._season().states]

    def resolved(self, series: Series) -> tuple[Component, ...]:
        if self.when in _NAMED and not series.calendar.dated:
            raise InputError(f"A Profile for the {self.when} needs a series with dates. Or name a column of X in when.")
        (season,) = Seasonal(self.period, self.harmonics).resolved(series)
        assert isinstance(season, Seasonal)
        return (replace(self, steps=season.cycle, clock=season.clock, estimate=None),)

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        steps = series.first + np.arange(len(series), dtype=float)
        if self.clock is not None:
            steps = steps + clocks.slips(series, self.clock, self._season().cycle)
        if self.when not in _NAMED:
            return {self._waves: steps}
        return {self._waves: steps, self._switch: np.isin(series.dates.day_of_week, _NAMED[self.when]) * 1.0}

    def _terms(self, steps: np.ndarray) -> tuple[Values, np.ndarray]:
        terms = replace(self._season(), clock=None).terms(steps, {})
        assert terms is not None
        return np.column_stack([np.ones(len(steps)), terms.design]), np.append(0, terms.orders)

    def loadings(self, columns: Columns) -> Array:
        return np.asarray(self._terms(np.asarray(columns[self._waves]))[0] * columns[self._switch][:, None])

    def tiers(self) -> np.ndarray:
        return np.minimum(np.arange(self.size), 1)

    def shape(self) -> Values:
        return np.asarray(1 / np.maximum(self._terms(np.zeros(0))[1], 1))
