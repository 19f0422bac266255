"""`dq.fit_hierarchy` and `dq.fit_spatial`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, number, unknown, warn, whole
from dqlm_jax.data.convert import as_floats, as_frame, by_dates
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import location_and_spread, tame
from dqlm_jax.data.series import build_series
from dqlm_jax.joint.copies import Copies, check_linear, check_repeatable
from dqlm_jax.joint.engine import Joint, fit_joint, relative_scales
from dqlm_jax.joint.result import Field, JointFit, read_places
from dqlm_jax.joint.spreads import differences
from dqlm_jax.methods import dispatch
from dqlm_jax.methods.options import Options, check_quantiles
from dqlm_jax.methods.problem import Problem, check_work, needs_of
from dqlm_jax.model.component import MAX_STATES, Columns, Component, Model, as_model, too_many_states
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.multivariate.basis import SpatialBasis, distances

_OPTIONS = (
    "likelihood",
    "scale",
    "skewness",
    "equal_steps",
    "tolerance",
    "max_iterations",
    "tune_steps",
    "device",
    "batching",
)

Level = tuple[str, Any, np.ndarray]
"""A name, a model, and its loadings of shape (series, copy)."""


def _wide(data: Any) -> tuple[pd.DataFrame, pd.Index]:
    data = adopted(data)
    frame = by_dates(as_frame(data))
    if frame.shape[1] < 2 or not frame.columns.is_unique:
        raise InputError("A joint fit takes a wide table with two or more distinctly named series as its columns.")
    names = data.columns if isinstance(data, pd.DataFrame) and data.shape[1] == frame.shape[1] else frame.columns
    return pd.DataFrame(
        {name: as_floats(column, f"Column {name!r}") for name, column in frame.items()}, frame.index
    ), names


def _breadths(
    y: np.ndarray, shared: Model, repeated: list[tuple[Component, np.ndarray]], columns: Columns, shifts: np.ndarray
) -> list[np.ndarray]:
    """The copies' prior sds, wide enough for each row of `shifts`: how far each series' quantile is from its mean."""
    each = [differences(y + shift, shared, repeated, columns).sds for shift in shifts]
    return [np.max(sds, axis=0) for sds in zip(*each, strict=True)]


def _fit(
    frame: pd.DataFrame,
    names: pd.Index,
    model: Any,
    levels: list[Level],
    quantiles: Any,
    X: Any,
    options: dict[str, Any],
) -> JointFit:
    for name in options:
        choice("option of a joint fit", name, _OPTIONS)
    settings = Options.of(options)
    likelihood = choice("likelihood of a joint fit", settings.likelihood, ("al", "exal", "normal"))
    settings = replace(settings, method="filter" if likelihood == "normal" else "ep")
    shared = without_shared_harmonics(as_model(Trend(1) if model is None else model))
    lower = [(name, without_shared_harmonics(as_model(own)), loadings) for name, own, loadings in levels]
    every = sum((own for _, own, _ in lower), shared)
    for part in every:
        check_linear(part)
    if frame.count().sum() < shared.size + 2:
        raise InputError(
            f"The series have {frame.count().sum()} observed values, and this model needs at least {shared.size + 2}."
        )

    labels = [f"{name}_{label}" for name, own, _ in lower for label in own.names]
    repeated = [(part, weights) for _, own, weights in lower for part in own]
    for part, _ in repeated:
        check_repeatable(part)
    states = shared.size + sum(part.size * weights.shape[1] for part, weights in repeated)
    if states > MAX_STATES:
        raise too_many_states(states)

    series = build_series(frame.mean(axis=1), X, needs_of(every, settings), settings.equal_steps)
    rows = build_series(pd.Series(np.arange(len(frame), dtype=float), frame.index), None, None, settings.equal_steps).y
    y = np.where(np.isnan(rows)[:, None], np.nan, frame.to_numpy()[np.nan_to_num(rows).astype(int)])
    check_work(y.size, states, False)
    check_work(len(y), states, True)
    start, spread = location_and_spread(y.ravel())
    centre = start if any(isinstance(part, Trend) for part in shared) else 0.0
    y, quantiles = (y - centre) / spread, check_quantiles(quantiles, settings)
    tamed = tame(y.ravel()).reshape(y.shape)
    sds, common, rest = differences(tamed, shared, repeated, series.columns)
    size = relative_scales(rest)
    if settings.for_quantiles and np.isfinite(rest).any():
        # Series with one mean and different noise still differ in their quantiles.
        shifts = np.outer(np.nanquantile(rest / size, sorted({quantiles[0], quantiles[-1]})), size)
        sds = _breadths(tamed, shared, repeated, series.columns, shifts)
    copies = [
        Copies.of(part, weights.shape[1], sd, label)
        for (part, weights), sd, label in zip(repeated, sds, labels, strict=True)
    ]
    loadings = [np.ones((len(names), shared.size)), *(np.repeat(w, part.size, axis=1) for part, w in repeated)]
    layout = Layout(Model((*shared, *copies)), centre, spread)
    series = replace(series, y=np.where(np.isnan(common), series.y, centre + spread * common))
    problem = Problem(series, layout, layout.prior(series.columns, (start - centre) / spread), settings, quantiles)
    joint = Joint(problem, y, np.concatenate(loadings, axis=1), np.ones(len(names)) if settings.fixed_scale else size)
    tracks = fit_joint(joint, rest)
    fit = JointFit(joint, tracks, names)
    doubts = dict.fromkeys(reason for track in tracks for reason in dispatch.doubts(problem, track))
    for reason in (*doubts, *fit._misplaced()):
        warn(reason)
    return fit


def fit_hierarchy(
    data: Any,
    model: Any = None,
    *,
    own: Any = None,
    groups: Any = None,
    group_model: Any = None,
    quantiles: Any = None,
    X: Any = None,
    **options: Any,
) -> JointFit:
    """Fit related series that share higher-level states (Migon et al., section 1.5).

    Each series is the shared `model`, plus its group's copy of `group_model`, plus its own copy of `own`.

    Args:
        data: A wide table, one column a series. NaN is missing.
        model: A moving level by default.
        own, group_model: A static offset by default. The prior variance of each kind of state is estimated,
            which pools the series partially. `Custom(1, 0, sd=...)` is the white noise of a structural equation.
        groups: A mapping from each series to its group.
        **options: `likelihood` ("al", "exal" or "normal"), `scale`, and those of EP and tuning.
    """
    frame, names = _wide(data)
    levels: list[Level] = [("own", Trend(1, discount=1) if own is None else own, np.eye(len(names)))]
    if groups is not None:
        if lacking := [name for name in names if name not in groups]:
            raise InputError(f"groups does not say which group {lacking[0]!r} is in.")
        members = pd.get_dummies(pd.Series([groups[name] for name in names])).to_numpy(float)
        levels.insert(0, ("group", Trend(1, discount=1) if group_model is None else group_model, members))
    elif group_model is not None:
        raise InputError("group_model needs groups: a mapping from each series to its group.")
    return _fit(frame, names, model, levels, quantiles, X, options)


def fit_spatial(
    data: Any,
    coordinates: Any,
    model: Any = None,
    *,
    field: Any = None,
    rank: int = 15,
    length_scale: float | None = None,
    quantiles: Any = None,
    X: Any = None,
    **options: Any,
) -> JointFit:
    """Fit series at sites through a reduced spatial basis (Migon et al., section 4.1, equations 4.4 and 4.5).

    Each site is the shared `model` plus `rank` basis functions, each with its own copy of `field` as coefficient.

    Args:
        data: A wide table, one column a site.
        coordinates: A table indexed by site or with a column of names, or a dict.
            Distances are Euclidean, so project degrees first.
        model, field: Each a moving level by default.
        length_scale: Of the Matérn correlation behind the basis; by default the median distance between sites.
        **options: As for `fit_hierarchy`.
    """
    frame, names = _wide(data)
    places = read_places(coordinates)
    if not (isinstance(places.index, pd.RangeIndex) and len(places) == len(names)):
        if lacking := [name for name in names if name not in places.index]:
            raise unknown("site", lacking[0], places.index)
        places = places.loc[names]
    apart = distances(places.to_numpy(), places.to_numpy())
    if not apart.any():
        raise InputError("All the sites are in one place. Use dq.fit_hierarchy.")
    length = float(np.median(apart[apart > 0])) if length_scale is None else number("length_scale", length_scale, 0)
    basis, field = (
        SpatialBasis.of(places.to_numpy(), length, whole("rank", rank)),
        as_model(Trend(1) if field is None else field),
    )
    result = _fit(frame, names, model, [("field", field, basis.at(basis.sites))], quantiles, X, options)
    blocks = tuple(block.name for block, part in result._joint.problem.layout.pairs() if isinstance(part, Copies))
    return replace(result, _field=Field(basis, tuple(places.columns), blocks))
