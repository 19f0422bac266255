"""Joint-distribution tests of every sweep, and agreement between samplers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import NILE, SHORT, SHORT_CHAINS, quick_few, standard_error
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.base.devices import Placement
from dqlm_jax.classical.families import Poisson
from dqlm_jax.classical.normal import Student
from dqlm_jax.distributions import exal
from dqlm_jax.methods import mcmc
from dqlm_jax.model.component import as_model
from dqlm_jax.model.layout import Layout
from dqlm_jax.quantile.laws import QuantileLaw, ScalePriors
from dqlm_jax.sampling.disturbances import DISTURBANCES
from dqlm_jax.sampling.gibbs import GIBBS
from dqlm_jax.sampling.moves import Nuts
from dqlm_jax.sampling.target import Target

STEPS, KNOWN = 5, {"prior_mean": 0.5, "prior_cov": 0.25}
SCALE, HALF = stats.invgamma(4, scale=3).cdf, stats.halfnorm(0, 0.5).cdf


def skewness_cdf(x):
    low, high = np.arctan(exal.bounds(0.8))
    return (np.arctan(x) - low) / (high - low)


# The model, the law, the target's settings, and the prior CDF of each scalar that is drawn.
GEWEKE = {
    "AL, inverse gamma, Student-t evolution": lambda: (
        dq.Trend(1, variance=dist.InverseGamma(3.0, 1.0), tail_df=4, **KNOWN),
        QuantileLaw(0.3, 1.0),
        {},
        {"scale": SCALE, "trend.variance": stats.invgamma(3).cdf},
    ),
    "exAL, prior on the sd and the decay": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN) + dq.Transfer("x", decay=dist.Beta(2.0, 2.0), sd=0.2, **KNOWN),
        QuantileLaw(0.8, 1.0, -1.0),
        {"free_skewness": True, "level": (np.eye(3)[0], 4 * np.eye(3)[0])},
        {"scale": SCALE, "skewness": skewness_cdf, "trend.sd": HALF, "transfer.decay": stats.beta(2, 2).cdf},
    ),
    "Student, inverse Wishart": lambda: (
        dq.Trend(2, variance=dist.InverseWishart(7.0, 0.5 * np.eye(2)), **KNOWN),
        Student(1.0, 4.0),
        {},
        {"scale": SCALE, "trend.variance": stats.invgamma(3, scale=0.25).cdf},
    ),
    "AL, moving scale": lambda: (
        dq.Trend(1, sd=0.3, **KNOWN),
        QuantileLaw(0.3, 1.0),
        {"scale_discount": 0.9},
        {"first_scale": stats.invgamma(0.9, scale=0.9).cdf},
    ),
    "NUTS within Gibbs": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN),
        QuantileLaw(0.3, 1.0),
        {"nuts": Nuts(0, False)},
        {"scale": SCALE, "trend.sd": HALF},
    ),
    "NUTS on Poisson disturbances": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN),
        Poisson(),
        {"nuts": Nuts(0, False), "free_scale": False},
        {"trend.sd": HALF},
    ),
}


def observe(key, law, signal, size):
    if isinstance(law, Poisson):
        return jax.random.poisson(key, jnp.exp(signal)).astype(float)
    if isinstance(law, Student):
        return signal + law.scale * jax.random.t(key, law.df, signal.shape)
    return law.sample(key, signal, size)


@pytest.mark.parametrize("name", quick_few(GEWEKE, "exAL, prior on the sd and the decay", "NUTS within Gibbs"))
def test_joint_distribution(x64, monkeypatch, name):
    """Geweke's test: a sweep and a fresh draw of the data, in turn, must leave the prior as it is."""
    model, law, settings, cdfs = GEWEKE[name]()
    layout, columns = Layout(as_model(model)), {"x": np.array([1.0, -1, 2, 0, 1])}
    found, ones = layout.hyperparameters(), np.ones(STEPS)
    params = found.given | {
        key: 0.3 * (np.eye(2) if np.ndim(found.units[key]) == 2 else found.units[key]) for key in found.priors
    }
    template = layout.template(layout.prior(columns), columns, STEPS)
    target = Target(
        template,
        params,
        found.priors,
        found.units,
        law,
        ScalePriors(4.0, 3.0, 1.0),
        ones,
        ones,
        0 * ones,
        0,
        **({"free_scale": True} | settings),
    )
    sampler, kind = DISTURBANCES if isinstance(law, Poisson) else GIBBS, type(law)
    method = "log_prob" if isinstance(law, Poisson) else "augment"
    honest = getattr(kind, method)

    def chain(target, error):
        # The planted error is in a conditional: the mean of the latent errors, or for the counts their log likelihood.
        if method == "augment":
            monkeypatch.setattr(kind, method, lambda *a: (honest(*a)[0] + error - 1, honest(*a)[1]))
        else:
            monkeypatch.setattr(kind, method, lambda law, y, x, size: honest(law, y / error, x, size))

        def alternate(carry, key):
            (state, y), keys = carry, jax.random.split(key)
            state, draw = sampler.step(keys[0], replace(target, y=y), state, jnp.int32(1))
            current = getattr(state, "law", target.law)
            size = draw.paths["scale_path"] / current.scale if "scale_path" in draw.paths else target.size
            values = {key: value.ravel()[0] for key, value in draw.scalars.items()} | {
                "first_scale": size[0] * getattr(current, "scale", 1)
            }
            return (state, observe(keys[1], current, draw.paths["path"], size)), values | {
                "above": draw.states[0, 0] > 0.5 * model_start
            }

        state = sampler.init(jax.random.key(0), target)
        return jax.lax.scan(
            alternate, (state, target.y), jax.random.split(jax.random.key(1), 20_000 if target.nuts else 60_000)
        )[1]

    model_start = 1 + (layout.model.components[0].size == 2)

    def worst(error):
        draws = Placement().run(chain, target, error)
        uniform = [cdf(draws[key][500:]) - 0.5 for key, cdf in cdfs.items()]
        tests = np.stack([*uniform, *(u**2 - 1 / 12 for u in uniform), draws["above"][500:] - 0.5], axis=-1)[None]
        return np.abs(tests.mean((0, 1)) / standard_error(tests)).max()

    assert worst(1.0) < 4
    # A larger error makes some chains run off to infinity, which would show nothing.
    assert worst(1.2) > 6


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


@SHORT_CHAINS
def test_exdqlm_recovers_skewness_and_scale(shared):
    y = pd.read_csv(shared / "data/synthetic_trend.csv")["y"]
    fit = dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.85, likelihood="exal", method="gibbs", chains=2)
    table = fit.hyperparameters().set_index("parameter")
    assert table.loc["skewness", "lower"] < -2.5 < table.loc["skewness", "upper"]
    assert table.loc["scale", "lower"] < 1 < table.loc["scale", "upper"]


@pytest.mark.parametrize("method", ["ep", "isvb"])
def test_fast_methods_escape_the_local_maximum_near_zero_skewness(method):
    trend = dq.Trend(2, variance=[[0.01, 0.001], [0.001, 0.001]])
    y = dq.simulate(trend, 1000, likelihood="exal", quantile=0.85, skewness=-2.5)["y"]
    row = dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.85, likelihood="exal", method=method).summary().iloc[0]
    assert row["converged"] and abs(row["skewness"] + 2.5) < 1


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


def test_poor_mixing_warns_and_paths_are_thinned(monkeypatch):
    level = dq.Trend(1, sd=40)
    with pytest.warns(dq.FitWarning, match="R-hat"), pytest.warns(dq.FitWarning, match="Too extreme"):
        dq.fit(NILE, level, quantiles=0.02, method="gibbs", scale=5, **SHORT)
    whole = dq.fit(NILE, level, quantiles=0.5, method="gibbs", scale=25)
    monkeypatch.setattr(mcmc, "PATH_BUDGET", 40_000)
    thinned = dq.fit(NILE, level, quantiles=0.5, method="gibbs", scale=25)
    assert thinned.to_arviz().posterior["path"].shape == (4, 100, 1, 100)
    np.testing.assert_allclose(
        thinned.smoothed()["mean"], whole.to_arviz().posterior["path"].mean(["chain", "draw"])[0]
    )
    np.testing.assert_allclose(
        thinned.smoothed()["sd"], whole.to_arviz().posterior["path"].std(["chain", "draw"], ddof=1)[0]
    )


def test_normal_gibbs_matches_the_exact_posterior_of_v_and_w():
    import oracles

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
