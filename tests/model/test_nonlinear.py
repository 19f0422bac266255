import jax
import numpy as np
import pytest
from cases import is_finite

import dqlm_jax as dq


def test_a_users_nonlinear_model_follows_the_extended_kalman_filter():
    part = dq.Nonlinear(
        lambda s, x: jax.numpy.sin(s) + x,
        lambda s, x: s[0] ** 3,
        columns="u",
        prior_mean=1,
        prior_cov=0.1,
        variance=0.01,
    )
    rng = np.random.default_rng(0)
    u, y = rng.uniform(0.2, 0.6, 20), rng.normal(2, 0.5, 20)
    m, C, means = 1.0, 0.1, []
    for x, value in zip(u, y, strict=True):
        a, R = np.sin(m) + x, np.cos(m) ** 2 * C + 0.01
        gain = R * 3 * a * a / (9 * a**4 * R + 0.25)
        m, C = a + gain * (value - a**3), R * (1 - gain * 3 * a * a)
        means.append(a**3)
    fit = dq.fit(y, part, X={"u": u}, likelihood="normal", scale=0.5)
    np.testing.assert_allclose(fit.one_step()["mean"], means, rtol=1e-8)
    assert fit.states()["mean"].iloc[-1] == pytest.approx(m)


def test_multiplicative_season_and_learned_decay():
    rng, t = np.random.default_rng(0), np.arange(120)
    x = rng.normal(size=120)
    effect = np.convolve(x, 3 * 0.7**t)[:120]
    y = (50 + t + effect) * (1 + 0.3 * np.cos(np.pi * t / 2)) + rng.normal(size=120)
    model = (
        dq.Trend(2, discount=1)
        + dq.Seasonal(4, [1], multiplicative=True, discount=1)
        + dq.Transfer("x", "learn", discount=1)
    )
    fit = dq.fit(y, model, X={"x": x}, likelihood="normal", scale=1)
    last = fit.states().query("time == 119").set_index("state")["mean"]
    assert last["transfer.decay"] == pytest.approx(0.7, abs=0.05) and fit.harmonics()["amplitude"][0] == pytest.approx(
        0.3, abs=0.01
    )
    np.testing.assert_allclose(
        fit.components().groupby("time")["mean"].sum()[20:], fit.smoothed()["mean"][20:], rtol=0.01
    )


def test_gompertz_quantile_forecast_levels_off():
    t = np.arange(1, 261)
    curve = 100 * np.exp(-3 * 0.96**t)
    y = curve[:60] + np.random.default_rng(0).normal(size=60)
    forecast = dq.fit(y, dq.Growth("gompertz", discount=1), quantiles=0.5, scale=0.6).forecast(200)
    assert is_finite(forecast) and np.abs(forecast["mean"] - curve[60:]).max() < 3 * forecast["sd"].max() < 20
