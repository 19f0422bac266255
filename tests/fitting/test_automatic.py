import numpy as np
import pytest
from cases import REMEMBERING, persistent, walk
from scipy import stats

import dqlm_jax as dq


def chosen(y, **options):
    return repr(dq.fit(y, quantiles=0.5, **options).model)


def test_the_automatic_model_shows_only_what_is_there():
    y, t = walk(1500), np.arange(1500)
    assert chosen(y) == "Trend(1)"
    assert chosen(y + (t % 7 == 0)) == "Trend(1) + Seasonal(7, harmonics=[1, 2, 3])"
    assert chosen(y + 0.1 * t) == "Trend(2)"
    assert chosen(y * 0 + persistent(1500)).startswith("Trend(1) + Autoregressive")
    assert "Seasonal(365.25" in chosen(dq.datasets.seattle()["precipitation"])


def test_another_method_gets_the_model_that_the_bank_finds_with_memory_for_its_weather():
    y, noise = 0 * walk(1500), np.random.default_rng(1).normal(size=1500)
    assert chosen(y + persistent(1500), method="ep") == "Trend(1) + Memory(volatility=False)"
    assert chosen(y + noise * np.exp(0.2 * persistent(1500, phi=0.97)), method="ep") == "Trend(1) + Memory(mean=False)"


def test_forecasts_of_a_persistent_series_are_quantiles_at_every_horizon():
    fit = dq.fit(REMEMBERING, quantiles=0.9)
    steps = np.arange(1, 31)
    truth = 0.8**steps * REMEMBERING.iloc[-1] + stats.norm.ppf(0.9) * np.sqrt((1 - 0.64**steps) / 0.36)
    np.testing.assert_allclose(fit.forecast(30)["mean"], truth, atol=0.35)
    result = dq.backtest(REMEMBERING, quantiles=0.9, horizon=5).scores.set_index("model")
    assert result.loc["dqlm", "coverage"] == pytest.approx(0.9, abs=4 * np.sqrt(0.09 * 5 / 1500))
    assert result.loc["dqlm", "check_loss"] < 1.03 * result["check_loss"].min()


@pytest.mark.study
def test_default_bands_hold_the_truth_in_every_cell():
    from calibration import study

    assert (
        study(20, ["walk 0.05", "walk 0.2"])
        .groupby(["level", "noise", "quantile"])["held"]
        .mean()
        .between(0.88, 0.99)
        .all()
    )


@pytest.mark.study
def test_default_forecasts_hold_their_share_near_and_far():
    from horizons import CASES, TAILS, study

    table, error = study(CASES["automatic"])
    assert np.abs(table.to_numpy() - TAILS * 4).max() < 0.02 + error
    assert np.abs(table.mean() - TAILS * 4).max() < 0.01


@pytest.mark.study
def test_default_forecasts_beat_the_best_baseline():
    from forecasts import SETS, study

    table = study(SETS["held_out"])
    assert np.log(table["ratio"]).mean() <= 0 and (table["coverage"] - table["quantile"]).abs().mean() <= 0.02
