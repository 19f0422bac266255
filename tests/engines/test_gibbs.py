import exal_oracle
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from cases import NILE, SHORT, SHORT_CHAINS, standard_error
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.engines.common import chains


@SHORT_CHAINS
def test_exdqlm_recovers_skewness_and_scale():
    rng = np.random.default_rng(0)
    steps = rng.multivariate_normal([0, 0], [[0.01, 0.001], [0.001, 0.001]], 1000)
    y = np.cumsum(steps[:, 0] + steps[:, 1].cumsum()) + exal_oracle.draws(rng, 1000, 0.85, -2.5)
    fit = dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.85, likelihood="exal", method="gibbs", chains=2)
    table = fit.hyperparameters().set_index("parameter")
    assert table.loc["skewness", "lower"] < -2.5 < table.loc["skewness", "upper"]
    assert table.loc["scale", "lower"] < 1 < table.loc["scale", "upper"]


def test_poor_mixing_warns_and_paths_are_thinned(monkeypatch):
    level = dq.Trend(1, sd=40)
    with pytest.warns(dq.FitWarning, match="R-hat"), pytest.warns(dq.FitWarning, match="Too extreme"):
        dq.fit(NILE, level, quantiles=0.02, method="gibbs", scale=5, **SHORT)
    whole = dq.fit(NILE, level, quantiles=0.5, method="gibbs", scale=25)
    monkeypatch.setattr(chains, "PATH_BUDGET", 40_000)
    thinned = dq.fit(NILE, level, quantiles=0.5, method="gibbs", scale=25)
    assert thinned.to_arviz().posterior["path"].shape == (4, 100, 1, 100)
    np.testing.assert_allclose(
        thinned.smoothed()["mean"], whole.to_arviz().posterior["path"].mean(["chain", "draw"])[0]
    )
    np.testing.assert_allclose(
        thinned.smoothed()["sd"], whole.to_arviz().posterior["path"].std(["chain", "draw"], ddof=1)[0]
    )


def test_normal_gibbs_matches_the_exact_posterior_of_v_and_w():
    level = dq.Trend(1, variance=dist.InverseGamma(3.0, 3000.0), prior_mean=1000, prior_cov=1e5)
    draws = (
        dq.fit(NILE[:40], level, likelihood="normal", scale_prior=dist.HalfNormal(200.0), draws=3000)
        .to_arviz()
        .posterior
    )
    sds, Ws = np.meshgrid(np.linspace(70, 260, 30), np.geomspace(150, 30_000, 30))
    log_posterior = stats.halfnorm(0, 200).logpdf(sds) + stats.invgamma(3, scale=3000).logpdf(Ws) + np.log(Ws)
    for at in np.ndindex(sds.shape):
        prior = np.full(40, 1000.0), 1e5 + Ws[at] * np.minimum.outer(np.arange(1, 41), np.arange(1, 41))
        log_posterior[at] += oracles.condition(*prior, np.eye(40), NILE[:40].to_numpy(float), sds[at] ** 2)[2]
    for ours, values in ((draws["scale"], sds), (np.log(draws["trend.variance"][..., 0]), np.log(Ws))):
        assert abs(
            ours.mean() - np.average(values, weights=np.exp(log_posterior - log_posterior.max()))
        ) < 4 * standard_error(ours)
