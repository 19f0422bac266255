"""A written model's forecast is a quantile of the value at each horizon."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import NILE, SHORT, SHORT_CHAINS, grid
from oracles import condition, design, joint_prior
from scipy import stats

import dqlm_jax as dq

TAILS, LEVEL_SD = [0.05, 0.95], 0.3
_RNG = np.random.default_rng(0)
Y = pd.Series(np.cumsum(LEVEL_SD * _RNG.normal(size=2000)) + _RNG.normal(size=2000))
# The steady variance of a level that is observed with unit noise.
KNOWN = (np.sqrt(LEVEL_SD**4 + 4 * LEVEL_SD**2) - LEVEL_SD**2) / 2


@pytest.mark.parametrize("model", [dq.Trend(1), dq.Trend(1, sd=LEVEL_SD)])
def test_the_quantiles_of_a_walk_part_as_the_exact_filter_says(model):
    low, high = grid(dq.fit(Y, model, quantiles=TAILS, target="forecast").forecast(50))
    sd = np.sqrt(1 + KNOWN + LEVEL_SD**2 * np.arange(1, 51))
    # The level's sd is known to about 8% from this many values.
    np.testing.assert_allclose((high - low)[9:], np.ptp(stats.norm.ppf(TAILS)) * sd[9:], rtol=0.2)


def test_paths_agree_with_the_forecast_and_carry_the_dependence_between_steps():
    quantiles, draws = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99], 4000
    fit = dq.fit(Y, dq.Trend(1), quantiles=quantiles, target="forecast")
    paths, ends = fit.sample_paths(30, draws=draws).to_numpy(), grid(fit.forecast(30))
    np.testing.assert_allclose(fit.distribution(30).ppf(0.95), ends[-2])
    np.testing.assert_allclose((paths < ends[-2, :, None]).mean(1), 0.95, atol=4 * np.sqrt(0.05 * 0.95 / draws))
    steps = np.arange(1, 31)
    cov = np.eye(30) + KNOWN + LEVEL_SD**2 * np.minimum.outer(steps, steps)
    assert paths.sum(0).std() == pytest.approx(np.sqrt(cov.sum()), rel=0.2)


def test_a_threshold_is_not_widened():
    low, high = grid(dq.fit(Y[:300], dq.Trend(1, sd=LEVEL_SD), quantiles=TAILS, target="threshold").forecast(50))
    assert np.ptp(high - low) < 1e-9


def test_doubt_of_an_sd_widens_a_normal_forecast():
    tuned = dq.fit(Y[:30], dq.Trend(1), likelihood="normal", scale=1.0, target="forecast")
    held = dq.Trend(1, sd=tuned.hyperparameters().set_index("parameter").loc["trend.sd", "mean"])
    given = dq.fit(Y[:30], held, likelihood="normal", scale=1.0, target="forecast")
    assert tuned.forecast(50)["sd"].iloc[-1] > 1.02 * given.forecast(50)["sd"].iloc[-1]


def test_a_damped_trend_is_its_joint_gaussian():
    y, G, sd = Y[:40].to_numpy(), np.array([[1, 0.8], [0, 0.8]]), np.array([0.2, 0.1])
    model = dq.Trend(2, damping=0.8, sd=sd, prior_mean=[0, 1], prior_cov=[4, 1])
    found = dq.fit(y, model, likelihood="normal", scale=1.0).forecast(20)
    H, prior = design([1, 0], 60), joint_prior(G, np.diag(sd**2), np.array([0, 1]), np.diag([4, 1]), 60)
    mean, cov, _ = condition(*prior, H, np.append(y, np.full(20, np.nan)), 1.0)
    np.testing.assert_allclose(found["mean"], (H @ mean)[40:], atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(H @ cov @ H.T)[40:] + 1, rtol=1e-8)


@SHORT_CHAINS
@pytest.mark.parametrize("damping, options", [("tune", {}), (dist.Beta(2, 2), {"method": "gibbs", **SHORT})])
def test_damping_is_learned_and_saved(damping, options, tmp_path):
    slope = np.convolve(np.random.default_rng(0).normal(size=460), 0.7 ** np.arange(61), "valid")
    model = dq.Trend(2, damping=damping, sd=[0.01, 1.0])
    fit = dq.fit(0.7 * slope.cumsum(), model, likelihood="normal", scale=0.1, **options)
    (found,) = fit.hyperparameters().query("parameter == 'trend.damping'")["mean"]
    assert found == pytest.approx(0.7, abs=3 * np.sqrt(0.51 / 400))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(dq.load(tmp_path / "fit.nc").forecast(5), fit.forecast(5))


def test_a_bad_seed_is_refused():
    with pytest.raises(dq.InputError, match="seed"):
        dq.fit(NILE).sample_paths(3, seed=-1)


@pytest.mark.parametrize("order, damping", [(1, 0.9), (3, 0.9), (2, 0), (2, 1.1), (2, "learn")])
def test_bad_damping_is_refused(order, damping):
    with pytest.raises(dq.InputError, match="damping"):
        dq.fit(NILE, dq.Trend(order, damping=damping))


def test_a_spike_leaves_the_widening_as_it_was():
    calm = pd.Series(10 + np.random.default_rng(0).normal(size=100))
    plain, spiked = (
        dq.fit(y, dq.Trend(1, sd=0.1), quantiles=0.9, target="forecast", scale=0.2).forecast(3)["mean"]
        for y in (calm, calm.mask(calm.index == 50, 100))
    )
    np.testing.assert_allclose(spiked.diff()[1:], plain.diff()[1:], atol=0.1)


def test_a_forecast_that_breaks_down_says_so(monkeypatch):
    fit = dq.fit(Y[:100], dq.Trend(1, sd=LEVEL_SD), quantiles=0.9, target="forecast")
    monkeypatch.setattr("dqlm_jax.result.widening.shifts", lambda *_: np.array([[0, np.nan, np.nan]]))
    with pytest.warns(dq.FitWarning, match="NaN at step 2"):
        fit.forecast(3)
