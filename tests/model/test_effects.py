"""Factors, splines, and regressors of the spread."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import WALK, assert_same, grid, quick_few
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.stats import norm

import dqlm_jax as dq
from dqlm_jax.data.series import build_series

STEPS, STILL = 400, dq.Trend(1, discount=1)
_RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "heat": _RNG.uniform(-2, 2, STEPS + 50),
        "kind": _RNG.choice(["plain", "small", "big"], STEPS + 50, p=[0.6, 0.2, 0.2]),
        "open": _RNG.random(STEPS + 50) < 0.5,
        "idle": _RNG.normal(size=STEPS + 50),
    },
    pd.date_range("2020-01-01", periods=STEPS + 50),
)
LIFTS, NOISE = {"plain": 0.0, "small": 1.0, "big": 4.0}, _RNG.normal(size=STEPS + 50)
MEAN = 20 + X["heat"] ** 2 + X["kind"].map(LIFTS) + 2 * X["open"]
SALES = (MEAN + 0.5 * NOISE).rename("sales")
PAST = SALES[:STEPS]


def median(table):
    return grid(table)[len(grid(table)) // 2]


@given(st.lists(st.integers(-40, 40), min_size=3, max_size=9, unique=True), st.integers(0, 99))
def test_a_spline_is_the_natural_cubic_spline_and_a_line_beyond_its_knots(knots, seed):
    part, knots = dq.Spline("x", knots), np.sort(knots) * 1.0
    coefficients, x = np.random.default_rng(seed).normal(size=part.size), np.linspace(-60, 60, 41)
    natural = CubicSpline(knots, part.loadings({"x": knots}) @ coefficients, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    expected = natural(inside) + natural(inside, 1) * (x - inside)
    np.testing.assert_allclose(part.loadings({"x": x}) @ coefficients, expected, atol=1e-6)


def test_penalised_components_are_ridge_regressions_under_their_priors():
    own = {"discount": 1, "prior_mean": 0, "prior_cov": 0.3}
    model = dq.Trend(1, **own | {"prior_cov": 400}) + dq.Spline("heat", **own) + dq.Factor("kind", **own)
    fit = dq.fit(PAST, model + dq.Regression("open", **own), X=X, likelihood="normal", scale=0.5)
    spline, past = fit.model.components[1], X[:STEPS]
    curve, levels = spline.loadings({"heat": past["heat"].to_numpy()}), pd.get_dummies(past["kind"]).to_numpy(float)
    contrasts = levels - (np.arange(3) == 1)
    kernel = 400 + 0.3 * ((curve * spline.shape() ** 2) @ curve.T + contrasts @ contrasts.T / 2)
    kernel += 0.3 * np.outer(past["open"], past["open"])
    expected = kernel @ np.linalg.solve(kernel + 0.25 * np.eye(STEPS), PAST)
    np.testing.assert_allclose(fit.smoothed()["mean"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (None, {"target": "threshold"}),
        (None, {"likelihood": "normal"}),
        (STILL + dq.Spline("heat", discount=1) + dq.Regression(["kind", "open"], discount=1), {}),
        (dq.Trend(1) + dq.Spline("heat") + dq.Regression(["kind", "open"]), {"method": "bank"}),
    ],
)
def test_each_effect_is_found_named_and_forecast(model, options, tmp_path):
    fit = dq.fit(PAST, model, X=X, quantiles=0.5, **options)
    effects = fit.effects(level=0.999).set_index("effect")
    for name, true in (LIFTS | {"open": 2.0}).items():
        assert effects.loc[name, "lower"] <= true <= effects.loc[name, "upper"] < true + 0.7
    curve = effects[effects["component"] == "heat"]
    assert np.ptp(curve["mean"] - curve["value"] ** 2) < 0.6
    assert {"heat", "kind"} < set(fit.components()["component"])
    assert np.abs(fit.forecast(50, X)["mean"].to_numpy() - MEAN[STEPS:]).max() < 0.6
    fit.save(tmp_path / "fit.nc")
    later = [each.update(SALES[STEPS:-5], X).forecast(5, X) for each in (fit, dq.load(tmp_path / "fit.nc"))]
    assert_same(*later)
    assert len(fit.plot("effects").axes) == 3


def test_the_automatic_model_bends_only_what_is_bent_and_says_what_is_idle():
    fit = dq.fit(PAST + X["idle"][::-1].to_numpy()[:STEPS], X=X.assign(line=X["idle"][::-1].to_numpy()))
    assert "Regression(['open', 'idle', 'line']) + Spline('heat') + Factor('kind')" in repr(fit.model)
    assert "shrunk towards none: idle\n" in repr(fit) and "regression.line" in set(fit.states()["state"])
    for apart, names in ((False, {"regression"}), (True, {"open", "idle", "line"})):
        parts = fit.components(apart=apart).query("quantile == 0.5")
        assert set(parts["component"]) == {"trend", "heat", "kind", "spread", *names}
        np.testing.assert_allclose(parts.groupby("time")["mean"].sum(), median(fit.smoothed()))


def test_a_curve_in_the_sum_of_two_effects_is_found():
    mean = 5 * np.tanh(X["heat"] - X["idle"])
    fit = dq.fit((mean + 0.2 * NOISE)[:STEPS], X=X[["heat", "idle"]], quantiles=0.5)
    assert "heat and idle" in fit.model.names
    assert np.sqrt(np.mean((fit.forecast(50, X)["mean"].to_numpy() - mean[STEPS:]) ** 2)) < 0.3


def test_an_effect_that_changes_its_sign_is_followed():
    mean = 3 * np.cos(np.linspace(0, np.pi, len(X))) * X["idle"]
    fit = dq.fit((mean + 0.3 * NOISE)[:STEPS], X=X[["idle"]], quantiles=0.5)
    assert np.abs(fit.forecast(10, X)["mean"].to_numpy() - mean[STEPS : STEPS + 10]).mean() < 0.3


def test_a_spline_may_drift():
    depth = np.linspace(0.5, 2, STEPS)
    y = depth * (X["heat"][:STEPS] ** 2 - 4 / 3) + 0.2 * NOISE[:STEPS]
    fit = dq.fit(y, dq.Trend(1) + dq.Spline("heat", 5), X=X, likelihood="normal")
    for row in (40, STEPS - 1):
        curve = fit.effects(y.index[row])
        assert abs(np.polyfit(curve["value"], curve["mean"], 2)[0] - depth[row]) < 0.2


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_in_any_type_is_the_same_factor_and_a_new_level_is_named(dtype):
    model, own = WALK + dq.Regression("kind", discount=1), X.astype({"kind": dtype})
    fit = dq.fit(SALES[:120] - X["heat"][:120] ** 2, model, X=own, quantiles=0.5)
    assert_same(fit.forecast(3, own), fit.forecast(3, {"kind": X["kind"][120:123].str.upper().tolist()}))
    assert fit.effects()["effect"].tolist() == ["big", "plain", "small"]
    for call in (lambda new: fit.forecast(2, new), lambda new: fit.update([1.0, 2.0], new)):
        with pytest.raises(dq.InputError, match="'kind' of X has the level 'huge' at row 1"):
            call({"kind": ["big", "huge"]})
    with pytest.raises(dq.InputError, match="'kind' of X has no value at 2020-01-04"):
        dq.fit(PAST, X=own.assign(kind=own["kind"].mask(X.index == "2020-01-04")))


def test_numbers_are_levels_if_they_are_categorical_or_named_as_a_factor():
    codes = X["kind"].map({"plain": 7, "small": 3, "big": 5}).to_frame()
    named = dq.fit(PAST, STILL + dq.Factor("kind", discount=1), X=codes, likelihood="normal")
    typed = dq.fit(PAST, STILL + dq.Regression("kind", discount=1), X=codes.astype("category"), likelihood="normal")
    assert_same(named.forecast(9, codes.astype(float)), typed.forecast(9, codes))
    assert named.effects().set_index("effect")["mean"].round().to_dict() == {"3": 1, "5": 4, "7": 0}


def test_booleans_may_be_words_and_one_that_was_never_true_is_told_of():
    words = build_series(PAST, X.astype({"open": str}), {"open": False}, factors={"open": False})
    np.testing.assert_array_equal(words.columns["open"], X["open"][:STEPS])
    fit = dq.fit(SALES[:120], X={"open": [False] * 120})
    with pytest.warns(dq.FitWarning, match="'open' of X has always been 0"):
        fit.forecast(1, {"open": [True]})


def test_no_column_is_dropped_silently():
    table = X[:STEPS].assign(copy=PAST, shop="north")
    assert "Left out of X: 'copy' (it is the series itself); 'shop' (it has one level)" in repr(dq.fit(PAST, X=table))
    for name, values in (
        ("note", [f"#{k}" for k in range(STEPS)]),
        ("sales", PAST + 1),
        ("wait", table.index - PAST.index[0]),
    ):
        with pytest.warns(dq.FitWarning, match=f"Column '{name}' of X is left out"):
            dq.fit(PAST, X=table.assign(**{name: values}))
    with pytest.raises(dq.InputError, match=r"'heat' of X has the text 'n/a' at row 2"):
        dq.fit(PAST, X=table.assign(heat=table["heat"].astype(object).mask(table.index == "2020-01-03", "n/a")))


def test_a_long_table_uses_the_columns_that_are_named_and_tells_of_the_others():
    long = (
        pd.concat(X.assign(y=SALES + k, unique_id=k, region=f"r{k}") for k in range(2)).rename_axis("ds").reset_index()
    )
    past, future = long[long["ds"] <= PAST.index[-1]], long[long["ds"] > PAST.index[-1]].drop(columns="y")
    panel = dq.fit_panel(past, horizon=5, future=future, regressors=list(X))
    np.testing.assert_allclose(panel.forecast()["mean"][:15], dq.fit(PAST, X=X).forecast(5, X)["mean"])
    assert "not used: idle" in repr(dq.fit_panel(past, horizon=5, future=future.drop(columns="idle")))
    assert "not used" not in repr(dq.fit_panel(past, WALK, likelihood="normal"))
    with pytest.warns(dq.FitWarning, match="does not use 'heat', 'kind', 'open' or 'idle'"):
        blind = dq.backtest(long, start=STEPS)
    loss = [
        each.scores.query("model == 'dqlm'")["check_loss"].sum()
        for each in (blind, dq.backtest(long, start=STEPS, regressors=list(X)))
    ]
    assert loss[1] < 0.4 * loss[0]
    with pytest.raises(dq.InputError, match="mean 'heat'"):
        dq.fit_panel(past, regressors="haet")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (None, {"target": "threshold"}),
        (STILL, {"spread": "heat"}),
        (STILL, {"spread": ["heat"], "likelihood": "normal"}),
    ],
)
def test_a_regressor_may_act_on_the_spread(model, options, tmp_path):
    rng = np.random.default_rng(1)
    heat = rng.uniform(-2, 2, 1500)
    fit = dq.fit(np.exp(0.6 * heat) * rng.normal(size=1500), model, X={"heat": heat}, quantiles=[0.1, 0.9], **options)
    assert "The spread follows: heat" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    low, high = grid(dq.load(tmp_path / "fit.nc").forecast(3, {"heat": [-1.5, 0, 1.5]}))
    # The log of a width has an sd of 0.039 from the regression (a leverage of 4) and 0.023 from two sample quantiles.
    # The bank's size rests on about its latest 40 errors instead, which gives 0.11.
    error = 0.3 if fit.method == "bank" else 3 * np.hypot(0.039, 0.023)
    np.testing.assert_allclose(high - low, 2 * norm.ppf(0.9) * np.exp([-0.9, 0, 0.9]), rtol=error)


def test_a_spread_that_too_few_values_cannot_show_is_told_of():
    with pytest.warns(dq.FitWarning, match="does not follow 'heat': that takes a fit of at least 40"):
        dq.fit(SALES[:30], STILL, X=X, spread="heat", likelihood="normal")


def test_every_effect_is_drawn():
    many = pd.DataFrame(np.random.default_rng(0).integers(2, size=(STEPS, 13)), PAST.index, list("abcdefghijklm"))
    model = sum((dq.Regression(name, discount=1) for name in many), STILL)
    assert len(dq.fit(NOISE[:STEPS] + 0 * PAST, model, X=many, likelihood="normal").plot("effects").axes) == 13


def test_the_model_of_a_fit_can_be_fitted_again():
    y = PAST + (2 * X["open"] * NOISE[::-1])[:STEPS]
    first = dq.fit(y, X=X, target="threshold")
    again = dq.fit(y, first.model, X=X)
    assert "The spread follows: open" in repr(again) and again.model.names == first.model.names
    assert np.abs(again.forecast(50, X)["mean"] - first.forecast(50, X)["mean"]).mean() < 0.15


def test_a_spline_with_its_knots_takes_a_traced_column(x64):
    model, heat = WALK + dq.Spline("heat", [-2, 0, 1, 2], discount=1), X["heat"][:60].to_numpy()

    @jax.jit
    def loss(factor):
        return dq.forecast_loss(model, SALES[:60].to_numpy(), quantile=0.5, scale=1.0, X={"heat": factor * heat})

    np.testing.assert_allclose(jax.grad(loss)(1.0), (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dq.Spline(["a", "b"]), "takes weights"),
        (lambda: dq.Spline("a", 2), "number of knots"),
        (lambda: dq.fit(PAST, dq.Spline("kind"), X=X), "has the text"),
        (lambda: dq.fit(PAST, dq.Regression(["heat", "kind"], sd=[1, 2]), X=X), r"add Factor\('kind'\)"),
        (lambda: dq.fit(PAST, dq.Factor("heat") + dq.Spline("heat"), X=X), "as a factor and as numbers"),
        (lambda: dq.fit(PAST.round(), X=X, spread="heat", likelihood="poisson"), "leave out spread"),
        (lambda: dq.fit(PAST, X=X, spread="haet"), "mean 'heat'"),
        (lambda: dq.fit(SALES[:120]).effects(), "no regressors"),
    ],
)
def test_bad_effects_name_their_cause(make, message):
    with pytest.raises(dq.InputError, match=message):
        make()


@pytest.mark.parametrize("case", quick_few([(3, 300), (20, 100), (20, 300), (20, 1000)], (3, 300)))
def test_ten_columns_of_noise_cost_under_two_percent(case):
    import effects

    replicates, days = case
    assert (effects.noise(replicates, lengths=[days])["rise"] < 2).all()


@pytest.mark.study
def test_bands_hold_each_kind_of_effect():
    """Twenty tries of a 95% band hold 16 or more, but for one time in 400."""
    import effects

    assert effects.recovery(20).min().min() >= 0.8


@pytest.mark.study
def test_bands_hold_each_kind_of_effect_on_counts():
    import effects

    assert effects.likelihoods(20, ["poisson, about 30"]).min().min() >= 0.8
