import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dqlm_jax as dq


def test_a_simulation_follows_its_options_or_refuses_them():
    still = dq.Trend(1, sd=0, prior_mean=3)
    y = dq.simulate(still, 100, likelihood="normal", scale=0.1, variance_power=2, transform="log")["y"]
    assert stats.kstest(np.log(y), stats.norm(3, 0.3).cdf).pvalue > 1e-3
    with pytest.raises(dq.InputError, match="does not simulate interventions"):
        dq.simulate(still, 100, interventions=dq.Intervention(5, shift=1))


@pytest.mark.parametrize("container", [list, np.asarray, jnp.asarray, pd.Series])
def test_each_time_has_its_own_size(container):
    still, sizes = dq.Trend(1, sd=0, prior_mean=0), np.array([1e2, 1e4, 1e6])
    for likelihood, option, mean in (("poisson", "exposure", sizes), ("binomial", "trials", sizes / 2)):
        y = dq.simulate(still, 3, likelihood=likelihood, **{option: container(sizes)})["y"]
        assert (abs(y - mean) < 4.5 * np.sqrt(mean)).all()


def test_simulation_has_the_models_law():
    data = dq.simulate(dq.Trend(1, sd=0.5, prior_mean=3), 20_000, likelihood="exal", quantile=0.85, skewness=-2.5)
    assert np.mean(data["y"] < data["signal"]) == pytest.approx(0.85, abs=4 * np.sqrt(0.1275 / 20_000))
    assert data["trend.level"].diff().std() == pytest.approx(0.5, rel=0.02) and abs(data["signal"][0] - 3) < 2
    for model, message in ((dq.Trend(discount=0.9), "discount is no prior"), (dq.Trend(), "needs a value")):
        with pytest.raises(dq.InputError, match=message):
            dq.simulate(model, 10)
