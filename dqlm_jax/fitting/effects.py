"""The effects that options add to any model, and those that an automatic model makes of its columns and its clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.data import clocks
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import least_squares, usable
from dqlm_jax.families.common.family import Family
from dqlm_jax.fitting.linked import weighed_under
from dqlm_jax.model.columns import stack_columns
from dqlm_jax.model.component import Component, Terms
from dqlm_jax.model.dates import Dates
from dqlm_jax.model.distance import Distance
from dqlm_jax.model.episode import Episode
from dqlm_jax.model.factor import Factor
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.penalised import Estimate, Penalised
from dqlm_jax.model.profile import Profile
from dqlm_jax.model.regression import Screened
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.spline import Spline
from dqlm_jax.model.spread_index import SpreadIndex
from dqlm_jax.model.sums import Model
from dqlm_jax.model.weighing import Tier, Weighed, tiers_of, wandering, weighed
from dqlm_jax.problem.options import Options

_ABSENT, _STRAIGHT, _STEADY, _APART = 0.5, 0.8, 0.9, 0.99
"""The prior chances that a column has no effect; that an effect has no bends; that it does not drift; and that the
effects simply add up."""
_CLEAR = 0.9
"""The chance that it takes to bend a line, to let it drift, or to give weekends a shape of their own."""
_FEWEST_TO_BEND, _DISTINCT_TO_BEND = 30, 3
_DRIFT_TERMS = 4
"""A drift is looked for along so many cosines."""
_LOOKS = 2
"""A bend may show only once a greater one is in the model."""
_FEWEST_WEEKS, _FEWEST_FOR_DETAIL, _WEEKS, _WEEKEND_HARMONICS = 1.5, 6.5, 12, 12
"""A weekend's own shape is looked for in at least so many weeks, or that many if the week's harmonics leave it only
the detail; and with no other effect, in at most the third."""
_WORTH = 0.01
"""It costs a quarter more time, and is kept only if it takes this share off the errors."""
_WIDEST_ON_A_LINK = 1.0
"""The prior sd of one term's effect. On a log scale it raises a mean forecast by two thirds."""
_SOLAR_HARMONICS, _SOLAR_EVIDENCE = 3, 10
"""A day follows the sun, and not the clock, if so many harmonics then fit better by that log likelihood."""


class Effects(NamedTuple):
    parts: list[Component]
    """Each has its estimate, for the standardised values."""
    series: Series
    """With their columns."""
    fit: Weighed | None = None
    """Under a link, on its scale."""
    noise: float | None = None
    """The sd of one step's, in the units of the estimates."""

    @property
    def model(self) -> Model:
        return Model(tuple(self.parts))

    def less_known(self, y: Values) -> Values:
        return self.model.less_known(y, self.series.columns)


def with_spread_of(model: Model, options: Options) -> Options:
    """The `Distance` of an earlier fit's model stands for the option that made it."""
    columns = next((part.needs for part in model if isinstance(part, Distance)), None)
    return (
        replace(options, spread=columns) if columns and options.spread is None and options.family.located else options
    )


def asked_for(options: Options, series: Series, written: Model | None) -> list[Component]:
    """Holidays and temporary shifts, unless the model has them from an earlier fit. None of them drifts."""
    parts: list[Component] = [] if options.holidays is None else [*options.holidays.resolved(series)]
    parts += [episode for event in options.interventions if (episode := event.episode(series))]
    had = {part.inputs for part in written or ()}
    still = (replace(part, discount=1) if part.is_open else part for part in parts)
    return [part for part in still if part.inputs not in had]


def _curve(name: str, series: Series) -> Penalised:
    kind = Factor if name in series.levels else Spline
    return narrowed(kind(name).resolved(series)[0], Penalised)


def _is_amount(name: str, series: Series, t: np.ndarray) -> bool:
    return name not in series.levels and len(np.unique(series.columns[name][t])) >= _DISTINCT_TO_BEND


def _shows(part: Penalised, fit: Weighed, series: Series, absent: float, worth: float = 0.0) -> bool:
    """Whether its last tier, which has a curve's bends and a profile's waves, would add to the fit.

    It must add at least `worth` to the log evidence of each value.
    """
    if len(fit.t) < _FEWEST_TO_BEND:
        return False
    verdict = fit.weighing.verdict(tiers_of(part, fit.t, series.columns, absent)[-1])
    return verdict.chance > _CLEAR and verdict.gain > worth * len(fit.t)


def _together(fit: Weighed, names: Sequence[str], series: Series) -> Penalised | None:
    """Bends in the sum of the columns' effects, as a price follows what the wind leaves of the demand."""
    own = [part for part in fit.model if isinstance(part, Screened | Spline)]
    idle = {name for part in own if isinstance(part, Screened) for name in compress(part.inputs, ~part.clear)}
    if len(used := [name for name in names if name not in idle and _is_amount(name, series, fit.t)]) < 2:
        return None
    X = np.asarray(stack_columns(series.columns, tuple(used)))[fit.t]
    slopes = least_squares(X - X.mean(0), np.asarray(sum(part.known_part(series.columns) for part in own))[fit.t])
    weights = [float(f"{x:.3g}") for x in slopes / slopes[np.abs(slopes * X.std(0)).argmax()]]
    return narrowed(Spline(used, weights=weights, line=False).resolved(series)[0], Penalised)


def _with_drifts(part: Penalised, fit: Weighed, series: Series) -> Penalised:
    """An effect that changes its sign may average to nothing, and is as large as its changes."""
    if not isinstance(part, Screened) or part.estimate is None or len(fit.t) < _FEWEST_TO_BEND:
        return part
    sds, chances, slow = list(part.estimate["sds"]), list(part.estimate["chances"]), wandering(len(fit.t), _DRIFT_TERMS)
    for index, name in enumerate(part.inputs):
        x = series.columns[name][fit.t]
        if (drift := fit.weighing.verdict(Tier((x - x.mean())[:, None] * slow, _STEADY))).chance > _CLEAR:
            sds[index], chances[index] = (
                float(np.hypot(sds[index], drift.variance**0.5)),
                max(chances[index], drift.chance),
            )
    return replace(part, estimate=Estimate(sds=sds, means=part.estimate["means"], chances=chances))


def _estimated(fit: Weighed, series: Series) -> list[Penalised]:
    return [_with_drifts(part, fit, series) for part in fit.model if isinstance(part, Penalised)]


def absence_of(part: Component) -> float:
    """The prior chance that one of its tiers has no effect. Only a column that was not picked out may have none."""
    return _ABSENT if isinstance(part, Screened | Factor) else 0.0


def _share_absent(fit: Weighed) -> float:
    """Among many idle columns, one must show more to be believed (Scott and Berger, 2010)."""
    chances = [1.0 for part in fit.model if isinstance(part, Spline) and part.line]
    for part in fit.model:
        if isinstance(part, Screened | Factor) and part.estimate is not None:
            chances += part.estimate["chances"] if isinstance(part, Screened) else [part.chance]
    return max(1 - (np.sum(np.square(chances)) + 1) / (len(chances) + 2), _ABSENT)


def _weekend(seasons: Sequence[Seasonal], series: Series, y: Values) -> Profile | None:
    """With the harmonics of the day that are too quick for the week's to change."""
    day, week = (clocks.steps_in(cycle, series.calendar) for cycle in ("day", "week"))
    if not (day and week and any(part.cycle == day for part in seasons)):
        return None
    weekend = series.dates.day_of_week[~np.isnan(y)] >= 5
    reach = max((max(part.frequencies) * day for part in seasons if part.cycle == week), default=0)
    fewest = _FEWEST_WEEKS if reach < _WEEKEND_HARMONICS / 3 else _FEWEST_FOR_DETAIL
    if min(weekend.sum() / 2, (~weekend).sum() / 5) < fewest * day:
        return None
    orders = range(int(reach + 0.5) + 1, min(_WEEKEND_HARMONICS, int(day // 2)) + 1)
    return narrowed(Profile("day", orders).resolved(series)[0], Profile) if orders else None


def found(
    seasons: Sequence[Seasonal],
    names: Sequence[str],
    asked: Sequence[Component],
    series: Series,
    y: Values,
    family: Family,
) -> Effects:
    """Beside these seasons, for standardised `y`. Every column gets a term, which is shrunk if it shows no effect."""
    weekend = _weekend(seasons, series, y)
    if not (names or asked) and (dates := Dates.found_in(series, y)):
        asked = [dates]
    if not (names or asked or weekend):
        return Effects([], series)
    if weekend and not (names or asked):
        later = np.cumsum(~np.isnan(y[::-1]))[::-1]
        y = np.where(later <= _WEEKS * 7 * (weekend.steps or 0), y, np.nan)
    series = Model((*seasons, *asked, *([weekend] if weekend else []))).timed(series)
    curves, extra = [name for name in names if name in series.levels], list(asked)

    def fitted(like: Weighed | None) -> Weighed:
        absent = _ABSENT if like is None else _share_absent(like)
        lines = [name for name in names if name not in curves]
        own = [*([Screened(lines)] if lines else []), *(_curve(name, series) for name in names if name in curves)]
        doubts = [0.0] * (1 + len(seasons)) + [0.0 if isinstance(part, Spline) else absent for part in own]
        model = Model((Trend(1), *seasons, *own, *extra))
        return weighed_under(family, model, y, series, doubts + [0.0] * len(extra), like)

    def standardised(fit: Weighed) -> Effects:
        own = fit if family.located else weighed(fit.model, y, series.columns, fit.doubts)
        return Effects([*_estimated(own, series)], series, fit, own.weighing.noise)

    fit = fitted(None)
    if _share_absent(fit) > _ABSENT:
        fit = fitted(fit)
    if weekend and _shows(weekend, fit, series, _STEADY, _WORTH):
        extra.append(weekend)
        fit = fitted(fit)
    for _ in range(_LOOKS):
        lines = [name for name in names if name not in curves and _is_amount(name, series, fit.t)]
        if not (bent := [name for name in lines if _shows(_curve(name, series), fit, series, _STRAIGHT)]):
            break
        curves += bent
        fit = fitted(fit)
    if (together := _together(fit, names, series)) and _shows(together, fit, series, _APART):
        extra.insert(0, together)
        fit = fitted(fit)
    effects = standardised(fit)
    if Dates not in map(type, extra) and (dates := Dates.found_in(series, effects.less_known(y))):
        extra.append(dates)
        series = Model((dates,)).timed(series)
        return standardised(fitted(fit))
    return effects


def of_written(model: Model, series: Series, y: Values, options: Options) -> Effects:
    """Its parts are all the model's."""
    if not (options.spread or any(isinstance(part, Penalised) for part in model)):
        return Effects(list(model), series)
    fit = weighed(model, y, series.columns)
    linked = fit if options.family.located else weighed_under(options.family, model, y, series)
    return Effects(list(fit.model), series, linked, fit.weighing.noise)


def in_units(found: Effects, spread: float, family: Family) -> Model:
    """With estimates in the units that the engine works in, which under a link are those of its `fit`.

    A shift that was given is what the fit expects, whatever least squares made of it.
    """
    model = found.model
    if found.fit is not None and not family.located:
        fit, series, spread = found.fit, found.series, 1.0
        own = (part.tempered(fit.t, series.columns, _WIDEST_ON_A_LINK) for part in _estimated(fit, series))
        model = Model(tuple(replace(p, estimate=next(own).estimate) if isinstance(p, Penalised) else p for p in model))
    return Model(tuple(part.as_given(spread) if isinstance(part, Episode) else part for part in model))


def spread_index(fit: Weighed | None, names: Sequence[str], series: Series, options: Options) -> SpreadIndex | None:
    """On the columns that the options name, or else on `names`."""
    if fit is None or not options.family.located:
        return None
    candidates = Model(tuple(_curve(name, series) for name in (names if options.spread is None else options.spread)))
    if options.spread is None and names:
        sums = (part for part in fit.model if isinstance(part, Spline) and part.weights is not None)
        candidates = Model((*candidates, *(replace(part, line=True, estimate=None) for part in sums)))
    return SpreadIndex.of(fit, candidates, series.columns, bool(options.spread)) if candidates.components else None


def on_their_clocks(seasons: Sequence[Seasonal], series: Series, y: Values) -> list[Seasonal]:
    """People keep to the wall clock, which is the default, and the weather to the sun."""
    parts = [narrowed(part.resolved(series)[0], Seasonal) for part in seasons]
    day = clocks.steps_in("day", series.calendar) if series.calendar.kind == "clock" else None
    if day is None or not any(part.slip and part.cycle == day for part in parts):
        return parts
    (t, values), misfits = usable(y), []
    for clock in (clocks.LOCAL, clocks.ELAPSED):
        part = Seasonal(day, min(_SOLAR_HARMONICS, int(day // 2)), clock=clock)
        X = np.diff(narrowed(part.terms(t, part.timed(series)), Terms).design, axis=0)
        misfits.append(np.log(np.sum((np.diff(values) - X @ least_squares(X, np.diff(values))) ** 2) + 1e-300))
    solar = len(t) / 2 * (misfits[0] - misfits[1]) > _SOLAR_EVIDENCE
    return [replace(part, clock=clocks.ELAPSED) if solar and part.cycle == day else part for part in parts]
