"""Tabulate fits of the same data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.data.convert import is_default
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.evaluation.evidence import comparable_evidence
from dqlm_jax.evaluation.scores import Hits
from dqlm_jax.methods.tune import scored
from dqlm_jax.result.fit import Fit


def _same_data(a: Any, b: Any) -> bool:
    """Of two series or two wide tables. Data without times may be the same as data with any."""
    if a.shape != b.shape:
        return False
    if not (is_default(a.index) or is_default(b.index) or a.index.tolist() == b.index.tolist()):
        return False
    if a.ndim == 1:
        return np.array_equal(a, b, equal_nan=True)
    # A joint fit keeps its data standardised, which costs the last digit.
    b = b[a.columns] if set(a.columns) == set(b.columns) else b
    return np.allclose(a, b, 0, 1e-13 * np.nanmax(np.abs(a.to_numpy())), equal_nan=True)


def _rows(result: Any, counted: np.ndarray) -> pd.DataFrame:
    if not hasattr(result, "summary"):
        table = pd.DataFrame([{"method": "partition", "log_evidence": result.log_evidence}])
        return table if result.quantile is None else table.assign(quantile=result.quantile)
    table = result.summary().filter(["quantile", "log_evidence", "converged"])
    table.insert(0, "method", result.method)
    if isinstance(result, Fit) and result.quantiles:
        y, grid = result.y.to_numpy()[counted], result._one_step().mean[:, counted]
        table["one_step_check_loss"] = check_loss(y - grid, np.array(result.quantiles)[:, None]).mean(1)
        table["one_step_coverage"] = [
            Hits.of(y, forecast).coverage(p) for p, forecast in zip(result.quantiles, grid, strict=True)
        ]
    return table


def _with_bayes_factors(table: pd.DataFrame, owners: list[tuple[Any, int]], weight: pd.Series) -> pd.DataFrame:
    """`owners` gives each row's result, and its place among that result's rows."""
    groups = table["quantile"].fillna(-1) if "quantile" in table else pd.Series(0, table.index)
    table["log_bayes_factor"] = np.nan
    for _, own in table["log_evidence"].dropna().groupby(groups):
        if found := comparable_evidence([(*owners[row], value) for row, value in own.items()]):
            evidence, count = found
            table.loc[own.index, "log_evidence"] = evidence
            table.loc[own.index, "log_bayes_factor"] = np.subtract(evidence, max(evidence))
            if count is not None:
                table.loc[own.index, "observations"] = count
    table["bayes_factor"] = np.exp(table["log_bayes_factor"])
    odds = weight * table["bayes_factor"]
    return table.assign(probability=odds / odds.groupby(groups).transform("sum"))


def compare(*fits: Any, prior: Any = None) -> pd.DataFrame:
    """One row a fit and quantile, with one-step scores, evidence, Bayes factors and posterior probabilities.

    Pass fits, change-point analyses or joint fits of the same data: several, a list, a dict by name, or the
    result of a grid search. Bayes factors are against the best fit of the same quantile. Where the fits scored
    different observations, the evidence is the sum of one-step log densities over the `observations` that all
    scored. `prior` gives each fit's prior probability, equal by default.
    """
    given = getattr(fits[0], "fits", fits[0]) if len(fits) == 1 else fits
    named = (
        dict(given)
        if isinstance(given, Mapping)
        else dict(enumerate(given if isinstance(given, list | tuple) else [given]))
    )
    if not named or not all(hasattr(result, "log_evidence") for result in named.values()):
        raise InputError("compare takes fits: several, a list, or a dict of them by name.")
    first = min((result.y for result in named.values()), key=lambda y: is_default(y.index))
    for name, result in named.items():
        if not _same_data(first, result.y):
            raise InputError(f"Fit {name!r} is of other data or times than another, so they cannot be compared.")
    weights = (
        np.ones(len(named))
        if prior is None
        else np.array([prior[k] for k in named] if isinstance(prior, Mapping) else prior, float)
    )
    if weights.shape != (len(named),) or not (weights > 0).all():
        raise InputError(f"prior must give a positive probability to each of the {len(named)} fits.")
    counted = np.all([scored(fit._problem, 1) for fit in named.values() if isinstance(fit, Fit)], axis=0)
    tables = [
        _rows(result, counted).assign(model=name, likelihood=result.likelihood, prior=weight)
        for (name, result), weight in zip(named.items(), weights, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    weight = table.pop("prior")
    if "log_evidence" in table:
        owners = [(result, row) for result, own in zip(named.values(), tables, strict=True) for row in range(len(own))]
        table = _with_bayes_factors(table, owners, weight)
    front = [name for name in ("model", "quantile", "likelihood", "method") if name in table]
    return table[front + [name for name in table if name not in front]]
