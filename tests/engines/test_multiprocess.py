import numpy as np
import pytest
from cases import NILE
from scipy import stats
from simulated import DRAWS, HORIZONS, assert_limits, assert_moments

import dqlm_jax as dq
from dqlm_jax.result.fit import solution_of


def test_multiprocess_tells_a_change_from_an_outlier():
    regimes = dq.fit(NILE, dq.Trend(1), likelihood="normal", method="multiprocess").regimes()
    assert regimes["level_change"].idxmax() in (1899, 1900) and regimes["outlier"].idxmax() == 1913
    np.testing.assert_allclose(regimes.sum(axis=1), 1)


def test_multiprocess_is_exact_over_two_steps():
    y, V = np.array([0.3, 6.0]), np.array([1, 25, 1, 1])
    fit = dq.fit(
        y, dq.Trend(2, variance=0, prior_mean=0, prior_cov=1), likelihood="normal", method="multiprocess", scale=1
    )
    chance, jumps = [0.9, 0.05, 0.03, 0.02], [np.diag(d) for d in ([0, 0], [0, 0], [10, 0], [0, 0.25])]
    G, joint = np.array([[1, 1], [0, 1]]), np.zeros((4, 4))
    for i, j in np.ndindex(4, 4):
        first = G @ G.T + jumps[i]
        cov = [[first[0, 0] + V[i], (G @ first)[0, 0]], [(G @ first)[0, 0], (G @ first @ G.T + jumps[j])[0, 0] + V[j]]]
        joint[i, j] = chance[i] * chance[j] * stats.multivariate_normal(cov=cov).pdf(y)
    assert fit.log_evidence == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(fit.regimes(), np.array([joint.sum(1), joint.sum(0)]) / joint.sum(), atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_multiprocess_forecasts_carry_the_regimes(order):
    rng = np.random.default_rng(0)
    trend = dq.Trend(order, sd=[0.05, 0.0][:order], prior_cov=1)
    fit = dq.fit(rng.normal(size=100), trend, likelihood="normal", method="multiprocess", scale=1.0)
    state, unit = solution_of(fit).posteriors[0].last, solution_of(fit).problem.layout
    draws = rng.multivariate_normal(state.m * unit.units + unit.origin, state.C * unit.spread**2, DRAWS)
    level, slope, table = draws[:, 0], draws[:, 1:].sum(1), fit.forecast(100)
    for step in range(1, 101):
        regime = np.searchsorted([0.05, 0.08, 0.08 + 0.02 * (order - 1)], rng.random(DRAWS))
        level = level + slope + rng.normal(0, np.sqrt(0.05**2 + 10 * (regime == 1)))
        slope = slope + rng.normal(size=DRAWS) * 0.5 * (regime == 2)
        if step in HORIZONS:
            y = rng.normal(level, np.where(regime == 0, 5, 1))
            assert_moments(table.iloc[step - 1], y)
            assert_limits(table.iloc[step - 1], y, histories=2000)
            assert_limits(table.iloc[step - 1], fit.sample_paths(step, draws=4000).iloc[-1].to_numpy(), histories=2000)
    np.testing.assert_allclose(
        fit.update([0.0]).one_step().iloc[-1, 1:].astype(float), table.iloc[0, 1:].astype(float), rtol=1e-6
    )


def test_multiprocess_forecasts_cover_data_from_its_own_regimes():
    rng = np.random.default_rng(0)

    def simulate(count, steps):
        regime = rng.choice(3, (count, steps), p=[0.92, 0.05, 0.03])
        level = rng.normal(0, np.sqrt(0.05**2 + 10 * (regime == 2))).cumsum(1)
        return level, level + rng.normal(0, np.where(regime == 1, 5, 1))

    level, y = simulate(1, 150)
    last = (
        dq.fit(y[0], dq.Trend(1, sd=0.05), method="multiprocess", likelihood="normal", scale=1.0).forecast(40).iloc[-1]
    )
    future = level[0, -1] + simulate(5000, 40)[1][:, -1]
    assert np.mean((last["lower"] <= future) & (future <= last["upper"])) == pytest.approx(0.95, abs=0.05)
