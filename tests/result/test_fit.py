import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from cases import WALK, Y, assert_same, grid, walk

import dqlm_jax as dq


def test_criteria_follow_their_definitions():
    data = dq.simulate(dq.Trend(1, sd=0.05), 500, quantile=0.8, scale=0.5, seed=1)
    fit = dq.fit(data["y"], dq.Trend(1, sd=0.05), quantiles=0.8, scale=0.5)
    criteria, band = fit.criteria(truth=data["signal"]).iloc[0], fit.smoothed()
    rng = np.random.default_rng(0)
    path = rng.normal(band["mean"], band["sd"], (400, 500))
    copies = path + 0.5 * (rng.exponential(size=path.shape) / 0.8 - rng.exponential(size=path.shape) / 0.2)
    losses = [(u * (0.8 - (u < 0))) for u in (data["y"].to_numpy() - copies, data["signal"].to_numpy() - path)]
    assert criteria["pplc"] == pytest.approx(losses[0].sum(1).mean(), rel=0.02)
    assert criteria["mean_check_loss"] == pytest.approx(losses[1].mean(), rel=0.08)
    assert 0 < criteria["kl"] < 0.5
    assert np.mean(fit.predictive(100)[:, 0] < band["mean"].to_numpy()) == pytest.approx(0.8, abs=0.02)


def test_close_quantiles_never_cross():
    fit = dq.fit(Y[:25], dq.Trend(1), quantiles=[0.48, 0.49, 0.5, 0.51, 0.52])
    for table in (fit.smoothed(), fit.one_step(), fit.forecast(20), fit.update(Y[25:30]).one_step()):
        assert all((np.diff(grid(table, column), axis=0) >= 0).all() for column in ("mean", "lower", "upper"))
    assert (fit.to_arviz(draws=20).posterior["path"].diff("quantile") >= 0).all()


def test_no_call_changes_a_fit():
    y = Y.copy()
    fit = dq.fit(y, WALK)
    before = (fit.forecast(5), fit.smoothed(), fit.summary())
    y[:] = 0
    fit.update([1.0, 2.0]).smoothed()
    for table in (fit.smoothed(), fit.forecast(5)):
        table.loc[:, "mean"] = 0.0
    seen = fit.y
    seen[:] = 0
    for old, new in zip(before, (fit.forecast(5), fit.smoothed(), fit.summary()), strict=True):
        assert_same(old, new)
    with pytest.raises(AttributeError):
        fit.model = WALK


def test_a_fit_survives_pickling_copying_and_another_process():
    fit = dq.fit(Y, WALK)
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_same(twin.forecast(3), fit.forecast(3))
    code = "import pickle, sys; print(float(pickle.load(sys.stdin.buffer).forecast(1)['mean'][0]))"
    printed = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fit), capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(fit.forecast(1)["mean"][0])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (dq.Trend(2, discount=0.98) + dq.Seasonal(7, sd=0.01) + dq.Regression("x", sd=0.01), {}),
        (dq.Trend(1, sd=0.1) + dq.Regression("x", discount=1), {"likelihood": "normal", "variance_discount": 0.99}),
    ],
)
def test_a_long_fit_is_split_in_stretches_with_the_same_result(model, options, monkeypatch):
    y, X = walk(150).mask(np.arange(150) % 64 < 2), {"x": np.sin(np.arange(150.0))}
    marks = [dq.Intervention("2020-03-10", discount=0.5, shift=0.1)] if model else []
    fit = dq.fit(y + X["x"], model, X=X, interventions=marks, **options)
    tables = (fit.components, fit.states, fit.effects, lambda: fit.effects("2020-01-20"))
    at_once = [table() for table in tables]
    monkeypatch.setattr("dqlm_jax.engines.common.sites._AT_ONCE", 0)
    for table, expected in zip(tables, at_once, strict=True):
        assert_same(table(), expected, atol=1e-6, rtol=1e-6)
