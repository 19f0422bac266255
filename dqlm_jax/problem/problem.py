"""One series with its model and settings, standardised for the engines."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

import numpy as np

from dqlm_jax.bank.plan import Plan
from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.calendar import show
from dqlm_jax.data.periods import rows_within
from dqlm_jax.data.pilot import Look
from dqlm_jax.data.scaling import WILD_RANGES
from dqlm_jax.data.series import Series, future_series
from dqlm_jax.data.smoothing import WINDOW
from dqlm_jax.data.spread import INDEX, Spread
from dqlm_jax.data.units import Units
from dqlm_jax.data.updates import later_series
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.condensed import condensed
from dqlm_jax.model.distance import Distance
from dqlm_jax.model.events import Intervention, ignored, moves
from dqlm_jax.model.keys import Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.seasonal import SHORT_PERIOD
from dqlm_jax.model.spread_index import SpreadIndex
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Prior, Template, assemble
from dqlm_jax.problem.options import THRESHOLD, Options
from dqlm_jax.problem.support import check_bounds, check_support, given_sizes, with_size
from dqlm_jax.statespace.space import StateSpace

if TYPE_CHECKING:
    from jaxtyping import Float

    from dqlm_jax.engines.common.engine import Engine

_STEPS_A_STATE = 3
"""A quantile learns only which side a value fell on, so it takes this many to find each state."""
_MOST_BURN_IN = 3
"""At most one part in this many of a series goes unscored."""


class Span(NamedTuple):
    """A stretch of a problem as an engine takes it, padded with missing values."""

    template: Template
    y: Float[Array, " T"]
    size: Float[Array, " T"]

    def space(self, params: Params) -> StateSpace:
        """On the host."""
        return assemble(self.template, {key: np.asarray(x) for key, x in params.items()}, xp=np)


@dataclass(frozen=True, eq=False)
class Problem:
    series: Series
    layout: Layout
    prior: Prior
    options: Options
    engine: Engine
    quantiles: tuple[float, ...]
    power: float | None = None
    """Of the Box-Cox transform."""
    automatic: bool = False
    """Whether the model was chosen from the data."""
    bounds: Bounds = Bounds()
    ties: tuple[Ties, ...] = ()
    spread: Spread | None = None
    """Multiplies the scale."""
    plan: Plan | None = None
    """Of the bank, if that is the method."""
    carries_forward: bool = False
    """Whether it was saved in format 1, whose forecasts are its quantiles carried forward."""
    index: SpreadIndex | None = None
    """Of the errors' size, from the regressors."""

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    def __len__(self) -> int:
        return len(self.series)

    @property
    def family(self) -> Family:
        return self.options.family

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def placement(self) -> Placement:
        return self.options.placement

    @property
    def units(self) -> Units:
        return Units(self.layout.centre, self.layout.spread, self.power, self.bounds)

    @property
    def is_threshold(self) -> bool:
        return self.options.target == THRESHOLD

    @property
    def is_tuned(self) -> bool:
        """Whether its model leaves anything to be tuned. The bank weighs its candidates instead."""
        return bool(self.layout.hyperparameters.open) and self.plan is None

    @property
    def labels(self) -> tuple[float, ...] | None:
        """The quantile of each fit, or None if one fit serves for all."""
        return self.quantiles if self.family.for_quantiles else None

    def standardised(self, series: Series) -> Values:
        """The observations as the engines see them: NaN outside a baseline, and where an intervention ignores one."""
        y, events = self.units.standardised(series.y), self.options.interventions
        for ties in self.ties:
            y = y + ties.moves(series.y, series.first)
        if self.options.baseline is not None:
            y = np.where(rows_within("baseline", self.options.baseline, series), y, np.nan)
        return np.where(ignored(events, series, self.series), np.nan, y) if events else y

    @cached_property
    def y(self) -> Values:
        return self.standardised(self.series)

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def rough_signal(self) -> Values:
        """What each observation alone says of the signal."""
        if self.family.located:
            return self.y
        return np.where(self.seen, self.family.on_signal_scale(self.series.y, given_sizes(self.series), None), np.nan)

    @cached_property
    def look(self) -> Look:
        """The one look at the data, on which every first guess rests. A long series is judged by its end."""
        return self._look(len(self))

    def _look(self, rows: int) -> Look:
        model, columns = self.model, self.series.columns
        y = self.rough_signal - sum(part.known_part(columns) for part in model)
        slope = model.has_slope or self.layout.nonlinear
        free = Model(tuple(part for part in model if not isinstance(part, Penalised | Distance)))
        return Look.of(y[:rows], model.waves, slope, columns, list(free.needs))

    def informed(self) -> Self:
        """With the default priors centred on the look at the data, or for a long series at its start."""
        first = int(self.seen.argmax())
        look = self.look if len(self) <= first + WINDOW else self._look(first + WINDOW)
        return self.with_prior(self.layout.informed(self.prior, look, first, self.series.columns))

    def with_prior(self, prior: Prior) -> Self:
        """It shares what has been worked out from the data."""
        if prior is self.prior:
            return self
        other, known = replace(self, prior=prior), vars(self)
        vars(other).update({name: known[name] for name in ("y", "seen", "look") if name in known})
        if "whole" in known:
            vars(other)["whole"] = self.whole._replace(template=replace(self.whole.template, prior=prior))
        return other

    def for_tuning(self) -> Annotated[Problem, "own axes"]:
        gains = any(not part.is_vague for part in self.model) and not self.engine.changes_law
        found = condensed(self.layout, self.prior) if gains else None
        return self if found is None else replace(self, layout=found[0], prior=found[1])

    def over(self, series: Series) -> Self:
        """The same for a longer series. A bound that was only inferred goes when a value denies it."""
        denied = self.bounds.inferred and (series.y < self.bounds.low).any()
        return replace(self, series=series, bounds=Bounds() if denied else self.bounds)

    def log_jacobian(self) -> Values:
        """What turns the log density of each standardised observation into that of the data; 0 where missing."""
        return np.where(self.seen, self.units.log_jacobian(self.series.y), 0)

    def scored(self, horizon: int = 1) -> Mask:
        """Which observations a forecast loss counts: not the first, in which the filter is still finding the state."""
        vague = [part for part in self.model if part.prior_cov is None and part.is_vague]
        steps = sum(part.size for part in vague) * (_STEPS_A_STATE if self.family.for_quantiles else 1)
        cycle = min(max((part.cycle for part in vague), default=0), SHORT_PERIOD)
        burn_in = int(min(max(steps, cycle), self.seen.sum() // _MOST_BURN_IN))
        return self.seen & (np.cumsum(self.seen) > burn_in) & (np.arange(len(self)) >= horizon)

    def _events(self, series: Series) -> list[tuple[Intervention, int]]:
        return list(moves(self.options.interventions, series, self.series))

    @property
    def jumps(self) -> list[int]:
        """The rows at which an intervention moves the state, or lets it move."""
        return [row for _, row in self._events(self.series)]

    def sizes(self, series: Series | None = None) -> Values:
        """Each observation's exposure, trials or multiplier of the scale; by default in its own series."""
        series = self.series if series is None else series
        size = given_sizes(series)
        for part in self.model:
            size = size * part.sizes(series.columns)
        if self.spread is not None:
            return size * self.spread.at(len(series), series.columns, series.first)
        # The bank learns how far to trust the index.
        return size if self.index is None or self.plan is not None else size * np.exp(series.columns[INDEX])

    def span(self, series: Series, pad: bool = True) -> Span:
        rows, events = padded_length(len(series)) if pad else len(series), self.options.interventions
        template = self.layout.template(self.prior, series.columns, len(series), series.first, rows)
        if any(event.discount is not None for event in events):
            inflation = np.ones(rows)
            for event, row in self._events(series):
                inflation[row] /= event.discount or 1
            template = replace(template, inflation=inflation)
        if any(event.shift is not None and event.until is None for event in events):
            drift = np.zeros((rows, self.model.size))
            for event, row in self._events(series):
                drift[row] += 0 if event.shift is None else self._shift(event)
            template = replace(template, drift=drift)
        return Span(
            template, pad_rows(self.standardised(series), rows, np.nan), pad_rows(self.sizes(series), rows, 1.0)
        )

    def _shift(self, event: Intervention) -> Values:
        shift, size = np.asarray(event.shift, float), self.model.size
        if shift.shape not in ((), (size,)):
            raise InputError(f"The shift at {event.time} must be one number, or one for each of the {size} states.")
        each = shift if shift.ndim else shift * (np.arange(size) == (self.layout.level or 0))
        return np.asarray(each / self.layout.units)

    @cached_property
    def whole(self) -> Span:
        span = self.span(self.series)
        if not self.wild.any():
            return span
        # Any value beyond the path pulls on it alike, so moving one to the edge of the rest changes only the scale.
        rest = self.y[~self.wild]
        return span._replace(y=np.clip(span.y, np.nanmin(rest), np.nanmax(rest)))

    @cached_property
    def wild(self) -> Mask:
        """Which values lie so far out that this engine must be spared them."""
        if not self.engine.is_sensitive(self.family):
            return np.zeros(len(self), bool)
        return self.model.wild(self.y, self.series.columns, WILD_RANGES)

    def completed(self, later: Series) -> Series:
        """`later` with the columns that derive from the settings and from the past."""
        later = with_size(later, self.family)
        check_support(later, self.family, self.power)
        check_bounds(later, self.bounds)
        later = (self.model if self.plan is None else self.plan.terms).timed(later)
        later = later if self.index is None else self.index.attached(later)
        return derived(later, self.model, self.standardised(later), self.series if later.first else None)

    def future(self, steps: int, X: object) -> Series:
        return self.completed(future_series(self.series, steps, X, self.options.needs(self.model)))

    def later(self, y: object, X: object) -> Series | None:
        later = y if isinstance(y, Series) else later_series(self.series, y, X, self.options.needs(self.model))
        return None if later is None else self.completed(later)

    def check_finite(self, series: Series, mean: Float[Array, "T *N"], variance: Float[Array, "T *N"]) -> None:
        broken = ~(np.isfinite(mean) & np.isfinite(variance)).reshape(len(series), -1).all(1)
        if broken.any():
            raise InputError(
                f"The {self.engine.name} fit of {series.name} broke down numerically at "
                f"{show(series.time[int(broken.argmax())])}. "
                "Look for wild values there, and try discounts nearer 1, an explicit sd, a tighter prior or float64."
            )


def derived(series: Series, model: Model, y: Values, past: Series | None) -> Series:
    """With the columns that components make from standardised `y` and from the series before it."""
    columns = dict(series.columns)
    for part in (part for part in model if part.looks_back):
        rest = model.less_known(y, series.columns)
        columns |= part.derive(None if past is None else past.columns, rest, series.first, series.columns)
    return replace(series, columns=columns)
