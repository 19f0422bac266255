"""Series that are named by several columns."""

import numpy as np
import pandas as pd
import pytest
from cases import WALK, Y

import dqlm_jax as dq

NAMES = [("b", 2), ("a", 2), ("b", 1), ("c", 7)]
LONG = pd.concat(
    pd.DataFrame({"shop": shop, "item": item, "ds": Y.index, "y": Y + k, "x": np.cos(np.arange(len(Y)) + k)}).iloc[
        : 1 if shop == "c" else None
    ]
    for k, (shop, item) in enumerate(NAMES)
).reset_index(drop=True)
PAST, FUTURE = LONG[LONG["ds"] < Y.index[-2]], LONG[LONG["ds"] >= Y.index[-2]].drop(columns="y")
MODEL = WALK + dq.Regression("x", sd=0)


def joined(table):
    return table.drop(columns=["shop", "item"]).assign(unique_id=table["shop"] + table["item"].astype(str))


@pytest.mark.parametrize("format", [None, "csv", "parquet"])
def test_every_table_is_that_of_one_joined_name(tmp_path, format):
    options = {"quantiles": 0.9, "horizon": 2, "chunk_size": 2, "target": "threshold"}
    folder = {"out": tmp_path, "format": format} if format else {}
    with pytest.warns(dq.FitWarning, match="1 of 4 series failed"):
        expected = dq.fit_panel(joined(PAST), MODEL, future=joined(FUTURE), **options)
        for _ in range(2):
            result = dq.fit_panel(PAST, MODEL, id_column=["shop", "item"], future=FUTURE, **options, **folder)
    assert result.reused == 4 * bool(format) and result.failures.iloc[0, :2].tolist() == ["c", 7]
    for kind in ("smoothed", "forecast", "summary", "events"):
        table = getattr(result, kind)()
        assert list(table)[:2] == ["shop", "item"]
        pd.testing.assert_frame_equal(joined(table), getattr(expected, kind)(), check_like=True)


def test_a_backtest():
    table = LONG[LONG["shop"] != "c"].drop(columns="x")
    result = dq.backtest(table, WALK, id_column=("Shop", "Item"))
    pd.testing.assert_frame_equal(result.scores, dq.backtest(joined(table), WALK).scores)
    assert "3 series" in repr(result) and list(result.forecasts)[:3] == ["shop", "item", "time"]
