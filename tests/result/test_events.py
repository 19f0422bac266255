import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import WALK, Y, assert_same, grid, persistent, walk
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.result import events
from dqlm_jax.result.fit import solution_of
from dqlm_jax.result.shares import shares

COLUMNS = ["quantile", "start", "peak", "end", "duration", "peak_excess", "total_excess"]


def by_hand(excess, least, widest):
    """The definition, one step at a time."""
    runs, joined = [], []
    for t, x in enumerate(excess):
        if x > 0 and runs and runs[-1][1] == t - 1:
            runs[-1][1] = t
        elif x > 0:
            runs.append([t, t])
    for start, end in (run for run in runs if run[1] - run[0] + 1 >= least):
        if joined and start - joined[-1][1] - 1 <= widest:
            joined[-1][1] = end
        else:
            joined.append([start, end])
    parts = [(start, end, np.nan_to_num(excess[start : end + 1]).clip(0)) for start, end in joined]
    return [[start, start + x.argmax(), end, len(x), x.max(), x.sum()] for start, end, x in parts]


@given(st.integers(0, 999), st.integers(1, 6), st.integers(0, 6), st.floats(-3, 3))
def test_events_follow_their_definition(seed, least, widest, height):
    y = persistent(200, seed).round(1)
    y[seed % 200] = np.nan
    excess = events.excess(y, np.array([[-height], [height]]), (0.1, 0.9))
    table = events.events(events.runs(excess, pd.RangeIndex(200), (0.1, 0.9)), least, widest)
    expected = [[p, *row] for p, x in ((0.1, -height - y), (0.9, y - height)) for row in by_hand(x, least, widest)]
    assert list(table) == COLUMNS
    np.testing.assert_allclose(table.to_numpy(float), np.reshape(expected, (-1, 7)))


def test_bad_requests_are_refused():
    with pytest.raises(dq.InputError, match="min_duration must be a whole number"):
        dq.fit(Y, WALK).events(0)
    with pytest.raises(dq.InputError, match="needs quantiles"):
        dq.fit(Y, WALK, likelihood="normal").events()
    with pytest.raises(dq.InputError, match='target="threshold"'):
        dq.fit_panel(Y.to_frame(), WALK, target="forecast").events()


@pytest.mark.parametrize("late", [False, True])
def test_new_values_are_judged_by_a_threshold_that_has_not_seen_them(late, tmp_path):
    y = Y + 6 * (np.arange(120) >= 110)
    fit = dq.fit(y[:100].mask((np.arange(100) == 50) & late), WALK, quantiles=0.9)
    fit.update(y[:105]).save(tmp_path / "fit.nc")
    new = dq.load(tmp_path / "fit.nc").update(y[105:])
    threshold = np.append(fit.smoothed()["mean"], new.one_step()["mean"][100:])
    expected = np.array(by_hand(y.to_numpy() - threshold, 1, 0))
    np.testing.assert_allclose(new.events().iloc[:, 4:], expected[:, 3:])
    assert new.events(min_duration=5)["start"].tolist() == [y.index[110]]
    calm = dq.load(tmp_path / "fit.nc").update(Y[105:])
    np.testing.assert_array_equal(grid(calm.one_step())[:, :111], grid(new.one_step())[:, :111])


@pytest.mark.parametrize("format", [None, "csv", "parquet"])
def test_a_panel_has_the_events_of_each_fit(format, tmp_path):
    wide = pd.DataFrame({name: walk(seed=seed) for seed, name in enumerate("abc")}).tz_localize("Asia/Tokyo")
    wide["b"], wide["broken"] = 1.0, np.nan
    with pytest.warns(dq.FitWarning, match="1 of 4 series failed"):
        panel = dq.fit_panel(wide, WALK, quantiles=[0.2, 0.8], out=format and tmp_path, format=format, chunk_size=2)
    table = panel.events(2, 1)
    assert list(table) == ["unique_id", *COLUMNS] and len(table) > 4
    for name in "ac":
        own = table.query("unique_id == @name").drop(columns="unique_id").reset_index(drop=True)
        assert_same(own, dq.fit(wide[name], WALK, quantiles=[0.2, 0.8]).events(2, 1))


@pytest.mark.parametrize("stored", [False, True])
def test_a_cube_has_them_by_cell(stored, tmp_path):
    values = np.reshape([walk(seed=seed) for seed in range(4)], (2, 2, -1))
    cube = xr.DataArray(values, {"lat": [5, 6], "lon": [1.5, 2.5], "time": Y.index})
    panel = dq.fit_panel(cube, quantiles=0.8, baseline=(None, "2020-03"), out=tmp_path if stored else None)
    own = dq.fit(cube.sel(lat=6, lon=1.5).to_series(), quantiles=0.8, baseline=(None, "2020-03")).events(2)
    assert len(own) and np.isinf(panel.summary()["timescale"]).all()
    assert_same(panel.events(2).query("lat == 6 and lon == 1.5")[COLUMNS].reset_index(drop=True), own)


def test_shares_are_by_season_and_decade():
    y = walk(start="2001-01-01", freq="QS")
    fit = dq.fit(y, WALK, quantiles=0.8)
    table, below = shares(solution_of(fit)).set_index(["by", "period"])["coverage"], y < grid(fit.smoothed())[0]
    assert table["season", "Jun-Aug"] == below[y.index.month == 7].mean()
    assert table["decade", "2010s"] == below["2010":"2019"].mean() and len(table) == 8
