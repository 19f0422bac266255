"""The front door: check the input, tune what is open, run the method."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

from dqlm_jax.base.progress import progress_bar
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.engines.common.job import Job
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.threshold.jobs import applies, threshold_jobs
from dqlm_jax.fitting.threshold.share import holding_shares
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model
from dqlm_jax.result.fit import Fit
from dqlm_jax.result.solution import Solution

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def fit(
    y: object,
    model: Model | Component | None = None,
    *,
    quantiles: ArrayLike | None = None,
    X: object = None,
    likelihood: str = "al",
    method: str | None = None,
    scale: float | str | None = None,
    seed: int = 0,
    **options: object,
) -> Fit:
    """Fit moving quantiles, or a classical dynamic model, to one series.

    Args:
        y: A pandas or polars series, an xarray array, an array or a list. NaN is missing.
        model: A sum of components. None builds one from the data and its calendar.
        quantiles: A number or a list; (0.1, 0.5, 0.9) by default under "al" and "exal".
        X: The regressors that the model names.
        likelihood: "al", "exal", "normal", "student", "poisson", "binomial", "negative_binomial", "gamma",
            "pareto" or "beta".
        method: "ep", "filter", "isvb", "gibbs", "nuts", "bayes_linear", "particle", "multiprocess" or "bank".
            None picks the fastest that is accurate for the model, and the bank for an automatic forecast.
        scale: Fixes the observation scale, in the data's units. None lets the method estimate it.
        **options: `target` ("threshold" for what is unusual in the season and era, "forecast" for what comes next),
            `timescale`, `baseline`, `bounds`, `transform`, `draws`, `device` and the others that
            docs/reference.md lists.

    Raises:
        InputError: The data, the model or a setting cannot be used.
    """
    settings = read_options({"likelihood": likelihood, "method": method, "scale": scale, "seed": seed} | options)
    (solution,) = solve([start(prepare(y, model, quantiles, X, settings))])
    solution.checked().announce()
    return Fit(solution)


def solve(groups: Sequence[Sequence[Job]]) -> list[Solution]:
    """Tune and fit the jobs of problems that share their options, all in one batch. The results are not yet checked."""
    problem = groups[0][0].problem
    engine, progress = problem.engine, problem.options.progress
    if problem.is_tuned:
        engine.warm_up([job for group in groups for job in group])
    with progress_bar("Tuning", None, progress):
        surveyed = (threshold_jobs(group) if applies(group[0].problem) else group for group in groups)
        jobs = holding_shares(tune([job for group in surveyed for job in group]))
    with progress_bar("Fitting", None, False if engine.shows_progress else progress):
        # An engine estimates the same things for a whole batch, and some thresholds may hold their scale.
        batches = {free: [job for job in jobs if job.free == free] for free in {job.free for job in jobs}}
        fitted = {free: iter(engine.fit(batch)) for free, batch in batches.items()}
    posteriors = (next(fitted[job.free]) for job in jobs)
    return [Solution(tuple(islice(posteriors, len(group)))) for group in groups]
