import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import Y, assert_same, grid
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

import dqlm_jax as dq
from dqlm_jax.data.series import build_series

DAYS = pd.date_range("2019-01-01", "2023-12-31")
FAIRS = ["2020-01-20", "2020-02-14", "2020-03-09", "2020-04-02", "2020-05-04"]
YEAR = pd.date_range("2020-01-01", "2020-12-31")
ON = YEAR.isin(pd.to_datetime(FAIRS))


def terms(holidays, time):
    series = build_series(pd.Series(0.0, time))
    (part,) = holidays.resolved(series)
    return pd.DataFrame(part.loadings(part.timed(series)), time, part.states)


def dates(column):
    return column.index[column != 0].strftime("%Y-%m-%d").tolist()


def test_moving_and_observed_holidays_fall_on_their_days():
    us = terms(dq.Holidays("US"), DAYS)
    assert dates(us["Thanksgiving Day"]) == ["2019-11-28", "2020-11-26", "2021-11-25", "2022-11-24", "2023-11-23"]
    assert dates(us["Independence Day observed"]) == ["2020-07-03", "2021-07-05"]
    assert dates(us["Independence Day on a weekend"]) == ["2020-07-04", "2021-07-04"]
    assert dates(us["Independence Day +1"])[1:3] == ["2020-07-05", "2021-07-06"]
    assert us.loc["2021-12-31", ["any", "any observed", "New Year's Day"]].eq(1).all()
    assert "2019-07-05" in dates(us["any bridge day"]) and us["any"].max() == 1
    bavaria, berlin = (terms(dq.Holidays(place), DAYS) for place in ("DE-BY", "germany-be"))
    assert dates(bavaria["Good Friday"])[:2] == ["2019-04-19", "2020-04-10"]
    assert "Epiphany" in bavaria and "Epiphany" not in berlin


def test_names_do_not_depend_on_the_language_of_the_machine(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "fr")
    assert "Christmas Day" in terms(dq.Holidays("BE"), DAYS)


def test_hours_business_days_and_weeks_take_the_holidays_of_their_own_days():
    hours = terms(dq.Holidays("US"), pd.date_range("2021-07-01", "2021-09-30", freq="h", tz="America/Los_Angeles"))
    assert dates(hours["Labor Day"]) == ["2021-09-06"] * 24 and "daily cos_1" in hours
    working = terms(dq.Holidays("NYSE"), pd.bdate_range("2021-01-01", "2021-12-31"))
    assert dates(working["Labor Day -1"]) == ["2021-09-03"]
    for freq, label in (("W-SUN", "2021-11-28"), ("W-MON", "2021-11-22")):
        weeks = terms(dq.Holidays("US"), pd.date_range("2021-01-01", "2021-12-31", freq=freq))
        assert dates(weeks["Thanksgiving Day"]) == [label]


@given(st.sampled_from(["h", "D", "B", "W", "MS", "QE"]), st.integers(1, 59))
def test_the_terms_of_later_rows_are_those_of_the_whole_series(freq, cut):
    whole = build_series(pd.Series(0.0, pd.date_range("2020-12-23", periods=60, freq=freq)))
    (part,) = dq.Holidays("GB-ENG", after=2).resolved(whole)
    np.testing.assert_allclose(
        part.loadings(part.timed(whole[cut:])), part.loadings(part.timed(whole))[cut:], atol=1e-6
    )


def test_months_get_trading_days_and_easter():
    months = pd.date_range("2005-01-01", "2024-12-01", freq="MS")
    working = np.busday_count(months.to_numpy("M8[D]"), (months + pd.offsets.MonthBegin()).to_numpy("M8[D]"))
    in_march = np.isin(months.year, [2005, 2008, 2013, 2016, 2024]) * ((months.month == 3) * 1.0 - (months.month == 4))
    early = np.isin(months.year, [2007, 2010, 2012, 2015, 2018, 2021])
    mean = 100 + 5 * np.sin(months.month) + 2.0 * working + 8 * in_march
    y = pd.Series(mean + 0.3 * np.random.default_rng(0).normal(size=len(months)), months).mask(early)
    fit = dq.fit(y[:"2023"], holidays="US", quantiles=0.5)
    assert np.abs(fit.forecast(12)["mean"].to_numpy() - mean[-12:]).max() < 1.5
    assert abs(fit.effects().set_index("effect").loc["Easter", "mean"] - 8) < 1.5


@pytest.mark.parametrize(
    "source",
    [
        {"fair": FAIRS},
        dict.fromkeys(map(datetime.date.fromisoformat, FAIRS), "fair"),
        pd.Series("fair", pd.to_datetime(FAIRS)),
        pd.DataFrame({"holiday": "fair", "ds": pd.to_datetime(FAIRS), "lower_window": -1, "upper_window": 1}),
        pd.DataFrame({"What": "fair", "When": FAIRS}),
        pd.DataFrame({"name": "fair"}, pd.to_datetime(FAIRS)),
        [(date, "fair") for date in FAIRS],
        {"date": FAIRS, "event": ["fair"] * 5},
        pd.DataFrame({"date": YEAR, "fair": ON}),
        pd.DataFrame({"fair": ON * 1, "size": np.arange(len(ON))}, YEAR),
        *(pd.Series(np.where(ON, "fair", blank), YEAR) for blank in (None, "", "none")),
    ],
)
def test_a_table_of_events_in_any_form(source):
    found = terms(dq.Holidays(source), Y.index)
    assert dates(found["fair"]) == FAIRS[:4] and dates(found["fair -1"])[0] == "2020-01-19"


def test_an_event_may_last_for_days():
    found = terms(
        dq.Holidays(pd.DataFrame({"name": ["sale", "day"], "Start": FAIRS[:2], "End": ["2020-01-22", None]})), YEAR
    )
    assert dates(found["sale"]) == ["2020-01-20", "2020-01-21", "2020-01-22"] and dates(found["sale +1"]) == [
        "2020-01-23"
    ]
    assert dates(found["day"]) == [FAIRS[1]]


def test_a_calendar_of_the_package_stands_for_its_place():
    import holidays

    assert repr(dq.Holidays(holidays.DE(subdiv="BY", years=2020))) == "Holidays('DE-BY')"


@pytest.mark.parametrize("seed", [2, 3])
def test_a_shop_that_closes_on_holidays_sells_as_usual_on_other_days(seed):
    days = pd.date_range("2021-01-01", "2022-01-04")
    shut = (terms(dq.Holidays("US"), days)["any"] > 0) | (days.day_of_week == 6)
    y = np.random.default_rng(seed).poisson(200, len(days)) * ~shut * 1.0
    fit, p = dq.fit(y[:-20], holidays="US"), np.array([[0.1], [0.5], [0.9]])
    ahead, true = grid(fit.forecast(20)), poisson.ppf(p, 200)
    # The sample quantile of one weekday's 48 values has this sd.
    error = np.sqrt(p * (1 - p) / 48) / poisson.pmf(true, 200)
    assert (np.abs(ahead[:, ~shut[-20:]] - true) < 4 * error).all() and not ahead[:2, shut[-20:]].any()
    assert fit.summary()["coverage"][0] == 0.1


def test_a_holiday_cancels_a_sharp_working_day():
    hours = pd.date_range("2023-11-01", "2023-12-25 23:00", freq="h")
    working = (
        (hours.day_of_week < 5) & (terms(dq.Holidays("US"), hours)["any"] == 0) & (hours.hour >= 8) & (hours.hour < 18)
    )
    y = 50 + 20 * working + np.random.default_rng(0).normal(size=len(hours))
    assert np.abs(dq.fit(y[:-48], holidays="US", quantiles=0.5).forecast(48)["mean"] - 50).max() < 5


def test_each_event_may_have_its_own_days():
    table = pd.DataFrame({"name": ["sale", "strike"], "date": FAIRS[:2], "before": [0, None], "after": [3, 0]})
    found = terms(dq.Holidays(table, before=2), Y.index)
    assert {name for name in found if name[0] == "s" and "weekend" not in name} == {
        *("sale", "sale +1", "sale +2", "sale +3", "strike", "strike -1", "strike -2")
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dq.Holidays("Germny"), "mean 'Germany'"),
        (lambda: dq.Holidays("DE-Bayer"), "region of DE"),
        (lambda: dq.Holidays("US", categories="bank"), "category"),
        (lambda: dq.Holidays("US", before=-1), "days before"),
        (lambda: dq.Holidays(3), "a table of events"),
        (lambda: dq.Holidays([]), "empty"),
        (lambda: dq.Holidays(["US", "CA"]), r"Holidays\('US'\) \+ Holidays\('CA'\)"),
        (lambda: dq.Holidays(pd.Series(False, YEAR)), "No row"),
        (lambda: dq.Holidays(pd.DataFrame({"name": ["a"], "size": [1]})), "no column of dates"),
        (lambda: dq.Holidays({"fair": ["2020-01-01", "soon"]}), "soon"),
        (lambda: dq.fit(Y.to_numpy(), holidays="US"), "need a series with dates"),
        (lambda: dq.fit(Y.set_axis(pd.date_range("1900", periods=120, freq="YS")), holidays="US"), "yearly"),
    ],
)
def test_bad_holidays_name_their_cause(make, message):
    with pytest.raises(dq.InputError, match=message):
        make()


def with_fairs(size=6.0):
    return Y + size * Y.index.isin(pd.to_datetime(FAIRS))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (None, {"target": "threshold"}),
        (dq.Trend(1, sd=0.1), {}),
        (dq.Trend(1, sd=0.1), {"likelihood": "exal"}),
        (dq.Trend(1), {"likelihood": "normal"}),
        (dq.Trend(1, sd=0.1), {"likelihood": "student", "method": "filter"}),
        (dq.Trend(1, sd=0.01), {"likelihood": "gamma"}),
    ],
)
def test_an_event_is_forecast_without_x_and_after_saving(model, options, tmp_path):
    fit = dq.fit(with_fairs(), model, holidays={"fair": FAIRS}, quantiles=0.5, **options)
    ahead = fit.forecast(8)
    assert 4 < ahead["mean"][4] - ahead["mean"][0] < 8 and "holidays" in set(fit.components()["component"])
    fit.save(tmp_path / "fit.nc")
    for copy in (dq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_same(copy.forecast(8), ahead)


def test_the_effect_of_a_day_that_is_always_on_a_weekend_is_its_whole_effect():
    sundays, tuesdays = (pd.date_range("2020-01-01", "2021-12-31", freq=f"4W-{day}") for day in ("SUN", "TUE"))
    days = pd.date_range("2020-01-01", "2021-12-31")
    y = pd.Series(
        2 * days.isin(sundays) + 9 * days.isin(tuesdays) + np.random.default_rng(0).normal(size=len(days)), days
    )
    fit = dq.fit(y, dq.Trend(1, discount=1), likelihood="normal", holidays={"market": sundays, "fair": tuesdays})
    shown, path = fit.effects().set_index("effect")["mean"], fit.components().query("component == 'holidays'")
    np.testing.assert_allclose(
        shown[["market", "fair"]], path.set_index("time")["mean"][[sundays[3], tuesdays[3]]], atol=0.01
    )


def test_counts_take_events_too():
    rate = 20 * np.where(Y.index.isin(pd.to_datetime(FAIRS)), 3, 1)
    counts = pd.Series(np.random.default_rng(0).poisson(rate), Y.index)
    fair = dq.fit(counts, likelihood="poisson", holidays={"fair": FAIRS}).effects().set_index("effect").loc["fair"]
    assert fair["lower"] < np.log(3) < fair["upper"] and fair["sd"] < 0.15


def test_a_holiday_that_has_not_been_seen_gets_what_the_others_share():
    days = pd.date_range("2019-01-01", "2021-06-10")
    y = pd.Series(100 - 20 * terms(dq.Holidays("US"), days)["any"] + np.random.default_rng(0).normal(size=len(days)))
    ahead = grid(dq.fit(y, holidays="US", quantiles=0.5).forecast(10))[0]
    assert np.abs(ahead - np.where(np.isin(np.arange(11, 21), [18, 19]), 80, 100)).max() < 3


def test_a_forecast_says_when_its_events_are_unknown_or_have_run_out():
    with pytest.warns(dq.FitWarning, match="table of events ends at 2020-05-04"):
        dq.fit(with_fairs(), holidays={"fair": FAIRS}).forecast(60)
    with pytest.warns(dq.FitWarning, match="No value has been seen on a date"):
        dq.fit(Y, holidays=["2020-05-04"]).forecast(8)
    with pytest.warns(dq.FitWarning, match="so it does nothing"):
        dq.fit(Y, holidays="1990-01-01")


def test_the_other_front_doors_take_events():
    y, events = with_fairs(), {"holidays": {"fair": FAIRS}}
    wide = pd.DataFrame({"a": y, "b": y + 3})
    panel = dq.fit_panel(wide, horizon=8, **events).forecast()
    np.testing.assert_allclose(panel["mean"][:24], dq.fit(y, **events).forecast(8)["mean"])
    joint = dq.fit_hierarchy(wide.assign(b=Y[::-1].to_numpy() + y - Y), quantiles=0.5, **events).forecast(8)["mean"]
    assert 4 < joint[4] - joint[0] < 8
    tests = [dq.backtest(y, start=60, **own) for own in (events, {})]
    scores = [each.scores.query("model == 'dqlm'")["check_loss"].sum() for each in tests]
    told, blind = (each.forecasts.query("model == 'dqlm' and quantile == 0.5").set_index("time") for each in tests)
    # From the two fairs that have been seen, this lift has an sd of 0.94 over 30 simulated series.
    assert scores[0] < scores[1] and (np.abs((told["forecast"] - blind["forecast"])[FAIRS[2:4]] - 6) < 3 * 0.94).all()
    assert dq.changepoints(Y - Y.rolling(9, 1, center=True).mean() + y - Y, **events).probability.max() < 0.5
    model = dq.Trend(1, sd=0) + dq.Holidays(events["holidays"], before=0, after=0, prior_mean=2, prior_cov=0)
    assert dates(dq.simulate(model, 120, X=pd.DataFrame(index=Y.index))["signal"].set_axis(Y.index)) == FAIRS[:4]
