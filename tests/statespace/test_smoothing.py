"""The smoother and the path sampler against dense Gaussians."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.linalg import block_diag
from systems import P, T, everything, make_case

from dqlm_jax.base.devices import Placement
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.sampler import sample_path
from dqlm_jax.statespace.space import Sites, StateSpace

CASES = ["explicit", "static", "varying", "discount"]


def assert_equals_dense(case, seed):
    space, sites, (prior, H, y, V) = make_case(case, seed)
    mean, cov, log_likelihood = oracles.condition(*prior, H, y, V)
    signal, (states, covariances), ours = everything(space, sites)
    np.testing.assert_allclose(signal.mean, H @ mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(signal.variance, np.diag(H @ cov @ H.T), atol=1e-8, rtol=0)
    np.testing.assert_allclose(states, mean.reshape(T, P), atol=1e-8, rtol=0)
    np.testing.assert_allclose(covariances, np.einsum("titj->tij", cov.reshape(T, P, T, P)), atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours, log_likelihood, atol=1e-8, rtol=0)
    mean, cov, _ = oracles.condition(*prior, H, np.where(np.arange(T) == 12, np.nan, y), V)
    np.testing.assert_allclose(signal.cavity_mean[12], H[12] @ mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(signal.cavity_variance[12], H[12] @ cov @ H[12], atol=1e-8, rtol=0)


@pytest.mark.parametrize("case", CASES)
def test_equals_dense_gaussian(strict, case):
    assert_equals_dense(case, 0)


@given(st.sampled_from(CASES), st.integers(1, 1000))
def test_equals_dense_gaussian_on_random_systems(case, seed):
    with jax.enable_x64(True):
        assert_equals_dense(case, seed)


@pytest.mark.parametrize("case", CASES)
def test_sampled_paths_match_dense_gaussian(strict, case):
    space, sites, (prior, H, y, V) = make_case(case)
    mean, cov, _ = oracles.condition(*prior, H, y, V)
    n = 8000
    draw = jax.jit(jax.vmap(lambda key, s, x: sample_path(key, filter_sites(s, x), x).states, (0, None, None)))
    draws = np.asarray(draw(jax.random.split(jax.random.key(1), n), space, sites)).reshape(n, -1)
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(0) - mean) / sd).max() < 4.5 / np.sqrt(n)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / n)


def test_vector_observations_with_missing_entries(strict):
    space, _, (prior, *_) = make_case("explicit")
    rng = np.random.default_rng(3)
    F, y = rng.normal(size=(T, 3, P)), rng.normal(size=(T, 3))
    y[rng.random(y.shape) < 0.3] = np.nan
    H = block_diag(*F)
    mean, cov, log_likelihood = oracles.condition(*prior, H, y.ravel(), 0.5)
    signal, (states, _), ours = everything(replace(space, F=F), Sites(np.isfinite(y) / 0.5, np.nan_to_num(y) / 0.5))
    np.testing.assert_allclose(signal.mean.ravel(), H @ mean, atol=1e-8)
    np.testing.assert_allclose(signal.variance.ravel(), np.diag(H @ cov @ H.T), atol=1e-8)
    np.testing.assert_allclose(states.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(ours, log_likelihood, atol=1e-8)


def test_gradients_match_finite_differences(x64):
    space, sites, _ = make_case("discount")

    def total(weights):
        changed = replace(space, discount=space.discount * weights[0], W=jnp.eye(P) * weights[1])
        signal, _, log_likelihood = everything(changed, sites)
        return log_likelihood + signal.mean.sum() + signal.variance.sum()

    check_grads(jax.jit(total), (jnp.array([1.0, 0.1]),), 1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(("dtype", "vague", "tolerance"), [("float64", 1e8, 1e-6), ("float32", 1e4, 1e-2)])
def test_vague_prior_keeps_its_digits(dtype, vague, tolerance):
    y, one = np.random.default_rng(0).normal(size=50), np.ones((1, 1))
    space = StateSpace(np.ones(1), one, 0 * one, np.zeros(1), vague * one)
    signal = Placement(dtype=dtype).run(everything, space, Sites(np.ones(50), y))[0]
    assert signal.mean.dtype == dtype
    np.testing.assert_allclose(signal.variance, 1 / (50 + 1 / vague), rtol=tolerance)


@pytest.mark.parametrize("case", ["varying", "discount", "static"])
def test_square_root_smoother_equals_dense_gaussian(case):
    space, sites, (prior, H, y, V) = make_case(case)
    mean, cov, _ = oracles.condition(*prior, H, y, V)
    signal, (states, covariances), _ = Placement(dtype="float32").run(everything, space, sites)
    np.testing.assert_allclose(states.ravel(), mean, atol=1e-3)
    np.testing.assert_allclose(signal.variance, np.diag(H @ cov @ H.T), rtol=1e-3)
    np.testing.assert_allclose(covariances, np.einsum("titj->tij", cov.reshape(T, P, T, P)), atol=1e-3)
    np.testing.assert_allclose(signal.cavity_mean, Placement().run(everything, space, sites)[0].cavity_mean, atol=1e-2)
