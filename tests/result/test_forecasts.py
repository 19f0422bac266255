"""Forecasts against simulation from the same model, and against one another."""

import numpy as np
import pytest
from cases import REMEMBERING, WALK, Y, grid
from scipy import special, stats
from simulated import DRAWS, DRIFTING, HORIZONS, SD, assert_limits, assert_moments, last_level

import dqlm_jax as dq

NORMAL = {"likelihood": "normal", "scale": 0.4}
QUANTILE = {"quantiles": 0.8, "scale": 0.15}


def normal(rng, x):
    return rng.normal(x, 0.4)


# The options, and a draw of what is forecast given the signal.
LAWS = {
    "al": (QUANTILE, None),
    "exal": (QUANTILE | {"likelihood": "exal", "skewness": -0.5}, None),
    "normal": (NORMAL, normal),
    "normal, log": (NORMAL | {"transform": "log"}, lambda rng, x: np.exp(normal(rng, x))),
    "normal, root": (NORMAL | {"transform": 0.5}, lambda rng, x: np.maximum(normal(rng, x) / 2, 0) ** 2),
    "student": (
        {"likelihood": "student", "scale": 0.4, "df": 6, "method": "filter"},
        lambda rng, x: x + 0.4 * rng.standard_t(6, x.shape),
    ),
    "poisson": ({"likelihood": "poisson", "exposure": 2.0}, lambda rng, x: rng.poisson(2 * np.exp(x))),
    "binomial": ({"likelihood": "binomial", "trials": 200}, lambda rng, x: rng.binomial(200, special.expit(x))),
    "negative_binomial": (
        {"likelihood": "negative_binomial", "shape": 5, "exposure": 2.0},
        lambda rng, x: rng.negative_binomial(5, 5 / (5 + 2 * np.exp(x))),
    ),
    "gamma": ({"likelihood": "gamma", "shape": 5}, lambda rng, x: rng.gamma(5, np.exp(x) / 5)),
    "pareto": ({"likelihood": "pareto", "minimum": 2.0}, lambda rng, x: 2 + 2 * rng.pareto(np.exp(x))),
    "beta": ({"likelihood": "beta"}, lambda rng, x: rng.beta(np.exp(x), 1)),
}


@pytest.mark.parametrize("name", LAWS)
def test_forecasts_agree_with_simulation(name):
    (options, observe), rng = LAWS[name], np.random.default_rng(0)
    fit = dq.fit((observe or normal)(rng, 2 + SD * rng.normal(size=100).cumsum()), DRIFTING, **options)
    tables, start = {level: fit.forecast(100, level=level) for level in (0.5, 0.95)}, last_level(fit, rng)
    for steps in HORIZONS:
        signal = rng.normal(start, SD * np.sqrt(steps))
        draws, row = signal if observe is None else observe(rng, signal), tables[0.95].iloc[steps - 1]
        for level, table in tables.items():
            assert_limits(table.iloc[steps - 1], draws, level)
        if name == "pareto":
            assert row["mean"] == row["sd"] == np.inf
        else:
            assert_moments(row, draws)
        if observe is not None:
            paths = fit.sample_paths(steps, draws=2000).iloc[-1].to_numpy()
            assert_limits(row, paths)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma", "student", "normal, log"])
def test_a_forecast_is_the_later_one_step_forecast_also_over_a_gap(name):
    (options, observe), rng = LAWS[name], np.random.default_rng(0)
    fit = dq.fit(observe(rng, np.full(60, 1.0)), DRIFTING, **options)
    np.testing.assert_allclose(
        fit.update([np.nan] * 30).one_step().iloc[60:, 1:], fit.forecast(30).iloc[:, 1:], rtol=1e-7
    )


@pytest.mark.parametrize(("name", "df"), [("al", 5), ("al", 1.5), ("normal", 5)])
def test_forecasts_carry_a_student_evolution(name, df):
    (options, observe), rng = LAWS[name], np.random.default_rng(0)
    fit = dq.fit(rng.normal(0, 0.4, 100), dq.Trend(1, sd=SD, tail_df=df), **options)
    level, table = last_level(fit, rng), fit.forecast(100)
    for step in range(1, 101):
        level = level + SD * rng.standard_t(df, DRAWS)
        if step in HORIZONS:
            draws, row = level if observe is None else observe(rng, level), table.iloc[step - 1]
            assert_limits(row, draws, histories=2000)
            if df > 2:
                assert_moments(row, draws)
            else:
                assert row["sd"] == np.inf


@pytest.mark.parametrize("method", ["ep", "filter"])
def test_one_step_forecasts_do_not_look_ahead(method):
    changed = Y.copy()
    changed.iloc[70] += 3
    before, after = (grid(dq.fit(y, WALK, scale=0.5, method=method).one_step()) for y in (Y, changed))
    np.testing.assert_array_equal(before[:, :71], after[:, :71])
    assert (before[:, 71] != after[:, 71]).all()


def test_a_grid_of_quantiles_gives_a_distribution():
    levels = np.arange(1, 20) / 20
    fit = dq.fit(REMEMBERING, quantiles=levels)
    law, truth = fit.distribution(1), stats.norm(0.8 * REMEMBERING.iloc[-1], 1)
    x = truth.mean() + np.linspace(-2, 2, 9)[:, None]
    np.testing.assert_allclose(law.cdf(x), truth.cdf(x), atol=0.04)
    np.testing.assert_allclose(law.cdf(law.ppf(np.array([[0.001], [0.33], [0.999]]))).ravel(), [0.001, 0.33, 0.999])
    assert law.crps(truth.mean()) == pytest.approx(2 * stats.norm.pdf(0) - np.pi**-0.5, abs=0.02)
    paths = fit.sample_paths(20, draws=2000)
    np.testing.assert_allclose(paths.quantile(0.9, axis=1), grid(fit.forecast(20))[17], atol=0.02)
    assert np.corrcoef(paths.iloc[-2:])[0, 1] == pytest.approx(0.8, abs=0.06)
    assert fit.interquantile_range(0.25, 0.75)["mean"].mean() == pytest.approx(1.349, abs=0.1)
    flags = fit.exceedances().groupby("quantile")["exceeds"].mean()
    np.testing.assert_allclose(flags, np.minimum(levels, 1 - levels), atol=0.02)
