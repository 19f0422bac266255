"""Evidence against evidence of the same observations, and backtests of data with ties."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.evaluation import scores

STATIC = dq.Trend(1, discount=1)
LEVEL = dq.Trend(1, sd=0.1, prior_mean=0.0, prior_cov=100.0)
NORMAL = {"likelihood": "normal", "scale": 1.0}
Y = np.random.default_rng(0).normal(size=60)
IGNORED = [dq.Intervention(time, ignore=True) for time in range(20, 30)]
TESTS = ["kupiec", "christoffersen", "dynamic_quantile"]


def dense_evidence(rows):
    t = np.arange(1, 61)[rows]
    return stats.multivariate_normal(cov=100 + 0.01 * np.minimum.outer(t, t) + np.eye(len(t))).logpdf(Y[rows])


def test_leaving_data_out_earns_no_bayes_factor():
    table = dq.compare(dq.fit(Y, LEVEL, **NORMAL), dq.fit(Y, LEVEL, interventions=IGNORED, **NORMAL))
    whole = dense_evidence(np.r_[:60]) - dense_evidence(np.r_[:30]) + dense_evidence(np.r_[:20])
    np.testing.assert_allclose(table["log_evidence"], [whole, dense_evidence(np.r_[:20, 30:60])])
    assert table["log_bayes_factor"].abs().max() < 2 and (table["observations"] == 50).all()


def test_a_grid_scores_the_same_observations_at_every_point():
    search = dq.tune(Y, LEVEL, grid={"trend.sd": [0.1, 0.3]}, interventions=IGNORED, **NORMAL)
    assert search.table["log_evidence"][0] == pytest.approx(dense_evidence(np.r_[:20, 30:60]))
    np.testing.assert_allclose(dq.compare(search)["log_evidence"], search.table["log_evidence"])


def test_moving_a_wild_value_earns_no_bayes_factor():
    y = np.where(np.arange(60) == 55, 1e7, Y)
    with pytest.warns(dq.FitWarning, match="moved to the edge"):
        moved = dq.fit(y, LEVEL, quantiles=0.5, likelihood="exal", skewness=0.0)
    table = dq.compare(moved, dq.fit(y, LEVEL, quantiles=0.5, scale=0.4))
    assert table["log_bayes_factor"].abs().max() < 10 and (table["observations"] == 59).all()


def test_evidence_that_cannot_be_matched_gives_no_factor():
    counts = np.abs(3 * Y).round()
    poisson = dq.fit(counts, LEVEL, likelihood="poisson")
    pairs = {
        "counts and a density": (poisson, dq.fit(counts, LEVEL, **NORMAL)),
        "different observations": (dq.changepoints(Y, scale=1.0), dq.fit(Y, LEVEL, interventions=IGNORED, **NORMAL)),
    }
    for message, fits in pairs.items():
        with pytest.warns(dq.FitWarning, match=message):
            table = dq.compare(*fits)
        assert table[["log_bayes_factor", "probability"]].isna().all(axis=None) and table["log_evidence"].notna().all()
    exposed = dq.fit(counts, LEVEL, likelihood="poisson", exposure=1 + Y**2)
    assert dq.compare(poisson, exposed)["log_evidence"].tolist() == [poisson.log_evidence, exposed.log_evidence]


def test_the_same_values_on_other_dates_are_other_data():
    a, b = (dq.fit(pd.Series(Y, pd.date_range(year, periods=60)), LEVEL, **NORMAL) for year in ("2020", "2021"))
    plain = dq.fit(Y, LEVEL, **NORMAL)
    for fits in ((a, b), (plain, a, b)):
        with pytest.raises(dq.InputError, match="other data or times"):
            dq.compare(*fits)
    assert dq.compare(a, plain)["probability"].tolist() == [0.5, 0.5]


def p_values(y, forecast, p):
    hits = scores.Hits.of(y * 1.0, forecast * 1.0)
    return scores.kupiec(hits, p), scores.christoffersen(hits, p), scores.dynamic_quantile(hits, forecast * 1.0, p)


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_true_quantiles_of_counts_pass_and_wrong_ones_fail(p):
    rng, rate = np.random.default_rng(0), np.exp(0.5 + np.sin(np.arange(500) / 20))
    truth, samples = stats.poisson(rate).ppf(p), rng.poisson(rate, (40, 500))
    rejected = np.sum([np.less(p_values(y, truth, p), 0.05) for y in samples], axis=0)
    assert (rejected <= stats.binom(40, 0.05).ppf(0.999)).all()
    assert max(p_values(samples[0], truth + 2, p)) < 1e-4


def test_clustered_exceedances_of_counts_are_noticed():
    y = np.random.default_rng(0).poisson(np.tile(np.repeat([0.3, 6], [80, 20]), 5))
    kupiec, *others = p_values(y, np.full(500, np.quantile(y, 0.9, method="inverted_cdf")), 0.9)
    assert kupiec > 0.5 and max(others) < 1e-4


def test_without_ties_the_tests_are_the_published_ones():
    y, forecast = np.random.default_rng(1).normal(size=(2, 300)) * [[1], [0.2]] - [[0], [0.7]]
    hits = y < forecast

    def ratio(hits):
        return 2 * (stats.bernoulli(hits.mean()).logpmf(hits) - stats.bernoulli(0.2).logpmf(hits)).sum()

    design = np.column_stack([np.ones(296), forecast[4:], *(hits[4 - k : -k] for k in range(1, 5))])
    explained = design @ np.linalg.lstsq(design, hits[4:] - 0.2)[0]
    statistics = ratio(hits), ratio(hits[1:][hits[:-1]]) + ratio(hits[1:][~hits[:-1]]), explained @ explained / 0.16
    np.testing.assert_allclose(p_values(y, forecast, 0.2), stats.chi2([1, 2, 6]).sf(statistics))


def test_a_backtest_does_not_reject_a_correct_quantile_for_its_ties():
    y = np.random.default_rng(0).poisson(0.3, 400)
    result = dq.backtest(y, STATIC, quantiles=0.1, likelihood="poisson")
    assert (result.forecasts.query("model == 'dqlm'")["forecast"] == stats.poisson(0.3).ppf(0.1)).all()
    assert (result.scores[TESTS] > 0.5).all(axis=None) and (result.scores["coverage"] == 0.1).all()
    np.testing.assert_allclose(result.scores["ties"], np.mean(y[200:] == 0))
    assert dq.compare(result.fit)["one_step_coverage"].item() == 0.1


def test_a_quantile_fit_of_dry_days_ties_with_zero():
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.7, 6, 400) * (rng.random(400) < 0.3)
    assert (dq.backtest(rain, STATIC, quantiles=[0.1, 0.5], windows=(250,)).scores[TESTS] > 0.05).all(axis=None)


@pytest.mark.parametrize("options", [{}, {"likelihood": "normal"}, {"likelihood": "poisson"}])
def test_a_fold_with_constant_training_data_is_scored(options):
    y = np.append(np.zeros(40), np.abs(3 * Y).round())
    with pytest.warns(dq.FitWarning, match="constant up to 39"):
        result = dq.backtest(y, dq.Trend(1), quantiles=0.5, start=20, refit=20, **options)
    ours = result.forecasts.query("model == 'dqlm'")["forecast"].to_numpy()
    assert len(ours) == 80 and np.abs(ours[:21]).max() < 0.01
    assert np.median(ours[-40:]) == pytest.approx(np.median(y[-40:]), abs=0.5)
    loss = result.scores.query("model == 'dqlm'")["check_loss"].item()
    assert loss == pytest.approx(np.abs(y[20:] - ours).mean() / 2)
