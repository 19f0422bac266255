import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dqlm_jax.cli import outputs

FILES = Path(__file__).parents[1] / "io" / "files"
QUICK = ["--model", "Trend(1, sd=1)", "--quantiles", 0.5, "--method", "filter", "--set", "scale=1"]


def test_it_shows_every_stage_without_jax():
    script = "import sys\nfrom dqlm_jax.cli import main\ntry: main()\nfinally: assert 'jax' not in sys.modules"
    for name in ("calendar_360_day.nc", "river_gauge.txt"):
        done = subprocess.run([sys.executable, "-c", script, "inspect", FILES / name], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    for part in (
        "separated by tabs",
        "Header [--header-row",
        "names from line 6",
        "'flow' has 11 flags (Ice, Eqp)",
        "numbers, 109 from",
        "Calendar: daily, 2022-11-01 to 2023-02-28, 120 steps",
        "Gaps: 11 missing steps",
        "Doubts: none",
        "--column flow --out out",
    ):
        assert part in done.stdout


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("clock_autumn.csv", "--timezone Europe/Berlin"),
        ("fill_minus_200.csv", "--na-values=-200"),
        ("detection_limit.csv", "--censored half"),
        ("transactions.csv", "--resample D"),
        ("panel_two_ids.csv", "--id shop,item --column units"),
        ("logger_four_headers.dat", "--column BattV_Min"),
        ("years_by_months.csv", "--column value"),
        ("code_page_1250.csv", "--column průtok"),
    ],
)
def test_the_line_to_start_from_runs(dqlm, monkeypatch, name, flags):
    monkeypatch.setattr(outputs, "_plots", lambda *_: {})
    line = dqlm("inspect", FILES / name).out.splitlines()[-1]
    assert flags in line
    dqlm(*shlex.split(line)[1:], *QUICK)


def test_it_keeps_the_flags_that_it_was_given(dqlm):
    printed = dqlm("inspect", FILES / "transactions.csv", "--resample", "W", "--aggregate", "sum", "--monthfirst").out
    assert "Calendar: weekly" in printed and "--monthfirst --resample W --aggregate sum" in printed


def test_a_grid(dqlm):
    time = pd.date_range("2020", periods=30).delete(4)
    xr.Dataset({"sst": (("time", "lat"), np.ones((29, 3)), {"units": "K"})}, {"time": time}).to_netcdf("a.nc")
    printed = dqlm("inspect", "a.nc").out
    assert all(part in printed for part in ("29 time, 3 lat", "longest 2020-01-05", "dqlm panel a.nc --column sst"))
