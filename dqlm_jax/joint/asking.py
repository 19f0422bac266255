"""From what the user passed to the series and a `Brief`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, choice, named, number, unknown, whole
from dqlm_jax.data.convert import as_frame, is_default
from dqlm_jax.data.foreign import adopted, is_xarray
from dqlm_jax.data.long import Names, flat
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.joint import tables
from dqlm_jax.joint.design import DECAY, DIFFUSION, DRIFT, LENGTH, TRANSITION
from dqlm_jax.joint.levels import FIELD, GROUP, OWN, SHARED, check_linear
from dqlm_jax.joint.problem import Brief, Space
from dqlm_jax.joint.reading import read
from dqlm_jax.joint.related import Related
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.keys import Params
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import Options

OPTIONS = (
    *("likelihood", "scale", "skewness", "shape", "minimum", "exposure", "trials", "transform", "bounds", "holidays"),
    *("target", "timescale", "baseline", "equal_steps", "resample", "aggregate", "empty"),
    *("tolerance", "max_iterations", "tune_steps", "seed", "progress", "device", "batching"),
)
_PLACES = "coordinates is a table of numbers with one row a site, or a dict from site to its coordinates."
Written = Model | Component | None


class Request(NamedTuple):
    """The arguments of `dq.fit_hierarchy` and `dq.fit_spatial` that say how the series are related."""

    own: Written = None
    groups: object = None
    group_model: Written = None
    coordinates: object = None
    field: Written = None
    rank: int | None = None
    length_scale: float | None = None
    transition: object = None


def read_places(coordinates: object) -> pd.DataFrame:
    """One row a place, indexed by its name."""
    try:
        table = (
            pd.DataFrame.from_dict({site: adopted(at) for site, at in coordinates.items()}, orient="index")
            if isinstance(coordinates, dict)
            else pd.DataFrame(adopted(coordinates))
        )
        numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(_PLACES) from error
    text = list(table.columns[numbers.isna().all() & table.notna().any()])
    if len(text) == 1 and table[text[0]].notna().all() and is_default(table.index):
        numbers = numbers.drop(columns=text).set_axis(pd.Index(table[text[0]]))
    elif text:
        raise InputError(f"{_PLACES} Its column {text[-1]!r} holds no numbers.")
    if numbers.empty:
        raise InputError(_PLACES)
    if len(gaps := np.argwhere(~np.isfinite(numbers.to_numpy()))):
        site, axis = numbers.index[gaps[0, 0]], numbers.columns[gaps[0, 1]]
        raise InputError(f"Every site needs finite coordinates, but {site} has no number for {axis!r}.")
    return numbers.set_axis([str(name) for name in numbers.columns], axis=1)


def _by_series(data: object, related: Related, columns: Sequence[str], what: str) -> pd.DataFrame:
    """Columns of a long table that have one value a series."""
    if related.long is None:
        raise InputError(f"{what} can name columns only of a long table. Pass a mapping from each series instead.")
    frame = flat(adopted(data))
    own = [named("column", name, frame.columns) for name in columns]
    rows = frame[own].set_axis(tables.names_of(frame, related.long)).dropna().reset_index(names=" ").drop_duplicates()
    if (twice := rows[" "].duplicated()).any():
        raise InputError(f"Series {str(rows[' '][twice].iloc[0])!r} has more than one value of {', '.join(own)}.")
    return rows.set_index(" ")


def _groups(groups: Any, data: object, related: Related) -> np.ndarray:
    if isinstance(groups, str):
        groups = _by_series(data, related, [groups], "groups").iloc[:, 0]
    if not isinstance(groups := adopted(groups), Mapping | pd.Series):
        raise InputError("groups is a mapping from each series to its group, or a column of a long table.")
    known: dict[str, Hashable] = {
        str(name): group for name, group in groups.items() if group is not None and group == group
    }
    if lacking := [name for name in related.names if str(name) not in known]:
        raise InputError(f"groups does not say which group {lacking[0]!r} is in.")
    return np.asarray(pd.Categorical([known[str(name)] for name in related.names]).codes, int)


def _transition(given: object, dimensions: int) -> Params:
    if isinstance(given, bool | None):
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"transition is True, or a dict of any of decay, drift and diffusion; got {given!r}.")
    found: Params = {}
    for name, value in given.items():
        choice("setting of a transition", name, [key.name for key in TRANSITION])
        if name == DRIFT.name:
            found[DRIFT] = np.array([number("Each of drift", x) for x in np.ravel(value)])
            if len(found[DRIFT]) != dimensions:
                raise InputError(f"drift needs one number for each of the {dimensions} coordinates; got {value!r}.")
        else:
            key, most = (DECAY, 1) if name == DECAY.name else (DIFFUSION, np.inf)
            found[key] = np.array(number(name, value, 0, most, "[]"))
    return found


def _space(request: Request, data: object, related: Related) -> Space:
    given, names = request.coordinates, related.names
    if isinstance(given, str) or (isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given)):
        given = _by_series(data, related, [given] if isinstance(given, str) else given, "coordinates")
    elif related.long is not None and tables.is_long(given, related.long):
        given = _by_series(given, related, [x for x in as_frame(given) if x not in related.long.ids], "coordinates")
    places = read_places(given)
    wanted, known = names.astype(str), places.index.astype(str)
    if not (isinstance(places.index, pd.RangeIndex) and len(places) == len(names)) or set(wanted) == set(known):
        if lacking := [name for name in names if str(name) not in known]:
            raise InputError(f"{unknown('site', lacking[0], places.index)} Every series needs a row of coordinates.")
        if not known.is_unique:
            raise InputError(f"Site {known[known.duplicated()][0]!r} has more than one row of coordinates.")
        places = places.iloc[known.get_indexer(wanted)]
    sites: Values = places.to_numpy()
    if not np.ptp(sites, axis=0).any():
        raise InputError("All the sites are in one place. Use dq.fit_hierarchy.")
    fixed = _transition(request.transition, sites.shape[1])
    if request.length_scale is not None:
        fixed[LENGTH] = np.array(number("length_scale", request.length_scale, 0))
    rank, moves = None if request.rank is None else whole("rank", request.rank), request.transition not in (None, False)
    return Space(sites, tuple(places.columns), rank, fixed, moves)


def _models(model: Written, request: Request) -> dict[str, Model]:
    still, spatial = Trend(1, discount=1), request.coordinates is not None
    if request.groups is None and request.group_model is not None:
        raise InputError("group_model needs groups: a mapping from each series to its group.")
    if not spatial and (
        given := [k for k, x in request._asdict().items() if k in Request._fields[4:] and x is not None]
    ):
        raise InputError(f"{given[0]} needs coordinates.")
    if spatial and request.groups is not None:
        raise InputError("A joint fit takes groups or coordinates, not both.")
    field = Trend(1) if request.transition in (None, False) else Trend(1) + replace(still, name="mean")
    written = {
        SHARED: model or Trend(1),
        FIELD: (request.field or field) if spatial else None,
        GROUP: None if request.groups is None else request.group_model or still,
        OWN: request.own or (None if spatial else still),
    }
    models = {kind: as_model(each) for kind, each in written.items() if each is not None}
    for part in (part for each in models.values() for part in each):
        check_linear(part)
    return models


def _with_size(X: object, family: Family) -> tuple[object, Family]:
    """Exposures or trials that are no column of X become one, named after the option."""
    size, name = family.size, str(family.size_option)
    if size is None or isinstance(size, str):
        return X, family
    if np.asarray(size, object).ndim == 0 and not isinstance(size, Mapping):
        return X, family.with_size(number(name, size, 0))
    if not isinstance(X, Mapping | None):
        X = dict(as_frame(X).items())
    return {**(X or {}), name: size}, family.with_size(name)


def _options(given: Mapping[str, object], model: Written, every: Model) -> Options:
    for name in given:
        choice("option of a joint fit", name, OPTIONS)
    options = read_options(given)
    choice("likelihood of a joint fit", options.family.name, [name for name, x in FAMILIES.items() if x.log_concave])
    return options.aimed(None if model is None else every)


def asked(
    data: object,
    model: Written,
    request: Request,
    quantiles: object,
    X: object,
    columns: tuple[str | Sequence[str] | None, str | None, str | None],
    given: Mapping[str, object],
) -> tuple[Brief, Related]:
    """`columns` are a long table's ids, times and values."""
    models = _models(None if model is None else as_model(model), request)
    every = Model(tuple(part for each in models.values() for part in each))
    options = _options(given, model, every)
    X, family = _with_size(X, options.family)
    options, data, long = replace(options, family=family), adopted(data), None
    if isinstance(data, pd.DataFrame | pd.Series | Mapping) and not is_xarray(data):
        long = Names.of(frame := flat(data), *columns)
        if long is None and columns[1] is not None:
            data = frame.set_index(named("column", columns[1], frame.columns))
    reading = options.needs(every), options.factors(every), options.equal_steps, options.resampling
    related = read(data, X, long, *reading)
    groups = None if request.groups is None else _groups(request.groups, data, related)
    space = None if request.coordinates is None else _space(request, data, related)
    return Brief(models, groups, space, options.quantiles(quantiles), options), related
