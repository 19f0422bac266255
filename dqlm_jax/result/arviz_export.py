"""A fit as ArviZ data: `InferenceData` under ArviZ 0.x, a `DataTree` under 1.x."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from dqlm_jax import __version__
from dqlm_jax.methods.options import LOCATION
from dqlm_jax.methods.problem import Job
from dqlm_jax.result import draws as drawing
from dqlm_jax.result.bands import to_data
from dqlm_jax.result.structure import hyperparameter_units, track_labels


def to_arviz(jobs: list[Job], draws: int, seed: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    problem, first = jobs[0].problem, jobs[0].track
    samples, quantiles = drawing.posterior_samples(jobs, draws, seed), track_labels(problem)
    seen, units, lead = (
        ~np.isnan(problem.y),
        hyperparameter_units(problem),
        ["chain", "draw"] + ["quantile"] * bool(quantiles),
    )
    time = problem.series.time
    time = time.tz_convert(None) if getattr(time, "tz", None) is not None else time
    coords = dict(zip(lead, (*map(np.arange, samples[0].path.shape[:2]), list(quantiles or ())), strict=False))

    def variable(each: list[np.ndarray], *dims: str) -> tuple[list[str], np.ndarray]:
        return [*lead, *dims], np.stack(each, axis=2) if quantiles else each[0]

    def group(variables: dict[str, Any], times: Any = None) -> xr.Dataset:
        attrs = {
            "inference_library": "dqlm-jax",
            "inference_library_version": __version__,
            "method": problem.options.method,
        }
        data = xr.Dataset(variables, attrs=attrs)
        return data.assign_coords({dim: x for dim, x in (coords | {"time": times}).items() if dim in data.dims})

    dims, path = variable([sample.path for sample in samples], "time")
    if problem.options.likelihood in LOCATION:
        path = to_data(problem, np.sort(path, axis=2) if quantiles else path)
    else:
        from dqlm_jax.result.families import observation

        path = observation(first.law).response(path)
    posterior = {"path": (dims, path)}
    for name, value in samples[0].scalars.items():
        extra = [f"{name}_dim_{axis}" for axis in range(value.ndim - 2)]
        posterior[name] = variable([sample.scalars[name] * units[name] for sample in samples], *extra)
    if quantiles and "skewness" not in posterior:
        posterior["skewness"] = (lead, np.zeros(path.shape[:3]))
    for name in sorted(first.draws.get("paths", {}).keys() - {"path"}):
        unit = units["scale"] if name == "scale_path" else 1.0
        posterior[name] = variable([job.track.draws["paths"][name] * unit for job in jobs], "time")

    pairs = list(zip(jobs, samples, strict=True))
    copies = [
        to_data(problem, drawing.replicates(job, s, s.size, np.random.default_rng([seed, job.stream, 1])))
        for job, s in pairs
    ]
    # ArviZ takes every cell of a variable for an observation, so each quantile's likelihood is a variable of its own.
    names = ["y"] if len(jobs) == 1 else [f"y_{quantile:.12g}" for quantile in problem.quantiles]
    pointwise = ("chain", "draw", "time")
    predicted: dict[str, Any] = {name: (pointwise, x[..., seen]) for name, x in zip(names, copies, strict=True)}
    if len(jobs) > 1:
        predicted["y"] = variable([x for _, x in predicted.values()], "time")
    scored = {name: (pointwise, drawing.pointwise_log_likelihood(*p)) for name, p in zip(names, pairs, strict=True)}
    groups = {
        "posterior": group(posterior, time),
        "posterior_predictive": group(predicted, time[seen]),
        "log_likelihood": group(scored, time[seen]),
        "observed_data": group(dict.fromkeys(predicted, ("time", problem.series.y[seen])), time[seen]),
    }
    if "statistics" in first.draws:
        every = slice(None, None, int(first.draws["stride"]))
        each = {
            name: [job.track.draws["statistics"][name][:, every] for job in jobs] for name in first.draws["statistics"]
        }
        groups["sample_stats"] = group({name: variable(values) for name, values in each.items()})
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
