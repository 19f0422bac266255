"""The pure smoother: its numbers against a fit's and a grid's, and its derivatives against finite differences."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import grid, quick_few
from hypothesis import given
from hypothesis import strategies as st
from systems import make_case

import dqlm_jax as dq
from dqlm_jax.compose.scaling import start_and_spread
from dqlm_jax.statespace.augmented import smooth_augmented

STEPS, RNG = 48, np.random.default_rng(0)
X = 5 + RNG.normal(size=(2, STEPS))
Y = 100 + RNG.normal(0, 0.3, (2, STEPS)).cumsum(1) + 2 * X + RNG.normal(size=(2, STEPS))
Y[0, 20:26] = Y[1, :2] = Y[1, -3:] = np.nan
WEIGHTS = RNG.normal(size=(2, STEPS))
MODEL = dq.Trend(1, sd=0.3) + dq.Regression("x", discount=1)


def smoothed(model, y, x, **more):
    return dq.quantile_smoother(model, y, X={"x": x}, **{"quantile": 0.8, "scale": 0.4} | more)


def test_a_date_that_has_no_row_is_pointed_out():
    y = pd.Series(Y[0], pd.date_range("2024", periods=STEPS))
    with pytest.warns(dq.FitWarning, match="lacks 6 of its dates"):
        dq.quantile_filter(dq.Trend(1, sd=0.3), y.dropna(), quantile=0.8, scale=0.4)
    dq.quantile_filter(dq.Trend(1, sd=0.3), y[y.index.day_of_week < 5], quantile=0.8, scale=0.4)


def test_it_gives_the_numbers_of_a_fit_whether_traced_or_batched(x64):
    batched, traced = smoothed(MODEL, Y, X), jax.jit(jax.vmap(smoothed, (None, 0, 0)))(MODEL, Y, X)
    assert batched.converged.all() and batched.mean.shape == Y.shape
    for row, (y, x) in enumerate(zip(Y, X, strict=True)):
        fit = dq.fit(y, MODEL, X={"x": x}, quantiles=0.8, scale=0.4, method="ep", tolerance=1e-9)
        for found in (batched, traced):
            np.testing.assert_allclose(found.mean[row], grid(fit.smoothed())[0], rtol=1e-9)
            np.testing.assert_allclose(found.variance[row], grid(fit.smoothed(), "sd")[0] ** 2, rtol=1e-7)
            np.testing.assert_allclose(found.log_evidence[row], fit.log_evidence, rtol=1e-9)


def test_it_is_near_the_exact_posterior_and_says_when_it_has_not_converged(x64):
    y, level = Y[0] - 2 * X[0], dq.Trend(1, sd=0.3, prior_mean=100, prior_cov=4)
    *_, mean, sd, evidence = oracles.grid_level(
        y, lambda y, x: oracles.al_log_density(y - x, 0.4, 0.8), 0.09, 100, 4, np.linspace(88, 112, 1500)
    )
    settings = {"quantile": 0.8, "scale": 0.4, "offset": 2 * X[0], "mask": ~np.isnan(y)}
    found = dq.quantile_smoother(level, np.nan_to_num(Y[0], nan=-999), **settings)
    assert np.abs((found.mean - 2 * X[0] - mean) / sd).max() < 0.03 and abs(found.log_evidence - evidence) < 0.1
    np.testing.assert_allclose(found.variance**0.5, sd, rtol=0.03)
    with pytest.warns(dq.FitWarning, match="did not converge for 1 of 1"):
        assert not dq.quantile_smoother(level, Y[0], **settings, max_iterations=2).converged


GIVEN = {"prior_mean": 100.0, "prior_cov": 25.0}
CASES = {
    "variances": (dq.Trend(1, sd=0.3, **GIVEN) + dq.Regression("x", variance=0.001), {}),
    "discount": (dq.Trend(1, discount=0.9) + dq.Regression("x", discount=0.98), {}),
    "dynamics": (
        dq.Trend(2, damping=0.8, sd=[0.2, 0.02])
        + dq.Autoregressive(2, coefficients=[0.4, 0.2], sd=0.3)
        + dq.Transfer("x", 0.2, discount=1),
        {},
    ),
    "skewed": (MODEL, {"skewness": -0.3}),
    "singular": (MODEL + dq.Seasonal(3, form="free", discount=1, prior_cov=4), {}),
    "nonlinear": (MODEL + dq.Seasonal(4, 1, multiplicative=True, sd=0.001, prior_cov=1e-4), {}),
}


@cache
def objective(case):
    """Of everything that has a gradient, and with a weight on the evidence, the means and the variances."""
    model, more = CASES[case]
    start = {"model": model, "y": np.nan_to_num(Y), "x": X, "scale": 0.3 + 0.02 * X, "offset": 0.1 * WEIGHTS}
    start |= {"quantile": np.array([0.8, 0.3]), **{name: np.full(2, value) for name, value in more.items()}}

    def each(model, seen, own):
        return smoothed(model, **own | {"y": jnp.where(seen, own["y"], jnp.nan)})

    def value(given, weights):
        rest = {name: x for name, x in given.items() if name != "model"}
        found = jax.vmap(each, (None, 0, 0))(given["model"], ~np.isnan(Y), rest)
        parts = found.log_evidence.sum(), *((WEIGHTS.astype(x.dtype) * x).sum() for x in found[:2])
        return jnp.stack(parts) @ weights

    return jax.jit(jax.value_and_grad(value)), start


@pytest.mark.parametrize("case", quick_few(CASES, "singular"))
def test_gradients_match_finite_differences(x64, unoptimised, case):
    (function, start), rng = objective(case), np.random.default_rng(1)
    leaves, structure = jax.tree.flatten(start)
    leaves = [np.asarray(leaf) for leaf in leaves]
    for weights in np.eye(3):
        gradient = jax.tree.leaves(function(structure.unflatten(leaves), weights)[1])
        for k, leaf in enumerate(leaves):
            step = 1e-5 * rng.normal(size=leaf.shape) * np.minimum(np.abs(leaf).mean(), 1)
            up, down = (
                function(structure.unflatten([*leaves[:k], np.asarray(leaf + s), *leaves[k + 1 :]]), weights)[0]
                for s in (step, -step)
            )
            # The exAL's moments and its mass come from one quadrature, and agree only to its error.
            tolerance = 1e-3 if case == "skewed" else 1e-4
            assert float((gradient[k] * step).sum()) == pytest.approx(float(up - down) / 2, rel=tolerance, abs=2e-10)


@pytest.mark.parametrize("case", quick_few(CASES, "singular"))
def test_single_precision_has_the_gradients_of_double(unoptimised, case):
    function, start = objective(case)
    single = function(start, np.ones(3))[1]
    with jax.enable_x64(True):
        double = function(jax.tree.map(np.asarray, start), np.ones(3))[1]
    for ours, exact in zip(jax.tree.leaves(single), map(np.asarray, jax.tree.leaves(double)), strict=True):
        # The linear system is solved to a thousandth, and its solution's errors add up over the times.
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours, exact, atol=0.01 * np.abs(exact).max())


@pytest.mark.study
@pytest.mark.parametrize("noise", ["sd", "discount"])
def test_forward_mode_and_second_derivatives(x64, unoptimised, noise):
    def value(v):
        found = dq.quantile_smoother(dq.Trend(1, **{noise: v[0]}), Y[0], quantile=0.8, scale=v[1])
        return jnp.stack([found.log_evidence, WEIGHTS[0] @ found.mean])

    point, slope = np.array([0.9, 0.4]), jax.jit(jax.jacrev(value))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(point), slope(point), rtol=1e-4)
    numeric = np.stack([(slope(point + step) - slope(point - step)) / 2e-3 for step in 1e-3 * np.eye(2)], -1)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), numeric, rtol=2e-3)


@pytest.mark.parametrize("case", ["explicit", "varying", "discount"])
def test_the_smoother_that_sets_the_first_state_apart_equals_the_dense_gaussian(x64, case):
    space, sites, (prior, H, y, V) = make_case(case)
    found = jax.jit(smooth_augmented)(space, sites, np.isfinite(y)).smoothed
    mean, cov, _ = oracles.condition(*prior, H, y, V)
    np.testing.assert_allclose(found[:2], [H @ mean, np.diag(H @ cov @ H.T)], atol=1e-8)
    mean, cov, _ = oracles.condition(*prior, H, np.where(np.arange(len(y)) == 2, np.nan, y), V)
    np.testing.assert_allclose([part[2] for part in found[2:]], [H[2] @ mean, H[2] @ cov @ H[2]], atol=1e-8)


@given(st.lists(st.sampled_from([np.nan, 0.0, 1.0, 1.0, 2.5, -3.0, 1e4]), min_size=14, max_size=14), st.booleans())
def test_a_traced_series_is_scaled_as_a_known_one(values, far):
    with jax.enable_x64(True):
        y = np.array(values) + 1e6 * far
        np.testing.assert_allclose(jax.jit(start_and_spread)(y), start_and_spread(y), rtol=1e-9)
