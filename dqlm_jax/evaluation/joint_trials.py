"""Related series in a backtest: one joint fit a fold, carried from origin to origin."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.data.bands import OURS
from dqlm_jax.evaluation.trials import Scheme, Trial
from dqlm_jax.joint.prepare import prepare
from dqlm_jax.joint.problem import Brief
from dqlm_jax.joint.related import Related
from dqlm_jax.joint.solution import JointSolution
from dqlm_jax.joint.solve import solve


def _rolling(solution: JointSolution, related: Related, horizons: tuple[int, ...], origins: np.ndarray) -> Values:
    """Shape (series, horizon, quantile, origin). Past the last row, a forecast is that of the last."""
    if horizons == (1,):
        rows = related[int(origins[0]) : int(origins[-1]) + 1]
        found = solution.updated(rows).one_step(last=len(rows)).mean[..., origins - origins[0]]
        return np.asarray(found.swapaxes(0, 1)[:, None])
    lasts, each, farthest = [own.lasts for own in solution.recent], [], max(horizons)
    # The rows are lengthened, so that one kernel serves every origin.
    related = related.followed_by(related.repeated(farthest))
    for before, origin in zip([origins[0], *origins.tolist()], origins.tolist(), strict=False):
        if origin > before:
            lasts = [ahead.lasts for ahead, _, _ in solution.advanced(solution.over(related[before:origin]), lasts)]
        future = related[origin : origin + farthest]
        future = replace(future, y=np.full_like(future.y, np.nan), given=future.columns)
        each.append(solution.forecast(future, lasts=lasts).mean[..., np.subtract(horizons, 1)])
    return np.transpose(each, (2, 3, 1, 0))


def joint_forecasts(scheme: Scheme, brief: Brief, related: Related) -> tuple[pd.DataFrame, JointSolution]:
    """The table of a panel's backtest, and the last fit."""
    related = replace(related, given=related.columns)
    whole, pieces = Trial.of(scheme, related.mean, brief.options), []
    with progress_bar("Backtesting", len(whole.folds), brief.options.progress) as tick:
        for origins in whole.folds:
            solution = solve(prepare(brief, related[: int(origins[0])]))
            pieces.append(_rolling(solution, related, scheme.horizons, origins))
            tick(1)
    tables = [
        replace(whole, series=related.member(index), pieces={OURS: [piece[index] for piece in pieces]}).table()
        for index in range(len(related.names))
    ]
    table = pd.concat([own for own in tables if len(own)], ignore_index=True)
    table.insert(0, "series", related.names.repeat([len(own) for own in tables]))
    return table, solution
