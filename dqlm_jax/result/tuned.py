"""A fit in the form that the pure functions take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.engines.common.engine import Forecaster
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import SCALE
from dqlm_jax.model.sums import Model
from dqlm_jax.model.tuned import TunedModel
from dqlm_jax.result.structure import unit_of


class Tuned(NamedTuple):
    """For `quantile_smoother(model, y, **settings)`, or `StateSpaceMarginal(model, len(y), **settings)`."""

    model: Model
    """With its tuned noise, the prior that was used, and the columns that the fit made."""
    y: Values
    """As it was fitted: after any transform, and NaN where a value was left out."""
    settings: dict[str, Any]
    """The likelihood's, and any regressors as `X`."""


def _chosen(posteriors: Sequence[Posterior], quantile: float | None) -> Posterior:
    problem = posteriors[0].problem
    if quantile is not None and problem.labels:
        return posteriors[problem.labels.index(choice("quantile", quantile, problem.labels))]
    if len(posteriors) > 1:
        raise InputError(f"Each quantile has its own model: say which, as in tuned({problem.quantiles[-1]:g}).")
    return posteriors[0]


def _check(posterior: Posterior) -> None:
    engine = posterior.problem.engine
    if isinstance(engine, Forecaster):
        raise InputError(
            f"The {engine.name} averages many models, so there is no one to give back. Fit with method='ep', which "
            "keeps the best of them, or write a model."
        )
    if added := engine.changes_law or (posterior.problem.family.scale_discount and "scale_discount"):
        raise InputError(f"The pure functions have no {added}. Fit without it, or use fit.model for the components.")


def tuned(posteriors: Sequence[Posterior], quantile: float | None) -> Tuned:
    _check(posteriors[0])
    posterior = _chosen(posteriors, quantile)
    problem, law = posterior.problem, posterior.law
    family, layout, steps, span = problem.family, problem.layout, len(problem), problem.whole
    settings: dict[str, Any] = {} if family.for_quantiles else {"likelihood": family.name}
    settings |= {name: float(np.asarray(value)) for name, value in family.values_in(law).items()}
    size = np.array(span.size[:steps]) * (law.parameters()[SCALE] * unit_of(problem, SCALE) if family.located else 1)
    if name := "scale" if family.located else family.size_option:
        settings[name] = size if np.ptp(size) else float(size[0])
    model = TunedModel.of(layout, span.template, posterior.params, problem.series)
    if X := {name: np.array(problem.series.columns[name]) for name in model.needs}:
        settings["X"] = X | {name: np.array(levels)[X[name].astype(int)] for name, levels in model.levels.items()}
    y = layout.centre + layout.spread * np.asarray(span.y[:steps])
    # A value that the fit left alone comes back to the last digit.
    y = np.where(span.y[:steps] == (problem.series.y - layout.centre) / layout.spread, problem.series.y, y)
    return Tuned(model, y, settings)
