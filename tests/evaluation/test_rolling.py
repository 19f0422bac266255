"""Backtests at many horizons, and of panels."""

import numpy as np
import pandas as pd
import pytest
from cases import grid, persistent, walk

import dqlm_jax as dq

BAND, HORIZONS = [0.2, 0.8], [1, 2, 3, 4, 5, 6]
Y = walk(160) + persistent(160)
WIDE = pd.DataFrame({name: walk(160, seed) for seed, name in enumerate("abc")})


@pytest.mark.parametrize("model", [None, dq.Trend(1), dq.Trend(1) + dq.Memory()])
@pytest.mark.parametrize("every", [1, 7])
def test_each_horizon_is_an_update_and_a_forecast(model, every):
    y = Y.mask(np.isin(np.arange(160), [112, 113]))
    result = dq.backtest(y, model, quantiles=BAND, horizon=HORIZONS, start=100, every=every)
    own = result.forecasts.query("model == 'dqlm'").set_index(["time", "horizon"]).sort_index()["forecast"]
    fit = dq.fit(y[:100], model, quantiles=BAND, target="forecast")
    for origin in (100, 114, 149):
        expected = grid((fit.update(y[100:origin]) if origin > 100 else fit).forecast(6))
        found = [own[y.index[origin + h - 1], h].to_numpy() for h in HORIZONS]
        np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-6)


def test_each_horizon_is_scored_as_it_is_alone():
    several = dq.backtest(Y, quantiles=BAND, horizon=HORIZONS, start=100)
    alone = dq.backtest(Y, quantiles=BAND, horizon=4, start=100)
    pd.testing.assert_frame_equal(
        several.scores.query("horizon == 4").drop(columns="horizon").reset_index(drop=True), alone.scores
    )
    assert "6 horizons from 1 to 6" in repr(several) and len(several.plot().axes) == 2


@pytest.mark.parametrize("long", [False, True])
def test_a_panel_pools_the_backtests_of_its_series(long):
    table = WIDE.rename_axis("ds").melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
    result = dq.backtest(table if long else WIDE, quantiles=BAND, horizon=[1, 5], start=-30)
    each = [dq.backtest(WIDE[name], quantiles=BAND, horizon=[1, 5], start=-30) for name in WIDE]
    expected = np.mean([one.scores.query("model == 'dqlm'")["check_loss"] for one in each], axis=0)
    np.testing.assert_allclose(result.scores.query("model == 'dqlm'")["check_loss"], expected, rtol=1e-7)
    assert result.forecasts["unique_id"].unique().tolist() == list(WIDE) and "3 series" in repr(result)


def test_a_series_that_cannot_be_scored_does_not_stop_the_panel():
    with pytest.warns(dq.FitWarning, match="1 series failed"):
        result = dq.backtest(WIDE.assign(b=np.nan), horizon=2)
    assert result.failures["unique_id"].tolist() == ["b"] and set(result.forecasts["unique_id"]) == {"a", "c"}


@pytest.mark.parametrize("options", [{"horizon": []}, {"horizon": [1, 0]}, {"horizon": [1, 200]}, {"every": 0}])
def test_bad_horizons_are_refused(options):
    with pytest.raises(dq.InputError):
        dq.backtest(Y, **options)
