"""The normal family against statsmodels, plain recursions and simulation."""

import numpy as np
import pytest
from cases import LEVEL, NILE, STATIC, grid
from scipy import stats
from simulated import DRAWS, HORIZONS, assert_limits, assert_moments

import dqlm_jax as dq
from dqlm_jax.result.fit import solution_of


def test_normal_dlm_equals_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    y = np.log(dq.datasets.ukgas().to_numpy())
    y[[0, 20, 21, 22, 107]] = np.nan
    model = dq.Trend(2, variance=[1e-3, 1e-5], prior_mean=[5, 0], prior_cov=10) + dq.Seasonal(
        4, variance=1e-3, prior_cov=10
    )
    fit = dq.fit(y, model, likelihood="normal", scale=0.05)
    G, W = np.zeros((5, 5)), np.diag([1e-3, 1e-5, 1e-3, 1e-3, 1e-3])
    G[:2, :2], G[2:4, 2:4], G[4, 4] = [[1, 1], [0, 1]], [[0, 1], [-1, 0]], -1
    theirs = KalmanSmoother(
        1, 5, design=[[1, 0, 1, 0, 1]], transition=G, selection=np.eye(5), state_cov=W, obs_cov=[[0.05**2]], tolerance=0
    )
    theirs.bind(y[:, None].copy())
    theirs.initialize_known(G @ [5, 0, 0, 0, 0], 10 * G @ G.T + W)
    result, states = theirs.smooth(), fit.states()
    np.testing.assert_allclose(states["mean"], result.smoothed_state.ravel(), atol=1e-6)
    np.testing.assert_allclose(states["sd"] ** 2, np.einsum("iit->it", result.smoothed_state_cov).ravel(), atol=1e-6)
    np.testing.assert_allclose(fit.one_step()["sd"] ** 2, result.forecasts_error_cov[0, 0], atol=1e-6)
    assert fit.log_evidence == pytest.approx(result.llf_obs.sum(), abs=1e-6)


@pytest.mark.parametrize("delta", [1.0, 0.9])
def test_learned_variance_follows_the_conjugate_recursion(delta):
    fit = dq.fit(
        NILE, dq.Trend(1, discount=0.9, prior_mean=1000, prior_cov=1e5), likelihood="normal", variance_discount=delta
    )
    posterior = solution_of(fit).posteriors[0]
    m, C, n, S, evidence = 1000.0, 1e5, 1.0, float(posterior.law.scale * posterior.problem.layout.spread) ** 2, 0.0
    for y in NILE:
        R = C / 0.9
        evidence += stats.t(n, m, np.sqrt(R + S)).logpdf(y)
        later = S * (n + (y - m) ** 2 / (R + S)) / (n + 1)
        m, C, n, S = m + R / (R + S) * (y - m), R * later / (R + S), delta * (n + 1), later
    assert fit.log_evidence == pytest.approx(evidence)
    assert fit.forecast(1)["upper"][0] == pytest.approx(stats.t(n, m, np.sqrt(C / 0.9 + S)).ppf(0.975))
    assert fit.scale_path()["mean"].iloc[-1] ** 2 == pytest.approx(S)
    assert fit.smoothed()["upper"].iloc[-1] == pytest.approx(stats.t(n / delta, m, np.sqrt(C)).ppf(0.975))


def test_power_law_and_implied_quantiles():
    fit = dq.fit(NILE, LEVEL, likelihood="normal", scale=4, variance_power=1, quantiles=[0.1, 0.9])
    m, C = 1000.0, 300.0**2
    for y in NILE:
        gain = (C + 1600) / (C + 1600 + 16 * m)
        m, C = m + gain * (y - m), (1 - gain) * (C + 1600)
    np.testing.assert_allclose(
        fit.forecast(1)["mean"], stats.norm(m, np.sqrt(C + 1600 + 16 * m)).ppf([0.1, 0.9]), rtol=1e-7
    )
    np.testing.assert_allclose(grid(fit.smoothed())[:, -1], stats.norm(m, np.sqrt(16 * m)).ppf([0.1, 0.9]), rtol=1e-7)
    assert fit.summary()["scale"][0] == pytest.approx(4)


def test_a_learned_variance_gives_student_forecasts():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.normal(size=9), dq.Trend(1, discount=0.9), likelihood="normal")
    row = fit.forecast(1).iloc[0]
    law = stats.t(10, row["mean"], (row["upper"] - row["mean"]) / stats.t(10).ppf(0.975))
    assert row["sd"] == pytest.approx(law.std())
    assert np.isinf(fit.one_step()["sd"]).tolist() == [True] * 2 + [False] * 7


def test_a_power_law_follows_the_level_that_is_to_come():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.normal(10, 3, 100), dq.Trend(1, sd=0.4), likelihood="normal", scale=0.3, variance_power=2)
    last, table = fit.states().iloc[-1], fit.forecast(100)
    for steps in HORIZONS:
        forecast = rng.normal(last["mean"], 0.4 * np.sqrt(steps - 1), DRAWS)
        draws = rng.normal(forecast, np.sqrt(last["sd"] ** 2 + 0.4**2 + (0.3 * forecast) ** 2))
        assert_moments(table.iloc[steps - 1], draws)
        assert_limits(table.iloc[steps - 1], draws)


def test_means_under_a_log_transform_are_means():
    logs = np.random.default_rng(0).normal(2, 1, 400)
    fit = dq.fit(np.exp(logs), STATIC, likelihood="normal", transform="log")
    for table in (fit.forecast(1), fit.one_step(), fit.smoothed()):
        assert table["mean"].iloc[-1] == pytest.approx(np.exp(logs.mean() + logs.var() / 2), rel=0.02)
    assert fit.smoothed()["lower"].iloc[-1] < np.exp(2.5) < fit.smoothed()["upper"].iloc[-1]
