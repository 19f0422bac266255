"""Small state-space systems, with their dense Gaussians, for the tests of the core."""

import jax
import numpy as np
import oracles
from scipy.linalg import block_diag

from dqlm_jax.statespace.filter import filter_sites, gaussian_log_likelihood
from dqlm_jax.statespace.smoother import smooth, smooth_states
from dqlm_jax.statespace.space import Sites, StateSpace

T, P = 24, 6


def make_case(case, seed=0):
    """A system, its sites, and the same posterior from the dense joint Gaussian."""
    rng = np.random.default_rng(seed)
    turn = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    G = block_diag([[1, 1], [0, 1]], turn, [[0.5, 0.3], [0, 1]])
    F, root = rng.normal(size=(T, P)), rng.normal(size=(P, 3)) * 0.3
    W, C0, m0, pattern = root @ root.T, np.eye(P) * 2.0, rng.normal(size=P), None
    y, V = rng.normal(size=T) * 3, rng.uniform(0.5, 2, T)
    y[[0, 7, 8, 9, T - 1]] = np.nan
    seen = np.isfinite(y)
    if case == "varying":
        G = np.repeat(G[None], T, 0)
        G[:, 4, 5] = rng.normal(size=T)
    noise = W = W * (case in ("explicit", "varying"))
    if case == "discount":
        pattern = block_diag(np.full((2, 2), 1 / 0.9 - 1), np.zeros((2, 2)), np.eye(2) * (1 / 0.8 - 1))
        noise = oracles.discount_noise(F, G, C0, pattern, V, seen)
    space = StateSpace(F, G, W, m0, C0, discount=pattern, bands=(-1, 0, 1))
    H = oracles.design(F, T)
    prior = oracles.joint_prior(G, noise, m0, C0, T)
    return space, Sites(seen / V, np.nan_to_num(y) / V), (prior, H, y, V)


@jax.jit
def everything(space, sites):
    filtered = filter_sites(space, sites)
    return smooth(filtered), smooth_states(filtered), gaussian_log_likelihood(filtered.trace)
