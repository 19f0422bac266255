"""Tabulate fits of the same data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.methods.tune import scored
from dqlm_jax.result.fit import Fit


def _rows(result: Any, counted: np.ndarray) -> pd.DataFrame:
    if not isinstance(result, Fit):
        table = pd.DataFrame([{"method": "partition", "log_evidence": result.log_evidence}])
        return table if result.quantile is None else table.assign(quantile=result.quantile)
    table = result.summary().filter(["quantile", "log_evidence", "converged"])
    table.insert(0, "method", result.method)
    if result.quantiles:
        errors = (result.y.to_numpy() - result._one_step().mean)[:, counted]
        table["one_step_check_loss"] = check_loss(errors, np.array(result.quantiles)[:, None]).mean(1)
        table["one_step_coverage"] = (errors < 0).mean(1)
    return table


def compare(*fits: Any, prior: Any = None) -> pd.DataFrame:
    """One row a fit and quantile, with one-step scores, evidence, Bayes factors and posterior probabilities.

    Pass fits or change-point analyses of the same series: several, a list, a dict by name, or the result of
    a grid search. Bayes factors are against the best fit of the same quantile. `prior` gives each fit's
    prior probability, equal by default.
    """
    given = getattr(fits[0], "fits", fits[0]) if len(fits) == 1 else fits
    named = (
        dict(given)
        if isinstance(given, Mapping)
        else dict(enumerate(given if isinstance(given, list | tuple) else [given]))
    )
    if not named or not all(hasattr(result, "log_evidence") for result in named.values()):
        raise InputError("compare takes fits: several, a list, or a dict of them by name.")
    first = next(iter(named.values())).y
    for name, result in named.items():
        if not np.array_equal(result.y, first, equal_nan=True):
            raise InputError(f"Fit {name!r} is of other data than the first, so their scores cannot be compared.")
    weights = (
        np.ones(len(named))
        if prior is None
        else np.array([prior[k] for k in named] if isinstance(prior, Mapping) else prior, float)
    )
    if weights.shape != (len(named),) or not (weights > 0).all():
        raise InputError(f"prior must give a positive probability to each of the {len(named)} fits.")
    counted = np.all(
        [first.notna().to_numpy(), *(scored(f._problem, 1) for f in named.values() if isinstance(f, Fit))], axis=0
    )
    tables = [
        _rows(result, counted).assign(model=name, likelihood=result.likelihood, prior=weight)
        for (name, result), weight in zip(named.items(), weights, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    weight = table.pop("prior")
    if "log_evidence" in table:
        groups = table["quantile"].fillna(-1) if "quantile" in table else np.zeros(len(table))
        table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].groupby(groups).transform("max")
        table["bayes_factor"] = np.exp(table["log_bayes_factor"])
        table["probability"] = (
            weight * table["bayes_factor"] / (weight * table["bayes_factor"]).groupby(groups).transform("sum")
        )
    front = [name for name in ("model", "quantile", "likelihood", "method") if name in table]
    return table[front + [name for name in table if name not in front]]
