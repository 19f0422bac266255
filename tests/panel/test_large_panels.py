"""Reading cubes once, and sharing a machine's cores."""

import collections
import os
import tempfile
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from cases import WALK, assert_same, walk
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.base.threads import cores
from dqlm_jax.cli import actions
from dqlm_jax.io.tables import open_cube
from dqlm_jax.panel import helpers, running
from dqlm_jax.panel.cube_reader import CubeReader, regions

VALUES = np.random.default_rng(0).normal(size=(30, 5, 6)).astype(np.float32)
CUBE = xr.DataArray(VALUES, {"time": pd.date_range("2020-01-01", periods=30)}, ("time", "lat", "lon"), name="v")


@pytest.fixture
def reads(monkeypatch):
    """Of each chunk of the variable in a Zarr store."""
    counts, get = collections.Counter(), zarr.storage.LocalStore.get

    async def counted(self, key, *arguments, **more):
        counts.update([key] * key.startswith("v/c/"))
        return await get(self, key, *arguments, **more)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    return counts


def stored(cube, path, chunks):
    cube.to_dataset().to_zarr(path, encoding={"v": {"chunks": chunks}}, consolidated=False)
    return path


@given(st.tuples(*[st.integers(1, 7)] * 5), st.sampled_from([1, 2000, 1e9]))
def test_any_chunks_give_the_right_cells(sizes, budget):
    block = {"lat": sizes[0], "lon": sizes[1]}
    reader = CubeReader(CUBE.chunk(time=4 * sizes[2], lat=sizes[3], lon=sizes[4]), block, budget)
    for region in regions({"lat": 5, "lon": 6}, block)[::3]:
        np.testing.assert_array_equal(reader.values(region), CUBE.isel(region))
    reader.close()


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_cube_of_maps_is_read_once(tmp_path, reads, chunks, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    cube = xr.open_zarr(stored(CUBE, tmp_path / "in.zarr", (2, 5, 6)), chunks=chunks, consolidated=False)
    found = dq.fit_panel(cube, WALK, quantiles=0.5, chunk_size=4, memory="10kB").smoothed()
    del reads["v/c/0/0/0"]  # which also shows whether the cube is in memory
    assert set(reads.values()) == {1} and len(reads) == 14 and not any(scratch.iterdir())
    xr.testing.assert_allclose(found, dq.fit_panel(CUBE, WALK, quantiles=0.5, chunk_size=4).smoothed())


def test_the_copy_has_no_name_that_could_outlive_its_process(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    reader = CubeReader(CUBE.chunk(time=2), {"lat": 1, "lon": 1}, 1e9)
    assert isinstance(reader.values({"lat": slice(0, 1), "lon": slice(0, 1)}), np.ndarray)
    assert not any(tmp_path.iterdir())
    reader.close()


def test_only_a_cube_that_needs_it_is_copied(tmp_path, monkeypatch):
    def full(*arguments, **more):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full)
    block, region = {"lat": 1, "lon": 3}, {"lat": slice(0, 1), "lon": slice(0, 3)}
    CUBE.to_netcdf(tmp_path / "in.nc")
    assert dask.is_dask_collection(CubeReader(CUBE.chunk(time=5, **block), block, 1e6).values(region))
    assert CubeReader(xr.load_dataarray(tmp_path / "in.nc"), block, 1e6).values(region).shape == (30, 1, 3)
    with xr.open_dataarray(tmp_path / "in.nc") as maps, pytest.raises(dq.InputError, match="Set TMPDIR"):
        CubeReader(maps, block, 1e6).values(region)


@pytest.mark.parametrize(("dtype", "codes"), [("float32", [-999.9, 77]), ("int16", [-999])])
def test_missing_codes_leave_a_cube_unread(tmp_path, reads, dtype, codes):
    cube = (10 * CUBE).astype(dtype).assign_attrs(units="K")
    cube[3, 1, : len(codes)] = codes
    opened = open_cube(stored(cube, tmp_path / "in.zarr", (2, 5, 6)), codes)["v"]
    assert not reads and opened.attrs == {"units": "K"} and opened.encoding["preferred_chunks"]["time"] == 2
    expected = cube.values.astype(float)
    expected[3, 1, : len(codes)] = np.nan
    np.testing.assert_array_equal(opened[3], expected[3])
    assert len(reads) == 1


def test_a_dask_task_takes_one_core(monkeypatch):
    monkeypatch.delenv("DQLM_THREADS", raising=False)
    assert running._on_worker(lambda *_: cores(), 0, None, None) == (0, 1)
    monkeypatch.setenv("DQLM_THREADS", "3")
    assert running._on_worker(lambda *_: cores(), 0, None, None) == (0, 3)


def test_local_workers_divide_the_cores_and_the_device(monkeypatch):
    for name in ("DQLM_THREADS", "PJRT_NPROC", "XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(actions, "cores", lambda: 8)
    own = actions._shares(4)
    assert (own["DQLM_THREADS"], own["PJRT_NPROC"]) == ("2", "2")
    assert (own["XLA_PYTHON_CLIENT_PREALLOCATE"], own["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == ("false", "0.2")


def after_a_helper(parent, folder, fate, item):
    """The caller's first item waits until a helper has taken one."""
    import time

    if os.getpid() != parent:
        (folder / "taken").touch()
        print("noise", flush=True)
        if fate == "dies":
            os._exit(1)
    deadline = time.monotonic() + 120
    while not (folder / "taken").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return item, os.getpid()


@pytest.mark.parametrize("fate", ["lives", "dies"])
def test_every_item_is_done_once_whatever_becomes_of_a_helper(tmp_path, fate):
    task = partial(after_a_helper, os.getpid(), tmp_path, fate)
    items, pids = zip(*helpers.shared_out(task, [partial(int, k) for k in range(30)], 2), strict=True)
    assert sorted(items) == list(range(30)) and (tmp_path / "taken").exists()
    assert len(set(pids)) == (2 if fate == "lives" else 1)
    for pid in set(pids) - {os.getpid()}:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_panel_is_the_same_with_helpers(tmp_path, monkeypatch):
    wide, options = pd.DataFrame({k: walk(40, seed=k) for k in range(6)}), {"horizon": 2, "chunk_size": 2}
    alone, own, fit = dq.fit_panel(wide, WALK, **options), [], running.fit_chunk

    def slowly(chunk, plan):
        own.append(after_a_helper(os.getpid(), tmp_path, "lives", chunk))
        return fit(chunk, plan)

    def sent(pipe, value, send=helpers._send):
        send(pipe, value)
        if isinstance(value[0], int):
            (tmp_path / "taken").touch()

    monkeypatch.setattr(running, "fit_chunk", slowly)
    monkeypatch.setattr(helpers, "_send", sent)
    monkeypatch.setenv("DQLM_PROCESSES", "2")
    shared = dq.fit_panel(wide, WALK, out=tmp_path / "out", **options)
    assert len(own) < 3
    assert_same(shared.forecast(), alone.forecast())


def test_helpers_are_for_large_panels_and_need_memory(monkeypatch):
    monkeypatch.delenv("DQLM_PROCESSES", raising=False)
    monkeypatch.setenv("DQLM_THREADS", "8")
    monkeypatch.setattr(helpers, "_free_memory", lambda: 64e9)
    assert [helpers.processes_for(count, 5e8) for count in (150, 300, 10**5)] == [1, 3, 8]
    monkeypatch.setattr(helpers, "_free_memory", lambda: 2e9)
    assert helpers.processes_for(10**5, 5e8) == 1
