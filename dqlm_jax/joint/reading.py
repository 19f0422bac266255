"""From tables to `Related` series: at first, in an update, in the future, and at other sites."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data import updates
from dqlm_jax.data.convert import as_floats
from dqlm_jax.data.factors import as_amounts, as_codes, is_factor, levels_of
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.long import Names, flat, indexed, not_wide
from dqlm_jax.data.resampling import Resampling, resampled
from dqlm_jax.data.series import (
    Factors,
    Needs,
    as_given,
    build_series,
    continuing,
    future_series,
    matched,
    sorted_rows,
    spread_out,
)
from dqlm_jax.joint import tables
from dqlm_jax.joint.related import Related, naming
from dqlm_jax.joint.tables import BySeries, Periods, Regressors

_USUAL = Names("unique_id", "ds", "y")
"""A long table that follows a wide one has statsforecast's columns."""


def _floats(wide: pd.DataFrame) -> Values:
    if all(dtype == "float64" for dtype in wide.dtypes) and not np.isinf(values := wide.to_numpy(copy=True)).any():
        return np.asarray(values)
    return np.array([as_floats(column, f"Column {name!r}") for name, column in wide.items()]).T


def _collapsed(values: Values) -> Values:
    """One column, if the series agree wherever they have values."""
    high, low = np.fmax.reduce(values, 1), np.fmin.reduce(values, 1)
    return high[:, None] if np.array_equal(high, low, equal_nan=True) else values


def _constants(related: Related) -> BySeries:
    """What has never changed within a series, such as a site's height, goes on unless it is given."""
    found: BySeries = {}
    for name in related.apart:
        if (own := _collapsed(related.given[name].T)).shape[1] == 1 and not np.isnan(own).any():
            levels = related.frame.levels.get(name)
            found[name] = pd.Series(
                own[:, 0] if levels is None else np.take(levels, own[:, 0].astype(int)), related.names
            )
    return found


def _with_given(
    related: Related, X: Regressors, index: pd.Index | None, rows: np.ndarray, factors: Factors | None
) -> Related:
    """`index` and `rows` are as for `matched`. With `factors` the levels are found, and otherwise they are held."""
    frame, given, levels = related.frame, {}, dict(related.frame.levels)
    common = {name: always for name, always in related.needs.items() if name not in X.own}
    own, places = matched(frame, X.common, common, index, rows, frame.first)
    found = {name: ([values], places) for name, values in own.items()}
    for name, value in X.own.items():
        wide = tables.of_series(value if value.ndim == 2 else value.to_frame().T, related.names, "")
        if value.ndim == 1:
            rows_of = wide.iloc[np.zeros(len(frame), int)]
            found[name] = [column for _, column in rows_of.items()], np.arange(len(frame))
            continue
        counts = pd.DataFrame({name: np.arange(len(wide))}, wide.index)
        chosen, at = matched(replace(frame, resampling=None), counts, {name: True}, index, rows, frame.first)
        found[name] = [column for _, column in wide.iloc[chosen[name].to_numpy()].items()], at
    for name, (each, at) in found.items():
        values = pd.concat(each) if len(each) > 1 else each[0]
        if factors is not None and name in factors and (factors[name] or is_factor(each[0]) or is_factor(values)):
            levels[name] = levels_of(values)
        numbers = as_codes(values, levels[name], name) if name in levels else as_amounts(values, name)
        given[name] = np.full((len(frame), len(each)), np.nan)
        given[name][at[at >= 0]] = numbers.reshape(len(each), -1).T[at >= 0]
    given = {name: _collapsed(values) for name, values in given.items()}
    return replace(related, frame=replace(frame, levels=levels), given=given)


def _regressors(
    related: Related, X: object, beside: BySeries, periods: Periods | None, unless_given: BySeries
) -> Regressors:
    own, common = tables.regressors_of(X, related.long or _USUAL, related.names, related.needs, periods)
    named = common if isinstance(common := adopted(common), dict | pd.DataFrame) else ()
    return Regressors({name: x for name, x in unless_given.items() if name not in named} | beside | own, common)


def read(
    data: object,
    X: object,
    long: Names | None,
    needs: Needs,
    factors: Factors,
    equal_steps: bool,
    how: Resampling | None,
) -> Related:
    periods = None
    if how is not None:
        table = tables.as_wide(data) if long is None else indexed(flat(adopted(data)), long.time)
        _, ones, times, _ = sorted_rows(pd.Series(1.0, table.index), True, False)
        how = how.of_rows(table.attrs)
        origin, first = resampled(ones, times, how)[1][0], how

        def values(name: Hashable, rows: pd.Series) -> pd.Series:
            nonlocal how
            found, times, how = resampled(*sorted_rows(rows.rename(name), True, False)[1:3], how or first, origin)
            return pd.Series(found, times)

        periods = Periods(values, how, origin)
    wide, beside = tables.values_of(data, long, needs, periods)
    if wide.shape[1] < 2:
        raise InputError(
            "A joint fit takes two or more series: as the columns of a wide table, or in a long one with id_column."
        )
    if not (equal_steps or wide.index.is_unique):
        raise not_wide()
    frame = build_series(pd.Series(np.arange(len(wide), dtype=float), wide.index), equal_steps=equal_steps)
    places = np.flatnonzero(~np.isnan(frame.y))
    rows, y = as_given(frame.y[places].astype(int), places), np.full((len(frame), wide.shape[1]), np.nan)
    y[rows] = _floats(wide)
    related = Related(replace(frame, resampling=how), wide.columns, y, {}, needs, long)
    X = tables.by_series(X, related.names, needs if how is None and len(wide) != wide.shape[1] else ())
    return _with_given(related, _regressors(related, X, beside, periods, {}), wide.index, rows, factors)


def _periods(related: Related, y: Values) -> Periods | None:
    """For later rows. Where they complete the last period, its value in `y` is made missing."""
    if (how := related.frame.resampling) is None:
        return None

    def values(name: Hashable, rows: pd.Series) -> pd.Series:
        index = related.names.astype(str).get_indexer([str(name)])[0]
        with naming(name):
            past, later = updates.in_periods(related.member(index), rows, how)
        y[-1, index] = past.y[-1]
        return later

    return Periods(values, how, related.frame.time[0])


def _ahead(related: Related, steps: int, X: object, unless_given: BySeries) -> Related:
    frame, y = future_series(related.frame, steps, None, {}), np.full((steps, len(related.names)), np.nan)
    blank = Related(frame, related.names, y, {}, dict.fromkeys(related.needs, True), related.long)
    X = _regressors(related, X, {}, _periods(related, y), unless_given)
    return _with_given(blank, X, None, np.arange(steps), None)


def future_of(related: Related, steps: int, X: object) -> Related:
    constants = _constants(related)
    return _ahead(related, steps, tables.by_series(X, related.names, constants), constants)


def elsewhere(related: Related, places: pd.DataFrame, X: object, steps: int | None) -> Related:
    """Other series, one for each row of `places`, at the same times or at the next `steps`.

    `X` has their values of whatever differs between series, and a column of `places` may have too.
    """
    names, constants = places.index, _constants(related)
    X = tables.by_series(X, names, constants)
    listed: BySeries = {name: places[name] for name in constants if name in places}
    if steps is not None:
        return _ahead(related.renamed(names), steps, X, listed)
    other = replace(related.renamed(names), needs=dict.fromkeys(related.apart, True))
    X = _regressors(other, X, {}, _periods(other, other.y), listed)
    other = _with_given(other, X, None, np.arange(len(related)), None)
    return replace(
        other, given=related.renamed(names, True).given | other.given, needs=dict.fromkeys(related.needs, True)
    )


def later_of(related: Related, data: object, X: object) -> Related | None:
    """What `data` add, or None. If they have a value for a time that was missing, the whole from its start."""
    if isinstance(data, pd.Series) and data.index.astype(str).isin(related.names.astype(str)).all():
        data = data.to_frame().T if data.name is not None else pd.DataFrame([data.to_dict()])
    old, count = related.y.copy(), len(related)
    long = related.long or _USUAL
    periods = _periods(related, old)
    wide, beside = tables.values_of(data, long if tables.is_long(data, long) else None, related.needs, periods)
    if not len(wide):
        return None
    wide, fullest = tables.of_series(wide, related.names, "series"), int((~np.isnan(old)).sum(0).argmax())
    _, _, times, order = sorted_rows(pd.Series(0.0, wide.index), related.frame.calendar.kind == "rows")
    values = _floats(wide)[order]
    positions, times = updates.placed(related.member(fullest), values[:, fullest], times)
    new, inside = positions >= count, (positions >= 0) & (positions < count)
    known = np.where(inside[:, None], old[np.clip(positions, 0, count - 1)], np.nan)
    late = inside[:, None] & np.isnan(known) & ~np.isnan(values)
    differs = ~new[:, None] & ~late & ~np.isnan(values) & ~np.isclose(values, known, updates.SAME, 0)
    if differs.any():
        row, index = np.argwhere(differs)[0]
        raise updates.changed(related.frame, times[row], f"series {str(related.names[index])!r}")
    if not (new.any() or late.any()):
        return None
    frame, first = related.frame[count:], 0 if late.any() else count
    if new.any():
        added = spread_out(frame.calendar, positions[new], values[new, 0], times[new], count)
        frame = continuing(related.frame, added)
    y = np.concatenate([old, np.full((len(frame), len(related.names)), np.nan)])
    used = new | (inside & late.any())
    y[positions[used]] = np.where(np.isnan(values[used]), y[positions[used]], values[used])
    whole = Related(related.frame.followed_by(frame), related.names, y, {}, related.needs, related.long)
    constants = _constants(related)
    X = _regressors(related, tables.by_series(X, related.names, constants), beside, periods, constants)
    if not new.any() and X.common is None:
        whole = replace(whole, needs={name: always for name, always in related.needs.items() if name in X.own})
    given = _with_given(whole, X, wide.index, as_given(order, positions), None).given
    for name, past in related.given.items():
        fresh = given.get(name, np.full((len(y), 1), np.nan))
        past, fresh = np.broadcast_arrays(np.pad(past, ((0, len(y) - count), (0, 0)), constant_values=np.nan), fresh)
        given[name] = _collapsed(np.where(np.isnan(past), fresh, past))
    return replace(whole, given=given, needs=related.needs)[first:]
