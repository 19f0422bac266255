"""`dqlm joint`, and the other commands on related series."""

from pathlib import Path

import numpy as np
import pandas as pd

import dqlm_jax as dq

RNG, DAYS, SITES = (
    np.random.default_rng(0),
    pd.date_range("2024-01-01", periods=33, name="date"),
    ["007", "<b>", "c", "d"],
)
TABLE = pd.DataFrame(
    {"site": np.repeat(SITES, 33), "date": np.tile(DAYS, 4), "price": RNG.normal(size=132).round(3)}
    | {"region": np.repeat(list("nnss"), 33), "east": np.repeat([0, 1, 0, 2], 33), "north": np.repeat([0, 0, 1, 2], 33)}
).assign(sold=lambda table: (table["price"] + RNG.normal(size=132)).round(3))
PRIOR = "prior_mean=0, prior_cov=4"
MODEL, OWN = f"Trend(1, sd=0.1, {PRIOR}) + Regression('price', discount=1, {PRIOR})", f"Trend(1, sd=0.1, {PRIOR})"
GIVEN = ["--likelihood", "normal", "--set", "scale=1", "--quantiles", "0.9"]
LEVEL = dq.Trend(1, sd=0.1, prior_mean=0, prior_cov=4)
SHARED = LEVEL + dq.Regression("price", discount=1, prior_mean=0, prior_cov=4)
OPTIONS = {"likelihood": "normal", "scale": 1, "quantiles": 0.9}


def same(path, expected):
    np.testing.assert_allclose(pd.read_csv(path)[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-5)


def test_a_long_table_is_fitted_reported_rerun_updated_and_forecast(dqlm):
    TABLE.assign(sold=TABLE["sold"].mask(TABLE["date"] > DAYS[29])).to_csv("sales.csv", index=False)
    flags = [
        "--id",
        "site",
        "--column",
        "sold",
        "--model",
        MODEL,
        "--own",
        OWN,
        "--groups",
        "region",
        "--group-model",
        OWN,
        *GIVEN,
    ]
    assert "4 series" in dqlm("joint", "sales.csv", *flags, "--horizon", 3, "--out", "out").out
    more = {"own": LEVEL, "groups": "region", "group_model": LEVEL, "id_column": "site", "value_column": "sold"}
    expected = dq.fit_hierarchy(TABLE[TABLE["date"] <= DAYS[29]], SHARED, **more, **OPTIONS)
    same("out/smoothed.csv", expected.smoothed())
    same("out/forecast.csv", expected.forecast(3, TABLE))
    page = Path("out/report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and "007" in page and page.count("<img") == 2

    dqlm("run", "out/config.toml", "--out", "again")
    assert Path("again/forecast.csv").read_text() == Path("out/forecast.csv").read_text()
    dqlm("forecast", "out", "--horizon", 3, "--future", "sales.csv", "--out", "ahead.csv")
    same("ahead.csv", expected.forecast(3, TABLE))

    TABLE[TABLE["date"] > DAYS[28]].to_csv("new.csv", index=False)
    assert "Added 3 steps" in dqlm("update", "out", "new.csv").err
    same("out/update.csv", expected.update(TABLE).one_step().query("time > @DAYS[29]"))
    assert not Path("out/smoothed.csv").exists() and Path("out/events.csv").exists()
    dqlm("update", "out", "new.csv", "--smooth")
    same("out/smoothed.csv", expected.update(TABLE).smoothed())

    TABLE.to_csv("all.csv", index=False)
    assert "4 series" in dqlm("backtest", "all.csv", *flags, "--start", 30, "--out", "test").out
    found = pd.read_csv("test/forecasts.csv").query("model == 'dqlm'")
    np.testing.assert_allclose(
        found["forecast"], pd.read_csv("out/one_step.csv").query("time > '2024-01-30'")["mean"], rtol=1e-5
    )


def test_a_wide_table_takes_its_sites_from_a_file(dqlm):
    wide = TABLE.pivot(index="date", columns="site", values="sold").assign(price=TABLE["price"][:33].to_numpy())
    sites = TABLE.groupby("site")[["east", "north"]].first()
    wide.to_csv("wide.csv"), sites[::-1].to_csv("sites.csv")
    flags = ["--model", MODEL, "--field", OWN, "--length-scale", 2, *GIVEN, "--out", "out"]
    assert "over east, north," in dqlm("joint", "wide.csv", "--coordinates", "sites.csv", *flags).out
    expected = dq.fit_spatial(wide[SITES], sites, SHARED, field=LEVEL, length_scale=2, X=wide, **OPTIONS)
    same("out/smoothed.csv", expected.smoothed())
    assert Path("out/map.png").exists()
    pd.testing.assert_frame_equal(dq.load("out/fit.nc").predict({"x": (1, 1)}), expected.predict({"x": (1, 1)}))
    assert "needs coordinates" in dqlm("joint", "wide.csv", *flags, status=2).err
    assert "long table" in dqlm("joint", "wide.csv", "--coordinates", "east,north", *flags, status=2).err
    faults = {
        "column 'note' holds no numbers": sites.assign(note="checked"),
        f"{sites.index[0]} has no number for 'north'": sites.assign(north=sites["north"][1:]),
        "Every series needs a row": sites[1:],
    }
    for message, table in faults.items():
        table.to_csv("sites.csv")
        assert message in dqlm("joint", "wide.csv", "--coordinates", "sites.csv", *flags, status=2).err


def test_a_misspelt_key_of_the_section_is_named(dqlm):
    Path("a.toml").write_text("[joint]\ngroup = 'x'\n")
    assert "groups" in dqlm("run", "a.toml", status=2).err
