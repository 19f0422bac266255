"""Series and models that many tests share. Sharing shapes lets them share compiled kernels."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import dqlm_jax as dq

NILE, COAL = dq.datasets.nile(), dq.datasets.coal()
LEVEL = dq.Trend(1, sd=40, prior_mean=1000, prior_cov=300**2)
WALK, STATIC = dq.Trend(1, sd=0.1), dq.Trend(1, discount=1)
PAPER = {"discount": 1, "prior_mean": 0, "prior_cov": 100}
M0 = dq.Trend(2, **PAPER) + dq.Seasonal(365, harmonics=[1, 2, 4], **PAPER)
SHORT = {"draws": 100, "warmup": 50, "chains": 2}
# Chains this short serve tests of other things than mixing.
SHORT_CHAINS = pytest.mark.filterwarnings("ignore:.*The chains have not converged")


def warns_if(expected, match):
    return pytest.warns(dq.FitWarning, match=match) if expected else nullcontext()


def walk(steps=120, seed=0, start="2020-01-01", freq="D"):
    rng = np.random.default_rng(seed)
    values = 10 + np.cumsum(rng.normal(0, 0.1, steps)) + rng.normal(size=steps)
    return pd.Series(values, pd.date_range(start, periods=steps, freq=freq), name="level")


def persistent(steps, seed=0, phi=0.8):
    noise = np.random.default_rng(seed).normal(size=steps + 60)
    return np.convolve(noise, phi ** np.arange(61), "valid")


Y, REMEMBERING, NOISE = walk(), pd.Series(persistent(3000)), np.random.default_rng(0).normal(size=60)
_RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(_RNG.normal(size=(8, 4)) + np.arange(4), columns=list("abcd")).mask(_RNG.random((8, 4)) < 0.2)


def with_values(y, rows, value):
    y = y.astype(object if isinstance(value, str) else float)
    y.iloc[rows] = value
    return y


def grid(table, column="mean"):
    """One row a quantile."""
    return table[column].to_numpy().reshape(table["quantile"].nunique() if "quantile" in table else 1, -1)


def is_finite(table):
    return bool(np.isfinite(table[["mean", "sd", "lower", "upper"]].to_numpy()).all())


def assert_same(a, b, **tolerance):
    pd.testing.assert_frame_equal(a, b, **({"rtol": 1e-9, "atol": 1e-9} | tolerance))


def standard_error(draws):
    """Of the mean over the leading chain and draw axes."""
    from numpyro.diagnostics import effective_sample_size

    draws = np.asarray(draws, float)
    return draws.std((0, 1)) / np.sqrt(np.clip(effective_sample_size(draws), 1, draws.shape[0] * draws.shape[1]))


def quick_few(cases, *quick):
    """Parameters of a costly test: those named run in every suite, and the rest among the studies."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.study) for case in cases]
