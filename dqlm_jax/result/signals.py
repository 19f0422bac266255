"""Tables of what a fit noticed along the way: breaks, alarms, regimes, a moving scale, and its own iterations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.classical.monitor import ALTERNATIVES
from dqlm_jax.classical.multiprocess import REGIMES
from dqlm_jax.methods.problem import Problem, Track
from dqlm_jax.result.bands import Band, tail_of
from dqlm_jax.result.outlook import learned_variance
from dqlm_jax.result.structure import labelled, scale_unit, track_labels


def _sampled(tracks: tuple[Track, ...], names: list[str], level: float) -> Band:
    """Shape (track, name, time)."""
    draws = np.array([[track.draws["paths"][name] for name in names] for track in tracks], float)
    lower, upper = np.quantile(draws, [tail_of(level), 1 - tail_of(level)], axis=(2, 3))
    return Band(
        np.array([[track.smooth[name] for name in names] for track in tracks], float), draws.std((2, 3)), lower, upper
    )


def breaks(problem: Problem, tracks: tuple[Track, ...], level: float) -> pd.DataFrame:
    names = [name for name in tracks[0].smooth if name.endswith(".log_weight")]
    if not names:
        raise InputError("Breaks are flagged by a Student-t evolution: give a component tail_df.")
    labels = [name.rpartition(".")[0] for name in names]
    table = _sampled(tracks, names, level).table(problem.series.time, quantile=track_labels(problem), component=labels)
    return table.assign(flagged=table["lower"] > 0)


def scale_path(problem: Problem, tracks: tuple[Track, ...], level: float) -> pd.DataFrame:
    if "scale_path" in tracks[0].smooth:
        band = _sampled(tracks, ["scale_path"], level)
    elif learned := learned_variance(problem, tracks[0]):
        from scipy.stats import chi2

        dof, scale = learned["dof"], tracks[0].law.scale * np.sqrt(learned["ratio"])
        lower, upper = (scale * np.sqrt(dof / chi2.ppf(u, dof)) for u in (1 - tail_of(level), tail_of(level)))
        band = Band(scale, scale / np.sqrt(2 * dof), lower, upper)
    else:
        raise InputError("The scale of this fit does not move: see scale_discount and variance_discount.")
    return band.affine(scale_unit(problem), 0).table(problem.series.time, quantile=track_labels(problem))


def alarms(problem: Problem, records: list[dict[str, Any]]) -> pd.DataFrame:
    if "alarm" not in records[0]:
        raise InputError("This fit has no monitor: fit with monitor=True.")
    tables = []
    for record in records:
        rows = np.flatnonzero(record["alarm"])
        columns = {
            "time": problem.series.time[rows],
            "kind": np.where(record["alarm"][rows] > 1, "change", "outlier"),
            "direction": np.array(ALTERNATIVES)[record["alternative"][rows].astype(int)],
            "bayes_factor": np.exp(record["log_bayes_factor"][rows]),
        }
        tables.append(pd.DataFrame(columns))
    return labelled(problem, tables)


def regimes(problem: Problem, record: dict[str, Any], revised: bool) -> pd.DataFrame:
    if "now" not in record:
        raise InputError('Regimes come from likelihood="normal" with method="multiprocess".')
    chance = np.concatenate([record["revised"][1:], record["now"][-1:]]) if revised else record["now"]
    return pd.DataFrame(
        chance, problem.series.time.rename("time"), list(REGIMES[: chance.shape[1]]), dtype=float, copy=True
    )


def trace(problem: Problem, tracks: tuple[Track, ...]) -> pd.DataFrame:
    if "trace" not in tracks[0].info:
        raise InputError("Only 'ep' and 'isvb' iterate. For a sampler's trace, use to_arviz().")
    tables = []
    for track in tracks:
        rows = track.info["trace"][: int(track.info["iterations"])] * [1, problem.layout.spread, 1]
        table = pd.DataFrame(rows, columns=["change", "scale", "skewness"])
        table.insert(0, "iteration", np.arange(1, len(rows) + 1))
        tables.append(table)
    return labelled(problem, tables)
