"""A smooth effect of one column: a natural cubic spline, whose bends are penalised."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.base.trees import library
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import WINDOW
from dqlm_jax.model.columns import ColumnNames, column_names, stack_columns
from dqlm_jax.model.component import Columns, Component, Contrasts
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.values import as_array

_FEWEST_KNOTS, _USUAL_KNOTS, _MOST_KNOTS, _VALUES_A_KNOT = 5, 10, 50, 20
"""The penalty sets the smoothness, so by default there need only be enough knots."""
_EDGE = 0.005
"""The share of the values beyond each outer knot. A slope that rested on the last value alone would be wild."""
_CLOSEST = 1e-3
"""Knots nearer than this share of their range are one."""
_FIRST_BEND = 0.7
"""The sd of the smoothest bend over that of the line, in a drift and in a prior that has seen no data."""
_POINTS = 41
"""At so many values the curve is shown."""
_REMEMBERED = 256


def _natural(x: Array, knots: Values) -> Array:
    """1, a line, and a cubic for each inner knot, all linear beyond the outer ones (Hastie et al., 2009, eq. 5.4)."""
    xp = library(x)
    u, at = (x[:, None] - knots[0]) / np.ptp(knots), (knots[:-1] - knots[0]) / np.ptp(knots)
    cubes = xp.maximum(xp.minimum(u, 1) - at, 0) ** 3 / (1 - at) + 3 * (1 - at) * xp.maximum(u - 1, 0)
    basis: Array = xp.concatenate([0 * u + 1, u, cubes[:, :-1] - cubes[:, -1:]], axis=1)
    return basis


@lru_cache(maxsize=_REMEMBERED)
def _shapes(places: tuple[float, ...]) -> tuple[Values, Values]:
    """The line and the bends from smooth to rough, as coefficients of `_natural`; and their relative prior sds.

    The slope changes by as much at each knot, so the curve may turn more sharply where the data are dense. Over the
    knots the shapes are orthogonal, with mean 0 and variance 1.
    """
    knots, count = np.array(places), len(places)
    line = (knots - knots.mean()) / knots.std()
    kinks = np.maximum(line[:, None] - line[1:-1], 0)
    kinks = kinks - kinks.mean(0) - np.outer(line, line @ kinks / count)
    bends, sds, _ = np.linalg.svd(kinks, full_matrices=False)
    values = np.column_stack([line, np.sqrt(count) * bends * np.where(bends[0] < 0, -1, 1)])
    return np.asarray(np.linalg.solve(_natural(knots, knots), values), float), np.append(1, _FIRST_BEND * sds / sds[0])


def _placed(x: Values, count: int) -> list[float]:
    """At even quantiles of the distinct values, so that a heap at one value takes no more than one."""
    low, high = np.quantile(x, [_EDGE, 1 - _EDGE], method="nearest")
    distinct = np.unique(x if low == high else x[(x >= low) & (x <= high)])
    if len(distinct) < 2:
        return [float(x[0]), float(x[0] + (abs(x[0]) or 1))]
    knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    apart = np.diff(knots) > _CLOSEST * np.ptp(knots)
    return [float(knots[0]), *knots[1:-1][apart[:-1] & apart[1:]].tolist(), float(knots[-1])]


@dataclass(frozen=True, eq=False, repr=False)
class Spline(Penalised):
    """A smooth effect of a column of `X`, linear beyond the data. How far it bends is estimated, and it may drift.

    Args:
        column: One column; or several, for a curve in their sum under `weights`.
        knots: How many, to go at quantiles of the column; or a list of their places. By default up to 10.
        weights: One for each of several columns.
        line: False leaves only the bends, for a model that has the line elsewhere.

    Examples:
        >>> heat = np.random.default_rng(0).uniform(0, 30, 300)
        >>> load = (heat - 18) ** 2 + np.random.default_rng(1).normal(0, 5, 300)
        >>> curve = dq.fit(load, dq.Trend(1) + dq.Spline("heat"), X={"heat": heat}, quantiles=0.5).effects()
        >>> round(float(curve.loc[curve["mean"].idxmin(), "value"]))  # where the load is least
        18
    """

    column: ColumnNames
    knots: int | Sequence[float] | None = None
    weights: Sequence[float] | None = field(default=None, kw_only=True)
    line: bool = field(default=True, kw_only=True)
    places: Sequence[float] = field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        names = column_names("Spline", self.column)
        self._set(column=names[0] if len(names) == 1 else names, places=tuple(self.places))
        if np.shape(as_array("A Spline's weights", [1] if self.weights is None else self.weights)) != (len(names),):
            raise InputError(
                "A Spline of several columns is a curve in their sum, and takes weights, one for each. For a curve "
                "in each, add a Spline for each."
            )
        if isinstance(self.knots, numbers.Number):
            self._set(knots=whole("A Spline's number of knots", self.knots, 3, _MOST_KNOTS))
        elif self.knots is not None:
            knots = np.unique(as_array("A Spline's knots", self.knots))
            if not 3 <= len(knots) <= _MOST_KNOTS:
                raise InputError(f"A Spline takes 3 to {_MOST_KNOTS} distinct knots; got {self.knots!r}.")
            self._set(knots=knots.tolist(), places=tuple(knots.tolist()))
        super().__post_init__()

    @property
    def label(self) -> str:
        return " and ".join(self.inputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        return column_names("Spline", self.column)

    @property
    def reads_data(self) -> bool:
        return not self.places

    @property
    def _first(self) -> int:
        """Of the shapes that it has."""
        return int(not self.line and len(self.places) > 2)

    @property
    def states(self) -> list[str]:
        return ["line", *(f"bend_{k}" for k in range(1, len(self.places) - 1))][self._first :]

    def _argument(self, columns: Columns) -> Array:
        return stack_columns(columns, self.inputs) @ np.asarray([1] if self.weights is None else self.weights, float)

    def resolved(self, series: Series) -> tuple[Component, ...]:
        """A long series is judged by its end, as everywhere."""
        x, seen = np.asarray(self._argument(series.columns)), np.flatnonzero(~np.isnan(series.y))[-WINDOW:]
        if isinstance(self.knots, Sequence):
            return (replace(self, estimate=None),)
        count = self.knots or int(np.clip(len(seen) // _VALUES_A_KNOT, _FEWEST_KNOTS, _USUAL_KNOTS))
        return (replace(self, places=_placed(x[seen] if len(seen) else x, count), estimate=None),)

    def _curves(self) -> tuple[Values, Values]:
        if len(self.places) < 3:
            return np.array([[-1.0], [2.0]]), np.ones(1)
        curves, sds = _shapes(tuple(self.places))
        return curves[:, self._first :], sds[self._first :]

    def _at(self, x: Array) -> Array:
        return _natural(x, np.array(self.places or (0.0, 1.0))) @ self._curves()[0]

    def loadings(self, columns: Columns) -> Array:
        return self._at(self._argument(columns))

    def tiers(self) -> np.ndarray:
        return np.minimum(np.arange(self.size) + self._first, 1)

    def shape(self) -> Values:
        return self._curves()[1]

    def contrasts(self) -> Contrasts:
        x = np.linspace(self.places[0], self.places[-1], _POINTS)
        return Contrasts([f"{value:.4g}" for value in x], np.asarray(self._at(x)), x)
