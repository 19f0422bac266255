"""Our pieces inside NumPyro models."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from cases import LEVEL, NILE, quick_few, standard_error
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density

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


AL = {"quantile": 0.5, "scale": 50.0}
WALKER = dq.ParticleModel(
    lambda key, _: 1000 + 300 * jax.random.normal(key),
    lambda key, x, _, t: x + 40 * jax.random.normal(key),
    lambda y, x, _, t: dist.Normal(x, 200.0).log_prob(y),
)
ENTRIES = {
    "observe": lambda y: log_density(dq.observe, ("y", np.full(40, 1000.0), y), AL, {})[0],
    "marginal": lambda y: dq.StateSpaceMarginal(dq.Trend(1, sd=40), 40, scale=120.0, like=y).log_prob(y),
    "quantile_filter": lambda y: dq.quantile_filter(LEVEL, y, **AL).mean,
    "forecast_loss": lambda y: dq.forecast_loss(LEVEL, y, **AL),
    "particle_filter": lambda y: dq.particle_filter(jax.random.key(0), WALKER, y, particles=500).log_density,
    "smooth_tree": lambda y: dq.smooth_tree(np.minimum(np.arange(40) - 1, 0), y, V=1.0, W=1.0).mean,
    "lattice": lambda y: dq.LatticeField((20, 2)).smooth(y.reshape(20, 2))[0],
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_masked_value_is_missing(x64, entry):
    forms = [np.ma.masked_values(np.nan_to_num(Y, nan=-9999), -9999)]
    if entry in ("observe", "quantile_filter"):
        forms += [pd.Series(Y, dtype="Int64"), xr.DataArray(Y), pl.DataFrame({"y": Y}).fill_nan(None).lazy()]
    expected, *results = jax.jit(lambda: [ENTRIES[entry](y) for y in (Y, *forms)])()
    assert np.isfinite(expected).all()
    for result in results:
        np.testing.assert_allclose(result, expected)


def traced(model, *arguments):
    return numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(*arguments)


def test_sample_path_in_plates_draws_a_path_for_each_member():
    def model():
        with numpyro.plate("series", 500):
            dq.sample_path("level", dq.Trend(1, sd=2.0), 20)
        with numpyro.plate("shop", 3), numpyro.plate("town", 2):
            dq.sample_path("own", dq.Trend(1, sd=dist.LogNormal(0.0, 2.0), tail_df=50), 500)

    sites = jax.jit(lambda: {name: site["value"] for name, site in traced(model).items()})()
    paths, own = np.asarray(sites["level"]), np.asarray(sites["own"])
    assert paths.shape == (500, 20) and sites["own.states"].shape == (2, 3, 500, 1)
    np.testing.assert_allclose(np.diff(paths).std(0), 2.0, rtol=4 / 1000**0.5)
    np.testing.assert_allclose(np.diff(own).std(-1), sites["own.trend.sd"][..., 0], rtol=0.02 + 4 / 1000**0.5)


@pytest.mark.parametrize("steps", quick_few([3, 5], 3))
def test_observe_in_a_plate_scores_each_member_at_its_own_scale(x64, steps):
    y = np.random.default_rng(0).normal(size=(3, steps))
    y[1, 2] = np.nan

    def model(y):
        with numpyro.plate("series", 3):
            scale = numpyro.sample("scale", dist.HalfNormal(1.0))
            dq.observe("y", dq.sample_path("level", dq.Trend(1, sd=1.0), steps, like=y), y, quantile=0.3, scale=scale)

    sites = traced(model, y)
    expected = oracles.al_log_density(y - sites["level"]["value"], sites["scale"]["value"][:, None], 0.3)
    np.testing.assert_allclose(sites["y"]["fn"].log_prob(sites["y"]["value"]), np.nansum(expected, axis=1))
    assert traced(model, None)["y"]["value"].shape == (3, steps)


def test_observe_in_a_plate_of_times_takes_as_many_series_as_times(x64):
    y, scale = np.random.default_rng(0).normal(size=(4, 4)), np.array([0.1, 1, 5, 20])

    def model(y):
        with numpyro.plate("time", 4):
            dq.observe("y", np.zeros((4, 4)), y, quantile=0.9, scale=scale)

    site = traced(model, y)["y"]
    np.testing.assert_allclose(site["fn"].log_prob(y), oracles.al_log_density(y, scale, 0.9))


@pytest.mark.parametrize("setting", [lambda sd: sd, dist.HalfNormal])
def test_a_setting_sampled_in_the_plate_is_not_taken_for_one_a_state(setting):
    def model():
        with numpyro.plate("series", 2):
            dq.sample_path("level", dq.Trend(2, sd=setting(numpyro.sample("sd", dist.HalfNormal(1.0)))), 5)

    with pytest.raises(dq.InputError, match="shape of the plate"):
        traced(model)
