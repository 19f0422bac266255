import exal_oracle
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from cases import LEVEL, NILE
from scipy import stats

import dqlm_jax as dq


def test_al_isvb_is_the_fixed_point_of_a_dense_coordinate_ascent():
    p, scale, y = 0.25, 40.0, NILE.to_numpy(float)
    A, B = (1 - 2 * p) / (p * (1 - p)), 2 / (p * (1 - p))
    prior, mean, variance = oracles.joint_prior([[1]], [[1600]], np.array([1000.0]), [[300**2]], 100), y, 1e4
    for _ in range(150):
        inverse_v = np.sqrt((2 + A * A / B) * B / ((y - mean) ** 2 + variance))
        mean, cov, _ = oracles.condition(*prior, np.eye(100), y - A / inverse_v, scale * B / inverse_v)
        variance = np.diag(cov)
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=scale, method="isvb", tolerance=1e-6)
    np.testing.assert_allclose(fit.smoothed()["mean"], mean, atol=1e-2)
    np.testing.assert_allclose(fit.smoothed()["sd"] ** 2, variance, rtol=1e-3)


def test_exal_isvb_fixes_the_scale_at_the_als_unless_freed():
    al, fixed, free = (
        dq.fit(NILE, LEVEL, quantiles=0.8, method="isvb", **options)
        for options in ({}, {"likelihood": "exal"}, {"likelihood": "exal", "scale": "free"})
    )
    assert fixed.summary()["scale"][0] == pytest.approx(al.summary()["scale"][0])
    assert free.hyperparameters()["sd"][0] > 1 > fixed.hyperparameters()["sd"][0]
    assert free.summary()["converged"][0] and free.summary()["importance_ess"][0] > 150
    assert free.trace()["change"].iloc[-1] < 1e-3 < free.trace()["change"].iloc[0]


@pytest.mark.parametrize("start", [-2.0, 0.0, 0.2])
def test_exal_isvb_is_the_fixed_point_of_a_dense_coordinate_ascent(dense_exal, start):
    y, (mean, variance, skewness) = dense_exal
    options = {"likelihood": "exal", "method": "isvb", "skewness_prior": dist.Normal(-1.0, 2.0), "tolerance": 1e-6}
    fit = dq.fit(y, LEVEL, quantiles=0.8, scale=40.0, initial_skewness=start, **options)
    ours, found = fit.hyperparameters().set_index("parameter").loc["skewness"], fit.smoothed()
    # Ours takes the skewness' moments by importance sampling.
    assert abs(ours["mean"] - skewness) < 4 * ours["sd"] / np.sqrt(fit.summary()["importance_ess"][0])
    assert np.abs((found["mean"] - mean) / found["sd"]).max() < 0.05
    np.testing.assert_allclose(found["sd"] ** 2, variance, rtol=0.02)


@pytest.fixture(scope="module")
def dense_exal():
    rng = np.random.default_rng(0)
    y = 1000 + rng.normal(0, 40, 100).cumsum() + 40 * exal_oracle.draws(rng, 100, 0.8, -1.5)
    prior = oracles.joint_prior([[1]], [[1600]], np.array([1000.0]), [[300**2]], 100)
    return y, exal_oracle.coordinate_ascent(y, prior, 0.8, 40.0, stats.norm(-1, 2).logpdf)
