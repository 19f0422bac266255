"""The tables behind a joint fit's figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, choice, unknown
from dqlm_jax.data.bands import LEVEL, Band
from dqlm_jax.data.calendar import show
from dqlm_jax.joint import states
from dqlm_jax.joint.reading import future_of
from dqlm_jax.joint.solution import JointSolution, band_of
from dqlm_jax.plots import joint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas

_GRID, _MARGIN = 40, 0.1
"""A map has so many points a side, and reaches that share beyond the sites."""
_PANELS, _MOST_PANELS, _HISTORY = 12, 48, 4
"""The series that are drawn unless told, and at most; and the past that a forecast shows, over its own length."""


def of_series(
    solution: JointSolution, series: Sequence[object] | None, steps: int | None, X: object, figure: Canvas | None
) -> Canvas | Figure:
    problem, related = solution.problem, solution.problem.related
    known = [str(name) for name in related.names]
    wanted = (
        known[:_PANELS] if series is None else [str(name) for name in ([series] if np.isscalar(series) else series)]
    )
    if lacking := [name for name in wanted if name not in known]:
        raise unknown("series", lacking[0], known)
    if not 0 < len(wanted) <= _MOST_PANELS:
        raise InputError(f"A figure has room for 1 to {_MOST_PANELS} series; got {len(wanted)}.")
    chosen, rows = (
        [known.index(name) for name in wanted],
        slice(None if steps is None else -max(_HISTORY * steps, _GRID), None),
    )
    y = pd.DataFrame(related.y[rows, chosen], related.frame.time[rows], wanted)
    if problem.family.size is not None and not problem.quantiles and steps is None:
        y /= problem.size[rows, chosen]
    future = None if steps is None else future_of(related, steps, X)
    band = solution.band() if future is None else solution.forecast(future)
    time, band = (related if future is None else future).frame.time, Band(*(part[:, chosen] for part in band))
    return joint.panels(y, band.table(time, quantile=problem.quantiles or None, series=wanted), figure)


def of_field(
    solution: JointSolution, time: object, quantile: float | None, coefficient: str | None, figure: Canvas | None
) -> Canvas | Figure:
    problem, own, frame = solution.problem, solution.smoothed, solution.problem.related.frame
    if (space := problem.brief.space) is None or len(space.axes) != 2:
        raise InputError("A map needs a fit from dq.fit_spatial with two coordinates.")
    if not 0 <= (row := len(frame) - 1 if time is None else frame.position(time)) < len(frame):
        raise InputError(f"{time} is outside the series.")
    quantile = choice("quantile", quantile or problem.quantiles[-1], problem.quantiles) if problem.quantiles else None
    index, what = problem.quantiles.index(quantile) if quantile else 0, f"{quantile:g} quantile" if quantile else "Mean"
    reach = _MARGIN * np.ptp(space.sites, axis=0).max()
    axes = [np.linspace(x.min() - reach, x.max() + reach, _GRID) for x in space.sites.T]
    places, kinds = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2), states.coefficients(problem.levels)
    weights: states.Weights
    if coefficient is None:
        weights, origin = [level.arrays(problem.related.averaged()[row : row + 1])[1] for level in problem.levels], 0.0
    else:
        weights, origin = kinds[choice("coefficient", coefficient, kinds)]
    found = (jax.tree.map(lambda part: part[row : row + 1], own.seated.states(each, each.sites)) for each in own.tracks)
    moments = [states.at_places(problem, solution.seating, each, weights, places) for each in found]
    if coefficient is None:
        mean, sd = (part[index] for part in band_of(problem, own.tracks, moments, np.ones(1), LEVEL, False)[:2])
        usual = f",\nat the sites' usual {', '.join(sorted(problem.related.apart))}" * bool(problem.related.apart)
    else:
        (mean, variance), what, usual = moments[index % len(moments)], coefficient, ""
        mean, sd = mean + origin, np.sqrt(variance)
    return joint.field_map(axes, mean, sd, space.sites, space.axes, f"{what} at {show(frame.time[row])}{usual}", figure)
