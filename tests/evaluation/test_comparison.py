"""Evidence is compared only with evidence of the same observations."""

import numpy as np
import pandas as pd
import pytest
from cases import NOISE
from scipy import stats

import dqlm_jax as dq

LEVEL = dq.Trend(1, sd=0.1, prior_mean=0.0, prior_cov=100.0)
NORMAL = {"likelihood": "normal", "scale": 1.0}
IGNORED = [dq.Intervention(time, ignore=True) for time in range(20, 30)]


def dense_evidence(rows):
    t = np.arange(1, 61)[rows]
    return stats.multivariate_normal(cov=100 + 0.01 * np.minimum.outer(t, t) + np.eye(len(t))).logpdf(NOISE[rows])


def test_leaving_data_out_earns_no_bayes_factor():
    table = dq.compare(dq.fit(NOISE, LEVEL, **NORMAL), dq.fit(NOISE, LEVEL, interventions=IGNORED, **NORMAL))
    whole = dense_evidence(np.r_[:60]) - dense_evidence(np.r_[:30]) + dense_evidence(np.r_[:20])
    np.testing.assert_allclose(table["log_evidence"], [whole, dense_evidence(np.r_[:20, 30:60])])
    assert table["log_bayes_factor"].abs().max() < 2 and (table["observations"] == 50).all()


def test_a_grid_scores_the_same_observations_at_every_point():
    search = dq.tune(NOISE, LEVEL, grid={"trend.sd": [0.1, 0.3]}, interventions=IGNORED, **NORMAL)
    assert search.table["log_evidence"][0] == pytest.approx(dense_evidence(np.r_[:20, 30:60]))
    np.testing.assert_allclose(dq.compare(search)["log_evidence"], search.table["log_evidence"])


def test_moving_a_wild_value_earns_no_bayes_factor():
    y = np.where(np.arange(60) == 55, 1e7, NOISE)
    with pytest.warns(dq.FitWarning, match="moved to the edge"):
        moved = dq.fit(y, LEVEL, quantiles=0.5, likelihood="exal", skewness=0.0)
    table = dq.compare(moved, dq.fit(y, LEVEL, quantiles=0.5, scale=0.4))
    assert table["log_bayes_factor"].abs().max() < 10 and (table["observations"] == 59).all()


def test_evidence_that_cannot_be_matched_gives_no_factor():
    counts = np.abs(3 * NOISE).round()
    poisson = dq.fit(counts, LEVEL, likelihood="poisson")
    pairs = {
        "counts and a density": (poisson, dq.fit(counts, LEVEL, **NORMAL)),
        "different observations": (
            dq.changepoints(NOISE, scale=1.0),
            dq.fit(NOISE, LEVEL, interventions=IGNORED, **NORMAL),
        ),
    }
    for message, fits in pairs.items():
        with pytest.warns(dq.FitWarning, match=message):
            table = dq.compare(*fits)
        assert table[["log_bayes_factor", "probability"]].isna().all(axis=None) and table["log_evidence"].notna().all()
    exposed = dq.fit(counts, LEVEL, likelihood="poisson", exposure=1 + NOISE**2)
    assert dq.compare(poisson, exposed)["log_evidence"].tolist() == [poisson.log_evidence, exposed.log_evidence]


def test_the_same_values_on_other_dates_are_other_data():
    a, b = (dq.fit(pd.Series(NOISE, pd.date_range(year, periods=60)), LEVEL, **NORMAL) for year in ("2020", "2021"))
    plain = dq.fit(NOISE, LEVEL, **NORMAL)
    for fits in ((a, b), (plain, a, b)):
        with pytest.raises(dq.InputError, match="other data or times"):
            dq.compare(*fits)
    assert dq.compare(a, plain)["probability"].tolist() == [0.5, 0.5]
