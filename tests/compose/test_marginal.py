"""`StateSpaceMarginal` under every family: against a fit, a grid, SciPy's laws and our Gibbs sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from cases import NILE, quick_few, standard_error
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import dqlm_jax as dq
from dqlm_jax.families.registry import FAMILIES

STEPS = 30
CASES = {
    "al": ({"quantile": 0.8, "scale": 0.3}, lambda x: stats.laplace_asymmetric(2, x, 0.3 / 0.4)),
    "exal": ({"quantile": 0.8, "scale": 0.3, "skewness": -0.7}, None),
    "normal": ({"scale": 0.5}, lambda x: stats.norm(x, 0.5)),
    "student": ({"scale": 0.5, "df": 5}, lambda x: stats.t(5, x, 0.5)),
    "poisson": ({"exposure": 3}, lambda x: stats.poisson(3 * np.exp(x))),
    "binomial": ({"trials": 8}, lambda x: stats.binom(8, special.expit(x))),
    "negative_binomial": ({"shape": 4, "exposure": 3}, lambda x: stats.nbinom(4, 4 / (4 + 3 * np.exp(x)))),
    "gamma": ({"shape": 4}, lambda x: stats.gamma(4, scale=np.exp(x) / 4)),
    "pareto": ({"minimum": 2}, lambda x: stats.pareto(np.exp(x), scale=2)),
    "beta": ({}, lambda x: stats.beta(np.exp(x), 1)),
}
LEVEL = dq.Trend(1, sd=0.1, prior_mean=0.5, prior_cov=0.25)


def law_of(name, model=LEVEL, **more):
    return dq.StateSpaceMarginal(model, STEPS, likelihood=name, **CASES[name][0] | more)


def series(name):
    y = dq.simulate(LEVEL, STEPS, likelihood=name, **CASES[name][0])["y"].to_numpy(copy=True)
    y[10:13] = np.nan
    return y


def test_every_family_has_a_case():
    assert set(CASES) == set(FAMILIES)


@pytest.mark.parametrize("name", quick_few([name for name in CASES if name != "exal"], "student", "binomial", "pareto"))
def test_draws_follow_the_family_and_lie_in_the_support(x64, name):
    law = law_of(name, dq.Trend(1, discount=1, prior_mean=0.2, prior_cov=0), offset=0.3)
    draws, truth = np.asarray(law.sample(jax.random.key(0), (200,))), CASES[name][1](0.5)
    assert law.support(draws).shape == (200,) and law.support(draws).all()
    assert law.is_discrete == FAMILIES[name].discrete
    points = truth.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose((draws.reshape(-1, 1) <= points).mean(0), truth.cdf(points), atol=4 * 0.5 / 6000**0.5)


@pytest.mark.parametrize("name", quick_few(CASES, "pareto", "poisson"))
def test_the_filters_density_is_a_fits_evidence_whether_or_not_it_is_traced(x64, name):
    y, options, model = series(name), dict(CASES[name][0]), dq.Trend(1, sd=0.1)
    quantiles = options.pop("quantile", None)
    fit = dq.fit(y, model, likelihood=name, method="filter", quantiles=quantiles, **options)
    given = {key: float(value) for key, value in CASES[name][0].items()}
    function = jax.jit(jax.value_and_grad(lambda given, y: law_of(name, model, like=y, **given).log_prob(y)))
    value, gradient = function(given, y)
    assert value == pytest.approx(fit.log_evidence) and np.isfinite(jax.tree.leaves(gradient)).all()
    if not FAMILIES[name].located:
        assert function(given, np.where(np.arange(STEPS) == 3, -1, y))[0] == -np.inf


@pytest.mark.parametrize("name", quick_few([name for name in CASES if name not in ("exal", "student")], "poisson"))
def test_eps_evidence_and_its_gradient_are_near_the_exact_ones(x64, name):
    y, truth = series(name), CASES[name][1]

    def exact(sd):
        def likelihood(y, x):
            return truth(x).logpmf(y) if FAMILIES[name].discrete else truth(x).logpdf(y)

        return oracles.grid_level(y, likelihood, sd**2, 0.5, 0.25, np.linspace(-3, 4, 700))[-1]

    def ours(sd):
        return law_of(name, dq.Trend(1, sd=sd, prior_mean=0.5, prior_cov=0.25), method="ep").log_prob(y)

    value, slope = jax.jit(jax.value_and_grad(ours))(0.1)
    # An error of 0.02 in the log changes a posterior's weights by 2%, far under what a chain of usual length shows.
    assert value == pytest.approx(exact(0.1), abs=0.02)
    assert 0.1 * slope == pytest.approx(0.1 * (exact(0.1001) - exact(0.0999)) / 0.0002, abs=0.02)


def test_an_unknown_variance_factor_gives_a_multivariate_t(x64):
    law, y = law_of("normal", variance_df=6), np.nan_to_num(series("normal"))
    mean, cov = oracles.joint_prior([[1]], [[0.01]], np.array([0.5]), [[0.25]], STEPS)
    assert law.log_prob(y) == pytest.approx(stats.multivariate_t(mean, cov + 0.25 * np.eye(STEPS), 6).logpdf(y))
    first = (np.asarray(law.sample(jax.random.key(0), (4000,)))[:, 0] - 0.5) / 0.51**0.5
    assert stats.kstest(first, stats.t(6).cdf).pvalue > 0.001


@pytest.mark.parametrize("case", quick_few(["normal", "quantile"], "normal"))
def test_nuts_on_the_marginal_finds_the_posterior_of_our_gibbs_sampler(x64, case):
    y, prior = NILE.mask(NILE.index // 4 == 480).to_numpy(), {"prior_mean": 1000, "prior_cov": 300**2}
    sd_prior, scale_prior = dist.HalfNormal(60.0), dist.HalfNormal(150.0)
    ours, theirs = ({"likelihood": "normal"},) * 2 if case == "normal" else ({"quantiles": 0.8}, {"quantile": 0.8})

    def model():
        level = dq.Trend(1, sd=numpyro.sample("trend.sd", sd_prior), **prior)
        law = dq.StateSpaceMarginal(level, 100, scale=numpyro.sample("scale", scale_prior), method="ep", **theirs)
        numpyro.sample("y", law, obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    level = dq.Trend(1, sd=sd_prior, **prior)
    fit = dq.fit(y, level, method="gibbs", scale_prior=scale_prior, draws=4000, target="forecast", **ours)
    for name, draws in mcmc.get_samples(group_by_chain=True).items():
        reference = fit.to_arviz().posterior[name].values
        for power in (1, 2):
            a, b = np.asarray(draws) ** power, reference.reshape(reference.shape[:2]) ** power
            assert abs(a.mean() - b.mean()) < 4 * np.hypot(standard_error(a), standard_error(b))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs its scale"),
        ({"likelihood": "gamma"}, "needs its shape"),
        ({"likelihood": "exal", "quantile": 0.5, "scale": 1}, "needs its skewness"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"likelihood": "poisson", "scale": 1}, "takes 'exposure' here, and not 'scale'"),
        ({"likelihood": "poisson", "exposure": np.zeros(STEPS)}, "exposure must be"),
        ({"likelihood": "student", "scale": 1, "df": jnp.array([3.0, -1.0])}, "df must be"),
        ({"likelihood": "student", "scale": 1, "method": "ep"}, "not log-concave"),
        ({"scale": 1, "method": "gibbs"}, "Unknown method"),
        ({"scale": 1, "variance_discount": 0.9}, "give variance_df"),
    ],
)
def test_options_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(dq.InputError, match=message):
        dq.StateSpaceMarginal(LEVEL, STEPS, **options)
