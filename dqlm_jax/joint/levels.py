"""One level of a joint model: a model of which all series share one copy, or each group, series or basis function has
its own, with one set of hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import is_prior
from dqlm_jax.data.series import Series
from dqlm_jax.families.common.family import Family
from dqlm_jax.joint.related import Related
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.keys import Key
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Block, Prior, Template

SHARED, FIELD, GROUP, OWN = KINDS = ("shared", "field", "group", "own")
"""From the top down."""
PRIOR_SD = "prior_sd"
"""The hyperparameter that says how far a component's copies differ at time 0."""


def check_linear(part: Component) -> None:
    settings = (part.variance, part.sd, part.structure_value)
    if part.bend or part.looks_back or part.tail_df or part.shrunk or any(map(is_prior, settings)):
        raise InputError(
            f"A joint fit takes linear components whose noise is given or left to be tuned, and {part!r} is not one."
        )


def resolved(model: Model, related: Related) -> Model:
    """A component that reads columns which differ by series takes its knots or levels from all of theirs."""
    mean, pooled = related.mean, related.pooled(related.mean)
    parts = (part.resolved(pooled if related.apart & set(part.needs) else mean) for part in model)
    return without_shared_harmonics(Model(tuple(each for own in parts for each in own)))


@dataclass(frozen=True, eq=False)
class Level:
    kind: str
    layout: Layout
    prior: Prior
    """Of one copy. Where the covariance is a deviation's default, it is that of a `prior_sd` of 1."""
    moves: bool = False
    """Whether the spatial transition acts on it."""

    @staticmethod
    def shared(model: Model, columns: Columns, start: float, spread: float, family: Family) -> Level:
        layout = Layout(model, 0.0, spread).centred_on(start) if family.located else Layout(model)
        start = (start - layout.centre) / layout.spread
        return Level(SHARED, layout, layout.prior(columns, start, family.room, family.breadth))

    @staticmethod
    def deviation(kind: str, model: Model, columns: Columns, spread: float, family: Family) -> Level:
        layout = Layout(model, 0.0, spread)
        level = Level(kind, layout, layout.prior(columns, 0.0, family.room, family.breadth))
        variances, unit = np.diag(level.prior.cov), np.ones(layout.model.size)
        for block, alike in level.pooled.values():
            own = np.bincount(alike, variances[block.at]) / np.bincount(alike)
            unit[block.at] = np.sqrt(np.where(own > 0, own, 1))[alike]
        return replace(level, prior=replace(level.prior, cov=level.prior.cov / np.outer(unit, unit)))

    @property
    def size(self) -> int:
        return self.layout.model.size

    @cached_property
    def pooled(self) -> dict[Key, tuple[Block, np.ndarray]]:
        """Each `prior_sd` that is estimated, with its block and which of its values each state takes."""
        free = [(block, part) for block, part in self.layout.pairs() if part.prior_cov is None and self.kind != SHARED]
        return {block.key(PRIOR_SD): (block, part.alike()) for block, part in free}

    def arrays(self, related: Related) -> tuple[Template, Values]:
        """Over these times: all but `F`, and that, of shape (time or 1, series or 1, state)."""
        series: Series = self.layout.model.timed(related.mean)
        template = self.layout.template(self.prior, series.columns, len(series), series.first)
        F = np.atleast_2d(template.F)[:, None]
        for block, part in self.layout.pairs():
            if not (apart := related.apart & set(part.needs)):
                continue
            if part.accumulates:
                raise InputError(
                    f"The input of a {type(part).__name__} must be the same for all series: {min(apart)!r}."
                )
            each = {name: related.columns.get(name, series.columns[name][:, None]) for name in part.inputs}
            rows = part.matrices({name: np.broadcast_to(x, related.y.shape).ravel() for name, x in each.items()})[0]
            F = F if F.shape[:2] == related.y.shape else np.broadcast_to(F, (*related.y.shape, self.size)).copy()
            F[..., block.at] = np.reshape(rows, (*related.y.shape, -1))
        return replace(template, F=np.zeros(self.size), length=None), F
