"""What least squares says of a problem before any filter runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.data.series import Series
from dqlm_jax.methods.options import LOCATION, Options
from dqlm_jax.methods.problem import SIZE, Problem
from dqlm_jax.model.linear import Regression, Trend
from dqlm_jax.model.memory import MEAN, Memory
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.template import Prior
from dqlm_jax.tuning.automatic import frequencies_of, has_slope
from dqlm_jax.tuning.pilot import WINDOW, Pilot, anomalies


def on_link_scale(series: Series, options: Options) -> np.ndarray:
    """A rough value of the signal from each observation of a generalised linear model."""
    y, size = series.y, series.columns.get(SIZE, 1.0)
    forms = {
        "binomial": lambda: (y + 0.5) / (size - y + 0.5),
        "gamma": lambda: y,
        "pareto": lambda: 0.56 / (np.log(y / (options.minimum or 1.0)) + 1e-3),
        "beta": lambda: -0.56 / np.log(y),
    }
    return np.log(forms.get(options.likelihood, lambda: (y + 0.5) / size)())


def _least_squares(problem: Problem, rows: slice) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The anomalies about a static version of the model, its coefficients, and the names of the last ones."""
    model, columns = problem.layout.model, problem.series.columns
    y = problem.y if problem.options.likelihood in LOCATION else on_link_scale(problem.series, problem.options)
    names = list(dict.fromkeys(name for part in model if not isinstance(part, Memory) for name in part.inputs))
    if problem.memory is not None and problem.memory.mean:
        y = y - columns[MEAN]
    X = np.column_stack([columns[name] for name in names]) if names else None
    return *anomalies(y[rows], frequencies_of(model), has_slope(model) or problem.layout.nonlinear, X), names


def first_look(problem: Problem) -> Pilot:
    return Pilot.of(
        _least_squares(problem, slice(None))[0], has_slope(problem.layout.model) or problem.layout.nonlinear
    )


def local_errors(problem: Problem) -> np.ndarray:
    """The percentiles of each anomaly's distance from the mean of its eight neighbours."""
    x = _least_squares(problem, slice(None))[0]
    errors = np.convolve(x, np.where(np.arange(9) == 4, 1, -1 / 8), "valid") if len(x) > 30 else x
    return percentiles(errors)


def percentiles(errors: np.ndarray) -> np.ndarray:
    return np.quantile(errors, (np.arange(100) + 0.5) / 100)


def informed_prior(problem: Problem) -> Prior:
    """Default priors centred on least squares, and about as wide as the noise.

    An observation under a high quantile says only that the quantile is above it. From a vague prior the filter
    therefore takes hundreds of steps to come down, and tuning would fit that descent, not the series. A prior
    worth about one observation removes it. The trend must have its default prior, or nothing is changed.
    """
    layout, prior = problem.layout, problem.prior
    first = int(np.argmax(~np.isnan(problem.y)))
    x, coefficients, names = _least_squares(problem, slice(first + WINDOW))
    pilot, frequencies = Pilot.of(x, has_slope(layout.model)), frequencies_of(layout.model)
    waves = dict(zip(frequencies, coefficients[2 : 2 + 2 * len(frequencies)].reshape(2, -1).T, strict=True))
    slopes = dict(zip(names, coefficients[len(coefficients) - len(names) :], strict=True))
    mean, cov, noise, wander = prior.mean.copy(), prior.cov.copy(), pilot.noise, float(x.std())
    if len(x) < 2 * len(coefficients) or sum(isinstance(part, Trend) for part in layout.model) > 1:
        return prior
    for block, part in layout.pairs():
        if part.prior_mean is not None or part.prior_cov is not None:
            if isinstance(part, Trend):
                return prior
        elif isinstance(part, Trend):
            slope, unsure = coefficients[1] / 1000, 3 * pilot.level_sd + 0.02 * noise
            mean[block.at] = [coefficients[0] - slope + np.median(x[:10]), slope, *[0] * part.order][: part.order]
            sds = [3 * noise + wander + first * unsure * (part.order > 1), *(unsure * 0.1 ** np.arange(part.order - 1))]
            cov[block.at, block.at] = np.diag(np.square(sds))
        elif isinstance(part, Seasonal):
            for k, at in part.waves():
                (A, B), angle, index = (
                    waves[k / part.period],
                    2 * np.pi * k / part.period,
                    np.arange(block.start, block.stop)[at],
                )
                mean[index] = [A * np.cos(angle) - B * np.sin(angle), A * np.sin(angle) + B * np.cos(angle)][
                    : len(index)
                ]
                cov[index, index] = (0.5 * noise**2 + wander**2 * min(part.period / len(x), 1)) / k**2
        elif isinstance(part, Regression) and not part.shrinkage:
            used = np.array([np.ptp(problem.series.columns[name]) > 0 for name in part.inputs])
            mean[block.at] = [slopes[name] for name in part.inputs]
            factor = np.where(used, np.minimum((noise + wander) / 10, 1), 1)
            cov[block.at, block.at] *= np.outer(factor, factor)
    return replace(prior, mean=mean, cov=cov)
