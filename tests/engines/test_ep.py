"""Expectation propagation against exact answers."""

import numpy as np
import oracles
import pytest
from cases import LEVEL, M0, NILE, persistent, warns_if

import dqlm_jax as dq

GRID = np.linspace(-200, 2600, 1401)
SCALES = {0.05: 12, 0.5: 45, 0.85: 27, 0.99: 3}  # near the AL likelihood's own estimates


def exact(p, scale, y=NILE):
    return oracles.grid_level(y, lambda v, x: oracles.al_log_density(v - x, scale, p), 1600, 1000, 300**2, GRID)


@pytest.mark.parametrize(("p", "scale"), SCALES.items())
def test_ep_matches_the_exact_posterior_and_a_long_gibbs_run(p, scale):
    with warns_if(p == 0.99, "Too extreme"):
        fit = dq.fit(NILE, LEVEL, quantiles=p, scale=scale)
        gibbs = dq.fit(NILE, LEVEL, quantiles=p, scale=scale, method="gibbs", draws=5000, thin=4).smoothed()
    _, _, *truth, evidence = exact(p, scale)
    for mean, sd in (truth, (gibbs["mean"], gibbs["sd"])):
        assert np.sqrt(np.mean(((fit.smoothed()["mean"] - mean) / sd) ** 2)) < 0.05
        assert np.median(np.abs(fit.smoothed()["sd"] / sd - 1)) < 0.03
    assert fit.log_evidence == pytest.approx(evidence, abs=0.5)


def test_leave_one_out_residuals_leave_one_out():
    without = exact(0.5, 45, NILE.mask(NILE.index == 1913))
    residual = dq.fit(NILE, LEVEL, quantiles=0.5, scale=45).residuals()["leave_one_out"][42]
    assert NILE[1913] - residual == pytest.approx(without[2][42], abs=0.1 * without[3][42])


def test_exal_ep_matches_the_exact_posterior_and_finds_the_skewness(x64):
    law = dq.ExtendedAsymmetricLaplace(0.0, 30.0, -1.5, 0.8)
    x = np.linspace(-3000, 3000, 60001)
    table = np.asarray(law.log_prob(x))
    _, _, mean, sd, evidence = oracles.grid_level(
        NILE, lambda v, g: np.interp(v - g, x, table), 1600, 1000, 300**2, GRID
    )
    fit = dq.fit(NILE, LEVEL, quantiles=0.8, likelihood="exal", scale=30, skewness=-1.5)
    assert np.abs((fit.smoothed()["mean"] - mean) / sd).max() < 0.05
    assert fit.log_evidence == pytest.approx(evidence, abs=0.2)
    free = dq.fit(NILE, LEVEL, quantiles=0.8, likelihood="exal")
    assert free.summary()["converged"][0] and free.log_evidence > fit.log_evidence


@pytest.mark.parametrize("options", [{}, {"likelihood": "exal", "method": "isvb"}])
def test_float32_agrees_with_float64_on_m0(options):
    days = np.arange(14_965)
    y = np.exp(4.4 + 0.1 * np.cos(2 * np.pi * days / 365) + 0.5 * persistent(len(days), phi=0.55))
    with pytest.warns(dq.FitWarning, match="assume independent"), warns_if(options, "coverage is off"):
        single, double = (
            dq.fit(y, M0, quantiles=0.85, scale=15, dtype=dtype, **options) for dtype in ("float32", "float64")
        )
    assert single.summary()["converged"][0]
    assert np.abs((single.smoothed()["mean"] - double.smoothed()["mean"]) / double.smoothed()["sd"]).max() < 0.1
    np.testing.assert_allclose(single.smoothed()["sd"], double.smoothed()["sd"], rtol=0.1)


def test_an_unconverged_fit_says_so():
    with pytest.warns(dq.FitWarning, match="did not converge"):
        fit = dq.fit(NILE, LEVEL, scale=25, max_iterations=1)
    assert not fit.summary()["converged"].any()


@pytest.mark.parametrize("method", ["ep", "isvb"])
def test_fast_methods_escape_the_local_maximum_near_zero_skewness(method):
    trend = dq.Trend(2, variance=[[0.01, 0.001], [0.001, 0.001]])
    y = dq.simulate(trend, 1000, likelihood="exal", quantile=0.85, skewness=-2.5)["y"]
    row = dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.85, likelihood="exal", method=method).summary().iloc[0]
    assert row["converged"] and abs(row["skewness"] + 2.5) < 1


def test_a_median_does_not_start_at_the_bound_of_its_skewness():
    """These errors' likelihood is nearly flat from 0 to the bound, and has a worse maximum there."""
    trend = dq.Trend(2, variance=[[0.01, 0.001], [0.001, 0.001]])
    y = dq.simulate(trend, 1000, likelihood="exal", quantile=0.85, skewness=-2.5)["y"]
    own, told = (
        dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.5, likelihood="exal", initial_skewness=start).summary()
        for start in (None, 0.3)
    )
    assert own["skewness"][0] == pytest.approx(told["skewness"][0], abs=0.01)
