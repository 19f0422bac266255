"""Holidays and other events. Each has its effect, with the days around it, shrunk towards one that they share."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.base.records import fields_of
from dqlm_jax.data.event_tables import event_rows, plain_source
from dqlm_jax.data.occasions import MOST_AROUND, WEEKEND, day_number, occasions, weekend_of
from dqlm_jax.data.periods import YEAR
from dqlm_jax.data.series import Series
from dqlm_jax.model.component import NO_PRIOR, Columns, Component, Contrasts
from dqlm_jax.model.holiday_terms import (
    ALL,
    BRIDGE,
    OBSERVED,
    ON_WEEKEND,
    PLAIN,
    TRADING,
    WAVE,
    Rules,
    Table,
    Term,
    holiday_table,
)
from dqlm_jax.model.penalised import Penalised

_AHEAD, _MONTHS_AHEAD = 400, 28 * 366
"""Days past the data in which a holiday counts as known. The weekdays of a month repeat after the second."""
_MOST_TERMS = 120
"""Past this many, holidays share their effects on a weekend, and then on the days around them."""
_COMMON, _OWN, _COMMON_AROUND, _OWN_AROUND, _OWN_WEEKEND, _WAVES = range(6)
_SHAPES = (1.0, 0.5, 0.5, 0.25, 0.25, 0.5)
"""The tiers, and their relative sizes in a drift and in a prior that has seen no data."""
_ROUNDING = 1e-6
_RECURRING = 4
"""A table of so many dates is taken to go on, with gaps no longer than those that it has."""
_MOVING = 0.25
"""A holiday moves between months if this share of its days does."""


def _tier(term: Term) -> int:
    if term.kind == TRADING:
        return _OWN_AROUND if term.offset else _COMMON
    if term.kind == WAVE:
        return _WAVES
    if term.name == ALL:
        return _COMMON if not term.offset and term.kind in (PLAIN, ON_WEEKEND) else _COMMON_AROUND
    if term.kind != PLAIN:
        return _OWN_WEEKEND
    return _OWN_AROUND if term.offset else _OWN


def _words(term: Term) -> str:
    if term.kind in (TRADING, WAVE):
        return term.name or f"daily {'cos' if term.offset > 0 else 'sin'}_{abs(term.offset)}"
    return " ".join([term.name or "any", *[f"{term.offset:+}"] * bool(term.offset), *[term.kind] * bool(term.kind)])


def _distinct(table: Table) -> list[Term]:
    """Without those that are never there, or say no more than another does."""

    def adds(term: Term) -> bool:
        values = table[term]
        if term.kind == ON_WEEKEND and np.array_equal(values, table[term._replace(kind=PLAIN)]):
            return False
        alone = term.name != ALL and np.array_equal(values, table.get(term._replace(name=ALL), ()))
        return bool(np.abs(values).max() > _ROUNDING) and not (alone and term.kind)

    terms = sorted(filter(adds, table), key=lambda term: (_tier(term), term.kind, term.name, term.offset))
    for tier in (_OWN_WEEKEND, _OWN_AROUND):
        terms = terms if len(terms) <= _MOST_TERMS else [term for term in terms if _tier(term) != tier]
    return terms


@dataclass(frozen=True, eq=False, repr=False)
class Holidays(Penalised):
    """The effects of holidays or other events. Future dates need no `X`. They drift only if given a noise.

    Monthly and quarterly data get a country's trading days, Easter and other moving holidays.

    Args:
        source: A country, with any region, or a market, as the `holidays` package names them: "US", "DE-BY", "NYSE". Or
            your own events: a table with dates and names, and perhaps `before` and `after` (Prophet's table will do); a
            dict between names and dates; or a list of dates.
        before: The days before each that have effects of their own; 1 by default.
        after: The same, after it.
        categories: Of a country's holidays, such as ["public", "unofficial"]; by default the public ones.

    Examples:
        >>> dq.Trend(1) + dq.Seasonal("week") + dq.Holidays("DE-BY", before=2)
        Trend(1) + Seasonal('week') + Holidays('DE-BY', before=2)
    """

    source: Any = field(metadata=NO_PRIOR)
    before: int | None = field(default=None, kw_only=True)
    after: int | None = field(default=None, kw_only=True)
    categories: str | Sequence[str] | None = field(default=None, kw_only=True)
    kinds: Sequence[Sequence[Any]] = field(default=(), kw_only=True, repr=False)
    """The `Term` of each state."""
    usual: Sequence[Sequence[float]] = field(default=(), kw_only=True, repr=False)
    """For months, each term's mean at each step of the year, which is the season's to explain."""
    weekend: Sequence[int] = field(default=WEEKEND, kw_only=True, repr=False)
    on_weekends: Sequence[int] = field(default=(), kw_only=True, repr=False)
    """The states of days that only ever fall on a weekend."""
    year: float = field(default=np.inf, kw_only=True, repr=False)
    """In steps."""

    has_outliers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("before", "after"):
            if (days := getattr(self, name)) is not None:
                self._set(**{name: whole(f"The days {name} a holiday", days, 0, MOST_AROUND)})
        self._set(source=plain_source(self.source))
        if self.categories is not None:
            if not isinstance(self.source, str):
                raise InputError("categories are those of a country's holidays. A table of events has none.")
            self._set(categories=(self.categories,) if isinstance(self.categories, str) else tuple(self.categories))
        if not isinstance(self.source, str):
            self._set(source=tuple(map(tuple, self.source) if self.kinds else event_rows(self.source)))
        elif not self.kinds:
            self._set(weekend=weekend_of(self.source, self._categories))
        self._set(kinds=tuple(Term(*term) for term in self.kinds))
        super().__post_init__()

    def __repr__(self) -> str:
        shown = self.source if isinstance(self.source, str) else len(self.source)
        text = self._written(fields_of(self) | {"source": shown})
        return text if isinstance(self.source, str) else text.replace(f"({shown}", f"(<{shown} dates>", 1)

    @property
    def _categories(self) -> tuple[str, ...] | None:
        return None if self.categories is None else tuple(self.categories)

    @property
    def _terms(self) -> list[Term]:
        return [Term(*term) for term in self.kinds] or [Term(ALL)]

    @cached_property
    def _column(self) -> str:
        settings = repr((self.source, self.before, self.after, self.categories))
        return f"holidays:{zlib.crc32(settings.encode())}"

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self._column,)

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    @property
    def states(self) -> list[str]:
        return [_words(term) for term in self._terms]

    @property
    def lapse(self) -> float:
        return self.year

    @property
    def is_idle(self) -> bool:
        """Whether no date fell on the series, or soon after it. Each that does has a term of its own."""
        return not any(term.name for term in self._terms)

    @property
    def _rules(self) -> Rules:
        dates = partial(occasions, self.source, self._categories)
        return Rules(dates, self.before, self.after, tuple(self.weekend), isinstance(self.source, str))

    def resolved(self, series: Series) -> tuple[Component, ...]:
        calendar, rules = series.calendar, self._rules
        if calendar.days is None:
            raise InputError("Holidays need a series with dates. Give it a date index, or put the events in X.")
        monthly = calendar.kind == "month" and rules.public
        if monthly and (calendar.step >= 12 or 12 % calendar.step):
            raise InputError(f"The series is {calendar}, and every step has the same holidays. Leave them out.")
        ahead = int((_MONTHS_AHEAD if monthly else _AHEAD) / calendar.days) + 1
        time = series.time.append(calendar.times(series.first + len(series) + np.arange(ahead)))
        table, usual = holiday_table(rules, time, calendar), {}
        if monthly:
            phase = (series.first + np.arange(len(time))) % (12 // int(calendar.step))
            usual = {term: np.bincount(phase, values) / np.bincount(phase) for term, values in table.items()}
            table = {term: values - usual[term][phase] for term, values in table.items() if _moves(term, values, phase)}
        terms = _distinct(table) or [Term(ALL)]
        means = [usual[term].tolist() for term in terms if usual]
        resting = [
            k
            for k, term in enumerate(terms)
            if term in table
            and not term.kind
            and np.array_equal(table[term], table.get(term._replace(kind=ON_WEEKEND), ()))
        ]
        own = replace(self, discount=1) if self.is_open and self.discount is None else self
        return (replace(own, kinds=terms, on_weekends=resting, usual=means, year=YEAR / calendar.days, estimate=None),)

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        table, blank = holiday_table(self._rules, series.time, series.calendar), np.zeros(len(series))
        values = np.column_stack([table.get(term, blank) for term in self._terms])
        if len(self.usual):
            usual = np.transpose(self.usual)
            values = values - usual[(series.first + np.arange(len(series))) % len(usual)]
        return {self.inputs[0]: values.astype(np.float32)}

    def loadings(self, columns: Columns) -> Array:
        return np.asarray(columns[self.inputs[0]], float).reshape(-1, self.size)

    def tiers(self) -> np.ndarray:
        return np.array([_tier(term) for term in self._terms])

    def shape(self) -> Values:
        orders = [abs(term.offset) if term.kind == WAVE else 1 for term in self._terms]
        return np.asarray(np.take(_SHAPES, self.tiers()) / orders)

    def unknown_in(self, past: Series, seen: Mask, future: Series) -> list[str]:
        (name,), found = self.inputs, []
        if not past.columns[name][seen].any() and future.columns[name].any():
            found.append(
                f"No value has been seen on a date of {self!r}, so the forecast knows nothing of their effect."
            )
        if isinstance(self.source, str):
            return found
        days = np.unique([day_number(row[1]) for row in self.source])
        if len(days) >= _RECURRING and day_number(future.dates[-1].date()) > days[-1] + np.diff(days).max():
            last = np.datetime64(int(days[-1]), "D")
            found.append(
                f"The table of events ends at {last}, and the next is overdue. Fit again with later dates too."
            )
        return found

    def contrasts(self) -> Contrasts:
        """Each holiday's whole effect on each of its days, on a working day unless it only falls on weekends."""
        terms, rows = self._terms, {}
        known, named = set(terms), any(term.name for term in terms)
        for term in sorted(terms, key=lambda term: (term.kind != TRADING, not term.name, term.name, term.kind, term)):
            if term.kind == WAVE or (named and not term.name and term.kind != BRIDGE):
                continue
            parts = {term}
            if term.kind in (PLAIN, ON_WEEKEND, OBSERVED):
                parts |= {Term(name, term.offset, kind) for name in (ALL, term.name) for kind in (PLAIN, term.kind)}
            if term.kind == PLAIN and terms.index(term) in self.on_weekends:
                parts.add(Term(ALL, term.offset, ON_WEEKEND))
            rows[_words(term)] = [each in parts & known for each in terms]
        return Contrasts(list(rows), np.array(list(rows.values()), float))


def _moves(term: Term, values: Values, phase: np.ndarray) -> bool:
    """Whether a month has much more of it in some years than in others."""
    spans = [np.ptp(values[phase == k]) for k in range(phase.max() + 1)]
    return term.kind == TRADING or max(spans) > _MOVING
