"""The CF calendars, dekads and half months, and jitter."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import WALK, Y, assert_same

import dqlm_jax as dq
from dqlm_jax.data.series import build_series, future_series

SYSTEMS = ["360_day", "noleap", "all_leap", "julian", "standard", "proleptic_gregorian"]


def dates(system, periods, freq="D", start="2003-11-20"):
    return xr.date_range(start, periods=periods, freq=freq, calendar=system, use_cftime=True)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("freq", ["6h", "D", "5D", "MS", "ME", "QS", "YS"])
@pytest.mark.parametrize("start", ["0001-01-01", "2099-11-20"])
def test_a_calendar_is_filled_and_continued_as_xarray_does(system, freq, start):
    index = dates(system, 130, freq, start)
    series = build_series(pd.Series(1.0, index[:100].delete([7, 8, 50])[::-1]))
    assert [*series.time, *future_series(series, 30, None, {}).time] == list(index)
    assert np.flatnonzero(np.isnan(series.y)).tolist() == [7, 8, 50]


@pytest.mark.parametrize(("system", "year"), [("360_day", 360), ("noleap", 365), ("all_leap", 366)])
def test_the_year_has_the_calendars_length(system, year):
    """Under a year of 365.25 days, the season of 360 would be half a turn out after 34 years."""
    t = np.arange(40 * year)
    wave = 5 * np.sin(2 * np.pi * t / year)
    y = pd.Series(wave + np.random.default_rng(0).normal(size=len(t)), dates(system, len(t)))
    fit = dq.fit(y, dq.Trend(1, sd=0) + dq.Seasonal("year", 1, sd=0), likelihood="normal")
    # Three coefficients, each with a standard error of about 0.012.
    np.testing.assert_allclose(fit.smoothed()["mean"], wave, atol=0.08)


def test_a_fit_is_that_of_any_even_days_and_survives_files_and_updates(tmp_path):
    y = Y.set_axis(dates("360_day", len(Y)))
    event = [dq.Intervention("2004-02-30", discount=0.5)]
    fit = dq.fit(y[:110], WALK, interventions=event)
    plain = dq.fit(Y[:110], WALK, interventions=[dq.Intervention(Y.index[100], discount=0.5)])
    np.testing.assert_allclose(fit.smoothed()["mean"], plain.smoothed()["mean"])
    fit.save(tmp_path / "fit.nc")
    for copy in (dq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.update(y).forecast(3), fit.update(y[110:]).forecast(3))
    assert xr.load_dataset(tmp_path / "fit.nc").indexes["time"].equals(y.index[:110])
    assert fit.events()["start"].isin(y.index).all()
    assert dq.backtest(y, WALK, start="2004-02-30").forecasts["time"].iloc[0] == y.index[100]


def test_a_fit_to_civil_dates_takes_an_update_from_a_models_calendar():
    y = Y.set_axis(dates("noleap", len(Y)))
    civil = Y.set_axis(pd.DatetimeIndex([str(time) for time in y.index]))
    fit = dq.fit(civil[:110], WALK)
    assert_same(fit.update(y[110:]).forecast(2), fit.update(civil[110:]).forecast(2))


@pytest.mark.parametrize("options", [[], ["--baseline", "0001-01-01,0002-02-30"]])
def test_the_command_draws_and_reports_a_models_calendar(dqlm, tmp_path, options):
    t = np.arange(4 * 360)
    y = np.sin(2 * np.pi * t / 360) + np.random.default_rng(0).normal(size=len(t))
    xr.Dataset({"tas": ("time", y)}, {"time": dates("360_day", len(t), start="0001-01-01")}).to_netcdf("a.nc")
    dqlm("fit", "a.nc", "--horizon", 61, "--quantiles", 0.9, "--out", "out", *options)
    assert pd.read_csv("out/forecast.csv")["time"].iloc[-2].startswith("0005-02-30")
    assert (tmp_path / "out" / "forecast.png").stat().st_size > 10_000


@pytest.mark.parametrize("folder", [None, "out"])
def test_a_cubes_results_align_with_it_and_keep_its_attributes(tmp_path, folder):
    values, time = np.stack([Y, Y + 1], axis=1), dates("360_day", len(Y))
    attrs = {"units": "K", "long_name": "Air temperature", "height": np.float32(2), "actual_range": np.array([0, 1.0])}
    bounds = (("time", "bnds"), np.stack([time, time.shift(1, "D")], axis=1))
    coords = {"time": ("time", time, {"axis": "T", "bounds": "time_bnds"}), "lat": ("lat", [1, 2], {"units": "degree"})}
    made = xr.Dataset({"tas": (("time", "lat"), values, attrs), "time_bnds": bounds, "crs": 0}, coords, {"source": "x"})
    made.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    cube = xr.load_dataset(tmp_path / "a.nc")
    result = dq.fit_panel(cube, WALK, quantiles=0.9, horizon=2, out=folder and tmp_path / folder)
    smoothed = result.smoothed()
    xr.align(cube["tas"], smoothed["mean"], join="exact")
    assert smoothed["mean"].attrs == {"units": "K", "long_name": "Air temperature", "height": 2}
    assert (smoothed.attrs, smoothed["time"].attrs, smoothed["lat"].attrs) == (
        {"source": "x"},
        {"axis": "T"},
        {"units": "degree"},
    )
    assert list(result.forecast().indexes["time"]) == list(dates("360_day", len(Y) + 2)[-2:])
    assert result.events()["start"].isin(time).all()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_tables_results_keep_a_models_calendar_in_a_folder(tmp_path, format):
    wide = pd.DataFrame({"a": Y, "b": Y + 1}).set_axis(dates("360_day", len(Y)))
    kept, written = (dq.fit_panel(wide, WALK, quantiles=0.9, out=out, format=format) for out in (None, tmp_path))
    pd.testing.assert_frame_equal(written.smoothed(), kept.smoothed())
    pd.testing.assert_frame_equal(written.events(), kept.events())


def test_a_file_that_counts_in_months(tmp_path):
    time = ("T", np.arange(24) + 0.5, {"units": "months since 1960-01-01", "calendar": "360"})
    xr.Dataset({"y": ("T", np.arange(24.0))}, {"T": time}).to_netcdf(tmp_path / "a.nc")
    assert dq.read_table(tmp_path / "a.nc").index.tolist() == pd.date_range("1960", periods=24, freq="MS").tolist()


@pytest.mark.parametrize(
    "days", [(1, 11, 21), (10, 20, 31), (1, 16), (15, 31), (15, 30), (5, 15, 25), (1, 6, 11, 16, 21, 26)]
)
def test_parts_of_a_month_are_filled_and_continued(days):
    months = pd.date_range("2019-09", periods=20, freq="MS")
    index = pd.DatetimeIndex([month.replace(day=min(day, month.days_in_month)) for month in months for day in days])
    series = build_series(pd.Series(1.0, index[1:-7].delete([4, 9])))
    assert series.time.append(future_series(series, 7, None, {}).time).equals(index[1:])
    assert series.periods == (12 * len(days),)


def test_a_holiday_falls_in_its_dekad():
    index = pd.DatetimeIndex([f"{y}-{m}-{d}" for y in range(2001, 2009) for m in range(1, 13) for d in (1, 11, 21)])
    days = pd.to_datetime([f"{2001 + k}-{3 + k}-{3 * k + 6}" for k in range(8)])
    y = pd.Series(np.random.default_rng(0).normal(size=len(index)), index)
    y.iloc[index.searchsorted(days, "right") - 1] += 10
    effects = dq.fit(y, dq.Trend(1, sd=0) + dq.Holidays(list(days)), likelihood="normal").effects()
    assert effects["mean"].max() == pytest.approx(10, abs=4 / np.sqrt(8))


def test_jitter_is_taken_out_of_a_series_its_regressors_and_its_updates():
    rng, grid = np.random.default_rng(0), pd.date_range("2023-06-01 08:03", periods=len(Y), freq="10min")
    late, model = grid + pd.to_timedelta(rng.integers(-4, 5, len(Y)), "s"), WALK + dq.Regression("x", sd=0)
    X = pd.DataFrame({"x": rng.normal(size=len(Y))}, late)
    fit, exact = (dq.fit(Y.set_axis(t)[:-1], model, X=X.set_axis(t)) for t in (late, grid))
    assert_same(fit.smoothed(), exact.smoothed())
    assert "moved onto an even grid by up to 4 seconds" in repr(fit)
    last = pd.Series([1.0], [grid[-1] + pd.Timedelta(seconds=3)])
    for each in (fit, exact):
        assert each.update(last, X[-1:].set_axis(last.index)).y.index.equals(grid)
    with pytest.raises(dq.InputError, match="not on the calendar"):
        fit.update(last.shift(4, "min"), X)


def test_one_late_reading_makes_no_opening_hours():
    grid = pd.date_range("2023-06-01", periods=2000, freq="h")
    series = build_series(pd.Series(1.0, grid.delete(700).insert(700, grid[700] + pd.Timedelta(seconds=1))))
    assert series.time.equals(grid) and str(series.calendar) == "hourly"
