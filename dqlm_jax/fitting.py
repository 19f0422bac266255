"""The front door: check the input, tune what is open, run the method."""

from __future__ import annotations

from itertools import islice
from typing import Any

from dqlm_jax.base.errors import warn
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.methods import dispatch, tune
from dqlm_jax.methods.approximate import prepare_ep
from dqlm_jax.methods.options import SAMPLERS, Options
from dqlm_jax.methods.prepare import prepare
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.result.fit import Fit


def fit(
    y: Any,
    model: Any = None,
    *,
    quantiles: Any = None,
    X: Any = None,
    likelihood: str = "al",
    method: str | None = None,
    scale: float | str | None = None,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit moving quantiles, or a classical dynamic model, to one series.

    Args:
        y: A pandas or polars series, an xarray array, an array or a list. NaN is missing.
        model: A sum of components. None builds one from the data and its calendar.
        quantiles: A number or a list; (0.1, 0.5, 0.9) by default under "al" and "exal".
        X: The regressors that the model names.
        likelihood: "al", "exal", "normal", "student", "poisson", "binomial", "negative_binomial", "gamma",
            "pareto" or "beta".
        method: "ep", "filter", "isvb", "gibbs", "nuts", "bayes_linear", "particle" or "multiprocess".
            None picks the fastest that is accurate for the model.
        scale: Fixes the observation scale, in the data's units. None lets the method estimate it.
        **options: `draws`, `warmup`, `chains`, `skewness`, `transform`, `device` and the others that
            docs/reference.md lists.

    Raises:
        InputError: The data, the model or a setting cannot be used.
    """
    settings = Options.of({"likelihood": likelihood, "method": method, "scale": scale, "seed": seed} | options)
    problem = prepare(y, model, quantiles, X, settings)
    return announced(checked(problem, solve([tune.start(problem)])[0]))


def solve(groups: list[list[Job]]) -> list[tuple[Track, ...]]:
    """Tune and fit the jobs of problems that share their options, all in one batch."""
    options = groups[0][0].problem.options
    if options.method == "ep" and groups[0][0].problem.layout.hyperparameters().open:
        prepare_ep(groups[0][0])
    with progress_bar("Tuning", None, options.progress):
        jobs = tune.tune([job for group in groups for job in group])
    with progress_bar("Fitting", None, False if options.method in SAMPLERS else options.progress):
        tracks = iter(dispatch.run(jobs))
    return [tuple(islice(tracks, len(group))) for group in groups]


def checked(problem: Problem, tracks: tuple[Track, ...]) -> Fit:
    for track in tracks:
        dispatch.check_finite(problem, problem.series, track.smooth)
    return Fit(problem, tracks)


def announced(result: Fit) -> Fit:
    for message in result.warnings:
        warn(message)
    return result
