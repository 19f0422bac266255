"""Thresholds of simulated days, whose true quantiles are known. They share a length, and so compiled kernels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import NILE, SHORT_CHAINS, Y, assert_same, grid, is_finite, quick_few, warns_if
from scipy import stats
from thresholds import DAYS, T, cells, normal, study

import dqlm_jax as dq

WRITTEN = dq.Trend(1) + dq.Seasonal(365.25, 2)
ANGLE = 2 * np.pi * T / 365.25
SEASON = 10 + 3 * np.cos(ANGLE) + np.sin(2 * ANGLE)


def days(phi=0.8, seed=0, centre=SEASON, spread=1.0):
    return pd.Series(centre + spread * normal(phi)(np.random.default_rng(seed), len(T)), DAYS, name="y")


WEATHER = days()


@cache
def usual():
    return dq.fit(WEATHER, WRITTEN, quantiles=[0.1, 0.9])


def held(fit, truth):
    table = fit.smoothed()
    return np.mean((grid(table, "lower") <= truth) & (truth <= grid(table, "upper")))


def test_the_target_follows_the_model_unless_it_is_given():
    def target(model, **options):
        fit = dq.fit(Y, model, quantiles=0.5, **options)
        assert f"Target {fit.target!r}" in repr(fit)
        return fit.target

    level = dq.Trend(1)
    assert target(None) == target(level + dq.Memory()) == target(level + dq.Autoregressive()) == "forecast"
    assert target(level, tune_horizon=1) == target(level, target="forecast") == "forecast"
    assert target(level) == target(None, target="threshold") == target(None, timescale=200) == "threshold"
    assert dq.backtest(Y, level).fit.target == dq.tune(Y, level, horizon=2).fit.target == "forecast"
    assert dq.backtest(Y, level, target="threshold").fit.target == dq.tune(Y, level).fit.target == "threshold"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "treshold"}, "Did you mean 'threshold'"),
        ({"timescale": "a while"}, "such as '10 years'"),
        ({"timescale": "3 hours"}, "at least 2 steps"),
        ({"timescale": 0}, "timescale must be a number"),
        ({"timescale": 50, "model": dq.Trend(1, sd=1)}, "leaves none"),
        ({"timescale": 50, "target": "forecast"}, "describe a threshold"),
        ({"timescale": 50, "baseline": (None, None)}, "has no timescale"),
        ({"baseline": "2020"}, "a first and a last time"),
        ({"baseline": (1990, 1999)}, "holds no data: the series runs from 2020-01-01"),
        ({"baseline": ("2020-03", "2020-01")}, "its first time, then its last"),
        ({"baseline": ("soon", None)}, "'soon' in baseline is no date"),
        ({"target": "threshold", "monitor": True}, "expects such runs"),
        ({"bounds": (5, 1)}, "the least value first"),
        ({"bounds": (0, "many")}, "Each of bounds must be a number"),
        ({"bounds": (10, None)}, r"Row \d+ \(2020-.*at least 10"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(Y, **options)


@pytest.mark.parametrize("given_sd", [False, True])
def test_bands_hold_the_marginal_quantile_under_dependence(given_sd):
    model = dq.Trend(1, sd=0.008) + dq.Seasonal(365.25, 2, discount=1) if given_sd else WRITTEN
    shares = []
    for seed in range(10):
        centre = SEASON + np.cumsum(np.random.default_rng([1, seed]).normal(0, 0.008, len(T)))
        fit = dq.fit(days(0.9, seed, centre), model, quantiles=0.9)
        shares.append(held(fit, centre + stats.norm.ppf(0.9)))
        assert fit.summary()["coverage"][0] == pytest.approx(0.9, abs=0.01)
    assert np.mean(shares) > 0.95 - 3 * stats.sem(shares) and np.mean(shares) > 0.85


def test_dependence_is_that_of_the_hits():
    hits = normal(0.8)(np.random.default_rng(0), 2_000_000) < stats.norm.ppf(0.9)
    truth = 1000 * hits.reshape(-1, 1000).mean(1).var() / 0.09
    found = [dq.fit(days(seed=seed), WRITTEN, quantiles=0.9).summary()["dependence"][0] for seed in range(5)]
    # It also carries the chance that the level moves, or that the memory is long.
    assert truth < np.median(found) < 2.5 * truth


def test_a_change_of_units_changes_nothing_else():
    table = dq.fit(WEATHER * 1e-6 - 3, WRITTEN, quantiles=[0.1, 0.9]).smoothed()
    np.testing.assert_allclose((table["mean"] + 3) * 1e6, usual().smoothed()["mean"], atol=1e-4)
    np.testing.assert_allclose(table["sd"] * 1e6, usual().smoothed()["sd"], rtol=1e-3)


@pytest.mark.parametrize(("timescale", "steps"), [("1 year", 365.25), (pd.Timedelta(days=1000), 1000), (5000, 5000)])
def test_a_timescale_says_how_much_of_a_wave_is_kept(timescale, steps):
    wave = np.cos(np.pi * 7 * (T + 0.5) / len(T))
    fit = dq.fit(days(0.3, centre=SEASON + 0.5 * wave), WRITTEN, quantiles=0.5, timescale=timescale)
    kept = np.polyfit(0.5 * wave, fit.smoothed()["mean"] - SEASON, 1)[0]
    assert kept == pytest.approx(1 / (1 + (steps * 3.5 / len(T)) ** 2), abs=4 * np.sqrt(2 * 2.5 / len(T)) / 0.5)
    assert fit.summary()["timescale"][0] == pytest.approx(steps, rel=1e-3) and "timescale" in repr(fit)


def test_the_automatic_model_has_what_the_data_support():
    def chosen(y, **options):
        from dqlm_jax.engines.choosing import read_options
        from dqlm_jax.fitting.prepare import prepare

        return repr(prepare(y, None, 0.9, options.get("X"), read_options({"target": "threshold"})).model)

    yearly = "Seasonal(365.25, harmonics=[1, 2])"
    assert chosen(days(centre=0)) == "Trend(1)"
    assert chosen(WEATHER) == f"Trend(1) + {yearly}" and chosen(WEATHER + T / 1000) == f"Trend(2) + {yearly}"
    assert "Seasonal(7" in chosen(WEATHER + (T % 7 == 0))
    assert "5, 6, 7, 8" in chosen(days(centre=6 * np.exp(20 * (np.cos(ANGLE) - 1))))
    assert "Seasonal(365.25" in chosen(days(centre=0, spread=1 + 0.5 * np.cos(ANGLE)))
    assert chosen(WEATHER, X={"x": np.sin(T)}).endswith("Regression(['x'], discount=1)")
    hours = np.arange(2 * 8766)
    cycle = (3 + np.cos(2 * np.pi * hours / 8766)) * np.cos(2 * np.pi * hours / 24)
    noise = normal(0.95)(np.random.default_rng(0), len(hours))
    assert "1457, 1465" in chosen(pd.Series(cycle + noise, pd.date_range("2020", periods=len(hours), freq="h")))


def test_bands_follow_a_seasonal_spread_and_bridge_gaps():
    spread, rng = 1 + 0.5 * np.cos(ANGLE), np.random.default_rng(0)
    y = days(0.6, spread=spread).mask((rng.random(len(T)) < 0.3) | (T // 400 == 4))
    fit = dq.fit(y, WRITTEN, quantiles=[0.01, 0.99])
    truth, table = SEASON + np.outer(stats.norm.ppf([0.01, 0.99]), spread), fit.smoothed()
    assert np.abs((grid(table) - truth) / grid(table, "sd")).max() < 4
    assert (grid(table, "sd")[:, spread > 1.4].mean(1) > 1.3 * grid(table, "sd")[:, spread < 0.6].mean(1)).all()


def test_a_coefficient_that_moves_is_followed_and_a_still_season_stays_still():
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=len(T)), np.cumsum(rng.normal(0, 0.03, len(T)))
    fit = dq.fit(WEATHER + slope * x, WRITTEN + dq.Regression("x"), X={"x": x}, quantiles=0.5)
    found = fit.hyperparameters().set_index("parameter")["mean"]
    # The record shows some twenty independent moves of the coefficient, which give its sd to about a sixth.
    assert found["regression.sd"] == pytest.approx(0.03, rel=0.5) and found["seasonal_365.25.sd"] == 0
    assert held(fit, SEASON + slope * x) > 0.9


def test_a_known_jump_is_not_taken_for_weather():
    step = dq.Intervention(DAYS[2000], shift=5)
    fit = dq.fit(WEATHER + 5 * (T >= 2000), WRITTEN, quantiles=[0.1, 0.9], interventions=[step])
    assert np.abs(grid(fit.smoothed()) - 5 * (T >= 2000) - grid(usual().smoothed())).max() < 0.5


METHODS = {
    "filter": {},
    "isvb": {},
    "gibbs": {"draws": 150, "warmup": 50, "chains": 1},
    "particle": {"particles": 2000},
}
METHODS |= {"nuts": METHODS["gibbs"], "bayes_linear": {}}


@SHORT_CHAINS
@pytest.mark.parametrize("method", quick_few(METHODS, "filter", "gibbs"))
def test_every_method_takes_the_same_threshold(method):
    with warns_if(method == "bayes_linear", "coverage is off"):
        fit = dq.fit(WEATHER, WRITTEN, quantiles=[0.1, 0.9], method=method, **METHODS[method])
    assert_same(fit.hyperparameters()[["parameter", "mean"]], usual().hyperparameters()[["parameter", "mean"]])
    ours, ep = fit.smoothed(), usual().smoothed()
    if method != "bayes_linear":
        assert np.abs((ours["mean"] - ep["mean"]) / ep["sd"]).mean() < 0.5
    if method not in ("isvb", "bayes_linear"):
        # An sd from 150 draws has a relative error of 6%.
        assert (ours["sd"] / ep["sd"]).mean() == pytest.approx(1, abs=0.2)


def test_what_the_user_gives_is_not_changed():
    model = dq.Trend(1, sd=0.004) + dq.Seasonal(365.25, 2)
    with pytest.warns(dq.FitWarning, match="assume independent errors"):
        found = dq.fit(WEATHER, model, quantiles=0.9, scale=0.5).hyperparameters().set_index("parameter")["mean"]
    assert (found["scale"], found["trend.variance"]) == pytest.approx((0.5, 0.004**2))
    given = dq.Trend(1, sd=40)
    assert_same(dq.fit(NILE, given).smoothed(), dq.fit(NILE, given, target="forecast").smoothed())


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"target": "forecast"}, 'target="threshold"'),
        ({"likelihood": "normal"}, "Add Autoregressive"),
        ({"method": "isvb"}, "With target='threshold'"),
        ({"scale": 0.5}, "scale and the sds left out"),
    ],
)
def test_bands_that_assume_independence_warn_only_if_the_data_deny_it(options, remedy):
    model = dq.Trend(1, sd=0.008) + dq.Seasonal(365.25, 2, discount=1)
    with pytest.warns(dq.FitWarning, match=f"assume independent errors.*{remedy}"):
        dq.fit(WEATHER, model, quantiles=0.9, **options)
    assert not dq.fit(days(0), model, quantiles=0.9, **options).warnings


def test_counts_that_come_in_runs_warn():
    rng = np.random.default_rng(0)
    with pytest.warns(dq.FitWarning, match="assume independent"):
        dq.fit(rng.poisson(np.exp(1 + 0.4 * normal(0.8)(rng, 500))), dq.Trend(1, discount=1), likelihood="poisson")


def test_a_forecast_warns_where_it_will_not_hold_its_share(tmp_path):
    assert is_finite(usual().forecast(365)) and is_finite(dq.fit(days(0), WRITTEN, quantiles=0.9).forecast(3))
    usual().update([30.0] * 3).save(tmp_path / "hot.nc")
    walk = dq.fit(np.cumsum(np.random.default_rng(0).normal(size=500)), dq.Trend(1), timescale=300)
    for fit, steps in ((dq.load(tmp_path / "hot.nc"), 5), (walk, 20)):
        with pytest.warns(dq.FitWarning, match='unlikely to hold its share.*target="forecast"'):
            fit.forecast(steps)


def test_a_baseline_is_fitted_on_its_period_alone_and_applied_to_all():
    y, years = WEATHER + np.maximum(T - 2500, 0) / 300, DAYS.year.isin(range(2002, 2007))
    fit = dq.fit(y, WRITTEN, quantiles=0.9, baseline=(2002, 2006))
    other = dq.fit(y.where(years, 50.0), WRITTEN, quantiles=0.9, baseline=("2002-01-01", "2006-12"))
    threshold = fit.smoothed()["mean"].to_numpy()
    assert_same(fit.smoothed(), other.smoothed())
    np.testing.assert_allclose(threshold[1461:], threshold[:-1461])
    np.testing.assert_allclose(fit.one_step()["mean"], threshold)
    assert np.mean((y < threshold)[years]) == fit.summary()["coverage"][0] == pytest.approx(0.9, abs=0.01)
    assert fit.events().query("start >= '2010'")["duration"].sum() > 200 and "2002-01-01 to 2006-12-31" in repr(fit)
    assert_same(fit.update([99.0] * 30).forecast(400), fit.forecast(430)[30:].reset_index(drop=True), atol=1e-6)


@pytest.mark.parametrize(("likelihood", "y"), [("al", NILE), ("normal", NILE), ("poisson", dq.datasets.coal())])
def test_a_baseline_of_plain_years_works_under_any_likelihood(likelihood, y):
    fit = dq.fit(y, likelihood=likelihood, quantiles=0.5, baseline=(1871, 1890))
    # The median of twenty of the Nile's years has an sd of 4%.
    np.testing.assert_allclose(fit.smoothed()["mean"], y.loc[1871:1890].median(), rtol=0.1)


def test_a_threshold_is_saved_and_updated_whole(tmp_path):
    y = days(spread=1 + 0.5 * np.cos(ANGLE)).clip(lower=6)
    fit, path = dq.fit(y[:-60], WRITTEN, quantiles=[0.1, 0.9], bounds=(6, None), timescale="8 years"), tmp_path / "f.nc"
    fit.save(path)
    assert repr(dq.load(path)) == repr(fit)
    dq.load(path).update(y[-60:-20]).save(path)
    pieces, whole = dq.load(path).update(y[-20:]), fit.update(y[-60:])
    for table in ("smoothed", "one_step", "events", "components"):
        assert_same(getattr(pieces, table)(), getattr(whole, table)(), check_index_type=False)


def test_a_grid_for_a_threshold_is_scored_past_the_weather():
    model, sds = dq.Trend(1) + dq.Seasonal(365.25, 2, discount=1), {"sd": [0.002, 0.5]}
    best = [dq.tune(WEATHER, model, quantiles=0.5, grid=sds, target=t).table for t in ("threshold", "forecast")]
    assert [table.query("best")["sd"].item() for table in best] == [0.002, 0.5]


def test_a_season_is_found_in_summers_alone():
    y = WEATHER.where(DAYS.month.isin([5, 6, 7, 8, 9]))
    table = dq.fit(y, quantiles=0.9, target="threshold").smoothed()[y.notna().to_numpy()]
    assert np.abs((table["mean"] - SEASON[y.notna()] - stats.norm.ppf(0.9)) / table["sd"]).max() < 3
    assert table["sd"].max() < 0.5


@SHORT_CHAINS
def test_a_level_with_a_prior_holds_its_share():
    import numpyro.distributions as dist

    model = dq.Trend(1, sd=dist.HalfNormal(0.01)) + dq.Seasonal(365.25, 2)
    assert dq.fit(WEATHER, model, quantiles=0.9, **METHODS["gibbs"]).summary()["coverage"][0] == pytest.approx(
        0.9, abs=0.01
    )


def test_a_classical_threshold_that_is_asked_for_ignores_the_weather():
    with pytest.warns(dq.FitWarning, match="assume independent"):
        fit = dq.fit(WEATHER, WRITTEN, likelihood="normal", target="threshold")
    assert np.abs(fit.smoothed()["mean"] - SEASON).max() < 0.5
    assert "may follow the weather" in repr(dq.fit(Y, dq.Trend(1), likelihood="normal"))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (WEATHER + 300 * (T > 1800), {}, "cannot be told from its climate"),
        (WEATHER, {"baseline": ("2001-01", "2001-03")}, "misses some seasons"),
        (Y, {"model": dq.Trend(1) + dq.Autoregressive()}, "follow the latest values"),
    ],
)
def test_a_threshold_that_cannot_be_one_warns(y, options, message):
    with pytest.warns(dq.FitWarning, match=message):
        dq.fit(y, quantiles=0.9, target="threshold", **options)


def test_a_count_at_its_quantile_is_no_event():
    y = pd.Series(np.random.default_rng(3).poisson(3, len(T)), DAYS)
    fit = dq.fit(y, quantiles=0.5, target="threshold")
    assert fit.events()["duration"].sum() == (y > 3).sum() and fit.summary()["coverage"][0] == 0.5


def test_evidence_allows_for_dependence():
    X, odds = {"x": normal(0.95)(np.random.default_rng(99), len(T))}, []
    for seed in range(4):
        models = [WRITTEN, WRITTEN + dq.Regression("x", discount=1), dq.Trend(1) + dq.Seasonal(365.25, 1)]
        odds.append(dq.compare([dq.fit(days(seed=seed), m, X=X, quantiles=0.9) for m in models])["log_bayes_factor"])
    # Twice the gain from a useless term is a chi-square of one degree of freedom.
    assert np.abs(np.diff(odds)[:, 0]).max() < stats.chi2(1).ppf(0.999) / 2 and np.max(odds, axis=0)[2] < -10


@pytest.mark.parametrize("method", ["filter", "isvb"])
def test_a_panel_may_mix_dependent_and_independent_series(method):
    wide, model = pd.DataFrame({"runs": WEATHER, "none": days(0)}), dq.Trend(1, sd=0.008) + dq.Seasonal(365.25, 2, sd=0)
    options = {"quantiles": 0.9, "method": method, "target": "threshold"}
    panel = dq.fit_panel(wide, model, **options).summary()
    assert panel["dependence"].notna().tolist() == [True, False]
    alone = [dq.fit(wide[name], model, **options).summary()["scale"][0] for name in wide]
    np.testing.assert_allclose(panel["scale"], alone)


@pytest.mark.study
@pytest.mark.long
def test_automatic_thresholds_are_calibrated_in_simulation():
    table = study(60, 1000)
    each = cells(table)
    assert 0.92 <= each["held"].mean() <= 0.97 and each["held"].min() >= 0.8
    assert each["held"].between(0.88, 0.99).mean() >= 0.9
    assert np.exp(np.log(each["ratio"]).mean()) <= 0.65 and table["miss"].max() <= 0.01 and not table["warned"].any()


@pytest.mark.study
@pytest.mark.parametrize("model", [None, dq.Trend(1)])
def test_thresholds_of_independent_noise_are_calibrated(model):
    import calibration

    table = calibration.study(20, ["walk 0.05", "walk 0.2"], model=model, target="threshold")
    assert table.groupby(["level", "noise", "quantile"])["held"].mean().between(0.88, 0.99).all()
