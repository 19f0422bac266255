"""Our pieces inside NumPyro models, and the ArviZ export."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from cases import COAL, LEVEL, NILE, SHORT, standard_error
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import dqlm_jax as dq

Y = NILE[:40].mask(NILE.index[:40] // 3 == 630).to_numpy()
PRIOR = {"prior_mean": 1000, "prior_cov": 300**2}


def with_path(y=None):
    path = dq.sample_path("level", dq.Trend(1, sd=dist.HalfNormal(50.0), **PRIOR), 40)
    dq.observe("y", path, y, quantile=0.3, scale=50.0)


def with_marginal(y=None):
    level = dq.Trend(1, sd=numpyro.sample("level.trend.sd", dist.HalfNormal(50.0)), **PRIOR)
    numpyro.sample("y", dq.StateSpaceMarginal(level, 40, scale=50.0, quantile=0.3), obs=y)


@pytest.mark.parametrize("model", [with_path, with_marginal])
def test_mcmc_svi_and_predictive(x64, model):
    ours = (
        dq.fit(Y, dq.Trend(1, sd=dist.HalfNormal(50.0), **PRIOR), quantiles=0.3, scale=50)
        .to_arviz()
        .posterior["trend.sd"][..., 0, 0]
    )
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0), Y)
    theirs = np.asarray(mcmc.get_samples()["level.trend.sd"]).reshape(1, -1)
    assert abs(theirs.mean() - ours.mean()) < 4 * np.hypot(standard_error(theirs), standard_error(ours))
    guide = autoguide.AutoNormal(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.03), Trace_ELBO()).run(
        jax.random.key(1), 800, Y, progress_bar=False
    )
    assert (
        result.losses[-100:].mean() < result.losses[:20].mean()
        and guide.median(result.params)["level.trend.sd"].item() < theirs.max()
    )
    draws = np.asarray(Predictive(model, num_samples=2000)(jax.random.key(2))["y"])
    assert draws.shape == (2000, 40) and np.mean(draws[:, 0]) == pytest.approx(
        1000 + 50 * 0.4 / 0.21, abs=4 * 350 / 2000**0.5
    )


def test_normal_marginal_is_exact(x64):
    expected = oracles.condition(
        *oracles.joint_prior([[1]], [[1600]], np.array([1000.0]), [[300**2]], 40), np.eye(40), Y, 120.0**2
    )[2]
    law = dq.StateSpaceMarginal(LEVEL, 40, scale=120.0, like=Y)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(np.stack([Y, Y])))(law), expected)


def test_simulation_has_the_models_law():
    data = dq.simulate(dq.Trend(1, sd=0.5, prior_mean=3), 20_000, likelihood="exal", quantile=0.85, skewness=-2.5)
    assert np.mean(data["y"] < data["signal"]) == pytest.approx(0.85, abs=4 * np.sqrt(0.1275 / 20_000))
    assert data["trend.level"].diff().std() == pytest.approx(0.5, rel=0.02) and abs(data["signal"][0] - 3) < 2
    for model, message in ((dq.Trend(discount=0.9), "discount is no prior"), (dq.Trend(), "needs a value")):
        with pytest.raises(dq.InputError, match=message):
            dq.simulate(model, 10)


@pytest.mark.parametrize("method", ["ep", "gibbs"])
def test_arviz_export(method):
    import arviz

    y = NILE.mask(NILE.index == 1900)
    fit = dq.fit(y, LEVEL, quantiles=[0.25, 0.75], method=method, **SHORT)
    data, lead = fit.to_arviz(draws=200), ("chain", "draw", "quantile")
    posterior = data.posterior
    assert posterior["path"].dims == (*lead, "time") and posterior["scale"].dims == posterior["skewness"].dims == lead
    assert posterior["time"].values.tolist() == y.index.tolist() and data.observed_data["y"].size == 99
    expected = oracles.al_log_density(
        y[1871] - posterior["path"][..., 0, 0].values, posterior["scale"][..., 0].values, 0.25
    )
    assert np.median(np.abs(data.log_likelihood["y"][..., 0, 0] - expected)) < 1e-9
    assert data.posterior_predictive["y"].shape == data.log_likelihood["y"].shape
    gap = posterior["path"].mean(["chain", "draw"]).values.ravel() - fit.smoothed()["mean"]
    assert np.abs(gap / fit.smoothed()["sd"]).max() < 5 / 200**0.5
    assert len(arviz.summary(data, var_names=["path"], kind="stats")) == 200


def test_arviz_export_of_a_classical_family():
    fit = dq.fit(COAL, dq.Trend(1, discount=0.85), likelihood="poisson")
    posterior = fit.to_arviz().posterior
    assert posterior["path"].dims == ("chain", "draw", "time")
    np.testing.assert_allclose(posterior["path"].mean(["chain", "draw"]), fit.smoothed()["mean"], rtol=0.08)
    assert fit.sample_paths(3, draws=4000).mean(axis=1).iloc[0] == pytest.approx(fit.forecast(1)["mean"][0], abs=0.05)
