import numpy as np
import pandas as pd
import pytest
from cases import NILE, NOISE, REMEMBERING, STATIC, WALK, Y
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.evaluation import baselines

TESTS = ["kupiec", "christoffersen", "dynamic_quantile"]


def test_a_backtest_does_not_reject_a_correct_quantile_for_its_ties():
    y = np.random.default_rng(0).poisson(0.3, 400)
    result = dq.backtest(y, STATIC, quantiles=0.1, likelihood="poisson")
    assert (result.forecasts.query("model == 'dqlm'")["forecast"] == stats.poisson(0.3).ppf(0.1)).all()
    assert (result.scores[TESTS] > 0.5).all(axis=None) and (result.scores["coverage"] == 0.1).all()
    np.testing.assert_allclose(result.scores["ties"], np.mean(y[200:] == 0))
    assert dq.compare(result.fit)["one_step_coverage"].item() == 0.1


def test_a_quantile_fit_of_dry_days_ties_with_zero():
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.7, 6, 400) * (rng.random(400) < 0.3)
    assert (dq.backtest(rain, STATIC, quantiles=[0.1, 0.5], windows=(250,)).scores[TESTS] > 0.05).all(axis=None)


@pytest.mark.parametrize("options", [{}, {"likelihood": "normal"}, {"likelihood": "poisson"}])
def test_a_fold_with_constant_training_data_is_scored(options):
    y = np.append(np.zeros(40), np.abs(3 * NOISE).round())
    with pytest.warns(dq.FitWarning, match="constant up to 39"):
        result = dq.backtest(y, dq.Trend(1), quantiles=0.5, start=20, refit=20, **options)
    ours = result.forecasts.query("model == 'dqlm'")["forecast"].to_numpy()
    assert len(ours) == 80 and np.abs(ours[:21]).max() < 0.01
    assert np.median(ours[-40:]) == pytest.approx(np.median(y[-40:]), abs=0.5)
    loss = result.scores.query("model == 'dqlm'")["check_loss"].item()
    assert loss == pytest.approx(np.abs(y[20:] - ours).mean() / 2)


@pytest.mark.parametrize(
    ("model", "options"),
    [(dq.Trend(2, sd=[0.1, 0.01]), {"scale": 0.5}), (WALK, {"likelihood": "normal", "scale": 1.0})],
)
def test_a_backtest_is_repeated_updating_and_forecasting(model, options):
    options = options | {"target": "forecast"}
    result = dq.backtest(Y, model, quantiles=[0.2, 0.8], horizon=3, start=100, **options)
    own, fit = result.forecasts.query("model == 'dqlm'"), dq.fit(Y[:100], model, quantiles=[0.2, 0.8], **options)
    for origin in (100, 110, 117):
        expected = fit.update(Y[100:origin]).forecast(3).query("time == time.max()")
        np.testing.assert_allclose(own[own["time"] == Y.index[origin + 2]]["forecast"], expected["mean"])
    rolled = result.forecasts.query("model == 'rolling_30' and quantile == 0.8")["forecast"].iloc[0]
    assert rolled == pytest.approx(np.quantile(Y[70:100], 0.8))
    assert len(result.plot().axes) == 2 and "crps" in result.scores


def test_refitting_covers_every_time_once():
    result = dq.backtest(NILE, dq.Trend(1), quantiles=0.5, start=1930, refit=15)
    assert result.forecasts.query("model == 'dqlm'")["time"].tolist() == list(range(1930, 1971))


def test_quantile_regression_matches_statsmodels():
    from statsmodels.api import QuantReg

    design = np.column_stack([np.ones(500), REMEMBERING[:500]])
    y = REMEMBERING[1:501].to_numpy()
    np.testing.assert_allclose(
        baselines.quantile_regression(design, y, 0.9), QuantReg(y, design).fit(0.9).params, atol=5e-3
    )


@pytest.mark.parametrize(
    ("freq", "start", "first"),
    [("B", "2020-05-02", "2020-05-04"), ("B", "2020-05-01", "2020-05-01"), ("ME", "2027", "2027-01-31")],
)
def test_a_start_off_the_calendar_is_its_next_time(freq, start, first):
    y = Y.set_axis(pd.date_range("2020", periods=len(Y), freq=freq))
    assert dq.backtest(y, quantiles=0.5, start=start).forecasts["time"].min() == pd.Timestamp(first)
    with pytest.raises(dq.InputError, match="are dates, and soon is not"):
        dq.backtest(y, quantiles=0.5, start="soon")
