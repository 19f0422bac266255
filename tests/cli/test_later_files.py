"""A later file may be too short to show what the first one did."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqlm_jax as dq
from dqlm_jax.cli import outputs

DAYS, MONTHS = pd.date_range("2021-03-01", periods=41), pd.date_range("1920", periods=41, freq="MS")
HOURS, WEEKS = pd.date_range("2021-03-01", periods=41, freq="h"), pd.date_range("2021-03-01", periods=41, freq="7D")


@pytest.mark.parametrize(
    ("head", "times", "form", "flags", "cell", "value"),
    [
        ("date", DAYS, "%d/%m/%Y", [], "1,050", 1050),
        ("date", DAYS, "%F", ["--na-values=-9"], "-9", np.nan),
        ("date", DAYS, "%F", [], "T", 0),
        ("date", DAYS, "%F", [], "Ice", np.nan),
        ("date", DAYS, "%y%m%d", ["--time-format", "%y%m%d"], "7", 7),
        ("month", MONTHS, "%b-%y", ["--century", 1900], "7", 7),
        ("YEAR;MO;DY", DAYS, "%Y;%m;%d", [], "7", 7),
        ("year;week", WEEKS, "%G;%V", [], "7", 7),
        ("date;hour", HOURS, "%F;%H", [], "7", 7),
        ("year", pd.RangeIndex(1968, 2009), lambda year: f"{year % 100:02}", [], "7", 7),
        ("day", pd.RangeIndex(40000, 40041), str, ["--time-format", "number"], "7", 7),
    ],
)
def test_one_row_is_read_as_the_fits_file_was(dqlm, monkeypatch, head, times, form, flags, cell, value):
    monkeypatch.setattr(outputs, "_plots", lambda *_: {})
    *first, last = (form(time) if callable(form) else time.strftime(form) for time in times)
    Path("a.csv").write_text("\n".join([f"{head};v", *(f"{time};{990 + k:,}" for k, time in enumerate(first))]))
    Path("b.csv").write_text(f"{head};v\n{last};{cell}\n")
    dqlm("fit", "a.csv", "--model", "Trend(1, sd=1)", "--likelihood", "normal", "--out", "out", *flags)
    dqlm("update", "out", "b.csv")
    y = dq.load("out/fit.nc").y
    assert y.index.tolist() == times.tolist()
    np.testing.assert_array_equal(y.iloc[-2:], [1029, value])
