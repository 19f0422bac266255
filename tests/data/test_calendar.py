import numpy as np
import pandas as pd
import pytest
from cases import WALK, Y, assert_same, with_values
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.data.series import build_series, future_series


def test_absent_dates_are_missing_values():
    fit = dq.fit(Y.drop(Y.index[30:50]), WALK)
    assert_same(fit.smoothed(), dq.fit(with_values(Y, slice(30, 50), np.nan), WALK).smoothed())


def no_leap_days(*arguments):
    days = pd.date_range(*arguments)
    return days[~((days.month == 2) & (days.day == 29))]


CALENDARS = {
    "business days": (
        pd.bdate_range("2021-11-01", "2022-01-14").drop(pd.to_datetime(["2021-11-25", "2021-12-24"])),
        ["2022-01-17", "2022-01-18"],
    ),
    "daily without 29 February": (no_leap_days("2015-06-01", "2020-02-27"), ["2020-02-28", "2020-03-01"]),
    "monthly": (pd.date_range("2019-01-31", periods=12, freq="ME"), ["2020-01-31", "2020-02-29"]),
    "quarterly": (pd.period_range("2018Q1", periods=8, freq="Q"), ["2020-01-01", "2020-04-01"]),
    "yearly": (pd.date_range("2000-07-01", periods=9, freq="YS-JUL"), ["2009-07-01", "2010-07-01"]),
    "weekly": (pd.date_range("2020-01-05", periods=9, freq="W"), ["2020-03-08", "2020-03-15"]),
    "steps of 1": (pd.Index([1990, 1991, 1993, 1994]), [1995, 1996]),
    "steps of 0.25": (pd.Index([0.0, 0.25, 0.75, 1.0]), [1.25, 1.5]),
    "hourly": (
        pd.date_range("2021-03-27", "2021-10-31 00:00", freq="h", tz="Europe/London"),
        ["2021-10-31 00:00Z", "2021-10-31 01:00Z"],
    ),
    "daily": (
        pd.date_range("2021-03-01", "2021-10-30", tz="Europe/London"),
        ["2021-10-30 23:00Z", "2021-11-01 00:00Z"],
    ),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars_are_recognised_and_continued(name):
    index, expected = CALENDARS[name]
    series = build_series(pd.Series(1.0, index))
    assert str(series.calendar) == name
    assert future_series(series, 2, None, {}).time.tolist() == [
        pd.Timestamp(t) if isinstance(t, str) else t for t in expected
    ]


@given(
    st.sampled_from(["D", "B", "h", "15min", "W-WED", "MS", "ME", "BME", "BMS", "QE", "YS"]),
    st.integers(0, 3000),
    st.sets(st.integers(3, 36), max_size=3),
)
def test_any_pandas_frequency_survives_gaps(freq, day, gaps):
    index = pd.date_range(pd.Timestamp("1995-01-01") + pd.Timedelta(days=day), periods=43, freq=freq)
    series = build_series(pd.Series(1.0, index[:40].delete(list(gaps))))
    assert series.time.append(future_series(series, 3, None, {}).time).equals(index)


def test_repeated_and_irregular_times():
    with pytest.raises(dq.InputError, match=r"2020-01-04 is repeated. Aggregate.*equal_steps"):
        dq.fit(pd.concat([Y, Y[3:4]]), WALK)
    irregular = Y.set_axis(Y.index[0] + pd.to_timedelta(np.random.default_rng(0).exponential(size=120).cumsum(), "D"))
    with pytest.raises(dq.InputError, match=r"no regular calendar.*Aggregate.*equal_steps"):
        dq.fit(irregular, WALK)
    fit = dq.fit(irregular, WALK, equal_steps=True)
    np.testing.assert_allclose(fit.smoothed()["mean"], dq.fit(Y, WALK).smoothed()["mean"])
    assert fit.forecast(1)["time"][0] > irregular.index[-1]


def test_three_days_with_a_lunch_break_have_their_nights_closed_too():
    hours = pd.date_range("2023-03-06", periods=72, freq="h")
    series = build_series(pd.Series(1.0, hours[hours.hour.isin([9, 10, 11, 13, 14])]))
    assert len(series) == 15 and future_series(series, 1, None, {}).time[0] == pd.Timestamp("2023-03-09 09:00")
