"""Opening hours, and the clocks that seasons follow."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, grid
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.data.series import build_series, future_series

HOURS = pd.date_range("2023-02-20", periods=24 * 56, freq="h", tz="Europe/Berlin")
"""The clock changes on the 35th day."""
OPEN = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)]
SHOP = OPEN[(OPEN.day_of_week < 5) | ((OPEN.day_of_week == 5) & (OPEN.hour < 13))]
STILL = {"discount": 1}


def peaked(time, seed=0, sd=0.2):
    shape = 10 + 4 * np.exp(2 * (np.cos(2 * np.pi * (np.asarray(time.hour) - 11) / 24) - 1)) + 3 * (time.hour == 11)
    return pd.Series(shape + sd * np.random.default_rng(seed).normal(size=len(time)), time), shape


@given(
    st.sets(st.integers(0, 47), min_size=2, max_size=30),
    st.sets(st.integers(0, 6), min_size=1),
    st.sampled_from([None, "America/New_York"]),
    st.integers(0, 20),
)
def test_any_weekly_pattern_of_times_is_continued(halves, days, zone, skipped):
    every = pd.date_range("2023-02-06", periods=48 * 7 * 14, freq="30min")
    own = every[np.isin(2 * every.hour + every.minute // 30, [8 + half % 40 for half in halves | {0, 3}])]
    own = own[own.day_of_week.isin(days)].tz_localize(zone)[skipped % 3 :]
    past = build_series(pd.Series(1.0, own[: len(own) // 2]))
    assert not np.isnan(past.y).any()
    assert future_series(past, len(own) - len(past), None, {}).time.equals(own[len(past) :])


def test_missing_values_are_not_taken_for_closed_hours():
    rng = np.random.default_rng(0)
    for share in (0.02, 0.2, 0.5):
        for weeks in (1, 2, 3, 8):
            kept = HOURS[: 168 * weeks][rng.random(168 * weeks) > share]
            assert str(build_series(pd.Series(1.0, kept)).calendar) == "hourly"
    holed = build_series(pd.Series(1.0, SHOP.delete([*range(50, 58), 100, 200])))
    assert holed.time.equals(SHOP) and np.isnan(holed.y).sum() == 10


@pytest.mark.parametrize("period", ["day", 24, 8, None])
def test_a_shop_is_forecast_only_while_it_is_open(period, tmp_path):
    """A program written for a calendar of all the hours says 24."""
    (y, shape), count = peaked(SHOP), len(SHOP) - 30
    model = period and dq.Trend(1, **STILL) + dq.Seasonal(period, **STILL)
    dq.fit(y[:count], model, quantiles=0.5).save(tmp_path / "shop.nc")
    fit = dq.load(tmp_path / "shop.nc")
    assert "44 times a week, Mon to Sat, from 09:00 to 16:00" in repr(fit)
    assert pd.DatetimeIndex(fit.forecast(30)["time"]).equals(SHOP[count:])
    assert np.abs(fit.update(y[count : count + 7]).forecast(23)["mean"] - shape[count + 7 :]).max() < 0.5
    with pytest.raises(dq.InputError, match="not on the calendar"):
        fit.update(pd.Series(1.0, [SHOP[-1] + pd.Timedelta(hours=8)]))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (None, {"target": "threshold"}),
        (dq.Trend(1, **STILL) + dq.Seasonal(24, **STILL), {}),
        (dq.Trend(1, **STILL) + dq.Seasonal("day", form="free", **STILL), {"likelihood": "normal"}),
        (dq.Trend(1, **STILL) + dq.Seasonal(24, **STILL) + dq.Memory(**STILL), {}),
    ],
)
def test_the_daily_shape_follows_the_local_clock(model, options):
    (y, shape), count = peaked(HOURS), 24 * 33
    fit = dq.fit(y[:count], model, quantiles=0.5, **options)
    assert np.abs(fit.forecast(96)["mean"] - shape[count : count + 96]).max() < 0.5
    assert np.abs(fit.update(y[count:-48]).forecast(48)["mean"] - shape[-48:]).max() < 0.5


@pytest.mark.parametrize("time", [OPEN[OPEN.day_of_week < 5], pd.date_range("2023", periods=320, freq="3h")])
def test_a_short_week_does_not_hide_the_day(time):
    y, shape = peaked(time)
    fit = dq.fit(y, quantiles=0.5)
    assert "seasonal_8" in fit.model.names and np.abs(fit.smoothed()["mean"] - shape).mean() < 0.1


def test_a_season_on_the_local_clock_is_least_squares_on_the_hour():
    y = peaked(HOURS)[0]
    fit = dq.fit(y, dq.Trend(1, **STILL) + dq.Seasonal(24, **STILL), likelihood="normal")
    np.testing.assert_allclose(fit.smoothed()["mean"], y.groupby(y.index.hour).transform("mean"), atol=1e-3)
    even = dq.Trend(1, **STILL) + dq.Seasonal(24, clock="elapsed", **STILL)
    by_utc = y.groupby(y.index.tz_convert("UTC").hour).transform("mean")
    np.testing.assert_allclose(dq.fit(y, even, likelihood="normal").smoothed()["mean"], by_utc, atol=1e-3)


def test_the_weather_keeps_to_the_sun():
    y, shape = peaked(HOURS.tz_convert("UTC"))
    fit = dq.fit(y.tz_convert("Europe/Berlin")[:-24], quantiles=0.5)
    assert "clock='elapsed'" in repr(fit.model) and np.abs(fit.forecast(24)["mean"] - shape[-24:]).max() < 0.5


def test_a_named_year_gives_each_date_one_value_in_every_year():
    days = pd.date_range("2011-01-01", "2020-12-31")
    y = pd.Series(
        np.sin(np.arange(len(days)) * 2 * np.pi / 365.25) + np.random.default_rng(0).normal(size=len(days)), days
    )
    fit = dq.fit(y, dq.Trend(1, **STILL) + dq.Seasonal("year", 3, **STILL), likelihood="normal")
    path = fit.smoothed().set_index("time")["mean"]
    assert path.groupby([days.month, days.day]).agg(np.ptp).max() < 1e-9
    assert "seasonal_year" in set(fit.components()["component"])
    with pytest.raises(dq.InputError, match="daily, and has no season of a day"):
        dq.fit(y, dq.Seasonal("day"))
    with pytest.raises(dq.InputError, match="Give it dates"):
        dq.fit(y.to_numpy(), dq.Seasonal("week"))


def test_a_date_that_stands_out_every_year_is_forecast_and_a_one_off_is_not():
    days = pd.date_range("2016-01-01", "2020-12-31")
    y = pd.Series(
        100 + np.random.default_rng(0).normal(size=len(days)) - 20 * (days.strftime("%m-%d") == "12-25"), days
    )
    y["2019-12-20"] += 50
    ahead = dq.fit(y[:"2020-12-15"], quantiles=0.5).forecast(16).set_index("time")["mean"]
    assert abs(ahead["2020-12-25"] - 80) < 2 and np.abs(ahead.drop("2020-12-25") - 100).max() < 1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (None, {"target": "threshold"}),
        (dq.Trend(1, **STILL) + dq.Seasonal("day", **STILL) + dq.Profile("day", when="weekend", **STILL), {}),
    ],
)
def test_weekends_have_a_daily_shape_of_their_own(model, options):
    time = HOURS.tz_convert("UTC")
    y, shape = peaked(time)
    change = (time.day_of_week >= 5) * (-1 - 3 * (time.hour == 11))
    fit = dq.fit((y + change)[:-72], model, quantiles=0.5, **options)
    assert np.abs(grid(fit.forecast(72))[0] - (shape + change)[-72:]).max() < 0.6


def test_an_update_across_a_clock_change_is_a_fit_of_the_whole():
    y, model = (
        peaked(HOURS)[0],
        dq.Trend(1, sd=0.01, prior_mean=10, prior_cov=9) + dq.Seasonal(24, 3, sd=0.01, prior_cov=4),
    )
    whole, first = (dq.fit(each, model, likelihood="normal", scale=1.0) for each in (y, y[:500]))
    assert_same(first.update(y[500:]).forecast(30), whole.forecast(30), atol=1e-7)
