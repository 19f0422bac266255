"""Values that arrive late, for times that were missing."""

import numpy as np
import pandas as pd
import pytest
from cases import SHORT, assert_same, persistent, quick_few, walk

import dqlm_jax as dq
from dqlm_jax.data.series import build_series
from dqlm_jax.data.updates import later_series
from dqlm_jax.result.fit import solution_of

LEVEL = dq.Trend(1, sd=0.1, prior_mean=0.0, prior_cov=100.0)
NORMAL = {"likelihood": "normal", "scale": 1.0}
Y = walk(40) - 10
GAPS = Y.index[[20, 21, 33]]
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=40)}, Y.index)
WITH_X = LEVEL + dq.Regression("x", discount=1, prior_mean=0, prior_cov=4)


@pytest.mark.parametrize("rows", [slice(33, None), slice(33, 34), slice(None)], ids=["with_new", "alone", "whole"])
def test_a_late_value_gives_the_dense_gaussian(rows):
    fit = dq.fit(Y[:35].drop(Y.index[33]), LEVEL, **NORMAL)
    y = Y[: max(rows.stop or 40, 35)]
    t = np.arange(1, len(y) + 1)
    prior_cov = 100 + 0.1**2 * np.minimum.outer(t, t)
    exact = prior_cov @ np.linalg.solve(prior_cov + np.eye(len(y)), y)
    np.testing.assert_allclose(fit.update(Y[rows]).smoothed()["mean"], exact, atol=1e-6)
    assert np.isnan(fit.y.iloc[33])


METHODS = {
    "ep": {"quantiles": 0.5, "scale": 0.5},
    "filter": {"quantiles": 0.5, "scale": 0.5, "method": "filter"},
    "isvb": {"quantiles": 0.5, "scale": 0.5, "method": "isvb"},
    "bayes_linear": {"quantiles": 0.5, "scale": 0.5, "method": "bayes_linear"},
    "multiprocess": NORMAL | {"method": "multiprocess"},
    "monitor": NORMAL | {"monitor": True},
    "particle": NORMAL | {"method": "particle"},
    "gibbs": NORMAL | SHORT | {"method": "gibbs", "draws": 300},
    "nuts": NORMAL | SHORT | {"method": "nuts", "draws": 300},
}


@pytest.mark.parametrize("method", quick_few(METHODS, "ep", "filter", "multiprocess", "gibbs"))
def test_late_values_give_the_fit_of_the_whole_series(method):
    options = METHODS[method]
    updated = dq.fit(Y[:30].drop(GAPS[:2]), LEVEL, **options).update(Y[30:35].drop(GAPS[2])).update(Y[20:])
    whole = dq.fit(Y, LEVEL, **options)
    for table in (lambda fit: fit.smoothed(), lambda fit: fit.one_step(), lambda fit: fit.forecast(3)):
        assert_same(table(updated), table(whole), atol=2e-3 if method in ("ep", "isvb") else 1e-6)
    assert updated.log_evidence == pytest.approx(whole.log_evidence, abs=1e-3)
    assert_same(updated.hyperparameters(), whole.hyperparameters())


def test_late_values_hold_the_hyperparameters_and_rebuild_memory():
    y = pd.Series(persistent(400))
    fit = dq.fit(y[:380].mask(y.index[:380] == 377), quantiles=0.9, method="ep")
    late = fit.update(y[377:])
    assert_same(late.hyperparameters(), fit.hyperparameters())
    before, after = solution_of(fit).problem, solution_of(late).problem
    (memory,) = (part for part in before.model if isinstance(part, dq.Memory))
    expected = memory.derive(None, after.y, 0)
    for name, column in expected.items():
        np.testing.assert_array_equal(after.series.columns[name], column)
    assert after.y[377] == pytest.approx((y[377] - before.layout.centre) / before.layout.spread)


def test_a_late_value_brings_its_own_regressors_and_exposure(tmp_path):
    counts, table = (3 * Y.abs()).round(), X.assign(people=1 + X["x"] ** 2)
    options, late = {"likelihood": "poisson", "exposure": "people"}, GAPS[:1]
    dq.fit(counts.drop(GAPS), WITH_X, X=table.drop(GAPS), **options).save(tmp_path / "fit.nc")
    fit = dq.load(tmp_path / "fit.nc")
    whole = dq.fit(counts.drop(GAPS[1:]), WITH_X, X=table.drop(GAPS[1:]), **options)
    for given in (table.loc[late], table.loc[late].to_dict("list"), table.drop(GAPS[1:])):
        assert_same(fit.update(counts[late], given).smoothed(), whole.smoothed())
    for lacking in (fit, fit.update(counts[late], table.loc[late])):
        with pytest.raises(dq.InputError, match="'x' of X has no value at 2020-01-22"):
            lacking.update(counts[GAPS[1:2]])
    known = dq.fit(counts.mask(counts.index.isin(GAPS)), WITH_X, X=table, **options)
    assert_same(known.update(counts[GAPS]).smoothed(), dq.fit(counts, WITH_X, X=table, **options).smoothed())


def test_late_values_without_a_calendar():
    values = np.array([1, 2, np.nan, 4, np.nan])
    assert later_series(build_series(values), [1, 2, 3, 4, 5, 6], None, {}).y.tolist() == [1, 2, 3, 4, 5, 6]
    past = build_series(pd.Series(values, [1, 5, 5, 9, 30]), equal_steps=True)
    series = later_series(past, pd.Series([2, 3, 5, 6.0], [5, 5, 30, 31]), None, {})
    assert series.y.tolist() == [1, 2, 3, 4, 5, 6] and series.time.tolist() == [1, 5, 5, 9, 30, 31]
    for times, message in (([5], "1 rows at 5, .* has 2"), ([7], "1 rows at 7, .* has 0"), ([9], "change the past")):
        with pytest.raises(dq.InputError, match=message):
            later_series(past, pd.Series([3.0], times), None, {})


def test_a_changed_value_is_refused_beside_a_late_one():
    fit = dq.fit(Y[:35].drop(GAPS), LEVEL, **NORMAL)
    with pytest.raises(dq.InputError, match="change the past at 2020-02-04"):
        fit.update(Y[33:] + 1)
