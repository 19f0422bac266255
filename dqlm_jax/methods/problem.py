"""One series with its model and settings, standardised for the engines."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.base.devices import padded_length
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.calendar import show
from dqlm_jax.data.scaling import box_cox, tame
from dqlm_jax.data.series import Needs, Series, future_series, later_series
from dqlm_jax.methods.options import LOCATION, SAMPLERS, Options
from dqlm_jax.model.component import Model
from dqlm_jax.model.layout import Layout, pad_rows
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.template import Params, Prior, Template
from dqlm_jax.statespace.space import Belief

SIZE = "observation:size"
MAX_WORK = 200_000_000
"""The most values in one array: steps times states, or times states squared where whole covariances are kept."""


class Span(NamedTuple):
    """A stretch of a problem as an engine takes it, padded with missing values."""

    template: Template
    y: np.ndarray
    size: np.ndarray


@dataclass(frozen=True, eq=False)
class Track:
    """All that is known about one quantile, or about the one signal of a classical family. Units are standardised."""

    params: Params
    law: Any
    info: dict[str, Any] = field(default_factory=dict)
    state: Belief | None = None
    """After the last observation."""
    carry: dict[str, Any] = field(default_factory=dict)
    """Whatever else the method's filter needs to go on from there."""
    online: dict[str, Any] = field(default_factory=dict)
    """One-step forecasts for the latest times. Earlier ones are filtered when first asked for."""
    smooth: dict[str, Any] = field(default_factory=dict)
    """The signal's `mean` and `variance`, and either the sites that give them or the states' moments."""
    draws: dict[str, Any] = field(default_factory=dict)


def needs_of(model: Model, options: Options) -> Needs:
    needs: dict[str, bool] = {}
    for part in model:
        if not isinstance(part, Memory):
            needs |= {name: needs.get(name, False) or part.accumulates for name in part.inputs}
    size = size_setting(options)
    return needs | ({size: False} if isinstance(size, str) else {})


def size_setting(options: Options) -> Any:
    return options.exposure if options.exposure is not None else options.trials


def check_work(steps: int, states: int, covariances: bool, what: str = "This fit") -> None:
    values = steps * states ** (1 + covariances)
    if values > MAX_WORK:
        raise InputError(
            f"{what} needs arrays of {values:,} values ({steps:,} steps, {states} states), and the limit is "
            f"{MAX_WORK:,}. Use fewer states or a shorter series."
        )


def check_support(series: Series, options: Options, power: float | None) -> None:
    """Refuse the first value that the likelihood or the transform cannot take."""
    y, size, kind = series.y, series.columns.get(SIZE, 1.0), options.likelihood
    count = (y >= 0) & (y % 1 == 0)
    rules: list[tuple[Any, Any, str]] = []
    if SIZE in series.columns:
        whole = size, (size >= 1) & (size % 1 == 0), "trials must be whole and positive"
        rules.append(whole if kind == "binomial" else (size, size > 0, "exposure must be positive"))
    if kind in ("poisson", "negative_binomial"):
        rules.append((y, count, f"likelihood {kind!r} takes counts 0, 1, 2, ..."))
    elif kind == "binomial":
        rules.append((y, count & (y <= size), "likelihood 'binomial' takes counts from 0 to trials (1 unless given)"))
    elif kind == "beta":
        rules.append((y, (y > 0) & (y < 1), "likelihood 'beta' takes values strictly between 0 and 1"))
    elif kind == "pareto":
        least = options.minimum or 1.0
        rules.append((y, y >= least, f"likelihood 'pareto' takes values of at least its minimum, {least:g}"))
    elif kind == "gamma":
        rules.append((y, y > 0, "likelihood 'gamma' takes positive values"))
    elif power is not None:
        rules.append(
            (y, (y > 0) | ((y == 0) & (power > 0)), "the transform takes positive values (a power above 0 takes 0 too)")
        )
    for values, valid, rule in rules:
        bad = ~valid & ~np.isnan(y)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Row {series.first + row} ({show(series.time[row])}) has the value {values[row]:g}, but {rule}. "
                "Correct it, or make the observation NaN."
            )


def with_size(series: Series, options: Options) -> Series:
    """The series with its exposure or trials as a column. Where y is missing and the size is unusable, it is 1."""
    size = size_setting(options)
    if size is None:
        return series
    values = series.columns[size] if isinstance(size, str) else np.full(len(series), float(size))
    return replace(series, columns=series.columns | {SIZE: np.where(np.isnan(series.y) & (values <= 0), 1.0, values)})


@dataclass(frozen=True, eq=False)
class Problem:
    series: Series
    layout: Layout
    prior: Prior
    options: Options
    quantiles: tuple[float, ...]
    power: float | None = None
    """Of the Box-Cox transform."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __len__(self) -> int:
        return len(self.series)

    @property
    def memory(self) -> Memory | None:
        return next((part for part in self.layout.model if isinstance(part, Memory)), None)

    def standardised(self, series: Series) -> np.ndarray:
        """The observations as the engines see them, with NaN where an intervention ignores one."""
        y = series.y
        if self.options.likelihood in LOCATION:
            y = (box_cox(y, self.power) - self.layout.centre) / self.layout.spread
        ignored = [row for event, row in self._events(series) if event.ignore]
        return np.where(np.isin(np.arange(len(y)), ignored), np.nan, y) if ignored else y

    @cached_property
    def y(self) -> np.ndarray:
        return self.standardised(self.series)

    def _events(self, series: Series) -> list[tuple[Any, int]]:
        rows = ((event, self.series.position(event.time) - series.first) for event in self.options.interventions)
        return [(event, row) for event, row in rows if 0 <= row < len(series)]

    def sizes(self, series: Series) -> np.ndarray:
        return self.memory.sizes(series.columns) if self.memory else series.columns.get(SIZE, np.ones(len(series)))

    def span(self, series: Series, pad: bool = True) -> Span:
        rows = padded_length(len(series)) if pad else len(series)
        template = self.layout.template(self.prior, series.columns, len(series), series.first, rows)
        events = self.options.interventions
        if any(event.discount is not None for event in events):
            template = replace(template, inflation=np.ones(rows))
        if any(event.shift is not None for event in events):
            template = replace(template, drift=np.zeros((rows, self.layout.model.size)))
        for event, row in self._events(series):
            if event.discount is not None:
                template.inflation[row] /= event.discount  # type: ignore[index]
            if event.shift is not None:
                template.drift[row] += self.shift_of(event)  # type: ignore[index]
        return Span(
            template, pad_rows(self.standardised(series), rows, np.nan), pad_rows(self.sizes(series), rows, 1.0)
        )

    def shift_of(self, event: Any) -> np.ndarray:
        shift, size = np.asarray(event.shift, float), self.layout.model.size
        if shift.shape not in ((), (size,)):
            raise InputError(f"The shift at {event.time} must be one number, or one for each of the {size} states.")
        return (shift if shift.ndim else shift * (np.arange(size) == (self.layout.level or 0))) / self.layout.units

    @cached_property
    def whole(self) -> Span:
        span = self.span(self.series)
        if not self.wild.any():
            return span
        # Any value beyond the path pulls on it alike, so moving one to the edge of the rest changes only the scale.
        rest = self.y[~self.wild]
        return span._replace(y=np.clip(span.y, np.nanmin(rest), np.nanmax(rest)))

    @cached_property
    def wild(self) -> np.ndarray:
        """Which values lie so far out that they alone would set a scale that is estimated from the likelihood."""
        options = self.options
        estimates = not options.fixed_scale and (options.method in ("isvb", *SAMPLERS) or options.likelihood == "exal")
        if options.for_quantiles and (estimates or options.method == "bayes_linear"):
            return np.isnan(tame(self.y, 1000)) & ~np.isnan(self.y)
        return np.zeros(len(self), bool)

    def completed(self, later: Series) -> Series:
        """`later` with the columns that derive from the settings and from the past."""
        later = with_size(later, self.options)
        check_support(later, self.options, self.power)
        if self.memory is None:
            return later
        past = self.series.columns if later.first else None
        return replace(later, columns=later.columns | self.memory.extend(past, self.standardised(later), later.first))

    def future(self, steps: int, X: Any) -> Series:
        return self.completed(future_series(self.series, steps, X, needs_of(self.layout.model, self.options)))

    def later(self, y: Any, X: Any) -> Series | None:
        later = (
            y if isinstance(y, Series) else later_series(self.series, y, X, needs_of(self.layout.model, self.options))
        )
        return None if later is None else self.completed(later)


class Job(NamedTuple):
    problem: Problem
    track: Track
    stream: int = 0
    """Separates the random numbers of a fit's quantiles."""

    def seed(self, chain: int = 0) -> np.ndarray:
        return np.array([self.problem.options.seed, self.stream, chain], np.uint32)


def trimmed(tree: Any, rows: int) -> Any:
    """Arrays over padded time, cut back to `rows`."""
    return {key: trimmed(value, rows) if isinstance(value, dict) else value[:rows] for key, value in tree.items()}
