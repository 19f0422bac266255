import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import WALK, Y

import dqlm_jax as dq

MODEL = ["--model", "Trend(1, sd=0.1)"]


@pytest.fixture
def dqlm(dqlm):
    Y.rename_axis("day").to_csv("y.csv")
    return dqlm


def test_fit_writes_its_folder_and_the_config_reproduces_it(dqlm, tmp_path):
    pd.DataFrame({"<script>$x$": Y, "other": 1}).rename_axis("day").to_csv("y.csv", sep=";", decimal=",")
    printed = dqlm(
        "fit", "y.csv", "--column", "<script>$x$", "--quantiles", "0.1,0.999", "--horizon", 4, "--out", "a", *MODEL
    )
    assert "semicolons" in printed.err and "decimal commas" in printed.err and "daily" in printed.out
    assert "Warning: Quantile 0.999" in printed.err
    with pytest.warns(dq.FitWarning, match="Too extreme"):
        fit = dq.fit(Y, WALK, quantiles=[0.1, 0.999])
    np.testing.assert_allclose(pd.read_csv("a/smoothed.csv")["mean"], fit.smoothed()["mean"])
    np.testing.assert_allclose(pd.read_csv("a/forecast.csv")["upper"], fit.forecast(4)["upper"])
    page = (tmp_path / "a/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page.replace("base64", "")[:2000]
    assert page.count("data:image/png") == 3 and "Too extreme" in page
    dqlm("run", "a/config.toml", "--out", "b")
    assert (tmp_path / "b/summary.csv").read_text() == (tmp_path / "a/summary.csv").read_text()


def test_update_and_forecast_work_from_the_saved_fit(dqlm):
    fit = dq.fit(Y[:100], WALK)
    fit.save("a/fit.nc")
    assert "Added 20" in dqlm("update", "a", "y.csv", "--horizon", 2).err
    assert "Added 0" in dqlm("update", "a/fit.nc", "y.csv", "--out", "b", "--smooth").err
    dqlm("forecast", "b", "--horizon", 2, "--out", "f.csv")
    for name in ("f.csv", "a/forecast.csv"):
        np.testing.assert_allclose(pd.read_csv(name)["mean"], fit.update(Y[100:]).forecast(2)["mean"])
    assert len(pd.read_csv("a/update.csv")) == 60 and len(pd.read_csv("b/smoothed.csv")) == 360


def test_last_rows_without_y_are_future_regressors(dqlm):
    X = pd.DataFrame({"x": np.sin(np.arange(120.0))}, Y.index.rename("day"))
    X.assign(y=Y[:117]).to_csv("x.csv")
    model = WALK + dq.Regression("x", discount=1)
    dqlm("fit", "x.csv", "--column", "y", "--model", repr(model), "--horizon", 3, "--out", "a")
    np.testing.assert_allclose(
        pd.read_csv("a/forecast.csv")["mean"], dq.fit(Y[:117], model, X=X).forecast(3, X)["mean"]
    )
    assert (
        "no value at 2020-04-30"
        in dqlm("fit", "x.csv", "--column", "y", "--model", repr(model), "--horizon", 4, "--out", "b", status=2).err
    )


def test_backtest_and_changepoints(dqlm):
    assert "rolling_30" in dqlm("backtest", "y.csv", "--start", "2020-03-15", "--out", "a", *MODEL).out
    assert pd.read_csv("a/forecasts.csv")["time"].min() == "2020-03-15"
    dqlm("changepoints", dq.datasets.path("coal"), "--likelihood", "poisson", "--change-prob", "1,100", "--out", "b")
    assert 1886 <= pd.read_csv("b/changes.csv", index_col="time")["probability"].idxmax() <= 1893


def test_backtest_of_several_horizons_and_series(dqlm):
    wide = pd.DataFrame({"a": Y, "b": 2 * Y}).rename_axis("day")
    wide.to_csv("wide.csv")
    wide.melt(var_name="shop", value_name="units", ignore_index=False).to_csv("long.csv")
    flags = ["--horizon", "1-3,7", "--start=-30", "--every", 5]
    expected = dq.backtest(wide, horizon=[1, 2, 3, 7], start=-30, every=5).scores
    for name, how in {"wide": ["--wide"], "long": ["--id", "shop"]}.items():
        assert "2 series" in dqlm("backtest", f"{name}.csv", "--out", name, *how, *flags).out
        pd.testing.assert_frame_equal(pd.read_csv(f"{name}/scores.csv"), expected, rtol=1e-5)
    assert "1-12" in dqlm("backtest", "y.csv", "--out", "a", "--horizon", "soon", status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv"], "no file"),
        (["fit", "y.csv", "--column", "levl"], "mean 'level'"),
        (["fit", "y.csv", "--time", "dya"], "mean 'day'"),
        (["fit", "y.csv", "--method", "isbv"], "mean 'isvb'"),
        (["fit", "y.csv", "--quantiles", "85"], "0.85"),
        (["fit", "y.csv", "--quantiles", "high"], "numbers between commas"),
        (["fit", "y.csv", "--model", "Trnd(1)"], "mean 'trend'"),
        (["fit", "y.csv", "--model", "__import__('os').getcwd()"], "Unknown component"),
        (["fit", "y.csv", "--set", "chain=2"], "mean 'chains'"),
        (["forecast", "y.csv", "--horizon", "2"], "not a saved fit"),
        (["panel", "y.csv", "--workers", "2", "--scheduler", "127.0.0.1:1"], "not both"),
    ],
)
def test_bad_input_exits_with_one_message(dqlm, arguments, message):
    error = dqlm(*arguments, "--out", "a", status=2).err
    assert message in error and error.count("Error") == 1


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('[data]\npath = "y.csv"\ncolum = "level"', "mean 'column'"),
        ('[dta]\npath = "y.csv"', "mean 'data'"),
        ('[data]\npath = "y.csv"\n[fit]\nquantile = 0.5', "mean 'quantiles'"),
        ('[data]\npath = "y.csv"\n[[model]]\nkind = "trend"\ndiscont = 0.9', "mean 'discount'"),
        ('[data]\npath = "y.csv"\n[[model]]\nkind = "seasonal"', "needs period"),
        ('[data]\npath = "y.csv"\n[[model]]\nkind = "trend"\nsd = { prior = "HalfCauchi" }', "mean 'HalfCauchy'"),
        ('[data]\npath = "y.csv"\n[fit]\ninterventions = [{ time = 2020-01-05, ignor = true }]', "mean 'ignore'"),
        ('[output]\nhorizon = "soon"', "output.horizon"),
        ("[fit]", "--data"),
        ("[data", "not valid TOML"),
    ],
)
def test_bad_configs_name_the_closest_key(dqlm, tmp_path, config, message):
    (tmp_path / "c.toml").write_text(config)
    assert message in dqlm("run", "c.toml", status=2).err


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, dqlm_jax.cli.commands; assert not {'jax', 'pandas', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert (
        "backtest"
        in subprocess.run(
            [sys.executable, "-m", "dqlm_jax", "--help"], check=True, capture_output=True, text=True
        ).stdout
    )
    assert all(getattr(dq, name) for name in dq.__all__)


def test_thresholds_events_and_alarms_from_flags_and_from_the_config(dqlm, tmp_path):
    flags = ["--quantiles", "0.8", "--baseline", "2020-01,2020-02", "--bounds", "0,none", "--min-duration", 2]
    Y[:100].to_csv("past.csv")
    assert "Target 'threshold'" in dqlm("fit", "past.csv", *flags, "--out", "a").out
    fit = dq.fit(Y[:100], quantiles=0.8, baseline=("2020-01-01", "2020-02-29"), bounds=(0, None))
    np.testing.assert_allclose(pd.read_csv("a/events.csv")["total_excess"], fit.events(2)["total_excess"])
    page = (tmp_path / "a/report.html").read_text()
    assert "This is a threshold" in page and "<h2>Events" in page and "by season and by decade" in page
    dqlm("run", "a/config.toml", "--out", "b")
    assert (tmp_path / "b/events.csv").read_text() == (tmp_path / "a/events.csv").read_text()
    dqlm("update", "a", "y.csv", "--max-gap", 3)
    np.testing.assert_allclose(pd.read_csv("a/events.csv")["duration"], fit.update(Y).events(2, 3)["duration"])
    dqlm("panel", "y.csv", "--timescale", "2 months", "--set", "bounds=[0, inf]", "--quantiles", "0.8", "--out", "c")
    expected = dq.fit(Y, quantiles=0.8, timescale="2 months").events()
    np.testing.assert_allclose(pd.read_csv("c/events.csv")["peak_excess"], expected["peak_excess"])
    assert "max_gap" in dqlm("fit", "y.csv", "--max-gap", -1, "--out", "d", status=2).err


def test_holidays_regressors_and_ranges_reach_every_command(dqlm, tmp_path):
    offer = pd.Series(np.random.default_rng(0).choice(["none", "half price"], 120), Y.index)
    fairs = pd.DataFrame({"date": ["2020-01-20", "2020-03-09", "2020-04-27"], "event": "Spring fair"})
    table = pd.DataFrame(
        {"y": Y + 4 * (offer != "none") + 9 * Y.index.isin(pd.to_datetime(fairs["date"])), "offer": offer}
    )
    table.assign(y=table["y"][:115]).rename_axis("day").to_csv("y.csv")
    table.rename_axis("day").to_csv("all.csv")
    fairs.to_csv("fairs.csv", index=False)
    flags = ["--column", "y", "--holidays", "fairs.csv", "--regressors", "Offer"]
    strike = 'interventions=[{time = 2020-02-01, until = "2020-02-05", ignore = true}]'
    dqlm("fit", "y.csv", *flags, "--set", strike, "--horizon", 5, "--out", "a")
    marks = [dq.Intervention("2020-02-01", until="2020-02-05", ignore=True)]
    fit = dq.fit(table["y"][:115], X=table[["offer"]], holidays=fairs, interventions=marks)
    np.testing.assert_allclose(pd.read_csv("a/forecast.csv")["mean"], fit.forecast(5, table)["mean"])
    assert {"Spring fair", "half price", "none"} < set(pd.read_csv("a/effects.csv")["effect"])
    assert "<h2>Effects</h2>" in (tmp_path / "a/report.html").read_text()
    dqlm("run", "a/config.toml", "--out", "b")
    assert (tmp_path / "b/forecast.csv").read_text() == (tmp_path / "a/forecast.csv").read_text()
    assert "Added 5" in dqlm("update", "a", "all.csv", "--smooth").err
    assert "Not used: offer" in dqlm("backtest", "all.csv", "--column", "y", "--holidays", "US", "--out", "c").err
    pd.concat(table.assign(shop=name) for name in "pq").rename_axis("day").to_csv("long.csv")
    dqlm("panel", "long.csv", "--id", "shop", *flags, "--out", "d")
    assert pd.read_csv("d/summary.csv")["model"].str.contains(r"Factor\('offer'\) \+ Holidays").all()
    model = "Trend(1, sd=0.1) + Regression('offer', discount=1) + Holidays('fairs.csv', before=0)"
    dqlm("fit", "all.csv", "--column", "y", "--model", model, "--out", "e")
    assert "Spring fair -1" not in set(pd.read_csv("e/effects.csv")["effect"])
    assert (
        "mean 'Germany'" in dqlm("fit", "all.csv", "--column", "y", "--holidays", "Germny", "--out", "f", status=2).err
    )
