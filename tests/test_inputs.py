"""What users bring: awkward series, calendars and models."""

import copy
import pickle
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from cases import SHORT, SHORT_CHAINS, WALK, assert_same, grid, is_finite, walk, warns_if
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.data.series import build_series, future_series

Y = walk()


def with_values(y, rows, value):
    y = y.astype(object if isinstance(value, str) else float)
    y.iloc[rows] = value
    return y


@SHORT_CHAINS
@pytest.mark.parametrize(
    ("model", "options"),
    [(None, {}), (dq.Trend(1, discount=0.9), {})]
    + [(WALK, {"method": method, **SHORT}) for method in ("filter", "isvb", "gibbs", "bayes_linear", "particle")],
)
def test_missing_values_add_nothing_and_widen_the_bands(model, options):
    y = with_values(Y, np.r_[0:5, 40:80, 115:120], np.nan)
    fit = dq.fit(y, model, quantiles=0.5, **options)
    sd = fit.smoothed()["sd"]
    assert is_finite(fit.smoothed()) and is_finite(fit.one_step()) and is_finite(fit.forecast(3))
    assert sd[100] < sd[60] < 3
    ahead = fit.one_step()
    assert np.ptp(ahead["mean"][41:81]) < ahead["sd"][80] and ahead["sd"][80] > ahead["sd"][40]
    for table in (fit.smoothed(), ahead[10:], fit.forecast(3)):
        assert table["mean"].between(*Y.quantile([0.02, 0.98])).all()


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


def test_order_and_container_do_not_matter():
    import polars
    import xarray

    expected = dq.fit(Y, WALK).smoothed()
    dated = (
        Y[::-1],
        Y.sample(frac=1, random_state=0),
        xarray.DataArray(Y.rename_axis("time")),
        Y.set_axis(Y.index.astype(str)),
        polars.DataFrame({"day": Y.index, "v": Y.to_numpy()}),
    )
    for y in dated:
        assert_same(dq.fit(y, WALK).smoothed(), expected, check_dtype=False)
    for y in (
        Y.tolist(),
        Y.to_numpy()[:, None],
        polars.Series(Y.to_numpy()),
        Y.reset_index(drop=True).astype("Float64"),
    ):
        np.testing.assert_allclose(dq.fit(y, WALK).smoothed()["mean"], expected["mean"])


def test_repeated_and_irregular_times():
    with pytest.raises(dq.InputError, match=r"2020-01-04 is repeated. Aggregate.*equal_steps"):
        dq.fit(pd.concat([Y, Y[3:4]]), WALK)
    irregular = Y.set_axis(Y.index[0] + pd.to_timedelta(np.random.default_rng(0).exponential(size=120).cumsum(), "D"))
    with pytest.raises(dq.InputError, match=r"no regular calendar.*Aggregate.*equal_steps"):
        dq.fit(irregular, WALK)
    fit = dq.fit(irregular, WALK, equal_steps=True)
    np.testing.assert_allclose(fit.smoothed()["mean"], dq.fit(Y, WALK).smoothed()["mean"])
    assert fit.forecast(1)["time"][0] > irregular.index[-1]


@SHORT_CHAINS
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (dq.Trend(1, discount=0.9), {"method": "isvb"}),
        (dq.Trend(1, discount=0.9), {"method": "gibbs", **SHORT}),
        (dq.Trend(1), {"likelihood": "normal"}),
    ],
)
def test_units_do_not_matter(model, options):
    expected = dq.fit(Y, model, **options).smoothed()
    for factor, shift in ((1e6, 0), (1e-6, 0), (1, 1e9)):
        table = dq.fit(Y * factor + shift, model, **options).smoothed()
        # Adding 1e9 rounds the data at 1e-7, which is enough to part two chains.
        tolerance = 0.5 if shift and "draws" in options else 1e-3
        assert np.abs(((table["mean"] - shift) / factor - expected["mean"]) / expected["sd"]).max() < tolerance
        np.testing.assert_allclose(table["sd"] / factor, expected["sd"], rtol=tolerance)


RNG = np.random.default_rng(0)
DEGENERATE = {
    "constant": np.full(120, 7.0),
    "zero": np.zeros(120),
    "zeros first": np.r_[np.zeros(70), RNG.gamma(2, 2, 50)],
    "rain": RNG.exponential(5, 120) * (RNG.random(120) < 0.15),
    "ties": RNG.integers(0, 3, 120) * 1.0,
    "line": np.arange(120.0),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("model", [None, dq.Trend(1, discount=0.95)])
def test_degenerate_series_get_sensible_fits(name, model):
    y = DEGENERATE[name]
    with warns_if(name == "line" and model is None, "coverage is off"):
        fit = dq.fit(y, model)
    assert is_finite(fit.smoothed()) and is_finite(fit.forecast(5)) and fit.summary()["converged"].all()
    reach = np.ptp(y) + 0.1
    assert y.min() - reach < fit.smoothed()["mean"].min() and fit.smoothed()["mean"].max() < y.max() + reach
    assert np.median(np.abs(grid(fit.smoothed())[1] - y)) <= np.median(np.abs(np.median(y) - y)) + 0.05 * reach


@pytest.mark.parametrize(("model", "method"), [(None, None), (WALK, "filter"), (WALK, "isvb")])
@pytest.mark.parametrize("row", [0, 60])
def test_one_wild_value_hardly_moves_the_median(model, method, row):
    clean = dq.fit(Y, model, quantiles=0.5, method=method).smoothed()
    with warns_if(method == "isvb", "moved to the edge of the rest"):
        spoilt = dq.fit(with_values(Y, row, 1e9), model, quantiles=0.5, method=method).smoothed()
    assert np.abs(clean["mean"] - spoilt["mean"]).max() < 0.5


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([], {}, "at least 3"),
        ([np.nan] * 9, {}, "0 observed.*at least 3"),
        (Y[:9], {"model": dq.Trend(2) + dq.Seasonal(12)}, "9 observed.*at least 15"),
        (with_values(Y, [7, 9], np.inf), {}, r"infinite value at row 7 \(2020-01-08\)"),
        (with_values(Y, [5, 9], "oops"), {}, r"'oops' at row 5 \(2020-01-06\)"),
        (np.ones((5, 5)), {}, "fit_panel"),
        (Y, {"quantiles": 0}, "between 0 and 1"),
        (Y, {"quantiles": [0.5, 1]}, "between 0 and 1"),
        (Y, {"quantiles": np.nan}, "between 0 and 1"),
        (Y, {"quantiles": 85}, "0.85"),
        (Y, {"method": "gibs"}, "mean 'gibbs'"),
        (Y, {"likelihood": "poison"}, "mean 'poisson'"),
        (Y, {"drawz": 5}, "mean 'draws'"),
        (Y, {"scale": -1}, "scale must be"),
        (Y, {"device": "gpu:7"}, "no device"),
        (Y, {"model": dq.Regression("tmp"), "X": pd.DataFrame({"temp": Y})}, "mean 'temp'"),
        (Y, {"model": dq.Regression("temp")}, "needs 'temp'"),
        (Y, {"model": dq.Trend(discount=0.9), "method": "nuts"}, "joint density"),
        (Y, {"likelihood": "normal", "method": "isvb"}, "works with method"),
        (Y, {"likelihood": "exal", "skewness": 3, "quantiles": 0.85}, r"\(-5.137, 0.2136\)"),
        (Y, {"df": 3}, "applies to likelihood 'student'"),
        (Y - 10, {"transform": "log"}, "positive values"),
    ],
)
def test_bad_input_names_its_cause(y, arguments, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(y, **arguments)


def test_extreme_quantiles_and_fill_values_warn():
    with pytest.warns(dq.FitWarning, match="0.999: Too extreme for 120"):
        extreme = dq.fit(Y, WALK, quantiles=0.999).smoothed()["mean"].to_numpy()
    assert (extreme < Y).sum() <= 1 and extreme.max() < Y.max() + np.ptp(Y)
    with pytest.warns(dq.FitWarning, match="--na-values=-9999"):
        dq.fit(with_values(Y, [4, 50], -9999), WALK)


def test_close_quantiles_never_cross():
    fit = dq.fit(Y[:25], dq.Trend(1), quantiles=[0.48, 0.49, 0.5, 0.51, 0.52])
    for table in (fit.smoothed(), fit.one_step(), fit.forecast(20), fit.update(Y[25:30]).one_step()):
        assert all((np.diff(grid(table, column), axis=0) >= 0).all() for column in ("mean", "lower", "upper"))
    assert (fit.to_arviz(draws=20).posterior["path"].diff("quantile") >= 0).all()


@pytest.mark.parametrize("noise", [{"discount": 0.95}, {}])
def test_collinear_and_empty_regressors(noise):
    y = walk(500)
    X = pd.get_dummies(y.index.day_of_week).set_axis(y.index).add_prefix("day").assign(constant=3.0, zero=0.0)
    fit = dq.fit(y, dq.Trend(1, **noise) + dq.Regression(list(X), **noise), X=X, quantiles=0.5)
    assert fit.smoothed()["sd"].max() < 2 and fit.one_step()["sd"][100:].max() < 3 and fit.summary()["converged"][0]


def test_missing_and_future_regressors():
    X = pd.DataFrame({"x": np.sin(np.arange(130.0))}, pd.date_range("2020-01-01", periods=130))
    model, holed = (
        WALK + dq.Regression("x", discount=1),
        X.mask(X.index.to_series().eq("2020-01-11").to_numpy()[:, None]),
    )
    with pytest.raises(dq.InputError, match="'x' of X has no value at 2020-01-11"):
        dq.fit(Y, model, X=holed)
    unused, whole = (
        dq.fit(with_values(Y, 10, np.nan), model, X=each).smoothed().drop([10, 130, 250]) for each in (holed, X)
    )
    assert_same(unused, whole, atol=1e-3)
    with pytest.raises(dq.InputError, match="'x' of X has no value at 2020-01-11"):
        dq.fit(with_values(Y, 10, np.nan), WALK + dq.Transfer("x", 0.5), X=holed)
    fit = dq.fit(Y[::-1], model, X=X)
    assert_same(fit.smoothed(), dq.fit(Y[::-1], model, X=X["x"].to_numpy()[119::-1]).smoothed())
    for same in (X[115:][::-1], X["x"].to_numpy()[120:125], {"x": X["x"][120:].tolist()}):
        assert_same(fit.forecast(5, same), fit.forecast(5, X))
    for future, message in (
        (None, "needs 'x' for 2020-04-30"),
        (X[:123], "no value at 2020-05-03"),
        (np.ones(3), "3 rows, and 5"),
    ):
        with pytest.raises(dq.InputError, match=message):
            fit.forecast(5, future)


def test_shared_and_nyquist_harmonics_count_once():
    y = walk(500, freq="h") + np.tile([1, -1], 250)
    fit = dq.fit(
        y, WALK + dq.Seasonal(168, [1, 7, 14, 84], discount=1) + dq.Seasonal(24, [1, 2, 12], discount=1), quantiles=0.5
    )
    assert fit.model.size == 1 + 2 + 5 and fit.smoothed()["sd"].max() < 1
    assert fit.harmonics().query("harmonic == 12")["amplitude"].item() == pytest.approx(1, abs=0.2)


def test_no_call_changes_a_fit():
    y = Y.copy()
    fit = dq.fit(y, WALK)
    before = (fit.forecast(5), fit.smoothed(), fit.summary())
    y[:] = 0
    fit.update([1.0, 2.0]).smoothed()
    for table in (fit.smoothed(), fit.forecast(5)):
        table.loc[:, "mean"] = 0.0
    seen = fit.y
    seen[:] = 0
    for old, new in zip(before, (fit.forecast(5), fit.smoothed(), fit.summary()), strict=True):
        assert_same(old, new)
    with pytest.raises(AttributeError):
        fit.model = WALK


def test_a_fit_survives_pickling_copying_and_another_process():
    fit = dq.fit(Y, WALK)
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_same(twin.forecast(3), fit.forecast(3))
    code = "import pickle, sys; print(float(pickle.load(sys.stdin.buffer).forecast(1)['mean'][0]))"
    printed = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fit), capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(fit.forecast(1)["mean"][0])


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "poisson"},
        {"likelihood": "negative_binomial", "shape": 2},
        {"likelihood": "binomial", "trials": 20},
    ],
)
def test_counts_that_start_with_zeros_and_long_forecasts(options):
    fit = dq.fit(np.r_[np.zeros(80), np.arange(20) % 7], dq.Trend(1, discount=0.8), **options)
    rate, ahead, future = fit.smoothed()["mean"] * options.get("trials", 1), fit.one_step(), fit.forecast(500)
    assert is_finite(fit.smoothed()) and is_finite(ahead) and is_finite(future)
    assert (
        rate[:80].between(0, 0.3).all() and (ahead["upper"][20:80] == 0).all() and (ahead["mean"][20:80] < 0.05).all()
    )
    # The last counts run through 0 to 6.
    assert [rate.iloc[-1], future["mean"][0]] == pytest.approx([3, 3], abs=1)
    assert (future["lower"] == 0).all() and future["upper"][0] >= 6 and future["upper"].is_monotonic_increasing
    assert future["sd"].is_monotonic_increasing and future["upper"].max() <= options.get("trials", np.inf)
    residuals = fit.residuals()
    assert fit.log_evidence == pytest.approx(residuals["log_density"].sum())
    # A zero's PIT is the middle of its jump.
    np.testing.assert_allclose(residuals["pit"][20:80], np.exp(residuals["log_density"][20:80]) / 2, atol=1e-3)


def test_limits_are_refused_at_once():
    start = time.perf_counter()
    for attempt in (
        lambda: dq.Seasonal(10**7, form="free"),
        lambda: dq.Seasonal(10**9, harmonics=10**8),
        lambda: dq.fit(Y, dq.Seasonal(400, form="free") + dq.Trend(200)),
        lambda: dq.fit(np.broadcast_to(1.0, 10**10)),
        lambda: dq.fit(pd.Series(1.0, [0, 1, 2, 10**12])),
        lambda: dq.fit(np.ones(10**6), dq.Seasonal(365, form="free")),
    ):
        with pytest.raises(dq.InputError, match="limit"):
            attempt()
    assert time.perf_counter() - start < 60  # a guard against allocating, not a benchmark
