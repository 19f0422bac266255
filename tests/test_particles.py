import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from cases import LEVEL, NILE
from jax.scipy.stats import norm
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.particle.components import paired_normals
from dqlm_jax.particle.loop import systematic

AUTOREGRESSION = dq.ParticleModel(
    initial=lambda key, phi: jax.random.normal(key),
    transition=lambda key, x, phi, t: phi.sum() * x + 0.5 * jax.random.normal(key),
    log_likelihood=lambda y, x, phi, t: norm.logpdf(y, x),
    expected=lambda x, phi, t: phi.sum() * x,
    log_transition=lambda later, x, phi, t: norm.logpdf(later, phi.sum() * x, 0.5),
)
Y = np.array([0.5, -0.3, np.nan, 1.2, 1.9, 0.4, -0.8, 0.1])
MEAN, COV, EVIDENCE = oracles.condition(
    *oracles.joint_prior([[0.8]], [[0.25]], np.zeros(1), [[1]], 8), np.eye(8), Y, 1.0
)


@pytest.mark.parametrize("algorithm", ["bootstrap", "sis", "auxiliary"])
def test_filters_converge_at_the_monte_carlo_rate(x64, algorithm):
    def errors(key, count):
        result = dq.particle_filter(key, AUTOREGRESSION, Y, jnp.asarray(0.8), particles=count, algorithm=algorithm)
        return jnp.stack(
            [
                result.log_evidence - EVIDENCE,
                result.mean["state"][-1] - MEAN[-1],
                result.variance["state"][-1] - COV[-1, -1],
            ]
        )

    runs, keys = 100, jax.random.split(jax.random.key(0), 100)
    few, many = (
        np.asarray(jax.jit(lambda k, n=n: jax.lax.map(functools.partial(errors, count=n), k))(keys))
        for n in (250, 4000)
    )
    assert np.abs(many.mean(0) / many.std(0)).max() < 4 / np.sqrt(runs)
    assert np.abs(np.log(np.sqrt((few**2).mean(0) / (many**2).mean(0)) / 4)).max() < 4 / np.sqrt(runs)


def test_backward_sampling_matches_the_smoother(x64):
    phi = jnp.asarray(0.8)
    result = dq.particle_filter(jax.random.key(0), AUTOREGRESSION, Y, phi, particles=3000, keep=True)
    paths = np.asarray(dq.particle_smoother(jax.random.key(1), AUTOREGRESSION, result, phi, draws=1000))
    error = 4 * np.sqrt(1 / 1000 + 1 / result.ess.min())
    assert np.abs((paths.mean(0) - MEAN) / np.sqrt(np.diag(COV))).max() < error
    assert np.abs(np.cov(paths.T) - COV).max() < error * 2**0.5 * COV.max()


def test_liu_west_recovers_a_parameter(x64):
    y = dq.simulate(dq.Autoregressive(1, coefficients=[0.8], sd=0.5), 600, likelihood="normal")["y"].to_numpy()
    result = dq.particle_filter(
        jax.random.key(0),
        AUTOREGRESSION,
        y,
        lambda key: jax.random.uniform(key, (1,)),
        algorithm="liu_west",
        particles=3000,
    )
    mean, sd = result.mean["parameters"][-1, 0], result.variance["parameters"][-1, 0] ** 0.5
    assert abs(mean - 0.8) < 3 * sd < 0.15


@pytest.mark.study
def test_liu_west_learns_an_sd_through_fit():
    y = dq.simulate(dq.Trend(1, sd=0.5), 120, likelihood="normal", seed=3)["y"]
    fit = dq.fit(y, dq.Trend(1, sd=dist.HalfNormal(3.0)), likelihood="normal", scale=1, method="particle")
    assert fit.hyperparameters()["mean"].iloc[-1] == pytest.approx(0.5, abs=0.2)


def test_collapse_warns_and_memory_is_flat(x64):
    run = functools.partial(
        dq.particle_filter, jax.random.key(0), AUTOREGRESSION, parameters=jnp.asarray(0.8), particles=2000
    )
    with pytest.warns(dq.FitWarning, match="collapsed at step 4"):
        run(np.where(np.arange(8) == 4, 40, Y))
    short, long = (
        jax.jit(run).lower(np.zeros(n)).compile().memory_analysis().temp_size_in_bytes for n in (100, 10_000)
    )
    assert long < short + 10_000 * 64


def test_default_evidence_on_the_nile_is_stable():
    options = {"likelihood": "normal", "scale": 123}
    exact = dq.fit(NILE, dq.Trend(1, sd=38), **options)
    fits = [dq.fit(NILE, dq.Trend(1, sd=38), method="particle", seed=seed, **options) for seed in range(12)]
    evidence = np.array([fit.log_evidence for fit in fits])
    assert (
        evidence.std(ddof=1) < 0.5 and abs(evidence.mean() - exact.log_evidence) < 4 * evidence.std() / 12**0.5 + 0.02
    )
    smoothed = np.mean([fit.smoothed()[["mean", "sd"]] for fit in fits], axis=0)
    assert np.abs((smoothed - exact.smoothed()[["mean", "sd"]]).to_numpy() / smoothed[:, 1:]).max() < 0.15


@pytest.mark.parametrize("p", [0.1, 0.5, 0.95])
def test_quantile_particle_filter_agrees_with_gibbs_and_the_exact_filter(p):
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=25, method="particle", particles=4000)
    grid = np.linspace(-200, 2600, 1401)
    mean, sd, _, _, evidence = oracles.grid_level(
        NILE, lambda v, x: oracles.al_log_density(v - x, 25, p), 1600, 1000, 300**2, grid
    )
    assert np.abs((fit.one_step()["mean"][1:] - mean[:-1]) / sd[:-1]).max() < 5 / np.sqrt(fit.summary()["ess"][0] / 2)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.5)
    ours, gibbs = (
        each.forecast(1).iloc[0]
        for each in (fit, dq.fit(NILE, LEVEL, quantiles=p, scale=25, method="gibbs", draws=4000))
    )
    assert ours["mean"] == pytest.approx(gibbs["mean"], abs=0.1 * sd[-1]) and ours["sd"] == pytest.approx(
        gibbs["sd"], rel=0.05
    )


@pytest.mark.study
def test_exal_particle_filter_with_several_states():
    model, y = dq.Trend(2, sd=[0.02, 0.001]) + dq.Seasonal(4, sd=0.02), np.log(dq.datasets.ukgas())
    options = {"quantiles": 0.8, "likelihood": "exal", "scale": 0.03, "skewness": -1.0}
    # The scale and skewness are not the data's.
    with pytest.warns(dq.FitWarning, match="coverage is off"):
        ours, ep = (dq.fit(y, model, method=method, **options) for method in ("particle", "ep"))
    assert np.abs((ours.forecast(4)["mean"] - ep.forecast(4)["mean"]) / ep.forecast(4)["sd"]).max() < 0.25
    assert np.median(np.abs(ours.smoothed()["mean"] - ep.smoothed()["mean"]) / ep.smoothed()["sd"]) < 0.3


def test_resampling_and_noise():
    weights = np.random.default_rng(0).dirichlet(np.full(200, 0.3))
    counts = np.bincount(systematic(0.37, jnp.asarray(weights)), minlength=200)
    assert np.abs(counts - 200 * weights).max() < 1 + 1e-3
    z = np.stack([np.asarray(paired_normals(jax.random.key(k), 20_000, 2, jnp.float32))[:10_000] for k in range(3)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    columns = np.concatenate([*z[:, 1:], z[0, :-1]], axis=1)
    assert np.abs(np.corrcoef(columns.T) - np.eye(8)).max() < 4 / 100
