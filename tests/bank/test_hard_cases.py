"""The automatic forecast of series that are short, sparse or broken."""

import numpy as np
import pandas as pd
import pytest
from cases import grid, is_finite, persistent, with_values
from scipy import stats

import dqlm_jax as dq

BAND = [0.1, 0.5, 0.9]
seeds = pytest.mark.parametrize("seed", range(3))


def dated(values, freq="MS"):
    return pd.Series(values, pd.date_range("2001-01-01", periods=len(values), freq=freq))


def monthly(seed, steps=96):
    return dated(100 + 10 * np.sin(2 * np.pi * np.arange(steps) / 12) + np.random.default_rng(seed).normal(size=steps))


def test_five_values_give_a_forecast_that_holds_its_share():
    rng = np.random.default_rng(0)
    paths = 50 + rng.normal(size=(200, 8)) + rng.normal(size=(200, 8)).cumsum(1) * rng.uniform(size=(200, 1))
    panel = dq.fit_panel(pd.DataFrame(paths[:, :5].T), quantiles=BAND, horizon=3)
    table = panel.forecast()
    assert (panel.summary()["warnings"] == "").all() and is_finite(table)
    low, _, high = table["mean"].to_numpy().reshape(200, 3, 3).swapaxes(0, 1)
    assert ((low < paths[:, 5:]) & (paths[:, 5:] < high)).mean() == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / 200))


def test_intermittent_demand_has_its_zeros_and_its_sizes():
    rng, sizes = np.random.default_rng(0), stats.gamma(4, scale=2)
    y = dated((rng.random(600) < 0.3) * sizes.rvs(600, random_state=rng), "D")
    fit = dq.fit(y, quantiles=[0.1, 0.5, 0.95])
    assert (grid(fit.forecast(10))[:2] == 0).all()
    beyond = 0.3 * sizes.sf(grid(fit.one_step())[2, 100:])
    assert beyond.mean() == pytest.approx(0.05, abs=2 * np.sqrt(0.05 * 0.95 / 600))
    assert (fit.sample_paths(10).to_numpy() == 0).mean() == pytest.approx(0.7, abs=3 * np.sqrt(0.21 / 100))
    assert "The chance of 0" in repr(fit)


@seeds
@pytest.mark.parametrize("where", [[-1], [-5], [-14], [-7, -6, -5]])
@pytest.mark.parametrize("size", [30, -30])
def test_a_spike_does_not_return_a_year_later(seed, where, size):
    y = monthly(seed)
    spiked = y + size * np.isin(np.arange(-len(y), 0), where)
    plain, found = (grid(dq.fit(each, quantiles=BAND).forecast(24))[1] for each in (y, spiked))
    # One at the very end may yet be a shift, and moves every month a little.
    assert np.abs(found - plain).max() < 0.2 * abs(size) and np.abs(np.diff(found - plain)).max() < 0.1 * abs(size)


@seeds
@pytest.mark.parametrize("size", [30, -30])
def test_a_level_shift_is_followed_within_a_few_steps(seed, size):
    y = dated(100 + np.random.default_rng(seed).normal(size=240) + size * (np.arange(240) >= 200), "D")
    fit = dq.fit(y[:200], quantiles=BAND).update(y[200:204])
    np.testing.assert_allclose(grid(fit.forecast(5))[1], 100 + size, atol=0.1 * abs(size))
    low, _, high = grid(fit.update(y[204:]).forecast(5))
    assert (high - low < 2 * np.ptp(stats.norm.ppf([0.1, 0.9]))).all()


def test_the_spread_rises_more_after_a_fall_than_after_a_gain():
    rng, y, variance = np.random.default_rng(0), [0.0], 1.0
    for _ in range(3000):
        variance = 0.05 + 0.85 * variance + 0.2 * (y[-1] < 0) * y[-1] ** 2
        y.append(np.sqrt(variance) * rng.normal())
    fit = dq.fit(y, quantiles=[0.05, 0.95])
    fall, gain = (np.ptp(grid(fit.update([move] * 2).forecast(1))) for move in (-2.0, 2.0))
    assert fall > 1.15 * gain and "larger after falls" in repr(fit)


@seeds
def test_a_river_has_a_year_and_no_week(seed):
    rng, t = np.random.default_rng(seed), np.arange(3000)
    rain = (rng.random(3000) < 0.25 + 0.2 * np.cos(2 * np.pi * t / 365.25)) * rng.gamma(0.7, 10, 3000)
    flow = 0.2 + np.convolve(rain, 0.3 * 0.7 ** np.arange(200) + 0.02 * 0.98 ** np.arange(200))[:3000]
    assert [part.cycle for part in dq.fit(dated(flow, "D")).model if part.cycle] == [365.25]


@seeds
def test_a_series_that_dies_away_is_never_forecast_below_zero(seed):
    y = dated(np.maximum(40 - np.arange(40) + 3 * persistent(40, seed), 0.5))
    fit = dq.fit(y, quantiles=[0.05, 0.5])
    assert fit.forecast(36)[["mean", "lower"]].min(axis=None) >= 0 and fit.sample_paths(36).min(axis=None) >= 0


@pytest.mark.parametrize("years", [2, 3, 8])
@pytest.mark.parametrize("period, freq", [(12, "MS"), (7, "D")])
def test_a_sharp_peak_that_returns_is_forecast(years, period, freq):
    peak = 100 * (np.arange(period) == period - 3)
    y = dated(100 + np.random.default_rng(0).normal(0, 2, years * period) + np.tile(peak, years), freq)
    np.testing.assert_allclose(grid(dq.fit(y, quantiles=0.5).forecast(period))[0], 100 + peak, atol=15)


@seeds
@pytest.mark.parametrize("row, value", [(0, 300), (-1, 0)])
def test_a_wild_first_value_or_a_last_zero_does_not_decide_the_forecast(seed, row, value):
    y = monthly(seed, 60)
    plain, found = (grid(dq.fit(each, quantiles=0.5).forecast(24)) for each in (y, with_values(y, row, value)))
    np.testing.assert_allclose(found, plain, atol=5)


@pytest.mark.parametrize("size", [2, 500, 5e5])
def test_the_first_values_after_only_zeros_set_the_size(size):
    fit = dq.fit(dated(np.zeros(60)), quantiles=0.9).update(size * np.array([1.0, 1.02, 0.99]))
    assert 0.8 * size < fit.forecast(1)["mean"].item() < 3 * size


def test_a_line_goes_on_and_does_not_warn():
    np.testing.assert_allclose(dq.fit(dated(np.arange(1.0, 61))).forecast(3)["mean"], [61, 62, 63] * 3, atol=0.5)


def test_values_too_large_to_square_are_refused():
    with pytest.raises(dq.InputError, match="too large to square"):
        dq.fit(1e160 * np.random.default_rng(0).normal(size=100))
