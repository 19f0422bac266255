"""EP, the filters and ISVB against exact answers."""

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import LEVEL, M0, M1, NILE, warns_if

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


def test_filter_matches_quadrature_step_by_step():
    fit = dq.fit(NILE, LEVEL, quantiles=0.85, scale=25, method="filter")
    ahead, residuals, f, q = fit.one_step(), fit.residuals(), 1000.0, 300.0**2 + 1600
    for t, y in enumerate(NILE[:12]):
        assert (ahead["mean"][t], ahead["sd"][t] ** 2) == pytest.approx((f, q), rel=1e-5)
        x = f + np.sqrt(q) * np.linspace(-8, 8, 4001)
        cdf = np.where(
            y < x, 0.85 * np.exp(0.15 * np.minimum(y - x, 0) / 25), 1 - 0.15 * np.exp(-0.85 * np.maximum(y - x, 0) / 25)
        )
        assert residuals["pit"][t] == pytest.approx(np.average(cdf, weights=np.exp(-0.5 * (x - f) ** 2 / q)), abs=1e-5)
        log_mass, f, q = oracles.tilted(lambda x, y=y: oracles.al_log_density(y - x, 25, 0.85), f, q, [y])
        assert residuals["log_density"][t] == pytest.approx(log_mass, abs=1e-5)
        q += 1600
    assert fit.log_evidence == pytest.approx(residuals["log_density"].sum())


def test_al_isvb_is_the_fixed_point_of_a_dense_coordinate_ascent():
    p, scale, y = 0.25, 40.0, NILE.to_numpy(float)
    A, B = (1 - 2 * p) / (p * (1 - p)), 2 / (p * (1 - p))
    prior, mean, variance = oracles.joint_prior([[1]], [[1600]], np.array([1000.0]), [[300**2]], 100), y, 1e4
    for _ in range(150):
        inverse_v = np.sqrt((2 + A * A / B) * B / ((y - mean) ** 2 + variance))
        mean, cov, _ = oracles.condition(*prior, np.eye(100), y - A / inverse_v, scale * B / inverse_v)
        variance = np.diag(cov)
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=scale, method="isvb", tolerance=1e-6)
    np.testing.assert_allclose(fit.smoothed()["mean"], mean, atol=1e-2)
    np.testing.assert_allclose(fit.smoothed()["sd"] ** 2, variance, rtol=1e-3)


def test_exal_isvb_fixes_the_scale_at_the_als_unless_freed():
    al, fixed, free = (
        dq.fit(NILE, LEVEL, quantiles=0.8, method="isvb", **options)
        for options in ({}, {"likelihood": "exal"}, {"likelihood": "exal", "scale": "free"})
    )
    assert fixed.summary()["scale"][0] == pytest.approx(al.summary()["scale"][0])
    assert free.hyperparameters()["sd"][0] > 1 > fixed.hyperparameters()["sd"][0]
    assert free.summary()["converged"][0] and free.summary()["importance_ess"][0] > 150
    assert free.trace()["change"].iloc[-1] < 1e-3 < free.trace()["change"].iloc[0]


@pytest.mark.parametrize(("name", "model", "skewness"), [("m0", M0, -2.432), ("m1", M1, -2.366)])
def test_isvb_reproduces_the_ivt_analysis(ivt, shared, name, model, skewness):
    reference = pd.read_csv(shared / "reference/ivt_isvb.csv")
    for start in (-5.0, 0.2, 0.0):
        with pytest.warns(dq.FitWarning, match="coverage is off: 80"):
            fit = dq.fit(
                ivt["ivt"],
                model,
                X=ivt,
                quantiles=0.85,
                likelihood="exal",
                method="isvb",
                scale=15,
                initial_skewness=start,
            )
        assert np.abs(fit.smoothed()["mean"] - reference[f"{name}_mean"]).mean() < 0.3
        assert fit.summary()["skewness"][0] == pytest.approx(skewness, abs=0.02)
    np.testing.assert_allclose(fit.smoothed()["sd"], reference[f"{name}_sd"], rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"likelihood": "exal", "method": "isvb"}])
def test_float32_agrees_with_float64_on_m0(ivt, options):
    with warns_if(options, "coverage is off: 80"):
        single, double = (
            dq.fit(ivt["ivt"], M0, quantiles=0.85, scale=15, dtype=dtype, **options) for dtype in ("float32", "float64")
        )
    assert single.summary()["converged"][0]
    assert np.abs((single.smoothed()["mean"] - double.smoothed()["mean"]) / double.smoothed()["sd"]).max() < 0.1
    np.testing.assert_allclose(single.smoothed()["sd"], double.smoothed()["sd"], rtol=0.1)


def test_an_unconverged_fit_says_so():
    with pytest.warns(dq.FitWarning, match="did not converge"):
        fit = dq.fit(NILE, LEVEL, scale=25, max_iterations=1)
    assert not fit.summary()["converged"].any()


def test_bayes_linear_follows_the_papers_recursion():
    p, scale, W_u = 0.25, 40.0, 0.01
    A, B = (1 - 2 * p) / (p * (1 - p)), 2 / (p * (1 - p))
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=scale, method="bayes_linear", latent_variance=W_u)
    m, C, history = np.array([1000, -0.5]), np.diag([300.0**2, 1]), []
    for y in NILE:
        R = C + np.diag([1600, W_u])
        U = np.exp(m[1] + R[1, 1] / 2)
        F = np.array([1, A * scale * U])
        total = F @ R @ F + B * scale**2 * U
        a, m, C = m, m + R @ F * (y - m[0] - A * scale * U) / total, R - np.outer(R @ F, R @ F) / total
        history.append((a, R, m, C))
    np.testing.assert_allclose(fit.one_step()["mean"], [a[0] for a, *_ in history], rtol=1e-8)
    assert fit.forecast(2)["sd"][1] ** 2 == pytest.approx(C[0, 0] + 3200)
    smooth = [m]
    for (_, _, m, C), (a, R, _, _) in zip(history[-2::-1], history[:0:-1], strict=True):
        smooth.append(m + C @ np.linalg.solve(R, smooth[-1] - a))
    np.testing.assert_allclose(fit.smoothed()["mean"], np.array(smooth)[::-1, 0], rtol=1e-7)


def test_bayes_linear_scale_maximises_its_evidence():
    options = {"quantiles": 0.25, "method": "bayes_linear"}
    fit = dq.fit(NILE, LEVEL, **options)
    scale = fit.summary()["scale"][0]
    assert all(dq.fit(NILE, LEVEL, scale=scale * k, **options).log_evidence < fit.log_evidence for k in (0.9, 1.1))
    ahead = fit.forecast(3)
    np.testing.assert_allclose(ahead["mean"], fit.smoothed()["mean"].iloc[-1])
    np.testing.assert_allclose(ahead["sd"] ** 2, fit.smoothed()["sd"].iloc[-1] ** 2 + 1600 * np.arange(1, 4))


def test_criteria_follow_their_definitions():
    data = dq.simulate(dq.Trend(1, sd=0.05), 500, quantile=0.8, scale=0.5, seed=1)
    fit = dq.fit(data["y"], dq.Trend(1, sd=0.05), quantiles=0.8, scale=0.5)
    criteria, band = fit.criteria(truth=data["signal"]).iloc[0], fit.smoothed()
    rng = np.random.default_rng(0)
    path = rng.normal(band["mean"], band["sd"], (400, 500))
    copies = path + 0.5 * (rng.exponential(size=path.shape) / 0.8 - rng.exponential(size=path.shape) / 0.2)
    losses = [(u * (0.8 - (u < 0))) for u in (data["y"].to_numpy() - copies, data["signal"].to_numpy() - path)]
    assert criteria["pplc"] == pytest.approx(losses[0].sum(1).mean(), rel=0.02)
    assert criteria["mean_check_loss"] == pytest.approx(losses[1].mean(), rel=0.08)
    assert 0 < criteria["kl"] < 0.5
    assert np.mean(fit.predictive(100)[:, 0] < band["mean"].to_numpy()) == pytest.approx(0.8, abs=0.02)
