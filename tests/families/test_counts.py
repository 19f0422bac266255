import numpy as np
import pandas as pd
import pytest
from cases import STATIC, is_finite
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from simulated import assert_limits, last_level

import dqlm_jax as dq
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.families.common.link import Integrated
from dqlm_jax.families.poisson import Poisson


def test_exposure_scales_the_counts():
    X = pd.DataFrame({"people": np.tile([1.0, 100.0], 30)})
    y = np.random.default_rng(0).poisson(2 * X["people"])
    fit = dq.fit(y, dq.Trend(1, discount=0.98), likelihood="poisson", X=X, exposure="people")
    assert fit.smoothed()["mean"].iloc[-1] == pytest.approx(2, rel=0.05)
    assert fit.forecast(1, {"people": [1000.0]})["mean"][0] == pytest.approx(2000, rel=0.05)
    assert (
        dq.fit(y, dq.Trend(1, discount=0.98), likelihood="poisson", exposure=X["people"].to_numpy()).log_evidence
        == fit.log_evidence
    )


def test_a_far_poisson_forecast_has_the_upper_limit_of_its_model():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.poisson(20, 100), dq.Trend(1, sd=0.2), likelihood="poisson")
    assert_limits(fit.forecast(100).iloc[-1], rng.poisson(np.exp(rng.normal(last_level(fit, rng), 2))))


def test_the_negative_binomial_takes_an_exposure():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 20, 200)
    y = rng.negative_binomial(5, 5 / (5 + 3 * exposure))
    fit = dq.fit(y, STATIC, likelihood="negative_binomial", shape=5, exposure=exposure)
    error = 4 * np.sqrt((1 / 5 + np.mean(1 / (3 * exposure))) / 200)
    assert fit.forecast(1, {"exposure": [10.0]})["mean"].item() == pytest.approx(3 * 10, rel=error)
    assert fit.smoothed()["mean"].iloc[-1] == pytest.approx(3, rel=error)


@given(st.floats(0.05, 300), st.floats(-8, 25), st.floats(0.001, 0.999))
def test_a_conjugate_signal_gives_the_negative_binomial(shape, log_mean, u):
    mean = np.array([special.digamma(shape) - np.log(shape) + log_mean])
    signal = SignalLaw(mean, special.polygamma(1, [shape]), special.polygamma(2, [shape]))
    ours, exact = (
        Integrated(Poisson(), signal, np.ones(1)),
        stats.nbinom(shape, shape / (shape + np.exp(log_mean))),
    )
    found = ours.ppf(u)[0]
    assert exact.cdf(found - 1) - 1e-4 < u < exact.cdf(found) + 1e-4
    np.testing.assert_allclose(np.ravel(ours.moments(None)), [exact.mean(), exact.std()], rtol=2e-3)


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
