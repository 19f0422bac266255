"""What the automatic forecast must not depend on, and the outputs that must agree."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, grid, persistent
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq

BAND, COLUMNS = [0.1, 0.5, 0.9], ["mean", "sd", "lower", "upper"]
_T, _RNG = pd.date_range("2020-01-01", periods=260), np.random.default_rng(0)
_WAVE = np.sin(2 * np.pi * np.arange(260) / 7)
X = pd.DataFrame({"x": _RNG.normal(size=260)}, _T)
SERIES = {
    "signed": pd.Series(persistent(260) + 2 * _WAVE, _T).mask(_RNG.random(260) < 0.05),
    "positive": pd.Series(np.exp(0.3 * persistent(260, 1) + 0.3 * _WAVE), _T),
    "sparse": pd.Series(_RNG.poisson(0.6, 260), _T, float),
    "driven": pd.Series(persistent(260, 2), _T) + 3 * X["x"],
}
every_series = pytest.mark.parametrize("name", SERIES)


def inputs(name, rows):
    return X[rows] if name == "driven" else None


def fitted(name, rows=150, factor=1.0, **options):
    return dq.fit(factor * SERIES[name][:rows], X=inputs(name, slice(rows)), quantiles=BAND, **options)


def ahead(fit, name, steps=10):
    return fit.forecast(steps, inputs(name, slice(len(fit.y), len(fit.y) + steps)))


def updated(fit, name, stop, y=None):
    rows = slice(len(fit.y), stop)
    return fit.update((SERIES[name] if y is None else y)[rows], inputs(name, rows))


@given(st.sampled_from(list(SERIES)), st.floats(-12, 12))
def test_rescaling_the_series_rescales_the_result(name, exponent):
    plain, scaled = fitted(name), fitted(name, factor=10**exponent)
    for table in (lambda fit: ahead(fit, name), dq.Fit.one_step, dq.Fit.smoothed):
        np.testing.assert_allclose(table(scaled)[COLUMNS] / 10**exponent, table(plain)[COLUMNS], rtol=1e-5, atol=1e-7)


@given(st.sampled_from(list(SERIES)), st.sets(st.integers(151, 249), max_size=4))
def test_updating_in_pieces_is_updating_at_once(name, cuts):
    pieces = first = fitted(name)
    for stop in [*sorted(cuts), 250]:
        pieces = updated(pieces, name, stop)
    whole = updated(first, name, 250)
    assert_same(pieces.one_step(), whole.one_step())
    assert_same(ahead(pieces, name), ahead(whole, name))


@every_series
@pytest.mark.parametrize("change", [1000.0, -1000.0])
def test_no_one_step_forecast_looks_ahead(name, change):
    first, other = fitted(name), SERIES[name] + change * (np.arange(260) >= 200)
    plain, changed = (grid(updated(first, name, 250, y).one_step()) for y in (SERIES[name], other))
    np.testing.assert_allclose(changed[:, :201], plain[:, :201], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(grid(ahead(updated(first, name, 200), name, 1)), plain[:, 200:201], 1e-9, 1e-9)


@every_series
def test_a_quantile_does_not_depend_on_the_others_or_on_how_far_is_asked(name):
    alone = dq.fit(SERIES[name][:150], X=inputs(name, slice(150)), quantiles=0.9)
    np.testing.assert_allclose(grid(ahead(alone, name, 5))[0], grid(ahead(fitted(name), name, 100))[2, :5], 1e-9)


@every_series
def test_the_distribution_and_the_paths_agree_with_the_forecast(name):
    fit, future, draws = fitted(name), inputs(name, slice(150, 160)), 4000
    law, paths = fit.distribution(10, future), fit.sample_paths(10, future, draws=draws).to_numpy()
    for p, quantile in zip(BAND, grid(ahead(fit, name)), strict=True):
        np.testing.assert_allclose(law.ppf(p), quantile, rtol=1e-9, atol=1e-9)
        below, at_most = (paths < quantile[:, None]).mean(1), (paths <= quantile[:, None]).mean(1)
        error = 4 * np.sqrt(p * (1 - p) / draws)
        assert (below < p + error).all() and (at_most > p - error).all()


@every_series
def test_a_saved_fit_goes_on_as_the_original(name, tmp_path):
    fit = updated(fitted(name), name, 170)
    fit.save(tmp_path / "fit.nc")
    loaded = dq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert_same(loaded.components(), fit.components())
    assert_same(ahead(updated(loaded, name, 200), name), ahead(updated(fit, name, 200), name))


@every_series
def test_single_precision_gives_the_same_forecast(name):
    single, double = (grid(ahead(fitted(name, dtype=dtype), name)) for dtype in ("float32", "float64"))
    np.testing.assert_allclose(single, double, atol=0.02 * SERIES[name].std())


def test_a_series_in_a_panel_is_forecast_as_it_is_alone():
    names = ["signed", "positive", "sparse"]
    table = dq.fit_panel(pd.DataFrame(SERIES)[names][:150], quantiles=BAND, horizon=10).forecast()
    for name in names:
        np.testing.assert_allclose(grid(table[table["unique_id"] == name]), grid(ahead(fitted(name), name)), 1e-7, 1e-9)


def test_the_components_show_the_season_and_the_effect():
    y = SERIES["driven"] + 2 * _WAVE
    parts = dq.fit(y, X=X, quantiles=0.5).components().pivot(index="time", columns="component", values="mean")
    season, effect = (parts.filter(like=name).iloc[:, 0] for name in ("season", "regression"))
    # Each coefficient has an sd of about 1 / sqrt(260).
    np.testing.assert_allclose(season, 2 * _WAVE, atol=0.6)
    np.testing.assert_allclose(effect, 3 * X["x"], atol=0.25 * X["x"].abs().max())
