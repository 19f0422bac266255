"""`resample=` and `aggregate=`, against pandas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import WALK, assert_same

import dqlm_jax as dq
from dqlm_jax.data.resampling import Resampling, frequency
from dqlm_jax.data.series import build_series

RNG = np.random.default_rng(0)
TIMES = pd.Timestamp("2023-03-01") + pd.to_timedelta(np.sort(RNG.integers(0, 120 * 86400, 300)), "s")
SALES = pd.Series(RNG.gamma(3, size=300), TIMES, name="sales")
RAIN = pd.Series(RNG.gamma(1, size=24 * 60), pd.date_range("2023-03-01", periods=24 * 60, freq="h"), name="rain")
SUMS = {"resample": "D", "aggregate": "sum"}


def made(y, rule, aggregate, empty=None):
    series = build_series(y, resampling=Resampling.of(rule and frequency("resample", rule), aggregate, empty))
    return pd.Series(series.y, series.time)


@pytest.mark.parametrize("rule", ["6h", "D", "3D", "W", "MS"])
@pytest.mark.parametrize("aggregate", ["sum", "mean", "median", "min", "max", "first", "last", "count"])
def test_events(rule, aggregate):
    expected, found = SALES.resample(rule).agg(aggregate), made(SALES.sample(frac=1, random_state=0), rule, aggregate)
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("d", "D"),
        ("daily", "D"),
        ("H", "h"),
        ("15T", "15min"),
        ("10 minutes", "10min"),
        ("M", "MS"),
        ("3 months", "3MS"),
        ("ME", "ME"),
        ("QS", "QS-JAN"),
        ("W-MON", "W-MON"),
        (pd.Timedelta(hours=2), "2h"),
    ],
)
def test_the_names_of_periods(text, rule):
    assert frequency("resample", text) == rule


def test_an_empty_period_is_zero_only_for_events():
    outage = RAIN.drop(RAIN["2023-03-10":"2023-03-12"].index)
    late = outage.set_axis(outage.index + pd.to_timedelta(RNG.integers(1, 9, len(outage)), "s"))
    for readings in (outage, late, pd.concat([outage, outage[5:6]])):
        assert made(readings, "D", "sum").isna().sum() == 3
    assert (made(outage, "D", "sum", "zero") == 0).sum() == 3
    quiet = SALES.resample("D").count() == 0
    for events, rule in (
        (SALES, "D"),
        (SALES.set_axis(TIMES.normalize()), "D"),
        (SALES.set_axis(TIMES.normalize()), None),
    ):
        assert quiet.any() and (made(events, rule, "sum") == 0).tolist() == quiet.tolist()
    assert made(SALES, "D", "sum", "missing").isna().tolist() == quiet.tolist()
    assert np.isnan(made(SALES.mask(TIMES.normalize() == TIMES[0].normalize()), "D", "sum").iloc[0])


def test_a_sum_of_part_of_a_period_is_a_doubt():
    with pytest.warns(dq.FitWarning, match="1 of the periods lack"):
        dq.fit(RAIN[:-10], WALK, **SUMS)
    assert not dq.fit(RAIN[:-10], WALK, resample="D").warnings


def test_days_follow_the_local_clock_and_a_models_calendar():
    local = pd.Series(1.0, pd.date_range("2023-03-25", "2023-03-28 23:00", freq="h", tz="Europe/Berlin"))
    assert made(local, "D", "sum").tolist() == [24, 23, 24, 24]
    model = pd.Series(1.0, xr.date_range("2001-01-01", periods=360, calendar="360_day", use_cftime=True))
    assert made(model, "MS", "sum").tolist() == [30] * 12


def test_a_fit_is_that_of_the_periods_with_its_regressors():
    X = pd.DataFrame(
        {"x": RNG.normal(size=len(RAIN) + 48)}, pd.date_range(RAIN.index[0], periods=len(RAIN) + 48, freq="h")
    )
    model, daily = WALK + dq.Regression("x", sd=0), X.resample("D").mean()
    expected = dq.fit(RAIN.resample("D").sum(), model, X=daily)
    for given in (X, daily, X.to_numpy()[:-48]):
        fit = dq.fit(RAIN, model, X=given, **SUMS)
        assert_same(fit.smoothed(), expected.smoothed())
    assert_same(fit.forecast(2, X[-48:]), expected.forecast(2, daily))
    assert "the sum of 1,440 rows by D; they are readings" in repr(fit)


def test_exposures_are_summed_with_their_counts():
    counts = pd.Series(RNG.poisson(2, len(RAIN)), RAIN.index)
    fit = dq.fit(counts, dq.Trend(1, sd=0), likelihood="poisson", exposure=np.full(len(RAIN), 0.5), **SUMS)
    assert fit.smoothed()["mean"].iloc[-1] == pytest.approx(4, abs=4 * 4 / np.sqrt(counts.sum()))


@pytest.mark.parametrize("rule", ["D", "5h", "2D", "2W"])
def test_an_update_takes_raw_rows(tmp_path, rule):
    """The last period of the fit was incomplete, and is made again."""
    dq.fit(SALES[:201], WALK, quantiles=0.5, resample=rule, aggregate="sum").save(tmp_path / "fit.nc")
    expected = SALES.resample(rule).sum()
    for rows in (SALES, SALES[120:]):
        updated = dq.load(tmp_path / "fit.nc").update(rows).y
        assert updated.index.equals(expected.index)
        np.testing.assert_allclose(updated, expected)


def test_an_update_of_only_new_events():
    fit = dq.fit(SALES[:"2023-05-31"], WALK, **SUMS)
    updated = fit.update(SALES["2023-06-05":]).y
    assert (updated["2023-06-01":"2023-06-04"] == 0).all() and updated.count() == len(updated)
    with pytest.raises(dq.InputError, match="begin within"):
        fit.update(pd.Series([1.0], [fit.y.index[-1] + pd.Timedelta(hours=23)]))


def test_every_front_door_takes_the_options(dqlm):
    daily = SALES.resample("D").sum()
    pd.testing.assert_frame_equal(dq.backtest(SALES, WALK, **SUMS).scores, dq.backtest(daily, WALK).scores)
    raw, plain = (dq.changepoints(y, **own).probability for y, own in ((SALES, SUMS), (daily, {})))
    np.testing.assert_allclose(raw, plain)
    expected = dq.fit(daily, WALK).smoothed()["mean"]
    long = pd.concat([SALES.rename("y").rename_axis("ds").reset_index().assign(unique_id=name) for name in "ab"])
    cube = pd.DataFrame({"a": SALES, "b": SALES}).rename_axis("time").to_xarray().to_dataarray()
    np.testing.assert_allclose(dq.fit_panel(long, WALK, **SUMS).smoothed()["mean"], np.tile(expected, 2))
    np.testing.assert_allclose(dq.fit_panel(cube, WALK, **SUMS).smoothed()["mean"][..., 0].values.ravel(), expected)
    long.to_csv("a.csv", index=False)
    table = dq.read_table("a.csv", **SUMS)
    np.testing.assert_allclose(table["y"], np.tile(daily, 2))
    assert table["unique_id"].tolist() == ["a"] * len(daily) + ["b"] * len(daily)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (SALES, {"resample": "fortnight"}, "length of a period"),
        (SALES, {"aggregate": "avg"}, "Unknown aggregate"),
        (SALES, {"resample": "s"}, "over 5,000,000 steps"),
        (SALES, {"aggregate": "sum"}, "resample='D'"),
        (SALES, {"resample": "D", "empty": "zero"}, "Only a sum"),
        (SALES.to_numpy(), SUMS, "needs dates"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(y, WALK, **options)
