"""Effects at rare times that dwarf the noise are no outliers."""

import numpy as np
import pandas as pd
import pytest
from cases import STATIC, grid

import dqlm_jax as dq

DAYS = pd.date_range("2020-01-01", "2022-12-27")
ON = (DAYS.month == 12) & (DAYS.day == 25)
NOISE, AHEAD = np.random.default_rng(0).normal(size=len(DAYS)), 5
WAYS = {
    "own dates": {"holidays": {"closed": DAYS[ON]}},
    "country": {"holidays": "US"},
    "boolean": {"X": pd.DataFrame({"closed": ON}, DAYS)},
    "text": {"X": pd.DataFrame({"door": np.where(ON, "shut", np.where(DAYS.day % 2, "front", "back"))}, DAYS)},
}


def forecast(y, model=None, **options):
    fit = dq.fit(pd.Series(y, DAYS)[:-AHEAD], model, **options)
    return fit, fit.forecast(AHEAD, options.get("X"))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("target", ["forecast", "threshold"])
def test_an_effect_of_a_hundred_sds_is_forecast(way, target):
    """Two values and a level give it an sd of under 1. The bank blends scales, which costs it some percent."""
    fit, ahead = forecast(200 - 100 * ON + NOISE, quantiles=0.5, target=target, **WAYS[way])
    np.testing.assert_allclose(ahead["mean"], (200 - 100 * ON)[-AHEAD:], atol=3)
    assert target == "forecast" or not any(part.cycle for part in fit.model)


@pytest.mark.parametrize(("noise", "dtype"), [(0, "float64"), (1e-6, "float64"), (1e-3, "float32")])
def test_an_effect_with_next_to_no_noise_is_forecast(noise, dtype):
    mean = 100 - 50 * ON + 5 * (DAYS.day_of_week > 4)
    ahead = forecast(mean + noise * NOISE, holidays="US", dtype=dtype)[1]
    # Single precision has room for an effect of 256 sds, so the bank takes the noise to be at least 0.2.
    known = DAYS[-AHEAD:] != "2022-12-24"  # no Christmas Eve has yet fallen on a weekend
    np.testing.assert_allclose(grid(ahead)[1, known], mean[-AHEAD:][known], atol=0.2)


def test_one_absurd_value_on_a_holiday_is_still_wild():
    ahead = forecast(np.where(DAYS == "2021-12-25", 1e9, 200 + NOISE), holidays="US", quantiles=0.5)[1]
    np.testing.assert_allclose(ahead["mean"], 200, atol=3)


@pytest.mark.parametrize("usual", [5, 5000])
@pytest.mark.parametrize(
    ("model", "way"),
    [(STATIC, "own dates"), (STATIC, "country"), (None, "boolean"), (STATIC + dq.Regression("closed"), "boolean")],
)
def test_a_count_that_is_always_zero_on_a_holiday_is_forecast_near_zero(model, way, usual):
    """Two zeros put the 95% limit of a rate at 1.5, and of a count at about 5."""
    y = np.random.default_rng(0).poisson(usual * ~ON)
    closed = forecast(y, model, likelihood="poisson", **WAYS[way])[1][ON[-AHEAD:]].iloc[0]
    assert closed["lower"] == 0 and closed["upper"] <= 5
    # Among a country's ordinary holidays, two zeros in place of fives are partly put down to chance.
    assert closed["mean"] < (usual / 2 if (way, usual) == ("country", 5) else 1.5)


def test_counts_that_are_all_zero_leave_the_effects_unsure():
    fit = dq.fit(pd.Series(0, DAYS), STATIC, likelihood="poisson", **WAYS["own dates"])
    assert fit.effects()["sd"].min() > 0.1


def test_the_multiprocess_model_takes_holidays():
    options = {"likelihood": "normal", "method": "multiprocess"} | WAYS["own dates"]
    ahead = forecast(200 - 100 * ON + NOISE, dq.Trend(1, sd=0.01), **options)[1]
    np.testing.assert_allclose(ahead["mean"], (200 - 100 * ON)[-AHEAD:], atol=3)


def test_particles_that_cannot_move_are_said_to_have_collapsed():
    X = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 3)), columns=list("abc"))
    model = dq.Trend(1, sd=0.05, prior_cov=0.1) + dq.Regression(list(X), sd=0, prior_cov=0.1)
    with pytest.warns(dq.FitWarning, match="a state that takes no noise is down to"):
        fit = dq.fit(NOISE[:400], model, X=X, likelihood="normal", scale=1.0, method="particle", particles=200)
    assert not fit.summary()["converged"].any()
