"""Forecasts in the form of statsforecast, read back by the tools of its makers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import WALK, WIDE, Y, walk
from utilsforecast import losses

import dqlm_jax as dq

QUANTILES = [0.025, 0.1, 0.5, 0.9, 0.975]
COLUMNS = ["dqlm-lo-95", "dqlm-lo-80", "dqlm", "dqlm-hi-80", "dqlm-hi-95"]
OPTIONS = {"quantiles": QUANTILES, "scale": 0.3, "target": "forecast"}
LONG = pd.concat({name: walk(seed=seed) for seed, name in enumerate("ba")}, names=["unique_id", "ds"]).reset_index(
    name="y"
)


def test_each_quantile_has_its_column():
    table = dq.fit(Y, WALK, **OPTIONS).forecast(3)
    wide = dq.to_statsforecast(table.sample(frac=1, random_state=0), unique_id=7)
    assert list(wide) == ["unique_id", "ds", "dqlm", "dqlm-lo-95", "dqlm-lo-80", "dqlm-hi-80", "dqlm-hi-95"]
    assert wide["unique_id"].tolist() == [7] * 3 and wide["ds"].tolist() == table["time"][:3].tolist()
    np.testing.assert_array_equal(wide[COLUMNS].T, table["mean"].to_numpy().reshape(5, 3))


def test_one_side_alone_and_odd_levels():
    table = pd.DataFrame({"time": 0, "quantile": [0.0125, 0.7, 0.999], "mean": [1.0, 2, 3]})
    assert list(dq.to_statsforecast(table, "M"))[2:] == ["M-lo-97.5", "M-hi-40", "M-hi-99.8"]


def test_a_classical_forecast_gives_its_mean_and_interval():
    table = dq.fit(Y, WALK, likelihood="normal", target="forecast").forecast(3, level=0.8)
    wide = dq.to_statsforecast(table, level=0.8)
    np.testing.assert_array_equal(wide[["dqlm", "dqlm-lo-80", "dqlm-hi-80"]], table[["mean", "lower", "upper"]])
    with pytest.raises(dq.InputError, match="pass level"):
        dq.to_statsforecast(table)


def test_a_backtest_scores_the_same_in_utilsforecast():
    test = dq.backtest(LONG, WALK, windows=(10,), **OPTIONS)
    wide, ours = dq.to_statsforecast(test.forecasts), test.scores.set_index(["model", "quantile"])["check_loss"]
    assert wide["unique_id"].unique().tolist() == ["b", "a"] and len(wide) == len(test.forecasts) / 10
    for model in ours.index.unique("model"):
        for p, column in zip(QUANTILES, COLUMNS, strict=True):
            theirs = losses.quantile_loss(wide, {model: column.replace("dqlm", model)}, p)
            assert theirs[model].mean() == pytest.approx(ours[model, p])
    inside = losses.coverage(wide, ["dqlm"], 80)["dqlm"].mean()
    assert inside == pytest.approx(np.diff(test.scores.query("model == 'dqlm'")["coverage"].iloc[[1, 3]])[0])


def test_panels_cubes_and_joint_fits_name_their_series():
    table = dq.fit_panel(LONG.assign(shop=1), WALK, id_column=["shop", "unique_id"], horizon=2, **OPTIONS).forecast()
    wide = dq.to_statsforecast(table)
    assert wide["unique_id"].tolist() == ["1/b", "1/b", "1/a", "1/a"]
    cube = xr.DataArray(LONG["y"].to_numpy().reshape(2, -1), {"cell": ["1/b", "1/a"], "day": Y.index})
    found = dq.to_statsforecast(dq.fit_panel(cube, WALK, time_column="day", horizon=2, **OPTIONS).forecast())
    pd.testing.assert_frame_equal(found, wide, check_dtype=False)
    joint = dq.fit_hierarchy(WIDE, WALK, likelihood="normal", quantiles=0.5).forecast(1)
    assert dq.to_statsforecast(joint).set_index("unique_id")["dqlm"].equals(joint.set_index("series")["mean"])


def test_another_table_is_refused():
    fit = dq.fit(Y, WALK, **OPTIONS)
    for wrong in (fit, fit.summary()):
        with pytest.raises(dq.InputError, match="takes the table of forecast"):
            dq.to_statsforecast(wrong)
    with pytest.raises(dq.InputError, match="more than one row"):
        dq.to_statsforecast(pd.concat([fit.forecast(2), fit.forecast(3)]))
