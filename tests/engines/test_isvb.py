import numpy as np
import oracles
import pandas as pd
import pytest
from cases import LEVEL, M0, M1, NILE, warns_if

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


@pytest.mark.parametrize(("name", "model", "skewness"), [("m0", M0, -2.432), ("m1", M1, -2.366)])
def test_isvb_reproduces_the_ivt_analysis(ivt, shared, name, model, skewness):
    reference = pd.read_csv(shared / "reference/ivt_isvb.csv")
    for start in (-5.0, 0.2, 0.0):
        with warns_if(True, "assume independent"), pytest.warns(dq.FitWarning, match="coverage is off: 80"):
            fit = dq.fit(
                ivt["ivt"],
                model,
                X=ivt,
                quantiles=0.85,
                likelihood="exal",
                method="isvb",
                scale=15,
                initial_skewness=start,
            )
        assert np.abs(fit.smoothed()["mean"] - reference[f"{name}_mean"]).mean() < 0.3
        assert fit.summary()["skewness"][0] == pytest.approx(skewness, abs=0.02)
    np.testing.assert_allclose(fit.smoothed()["sd"], reference[f"{name}_sd"], rtol=0.01)
