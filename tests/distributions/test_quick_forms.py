"""The functions that stand in for slower ones of a library."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from dqlm_jax.base.linalg import combined, kept
from dqlm_jax.data.scaling import median_of, quantiles_of
from dqlm_jax.distributions.host import erlang_tail, student_quantiles
from dqlm_jax.distributions.special import _series_log


def test_the_series_for_the_logarithm(x64):
    x = np.concatenate([np.geomspace(1e-307, 1e308, 5000), np.linspace(0.5, 2, 5000), 1 + np.array([1e-15, -1e-9])])
    np.testing.assert_allclose(jax.jit(_series_log)(x), np.log(x), rtol=4 * np.finfo(float).eps)
    np.testing.assert_array_equal(_series_log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])
    assert jax.grad(_series_log)(4.0) == 0.25


def test_student_quantiles():
    p = np.array([1e-4, 0.002, 0.3, 0.5, 0.99])
    for dof in range(2, 9):
        np.testing.assert_allclose(student_quantiles(dof, p), special.stdtrit(dof, p), 1e-10, 1e-12)


def test_the_erlang_tail():
    count, x = np.meshgrid([1, 2, 5, 12], [0, 1e-3, 3, 40, 2000.0])
    np.testing.assert_allclose(erlang_tail(count, x), special.gammaincc(count, x), 1e-12)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), st.floats(0, 1))
def test_order_statistics(values, p):
    np.testing.assert_allclose(quantiles_of(np.array(values), [p]), np.quantile(values, [p]), atol=1e-8)
    assert median_of(np.array(values)) == np.median(values)


def test_keeping_a_value_leaves_it_as_it_is(x64):
    x = np.array([0.1, -0.0, np.inf, np.nan, 1e-300])
    np.testing.assert_array_equal(jax.jit(kept)(x), x)


def test_combining_rows(x64):
    rng = np.random.default_rng(0)
    for rows in (0, 3, 30):
        weights, lanes = rng.normal(size=(4, rows)), rng.normal(size=(rows, 2, 5))
        np.testing.assert_allclose(combined(weights, lanes), np.tensordot(weights, lanes, 1), atol=1e-12)
