"""What every family in the registry must satisfy."""

import functools

import numpy as np
import pytest
from cases import assert_same, grid
from scipy import integrate, stats

import dqlm_jax as dq
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.options import declared
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.families.common.classical import ClassicalLaw
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start

pytestmark = pytest.mark.parametrize("name", FAMILIES)

GIVEN = {"scale": 0.5, "skewness": 0.3, "shape": 3.0, "trials": 9, "exposure": 2.5, "minimum": 2.0, "df": 6.0}
MODEL, SIGNAL, DRAWS = dq.Trend(1, sd=0.05, prior_mean=1.0, prior_cov=0.25), 0.8, 40_000
SHARES = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
# By the Dvoretzky-Kiefer-Wolfowitz inequality, an empirical CDF is further off with a chance of 1 in 100,000.
SLACK = np.sqrt(np.log(2e5) / (2 * DRAWS))


def keywords(name):
    return {"likelihood": name} | {key: GIVEN[key] for key in declared(FAMILIES[name]) if key in GIVEN}


@functools.cache
def simulated(name):
    return dq.simulate(MODEL, 100, quantile=0.3, seed=1, **keywords(name))


@functools.cache
def law_of(name):
    """With the size of an observation."""
    (job,) = start(prepare(simulated(name)["y"], MODEL, 0.3, None, read_options(keywords(name))))
    return job.law, job.problem.sizes()[0]


def _log_prob(law, y, x, size):
    return law.log_prob(y, x, size)


def density(name, y, x):
    law, size = law_of(name)
    return np.exp(Placement().run(_log_prob, law, *np.broadcast_arrays(y, x, size)))


def draws(name, variance=0.0):
    (law, size), rng = law_of(name), np.random.default_rng(0)
    signal = rng.normal(SIGNAL, np.sqrt(variance), (2, DRAWS // 20, 10))  # chains, draws and times
    return law.draw(rng, signal, np.full(10, size), Placement()).ravel()


def assert_quantiles(values, sample):
    assert (np.mean(sample < values[:, None], 1) <= SHARES + SLACK).all()
    assert (np.mean(sample <= values[:, None], 1) >= SHARES - SLACK).all()


def test_draws_follow_the_density(name):
    sample = draws(name)
    if FAMILIES[name].discrete:
        y = np.arange(2001.0)
        np.testing.assert_allclose(density(name, y, SIGNAL).sum(), 1)
        expected, found = density(name, y, SIGNAL).cumsum(), np.searchsorted(np.sort(sample), y, "right") / DRAWS
    else:
        shares = np.linspace(0.01, 0.99, 2001)
        y = np.quantile(sample, shares)
        expected, found = integrate.cumulative_trapezoid(density(name, y, SIGNAL), y, initial=0), shares - shares[0]
    assert np.abs(expected - found).max() < 2 * SLACK


def test_quantiles_are_those_of_the_draws(name):
    law, size = law_of(name)
    if not isinstance(law, ClassicalLaw):
        assert abs(np.mean(draws(name) < SIGNAL) - 0.3) < SLACK
        return
    one = np.ones(1)
    assert_quantiles(law.ppf(SHARES[:, None], SIGNAL * one, size * one)[:, 0], draws(name))
    predictive = law.predictive(Outlook(law, size * one, SIGNAL * one, 0.2 * one))
    assert_quantiles(np.concatenate([predictive.ppf(u) for u in SHARES]), draws(name, 0.2))


def _tilt(law, y, f, q, size):
    return law.tilt(y, f, q, size)


def test_the_update_matches_quadrature(name):
    """A conjugate prior differs from the normal one by terms of the order of its variance q, which is small here.

    But its third cumulant, of up to q², adds up to the size of the score to the curvature.
    """
    (law, size), q, z = law_of(name), 1e-4, np.linspace(-8, 8, 2001)
    for y in np.quantile(draws(name), [0.1, 0.7], method="lower"):
        weight = density(name, y, SIGNAL + np.sqrt(q) * z) * stats.norm.pdf(z) * (z[1] - z[0])
        mean = np.average(z, weights=weight)
        expected = np.log(weight.sum()), mean / np.sqrt(q), (1 - np.average((z - mean) ** 2, weights=weight)) / q
        allowed = 100 * q * (1 + np.abs(expected)) + [0, 0, 0 if FAMILIES[name].located else abs(expected[1])]
        assert (np.abs(np.subtract(Placement().run(_tilt, law, y, SIGNAL, q, size), expected)) < allowed).all()


def test_it_recovers_its_own_signal_and_survives_a_file(name, tmp_path):
    (y, signal), path = (simulated(name)[column] for column in ("y", "signal")), tmp_path / "fit.nc"
    fit = dq.fit(y[:-5], MODEL, quantiles=0.3, method="filter", **keywords(name))
    states = fit.states()
    # Among a thousand normal errors, one passes 5 sds with a chance under 1 in 1,000.
    assert np.abs((states["mean"] - signal[:-5]) / states["sd"]).max() < 5
    fit.save(path)
    whole, updated = dq.fit(y, MODEL, quantiles=0.3, method="filter", **keywords(name)), dq.load(path).update(y[-5:])
    assert updated.likelihood == name and np.isfinite(grid(updated.forecast(3))).all()
    assert_same(updated.forecast(3), whole.forecast(3), rtol=1e-7)


def test_what_it_cannot_take_is_refused_by_name(name):
    family, y = read_options(keywords(name)).family, simulated(name)["y"].copy()
    foreign = next(key for key in GIVEN if key not in declared(type(family)))
    with pytest.raises(dq.InputError, match=f"{foreign} applies to likelihood .*, not to '{name}'"):
        dq.fit(y, MODEL, **keywords(name), **{foreign: GIVEN[foreign]})
    y[17] = -0.5
    with pytest.raises(dq.InputError, match=r"Row \d+ .* has the value -\d" if family.located else "Row 17 "):
        dq.fit(y, MODEL, **keywords(name), transform="log" if family.located else None)
