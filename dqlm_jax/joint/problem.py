"""Related series with their model and settings, standardised."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.periods import rows_within
from dqlm_jax.data.units import Units
from dqlm_jax.families.common.family import Family
from dqlm_jax.joint.levels import FIELD, GROUP, KINDS, SHARED, Level
from dqlm_jax.joint.related import Related, naming
from dqlm_jax.model.keys import Params
from dqlm_jax.model.sums import Model
from dqlm_jax.multivariate.basis import SpatialBasis
from dqlm_jax.problem.options import THRESHOLD, Options
from dqlm_jax.problem.support import check_bounds, check_support, with_size

_APART = 7919
"""Steps between the series' sequences of moves for tied values, so that they do not move together."""


class Space(NamedTuple):
    """Where the series are, and what was asked of their field."""

    sites: Values
    axes: tuple[str, ...]
    """The names of the coordinates."""
    rank: int | None
    given: Params
    """Of the length scale and the transition."""
    moves: bool


class Brief(NamedTuple):
    """What was asked for. A backtest asks it again of fewer rows."""

    models: dict[str, Model]
    """By kind of level, as written."""
    groups: np.ndarray | None
    """The number of each series' group."""
    space: Space | None
    quantiles: tuple[float, ...]
    options: Options


def given_sizes(related: Related, family: Family) -> Values:
    """The exposures or trials, of the shape of `y`. Where that is missing and they are unusable, they are 1."""
    size = family.size
    values = related.columns[size] if isinstance(size, str) else np.array(1.0 if size is None else size, float)
    return np.where(np.isnan(related.y) & (values <= 0), 1.0, values)


def check_values(related: Related, family: Family, power: float | None, bounds: Bounds) -> None:
    y, size = related.y, given_sizes(related, family)
    valid = np.all([rule.valid for rule in family.support(y, size, power)] or [y == y], axis=0)
    for index in np.flatnonzero((~(valid & (bounds.inferred | (bounds.clip(y) == y))) & ~np.isnan(y)).any(0)).tolist():
        series = with_size(replace(related.member(index), columns={str(family.size): size[:, index]}), family)
        with naming(related.names[index]):
            check_support(series, family, power)
            check_bounds(series, bounds)


@dataclass(frozen=True, eq=False)
class JointProblem:
    brief: Brief
    related: Related
    levels: tuple[Level, ...]
    """From the top down."""
    units: Units
    ties: tuple[Ties, ...]
    relative: Values
    """The size of each series' errors over their average."""
    basis: SpatialBasis | None = None

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    def __len__(self) -> int:
        return len(self.related)

    @property
    def options(self) -> Options:
        return self.brief.options

    @property
    def family(self) -> Family:
        return self.options.family

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.brief.quantiles

    @property
    def labels(self) -> tuple[float, ...] | None:
        """The quantile of each fit, or None if one fit serves for all."""
        return self.quantiles if self.family.for_quantiles else None

    @property
    def is_threshold(self) -> bool:
        return self.options.target == THRESHOLD

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in KINDS if kind in self.brief.models]

    @property
    def given(self) -> Params:
        space = self.brief.space
        each = (level.layout.hyperparameters.given for level in self.levels)
        return {key: value for own in (*each, space.given if space else {}) for key, value in own.items()}

    def over(self, related: Related) -> JointProblem:
        """The same for other times. A bound that was only inferred goes when a value denies it."""
        bounds = self.units.bounds
        denied = bounds.inferred and (related.y < bounds.low).any()
        return replace(self, related=related, units=self.units._replace(bounds=Bounds()) if denied else self.units)

    @cached_property
    def y(self) -> Values:
        """As the engine sees them: NaN outside a baseline."""
        related = self.related
        y = self.units.standardised(related.y)
        for ties in self.ties:
            y = y + np.array([ties.moves(own, related.frame.first + _APART * k) for k, own in enumerate(related.y.T)]).T
        if self.options.baseline is not None:
            y = np.where(rows_within("baseline", self.options.baseline, related.frame)[:, None], y, np.nan)
        return y

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def size(self) -> Values:
        """Each observation's exposure, trials or multiplier of the scale."""
        return given_sizes(self.related, self.family) * self.relative

    def log_jacobian(self) -> float:
        return float(self.units.log_jacobian(self.related.y[self.seen]).sum())

    def loadings(self, kind: str) -> Values | None:
        """How much each series takes of each copy of such a level, or None if each has one to itself."""
        groups, space = self.brief.groups, self.brief.space
        if kind == GROUP and groups is not None:
            return np.asarray(np.equal.outer(groups, np.arange(groups.max() + 1)), float)
        if kind == FIELD and space is not None and self.basis is not None:
            return np.asarray(self.basis.at(space.sites))
        return np.ones((len(self.relative), 1)) if kind == SHARED else None
