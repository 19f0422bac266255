"""A component repeated for several series, groups or basis functions, with one set of hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import is_prior
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import Columns, Component


@dataclass(frozen=True, eq=False, repr=False)
class Copies(Component):
    """`count` independent copies. They describe deviations, so their default prior has the sds `breadth`."""

    part: Component
    count: int
    breadth: np.ndarray

    @staticmethod
    def of(part: Component, count: int, breadth: np.ndarray, name: str) -> Copies:
        def repeated(given: ArrayLike | None) -> ArrayLike | None:
            if given is None or (value := np.asarray(given)).ndim == 0:
                return given
            return np.tile(value, count) if np.ndim(value) == 1 else np.kron(np.eye(count), value)

        variance, sd, mean, cov = map(repeated, (part.variance, part.sd, part.prior_mean, part.prior_cov))
        return Copies(
            part,
            count,
            breadth,
            discount=part.discount,
            variance=variance,
            sd=sd,
            prior_mean=mean,
            prior_cov=cov,
            name=name,
        )

    def _each(self, matrix: Array) -> np.ndarray:
        return np.kron(np.eye(self.count).reshape((1,) * (matrix.ndim - 2) + (self.count,) * 2), matrix)

    @property
    def states(self) -> list[str]:
        return [f"{state}[{copy}]" for copy in range(self.count) for state in self.part.states]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.part.inputs

    @property
    def needs(self) -> tuple[str, ...]:
        return self.part.needs

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        return self.part.timed(series)

    @property
    def accumulates(self) -> bool:
        return self.part.accumulates

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        F, G = self.part.matrices(columns)
        if self.part.structure_value is not None:
            G, row = np.array(G), np.ravel(self.part.structure_value)
            G[..., 0, : len(row)] = row
        return np.tile(F, self.count), self._each(G)

    def bands(self) -> set[int]:
        return self.part.bands()

    def groups(self) -> np.ndarray:
        return np.tile(self.part.groups(), self.count)

    def noise_shape(self) -> np.ndarray:
        return self._each(self.part.noise_shape())

    def discount_pattern(self) -> np.ndarray:
        return self._each(self.part.discount_pattern())

    def typical(self, columns: Columns) -> np.ndarray:
        return np.tile(self.part.typical(columns), self.count)

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        cov = self.part.default_prior(columns, 1.0)[1]
        factor = self.breadth / np.sqrt(np.diag(cov))
        return np.zeros(self.size), self._each(cov * np.outer(factor, factor))


def check_repeatable(part: Component) -> None:
    if part.structure and part.structure_value is None:
        raise InputError(f"A {type(part).__name__} that is repeated across series needs its {part.structure} given.")


def check_linear(part: Component) -> None:
    settings = (part.variance, part.sd, part.structure_value)
    if part.bend or part.looks_back or part.tail_df or part.shrunk or any(map(is_prior, settings)):
        raise InputError(
            f"A joint fit takes linear components whose noise is given or left to be tuned, and {part!r} is not one."
        )
