"""Tree and lattice models against dense Gaussians."""

import jax
import numpy as np
import oracles
import pytest
from cases import WIDE
from scipy import stats
from scipy.linalg import block_diag

import dqlm_jax as dq


def test_tree_equals_a_dense_gaussian(x64):
    rng = np.random.default_rng(1)
    parents, y = np.array([-1, 0, 0, 1, 1, 2, 2, 2, -1, 8]), rng.normal(size=10)
    y[[0, 4]] = np.nan
    F, G, W = rng.normal(size=(10, 2)), rng.normal(size=(10, 2, 2)), np.array([[0.5, 0.5], [0.5, 0.5]])
    link = np.zeros((20, 20))
    for node, parent in enumerate(parents):
        if parent >= 0:
            link[2 * node : 2 * node + 2, 2 * parent : 2 * parent + 2] = G[node]
    reach = np.linalg.inv(np.eye(20) - link)
    prior = (
        reach @ np.repeat(parents < 0, 2) * 1.5,
        reach @ block_diag(*(3 * np.eye(2) if p < 0 else W for p in parents)) @ reach.T,
    )
    mean, cov, evidence = oracles.condition(*prior, block_diag(*F), y, 0.3)
    result = jax.jit(lambda y: dq.smooth_tree(parents, y, V=0.3, W=W, F=F, G=G, prior_mean=1.5, prior_cov=3.0))(y)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(result.covariance, np.einsum("titj->tij", cov.reshape(10, 2, 10, 2)), atol=1e-8)
    assert float(result.log_evidence) == pytest.approx(evidence)


def test_lattice_equals_a_dense_gaussian(x64):
    def chain(n):
        return np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0)

    cov = np.linalg.inv(2.0 * (np.kron(chain(8), np.eye(4)) + np.kron(np.eye(8), chain(4))) + 0.1 * np.eye(32))
    field, y, keys = dq.LatticeField((8, 4), 2.0, 0.1), WIDE.to_numpy(), jax.random.split(jax.random.key(0), 6000)
    mean, posterior, evidence = oracles.condition(np.zeros(32), cov, np.eye(32), y.ravel(), 0.49)
    ours = jax.jit(lambda f: (*f.smooth(y, 0.7), f.log_likelihood(y, 0.7), f.log_prob(np.nan_to_num(y))))(field)
    expected = (mean, np.diag(posterior), evidence, stats.multivariate_normal(cov=cov).logpdf(np.nan_to_num(y).ravel()))
    for value, truth in zip(ours, expected, strict=True):
        np.testing.assert_allclose(value.ravel(), truth, atol=1e-8)
    draws = np.asarray(jax.jit(jax.vmap(field.sample))(keys)).reshape(6000, 32)
    assert np.abs(draws.T @ draws / 6000 - cov).max() < 5 * np.sqrt(2 / 6000) * cov.max()
