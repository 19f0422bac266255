"""A model, which is a sum of components."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.scaling import WILD, WILD_RANGES, tame
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import Waves
from dqlm_jax.model.component import Columns, Component, summed
from dqlm_jax.model.leaves import Constants


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sum of components, and a pytree of their numbers. Make one with `+`.

    Args:
        components: In order. Iterating over a model gives them.

    Examples:
        >>> model = dq.Trend(1, sd=0.1) + dq.Seasonal(7, sd=0.01)
        >>> model.names, model.size
        (['trend', 'seasonal_7'], 7)
    """

    components: tuple[Component, ...]

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __add__(self, other: Component | Model) -> Model:
        return Model(self.components + summed(other).components)

    def __radd__(self, other: int) -> Model:
        return self if other == 0 else summed(other) + self  # so that `sum` works

    def __iter__(self) -> Iterator[Component]:
        return iter(self.components)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))

    def usable(self) -> Self:
        parts = tuple(part.usable() for part in self)
        return self if parts == self.components else dataclasses.replace(self, components=parts)

    @property
    def size(self) -> int:
        """The number of states."""
        return sum(component.size for component in self)

    @property
    def names(self) -> list[str]:
        """A distinct name for each component."""
        wanted = [component.name or component.label for component in self]
        return [
            name if name not in wanted[:i] else f"{name}_{wanted[: i + 1].count(name)}" for i, name in enumerate(wanted)
        ]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for component in self for name in component.inputs))

    @property
    def needs(self) -> dict[str, bool]:
        """The columns of `X` that it reads, and for each whether it matters where y is missing."""
        always = {name for part in self if part.accumulates for name in part.needs}
        return {name: name in always for part in self for name in part.needs}

    @property
    def factors(self) -> dict[str, bool]:
        """A column is one only if all that read it can take one."""
        amounts = {name for part in self for name in part.needs if name not in part.factors}
        forced = {name for part in self for name, always in part.factors.items() if always}
        if both := amounts & forced:
            raise InputError(f"The model reads column {min(both)!r} as a factor and as numbers. Give X a copy of it.")
        return {name: name in forced for part in self for name in part.factors if name not in amounts}

    @property
    def waves(self) -> Waves:
        pairs = [(frequency, part.slip) for part in self for frequency in part.frequencies]
        return Waves(np.array([frequency for frequency, _ in pairs]), [slip for _, slip in pairs])

    def resolved(self, series: Series) -> Model:
        return Model(tuple(each for part in self for each in part.resolved(series)))

    def less_known(self, y: Values, columns: Columns) -> Values:
        """`y` without the effects that were estimated beforehand, which no memory need carry."""
        return np.asarray(y - sum(part.known_part(columns) for part in self if not part.looks_back))

    def wild(self, y: Values, columns: Columns, ranges: float = WILD) -> Mask:
        """Which values lie so many `ranges` from the rest, with no term to explain them.

        One does if they are most of the values that it marks, as a closed shop's zeros are of its holiday's. A single
        value must also be within reason.
        """
        seen = ~np.isnan(y)
        found: Mask = np.isnan(tame(y, ranges)) & seen
        if not found.any():
            return found
        far, absurd = found[seen], np.isnan(tame(y[seen], WILD_RANGES))
        for part in self:
            if part.looks_back or (design := part.design(columns)) is None:
                continue
            X = np.asarray(design)[: len(y)][seen]
            marks = np.not_equal(X, np.median(X, axis=0))
            hits = marks[far].sum(0)
            explains = (2 * hits > marks.sum(0)) & ((hits > 1) | ~marks[absurd].any(0))
            found[seen] &= ~marks[:, explains].any(1)
        return found

    def calmed(self, values: Values, t: np.ndarray, columns: Columns) -> Values:
        """The `values` at the rows `t`, with the wild ones moved to the edge of the bulk."""
        y, bulk = np.full(t[-1] + 1, np.nan), tame(values)
        y[t] = values
        return np.where(self.wild(y, columns)[t], np.clip(values, np.nanmin(bulk), np.nanmax(bulk)), values)

    def timed(self, series: Series) -> Series:
        """With the columns that follow from its times."""
        made = {name: column for part in self for name, column in part.timed(series).items()}
        return dataclasses.replace(series, columns=series.columns | made) if made else series

    @property
    def has_slope(self) -> bool:
        return any(part.has_slope for part in self)

    @property
    def nonlinear(self) -> bool:
        return any(part.bend for part in self)

    @property
    def shrunk(self) -> bool:
        return any(part.shrunk for part in self)

    @property
    def looks_back(self) -> bool:
        return any(part.looks_back for part in self)

    @property
    def conditional(self) -> bool:
        return any(part.conditional for part in self)

    @property
    def accumulates(self) -> bool:
        return any(part.accumulates for part in self)


def _register(kind: type[Model]) -> None:
    def flattened(model: Model) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], Constants]:
        rest = fields_of(model)
        return [(jax.tree_util.GetAttrKey("components"), rest.pop("components"))], Constants.of(rest)

    def restored(rest: Any, children: Iterable[Any]) -> Model:
        return kind(*children, **rest.values)

    jax.tree_util.register_pytree_with_keys(kind, flattened, restored)


_register(Model)
