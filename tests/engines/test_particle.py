import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from cases import LEVEL, NILE

import dqlm_jax as dq


@pytest.mark.study
def test_liu_west_learns_an_sd_through_fit():
    y = dq.simulate(dq.Trend(1, sd=0.5), 120, likelihood="normal", seed=3)["y"]
    fit = dq.fit(y, dq.Trend(1, sd=dist.HalfNormal(3.0)), likelihood="normal", scale=1, method="particle")
    assert fit.hyperparameters()["mean"].iloc[-1] == pytest.approx(0.5, abs=0.2)


def test_default_evidence_on_the_nile_is_stable():
    options = {"likelihood": "normal", "scale": 123}
    exact = dq.fit(NILE, dq.Trend(1, sd=38), **options)
    fits = [dq.fit(NILE, dq.Trend(1, sd=38), method="particle", seed=seed, **options) for seed in range(12)]
    evidence = np.array([fit.log_evidence for fit in fits])
    assert (
        evidence.std(ddof=1) < 0.5 and abs(evidence.mean() - exact.log_evidence) < 4 * evidence.std() / 12**0.5 + 0.02
    )
    smoothed = np.mean([fit.smoothed()[["mean", "sd"]] for fit in fits], axis=0)
    assert np.abs((smoothed - exact.smoothed()[["mean", "sd"]]).to_numpy() / smoothed[:, 1:]).max() < 0.15


@pytest.mark.parametrize("p", [0.1, 0.5, 0.95])
def test_quantile_particle_filter_agrees_with_gibbs_and_the_exact_filter(p):
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=25, method="particle", particles=4000)
    grid = np.linspace(-200, 2600, 1401)
    mean, sd, _, _, evidence = oracles.grid_level(
        NILE, lambda v, x: oracles.al_log_density(v - x, 25, p), 1600, 1000, 300**2, grid
    )
    assert np.abs((fit.one_step()["mean"][1:] - mean[:-1]) / sd[:-1]).max() < 5 / np.sqrt(fit.summary()["ess"][0] / 2)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.5)
    ours, gibbs = (
        each.forecast(1).iloc[0]
        for each in (fit, dq.fit(NILE, LEVEL, quantiles=p, scale=25, method="gibbs", draws=4000))
    )
    assert ours["mean"] == pytest.approx(gibbs["mean"], abs=0.1 * sd[-1]) and ours["sd"] == pytest.approx(
        gibbs["sd"], rel=0.05
    )


@pytest.mark.study
def test_exal_particle_filter_with_several_states():
    model, y = dq.Trend(2, sd=[0.02, 0.001]) + dq.Seasonal(4, sd=0.02), np.log(dq.datasets.ukgas())
    options = {"quantiles": 0.8, "likelihood": "exal", "scale": 0.03, "skewness": -1.0}
    # The scale and skewness are not the data's.
    with pytest.warns(dq.FitWarning, match="coverage is off"):
        ours, ep = (dq.fit(y, model, method=method, **options) for method in ("particle", "ep"))
    assert np.abs((ours.forecast(4)["mean"] - ep.forecast(4)["mean"]) / ep.forecast(4)["sd"]).max() < 0.25
    assert np.median(np.abs(ours.smoothed()["mean"] - ep.smoothed()["mean"]) / ep.smoothed()["sd"]) < 0.3
