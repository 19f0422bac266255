"""What users bring: awkward series and bad arguments."""

import time

import numpy as np
import pandas as pd
import pytest
from cases import SHORT, SHORT_CHAINS, WALK, Y, grid, is_finite, walk, warns_if, with_values

import dqlm_jax as dq


@SHORT_CHAINS
@pytest.mark.parametrize(
    ("model", "options"),
    [(None, {}), (dq.Trend(1, discount=0.9), {})]
    + [(WALK, {"method": method, **SHORT}) for method in ("filter", "isvb", "gibbs", "bayes_linear", "particle")],
)
def test_missing_values_add_nothing_and_widen_the_bands(model, options):
    y = with_values(Y, np.r_[0:5, 40:80, 115:120], np.nan)
    fit = dq.fit(y, model, quantiles=0.5, **options)
    sd = fit.smoothed()["sd"]
    assert is_finite(fit.smoothed()) and is_finite(fit.one_step()) and is_finite(fit.forecast(3))
    assert sd[100] < sd[60] < 3
    ahead = fit.one_step()
    assert np.ptp(ahead["mean"][41:81]) < ahead["sd"][80] and ahead["sd"][80] > ahead["sd"][40]
    for table in (fit.smoothed(), ahead[10:], fit.forecast(3)):
        assert table["mean"].between(*Y.quantile([0.02, 0.98])).all()


@SHORT_CHAINS
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {}),
        (dq.Trend(1, discount=0.9), {"method": "isvb"}),
        (dq.Trend(1, discount=0.9), {"method": "gibbs", **SHORT}),
        (dq.Trend(1), {"likelihood": "normal"}),
    ],
)
def test_units_do_not_matter(model, options):
    expected = dq.fit(Y, model, **options).smoothed()
    for factor, shift in ((1e6, 0), (1e-6, 0), (1, 1e9)):
        table = dq.fit(Y * factor + shift, model, **options).smoothed()
        # Adding 1e9 rounds the data at 1e-7, which is enough to part two chains.
        tolerance = 0.5 if shift and "draws" in options else 1e-3
        assert np.abs(((table["mean"] - shift) / factor - expected["mean"]) / expected["sd"]).max() < tolerance
        np.testing.assert_allclose(table["sd"] / factor, expected["sd"], rtol=tolerance)


RNG = np.random.default_rng(0)
DEGENERATE = {
    "constant": np.full(120, 7.0),
    "zero": np.zeros(120),
    "zeros first": np.r_[np.zeros(70), RNG.gamma(2, 2, 50)],
    "rain": RNG.exponential(5, 120) * (RNG.random(120) < 0.15),
    "ties": RNG.integers(0, 3, 120) * 1.0,
    "line": np.arange(120.0),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("model", [None, dq.Trend(1, discount=0.95)])
def test_degenerate_series_get_sensible_fits(name, model):
    y = DEGENERATE[name]
    fit = dq.fit(y, model)
    with warns_if(name == "line" and model is not None, "unlikely to hold its share"):
        assert is_finite(fit.smoothed()) and is_finite(fit.forecast(5)) and fit.summary()["converged"].all()
    reach = np.ptp(y) + 0.1
    assert y.min() - reach < fit.smoothed()["mean"].min() and fit.smoothed()["mean"].max() < y.max() + reach
    assert np.median(np.abs(grid(fit.smoothed())[1] - y)) <= np.median(np.abs(np.median(y) - y)) + 0.05 * reach


@pytest.mark.parametrize(("model", "method"), [(None, None), (WALK, "filter"), (WALK, "isvb")])
@pytest.mark.parametrize("row", [0, 60])
def test_one_wild_value_hardly_moves_the_median(model, method, row):
    clean = dq.fit(Y, model, quantiles=0.5, method=method).smoothed()
    with warns_if(method == "isvb", "moved to the edge of the rest"):
        spoilt = dq.fit(with_values(Y, row, 1e9), model, quantiles=0.5, method=method).smoothed()
    assert np.abs(clean["mean"] - spoilt["mean"]).max() < 0.5


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([], {}, "at least 3"),
        ([np.nan] * 9, {}, "0 observed.*at least 3"),
        (Y[:9], {"model": dq.Trend(2) + dq.Seasonal(12)}, "9 observed.*at least 15"),
        (with_values(Y, [7, 9], np.inf), {}, r"infinite value at row 7 \(2020-01-08\)"),
        (with_values(Y, [5, 9], "oops"), {}, r"'oops' at row 5 \(2020-01-06\)"),
        (np.ones((5, 5)), {}, "fit_panel"),
        (Y, {"quantiles": 0}, "between 0 and 1"),
        (Y, {"quantiles": [0.5, 1]}, "between 0 and 1"),
        (Y, {"quantiles": np.nan}, "between 0 and 1"),
        (Y, {"quantiles": 85}, "0.85"),
        (Y, {"method": "gibs"}, "mean 'gibbs'"),
        (Y, {"likelihood": "poison"}, "mean 'poisson'"),
        (Y, {"drawz": 5}, "mean 'draws'"),
        (Y, {"scale": -1}, "scale must be"),
        (Y, {"device": "gpu:7"}, "no device"),
        (Y, {"model": dq.Regression("tmp"), "X": pd.DataFrame({"temp": Y})}, "mean 'temp'"),
        (Y, {"model": dq.Regression("temp")}, "needs 'temp'"),
        (Y, {"model": dq.Trend(discount=0.9), "method": "nuts"}, "joint density"),
        (Y, {"likelihood": "normal", "method": "isvb"}, "works with method"),
        (Y, {"likelihood": "exal", "skewness": 3, "quantiles": 0.85}, r"\(-5.137, 0.2136\)"),
        (Y, {"df": 3}, "applies to likelihood 'student'"),
        (Y - 10, {"transform": "log"}, "positive values"),
    ],
)
def test_bad_input_names_its_cause(y, arguments, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(y, **arguments)


def test_extreme_quantiles_and_fill_values_warn():
    with pytest.warns(dq.FitWarning, match="0.999: Too extreme for 120"):
        extreme = dq.fit(Y, WALK, quantiles=0.999).smoothed()["mean"].to_numpy()
    assert (extreme < Y).sum() <= 1 and extreme.max() < Y.max() + np.ptp(Y)
    with pytest.warns(dq.FitWarning, match=r"na_values=\[-9999\]"):
        dq.fit(with_values(Y, [4, 50], -9999), WALK)


@pytest.mark.parametrize("noise", [{"discount": 0.95}, {}])
def test_collinear_and_empty_regressors(noise):
    y = walk(500)
    X = pd.get_dummies(y.index.day_of_week).set_axis(y.index).add_prefix("day").assign(constant=3.0, zero=0.0)
    fit = dq.fit(y, dq.Trend(1, **noise) + dq.Regression(list(X), **noise), X=X, quantiles=0.5)
    assert fit.smoothed()["sd"].max() < 2 and fit.one_step()["sd"][100:].max() < 3 and fit.summary()["converged"][0]


def test_limits_are_refused_at_once():
    start = time.perf_counter()
    for attempt in (
        lambda: dq.Seasonal(10**7, form="free"),
        lambda: dq.Seasonal(10**9, harmonics=10**8),
        lambda: dq.fit(Y, dq.Seasonal(400, form="free") + dq.Trend(200)),
        lambda: dq.fit(np.broadcast_to(1.0, 10**10)),
        lambda: dq.fit(pd.Series(1.0, [0, 1, 2, 10**12])),
        lambda: dq.fit(np.ones(10**6), dq.Seasonal(365, form="free")),
    ):
        with pytest.raises(dq.InputError, match="limit"):
            attempt()
    assert time.perf_counter() - start < 60  # a guard against allocating, not a benchmark
