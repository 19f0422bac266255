import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import NILE, standard_error

import dqlm_jax as dq


def nile_model(**more):
    return dq.Trend(1, sd=dist.HalfCauchy(25.0), prior_mean=0, prior_cov=1e5, **more)


@pytest.mark.study
def test_gibbs_nuts_and_plain_numpyro_agree(x64):
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def plain():
        sd, z = numpyro.sample("sd", dist.HalfCauchy(25.0)), numpyro.sample("z", dist.Normal().expand([100]))
        first = numpyro.sample("first", dist.Normal(0, 1e5**0.5))
        path = numpyro.deterministic("path", first + sd * z.cumsum())
        numpyro.sample(
            "y", dist.AsymmetricLaplaceQuantile(path, numpyro.sample("scale", prior), 0.25), obs=NILE.to_numpy(float)
        )

    prior = dist.LogNormal(3.5, 1.0)
    reference = MCMC(
        NUTS(plain, init_strategy=numpyro.infer.init_to_value(values={"first": 1000.0, "sd": 30.0})),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    reference.run(jax.random.key(0))
    theirs = reference.get_samples(group_by_chain=True)
    theirs = np.concatenate([theirs["sd"][..., None], theirs["scale"][..., None], theirs["path"][..., ::10]], axis=-1)
    for method in ("gibbs", "nuts"):
        fit = dq.fit(NILE, nile_model(), quantiles=0.25, method=method, scale_prior=prior, draws=2000)
        posterior = fit.to_arviz().posterior
        ours = np.concatenate(
            [posterior["trend.sd"][:, :, 0], posterior["scale"], posterior["path"][:, :, 0, ::10]], axis=-1
        )
        gap = (ours.mean((0, 1)) - theirs.mean((0, 1))) / np.hypot(standard_error(ours), standard_error(theirs))
        assert np.abs(gap).max() < 4
        assert fit.summary()["converged"][0]
    assert not fit.to_arviz().sample_stats["diverging"].any()


@pytest.mark.study
def test_horseshoe_finds_a_sparse_quantile_regression():
    from statsmodels.api import QuantReg, add_constant

    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 6))).add_prefix("x")
    y = 2 * X["x0"] + rng.normal(size=120)
    classical = QuantReg(y, add_constant(X)).fit(0.7).params[1:].to_numpy()

    def coefficients(shrinkage, **options):
        model = dq.Trend(1, discount=1) + dq.Regression(list(X), discount=1, shrinkage=shrinkage)
        return dq.fit(y, model, X=X, quantiles=0.7, **options).states().query("time == 0")[1:]

    plain, shrunk = coefficients(None), coefficients("horseshoe", draws=300, warmup=300, chains=2)
    assert np.abs((plain["mean"] - classical) / plain["sd"]).max() < 1
    assert shrunk["lower"].iloc[0] < 2 < shrunk["upper"].iloc[0]
    assert shrunk["mean"][1:].abs().sum() < 0.6 * plain["mean"][1:].abs().sum()
