import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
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


def test_resampling_and_noise():
    weights = np.random.default_rng(0).dirichlet(np.full(200, 0.3))
    counts = np.bincount(systematic(0.37, jnp.asarray(weights)), minlength=200)
    assert np.abs(counts - 200 * weights).max() < 1 + 1e-3
    z = np.stack([np.asarray(paired_normals(jax.random.key(k), 20_000, 2, jnp.float32))[:10_000] for k in range(3)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    columns = np.concatenate([*z[:, 1:], z[0, :-1]], axis=1)
    assert np.abs(np.corrcoef(columns.T) - np.eye(8)).max() < 4 / 100
