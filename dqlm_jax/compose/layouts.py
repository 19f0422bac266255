"""Lay a model out over a batch of series, where any of its settings and regressors may be traced."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, unknown, warn, whole
from dqlm_jax.compose.arguments import Regressors, adopted_data, checked_column, settings_of, values_of
from dqlm_jax.compose.batches import Each, mapped
from dqlm_jax.compose.plates import Shape, fits
from dqlm_jax.compose.scaling import start_and_spread
from dqlm_jax.data.convert import as_frame, as_series
from dqlm_jax.data.factors import as_codes, is_factor
from dqlm_jax.data.series import Series, build_series
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.component import Columns, summed
from dqlm_jax.model.keys import Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Template
from dqlm_jax.model.tuned import TunedModel

T = TypeVar("T")


def in_precision(tree: T) -> T:
    """JAX's own."""
    cast: T = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), tree)
    return cast


def _columns(X: object, names: tuple[str, ...], steps: int, levels: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    if not names:
        return {}
    if X is None:
        raise InputError(f"The model needs {', '.join(map(repr, names))}: pass them as X.")
    table = X if isinstance(X, dict) else as_frame(X, names)
    for name in names:
        if name not in table:
            raise unknown("column", name, table)

    def read(name: str) -> Array:
        if name in levels:
            return as_codes(as_series(table[name]), levels[name], name)
        return values_of(table[name], f"Column {name!r} of X")

    return {name: checked_column(name, read(name), steps) for name in names}


def _dates(table: object) -> pd.Index | None:
    index = table.index if isinstance(table, pd.DataFrame | pd.Series) else None
    return index if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else None


def warn_of_absent_dates(y: object) -> None:
    if (dates := _dates(y)) is None or (isinstance(dates, pd.DatetimeIndex) and dates.freq is not None):
        return
    try:
        absent = len(build_series(pd.Series(0.0, dates))) - len(dates)
    except InputError:
        return  # on no calendar, rows are all that steps can be
    if absent:
        warn(f"y lacks {absent:,} of its dates, and here each row is one step. Give them rows of NaN, as fit.y has.")


def laid_over(
    model: Model, steps: int, X: object, like: object, absent: tuple[str, ...] = ()
) -> tuple[Model, Series | None]:
    """With what only data can say of it, from `X`, and from the dates of `X` or else of `like`.

    The `absent` columns are not in `X`, and the series has zeros for them.
    """
    if isinstance(X, dict) and absent:
        X = X | dict.fromkeys(absent, np.zeros(steps))
    table = None if X is None else as_frame(X, tuple(model.needs))
    kinds = (name for name in model.factors if table is not None and name in table and is_factor(table[name]))
    if not (any(part.reads_data for part in model) or any(kinds)):
        return model, None
    for part in (part for part in model if part.reads_data and set(part.needs) & set(absent)):
        raise InputError(
            f"{part!r} is shaped by its column, which therefore cannot be traced or have a batch. Give a Spline its "
            "knots as a list, and a factor as columns of 0 and 1."
        )
    dated = next((index for index in map(_dates, (table, like)) if index is not None), None)
    series = build_series(
        pd.Series(0.0, pd.RangeIndex(steps) if dated is None else dated), table, model.needs, False, model.factors
    )
    if len(series) != steps:
        raise InputError(f"The dates span {len(series)} steps, and there must be {steps}, none of them absent.")
    model = without_shared_harmonics(model.resolved(series))
    return model, model.timed(series)


class Member(NamedTuple):
    """One series' model."""

    layout: Layout
    template: Template

    def params(self, drawn: Params | None = None) -> Params:
        """Given `drawn`, in the data's units, for the hyperparameters that have priors."""
        found = self.layout.hyperparameters
        if lacking := [*found.open, *(found.priors if drawn is None else ())]:
            remedy = "a number, or sample it yourself and pass the draw" if drawn is None else "a number or a prior"
            raise InputError(f"Nothing is tuned here, so {lacking[0]} needs a value: give it {remedy}.")
        return in_precision(found.given | {key: x / found.units[key] for key, x in (drawn or {}).items()})


@dataclass(frozen=True, eq=False)
class Layouts:
    """A model with its regressors, and the units of each series. Until it is `scaled`, those are 0 and 1."""

    model: Model
    steps: int
    settings: list[dict[str, Each]]
    regressors: Regressors
    dated: object
    """A series whose index may hold the dates."""
    start: Array
    spread: Array
    link: type[Family] | None = None
    """The family, if the signal is on a link scale, where priors are its own."""

    @staticmethod
    def of(model: object, steps: int, X: object, *series: object) -> Layouts:
        model, steps = summed(model), whole("steps", steps)
        settings = [settings_of(label, part) for label, part in zip(model.names, model, strict=True)]
        X, dated = adopted_data(X), next((each for each in series if _dates(each) is not None), None)
        regressors = Regressors.of(X, tuple(model.needs), steps)
        return Layouts(model, steps, settings, regressors, dated, np.zeros(()), np.ones(()))

    @property
    def batches(self) -> dict[str, Shape]:
        pairs = zip(self.model.names, self.settings, strict=True)
        found = {f"{label}.{name}": each.batch for label, own in pairs for name, each in own.items()}
        return found | {f"X[{name!r}]": each.batch for name, each in self.regressors.own.items()}

    def scaled(self, signal: Array | None, batch: Shape, family: type[Family] | None = None) -> Layouts:
        """With default priors for a `signal` like this. Its rows are pooled, unless they are those of the members."""
        start, spread = self.start, self.spread
        if isinstance(self.model, TunedModel):
            start, spread = np.asarray(self.model.centre), np.asarray(self.model.spread)
        elif signal is not None and signal.size:
            start, spread = start_and_spread(signal if fits(signal.shape[:-1], batch) else signal.reshape(-1))
        if family is None or family.located:
            return replace(self, start=start, spread=spread)
        return replace(self, start=start, link=family)

    @property
    def centre(self) -> Array:
        """It is taken out of data on the signal's own scale, if there is a level to put it back."""
        centred = self.link is None and any(part.carries_level for part in self.model) and not self.model.nonlinear
        return self.start if centred else np.zeros(())

    def resolved(self, settings: list[dict[str, Array]], own: Columns) -> tuple[Model, Columns]:
        """The model and the columns of the member that has these."""
        parts = (part.with_leaves(values) for part, values in zip(self.model, settings, strict=True))
        model, table, steps = replace(self.model, components=tuple(parts)).usable(), self.regressors.table, self.steps
        if isinstance(model, TunedModel):
            if factors := own.keys() & model.levels:
                raise InputError(f"Column {min(factors)!r} is a factor, so it cannot be traced or have a batch.")
            rest = tuple(name for name in model.needs if name not in own)
            return model, {**model.made_over(steps), **_columns(table, rest, steps, model.levels), **own}
        model, series = laid_over(without_shared_harmonics(model), steps, table, self.dated, tuple(own))
        rest = tuple(name for name in model.inputs if name not in own)
        return model, {**(_columns(table, rest, steps, {}) if series is None else series.columns), **own}

    def mapped(self, function: Callable[[Member, Any], T], batch: Shape, more: object) -> T:
        """`function` of each member, and of its own values of `more`, a pytree of `Each`."""

        def member(settings: list[dict[str, Array]], own: Columns, units: Mapping[str, Any], more: object) -> T:
            (model, columns), centre, spread = self.resolved(settings, own), units["centre"], units["spread"]
            layout = Layout(model, centre, spread)
            prior = layout.prior(columns, units["start"], *((self.link.room, self.link.breadth) if self.link else ()))
            template = layout.template(prior, columns, self.steps)
            template = model.completed(template, self.steps) if isinstance(model, TunedModel) else template
            return function(Member(layout, in_precision(template)), more)

        units = {"centre": self.centre, "spread": self.spread, "start": (self.start - self.centre) / self.spread}
        return mapped(member, batch, self.settings, self.regressors.own, jax.tree.map(Each, units), more)
