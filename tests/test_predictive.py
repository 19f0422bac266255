"""Forecasts against simulation from the same model, by code that shares nothing with the package."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import dqlm_jax as dq
from dqlm_jax.classical.families import Poisson
from dqlm_jax.result.families import observation
from dqlm_jax.result.predictive import Integrated
from dqlm_jax.result.signal_law import SignalLaw

DRAWS, HORIZONS, SD = 100_000, (1, 10, 100), 0.08
LEVEL, STATIC = dq.Trend(1, sd=SD), dq.Trend(1, discount=1)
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


def assert_limits(row, draws, level=0.95, histories=np.inf):
    """Each limit has the right share of the draws on each side of it, which for counts leaves out those at it."""
    tail = (1 - level) / 2
    error = 4 * np.sqrt(tail * (1 - tail) * (1 / len(draws) + 1 / histories))
    for limit, share in ((row["lower"], tail), (row["upper"], 1 - tail)):
        assert np.mean(draws < limit) - error < share < np.mean(draws <= limit) + error


def assert_moments(row, draws):
    assert row["mean"] == pytest.approx(draws.mean(), abs=4 * draws.std() / np.sqrt(len(draws)))
    squares = (draws - draws.mean()) ** 2
    assert row["sd"] ** 2 == pytest.approx(squares.mean(), abs=4 * squares.std() / np.sqrt(len(draws)))


def last_level(fit, rng):
    last = fit.states().query("state == 'trend.level'").iloc[-1]
    return rng.normal(last["mean"], last["sd"], DRAWS)


@pytest.mark.parametrize("name", LAWS)
def test_forecasts_agree_with_simulation(name):
    (options, observe), rng = LAWS[name], np.random.default_rng(0)
    fit = dq.fit((observe or normal)(rng, 2 + SD * rng.normal(size=100).cumsum()), LEVEL, **options)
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
    fit = dq.fit(observe(rng, np.full(60, 1.0)), LEVEL, **options)
    np.testing.assert_allclose(
        fit.update([np.nan] * 30).one_step().iloc[60:, 1:], fit.forecast(30).iloc[:, 1:], rtol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "orders"),
    [
        ({"df": 1}, 0),
        ({"df": 2}, 1),
        ({"df": 2.1}, 2),
        ({"df": 9, "transform": "log"}, 0),
        ({"df": 3, "transform": 0.5}, 1),
    ],
)
def test_a_moment_that_does_not_exist_is_infinite(options, orders):
    y = np.random.default_rng(0).normal(10, 0.4, 100)
    fit = dq.fit(y, LEVEL, likelihood="student", method="filter", scale=0.4, **options)
    for table in (fit.forecast(100), fit.one_step()):
        for order, name in enumerate(("mean", "sd")):
            assert np.isfinite(table[name]).all() if order < orders else (table[name] == np.inf).all()
        assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
    assert fit.smoothed()["mean"].mean() == pytest.approx(10, abs=0.3)
    axes = fit.plot("forecast").axes[0]
    assert np.isfinite(axes.get_ylim()).all()
    assert ("does not exist" in axes.get_legend().get_texts()[0].get_text()) == (orders == 0)


def test_a_plot_of_a_tail_index_says_so_and_shows_its_band():
    fit = dq.fit(np.random.default_rng(0).pareto(1.2, 100) + 1, dq.Trend(1, sd=0.01), likelihood="pareto")
    axes, table = fit.plot().axes[0], fit.smoothed()
    assert axes.get_ylabel().startswith("tail index")
    assert axes.get_ylim()[0] < table["lower"].min() and table["upper"].max() < axes.get_ylim()[1]


def test_a_learned_variance_gives_student_forecasts():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.normal(size=9), dq.Trend(1, discount=0.9), likelihood="normal")
    row = fit.forecast(1).iloc[0]
    law = stats.t(10, row["mean"], (row["upper"] - row["mean"]) / stats.t(10).ppf(0.975))
    assert row["sd"] == pytest.approx(law.std())
    assert np.isinf(fit.one_step()["sd"]).tolist() == [True] * 2 + [False] * 7


@pytest.mark.parametrize("order", [1, 2])
def test_multiprocess_forecasts_carry_the_regimes(order):
    rng = np.random.default_rng(0)
    trend = dq.Trend(order, sd=[0.05, 0.0][:order], prior_cov=1)
    fit = dq.fit(rng.normal(size=100), trend, likelihood="normal", method="multiprocess", scale=1.0)
    state, unit = fit._tracks[0].state, fit._problem.layout
    draws = rng.multivariate_normal(state.m * unit.units + unit.origin, state.C * unit.spread**2, DRAWS)
    level, slope, table = draws[:, 0], draws[:, 1:].sum(1), fit.forecast(100)
    for step in range(1, 101):
        regime = np.searchsorted([0.05, 0.08, 0.08 + 0.02 * (order - 1)], rng.random(DRAWS))
        level = level + slope + rng.normal(0, np.sqrt(0.05**2 + 10 * (regime == 1)))
        slope = slope + rng.normal(size=DRAWS) * 0.5 * (regime == 2)
        if step in HORIZONS:
            y = rng.normal(level, np.where(regime == 0, 5, 1))
            assert_moments(table.iloc[step - 1], y)
            assert_limits(table.iloc[step - 1], y, histories=2000)
            assert_limits(table.iloc[step - 1], fit.sample_paths(step, draws=4000).iloc[-1].to_numpy(), histories=2000)
    np.testing.assert_allclose(
        fit.update([0.0]).one_step().iloc[-1, 1:].astype(float), table.iloc[0, 1:].astype(float), rtol=1e-6
    )


def test_multiprocess_forecasts_cover_data_from_its_own_regimes():
    rng = np.random.default_rng(0)

    def simulate(count, steps):
        regime = rng.choice(3, (count, steps), p=[0.92, 0.05, 0.03])
        level = rng.normal(0, np.sqrt(0.05**2 + 10 * (regime == 2))).cumsum(1)
        return level, level + rng.normal(0, np.where(regime == 1, 5, 1))

    level, y = simulate(1, 150)
    last = (
        dq.fit(y[0], dq.Trend(1, sd=0.05), method="multiprocess", likelihood="normal", scale=1.0).forecast(40).iloc[-1]
    )
    future = level[0, -1] + simulate(5000, 40)[1][:, -1]
    assert np.mean((last["lower"] <= future) & (future <= last["upper"])) == pytest.approx(0.95, abs=0.05)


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


def test_a_power_law_follows_the_level_that_is_to_come():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.normal(10, 3, 100), dq.Trend(1, sd=0.4), likelihood="normal", scale=0.3, variance_power=2)
    last, table = fit.states().iloc[-1], fit.forecast(100)
    for steps in HORIZONS:
        forecast = rng.normal(last["mean"], 0.4 * np.sqrt(steps - 1), DRAWS)
        draws = rng.normal(forecast, np.sqrt(last["sd"] ** 2 + 0.4**2 + (0.3 * forecast) ** 2))
        assert_moments(table.iloc[steps - 1], draws)
        assert_limits(table.iloc[steps - 1], draws)


@pytest.mark.parametrize("likelihood", ["negative_binomial", "gamma"])
def test_a_forecast_mean_has_no_pole(likelihood):
    rng = np.random.default_rng(0)
    y = rng.gamma(5, 4, 100) if likelihood == "gamma" else rng.negative_binomial(5, 0.2, 100)
    fit = dq.fit(y, dq.Trend(1, sd=0.2), likelihood=likelihood, shape=5)
    last = fit.states().iloc[-1]
    lognormal_mean = np.exp(last["mean"] + (last["sd"] ** 2 + 0.2**2 * np.arange(1, 61)) / 2)
    np.testing.assert_allclose(fit.forecast(60)["mean"], lognormal_mean, rtol=0.01)


def test_a_far_poisson_forecast_has_the_upper_limit_of_its_model():
    rng = np.random.default_rng(0)
    fit = dq.fit(rng.poisson(20, 100), dq.Trend(1, sd=0.2), likelihood="poisson")
    assert_limits(fit.forecast(100).iloc[-1], rng.poisson(np.exp(rng.normal(last_level(fit, rng), 2))))


def test_means_under_a_log_transform_are_means():
    logs = np.random.default_rng(0).normal(2, 1, 400)
    fit = dq.fit(np.exp(logs), STATIC, likelihood="normal", transform="log")
    for table in (fit.forecast(1), fit.one_step(), fit.smoothed()):
        assert table["mean"].iloc[-1] == pytest.approx(np.exp(logs.mean() + logs.var() / 2), rel=0.02)
    assert fit.smoothed()["lower"].iloc[-1] < np.exp(2.5) < fit.smoothed()["upper"].iloc[-1]


def test_the_negative_binomial_takes_an_exposure():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 20, 200)
    y = rng.negative_binomial(5, 5 / (5 + 3 * exposure))
    fit = dq.fit(y, STATIC, likelihood="negative_binomial", shape=5, exposure=exposure)
    error = 4 * np.sqrt((1 / 5 + np.mean(1 / (3 * exposure))) / 200)
    assert fit.forecast(1, {"exposure": [10.0]})["mean"].item() == pytest.approx(3 * 10, rel=error)
    assert fit.smoothed()["mean"].iloc[-1] == pytest.approx(3, rel=error)


@given(st.floats(0.05, 300), st.floats(-8, 25), st.floats(0.001, 0.999))
def test_a_conjugate_signal_gives_the_negative_binomial(shape, log_mean, u):
    mean = np.array([special.digamma(shape) - np.log(shape) + log_mean])
    signal = SignalLaw(mean, special.polygamma(1, [shape]), special.polygamma(2, [shape]))
    ours, exact = (
        Integrated(observation(Poisson()), signal, np.ones(1)),
        stats.nbinom(shape, shape / (shape + np.exp(log_mean))),
    )
    found = ours.ppf(u)[0]
    assert exact.cdf(found - 1) - 1e-4 < u < exact.cdf(found) + 1e-4
    np.testing.assert_allclose(np.ravel(ours.moments(None)), [exact.mean(), exact.std()], rtol=2e-3)


def test_a_simulation_follows_its_options_or_refuses_them():
    still = dq.Trend(1, sd=0, prior_mean=3)
    y = dq.simulate(still, 100, likelihood="normal", scale=0.1, variance_power=2, transform="log")["y"]
    assert stats.kstest(np.log(y), stats.norm(3, 0.3).cdf).pvalue > 1e-3
    with pytest.raises(dq.InputError, match="does not simulate interventions"):
        dq.simulate(still, 100, interventions=dq.Intervention(5, shift=1))
