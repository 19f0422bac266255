"""`dq.fit_hierarchy` and `dq.fit_spatial`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, number, unknown, warn, whole
from dqlm_jax.data.convert import as_floats, as_frame
from dqlm_jax.data.scaling import location_and_spread
from dqlm_jax.data.series import build_series
from dqlm_jax.joint.copies import Copies, check_linear
from dqlm_jax.joint.engine import Joint, deviations, fit_joint, relative_scales
from dqlm_jax.joint.result import Field, JointFit, read_places
from dqlm_jax.methods import dispatch
from dqlm_jax.methods.options import Options, check_quantiles
from dqlm_jax.methods.problem import Problem, check_work, needs_of
from dqlm_jax.model.component import Model, as_model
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
    frame = as_frame(data)
    if frame.shape[1] < 2 or not frame.columns.is_unique:
        raise InputError("A joint fit takes a wide table with two or more distinctly named series as its columns.")
    names = data.columns if isinstance(data, pd.DataFrame) and data.shape[1] == frame.shape[1] else frame.columns
    return pd.DataFrame(
        {name: as_floats(column, f"Column {name!r}") for name, column in frame.items()}, frame.index
    ), names


def _breadth(offsets: np.ndarray, rest: np.ndarray, loadings: np.ndarray) -> float:
    """The sd of the copies' levels, by the method of moments: the offsets' spread less what noise explains."""
    count = np.maximum((~np.isnan(rest)).sum(0), 1)
    noise = np.nansum(rest**2) / count.sum() * np.mean(1 / count)
    return float(np.sqrt((max(offsets.var(ddof=1) - noise, 0) + 0.5 * noise + 1e-12) / (loadings**2).sum(1).mean()))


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

    offsets, rest = deviations(frame.to_numpy())
    series = build_series((frame - offsets).mean(axis=1), X, needs_of(every, settings), settings.equal_steps)
    rows = build_series(pd.Series(np.arange(len(frame), dtype=float), frame.index), None, None, settings.equal_steps).y
    y = np.where(np.isnan(rows)[:, None], np.nan, frame.to_numpy()[np.nan_to_num(rows).astype(int)])
    start, spread = location_and_spread(y.ravel())
    parts, loadings = list(shared), [np.ones((len(names), shared.size))]
    for name, own, weights in lower:
        for label, part in zip(own.names, own, strict=True):
            parts.append(
                Copies.of(part, weights.shape[1], _breadth(offsets, rest, weights) / spread, f"{name}_{label}")
            )
            loadings.append(np.repeat(weights, part.size, axis=1))
    layout = Layout(Model(tuple(parts)), 0.0, spread)
    layout = layout if layout.level is None else replace(layout, centre=start)
    check_work(y.size, layout.model.size, False)
    check_work(len(y), layout.model.size, True)
    prior = layout.prior(series.columns, (start - layout.centre) / spread)
    problem = Problem(series, layout, prior, settings, check_quantiles(quantiles, settings))
    size = np.ones(len(names)) if settings.fixed_scale else relative_scales(rest)
    joint = Joint(problem, (y - layout.centre) / spread, np.concatenate(loadings, axis=1), size)
    tracks = fit_joint(joint)
    for reason in {reason for track in tracks for reason in dispatch.doubts(problem, track)}:
        warn(reason)
    return JointFit(joint, tracks, names)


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
        own, group_model: A static offset by default, whose prior variance is estimated, which pools the series
            partially. `Custom(1, 0, sd=...)` is the white noise of a structural equation.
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
        coordinates: A table indexed by site, or a dict. Distances are Euclidean, so project degrees first.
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
