"""`dq.fit_hierarchy` and `dq.fit_spatial`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, choice, number, unknown, warn, whole
from dqlm_jax.data.convert import as_floats, as_frame, by_dates
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import location_and_spread, tame
from dqlm_jax.data.series import build_series
from dqlm_jax.engines.choosing import choose_engine, read_options
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.fitting import effects
from dqlm_jax.joint.copies import Copies, check_linear, check_repeatable
from dqlm_jax.joint.engine import JointProblem, JointSolution, relative_scales, solve_joint
from dqlm_jax.joint.result import Field, JointFit, doubts, read_places
from dqlm_jax.joint.spreads import differences
from dqlm_jax.model.component import MAX_STATES, Columns, Component, as_model, too_many_states
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model
from dqlm_jax.multivariate.basis import SpatialBasis, distances
from dqlm_jax.problem.problem import Problem
from dqlm_jax.problem.support import check_work

_OPTIONS = (
    "likelihood",
    "scale",
    "skewness",
    "equal_steps",
    "holidays",
    "tolerance",
    "max_iterations",
    "tune_steps",
    "device",
    "batching",
)

Level = tuple[str, Model | Component, np.ndarray]
"""A name, a model, and its loadings of shape (series, copy)."""


def _wide(data: object) -> tuple[pd.DataFrame, pd.Index]:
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


def _solved(
    frame: pd.DataFrame,
    names: pd.Index,
    model: Model | Component | None,
    levels: list[Level],
    quantiles: object,
    X: object,
    options: Mapping[str, object],
) -> JointSolution:
    for name in options:
        choice("option of a joint fit", name, _OPTIONS)
    settings = read_options(options)
    choice(
        "likelihood of a joint fit",
        settings.family.name,
        [name for name, kind in FAMILIES.items() if kind.takes_vectors],
    )
    shared = as_model(Trend(1) if model is None else model)
    every = sum((as_model(own) for _, own, _ in levels), shared)
    for part in every:
        check_linear(part)
    if frame.count().sum() < (least := without_shared_harmonics(shared).size + 2):
        raise InputError(
            f"The series have {frame.count().sum()} observed values, and this model needs at least {least}."
        )
    series = build_series(frame.mean(axis=1), X, every.needs, settings.equal_steps, every.factors)
    shared = without_shared_harmonics(shared.resolved(series))
    shared = Model((*shared, *effects.asked_for(settings, series, shared)))
    lower = [
        (name, without_shared_harmonics(as_model(own).resolved(series)), loadings) for name, own, loadings in levels
    ]
    series = sum((own for _, own, _ in lower), shared).timed(series)

    labels = [f"{name}_{label}" for name, own, _ in lower for label in own.names]
    repeated = [(part, weights) for _, own, weights in lower for part in own]
    for part, _ in repeated:
        check_repeatable(part)
    states = shared.size + sum(part.size * weights.shape[1] for part, weights in repeated)
    if states > MAX_STATES:
        raise too_many_states(states)

    rows = build_series(pd.Series(np.arange(len(frame), dtype=float), frame.index), None, None, settings.equal_steps).y
    y = np.where(np.isnan(rows)[:, None], np.nan, frame.to_numpy()[np.nan_to_num(rows).astype(int)])
    check_work(y.size, states, False)
    check_work(len(y), states, True)
    start, spread = location_and_spread(y.ravel())
    centre = start if any(part.carries_level for part in shared) else 0.0
    y, asked = (y - centre) / spread, settings.quantiles(quantiles)
    shared = effects.of_written(shared, series, (series.y - centre) / spread, settings).model
    tamed = tame(y.ravel()).reshape(y.shape)
    sds, common, rest = differences(tamed, shared, repeated, series.columns)
    size = relative_scales(rest)
    if settings.family.for_quantiles and np.isfinite(rest).any():
        # Series with one mean and different noise still differ in their quantiles.
        shifts = np.outer(np.nanquantile(rest / size, sorted({asked[0], asked[-1]})), size)
        sds = _breadths(tamed, shared, repeated, series.columns, shifts)
    copies = [
        Copies.of(part, weights.shape[1], sd, label)
        for (part, weights), sd, label in zip(repeated, sds, labels, strict=True)
    ]
    loadings = [np.ones((len(names), shared.size)), *(np.repeat(w, part.size, axis=1) for part, w in repeated)]
    layout = Layout(Model((*shared, *copies)), centre, spread)
    series = replace(series, y=np.where(np.isnan(common), series.y, centre + spread * common))
    prior = layout.prior(series.columns, (start - centre) / spread)
    mean = series, layout, prior, settings, choose_engine(settings, every), asked
    size = size if settings.family.given_scale is None else np.ones(len(names))
    joint = JointProblem(*mean, values=y, loadings=np.concatenate(loadings, axis=1), size=size)
    solution = solve_joint(Problem(*mean), joint, rest)
    for reason in doubts(solution, names):
        warn(reason)
    return solution


def fit_hierarchy(
    data: object,
    model: Model | Component | None = None,
    *,
    own: Model | Component | None = None,
    groups: Mapping[Hashable, Hashable] | pd.Series | None = None,
    group_model: Model | Component | None = None,
    quantiles: ArrayLike | None = None,
    X: object = None,
    **options: object,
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
    return JointFit(_solved(frame, names, model, levels, quantiles, X, options), names)


def fit_spatial(
    data: object,
    coordinates: object,
    model: Model | Component | None = None,
    *,
    field: Model | Component | None = None,
    rank: int = 15,
    length_scale: float | None = None,
    quantiles: ArrayLike | None = None,
    X: object = None,
    **options: object,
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
    solution = _solved(frame, names, model, [("field", field, basis.at(basis.sites))], quantiles, X, options)
    blocks = tuple(block.name for block, part in solution.problem.layout.pairs() if isinstance(part, Copies))
    return JointFit(solution, names, Field(basis, tuple(places.columns), blocks))
