"""Made-up files of the kinds that agencies publish, each from the command and from Python."""

import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
import xarray as xr
from cases import warns_if

import dqlm_jax as dq
from dqlm_jax.base.spelling import as_flag
from dqlm_jax.cli import outputs

FILES = Path(__file__).with_name("files")
QUICK = ["--model", "Trend(1, sd=1)", "--quantiles", 0.5, "--method", "filter", "--set", "scale=1"]
OPTIONS = {"model": dq.Trend(1, sd=1), "quantiles": 0.5, "method": "filter", "scale": 1}
BERLIN = {"timezone": "Europe/Berlin"}


class Case(NamedTuple):
    column: str | None
    first: str
    last: str
    calendar: str
    count: int
    mean: float
    options: dict = {}  # noqa: RUF012
    note: str = ""


ISO, DAYS = ("2020-01-06", "2021-11-29", "weekly", 100), ("2023-01-01", "2023-04-10", "daily", 100)
WINTER, MONTHS = ("2022-11-01", "2023-02-08", "daily", 100), ("2017-01-01", "2022-12-01", "monthly", 72)
EPOCH = ("2023-04-01 00:00:00+00:00", "2023-04-05 23:00:00+00:00", "hourly", 120)
SHORT_YEAR = ("2001-01-01", "2001-04-30", "daily in a 360-day year", 120)
CASES = {
    "week_codes.csv": Case("cases", *ISO, 192.570, note="ISO weeks"),
    "year_week.csv": Case("CASES", *ISO, 198.090, note="ISO weeks"),
    "stamp_yyyymmddhh.csv": Case("temp", "2023-03-10", "2023-03-14 23:00", "hourly", 120, 24.853),
    "buoy.txt": Case("WVHT", "2023-05-29 00:50", "2023-06-02 23:50", "hourly", 115, 1.922, note="5 flags"),
    "river_gauge.txt": Case("flow", "2022-11-01", "2023-02-28", "daily", 109, 121.725, note="11 flags (Ice, Eqp)"),
    "logger_four_headers.dat": Case("AirTC_Avg", "2023-06-01", "2023-06-03 11:30", "every 00:30:00", 117, 15.791),
    "split_yr_mo_dy.csv": Case("temp", *WINTER, 18.940),
    "split_date_time_dots.csv": Case(
        "temp", "2023-01-10", "2023-01-14 23:00", "hourly", 120, 22.089, {"dayfirst": True}
    ),
    "split_hour_ending.csv": Case(
        "load", "2023-01-10 01:00", "2023-01-15", "hourly", 120, 892.508, {"time": "date,hour_ending"}, "their ends"
    ),
    "split_year_doy.csv": Case("temp", *WINTER, 21.407, {"time": "year,doy"}),
    "split_year_qtr.csv": Case("output", "2004-01-01", "2023-10-01", "quarterly", 80, 99.710, {"time": "Year,Qtr"}),
    "years_by_months.csv": Case(None, "1961-01-01", "2020-12-01", "monthly", 720, 10.041, note="left out 'Annual'"),
    "clock_autumn.csv": Case(
        "load", "2023-10-27 00:00:00+02:00", "2023-10-31 22:00:00+01:00", "hourly", 120, 884.925, BERLIN
    ),
    "clock_spring.csv": Case(
        "load", "2023-03-24 00:00:00+01:00", "2023-03-29 00:00:00+02:00", "hourly", 120, 867.133, BERLIN
    ),
    "two_digit_1968.csv": Case("sales", "1964-01-01", "1973-12-01", "monthly", 120, 94.068, note="1964 to 1973"),
    "two_digit_1999.csv": Case("yield", "1950", "2019", "steps of 1", 70, 50.771, note="1950 to 2019"),
    "epoch_seconds.csv": Case("temp", *EPOCH, 18.503, note="are seconds since 1970"),
    "epoch_milliseconds.csv": Case("temp", *EPOCH, 20.828, note="milliseconds since 1970"),
    "excel_serial_days.csv": Case("sales", *DAYS, 102.979, note="spreadsheet"),
    "total_row_after_label.csv": Case("units", *MONTHS, 303.778, note="line 74 as totals"),
    "total_row_with_id.csv": Case("units", *MONTHS, 325.111, note="line 74 as totals"),
    "dekads.csv": Case("rain", "2020-01-01", "2022-12-21", "3 a month", 108, 31.559),
    "twice_a_month.csv": Case("pay", "2020-01-01", "2023-12-15", "2 a month", 96, 512.369),
    "calendar_360_day.csv": Case("tas", *SHORT_YEAR, 278.362, note="360_day"),
    "calendar_360_day.nc": Case("tas", *SHORT_YEAR, 274.000),
    "calendar_all_leap.nc": Case("tas", "2001-01-01", "2001-04-29", "daily in a 366-day year", 120, 281.664),
    "calendar_noleap.nc": Case("tas", "2003-10-29", "2004-02-25", "daily in a 365-day year", 120, 282.585),
    "time_bounds.nc": Case("tas", "2001-01-01 12:00", "2001-04-30 12:00", "daily", 120, 278.674),
    "fill_minus_200.csv": Case(
        "no2", "2023-02-01", "2023-02-05 23:00", "hourly", 111, 43.505, {"na_values": [-200]}, "9 codes"
    ),
    "detection_limit.csv": Case(
        "nitrate", "2021-01-04", "2022-11-28", "weekly", 90, 1.770, {"censored": "missing"}, "10 detection"
    ),
    "trace_rain.csv": Case("rain", "2023-01-01", "2023-04-30", "daily", 120, 2.291, note="18 traces (T), taken as 0"),
    "transactions.csv": Case(
        "amount", "2023-03-01", "2023-03-30", "daily", 30, 104.801, {"resample": "D", "aggregate": "sum"}
    ),
    "jittered_logger.csv": Case(
        "temp", "2023-06-01 08:00", "2023-06-02 03:50", "every 00:10:00", 120, 19.642, note="4 seconds"
    ),
    "shop_hours.csv": Case("visitors", "2023-03-06 09:00", "2023-03-19 17:00", "63 times a week", 126, 30.175),
    "code_page_1250.csv": Case("průtok", *DAYS, 21.309, note="cp1250"),
    "code_page_1251.csv": Case("расход", *DAYS, 18.540, note="cp1251"),
    "months_german.csv": Case("Umsatz", *MONTHS, 282.944, note="German"),
    "months_french.csv": Case("ventes", *MONTHS, 250.167, note="French"),
}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """They take most of a run's time. The calendars that they must draw are tested with them elsewhere."""
    monkeypatch.setattr(outputs, "_plots", lambda *_: {})


def check(fit, case):
    times = [str(time) for time in fit.y.index[[0, -1]]]
    padded = [text + "0000-00-00 00:00:00"[len(text) :] * (len(text) > 4) for text in (case.first, case.last)]
    assert times == padded
    assert f"({case.calendar}" in repr(fit)
    assert fit.y.count() == case.count and fit.y.mean() == pytest.approx(case.mean, abs=5e-4)


def python_fit(name, column, **options):
    table = dq.read_table(FILES / name, **options)
    return dq.fit(table[column] if column else table, **OPTIONS), table.attrs["read"]


@pytest.mark.parametrize("name", CASES)
def test_the_right_series(dqlm, name):
    case = CASES[name]
    with warns_if(name == "years_by_months.csv", "autocorrelated"):  # it has a season, which this model lacks
        fit, said = python_fit(name, case.column, **case.options)
    check(fit, case)
    flags = [word for option in case.options.items() for word in as_flag(*option).split()]
    printed = dqlm("fit", FILES / name, "--out", "out", *QUICK, *flags, *["--column", case.column] * bool(case.column))
    check(dq.load("out/fit.nc"), case)
    assert case.note in said and case.note in printed.err


@pytest.mark.parametrize("name", ["split_hour_ending.csv", "split_year_doy.csv", "split_year_qtr.csv"])
def test_parts_of_a_time_are_found_unasked(name):
    pd.testing.assert_frame_equal(dq.read_table(FILES / name), dq.read_table(FILES / name, **CASES[name].options))


@pytest.mark.parametrize(
    ("name", "column", "in_python", "as_flags"),
    [
        ("clock_autumn.csv", "load", ["timezone='Europe/Berlin'"], ["--timezone Europe/Berlin"]),
        ("detection_limit.csv", "nitrate", ["detection limit", "censored='half'", "zero"], ["--censored half", "zero"]),
        ("stacked_series.csv", "temp", ["dq.fit_panel(table, id_column='station'"], ["dqlm panel --id station"]),
        ("transactions.csv", "amount", ["resample='D' and aggregate='sum'"], ["--resample D and --aggregate sum"]),
        ("damaged.csv.gz", "flow", ["is damaged"], ["is damaged"]),
    ],
)
def test_a_refusal_names_its_remedy_as_the_interface_spells_it(dqlm, name, column, in_python, as_flags):
    with pytest.raises(dq.InputError) as error:
        python_fit(name, column)
    assert all(part in str(error.value) for part in in_python) and " --" not in str(error.value)
    printed = dqlm("fit", FILES / name, "--column", column, "--out", "out", *QUICK, status=2).err
    (line,) = [line for line in printed.splitlines() if line.startswith("Error")]
    assert all(part in line for part in as_flags) and "dq." not in line and "Traceback" not in printed


@pytest.mark.parametrize(
    ("name", "column", "in_python", "as_flags"),
    [
        ("clock_spring.csv", "load", "timezone='Europe/Berlin'", "--timezone Europe/Berlin"),
        ("fill_minus_200.csv", "no2", r"na_values=\[-200\]", "--na-values=-200"),
    ],
)
def test_a_doubt_is_one_warning(dqlm, name, column, in_python, as_flags):
    with pytest.warns(dq.FitWarning, match=in_python):
        dq.read_table(FILES / name)
    printed = dqlm("fit", FILES / name, "--column", column, "--out", "out", *QUICK).err
    assert sum(line.startswith("Warning") and as_flags in line for line in printed.splitlines()) == 1


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("calendar_noleap.nc", "tas", ["02-26", "02-27", "02-28", "03-01", "03-02", "03-03", "2004-03-04"]),
        ("shop_hours.csv", "visitors", ["2023-03-20 09:00", "10:00", "11:00"]),
    ],
)
def test_a_forecast_keeps_to_the_calendar(dqlm, name, column, expected):
    dqlm("fit", FILES / name, "--column", column, "--horizon", len(expected), "--out", "out", *QUICK)
    fit = python_fit(name, column)[0]
    for times in (pd.read_csv("out/forecast.csv")["time"], fit.forecast(len(expected))["time"]):
        assert all(part in str(time) for part, time in zip(expected, times, strict=True))


def test_a_result_aligns_with_its_input():
    given = xr.load_dataset(FILES / "calendar_noleap.nc")["tas"]
    result = dq.fit(given, **OPTIONS).smoothed().set_index("time")["mean"].to_xarray()
    assert [len(each) for each in xr.align(given, result)] == [120, 120]


@pytest.mark.parametrize(
    ("name", "ids", "column", "series", "ends", "mean"),
    [
        ("panel_two_ids.csv", ["shop", "item"], "units", 4, ["2021-01-01", "2023-06-01"], 93.933),
        ("stacked_series.csv", ["station"], "temp", 3, ["2023-01-01", "2023-02-09"], 20.267),
    ],
)
def test_long_tables(dqlm, name, ids, column, series, ends, mean):
    table = dq.read_table(FILES / name)
    assert table[column].mean() == pytest.approx(mean, abs=5e-4)
    dqlm("panel", FILES / name, "--id", ",".join(ids), "--column", column, "--out", "out", *QUICK)
    own = dq.fit_panel(table, id_column=ids, value_column=column, **OPTIONS).smoothed()
    pd.testing.assert_frame_equal(pd.read_parquet("out/smoothed"), own, check_dtype=False)
    spans = own.groupby(ids)["time"].agg(["min", "max"]).astype(str)
    assert len(own) == 120 and spans.to_numpy().tolist() == [ends] * series


def test_configs_from_notepad(dqlm):
    case = Case("flow", "2023-01-01", "2023-04-30", "daily", 120, 19.078)
    dqlm("run", FILES / "notepad_utf16.toml", "--out", "a")
    check(dq.load("a/fit.nc"), case)
    error = dqlm("run", FILES / "notepad_backslash.toml", "--out", "b", status=2).err
    assert 'forward slashes, which Windows takes too: "../files/notepad_data.csv"' in error
    config = shutil.copytree(FILES, "files") / Path("notepad_backslash.toml")
    config.write_bytes(config.read_bytes().replace(b"\\", b"/"))
    dqlm("run", config, "--out", "b")
    check(dq.load("b/fit.nc"), case)
