"""The front door: check the input, tune what is open, run the method."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from dqlm_jax.base.progress import progress_bar
from dqlm_jax.engines.choosing import option_names, read_options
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
    from datetime import timedelta

    from numpy.typing import ArrayLike, DTypeLike
    from numpyro.distributions import Distribution

    from dqlm_jax.model.events import Intervention, Monitor

Door = TypeVar("Door", bound=Callable[..., object])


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
    target: str | None = None,
    timescale: float | str | timedelta | None = None,
    baseline: Sequence[object] | None = None,
    bounds: Sequence[float | None] | None = None,
    transform: float | str | None = None,
    holidays: object = None,
    spread: str | Sequence[str] | None = None,
    interventions: Intervention | Sequence[Intervention] = (),
    monitor: bool | Monitor | None = None,
    equal_steps: bool = False,
    resample: str | None = None,
    aggregate: str | None = None,
    empty: str | None = None,
    skewness: float | None = None,
    initial_skewness: float | None = None,
    scale_prior: Distribution | None = None,
    skewness_prior: Distribution | None = None,
    scale_discount: float | None = None,
    variance_discount: float | None = None,
    variance_power: float | None = None,
    df: float | None = None,
    exposure: object = None,
    trials: object = None,
    shape: float | None = None,
    minimum: float | None = None,
    tune_horizon: int | None = None,
    tune_steps: int | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 300,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int = 1,
    particles: int | None = None,
    algorithm: str | None = None,
    latent_variance: float | None = None,
    regimes: Mapping[str, float] | None = None,
    dtype: DTypeLike = "float64",
    device: object = None,
    batching: str | None = None,
    progress: bool | None = None,
    **options: object,
) -> Fit:
    """Fit moving quantiles, or a classical dynamic model, to one series.

    With no model the fit is a forecast, and with one a threshold, unless `target` says otherwise.

    Args:
        y: A pandas or polars series, an xarray array, an array or a list. NaN is missing.
        model: A sum of components. By default one is built from the data and its calendar.
        quantiles: A number or a list; (0.1, 0.5, 0.9) by default under "al" and "exal".
        X: Regressors. The automatic model uses every column, and a written one only those that it names.
        likelihood: "al", "exal", "normal", "student", "poisson", "binomial", "negative_binomial", "gamma", "pareto" or
            "beta".
        method: "ep", "filter", "isvb", "gibbs", "nuts", "bayes_linear", "particle", "multiprocess" or "bank". By
            default the fastest that is accurate for the model, and the bank for an automatic forecast.
        scale: Fixes the observation scale, in the data's units; it is the sd under "normal". By default it is
            estimated. "free" frees it under exAL ISVB.
        seed: The random seed, for methods that draw.
        target: "threshold" for what is unusual in the season and the era, or "forecast" for what comes next.
        timescale: A threshold ignores changes faster than this: steps, or a duration such as "10 years". By default it
            is inferred.
        baseline: The first and last times of a period, such as (1991, 2020). A static threshold is fitted to it, and
            applied to the whole record.
        bounds: The least and the greatest value; either may be None. By default (0, None) if no value is negative.
        transform: Fit on another scale: "log", "boxcox", or a power λ for `y^λ / λ`. Results are in the data's units.
        holidays: A country such as "US", a table of events or a `Holidays`, added to any model.
        spread: The columns of `X` that the errors' size follows; [] for none. An automatic model finds them.
        interventions: What you know of some times, as a list of `Intervention`.
        monitor: True or a `Monitor`, to watch the one-step forecasts and adapt when they fail.
        equal_steps: Treat rows as equal steps, whatever their times.
        resample: Put irregular or repeated times on a calendar of this period, such as "h", "D" or "3 months".
        aggregate: How a period's rows combine: "sum", "mean" (the default), "median", "min", "max", "first", "last" or
            "count".
        empty: What a period with no rows sums to: "zero" or "missing". By default zero for events, and missing for
            regular readings.
        skewness: Fixes that of the exAL. By default it is estimated.
        initial_skewness: Where its estimate starts. By default the best of a grid, since a poor local maximum often
            lies near 0.
        scale_prior: A NumPyro distribution, in place of the weak default.
        skewness_prior: A NumPyro distribution, in place of the weak default.
        scale_discount: In (0, 1]. Lets the AL scale move over time.
        variance_discount: In (0, 1]. Lets a normal variance drift.
        variance_power: Makes a normal variance `scale² · mean^power`.
        df: The degrees of freedom of Student-t observations; 4 by default.
        exposure: Of the Poisson and the negative binomial: a number, a column of `X`, or an array, whose future values
            go in `X` as "exposure". 1 by default.
        trials: Of the binomial, in the same forms as `exposure`. 1 by default.
        shape: Of the gamma and the negative binomial. By default it is tuned.
        minimum: The least value under the Pareto; 1 by default.
        tune_horizon: What the model of a forecast leaves open is tuned this many steps ahead; 1 by default.
        tune_steps: The steps of gradient descent in tuning; 30 by default, or 120 for a classical family.
        tolerance: EP and ISVB stop when the path moves by under this many posterior sds.
        max_iterations: The most iterations of EP and ISVB.
        draws: How many draws a sampler keeps in each chain.
        warmup: The draws that each chain first discards.
        chains: How many chains a sampler runs.
        thin: The sweeps for each kept draw.
        particles: How many "particle" uses; by default 1,000 for a quantile, and 10,000 for a classical family.
        algorithm: Of "particle": "bootstrap", "sis", "auxiliary", or "liu_west" for an sd that has a prior. By
            default a quantile's state is integrated out, and a classical family takes the bootstrap.
        latent_variance: Of the walk of the latent log scale in "bayes_linear"; 0 by default.
        regimes: For "multiprocess", the chances of "outlier", "level_change" and "slope_change".
        dtype: "float64" or "float32".
        device: "cpu", "gpu:1", a JAX device or a list. By default every device of JAX's default platform.
        batching: Forces the form of a batch: "threads", "lanes" or "vmap".
        progress: Whether to show progress bars; by default only on a terminal.
        **options: Any other name is an error that suggests the nearest.

    Returns:
        A `Fit`, with `smoothed()`, `forecast(steps)`, `events()`, `plot()` and more.

    Raises:
        InputError: The data, the model or a setting cannot be used.

    Examples:
        >>> y = dq.datasets.seattle()["temp_max"]
        >>> dq.fit(y, quantiles=[0.1, 0.9]).forecast(2).round({"mean": 1})[["time", "quantile", "mean"]]
                time  quantile  mean
        0 2016-01-01       0.1   4.1
        1 2016-01-02       0.1   4.0
        2 2016-01-01       0.9   8.8
        3 2016-01-02       0.9  10.1
        >>> dq.fit(y, quantiles=0.9, target="threshold").summary()[["quantile", "coverage"]].round(2)
           quantile  coverage
        0       0.9       0.9
    """
    # The signature spells the options out for editors. Their declarations check them.
    given = dict(locals())
    settings = read_options({name: given[name] for name in option_names() if name in given} | options)
    (solution,) = solve([start(prepare(y, model, quantiles, X, settings))])
    solution.checked().announce()
    return Fit(solution)


def with_options_of_fit(function: Door) -> Door:
    """For a function that passes `**options` on: `help` and a notebook's completion then show them by name."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    more = set(option_names()) - set(signature.parameters)
    passed = [each for name, each in inspect.signature(fit).parameters.items() if name in more]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *passed, rest])
    return function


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
