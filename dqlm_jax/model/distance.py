"""A quantile's distance from the centre, where regressors act on the spread."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.data.series import Series
from dqlm_jax.data.spread import INDEX
from dqlm_jax.model.component import Columns, Component, Terms


@dataclass(frozen=True, eq=False, repr=False)
class Distance(Component):
    """One coefficient on the spread's change. In a model that is fitted again, it stands for `spread=columns`."""

    columns: Sequence[str]

    @property
    def label(self) -> str:
        return "spread"

    @property
    def states(self) -> list[str]:
        return ["distance"]

    @property
    def inputs(self) -> tuple[str, ...]:
        return (INDEX,)

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def factors(self) -> dict[str, bool]:
        return dict.fromkeys(self.columns, False)

    @property
    def reads_data(self) -> bool:
        return True

    def resolved(self, series: Series) -> tuple[Component, ...]:
        return ()

    def design(self, columns: Columns) -> Array:
        return np.asarray(np.expm1(np.asarray(columns[INDEX]))[:, None])

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return self.design(columns), np.eye(1)

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[Array, Array]:
        """No quantile is many spreads of the whole series from its centre."""
        return np.zeros(1), np.eye(1)

    def terms(self, t: np.ndarray, columns: Columns) -> Terms:
        return Terms(np.asarray(self.design(columns))[t], np.zeros(1, int), np.eye(1))
