import numpy as np
import pandas as pd
import pytest
from cases import WALK, Y, grid
from scipy import stats
from thresholds import DAYS, T, normal

import dqlm_jax as dq

RNG = np.random.default_rng(0)
PERCENT = pd.Series(np.clip(np.linspace(15, 100, 120) + RNG.normal(0, 8, 120), 0, 100), Y.index)
FALLING = np.linspace(30, 1, 120) * np.exp(RNG.normal(0, 0.05, 120))


@pytest.mark.parametrize(
    "options", [{}, {"transform": 0.5}, {"likelihood": "normal"}, {"likelihood": "normal", "quantiles": [0.1, 0.9]}]
)
def test_no_estimate_band_or_draw_leaves_the_bounds(options):
    fit = dq.fit(PERCENT, dq.Trend(2, sd=[1e-3, 1e-3]), bounds=(0, 100), target="forecast", **options)
    tables = [table[["mean", "lower", "upper"]] for table in (fit.smoothed(), fit.one_step(), fit.forecast(50))]
    draws = [fit.sample_paths(20, draws=50), fit.predictive(20), fit.to_arviz(20).posterior["path"]]
    if fit.quantiles:
        draws.append(fit.distribution(20).sample(50))
        assert (fit.distribution(20).cdf(100) == 1).all() and (fit.distribution(20).cdf(-1) == 0).all()
    for values in (*tables, *draws):
        assert np.min(values) >= 0 and np.max(values) <= 100
    assert fit.forecast(50)["mean"].iloc[-1] == 100 and "Bounds: at least 0 and at most 100" in repr(fit)


def test_a_series_with_no_negative_value_stays_so_and_is_told():
    model = dq.Trend(2, discount=1)
    fit, lifted = (dq.fit(FALLING, model, quantiles=0.5, bounds=bounds) for bounds in (None, (None, None)))
    with pytest.warns(dq.FitWarning, match=r"held at 0.*bounds=\(None, None\)"):
        np.testing.assert_allclose(fit.forecast(30)["mean"], lifted.forecast(30)["mean"].clip(lower=0))
    assert lifted.forecast(30)["mean"].min() < -3 and "Bounds" not in repr(lifted) + repr(dq.fit(Y, WALK))
    assert fit.update([-1.0]).forecast(30)["mean"].min() < -3
    with pytest.raises(dq.InputError, match="value -1, but bounds says that it is at least 0"):
        dq.fit(FALLING, model, quantiles=0.5, bounds=(0, np.inf)).update([-1.0])


@pytest.mark.parametrize("side", [1, -1])
def test_dry_days_give_the_right_threshold_and_an_honest_share(side):
    wet, amount = 0.35 + 0.3 * np.cos(2 * np.pi * T / 365.25), stats.gamma(0.8, scale=8)

    def truth(p):
        return amount.ppf(np.clip((p - 1 + wet) / wet, 0, 1))

    rain, levels = truth(stats.norm.cdf(normal(0.5)(np.random.default_rng(0), len(T)))), np.array([0.2, 0.75, 0.9])
    # The same, upside down, is a series that ties at an upper bound.
    options = {"quantiles": levels} if side > 0 else {"quantiles": 1 - levels, "bounds": (None, 0)}
    fit = dq.fit(pd.Series(side * rain, DAYS), dq.Trend(1) + dq.Seasonal(365.25, 2), **options)
    path, table = side * grid(fit.smoothed())[::side], fit.summary()[::side]
    assert (path[0] == 0).all() and (path[1][wet < 0.15] == 0).all() and (path[1][wet > 0.35] > 0).all()
    # The sd of a quantile from the values within a month or so, where the density of the amounts is lowest.
    error = np.sqrt(2 * 0.09 / 600) / (0.65 * amount.pdf(truth(0.9).max()))
    assert np.sqrt(np.mean((path[1:] - truth(levels[1:, None])) ** 2)) < error
    np.testing.assert_allclose(table["ties"], ((path == 0) & (rain == 0)).mean(1))
    np.testing.assert_allclose(table["coverage"], table["quantile"], atol=0.01)
    assert ("no value is negative" in repr(fit)) == (side > 0)
    # A dry day is no event, and the wet ones that are keep within their share.
    assert fit.events().query("quantile == 0.9" if side > 0 else "quantile < 0.2")["duration"].sum() < 0.11 * len(T)


@pytest.mark.parametrize("target", ["threshold", "forecast"])
def test_other_front_doors_keep_the_bounds(target):
    options = {"model": dq.Trend(2, sd=[1e-3, 1e-3]), "bounds": (0, 100), "target": target}
    assert dq.fit_panel(PERCENT.to_frame(), horizon=50, **options).forecast()["upper"].max() == 100
    ours = dq.backtest(PERCENT, horizon=3, start=0.8, **options).forecasts.query("model == 'dqlm'")
    assert ours["forecast"].max() == 100
