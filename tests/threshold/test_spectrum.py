"""The pieces of a survey, each against simulation or dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import dqlm_jax as dq
from dqlm_jax.model.component import as_model
from dqlm_jax.threshold import smoother
from dqlm_jax.threshold.climate import dependence_of
from dqlm_jax.threshold.design import Design, Weighted
from dqlm_jax.threshold.quantile import _under_normal_scores
from dqlm_jax.threshold.shrinkage import support
from dqlm_jax.threshold.spectrum import Spectrum, cosines, from_cosines, roughness

N = 3000


def autoregression(phi, seed, count=N):
    shocks = np.random.default_rng(seed).normal(size=count + 300)
    return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[300:]


def spectrum(x):
    return Spectrum.of(cosines(x), np.ones(len(x)), 0.5)


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_the_weather_is_found_under_a_walk(phi):
    walks = (np.cumsum(np.random.default_rng([1, seed]).normal(0, 0.02, N)) for seed in range(12))
    # Among the slowest terms, the walk might as well be long memory.
    powers = [spectrum(walk + autoregression(phi, seed)).weather[150] for seed, walk in enumerate(walks)]
    truth = (1 - phi**2) / ((1 - phi) ** 2 + phi * roughness(np.array(150.0), N))
    # The bank's correlation times step by a factor of 1.6, and the power goes as one of them: half a step is 26%.
    assert np.mean(powers) == pytest.approx(truth, rel=0.26)


def test_a_quick_walk_in_independent_noise_is_level_and_slow_weather_is_not():
    rng = np.random.default_rng(0)
    walk, weather = spectrum(np.cumsum(rng.normal(0, 0.2, N)) + rng.normal(size=N)), spectrum(autoregression(0.95, 0))
    # The walk's power equals the noise's at the frequency 0.2. Half a step of the bank moves the share there by 0.1.
    assert walk.kept[int(0.2 * N / np.pi)] == pytest.approx(0.5, abs=0.15) and walk.independent > 0.5
    assert weather.kept[20:].max() < 0.05 and weather.independent < 1e-6


def test_a_walk_keeps_the_shares_that_dense_algebra_gives():
    y, differences = autoregression(0.3, 0, 60), np.diff(np.eye(60), axis=0)
    dense = np.linalg.solve(np.eye(60) + differences.T @ differences / 0.3**2, y)
    np.testing.assert_allclose(from_cosines(smoother.shares(np.array([0.3]), 60) * cosines(y)), dense)


@given(st.floats(3, 1e6), st.integers(1, 3))
def test_gains_and_discounts_keep_half_of_the_wave_that_they_are_for(period, order):
    discount = smoother.discount_at(period, order)
    for gains in (smoother.gains_at(period, order), smoother.discounted_gains(discount, order)):
        assert smoother.period_of(gains) == pytest.approx(period, rel=1e-3)


def test_the_weighted_fit_is_that_of_dense_algebra():
    t, gain = np.arange(200), 0.05
    design = Design.of(as_model(dq.Trend(2) + dq.Seasonal(50, 2)), t, {})
    weights, y, kept = 1 + 0.8 * np.cos(t / 8), autoregression(0.5, 0, 200), smoother.shares(np.array([gain]), 200)
    weighted = Weighted(design, weights / weights.mean())
    level, coefficients = weighted.solved(y, kept, weighted.beside(kept))
    X, differences = np.hstack([np.eye(200), weighted.X]), np.diff(np.eye(200, 205), axis=0)
    left = X.T * weighted.weights
    dense = X @ np.linalg.solve(left @ X + differences.T @ differences / gain**2, left @ y)
    np.testing.assert_allclose(level + weighted.X @ coefficients, dense, atol=1e-3)


@pytest.mark.parametrize(
    "part", [dq.Trend(3), dq.Seasonal(12), dq.Seasonal(7, form="free"), dq.Seasonal(365.25, [1, 4]), dq.Regression("x")]
)
def test_a_components_terms_are_its_still_signal(part):
    t, columns = np.arange(30), {"x": np.sin(np.arange(30.0))}
    (F, G), terms = part.matrices(columns), part.terms(t, columns)
    signals = [np.broadcast_to(F, (30, part.size))[k] @ np.linalg.matrix_power(G, k + 1) @ terms.states for k in t]
    np.testing.assert_allclose(signals, terms.design, atol=1e-9)


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_the_hits_of_a_normal_series_have_the_power_that_simulation_gives(p):
    power = 0.36 / (0.04 + 0.8 * roughness(np.arange(2000.0), 2000))
    means = (autoregression(0.8, 0, 2_000_000) < stats.norm.ppf(p)).reshape(-1, 1000).mean(1)
    assert _under_normal_scores(power, p)[0] == pytest.approx(1000 * means.var(), rel=4 * np.sqrt(2 / len(means)))


def test_strong_harmonics_are_kept_and_noise_is_not():
    orders, noise = np.repeat(np.arange(1, 13), 2), np.random.default_rng(0).normal(size=24)
    found = support(noise + 30 * (orders < 3), np.ones(24), 0 * orders, orders)
    assert found.kept[:4].min() > 0.95 and found.kept[6:].max() < 0.1
    assert support(noise, np.ones(24), 0 * orders, orders).chance.max() < 0.3


def test_dependence_is_the_integrated_autocorrelation():
    # A sum over some twenty lags each way has a relative sd of sqrt(2 * 41 / n), which is 3%.
    assert dependence_of(autoregression(0.6, 0, 100_000)) == pytest.approx(4, rel=0.1)
    assert dependence_of(autoregression(0, 0)) == dependence_of(np.ones(9)) == dependence_of(np.full(9, np.nan)) == 1
