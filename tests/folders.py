"""What the tests of output folders share: one tiny model, and the command run in this process."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dqlm_jax as dq
from dqlm_jax.cli import actions, main, painter

DAYS = pd.date_range("2020-01-01", periods=40, name="time")
LEVEL = dq.Trend(1, sd=0.1)
NORMAL = {"likelihood": "normal", "scale": 1.0}
FLAGS = ["--model", "Trend(1, sd=0.1)", "--likelihood", "normal", "--set", "scale=1.0"]


def noise(*columns, seed=0):
    values = np.random.default_rng(seed).normal(size=(len(DAYS), len(columns))).round(2)
    return pd.DataFrame(values, DAYS, list(columns))


def cube():
    return xr.DataArray(noise("a", "b").to_numpy(), {"time": DAYS, "site": [1, 2]}, name="rain")


def panel(data, out, model=LEVEL, **options):
    return dq.fit_panel(data, model, out=out, **(NORMAL | options))


def dqlm(line, status=0):
    """Run a command line, with the tiny model unless it has its own, and return what it said."""
    command, *arguments = line.split()
    flags = FLAGS if command in ("fit", "backtest", "panel") else []
    with contextlib.redirect_stderr(said := io.StringIO()), pytest.raises(SystemExit) as stop:
        main([command, *flags, *arguments])
    assert stop.value.code == status, said.getvalue()
    return said.getvalue()


def contents(folder, hidden=True):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    return {name: content for name, content in found.items() if hidden or not name.startswith(".dqlm/")}


def timeless(files):
    """The files, with a saved fit as all its values and attributes: older h5py stamps the bytes with the time."""

    def held(content):
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            return repr({node.path: node.to_dataset().to_dict() for node in tree.subtree})

    return {name: held(content) if name == "fit.nc" else content for name, content in files.items()}


def names(folder):
    return set(contents(folder, hidden=False))


def refused(line):
    """The command's message, once it is seen to have changed nothing."""
    before, message = contents("."), dqlm(line, status=2)
    assert contents(".") == before
    return message


def put(path, content=b"the user's own"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)


def settle_in(folder, monkeypatch):
    """Work in `folder`, with the data beside us and figures that take no time to draw."""

    def encode(draw, formats=()):
        return dict.fromkeys(["png", *formats], b"a figure")

    monkeypatch.chdir(folder)
    monkeypatch.setattr(painter, "encode", encode)
    monkeypatch.setattr(actions, "encode", encode)
    noise("a", "b").to_csv("data.csv")
    noise("a", "b")[:35].to_csv("early.csv")
    cube().to_netcdf("cube.nc")
