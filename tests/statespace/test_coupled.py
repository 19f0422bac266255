"""Coupled blocks against the dense joint Gaussian."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from dqlm_jax.base.devices import Placement
from dqlm_jax.engines.common.propagation import site_mass
from dqlm_jax.families.normal import Normal
from dqlm_jax.statespace import coupled
from dqlm_jax.statespace.coupled_smoother import evidence_terms, smooth
from dqlm_jax.statespace.space import Sites, StateSpace


def everything(system, sites):
    seen = sites.precision > 0
    passed = coupled.filter_sites(system, sites, seen)
    f, rest = evidence_terms(passed)
    mass = site_mass(sites, 0 * f, f, passed.pulls.q).sum() + rest
    return *smooth(system, passed, seen), mass, passed.mean, passed.variance


def in_turn(system, y, size):
    return coupled.assimilate(system, Normal(1.0), y, size).pulls.log_density.sum()


def space(G, W, m0, C0):
    return StateSpace(0 * m0, G, W, m0, C0)


def dense(system, shape):
    """The prior of all states at all times, and the map from them to the signals."""
    (steps, seats, blocks), top, own = shape, system.top, system.own
    G, W, C0 = (block_diag(getattr(top, name), *[getattr(own, name)] * blocks) for name in ("G", "W", "C0"))
    rows = np.zeros((*shape, len(G)))
    rows[..., : top.size] = system.loadings
    for block in range(blocks):
        at = top.size + own.size * block
        rows[:, :, block, at : at + own.size] = np.broadcast_to(system.F, (*shape, own.size))[:, :, block]
    mean, cov = oracles.joint_prior(G, W, np.concatenate([top.m0, *[own.m0] * blocks]), C0, steps)
    return mean, cov, block_diag(*rows.reshape(steps, seats * blocks, -1))


@given(st.integers(0, 10_000))
def test_at_full_rank_all_is_exact(seed):
    rng, shape = np.random.default_rng(seed), (7, 2, 3)

    def random_space():
        root, start = rng.normal(size=(2, 2, 2)) * (rng.random((2, 1, 2)) < 0.7)
        return space(rng.normal(0, 0.6, (2, 2)), root @ root.T, rng.normal(size=2), start @ start.T + 0.1 * np.eye(2))

    system = coupled.Coupled(
        random_space(), rng.normal(size=(*shape, 2)), random_space(), rng.normal(size=(*shape, 2)), 8
    )
    y, V = np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape)), rng.uniform(0.2, 2, shape)
    y[rng.integers(1, 7)], y[0, 0, 0] = np.nan, 1.0
    seen = ~np.isnan(y)
    signals, states, mass, f, q = Placement().run(everything, system, Sites(seen / V, np.nan_to_num(y) / V))

    prior_mean, prior_cov, H = dense(system, shape)
    mean, cov, evidence = oracles.condition(prior_mean, prior_cov, H, y.ravel(), V.ravel())
    np.testing.assert_allclose(signals.mean.ravel(), H @ mean, atol=1e-8)
    np.testing.assert_allclose(signals.variance.ravel(), np.diag(H @ cov @ H.T), atol=1e-8)
    each = np.einsum("titj->tij", cov.reshape(7, 8, 7, 8))
    np.testing.assert_allclose(np.hstack([states.top_mean, states.mean.reshape(7, 6)]).ravel(), mean, atol=1e-8)
    for found, expected in (
        (states.top_cov, each[:, :2, :2]),
        (states.cov[:, 2], each[:, 6:, 6:]),
        (states.cross[:, 1], each[:, 4:6, :2]),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    assert mass - (y**2 / V + np.log(2 * np.pi * V))[seen].sum() / 2 == pytest.approx(evidence)
    assert Placement().run(in_turn, system, y, V**0.5) == pytest.approx(evidence)

    for rows, (found_mean, found_variance) in ((slice(0, 1), signals[2:]), (slice(36, None), (f, q))):
        fewer = y.ravel().copy()
        fewer[rows] = np.nan
        mean, cov, _ = oracles.condition(prior_mean, prior_cov, H, fewer, V.ravel())
        np.testing.assert_allclose(found_mean.ravel()[rows], (H @ mean)[rows], atol=1e-8)
        np.testing.assert_allclose(found_variance.ravel()[rows], np.diag(H @ cov @ H.T)[rows], atol=1e-8)


@pytest.mark.parametrize("walk", [0.0, 0.01])
def test_a_short_rank_misses_by_little_even_for_sites_as_uneven_as_a_quantiles(walk):
    """What is cut is about `cv² / series` of a block's variance, here a tenth; the second pass takes most of it."""
    rng, shape, one = np.random.default_rng(0), (40, 1, 50), np.ones((1, 1))
    own, top = space(one, walk * one, np.zeros(1), 9 * one), space(one, 0.1 * one, np.zeros(1), 100 * one)
    system, precision = coupled.Coupled(own, one[None, None], top, one[None, None], 14), rng.gamma(0.2, 5, shape) + 1e-6
    mean, cov, H = dense(system, shape)
    y = H @ rng.multivariate_normal(mean, cov, method="eigh") + rng.normal(size=len(H)) / precision.ravel() ** 0.5
    signals = Placement().run(everything, system, Sites(precision, precision * y.reshape(shape)))[0]
    mean, cov, _ = oracles.condition(mean, cov, H, y, 1 / precision.ravel())
    sd = np.einsum("ij,ij->i", H @ cov, H) ** 0.5
    assert np.std((signals.mean.ravel() - H @ mean) / sd) < 0.1
    assert np.std(signals.variance.ravel() ** 0.5 / sd) < 0.05
