import jax
import numpy as np
import oracles
import pytest
from scipy import stats
from simulated import DRIFTING

import dqlm_jax as dq
from dqlm_jax.families.student import Student


def test_student_update_matches_quadrature(x64):
    for y in (0.4, 9.0):
        log_mass, mean, variance = oracles.tilted(stats.t(3, y, 0.7).logpdf, 0.0, 2.0)
        tilt = Student(0.7, 3.0).tilt(jax.numpy.asarray(y), 0.0, 2.0, 1.0)
        np.testing.assert_allclose(
            [tilt.log_density, 2 * tilt.score, 2 - 4 * tilt.curvature], [log_mass, mean, variance], rtol=1e-4
        )


@pytest.mark.parametrize(
    ("options", "orders"),
    [
        ({"df": 1}, 0),
        ({"df": 2}, 1),
        ({"df": 2.1}, 2),
        ({"df": 9, "transform": "log"}, 0),
        ({"df": 3, "transform": 0.5}, 1),
    ],
)
def test_a_moment_that_does_not_exist_is_infinite(options, orders):
    y = np.random.default_rng(0).normal(10, 0.4, 100)
    fit = dq.fit(y, DRIFTING, likelihood="student", method="filter", scale=0.4, **options)
    for table in (fit.forecast(100), fit.one_step()):
        for order, name in enumerate(("mean", "sd")):
            assert np.isfinite(table[name]).all() if order < orders else (table[name] == np.inf).all()
        assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
    assert fit.smoothed()["mean"].mean() == pytest.approx(10, abs=0.3)
    axes = fit.plot("forecast").axes[0]
    assert np.isfinite(axes.get_ylim()).all()
    assert ("does not exist" in axes.get_legend().get_texts()[0].get_text()) == (orders == 0)
