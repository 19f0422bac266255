"""The families on a link scale against quadrature and the exact sampler."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import quick_few
from scipy import optimize, special, stats

import dqlm_jax as dq
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.families.common.link import Integrated

# Each family: its options, an observation, and its law given the signal.
FAMILIES = {
    "poisson": ({"exposure": 2.0}, 3, lambda x: stats.poisson(2 * np.exp(x))),
    "binomial": ({"trials": 9}, 4, lambda x: stats.binom(9, special.expit(x))),
    "negative_binomial": ({"shape": 2.5}, 5, lambda x: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(x)))),
    "gamma": ({"shape": 3.0}, 1.7, lambda x: stats.gamma(3, scale=np.exp(x) / 3)),
    "pareto": ({"minimum": 2.0}, 3.1, lambda x: stats.pareto(np.exp(x), scale=2)),
    "beta": ({}, 0.4, lambda x: stats.beta(np.exp(x), 1)),
}


def law_of(name):
    return read_options(FAMILIES[name][0] | {"likelihood": name}).family.given_law()


def conjugate_density(name, x, f, q):
    """The conjugate prior with the signal's mean and variance, found by SciPy's root finder."""
    if "binomial" in name:
        centre = f - np.log(2.5) * (name != "binomial")

        def gaps(v):
            pair = np.exp(v)
            return [np.subtract(*special.digamma(pair)) - centre, np.log(special.polygamma(1, pair).sum() / q)]

        r, s = np.exp(optimize.fsolve(gaps, np.log([2 / q, 2 / q]), xtol=1e-12))
        z = x - f + centre
        return np.exp(-r * np.logaddexp(0, -z) - s * np.logaddexp(0, z) - special.betaln(r, s))
    r = optimize.brentq(lambda r: special.polygamma(1, r) - q, 1e-3, 1e6, xtol=1e-14)
    return stats.loggamma(r).pdf((x - f) * (-1 if name == "gamma" else 1) + special.digamma(r))


@pytest.mark.parametrize("name", FAMILIES)
def test_conjugate_update_matches_quadrature(x64, name):
    options, y, given = FAMILIES[name]
    law, size = law_of(name), float(options.get("exposure", options.get("trials", 1)))
    tilt = jax.jit(lambda f, q: law.tilt(jax.numpy.asarray(float(y)), f, q, size))
    for f, q in ((0.5, 0.01), (-1.0, 0.7), (2.0, 4.0)):
        x = f + np.sqrt(q) * np.linspace(-16, 16, 20001)
        prior = conjugate_density(name, x, f, q) * (x[1] - x[0])
        with np.errstate(all="ignore"):
            weight = prior * np.nan_to_num(given(x).pmf(y) if isinstance(y, int) else given(x).pdf(y))
        mean, ours = np.average(x, weights=weight), tilt(f, q)
        assert float(ours.log_density) == pytest.approx(np.log(weight.sum()), abs=1e-5)
        assert float(f + q * ours.score) == pytest.approx(mean, abs=1e-5)
        assert float(q - q * q * ours.curvature) == pytest.approx(np.average((x - mean) ** 2, weights=weight), rel=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("f", "q"), [(0.5, 0.01), (-1.0, 0.7), (2.0, 4.0), (0.0, 50.0)])
def test_the_predictive_law_matches_quadrature(name, f, q):
    options, y, given = FAMILIES[name]
    size, z = np.array([options.get("exposure", options.get("trials", 1.0))]), np.linspace(-8, 8, 8001)
    ours = Integrated(law_of(name), SignalLaw(np.array([f]), np.array([q])), size)

    def cdf(y):
        return np.average(given(f + np.sqrt(q) * z).cdf(y), weights=np.exp(-z * z / 2))

    assert ours.cdf(np.array([float(y)]))[0] == pytest.approx(cdf(y), abs=1e-6)
    for u in (0.3, 0.6):
        found = ours.ppf(u)[0]
        assert cdf(found - 1) < u <= cdf(found) if isinstance(y, int) else cdf(found) == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("name", quick_few(FAMILIES, "poisson"))
def test_smoothed_path_is_close_to_the_exact_samplers(name):
    model, options = dq.Trend(1, sd=0.1, prior_mean=0.7, prior_cov=0.3), FAMILIES[name][0] | {"likelihood": name}
    y = dq.simulate(model, 60, seed=2, **options)["y"]
    fast, exact = (dq.fit(y, model, method=method, chains=2, **options).states() for method in ("filter", "nuts"))
    assert np.sqrt(np.mean(((fast["mean"] - exact["mean"]) / exact["sd"]) ** 2)) < 0.2
    assert np.median(np.abs(fast["sd"] / exact["sd"] - 1)) < 0.1


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("poisson", -1),
        ("poisson", 1.5),
        ("binomial", 10),
        ("negative_binomial", 0.5),
        ("gamma", 0),
        ("pareto", 1),
        ("beta", 1),
    ],
)
def test_values_outside_the_support_name_their_row(name, bad):
    options, good, _ = FAMILIES[name]
    y = pd.Series([good] * 6 + [bad], range(2000, 2007))
    with pytest.raises(dq.InputError, match=r"Row 6 \(2006\)"):
        dq.fit(y, dq.Trend(1, discount=0.9), likelihood=name, **options)


def test_a_plot_of_a_tail_index_says_so_and_shows_its_band():
    fit = dq.fit(np.random.default_rng(0).pareto(1.2, 100) + 1, dq.Trend(1, sd=0.01), likelihood="pareto")
    axes, table = fit.plot().axes[0], fit.smoothed()
    assert axes.get_ylabel().startswith("tail index")
    assert axes.get_ylim()[0] < table["lower"].min() and table["upper"].max() < axes.get_ylim()[1]


@pytest.mark.parametrize("likelihood", ["negative_binomial", "gamma"])
def test_a_forecast_mean_has_no_pole(likelihood):
    rng = np.random.default_rng(0)
    y = rng.gamma(5, 4, 100) if likelihood == "gamma" else rng.negative_binomial(5, 0.2, 100)
    fit = dq.fit(y, dq.Trend(1, sd=0.2), likelihood=likelihood, shape=5)
    last = fit.states().iloc[-1]
    lognormal_mean = np.exp(last["mean"] + (last["sd"] ** 2 + 0.2**2 * np.arange(1, 61)) / 2)
    np.testing.assert_allclose(fit.forecast(60)["mean"], lognormal_mean, rtol=0.01)
