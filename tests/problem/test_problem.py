import numpy as np
import pytest
from cases import LEVEL, NILE, WALK, Y

import dqlm_jax as dq
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.fitting.prepare import prepare


@pytest.mark.parametrize(
    "options", [{"likelihood": "normal", "scale": 123}, {"quantiles": 0.5, "scale": 60, "method": "filter"}]
)
def test_interventions(options):
    plain = dq.fit(NILE.mask(NILE.index == 1913), LEVEL, **options).one_step().set_index("time")["mean"]
    events = [
        dq.Intervention(1913, ignore=True),
        dq.Intervention(1950, shift=-200),
        dq.Intervention(1972, shift=50, discount=0.1),
    ]
    fit = dq.fit(NILE, LEVEL, interventions=events, **options)
    ahead, forecast = fit.one_step().set_index("time")["mean"], fit.forecast(2)
    np.testing.assert_allclose((ahead - plain)[:80], [0] * 79 + [-200], atol=1e-8)
    assert forecast["mean"].diff()[1] == pytest.approx(50)
    noise = 123**2 * ("likelihood" in options)
    assert forecast["sd"][1] ** 2 - noise == pytest.approx(10 * (forecast["sd"][0] ** 2 - noise + 1600))


def test_transforms_return_the_original_units():
    logged, plain = dq.fit(np.exp(Y), WALK, transform="log"), dq.fit(Y, WALK)
    for table in (lambda fit: fit.smoothed(), lambda fit: fit.forecast(3)):
        np.testing.assert_allclose(
            np.log(table(logged)[["mean", "lower", "upper"]]), table(plain)[["mean", "lower", "upper"]]
        )
    np.testing.assert_allclose(logged.log_evidence, plain.log_evidence - Y.sum())
    root = (np.linspace(3, 30, 500) + np.random.default_rng(0).normal(0, 1, 500)) ** 2
    assert prepare(root, WALK, None, None, read_options({"transform": "boxcox"})).power == pytest.approx(0.5, abs=0.11)
