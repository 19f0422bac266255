"""Seasonality, in Fourier form or with one free effect for each step of the period."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, choice, number, whole
from dqlm_jax.model.component import MAX_STATES, Bend, Columns, Component, Model, too_many_states

_FULL_UP_TO, _DEFAULT_HARMONICS = 60, 12


@dataclass(frozen=True, eq=False, repr=False)
class Seasonal(Component):
    """A pattern that repeats every `period` steps.

    Args:
        harmonics: A list, or a number K for the first K. By default all of them, which can take any
            shape; for a period over 60, the first 12.
        form: "fourier", or "free" for one effect a step, summing to zero over the period.
        multiplicative: Multiply the other components by one plus this, instead of adding it.
    """

    period: float
    harmonics: Any = None
    form: str = field(default="fourier", kw_only=True)
    multiplicative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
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
                wanted = most if period <= _FULL_UP_TO else _DEFAULT_HARMONICS
            what = f"A harmonic of period {period:g}"
            if isinstance(wanted, numbers.Number):
                if whole(what, wanted, 1, most) > MAX_STATES:
                    raise too_many_states(2 * int(wanted))  # type: ignore[call-overload]
                wanted = range(1, int(wanted) + 1)  # type: ignore[call-overload]
            self._set(harmonics=tuple(sorted({whole(what, k, 1, most) for k in wanted})))
            if not self.harmonics:
                raise InputError("Seasonal needs at least one harmonic.")
        super().__post_init__()

    @property
    def label(self) -> str:
        return f"seasonal_{self.period:g}"

    @property
    def bend(self) -> Bend | None:
        return Bend(multiplies=True) if self.multiplicative else None

    def waves(self) -> list[tuple[int, slice]]:
        """Each harmonic and its states: two, or one at the Nyquist frequency."""
        found, start = [], 0
        for k in self.harmonics or ():
            found.append((k, slice(start, start := start + (1 if 2 * k == self.period else 2))))
        return found

    @property
    def states(self) -> list[str]:
        if self.form == "free":
            return [f"effect_{k}" for k in range(int(self.period))]
        return [f"{part}_{k}" for k, at in self.waves() for part in ("cos", "sin")[: at.stop - at.start]]

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        size = self.size
        if self.form == "free":
            return np.eye(size)[0], np.roll(np.eye(size), 1, axis=1)
        F, G = np.zeros(size), np.zeros((size, size))
        for k, at in self.waves():
            angle, width = 2 * np.pi * k / self.period, at.stop - at.start
            F[at.start] = 1
            G[at, at] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])[:width, :width]
        return F, G

    def bands(self) -> set[int]:
        return {1, 1 - self.size} if self.form == "free" else {-1, 0, 1}

    def groups(self) -> np.ndarray:
        return np.zeros(self.size, int)

    def noise_shape(self) -> np.ndarray:
        return np.eye(self.size) - (self.form == "free") / self.size

    def in_data_units(self) -> np.ndarray:
        return np.full(self.size, not self.multiplicative)

    def typical(self, columns: Columns) -> np.ndarray:
        return np.full(self.size, 0.1 if self.multiplicative else 1.0)

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.size), self.noise_shape() * (2 * self.typical(columns)[0]) ** 2


def without_shared_harmonics(model: Model) -> Model:
    """Count each frequency once: a harmonic that a shorter period already has is dropped."""
    parts: list[Any] = list(model)
    seasons = [(i, part) for i, part in enumerate(parts) if isinstance(part, Seasonal)]
    taken: set[tuple[bool, float]] = set()
    for index, season in sorted(seasons, key=lambda pair: (pair[1].form != "free", pair[1].period)):
        own = season.harmonics or range(1, int(season.period // 2) + 1)
        keys = {k: (season.multiplicative, round(k / season.period, 12)) for k in own}
        kept = [k for k, key in keys.items() if key not in taken]
        taken.update(keys.values())
        if season.form == "fourier" and len(kept) < len(keys):
            states = [s for k, at in season.waves() if k in kept for s in range(at.start, at.stop)]
            sized: dict[str, Any] = {
                name: np.asarray(value)[np.ix_(*[states] * np.ndim(value))]
                for name in ("variance", "sd", "prior_mean", "prior_cov")
                if isinstance(value := getattr(season, name), list | tuple | np.ndarray) and np.ndim(value)
            }
            parts[index] = replace(season, harmonics=kept, **sized) if kept else None
    return Model(tuple(part for part in parts if part is not None))
