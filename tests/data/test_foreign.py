"""Other libraries' tables, time zones and masked values, at every entry."""

import datetime
import decimal
import io
import subprocess
import sys
import time
import zoneinfo

import dask.dataframe as dd
import dateutil
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
import xarray as xr
from cases import assert_same
from dateutil import tz

import dqlm_jax as dq
from dqlm_jax.data.convert import as_floats, as_frame, as_numbers, as_series
from dqlm_jax.data.series import build_series, future_series
from dqlm_jax.data.updates import later_series
from dqlm_jax.result.fit import solution_of

LEVEL = dq.Trend(1, sd=0.1, prior_mean=0.0, prior_cov=100.0)
SLOPES = dq.Regression(["price", "heat"], discount=1)
NORMAL = {"likelihood": "normal", "scale": 1.0}
DAYS = pd.date_range("2021-03-15", periods=34, tz="Europe/Oslo", name="time")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(34, 3)), DAYS, ["y", "heat", "price"])


class Stream:
    """Nothing but Arrow's stream interface, which can be read once."""

    def __init__(self, table):
        self.reader = table.to_reader()

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


def arrow(frame):
    return pa.Table.from_pandas(frame.reset_index(drop=frame.index.name is None), preserve_index=False)


KINDS = {
    "polars": lambda frame: pl.from_arrow(arrow(frame)),
    "polars_lazy": lambda frame: pl.from_arrow(arrow(frame)).lazy(),
    "arrow": arrow,
    "arrow_with_index": pa.Table.from_pandas,
    "batch": lambda frame: arrow(frame).to_batches()[0],
    "stream": lambda frame: Stream(arrow(frame)),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "arrow_backed_pandas": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
every_kind = pytest.mark.parametrize("foreign", KINDS.values(), ids=KINDS)


def same(a, b):
    """Whatever the resolution of their times."""
    assert list(map(str, a["time"])) == list(map(str, b["time"]))
    assert_same(a.drop(columns="time"), b.drop(columns="time"), check_dtype=False)


@every_kind
def test_a_fit_keeps_the_names_dates_and_zone_of_other_tables(foreign):
    def run(form):
        y, X = DATA[["y"]], DATA[["heat", "price"]]
        fit = dq.fit(form(y[:30]), SLOPES, X=form(X[:30]), **NORMAL)
        return fit, fit.update(form(y[30:32]), form(X[30:32])).forecast(2, form(X[32:]))

    (fit, forecast), (_, expected) = run(foreign), run(lambda frame: frame)
    assert fit.smoothed()["time"].dt.date.tolist() == list(DAYS.date[:30])
    slopes = fit.states().groupby("state", sort=False)["mean"].last()
    np.testing.assert_allclose(slopes, np.linalg.lstsq(DATA[["price", "heat"]][:30], DATA["y"][:30])[0], atol=0.01)
    same(forecast, expected)


@every_kind
def test_panels_of_other_tables(foreign):
    wide = DATA[:30].set_axis(["north", "south", "east"], axis=1)
    long = pd.concat([DATA.reset_index().assign(unique_id=name) for name in "ab"], ignore_index=True)
    past, future = (long[(long["time"] < DAYS[30]) == old].reset_index(drop=True) for old in (True, False))

    def run(form):
        by_column = dq.fit_panel(form(wide), LEVEL, **NORMAL)
        by_row = dq.fit_panel(form(past), SLOPES, horizon=2, future=form(future.drop(columns="y")), **NORMAL)
        return by_column.smoothed(), by_row.forecast()

    tables = run(foreign)
    assert tables[0]["unique_id"].unique().tolist() == ["north", "south", "east"]
    for table, expected in zip(tables, run(lambda frame: frame), strict=True):
        same(table, expected)


@pytest.mark.parametrize("kind", ["stream", "polars_lazy"])
def test_the_other_front_doors_take_other_tables(kind):
    y, X = DATA[["y"]], DATA[["heat", "price"]]
    sites = pd.DataFrame({"x": [2.0, 0, 1], "z": [0.0, 1, 3]}, pd.Index(["price", "y", "heat"], name="site"))
    counts, exposure = (y.abs() * 3).round(), X[["heat"]].abs() + 1
    calls = [
        lambda f: dq.backtest(f(y), SLOPES, X=f(X), quantiles=0.5, **NORMAL).forecasts,
        lambda f: dq.tune(f(y), SLOPES, X=f(X), **NORMAL).fit.smoothed(),
        lambda f: dq.changepoints(f(y), scale=1.0).smoothed(),
        lambda f: dq.fit(f(counts), LEVEL, likelihood="poisson", exposure=f(exposure)).smoothed(),
        lambda f: dq.fit_spatial(f(DATA), f(sites), LEVEL, field=LEVEL, **NORMAL).smoothed(),
        lambda f: dq.simulate(SLOPES, 34, X=f(X), likelihood="normal").assign(time=0),
    ]
    for call in calls:
        same(call(KINDS[kind]), call(lambda frame: frame))


@pytest.mark.parametrize(
    "column",
    [
        pa.array([1, None, 0]),
        pa.array([True, None, False]),
        pa.array([decimal.Decimal("1.0"), None, decimal.Decimal(0)]),
        pa.array([1.0, None, 0.0]).dictionary_encode(),
        pa.array(["1", None, "0"]).dictionary_encode(),
    ],
    ids=lambda column: str(column.type),
)
def test_nulls_of_every_arrow_type_are_missing(column):
    backed = pd.Series(column, dtype=pd.ArrowDtype(column.type))
    forms = [column, pa.chunked_array([column[:1], column[1:]]), pa.table({"y": column}), backed]
    for y in (*forms, pl.Series(column.to_pylist())):
        np.testing.assert_array_equal(build_series(y).y, [1, np.nan, 0])
        np.testing.assert_array_equal(as_floats(as_frame({"x": y})["x"], "x"), [1, np.nan, 0])


def test_plain_dates_and_indexes_survive():
    dates = [datetime.date(2021, 1, day) for day in (1, 2, 4)]
    table = pa.table({"day": dates, "sales": [1.0, 2.0, 4.0]})
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    lazy = dd.from_pandas(pd.Series([1.0, 2.0, 4.0], pd.to_datetime(dates), name="sales"), npartitions=2)
    for y in (table, pl.from_arrow(table), table.to_pandas(), backed, backed.set_index("day")["sales"], lazy):
        series = build_series(y)
        assert series.name == "sales" and series.time.tolist() == list(pd.date_range("2021-01-01", periods=4))
        np.testing.assert_array_equal(series.y, [1, 2, np.nan, 4])
    for years in (pd.RangeIndex(1990, 1993), pd.Index([1990, 1991, 1992])):
        assert build_series(pa.table(pd.DataFrame({"y": 1.0}, years))).time.tolist() == [1990, 1991, 1992]


def test_a_dated_exposure_goes_by_date():
    counts, exposure, X = (DATA["y"].abs() * 3).round(), DATA["heat"].abs() + 1, DATA[["heat", "price"]]
    for regressors, size in ((X[::-1], exposure), (X, exposure[::-1])):
        fit = dq.fit(counts, LEVEL, X=regressors, likelihood="poisson", exposure=size)
        np.testing.assert_array_equal(solution_of(fit).problem.series.columns["exposure"], exposure)


def test_polars_and_pandas_need_no_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import datetime, pandas as pd, polars as pl
from dqlm_jax.data.series import build_series
days = pl.Series([datetime.datetime(2021, 3, day) for day in (27, 28, 29)]).dt.replace_time_zone("Europe/Oslo")
series = build_series(pl.LazyFrame({"t": days, "y": [1, None, 3]}))
assert str(series.time[2]) == "2021-03-29 00:00:00+02:00" and len(build_series(pd.Series(series.y))) == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True)


ZONES = {
    "tzutc": tz.tzutc(),
    "tzoffset": tz.tzoffset(None, -12_600),
    "gettz": tz.gettz("America/New_York"),
    "tzfile": tz.tzfile(tz.gettz("Europe/Oslo")._filename),
    "tzlocal": tz.tzlocal(),
    "named_offset": datetime.timezone(datetime.timedelta(hours=1), "CET"),
    "zoneinfo": zoneinfo.ZoneInfo("Asia/Tokyo"),
}
if pd.__version__ < "3" and dateutil.__version__ >= "4":
    # That pandas cannot put times in the zone files of that dateutil, so no series has one.
    ZONES = {name: zone for name, zone in ZONES.items() if not isinstance(zone, tz.tzfile)}


def check_calendars(zone):
    for freq, rows in (("h", False), ("D", False), ("B", False), ("MS", False), ("h", True)):
        times = pd.date_range("2021-03-08", periods=600 if freq == "h" else 40, freq=freq, tz=zone)
        y, shown = pd.Series(1.0, times), list(map(str, times))
        past = build_series(y[:-6] if rows else y[:-6].drop(times[5]), equal_steps=rows)
        whole = past.followed_by(later_series(past, y[-6:-3], None, {}))
        assert isinstance(whole.time, pd.DatetimeIndex) and list(map(str, whole.time)) == shown[:-3]
        assert list(map(str, future_series(whole, 3, None, {}).time)) == shown[-3:]


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_any_zone_in_every_calendar_and_in_saved_fits(tmp_path, zone):
    check_calendars(zone)
    days = pd.date_range("2021-02-25", periods=34, tz=zone)
    y = DATA["y"].set_axis(days)
    dq.fit(y[:30], LEVEL, **NORMAL).save(tmp_path / "fit.nc")
    forecast = dq.load(tmp_path / "fit.nc").update(y[30:32]).forecast(2)
    panel = dq.fit_panel(y[:32].to_frame(), LEVEL, horizon=2, out=tmp_path / "panel", **NORMAL).forecast()
    assert list(map(str, forecast["time"])) == list(map(str, days[32:])) == list(map(str, panel["time"]))


def test_pytz_zones():
    for zone in (pytz.timezone("Europe/Oslo"), pytz.FixedOffset(90), pytz.utc):
        check_calendars(zone)


def test_the_local_zone_is_saved_by_its_name(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "Europe/Oslo")
            time.tzset()
            y = pd.Series(1.0, pd.date_range("2021-03-20", periods=20, tz=tz.tzlocal()))
            assert build_series(y).calendar.zone == "Europe/Oslo"
    finally:
        time.tzset()


def test_masked_values_are_missing_in_tables():
    masked = np.ma.masked_values([[1, 2], [-9999, 4], [5, 6]], -9999)
    expected = np.array([[1, 2], [np.nan, 4], [5, 6]])
    records = np.genfromtxt(io.StringIO("a,b\n1,2\n,4\n5,6"), delimiter=",", names=True, dtype=int, usemask=True)
    for X in (masked, list(masked), {"a": masked[:, 0], "b": masked[:, 1]}, records):
        np.testing.assert_array_equal(as_frame(X), expected)
    for y in (masked[:, 0], list(masked[:, 0])):
        np.testing.assert_array_equal(as_series(y), expected[:, 0])
    for values in (masked, xr.DataArray(masked), pd.DataFrame(expected).astype("Int64"), [[1, 2], [pd.NA, 4], [5, 6]]):
        np.testing.assert_array_equal(as_numbers(values, "y"), expected)
    with pytest.raises(dq.InputError, match="'heat' of X has no value at 1"):
        dq.fit([1, 2, 3], SLOPES, X={"heat": masked[:, 0], "price": masked[:, 1]}, **NORMAL)
    with pytest.raises(dq.InputError, match="'exposure' of X has no value at 1"):
        dq.fit([1, 2, 3], LEVEL, likelihood="poisson", exposure=masked[:, 0])


def test_masked_values_are_missing_in_panels_and_joint_fits():
    holes = DATA.mask(DATA > 1.2).to_numpy()
    masked = np.ma.masked_values(np.nan_to_num(holes, nan=-9999), -9999)
    for call in (dq.fit_panel, dq.fit_hierarchy):
        assert_same(call(masked, LEVEL, **NORMAL).smoothed(), call(holes, LEVEL, **NORMAL).smoothed())


@pytest.mark.parametrize("kind", ["pandas", "arrow", "text", "two", "periods"])
def test_a_column_of_dates_is_the_clock_whatever_the_row_labels(kind):
    data, needs = DATA.tz_localize(None), {"heat": True}
    table = data.reset_index().sample(frac=1, random_state=0)
    table = {
        "pandas": table,
        "arrow": pa.Table.from_pandas(table),
        "text": table.astype({"time": str}),
        "two": table.assign(released=table["time"] + pd.Timedelta(days=40)),
        "periods": table.assign(time=table["time"].dt.to_period("D")),
    }[kind]
    whole, past = (build_series(y, table, needs) for y in (data["y"], data["y"][:30]))
    np.testing.assert_array_equal(whole.columns["heat"], data["heat"])
    for later in (future_series(past, 4, table, needs), later_series(past, data["y"][30:], table, needs)):
        np.testing.assert_array_equal(later.columns["heat"], data["heat"][30:])
    if kind == "pandas":
        np.testing.assert_array_equal(build_series(table[["time", "y"]]).y, data["y"])


def test_numbered_times_keep_their_index_beside_a_column_of_dates():
    table = DATA.reset_index().set_axis(range(1990, 2024))
    np.testing.assert_array_equal(build_series(table["y"], table[::-1], {"heat": True}).columns["heat"], DATA["heat"])


def test_arrow_keeps_periods():
    table = DATA[["y"]].set_axis(pd.period_range("2015-01", periods=34, freq="M"))
    assert build_series(pa.Table.from_pandas(table)).time.equals(table.index.to_timestamp())
