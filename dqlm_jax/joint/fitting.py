"""`dq.fit_hierarchy` and `dq.fit_spatial`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, warn
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.joint.asking import Request, asked
from dqlm_jax.joint.prepare import prepare
from dqlm_jax.joint.problem import Brief
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.result import JointFit
from dqlm_jax.joint.solve import solve
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model


def fitted(brief: Brief, related: Related) -> JointFit:
    with progress_bar(f"Fitting {len(related.names):,} series", None, brief.options.progress):
        fit = JointFit(solve(prepare(brief, related)))
    for reason in fit.warnings:
        warn(reason)
    return fit


def fit_hierarchy(
    data: object,
    model: Model | Component | None = None,
    *,
    own: Model | Component | None = None,
    groups: Mapping[Hashable, Hashable] | pd.Series | str | None = None,
    group_model: Model | Component | None = None,
    quantiles: ArrayLike | None = None,
    X: object = None,
    id_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    **options: object,
) -> JointFit:
    """Fit related series that share higher-level states (Migon et al., section 1.5).

    Each series is the shared `model`, plus its group's copy of `group_model`, plus its own copy of `own`.

    Args:
        data: A wide table, one column a series, or a long one. NaN is missing.
        model: What all series share; a moving level by default.
        own: What each has for itself; a static offset by default. The prior variance of each kind of state is
            estimated, which pools the series partially. `Custom(1, 0, sd=...)` is the white noise of a structural
            equation.
        groups: A mapping from each series to its group, or the column of a long table that says so.
        group_model: What each group has, pooled in the same way; a static offset by default.
        quantiles: As for `dq.fit`.
        X: Regressors that all series share; or a long table; or a dict in which an entry may be a wide table, or have
            one value for each series. A long `data` can hold them itself.
        id_column: Of a long table, as for `dq.fit_panel`.
        time_column: The same.
        value_column: The same.
        **options: `likelihood`, `target`, `timescale`, `exposure` and the others that the manual lists for related
            series.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> wide = pd.DataFrame(rng.normal(size=(60, 3)) + [0, 1, 2], columns=["a", "b", "c"])
        >>> dq.fit_hierarchy(wide, quantiles=0.9).forecast(1)[["series", "mean"]].round(1)
          series  mean
        0      a   1.2
        1      b   2.1
        2      c   3.3
    """
    columns = id_column, time_column, value_column
    return fitted(*asked(data, model, Request(own, groups, group_model), quantiles, X, columns, options))


def fit_spatial(
    data: object,
    coordinates: object,
    model: Model | Component | None = None,
    *,
    field: Model | Component | None = None,
    own: Model | Component | None = None,
    rank: int | None = None,
    length_scale: float | None = None,
    transition: bool | Mapping[str, ArrayLike] | None = None,
    quantiles: ArrayLike | None = None,
    X: object = None,
    id_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    **options: object,
) -> JointFit:
    """Fit series at sites through a reduced spatial basis (Migon et al., section 4.1, equations 4.4 and 4.5).

    Each site is the shared `model` plus `field`, whose states vary over space with a Matérn correlation.

    Args:
        data: As for `fit_hierarchy`, with a series for each site.
        coordinates: A table indexed by site or with a column of names; a dict; or the names of columns of a long table.
            Distances are Euclidean, so project degrees first.
        model: What all sites share; a moving level by default.
        field: What varies over space; a moving level by default. A `Regression` in it has coefficients that vary over
            space and time.
        own: What each site has that its neighbours do not share. None by default.
        rank: The number of basis functions. By default it is chosen.
        length_scale: Of the correlation. By default it is estimated.
        transition: True lets the first component of `field` fade, drift and spread at each step, by amounts that are
            estimated. A dict fixes any of `decay`, `drift` and `diffusion`.
        quantiles: As for `dq.fit`.
        X: As for `fit_hierarchy`.
        id_column: The same.
        time_column: The same.
        value_column: The same.
        **options: The same.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> sites = pd.DataFrame(rng.uniform(0, 100, (9, 2)), columns=["east", "north"])
        >>> heat = sites["east"].to_numpy() / 10 + rng.normal(0, 0.3, (60, 9))
        >>> fit = dq.fit_spatial(heat, sites, likelihood="normal")
        >>> round(float(fit.predict({"new": (50, 50)})["mean"].iloc[-1]))
        5
    """
    if coordinates is None:
        raise InputError("dq.fit_spatial needs the sites' coordinates. Without them, use dq.fit_hierarchy.")
    request = Request(own, None, None, coordinates, field, rank, length_scale, transition)
    return fitted(*asked(data, model, request, quantiles, X, (id_column, time_column, value_column), options))
