import numpy as np
import pandas as pd
import pytest
from cases import WALK, Y, assert_same, with_values

import dqlm_jax as dq


def test_order_and_container_do_not_matter():
    import polars
    import xarray

    expected = dq.fit(Y, WALK).smoothed()
    dated = (
        Y[::-1],
        Y.sample(frac=1, random_state=0),
        xarray.DataArray(Y.rename_axis("time")),
        xarray.Dataset({"v": Y.rename_axis("time")}),
        Y.set_axis(Y.index.astype(str)),
        polars.DataFrame({"day": Y.index, "v": Y.to_numpy()}),
    )
    for y in dated:
        assert_same(dq.fit(y, WALK).smoothed(), expected, check_dtype=False)
    for y in (
        Y.tolist(),
        Y.to_numpy()[:, None],
        polars.Series(Y.to_numpy()),
        Y.reset_index(drop=True).astype("Float64"),
    ):
        np.testing.assert_allclose(dq.fit(y, WALK).smoothed()["mean"], expected["mean"])
    with pytest.raises(dq.InputError, match="the variables a, b"):
        dq.fit(xarray.Dataset({"a": Y, "b": Y}), WALK)


def test_missing_and_future_regressors():
    X = pd.DataFrame({"x": np.sin(np.arange(130.0))}, pd.date_range("2020-01-01", periods=130))
    model, holed = (
        WALK + dq.Regression("x", discount=1),
        X.mask(X.index.to_series().eq("2020-01-11").to_numpy()[:, None]),
    )
    with pytest.raises(dq.InputError, match="'x' of X has no value at 2020-01-11"):
        dq.fit(Y, model, X=holed)
    unused, whole = (
        dq.fit(with_values(Y, 10, np.nan), model, X=each).smoothed().drop([10, 130, 250]) for each in (holed, X)
    )
    assert_same(unused, whole, atol=1e-3)
    with pytest.raises(dq.InputError, match="'x' of X has no value at 2020-01-11"):
        dq.fit(with_values(Y, 10, np.nan), WALK + dq.Transfer("x", 0.5), X=holed)
    fit = dq.fit(Y[::-1], model, X=X)
    assert_same(fit.smoothed(), dq.fit(Y[::-1], model, X=X["x"].to_numpy()[119::-1]).smoothed())
    for same in (X[115:][::-1], X["x"].to_numpy()[120:125], {"x": X["x"][120:].tolist()}):
        assert_same(fit.forecast(5, same), fit.forecast(5, X))
    for future, message in (
        (None, "needs 'x' for 2020-04-30"),
        (X[:123], "no value at 2020-05-03"),
        (np.ones(3), "3 rows, and 5"),
    ):
        with pytest.raises(dq.InputError, match=message):
            fit.forecast(5, future)
