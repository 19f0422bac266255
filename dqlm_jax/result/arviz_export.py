"""A fit as ArviZ data: `InferenceData` under ArviZ 0.x, a `DataTree` under 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dqlm_jax import __version__
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import PATH, SCALE, SCALE_PATH
from dqlm_jax.result import draws as drawing
from dqlm_jax.result.structure import unit_of

Variable = tuple[Sequence[str], np.ndarray]


def to_arviz(posteriors: Sequence[Posterior], draws: int, seed: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    problem, own = posteriors[0].problem, [each.draws for each in posteriors if each.draws]
    samples, quantiles, seen = drawing.posterior_samples(posteriors, draws, seed), problem.labels, problem.seen
    lead, time = ["chain", "draw"] + ["quantile"] * bool(quantiles), problem.series.time
    time = time.tz_convert(None) if isinstance(time, pd.DatetimeIndex) and time.tz is not None else time
    coords = dict(zip(lead, (*map(np.arange, samples[0].path.shape[:2]), list(quantiles or ())), strict=False))

    def variable(each: list[np.ndarray], *dims: str) -> Variable:
        return [*lead, *dims], np.stack(each, axis=2) if quantiles else each[0]

    def group(variables: Mapping[str, Variable], times: pd.Index | None = None) -> xr.Dataset:
        attrs = {
            "inference_library": "dqlm-jax",
            "inference_library_version": __version__,
            "method": problem.engine.name,
        }
        data = xr.Dataset(variables, attrs=attrs)
        return data.assign_coords({dim: x for dim, x in (coords | {"time": times}).items() if dim in data.dims})

    dims, path = variable([sample.path for sample in samples], "time")
    path = problem.family.response(posteriors[0].law, np.sort(path, axis=2) if quantiles else path, problem.units)
    posterior: dict[str, Variable] = {"path": (dims, path)}
    for key, value in samples[0].scalars.items():
        extra = [f"{key}_dim_{axis}" for axis in range(value.ndim - 2)]
        posterior[str(key)] = variable([sample.scalars[key] * unit_of(problem, key) for sample in samples], *extra)
    if quantiles and "skewness" not in posterior:
        posterior["skewness"] = (lead, np.zeros(path.shape[:3]))
    for key in sorted(own[0].paths.keys() - {PATH}, key=str) if own else ():
        unit = unit_of(problem, SCALE if key == SCALE_PATH else key)
        posterior[str(key)] = variable([each.paths[key] * unit for each in own], "time")

    pairs = list(zip(posteriors, samples, strict=True))
    copies = [drawing.replicates(each, s, np.random.default_rng([seed, each.job.stream, 1])) for each, s in pairs]
    # ArviZ takes every cell of a variable for an observation, so each quantile's likelihood is a variable of its own.
    names = ["y"] if len(pairs) == 1 else [f"y_{quantile:.12g}" for quantile in problem.quantiles]
    pointwise = ("chain", "draw", "time")
    predicted: dict[str, Variable] = {name: (pointwise, x[..., seen]) for name, x in zip(names, copies, strict=True)}
    if len(pairs) > 1:
        predicted["y"] = variable([x for _, x in predicted.values()], "time")
    scored = {name: (pointwise, drawing.pointwise_log_likelihood(*p)) for name, p in zip(names, pairs, strict=True)}
    groups = {
        "posterior": group(posterior, time),
        "posterior_predictive": group(predicted, time[seen]),
        "log_likelihood": group(scored, time[seen]),
        "observed_data": group(dict.fromkeys(predicted, (("time",), problem.series.y[seen])), time[seen]),
    }
    if statistics := [each.statistics for each in own if each.statistics is not None]:
        every = slice(None, None, int(own[0].stride))
        groups["sample_stats"] = group(
            {name: variable([x[name][:, every] for x in statistics]) for name in statistics[0]}
        )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    if len(pairs) > 1:
        # ArviZ 1.x pairs every variable with a log likelihood, and wants the same dimensions in both of these groups.
        groups["posterior_predictive"] = groups["posterior_predictive"].set_coords("y")
        groups["observed_data"] = groups["observed_data"].set_coords("y").assign_coords(quantile=coords["quantile"])
    return xr.DataTree.from_dict(groups)
