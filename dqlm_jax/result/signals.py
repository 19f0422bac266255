"""Tables of what a fit noticed along the way: breaks, alarms, regimes, a moving scale, and its own iterations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import either
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.engines.common.iterated import IteratedPosterior
from dqlm_jax.engines.common.posterior import Draws, Online, Posterior
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.model.keys import LOG_WEIGHT, SCALE, SCALE_PATH, Key
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.structure import labelled, unit_of
from dqlm_jax.statespace.monitor import ALTERNATIVES


def _sampled(posteriors: Sequence[Posterior], keys: list[Key], level: float) -> Band:
    """Shape (posterior, key, time)."""
    draws = np.array([[narrowed(each.draws, Draws).paths[key] for key in keys] for each in posteriors], float)
    means = np.array([[each.tracked()[key] for key in keys] for each in posteriors], float)
    return Band(means, draws.std((2, 3)), *np.quantile(draws, [tail_of(level), 1 - tail_of(level)], axis=(2, 3)))


def breaks(posteriors: Sequence[Posterior], level: float) -> pd.DataFrame:
    problem, keys = posteriors[0].problem, [key for key in posteriors[0].tracked() if key.name == LOG_WEIGHT]
    if not keys:
        raise InputError("Breaks are flagged by a Student-t evolution: give a component tail_df.")
    owners = [key.owner for key in keys]
    table = _sampled(posteriors, keys, level).table(problem.series.time, quantile=problem.labels, component=owners)
    return table.assign(flagged=table["lower"] > 0)


def scale_path(posteriors: Sequence[Posterior], level: float) -> pd.DataFrame:
    first, problem = posteriors[0], posteriors[0].problem
    if SCALE_PATH in first.tracked():
        band = _sampled(posteriors, [SCALE_PATH], level)
    elif (learned := first.learned()) is not None:
        from scipy.stats import chi2

        dof, scale = np.asarray(learned.dof), np.asarray(first.law.parameters()[SCALE] * np.sqrt(learned.ratio))
        lower, upper = (scale * np.sqrt(dof / chi2.ppf(u, dof)) for u in (1 - tail_of(level), tail_of(level)))
        band = Band(scale, scale / np.sqrt(2 * dof), lower, upper)
    else:
        raise InputError("The scale of this fit does not move: see scale_discount and variance_discount.")
    return band.affine(unit_of(problem, SCALE), 0).table(problem.series.time, quantile=problem.labels)


def alarms(problem: Problem, records: Sequence[Online]) -> pd.DataFrame:
    tables = []
    for online in records:
        if (found := online.alarms()) is None:
            raise InputError("This fit has no monitor: fit with monitor=True.")
        rows = np.flatnonzero(found.alarm)
        columns = {
            "time": problem.series.time[rows],
            "kind": np.where(found.alarm[rows] > 1, "change", "outlier"),
            "direction": np.array(ALTERNATIVES)[np.asarray(found.alternative[rows], int)],
            "bayes_factor": np.exp(found.log_bayes_factor[rows]),
        }
        tables.append(pd.DataFrame(columns))
    return labelled(problem, tables)


def regimes(problem: Problem, online: Online, revised: bool) -> pd.DataFrame:
    if (chances := online.regimes(revised)) is None:
        raise InputError('Regimes come from likelihood="normal" with method="multiprocess".')
    return pd.DataFrame(chances, problem.series.time.rename("time"), dtype=float, copy=True)


def trace(posteriors: Sequence[Posterior]) -> pd.DataFrame:
    problem, tables = posteriors[0].problem, []
    for posterior in posteriors:
        if (rows := posterior.history()) is None:
            methods = (name for name, engine in ENGINES.items() if issubclass(engine.record, IteratedPosterior))
            raise InputError(f"Only {either(methods, 'and')} iterate. For a sampler's trace, use to_arviz().")
        table = pd.DataFrame(rows * [1, problem.layout.spread, 1], columns=["change", "scale", "skewness"])
        table.insert(0, "iteration", np.arange(1, len(rows) + 1))
        tables.append(table)
    return labelled(problem, tables)
