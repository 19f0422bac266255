"""One effect for each level of a column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.series import Series
from dqlm_jax.model.columns import column_name
from dqlm_jax.model.component import Columns, Component, Contrasts
from dqlm_jax.model.penalised import Penalised


@dataclass(frozen=True, eq=False, repr=False)
class Factor(Penalised):
    """An effect for each level of a column of `X`, measured from the commonest. The levels are shrunk together.

    A text or categorical column of a `Regression` is one already. Name it here if its levels are numbers.

    Args:
        column: Its name in `X`.

    Examples:
        >>> tariff = np.arange(300) % 3
        >>> load = 10.0 * (tariff == 2) + np.random.default_rng(0).normal(size=300)
        >>> fit = dq.fit(load, dq.Trend(1) + dq.Factor("tariff"), X={"tariff": tariff}, quantiles=0.5)
        >>> fit.effects().round()[["effect", "mean"]]
          effect  mean
        0      0   0.0
        1      1   0.0
        2      2  10.0
    """

    column: str | int
    levels: Sequence[str] = field(default=(), kw_only=True, repr=False)
    reference: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._set(column=column_name("Factor", self.column), levels=tuple(self.levels))
        super().__post_init__()

    @property
    def label(self) -> str:
        return str(self.column)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (str(self.column),)

    @property
    def factors(self) -> dict[str, bool]:
        return {str(self.column): True}

    @property
    def _others(self) -> list[int]:
        """A column of one level has a state that nothing loads on."""
        return [k for k in range(len(self.levels)) if k != self.reference] or [-1]

    @property
    def states(self) -> list[str]:
        return [self.levels[k] if k >= 0 else "other" for k in self._others]

    def resolved(self, series: Series) -> tuple[Component, ...]:
        if (count := len(series.levels[str(self.column)])) > max(len(series) / 2, 2):
            raise InputError(
                f"Column {self.column!r} has {count:,} levels in {len(series):,} rows. Group them, or use a Spline."
            )
        codes = series.columns[str(self.column)][~np.isnan(series.y)].astype(int)
        commonest = int(np.bincount(codes, minlength=1).argmax())
        return (replace(self, levels=series.levels[str(self.column)], reference=commonest, estimate=None),)

    def loadings(self, columns: Columns) -> Array:
        return np.asarray(np.equal.outer(np.asarray(columns[str(self.column)]), self._others), float)

    def root(self) -> Values:
        """The levels are exchangeable, so their differences from one of them are correlated."""
        return np.asarray(np.linalg.cholesky((np.eye(self.size) + 1) / 2), float)

    def contrasts(self) -> Contrasts:
        return Contrasts(list(self.levels), np.equal.outer(np.arange(len(self.levels)), self._others) * 1.0)
