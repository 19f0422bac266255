"""Tabulate fits of the same data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.convert import is_default
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.evaluation.evidence import comparable_evidence
from dqlm_jax.evaluation.scores import Hits
from dqlm_jax.evaluation.search import Tuning
from dqlm_jax.result.comparable import Comparable, Entry, Panel, entry_of


def _same_data(a: pd.Series | pd.DataFrame, b: pd.Series | pd.DataFrame) -> bool:
    """Of two series or two wide tables. Data without times may be the same as data with any."""
    if a.shape != b.shape:
        return False
    if not (is_default(a.index) or is_default(b.index) or a.index.tolist() == b.index.tolist()):
        return False
    if a.ndim == 1:
        return np.array_equal(a, b, equal_nan=True)
    return np.array_equal(a, b[a.columns] if set(a.columns) == set(b.columns) else b, equal_nan=True)


def _rows(entry: Entry, counted: np.ndarray) -> pd.DataFrame:
    if not (quantiles := entry.problem.quantiles) or not (entry.solution or entry.panel):
        return entry.rows
    y = entry.y.to_numpy().T
    counted = counted & ~np.isnan(y)
    every = entry.solution.one_step().mean if entry.solution else narrowed(entry.panel, Panel).one_step()
    y, grid = y[counted], every[:, counted]
    return entry.rows.assign(
        one_step_check_loss=check_loss(y - grid, np.array(quantiles)[:, None]).mean(1),
        one_step_coverage=[Hits.of(y, forecast).coverage(p) for p, forecast in zip(quantiles, grid, strict=True)],
    )


def _with_bayes_factors(table: pd.DataFrame, owners: list[tuple[Entry, int]], weight: pd.Series) -> pd.DataFrame:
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


def compare(*fits: object, prior: Mapping[Hashable, float] | ArrayLike | None = None) -> pd.DataFrame:
    """One row a fit and quantile, with one-step scores, evidence, Bayes factors and posterior probabilities.

    Bayes factors are against the best fit of the same quantile. Where the fits scored different observations, the
    evidence is the sum of one-step log densities over the `observations` that all scored.

    Args:
        *fits: Fits, change-point analyses or joint fits of the same data: several, a list, a dict by name, or the
            result of a grid search.
        prior: Each fit's prior probability; equal by default.

    Examples:
        >>> y, models = dq.datasets.nile(), {"slow": dq.Trend(1, discount=0.9), "quick": dq.Trend(1, discount=0.7)}
        >>> fits = {name: dq.fit(y, model, likelihood="normal", target="forecast") for name, model in models.items()}
        >>> dq.compare(fits)["probability"].round(2).tolist()
        [0.12, 0.88]
    """
    given = fits if len(fits) != 1 else fits[0].fits if isinstance(fits[0], Tuning) else fits[0]
    each = (
        given if isinstance(given, Mapping) else dict(enumerate(given if isinstance(given, list | tuple) else [given]))
    )
    named = {name: entry_of(result) for name, result in each.items() if isinstance(result, Comparable)}
    if not named or len(named) < len(each):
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
    counted = np.all([entry.problem.scored() for entry in named.values() if entry.solution or entry.panel], axis=0)
    tables = [
        _rows(result, counted).assign(model=name, likelihood=result.problem.family.name, prior=weight)
        for (name, result), weight in zip(named.items(), weights, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    weight = table.pop("prior")
    if "log_evidence" in table:
        owners = [(result, row) for result, own in zip(named.values(), tables, strict=True) for row in range(len(own))]
        table = _with_bayes_factors(table, owners, weight)
    front = [name for name in ("model", "quantile", "likelihood", "method") if name in table]
    return table[front + [name for name in table if name not in front]]
