"""What can be done with a joint fit: its inputs in every form, updates, files, events, backtests and comparison."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import dqlm_jax as dq

RNG, NAMES, DAYS = np.random.default_rng(0), list("abcd"), pd.date_range("2024-01-01", periods=40)
PRICE = pd.DataFrame(RNG.normal(size=(40, 4)), DAYS, NAMES)
FULL = PRICE * np.arange(4) + np.arange(4) + RNG.normal(0, 0.3, (40, 1)).cumsum(0) + RNG.normal(size=(40, 4))
WIDE = FULL.mask((RNG.random((40, 4)) < 0.1) & (np.arange(40) % 39 > 0)[:, None])
PRIOR = {"prior_mean": 0, "prior_cov": 4}
SHARED, OWN = dq.Trend(1, sd=0.3, **PRIOR), dq.Trend(1, sd=0.1, **PRIOR) + dq.Regression("price", discount=1, **PRIOR)
GIVEN = {"own": OWN, "likelihood": "normal", "scale": 1.0, "quantiles": [0.1, 0.9]}


def long(wide, price=PRICE):
    table = pd.concat({"y": wide.unstack(), "price": price.loc[wide.index].unstack()}, axis=1)
    return table.rename_axis(["unique_id", "ds"]).reset_index()


def fit_of(wide, **options):
    return dq.fit_hierarchy(wide, SHARED, X={"price": PRICE}, **GIVEN | options)


@pytest.fixture(scope="module")
def whole():
    return fit_of(WIDE)


@pytest.fixture(scope="module")
def quantile():
    own = dq.Trend(1, discount=1) + dq.Regression("price", discount=1)
    return dq.fit_hierarchy(long(WIDE.iloc[:30]), own=own, quantiles=[0.2, 0.8])


def test_each_series_gets_the_slope_of_its_own_regressor(whole):
    slopes = whole.coefficients().query("coefficient == 'regression.price'").groupby("series").last()
    assert (np.abs(slopes["mean"] - np.arange(4)) < 3 * slopes["sd"]).all() and (slopes["sd"] < 0.25).all()


@given(st.integers(0, 1000))
def test_a_long_table_in_any_order_is_the_wide_one(whole, seed):
    table = long(WIDE).dropna().sample(frac=1, random_state=seed).rename(columns={"unique_id": "shop", "y": "sold"})
    found = dq.fit_hierarchy(table, SHARED, id_column="shop", value_column="sold", **GIVEN).smoothed()
    found, expected = (
        each.set_index(["quantile", "series", "time"]).sort_index() for each in (found, whole.smoothed())
    )
    seen = np.tile(WIDE.notna().to_numpy().T.ravel(), 2)  # elsewhere the price was dropped too
    np.testing.assert_allclose(found[seen], expected[seen], atol=1e-8)


def test_regressors_come_as_a_long_table_an_array_or_one_value_a_series(whole):
    ahead = pd.DataFrame(np.arange(8.0).reshape(2, 4), DAYS[-1] + pd.to_timedelta([1, 2], "D"), NAMES)
    expected = whole.forecast(2, {"price": ahead})
    for X in ({"price": ahead.to_numpy()}, {"price": ahead[::-1][NAMES[::-1]]}, long(ahead, ahead).drop(columns="y")):
        assert_frame_equal(whole.forecast(2, X), expected)
    assert_frame_equal(whole.forecast(1, {"price": ahead.iloc[0]}), whole.forecast(1, {"price": ahead}))
    with pytest.raises(dq.InputError, match="In series 'd': Column 'price' of X has no value at 2024-02-10"):
        whole.forecast(2, {"price": ahead[list("abc")]})
    with pytest.raises(dq.InputError, match="needs 'price'"):
        whole.forecast(2)


def test_rows_are_aggregated_for_each_series(whole):
    table = long(WIDE).dropna()
    halves = pd.concat([table.assign(y=table["y"] / 2, ds=table["ds"] + pd.Timedelta(hours=h)) for h in (3, 15)])
    options = GIVEN | {"resample": "D", "aggregate": "sum", "empty": "missing"}
    fit = dq.fit_hierarchy(halves[halves["ds"] < "2024-01-31"], SHARED, **options).update(halves)
    np.testing.assert_allclose(fit.y[NAMES], WIDE)
    assert fit.log_evidence == pytest.approx(whole.log_evidence)
    with pytest.raises(dq.InputError, match="'a' has the time 2024-01-01 more than once"):
        dq.fit_hierarchy(pd.concat([table, table]), SHARED, **GIVEN)


def test_updates_in_any_form_give_the_fit_of_the_whole(whole):
    first, X = fit_of(WIDE.iloc[:30]), {"price": PRICE}
    before = first.smoothed()
    late = fit_of(WIDE.assign(b=WIDE["b"].mask(DAYS > "2024-01-20")).iloc[:30])
    by_row = first.update(WIDE.iloc[30:39], X).update(WIDE.iloc[39], X)
    for new in (by_row, first.update(WIDE, X), first.update(long(WIDE.iloc[30:])), late.update(WIDE, X)):
        assert_frame_equal(new.smoothed(), whole.smoothed(), check_freq=False)
        assert_frame_equal(new.one_step(), whole.one_step(), check_freq=False)
        assert new.log_evidence == pytest.approx(whole.log_evidence)
    assert_frame_equal(first.smoothed(), before)
    assert first.update(WIDE.iloc[:30], X) is first
    assert first.update(WIDE.iloc[32:34, :1], X).y.iloc[30:].count().tolist() == [WIDE["a"][32:34].count(), 0, 0, 0]
    with pytest.raises(dq.InputError, match="change series 'a' at 2024-01-01"):
        first.update(WIDE + 1, X)
    with pytest.raises(dq.InputError, match="Unknown series 'e'"):
        first.update(WIDE.assign(e=1.0), X)


def test_a_one_step_forecast_has_seen_no_series_at_its_own_time(quantile):
    ahead, later = quantile.forecast(1, {"price": PRICE}), long(WIDE.iloc[30:31])
    for shift in (0, 50):
        found = quantile.update(later.assign(y=later["y"] + shift)).one_step().query("time == @DAYS[30]")
        np.testing.assert_allclose(found[["mean", "sd"]], ahead[["mean", "sd"]])


def test_a_fit_survives_files_and_copies_and_goes_on(quantile, tmp_path):
    middle, rest = quantile.update(long(WIDE.iloc[30:35])), long(WIDE.iloc[35:])
    for fit in (quantile, middle):
        fit.save(tmp_path / "fit.nc")
        for other in (dq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
            assert isinstance(other, dq.JointFit) and repr(other) == repr(fit)
            for table in ("smoothed", "one_step", "events", "hyperparameters"):
                assert_frame_equal(getattr(other, table)(), getattr(fit, table)(), atol=1e-8)
    assert_frame_equal(dq.load(tmp_path / "fit.nc").update(rest).one_step(), middle.update(rest).one_step())


def test_events_are_each_series_runs_beyond_its_quantile(whole):
    table = whole.smoothed().assign(y=np.tile(WIDE.to_numpy().T.ravel(), 2))
    beyond = (table["y"] - table["mean"]) * np.sign(table["quantile"] - 0.5)
    expected = beyond.clip(lower=0).groupby([table["series"], table["quantile"]]).sum()
    found = whole.events().groupby(["series", "quantile"])["total_excess"].sum()
    np.testing.assert_allclose(found.reindex(expected.index, fill_value=0), expected)
    assert (whole.events(min_duration=2)["duration"] >= 2).all() and len(whole.events(1, 3)) < len(whole.events())


@pytest.mark.parametrize("horizon", [1, [1, 3]])
def test_a_backtest_is_the_forecasts_of_fits_that_stop_at_each_origin(whole, horizon):
    result = dq.backtest(whole, horizon=horizon, start=30, every=2, windows=(10,))
    own = result.forecasts.query("model == 'dqlm' and horizon == horizon.max()").set_index(
        ["quantile", "series", "time"]
    )
    expected = fit_of(WIDE.iloc[:34]).forecast(np.max(horizon), {"price": PRICE}).query("time == time.max()")
    expected = expected.set_index(["quantile", "series", "time"])["mean"]
    both = own.index.intersection(expected.index)
    assert len(both) >= 4 and set(result.scores["model"]) == {"dqlm", "rolling_10"}
    np.testing.assert_allclose(own.loc[both, "forecast"], expected[both])
    direct = dq.backtest(long(WIDE), SHARED, horizon=horizon, start=30, every=2, windows=(10,), **GIVEN)
    assert_frame_equal(direct.scores, result.scores)
    assert "4 series" in repr(result)


def test_comparison_prefers_the_model_with_the_true_regressor(whole):
    table = dq.compare({"price": whole, "none": fit_of(WIDE, own=OWN.components[0])}).set_index("model")
    assert table.loc["price", "probability"].min() > 0.999
    assert (table.loc["price", "one_step_check_loss"].to_numpy() < table.loc["none", "one_step_check_loss"]).all()


def test_figures(whole):
    assert [axes.get_title() for axes in whole.plot(series=["d", "a"]).axes] == ["d", "a"]
    ahead = whole.plot("forecast", steps=2, X={"price": np.ones((2, 4))})
    assert len(ahead.axes[0].lines[-1].get_xdata()) == 2
    with pytest.raises(dq.InputError, match="Unknown series 'e'"):
        whole.plot(series=["e"])
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": "region"}, "only of a long table"),
        ({"own": dq.Transfer("price", 0.5, discount=1)}, "must be the same for all series"),
        ({"likelihood": "poisson", "scale": None}, "In series 'a': Row 0"),
        ({"likelihood": "student"}, "likelihood of a joint fit"),
        ({"monitor": True}, "option of a joint fit"),
        ({"bounds": (0, None)}, "In series 'a'"),
    ],
)
def test_what_cannot_be_done_is_refused(change, message):
    with pytest.raises(dq.InputError, match=message):
        fit_of(WIDE, **change)
