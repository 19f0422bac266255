"""Interventions over a range."""

import numpy as np
import pandas as pd
import pytest
from cases import LEVEL, NILE, assert_same, grid

import dqlm_jax as dq

MONTHS = pd.date_range("2017-01-01", "2021-12-01", freq="MS")
USUAL = pd.Series(100 + 10 * np.sin(np.pi * MONTHS.month / 6), MONTHS)
SHUT = (MONTHS >= "2020-03") & (MONTHS <= "2020-06")
SALES = USUAL - 60 * SHUT + np.random.default_rng(0).normal(size=len(MONTHS))
NORMAL = {"likelihood": "normal", "scale": 120.0}


def test_an_ignored_range_is_missing_values():
    marked = dq.fit(NILE, LEVEL, interventions=[dq.Intervention(1900, until=1910, ignore=True)], **NORMAL)
    missing = dq.fit(NILE.mask((NILE.index >= 1900) & (NILE.index <= 1910)), LEVEL, **NORMAL)
    assert_same(marked.smoothed(), missing.smoothed())
    assert marked.y.notna().all()


def test_a_given_shift_lasts_as_long_as_its_range_past_or_future():
    shifts = [dq.Intervention(1900, until=1910, shift=-200), dq.Intervention(1972, until=1973, shift=50)]
    during = -200 * ((NILE.index >= 1900) & (NILE.index <= 1910))
    marked, plain = dq.fit(NILE + during, LEVEL, interventions=shifts, **NORMAL), dq.fit(NILE, LEVEL, **NORMAL)
    np.testing.assert_allclose(marked.smoothed()["mean"], plain.smoothed()["mean"] + during)
    np.testing.assert_allclose(marked.forecast(4)["mean"], plain.forecast(4)["mean"] + [0, 50, 50, 0])


def test_a_discount_acts_at_both_ends_whenever_the_data_arrive():
    ends = [dq.Intervention(year, discount=0.1) for year in (1900, 1911)]
    over = dq.fit(NILE.loc[:1910], LEVEL, interventions=[dq.Intervention(1900, until=1910, discount=0.1)], **NORMAL)
    assert_same(over.update(NILE).one_step(), dq.fit(NILE, LEVEL, interventions=ends, **NORMAL).one_step())


@pytest.mark.parametrize("keywords", [None, {"ignore": True}, {}, {"shift": -60}])
def test_a_lockdown_does_not_return_next_year(keywords):
    marks = [] if keywords is None else [dq.Intervention("2020-03-01", until="2020-06", **keywords)]
    ahead = grid(dq.fit(SALES[:"2020"], quantiles=0.5, interventions=marks).forecast(12))[0]
    assert np.abs(ahead - USUAL["2021"]).max() < (10 if keywords is None else 4)


@pytest.mark.parametrize(
    ("model", "options"),
    [(None, {}), (None, {"target": "threshold"}), (dq.Trend(1) + dq.Seasonal(12, 1), {"likelihood": "normal"})],
)
def test_a_temporary_shift_is_estimated_named_and_saved(model, options, tmp_path):
    marks = [dq.Intervention(pd.Timestamp("2020-03-01"), until=pd.Timestamp("2020-06-15"), name="lockdown")]
    dq.fit(SALES[:"2020-05"], model, quantiles=0.5, interventions=marks, **options).save(tmp_path / "fit.nc")
    fit = dq.load(tmp_path / "fit.nc")
    (shift,) = fit.effects(level=0.99).itertuples()
    assert shift.component == "lockdown" and -66 < shift.lower < -60 < shift.upper < -54
    assert np.abs(fit.forecast(3)["mean"].to_numpy() - (USUAL - 60 * SHUT)["2020-06":"2020-08"]).max() < 4


def test_a_range_needs_no_season():
    y = NILE.loc[1900:] + 500 * NILE.loc[1900:].index.isin(range(1930, 1940))
    (shift,) = dq.fit(y, quantiles=0.5, interventions=[dq.Intervention(1930, until=1939)]).effects().itertuples()
    assert 300 < shift.lower < 500 < shift.upper < 700


def test_ranges_that_make_no_sense_are_told_of():
    with pytest.raises(dq.InputError, match="ends before it begins"):
        dq.fit(SALES, interventions=[dq.Intervention("2020-06", until="2020-03")])
    with pytest.raises(dq.InputError, match="is no date or year"):
        dq.fit(SALES, interventions=[dq.Intervention("2020-06", until="later")])
    with pytest.raises(dq.InputError, match="one number"):
        dq.Intervention(1, until=2, shift=[1, 2])
    with pytest.warns(dq.FitWarning, match="over before the series began"):
        dq.fit(SALES[:"2019"], interventions=[dq.Intervention("2002-03", until="2002-06")])
    with pytest.warns(dq.FitWarning, match="its shift is unknown"):
        dq.fit(SALES[:"2019"], interventions=[dq.Intervention("2020-03", until="2020-06")]).forecast(6)
