"""Each component against an independent least-squares or dense computation, through the normal likelihood."""

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import WALK, grid, walk

import dqlm_jax as dq

T = np.arange(60)
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(60, 2)) + np.array([0, 50]), columns=["a", "b"])
Y = 3 + 0.1 * T + 2 * np.cos(2 * np.pi * T / 6 + 0.7) + X["a"].to_numpy() + 0.3 * RNG.normal(size=60)
FLAT = {"discount": 1, "prior_cov": 1e5}


def normal(model, **options):
    return dq.fit(Y, model, X=X, likelihood="normal", scale=0.5, **options)


@pytest.mark.parametrize("form", ["fourier", "free"])
def test_static_components_are_least_squares(form):
    fit = normal(dq.Trend(3, **FLAT) + dq.Seasonal(6, form=form, **FLAT) + dq.Regression(["a", "b"], **FLAT))
    design = np.column_stack([T, T**2, np.eye(6)[T % 6], X])
    coefficients = np.linalg.lstsq(design, Y)[0]
    np.testing.assert_allclose(fit.smoothed()["mean"], design @ coefficients, atol=1e-3)
    parts = fit.components().pivot(index="time", columns="component", values="mean")
    np.testing.assert_allclose(parts.sum(axis=1), fit.smoothed()["mean"], atol=1e-6)
    assert abs(parts["seasonal_6"][:6].sum()) < 1e-6
    assert fit.states().query("state == 'regression.a'")["mean"].iloc[-1] == pytest.approx(coefficients[-2], abs=1e-3)
    if form == "fourier":
        first = fit.harmonics().iloc[0]
        assert (
            first["amplitude_lower"] < 2 < first["amplitude_upper"]
            and first["phase_lower"] < 0.7 < first["phase_upper"]
        )
        assert fit.harmonics(time=7)["phase"][0] == pytest.approx(first["phase"], abs=0.01)


def test_transfer_autoregression_and_custom_equal_a_dense_gaussian():
    F = RNG.normal(size=(63, 1))
    model = (
        dq.Transfer(["a", "b"], decay=0.6, variance=[0.1, 0.01, 0.0], prior_mean=0, prior_cov=1)
        + dq.Autoregressive(2, coefficients=[0.5, -0.3], sd=0.4, prior_cov=2)
        + dq.Custom(F, 0.9, variance=0.2, prior_mean=1, prior_cov=3)
    )
    future = pd.DataFrame({"a": [1.0, 0, 2], "b": [50.0, 51, 49]})
    G = np.tile(np.diag([0.6, 1, 1, 0.5, 0, 0.9]), (63, 1, 1))
    G[:, 0, 1:3], G[:, 3, 4], G[:, 4, 3] = pd.concat([X, future]), -0.3, 1
    H = oracles.design(np.column_stack([np.tile([1, 0, 0, 1, 0], (63, 1)), F]), 63)
    prior = oracles.joint_prior(G, np.diag([0.1, 0.01, 0, 0.16, 0, 0.2]), np.eye(6)[5], np.diag([1, 1, 1, 2, 2, 3]), 63)
    mean, cov, evidence = oracles.condition(*prior, H, np.append(Y, [np.nan] * 3), 0.25)
    fit = normal(model)
    forecast = fit.forecast(3, future)
    np.testing.assert_allclose(np.append(grid(fit.smoothed()), forecast["mean"]), H @ mean, atol=1e-6)
    np.testing.assert_allclose(forecast["sd"] ** 2, np.diag(H @ cov @ H.T)[60:] + 0.25, rtol=1e-6)
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-6)
    row = fit.persistence(1e-3).iloc[30]
    assert row["effect"] == pytest.approx(mean.reshape(63, 6)[29, 1:3] @ X.iloc[30], abs=1e-6)
    assert abs(row["effect"]) * 0.6 ** row["steps"] == pytest.approx(1e-3)
    with pytest.raises(dq.InputError, match="63 rows, and 64"):
        fit.forecast(4, pd.concat([future, future[:1]], ignore_index=True))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dq.Trend(0), "order"),
        (lambda: dq.Trend(discount=1.2), "discount"),
        (lambda: dq.Trend(discount=0.9, sd=1), "at most one"),
        (lambda: dq.Trend(2, variance=[[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: dq.Trend(2, prior_mean=[1, 2, 3]), "2 numbers"),
        (lambda: dq.Trend(discount=0.9, tail_df=3), "tail_df needs"),
        (lambda: dq.Seasonal(12, harmonics=[7]), "from 1 to 6"),
        (lambda: dq.Seasonal(12, form="fre"), "'free'"),
        (lambda: dq.Transfer("a", decay=1.5), "decay"),
        (lambda: dq.Regression(X["a"]), "names"),
        (lambda: dq.Custom([1, 0], np.eye(3)), "shape"),
        (lambda: dq.Trend() + 3, "sum of components"),
    ],
)
def test_bad_components_are_refused(make, message):
    with pytest.raises(dq.InputError, match=message):
        make()


def test_models_read_as_they_are_written():
    model = sum([dq.Trend(2, discount=0.98), dq.Seasonal(365, [1, 2]), dq.Transfer("eli", 0.38), dq.Trend()])
    assert (
        repr(model)
        == "Trend(2, discount=0.98) + Seasonal(365, harmonics=[1, 2]) + Transfer('eli', decay=0.38) + Trend(1)"
    )
    assert model.names == ["trend", "seasonal_365", "transfer", "trend_2"]


def test_shared_and_nyquist_harmonics_count_once():
    y = walk(500, freq="h") + np.tile([1, -1], 250)
    fit = dq.fit(
        y, WALK + dq.Seasonal(168, [1, 7, 14, 84], discount=1) + dq.Seasonal(24, [1, 2, 12], discount=1), quantiles=0.5
    )
    assert fit.model.size == 1 + 2 + 5 and fit.smoothed()["sd"].max() < 1
    assert fit.harmonics().query("harmonic == 12")["amplitude"].item() == pytest.approx(1, abs=0.2)
