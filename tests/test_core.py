from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats
from scipy.linalg import block_diag

from dqlm_jax.base.devices import Placement, padded_length
from dqlm_jax.base.linalg import psd_root
from dqlm_jax.base.xla import with_loop_kernels
from dqlm_jax.statespace.filter import filter_sites, forecast, gaussian_log_likelihood, signal_ahead
from dqlm_jax.statespace.sampler import sample_path
from dqlm_jax.statespace.smoother import smooth, smooth_states
from dqlm_jax.statespace.space import Sites, StateSpace

T, P = 24, 6
CASES = ["explicit", "static", "varying", "discount"]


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


def test_forecast_holds_discount_noise_constant(x64):
    one = np.ones((1, 1))
    space = StateSpace(np.ones(1), one, 0 * one, np.zeros(1), one, discount=one / 0.93 - 1)
    last = filter_sites(space, Sites(np.ones(30), np.ones(30))).last
    variance = forecast(space, last, (50,)).trace.q
    np.testing.assert_allclose(variance, last.C[0, 0] * (1 + np.arange(1, 51) * (1 / 0.93 - 1)))


def test_signal_ahead_uses_only_earlier_data(x64):
    space, sites, (prior, H, y, V) = make_case("varying")
    mean, _, _ = oracles.condition(*prior, H, np.where(np.arange(T) > 14, np.nan, y), V)
    assert signal_ahead(filter_sites(space, sites), 4)[18] == pytest.approx(H[18] @ mean, abs=1e-9)


def test_padding_leaves_the_last_belief(x64):
    space, sites, _ = make_case("discount")
    cut = filter_sites(replace(space, F=space.F[:15]), jax.tree.map(lambda x: x[:15], sites)).last
    padded = filter_sites(replace(space, length=15), sites, (np.arange(T) < 15) & (sites.precision > 0)).last
    jax.tree.map(np.testing.assert_allclose, cut, padded)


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


def test_both_forms_of_batching_agree():
    problems = [make_case(case, seed)[:2] for case in ("discount", "explicit") for seed in range(3)]
    threads, stacked = (Placement(batching=form).map(everything, problems) for form in ("threads", "vmap"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), threads, stacked)
    assert not jax.config.jax_enable_x64


def test_a_kernel_is_one_program_in_whatever_order_numpyro_flattens_a_prior(monkeypatch):
    """The order differs between processes, and a program that followed it would miss the cache on disk."""
    programs, build = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self: programs.append(self.as_text()) or build(self))
    fields = dist.Distribution.gather_pytree_data_fields.__func__
    for reverse in (False, True):
        in_order = classmethod(lambda cls, reverse=reverse: tuple(sorted(fields(cls), reverse=reverse)))
        monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", in_order)
        priors = {"a": dist.InverseGamma(3.0, 0.5), "b": dist.StudentT(4.0, 1.0, 2.0).expand([2])}
        found = Placement().run(lambda priors, x: priors["a"].log_prob(x) + priors["b"].log_prob(x), priors, 0.7)
        np.testing.assert_allclose(found, stats.invgamma(3, scale=0.5).logpdf(0.7) + stats.t(4, 1, 2).logpdf(0.7))
    first, second = programs
    assert first == second


def test_filter_loop_holds_nothing_that_splits_the_kernel(x64):
    space, sites, _ = make_case("discount")
    text = jax.jit(lambda s, x: smooth(filter_sites(s, x))).lower(space, sites).compile().as_text()
    assert "xla_cpu_small_call" in text
    assert " dot(" not in text and "custom-call" not in text


@given(st.integers(0, 1000), st.integers(0, 4))
def test_root_of_singular_matrices(seed, rank):
    part = np.random.default_rng(seed).normal(size=(4, rank)) * np.array([1e-4, 1, 1, 1e4])[:, None]
    with jax.enable_x64(True):
        root = np.asarray(jax.jit(psd_root)(part @ part.T))
    scale = np.linalg.norm(part, axis=1)
    assert np.all(np.abs(root @ root.T - part @ part.T) <= 1e-7 * np.outer(scale, scale))


def test_lengths_share_few_sizes():
    assert len({padded_length(n) for n in range(1, 4097)}) == 14
    assert all(n <= padded_length(n) <= max(512, 1.25 * n) for n in range(1, 5000, 7))


def test_users_flags_are_kept():
    assert with_loop_kernels("--xla_dump_to=x").startswith("--xla_dump_to=x --xla_backend_extra_options=xla_cpu")
    assert with_loop_kernels("--xla_backend_extra_options=a=1").endswith("=1048576,a=1")
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    assert with_loop_kernels(own) == own
