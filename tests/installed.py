"""Try an installation that has no extras, from outside the checkout. `make newest` runs this on the wheel."""

import contextlib
import re
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

import dqlm_jax as dq

ROOT = Path(__file__).resolve().parents[1]


def command(*arguments, status=0):
    done = subprocess.run([Path(sys.executable).with_name("dqlm"), *arguments], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stderr


def readme():
    text, names = (ROOT / "README.md").read_text("utf-8"), {}
    for block in re.findall(r"(?s)```python\n(.*?)```", text):
        exec(block, names)
    dq.datasets.nile().to_csv("flow.csv")
    for line in re.findall(r"`dqlm (\w+ flow\.csv[^`]*)`", text):
        command(*line.split())
    assert Path("flow/report.html").exists()


def extras():
    assert not any(map(find_spec, ("python_calamine", "pyarrow", "zarr", "dask")))
    Path("a.xlsx").write_bytes(b"PK\x03\x04")
    Path("a.parquet").write_bytes(b"PAR1")
    Path("a.zarr").mkdir()
    Path("a.zarr/zarr.json").write_text("{}")
    xr.DataArray(np.ones((30, 2)), dims=("time", "cell"), name="y").to_netcdf("cube.nc")
    needs = [
        ("excel", "inspect a.xlsx"),
        ("parquet", "inspect a.parquet"),
        ("zarr", "inspect a.zarr"),
        ("zarr", "panel cube.nc --out cube"),
        ("parquet", "panel flow.csv --format parquet --out table"),
        ("dask", "panel flow.csv --workers 2 --out shared"),
    ]
    for extra, line in needs:
        assert f"dqlm-jax[{extra}]" in (error := command(*line.split(), status=2)), error


if __name__ == "__main__":
    assert Path(sys.prefix) in Path(dq.__file__).parents, "this is the checkout's copy"
    warnings.simplefilter("error", dq.FitWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        readme()
        extras()
    print("The README's examples run, and each missing extra is named.")
