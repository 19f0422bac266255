"""Regressions whose coefficients are shrunk, in tiers that each share a prior sd. A fit estimates those sds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, TypedDict

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.pilot import Look
from dqlm_jax.model.columns import usual_reach
from dqlm_jax.model.component import Columns, Component, Terms

LIKELY = 0.8
"""The chance from which a tier is said to have an effect."""


class _Centred(TypedDict, total=False):
    centres: list[float]
    """Of the priors, if they are not 0."""


class Estimate(_Centred):
    """One value a term, in standardised units or on a link's scale. It is saved as it is."""

    sds: list[float]
    means: list[float]
    """Of a static fit."""
    chances: list[float]
    """That its tier has any effect."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Penalised(Component):
    """Its state is `root · terms`, where a term's prior sd is its tier's times its `shape`."""

    estimate: Estimate | None = field(default=None, repr=False)

    has_outliers: ClassVar[bool] = False
    """Whether one term may be far larger than the rest of its tier, as Christmas is among holidays."""

    def loadings(self, columns: Columns) -> Array:
        """Of the states, shape (time, state)."""
        raise NotImplementedError

    def tiers(self) -> np.ndarray:
        return np.zeros(self.size, int)

    def shape(self) -> Values:
        return np.ones(self.size)

    def root(self) -> Values:
        return np.eye(self.size)

    @property
    def is_vague(self) -> bool:
        return self.estimate is None

    @property
    def chance(self) -> float:
        return 1.0 if self.estimate is None else max(self.estimate["chances"])

    @property
    def clear_terms(self) -> int:
        return self.size if self.estimate is None else int(np.sum(np.array(self.estimate["chances"]) > LIKELY))

    @property
    def reads_data(self) -> bool:
        return True

    def _sds(self, columns: Columns) -> Values:
        return self.shape() * self.typical(columns) if self.estimate is None else np.array(self.estimate["sds"])

    def _covariance(self, sds: Values) -> Values:
        return self.root() * sds[None] ** 2 @ self.root().T

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return self.loadings(columns), np.eye(self.size)

    def design(self, columns: Columns) -> Array:
        return self.loadings(columns)

    def terms(self, t: np.ndarray, columns: Columns) -> Terms:
        root, rows = self.root(), {name: np.asarray(columns[name])[t] for name in self.inputs}
        sds = None if self.estimate is None else np.array(self.estimate["sds"])
        return Terms(np.asarray(self.loadings(rows)) @ root, np.zeros(self.size, int), root, sds)

    def groups(self) -> np.ndarray:
        return np.zeros(self.size, int)

    def noise_shape(self) -> np.ndarray:
        return self._covariance(self.shape())

    def prior_shape(self) -> np.ndarray:
        return self.noise_shape()

    def alike(self) -> np.ndarray:
        return np.asarray(np.unique(self.tiers(), return_inverse=True)[1])

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[Array, Array]:
        centres = None if self.estimate is None else self.estimate.get("centres")
        return np.zeros(self.size) if centres is None else self.root() @ centres, self._covariance(self._sds(columns))

    def tempered(self, t: np.ndarray, columns: Columns, most: float) -> Penalised:
        """With no term's prior moving the signal by an sd over `most`. It then starts nearer the static fit.

        Under a link, zeros show only that an effect is far down. A wide normal prior would keep its upper tail.
        """
        if (own := self.estimate) is None:
            return self
        sds = np.minimum(own["sds"], most / usual_reach(self.terms(t, columns).design))
        centres = np.multiply(own["means"], 1 - (sds / own["sds"]) ** 2)
        return replace(
            self,
            estimate=Estimate(sds=sds.tolist(), means=own["means"], chances=own["chances"], centres=centres.tolist()),
        )

    def static(self) -> Values:
        """The state as the static fit has it."""
        return np.zeros(self.size) if self.estimate is None else self.root() @ np.array(self.estimate["means"])

    def known_part(self, columns: Columns) -> Values | float:
        return np.asarray(self.loadings(columns) @ self.static())

    def informed(self, mean: Values, cov: Values, look: Look, first: int, columns: Columns) -> tuple[Values, Values]:
        noise = look.pilot.noise + float(look.anomalies.std())
        return self.static(), self._covariance(np.minimum(self._sds(columns), noise * self.typical(columns)))
