"""A model as a fit left it, for the pure functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import Columns
from dqlm_jax.model.factor import Factor
from dqlm_jax.model.keys import Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.leaves import reflected_variance
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Template, assemble


@dataclass(frozen=True, eq=False, repr=False)
class TunedModel(Model):
    """Its components are resolved, and have their noise and their priors. It adds what no one of them can say.

    Those arrays are for the data `(y - centre) / spread`.
    """

    centre: float
    spread: float
    links: Values
    """The prior covariances between the states of different components."""
    ceiling: Values
    drift: Values | None
    inflation: Values | None
    """What interventions do at each time."""
    made: Columns
    """The columns that the fit made, from the calendar or the past."""

    @classmethod
    def of(cls, layout: Layout, template: Template, params: Params, series: Series) -> Self:
        space, parts = assemble(template, {key: np.asarray(x) for key, x in params.items()}, xp=np), []
        mean, links, units = space.m0 * layout.units + layout.origin, np.array(space.C0 + space.C0.T) / 2, layout.units
        for block, part in zip(layout.blocks, layout.with_values(params), strict=True):
            at = block.at
            own: dict[str, Any] = {"prior_mean": mean[at], "prior_cov": links[at, at] * np.outer(units[at], units[at])}
            parts.append(replace(part, **own, **({"shrinkage": None} if part.shrunk else {})))
            links[at, at] = 0
        model, steps = layout.model, len(series)
        drift, inflation = (None if x is None else np.asarray(x[:steps]) for x in (template.drift, template.inflation))
        ceiling = np.asarray(template.prior.ceiling)
        made = {name: series.columns[name] for name in model.inputs if name not in model.needs}
        return cls(tuple(parts), layout.centre, layout.spread, links, ceiling, drift, inflation, made)

    @property
    def needs(self) -> dict[str, bool]:
        return {name: always for name, always in super().needs.items() if name in self.inputs}

    @property
    def levels(self) -> dict[str, Sequence[str]]:
        """Of each column that is a factor."""
        return {str(part.column): part.levels for part in self if isinstance(part, Factor)}

    def made_over(self, steps: int) -> Columns:
        """From the fit's first time."""
        for name, column in self.made.items():
            if len(column) < steps:
                raise InputError(
                    f"The fit made the column {name!r} for its own {len(column)} times, and {steps} are needed. Update "
                    "the fit with the later values first."
                )
        return {name: column[:steps] for name, column in self.made.items()}

    def completed(self, template: Template, steps: int) -> Template:
        """The template of its components over `steps` times from the fit's first, with the rest put in."""

        def over_steps(x: Values | None, fill: float) -> Array | None:
            return None if x is None else pad_rows(x[:steps], steps, fill)

        prior = template.prior
        cov = reflected_variance(prior.cov + self.links) if self.links.any() else prior.cov
        return replace(
            template,
            prior=replace(prior, cov=cov, ceiling=self.ceiling),
            drift=over_steps(self.drift, 0.0),
            inflation=over_steps(self.inflation, 1.0),
        )
