"""Open sds that the data do not ask for stay small."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import dqlm_jax as dq

RNG = np.random.default_rng(0)
X = RNG.normal(size=150)
STILL = 5 + signal.lfilter([2], [1, -0.7], X) + RNG.normal(0, 0.3, 150)


def estimates(fit):
    return fit.hyperparameters().set_index("parameter")["mean"]


@pytest.mark.filterwarnings("ignore:.*chains have not converged")
def test_a_prior_on_a_transfer_decay_leaves_a_still_level_still():
    model = dq.Trend(1) + dq.Transfer("x", decay=dist.Beta(70, 30), sd=0.001)
    fit = dq.fit(STILL, model, X={"x": X}, likelihood="normal", method="gibbs", draws=200, warmup=200, chains=1)
    assert estimates(fit)["trend.sd"] < 0.05
    assert estimates(fit)["scale"] == pytest.approx(0.3, rel=4 / np.sqrt(300))


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_a_quantile_beside_a_transfer_leaves_a_still_level_still(quantile):
    fit = dq.fit(STILL, dq.Trend(1) + dq.Transfer("x", decay=0.7, sd=0.001), X={"x": X}, quantiles=quantile)
    assert estimates(fit)["trend.sd"] < 0.05
    truth = 5 + signal.lfilter([2], [1, -0.7], X) + stats.norm(0, 0.3).ppf(quantile)
    assert np.abs(fit.smoothed()["mean"] - truth).mean() < 0.1


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize("decay", [0.2, 0.9])
def test_a_learned_decay_of_a_large_input_leaves_a_still_level_still(decay, settled):
    effect = signal.lfilter([2], [1, -decay], X + 20, zi=[settled * decay * 40 / (1 - decay)])[0]
    y = 5 + effect + np.random.default_rng(1).normal(0, 0.3, 150)
    fit = dq.fit(y, dq.Trend(1) + dq.Transfer("x", decay="learn"), X={"x": X + 20}, likelihood="normal")
    last = fit.states().iloc[-1]
    assert estimates(fit)["trend.sd"] < 0.05 and abs(last["mean"] - decay) < 0.03
    assert estimates(fit)["scale"] == pytest.approx(0.3, rel=4 / np.sqrt(300))


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_counts_after_a_long_run_of_zeros_have_a_sane_forecast(likelihood):
    y = np.concatenate([np.zeros(100), np.random.default_rng(0).poisson(5, 20)])
    with pytest.warns(dq.FitWarning, match="At 10[01] a value lies far beyond its forecast"):
        last = dq.fit(y, likelihood=likelihood).forecast(10).iloc[-1]
    assert 5 / 2 < last["mean"] < 5 * 2
    assert stats.poisson(5).ppf(0.975) <= last["upper"] < 4 * stats.poisson(5).ppf(0.975)


@pytest.mark.filterwarnings("ignore:.*lies far beyond its forecast")
@pytest.mark.parametrize("at", [0, 100, 200])
@pytest.mark.parametrize("count", [1, 7])
def test_one_count_among_zeros_has_a_coherent_forecast(at, count):
    fit = dq.fit(np.insert(np.zeros(200), at, count), likelihood="negative_binomial")
    for _, row in fit.forecast(10).iloc[[0, -1]].iterrows():
        assert 0 < row["mean"] < count and row["sd"] ** 2 >= row["mean"]
        # Markov's inequality bounds the limit by the mean.
        assert row["lower"] == 0 and row["upper"] <= row["mean"] / 0.025
