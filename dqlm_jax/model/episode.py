"""The temporary shift of an intervention over a range."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dqlm_jax.base.arrays import Array, Mask
from dqlm_jax.data.periods import End, rows_within
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import Columns, Contrasts
from dqlm_jax.model.penalised import Estimate, Penalised
from dqlm_jax.model.values import brief


@dataclass(frozen=True, eq=False, repr=False)
class Episode(Penalised):
    first: End
    last: End

    def __repr__(self) -> str:
        shift = "" if self.prior_mean is None else f", shift={brief(self.prior_mean)}"
        return f"Intervention({self.first!r}, until={self.last!r}{shift})"

    @property
    def inputs(self) -> tuple[str, ...]:
        return (f"episode:{self.first}:{self.last}",)

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    @property
    def states(self) -> list[str]:
        return ["shift"]

    @property
    def lapse(self) -> float:
        return math.inf

    def as_given(self, spread: float) -> Episode:
        if self.prior_mean is None:
            return self
        return replace(
            self, estimate=Estimate(sds=[1.0], means=[float(np.sum(self.prior_mean)) / spread], chances=[1.0])
        )

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        return {self.inputs[0]: rows_within("an intervention", (self.first, self.last), series) * 1.0}

    def loadings(self, columns: Columns) -> Array:
        return np.asarray(columns[self.inputs[0]])[:, None]

    def unknown_in(self, past: Series, seen: Mask, future: Series) -> list[str]:
        (name,) = self.inputs
        if self.prior_mean is not None or past.columns[name][seen].any() or not future.columns[name].any():
            return []
        return [f"No value from {self.first} to {self.last} has been seen, so its shift is unknown. Give it a shift."]

    def contrasts(self) -> Contrasts:
        return Contrasts([f"{self.first} to {self.last}"], np.ones((1, 1)))
