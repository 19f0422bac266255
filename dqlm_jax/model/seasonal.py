"""Seasonality, in Fourier form or with one free effect for each step of the period."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError, choice, number, whole
from dqlm_jax.base.records import fields_of
from dqlm_jax.data import clocks
from dqlm_jax.data.pilot import Look
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import MAX_STATES, Bend, Columns, Component, Terms, Wander, too_many_states
from dqlm_jax.model.sums import Model
from dqlm_jax.model.values import as_array

SHORT_PERIOD, _DEFAULT_HARMONICS = 60, 12
"""Up to this period every harmonic is cheap and soon learned. A longer pattern is smooth enough for that many."""
_SHORT_PACE = 2
"""A short pattern is seen often, so it is guessed to change this much faster than other states."""
_FACTOR_SIZE, _AMPLITUDE = 0.1, 2
"""A typical multiplicative effect is a tenth, and a wave's prior sd is that many typical sizes."""
_INFORMED_SHARE = 0.5
"""An informed wave is unsure by this share of the noise's variance, since it has two states."""


@dataclass(frozen=True, eq=False, repr=False)
class Seasonal(Component):
    """A pattern that repeats.

    Args:
        period: In steps, or "day", "week" or "year" of the calendar.
        harmonics: A list, or a number K for the first K. By default all of them, which can take any shape; for a period
            over 60, the first 12.
        form: "fourier", or "free" for one effect a step, summing to zero over the period.
        multiplicative: Multiply the other components by one plus this, instead of adding it.
        clock: "local" for the wall clock, "year" for the true day of the year, or "elapsed" for even steps. By default
            a day and a week keep to the wall clock, and a year that is named or sharp to the date.

    Examples:
        >>> dq.Seasonal(365.25, harmonics=[1, 2, 4]).size
        6
    """

    period: float | str
    harmonics: int | Iterable[int] | None = None
    form: str = field(default="fourier", kw_only=True)
    multiplicative: bool = field(default=False, kw_only=True)
    clock: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.clock is not None:
            choice("clock", self.clock, (clocks.LOCAL, clocks.YEAR, clocks.ELAPSED))
        if isinstance(self.period, str):
            choice("Seasonal period, unless it is a number of steps,", self.period, clocks.CYCLES)
            choice("seasonal form", self.form, ["fourier", "free"])
            if isinstance(self.harmonics, Iterable):
                self._set(harmonics=tuple(self.harmonics))
        else:
            self._settle_harmonics()
        super().__post_init__()

    def _settle_harmonics(self) -> None:
        period = number("Seasonal period", self.period, 2, ends="[)")
        self._set(period=int(period) if period.is_integer() else period)
        if choice("seasonal form", self.form, ["fourier", "free"]) == "free":
            if self.harmonics is not None or not period.is_integer():
                raise InputError('A Seasonal with form="free" needs a whole period, and takes no harmonics.')
            if period > MAX_STATES:
                raise too_many_states(int(period))
        else:
            most, wanted = int(period // 2), self.harmonics
            if wanted is None:
                wanted = most if period <= SHORT_PERIOD else _DEFAULT_HARMONICS
            what = f"A harmonic of period {period:g}"
            if isinstance(wanted, int | numbers.Number):
                if (count := whole(what, wanted, 1, most)) > MAX_STATES:
                    raise too_many_states(2 * count)
                wanted = range(1, count + 1)
            self._set(harmonics=tuple(sorted({whole(what, k, 1, most) for k in wanted})))
            if not self.harmonics:
                raise InputError("Seasonal needs at least one harmonic.")

    def resolved(self, series: Series) -> tuple[Component, ...]:
        own, clock = self, self.clock
        if isinstance(self.period, str):
            own = replace(self, period=clocks.period_of(self.period, series), name=self.name or self.label)
            if self.period == "year" and series.calendar.kind != "month":
                clock = clock or clocks.YEAR
        if clock not in (None, clocks.ELAPSED) and series.periods is None:
            raise InputError(f"A season on the {clock} clock needs a series with dates.")
        if clock is None and (clock := clocks.clock_for(own.cycle, max(own.orders), series)) == clocks.ELAPSED:
            return (own,)
        return (replace(own, clock=clock),)

    @property
    def slip(self) -> str:
        return "" if self.clock in (None, clocks.ELAPSED) else f"clock:{self.clock}:{self.period}"

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.slip,) if self.slip else ()

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    @property
    def reads_data(self) -> bool:
        return isinstance(self.period, str) or bool(self.slip)

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        return {name: clocks.slips(series, str(self.clock), self.cycle) for name in self.inputs}

    @property
    def label(self) -> str:
        return f"seasonal_{self.period}" if isinstance(self.period, str) else f"seasonal_{self.period:g}"

    @property
    def bend(self) -> Bend | None:
        return Bend(multiplies=True) if self.multiplicative else None

    @property
    def cycle(self) -> float:
        """One that is named stands as the shortest that has a whole wave, until it meets a calendar."""
        return 3 if isinstance(self.period, str) else self.period

    @property
    def orders(self) -> Iterable[int]:
        """The harmonics that it can take."""
        if isinstance(self.period, str):
            return (1,)
        return self.harmonics if isinstance(self.harmonics, tuple) else range(1, int(self.cycle // 2) + 1)

    @property
    def frequencies(self) -> tuple[float, ...]:
        return tuple(k / self.cycle for k in self.orders)

    def waves(self) -> list[tuple[int, slice]]:
        """Each harmonic and its states: two, or one at the Nyquist frequency."""
        found, start = [], 0
        for k in self.orders if self.form == "fourier" else ():
            found.append((k, slice(start, start := start + (1 if 2 * k == self.period else 2))))
        return found

    @property
    def states(self) -> list[str]:
        if self.form == "free":
            return [f"effect_{k}" for k in range(int(self.cycle))]
        return [f"{part}_{k}" for k, at in self.waves() for part in ("cos", "sin")[: at.stop - at.start]]

    @property
    def size(self) -> int:
        orders = list(self.orders)
        return int(self.cycle) if self.form == "free" else 2 * len(orders) - (2 * orders[-1] == self.period)

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        """The state turns at an even pace, and is read as far ahead as the clock has slipped."""
        size, ahead = self.size, np.asarray(columns[self.slip] if self.slip else 0.0)
        if self.form == "free":
            return np.eye(size)[np.rint(ahead).astype(int) % size], np.roll(np.eye(size), 1, axis=1)
        F, G = np.zeros((*ahead.shape, size)), np.zeros((size, size))
        for k, at in self.waves():
            angle, width = 2 * np.pi * k / self.cycle, at.stop - at.start
            F[..., at] = np.stack([np.cos(angle * ahead), np.sin(angle * ahead)][:width], axis=-1)
            G[at, at] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])[:width, :width]
        return F, G

    def terms(self, t: np.ndarray, columns: Columns) -> Terms | None:
        if self.multiplicative:
            return None
        pairs = [(k, sine) for k in self.orders for sine in (0, 1) if not (sine and 2 * k == self.period)]
        orders, sines = np.array(pairs).T

        def waves(steps: np.ndarray) -> Values:
            return np.asarray(np.cos(2 * np.pi * np.outer(steps, orders) / self.cycle - sines * np.pi / 2))

        steps = t + 1 + (np.asarray(columns[self.slip])[t] if self.slip else 0)
        return Terms(waves(steps), orders, waves(np.arange(self.size)) if self.form == "free" else np.eye(self.size))

    def bands(self) -> set[int]:
        return {1, 1 - self.size} if self.form == "free" else {-1, 0, 1}

    def groups(self) -> np.ndarray:
        return np.zeros(self.size, int)

    def noise_shape(self) -> np.ndarray:
        return np.eye(self.size) - (self.form == "free") / self.size

    def in_data_units(self) -> np.ndarray:
        return np.full(self.size, not self.multiplicative)

    def typical(self, columns: Columns) -> np.ndarray:
        return np.full(self.size, _FACTOR_SIZE if self.multiplicative else 1.0)

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.size), self.noise_shape() * (_AMPLITUDE * self.typical(columns)[0]) ** 2

    def prior_shape(self) -> np.ndarray:
        return self.noise_shape()

    def alike(self) -> np.ndarray:
        """A wave's two states share a label, so that no phase is favoured."""
        labels = np.zeros(self.size, int)
        for label, (_, at) in enumerate(self.waves()):
            labels[at] = label
        return labels

    def first_sd(self, typical: Values, wander: Wander) -> Values:
        return wander.slow(typical) * (1 if self.cycle > SHORT_PERIOD else _SHORT_PACE)

    def informed(self, mean: Values, cov: Values, look: Look, first: int, columns: Columns) -> tuple[Values, Values]:
        mean, cov, x = mean.copy(), cov.copy(), look.anomalies
        variance = _INFORMED_SHARE * look.pilot.noise**2 + float(x.std()) ** 2 * min(self.cycle / len(x), 1)
        for k, at in self.waves():
            (A, B), angle, index = look.waves[k / self.cycle], 2 * np.pi * k / self.cycle, np.arange(self.size)[at]
            mean[index] = [A * np.cos(angle) - B * np.sin(angle), A * np.sin(angle) + B * np.cos(angle)][: len(index)]
            cov[index, index] = variance / k**2
        return mean, cov


def without_shared_harmonics(model: Model) -> Model:
    """Count each frequency once: a harmonic that a shorter period already has is dropped."""
    parts: list[Component | None] = list(model)
    seasons = [(i, part) for i, part in enumerate(parts) if isinstance(part, Seasonal) and part.period == part.cycle]
    taken: set[tuple[bool, float]] = set()
    for index, season in sorted(seasons, key=lambda pair: (pair[1].form != "free", pair[1].cycle)):
        keys = {k: (season.multiplicative, round(k / season.cycle, 12)) for k in season.orders}
        kept = [k for k, key in keys.items() if key not in taken]
        taken.update(keys.values())
        if season.form == "fourier" and len(kept) < len(keys):
            states = [s for k, at in season.waves() if k in kept for s in range(at.start, at.stop)]
            sized: dict[str, Any] = {
                name: as_array(name, value)[np.ix_(*[states] * np.ndim(value))]
                for name in ("variance", "sd", "prior_mean", "prior_cov")
                if isinstance(value := fields_of(season)[name], list | tuple | np.ndarray | jax.Array)
                and np.ndim(value)
            }
            parts[index] = replace(season, harmonics=kept, **sized) if kept else None
    return Model(tuple(part for part in parts if part is not None))
