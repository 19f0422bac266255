"""Joint fits against simulated truth."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats

import dqlm_jax as dq

STUDIES = runpy.run_path(str(Path(__file__).resolve().parents[2] / "benchmarks" / "joint_accuracy.py"))


def held(table, truth):
    return STUDIES["judged"](table, truth)["held"]


def test_counts_have_the_posterior_that_quadrature_gives():
    y, exposure = pd.DataFrame({"a": [3, 5, 4, np.nan], "b": [20, 31, 25, 22]}), {"a": 1.0, "b": 4.0}
    shared, own = (dq.Trend(1, discount=1, prior_mean=mean, prior_cov=cov) for mean, cov in ((1, 1), (0, 0.1)))
    fit = dq.fit_hierarchy(y, shared, own=own, likelihood="poisson", exposure=exposure)
    x = np.stack(np.meshgrid(*[np.linspace(0, 3, 301)] * 2), axis=-1)
    density = stats.multivariate_normal([1, 1], 1 + 0.1 * np.eye(2)).pdf(x)
    for k, name in enumerate(y):
        density *= stats.poisson(exposure[name] * np.exp(x[..., k, None])).pmf(y[name].dropna().to_numpy()).prod(-1)
    total = integrate.trapezoid(integrate.trapezoid(density, dx=0.01), dx=0.01)
    mean = (density[..., None] * x).sum((0, 1)) / density.sum()
    sd = np.sqrt((density[..., None] * (x - mean) ** 2).sum((0, 1)) / density.sum())
    found = fit.coefficients().groupby("series").last()
    # The conjugate prior's skewness, 1 / sqrt(12 counts), bounds what moment matching can miss.
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.05)
    assert fit.log_evidence == pytest.approx(np.log(total), abs=0.1)
    np.testing.assert_allclose(fit.forecast(1)["mean"], np.exp(mean + sd**2 / 2) * [1, 4], rtol=0.03)


def test_overdispersed_counts_get_their_shape_and_their_rates():
    rng = np.random.default_rng(0)
    rates = np.exp(1 + rng.normal(0, 0.05, (100, 1)).cumsum(0) + rng.normal(0, 0.7, 12))
    fit = dq.fit_hierarchy(rng.poisson(rates * rng.gamma(3, 1 / 3, rates.shape)), likelihood="negative_binomial")
    assert fit.summary()["shape"].item() == pytest.approx(3, rel=0.3)  # three standard errors
    assert held(fit.smoothed(), rates) > 0.85


def test_a_threshold_ignores_the_weather_that_a_forecast_follows():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(700, 1)) + 0.5 * rng.normal(size=(700, 8))
    y = pd.DataFrame(signal.lfilter([0.6 / 1.25**0.5], [1, -0.8], shocks, axis=0)[100:] + np.arange(8))
    threshold, forecast = (dq.fit_hierarchy(y, quantiles=0.9, target=each) for each in ("threshold", "forecast"))
    assert threshold.shared()["mean"].std() < 0.2 < 0.7 < forecast.shared()["mean"].std()
    # One series' hits have a dependence near 5 here, and the mean of eight nearly equal ones some five times that.
    summary = threshold.summary().iloc[0]
    assert 3 < summary["dependence"] < 8 and 15 < summary["shared_dependence"] < 50
    assert held(threshold.smoothed(), np.broadcast_to(np.arange(8) + stats.norm.ppf(0.9), y.shape)) > 0.88
    below = np.mean(y.to_numpy().T[:, 50:] < forecast.one_step()["mean"].to_numpy().reshape(8, -1)[:, 50:])
    assert below == pytest.approx(0.9, abs=3 * 0.3 / 550**0.5)
    with pytest.warns(dq.FitWarning, match="no Bayes factor"):
        table = dq.compare(threshold, forecast)
    assert table["one_step_check_loss"][1] < 0.8 * table["one_step_check_loss"][0]

    paced = dq.fit_hierarchy(y, quantiles=0.9, timescale=200)
    assert paced.summary()["timescale"].item() == pytest.approx(200, rel=0.01)
    fixed = dq.fit_hierarchy(y + 5 * (y.index >= 300)[:, None], quantiles=0.9, baseline=(0, 299))
    assert np.ptp(fixed.shared()["mean"]) < 1e-6 and fixed.events(min_duration=100)["start"].max() < 310


def test_a_quantile_follows_a_spread_that_changes_about_a_still_centre():
    sds = np.linspace(1, 4, 200)[:, None] * np.ones(12)
    fit = dq.fit_hierarchy(np.random.default_rng(0).normal(size=sds.shape) * sds, quantiles=0.9)
    assert held(fit.smoothed(), sds * stats.norm.ppf(0.9)) > 0.85


def walking_together():
    rng = np.random.default_rng(0)
    shared = rng.normal(0, 0.3, 200).cumsum()
    return shared, pd.DataFrame(20 + shared[:, None] + rng.normal(0, 3, 13) + rng.normal(size=(200, 13)))


def test_a_short_series_has_the_usual_size_of_errors():
    _, y = walking_together()
    for name, count in enumerate([1, 1, 2, 3]):
        y.loc[: 199 - count, name] = np.nan
    fit = dq.fit_hierarchy(y, likelihood="normal")
    np.testing.assert_allclose(fit.summary(by_series=True)["size"], 1, atol=0.2)  # four standard errors of 200 values
    # One value is nearly all that is known of its offset, so this sd is the size of an error, and as uncertain.
    assert fit.forecast(1)["sd"][0] == pytest.approx(1, abs=0.2)


def test_a_stuck_series_does_not_hold_the_others_still_unnoticed():
    shared, y = walking_together()
    with pytest.warns(dq.FitWarning, match="1 of 13 series never change, such as 0"):
        fit = dq.fit_hierarchy(y.mask(y.notna() & (y.columns == 0), 5.0), likelihood="normal")
    # Even one day's mean of the twelve others, with a thirteenth of the path lost, is that close.
    assert np.std(fit.shared()["mean"] - shared) < np.hypot(12**-0.5, shared.std() / 13)
    y[0] = 5 + np.random.default_rng(1).normal(0, 0.01, 200)
    with pytest.warns(dq.FitWarning, match="follow the quietest series, such as 0"):
        dq.fit_hierarchy(y, likelihood="normal")
    y[0] += shared
    assert np.std(dq.fit_hierarchy(y, likelihood="normal").shared()["mean"] - shared) < 0.1


def test_series_that_wander_apart_need_their_own_levels_and_then_hold_their_share():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(0, 0.5, (500, 10)).cumsum(0) + rng.normal(size=(500, 10)))
    with pytest.warns(dq.FitWarning, match="own=dq.Trend"):
        dq.fit_hierarchy(y[:200], quantiles=0.9)
    ahead = dq.fit_hierarchy(y[:200], own=dq.Trend(1), quantiles=0.9).update(y[200:]).one_step()
    below = np.mean(ahead["mean"].to_numpy().reshape(10, -1)[:, 200:] > y[200:].T, axis=None)
    assert below == pytest.approx(0.9, abs=2.5 * 0.3 * (1 / 2000 + 1 / 3000) ** 0.5)


def test_heights_go_with_their_sites_in_every_form():
    rng = np.random.default_rng(0)
    sites, heights = pd.DataFrame(rng.uniform(0, 100, (8, 2)), list("abcdefgh"), ["x", "y"]), rng.uniform(0, 10, 8)
    y = pd.DataFrame(15 - heights + rng.normal(0, 0.1, (30, 8)), columns=sites.index)
    model, field = dq.Trend(1, discount=1) + dq.Regression("height", discount=1), dq.Trend(1, sd=1e-3, prior_cov=1e-4)
    options = {"field": field, "length_scale": 50, "likelihood": "normal", "scale": 0.1}
    fit = dq.fit_spatial(y, sites, model, X={"height": heights}, **options)
    new, up = pd.DataFrame({"x": [50, 51, 52], "y": 50}, ["low", "mid", "top"]), np.array([0.0, 5, 10])
    named = pd.Series(up, new.index)[::-1]
    forms = [(new, {"height": x}) for x in (list(up), named, dict(named))]
    for places, X in [*forms, (new, named.to_frame("height")), (new.assign(height=up), None)]:
        for steps in (None, 1, 3):
            found = fit.predict(places, steps, X).groupby("series")["mean"].last()
            np.testing.assert_allclose(found, 15 - up, atol=0.08)  # four times the noise over the root of 30
    contours = fit.plot("map").axes[0]
    assert "usual height" in contours.get_title()
    assert np.mean(contours.collections[0].levels) == pytest.approx(15 - heights.mean(), abs=0.08)
    with pytest.warns(dq.FitWarning, match="held at 0"):
        fit.predict(new, X={"height": 20})


def test_a_joint_forecast_says_when_an_effect_has_never_been_seen():
    _, y = walking_together()
    fit = dq.fit_hierarchy(y, dq.Trend(1) + dq.Regression("sale"), X={"sale": np.zeros(200)}, likelihood="normal")
    with pytest.warns(dq.FitWarning, match="'sale' of X has always been 0"):
        fit.forecast(2, {"sale": [0, 1]})


def test_a_field_gives_its_length_and_its_slopes_and_covers_unseen_sites():
    _, found = next(STUDIES["fields"](np.random.default_rng(0)))
    assert found["length"] == pytest.approx(15, rel=0.2) and found["slope error"] < 0.25 and not found["warns"]
    assert all(0.88 <= found[name] <= 0.99 for name in found if name.endswith("held"))


def test_a_given_transition_carries_the_field_along():
    sites, truth = np.arange(30.0)[:, None], lambda t: np.exp(-((np.arange(30) - 8 - 1.5 * t) ** 2) / 18) * 0.9**t
    field, flat = dq.Trend(1, sd=0.01, prior_cov=1), dq.Trend(1, discount=1, prior_mean=0, prior_cov=1e-8)
    options = {"length_scale": 8, "likelihood": "normal", "scale": 0.01, "bounds": (None, None)}
    moves = {"decay": 0.9, "drift": [1.5], "diffusion": 0}
    fit = dq.fit_spatial([truth(t) for t in range(5)], sites, flat, field=field, transition=moves, **options)
    np.testing.assert_allclose(fit.forecast(3).query("time == 7")["mean"], truth(7), atol=0.03)


@pytest.mark.study
def test_fields_are_recovered_and_unseen_sites_are_covered():
    each = STUDIES["results"]("fields", 5)
    np.testing.assert_allclose(each["length"], [15, 40, 25] * 5, rtol=0.4)  # three sds of the longest's estimate
    found = each.groupby(level=0).mean()
    np.testing.assert_allclose(found["length"], [15, 25, 40], rtol=0.15)
    assert found.filter(like="held").stack().between(0.88, 0.99).all() and (found["slope error"] < 0.3).all()


@pytest.mark.study
def test_a_transition_is_recovered():
    found = STUDIES["results"]("transitions", 2).mean()
    np.testing.assert_allclose(found[["drift[0]", "drift[1]"]], [6, -3], atol=1)
    assert found["decay"] == pytest.approx(0.9, abs=0.1) and 0.88 < found["unseen held"] < 0.99


@pytest.mark.study
def test_thresholds_and_forecasts_are_calibrated():
    assert STUDIES["results"]("thresholds", 6).groupby(level=0)["held"].mean().between(0.88, 0.99).all()
    shares = STUDIES["results"]("forecasts", 3).groupby(level=0).mean().filter(like=" at ")
    np.testing.assert_allclose(shares, [[float(name[:3]) for name in shares]] * 3, atol=0.04)
