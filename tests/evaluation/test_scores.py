"""Tests of coverage, also of data with ties."""

import numpy as np
import pytest
from scipy import stats

from dqlm_jax.evaluation import scores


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


def test_coverage_tests_have_their_size_and_power():
    rng = np.random.default_rng(0)
    fair = rng.random((300, 1000)) < 0.1
    tests = (
        scores.kupiec,
        scores.christoffersen,
        lambda hits, p: scores.dynamic_quantile(hits, rng.normal(size=1000), p),
    )
    for test in tests:
        assert np.mean([test(hits, 0.1) < 0.1 for hits in fair]) == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 300))
    clustered = np.arange(1000) % 100 < 10
    assert [test(clustered, 0.1) < 1e-6 for test in tests] == [False, True, True]
    assert scores.kupiec(np.arange(250) < 8, 0.01) == pytest.approx(stats.chi2(1).sf(7.7336), rel=1e-3)
