import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import WALK, assert_same, walk

import dqlm_jax as dq
from dqlm_jax.base import devices

SERIES = {f"s{i}": walk(60 + 5 * i, seed=i) for i in range(6)} | {"long": walk(200)}
OPTIONS = {"quantiles": [0.2, 0.8], "horizon": 3}


def long(series):
    return pd.concat(
        [pd.DataFrame({"unique_id": name, "ds": y.index, "y": y.to_numpy()}) for name, y in series.items()],
        ignore_index=True,
    )


def assert_equals_single_fits(result, series=SERIES, **tolerance):
    for name, y in series.items():
        fit = dq.fit(y, WALK, quantiles=[0.2, 0.8])
        for ours, expected in (
            (result.smoothed(), fit.smoothed()),
            (result.forecast(), fit.forecast(3)),
            (result.summary(), fit.summary()),
        ):
            assert_same(
                ours[ours.iloc[:, 0] == name].reset_index(drop=True)[list(expected)],
                expected,
                check_dtype=False,
                **tolerance,
            )


def test_long_and_wide_panels_equal_single_fits():
    import polars

    shuffled = long(SERIES).sample(frac=1, random_state=0).set_axis(["site", "day", "flow"], axis=1)
    assert_equals_single_fits(
        dq.fit_panel(shuffled, WALK, id_column="site", time_column="day", value_column="flow", chunk_size=3, **OPTIONS)
    )
    equal = {name: y[:60] for name, y in SERIES.items()}
    for data in (pd.DataFrame(equal), polars.from_pandas(long(equal))):
        result = dq.fit_panel(data, WALK, **OPTIONS)
        assert result.summary()["unique_id"].unique().tolist() == list(equal)
        assert_equals_single_fits(result, equal)


def test_the_accelerator_form_of_batching():
    short = {name: y for name, y in SERIES.items() if name != "long"}
    assert_equals_single_fits(dq.fit_panel(long(short), WALK, batching="vmap", **OPTIONS), short, rtol=1e-6, atol=1e-6)


def test_several_devices(tmp_path):
    code = f"""
import jax, pandas as pd, dqlm_jax as dq
from dqlm_jax.base.devices import Placement
used, original = set(), Placement._outputs
Placement._outputs = lambda self, call: used.add(call.recipe.device.id) or original(self, call)
result = dq.fit_panel(pd.read_parquet("in.parquet"), dq.{WALK!r}, quantiles=[0.2, 0.8])
assert used == {{0, 1}}, used
result.smoothed().to_parquet("out.parquet")
"""
    data = long(SERIES).query("unique_id != 'long'")
    data.to_parquet(tmp_path / "in.parquet")
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    )
    assert_same(pd.read_parquet(tmp_path / "out.parquet"), dq.fit_panel(data, WALK, quantiles=[0.2, 0.8]).smoothed())


def test_regressors_and_their_future():
    data = long({name: y[:60] for name, y in SERIES.items()}).assign(x=lambda d: np.sin(d.index))
    past, model = data["ds"] < "2020-02-27", WALK + dq.Regression("x", discount=1)
    result = dq.fit_panel(data[past], model, future=data[~past], horizon=3)
    own = data.query("unique_id == 's2'").set_index("ds")
    np.testing.assert_allclose(
        result.forecast().query("unique_id == 's2'")["mean"],
        dq.fit(own["y"][:57], model, X=own).forecast(3, own)["mean"],
    )


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_failures_are_listed_and_names_stay_text(tmp_path, format):
    y = SERIES["s0"]
    series = {
        "=1+1": y,
        "../x": y,
        "<script>": y * 0 + 2,
        "007": y,
        "short": y[:2],
        "wild": y.mask(y > 11, np.inf),
        "twice": pd.concat([y, y]),
    }
    with pytest.warns(dq.FitWarning, match="3 of 7 series failed"):
        result = dq.fit_panel(long(series), WALK, out=tmp_path / "out", format=format, **OPTIONS)
    causes = result.failures.set_index("unique_id")["error"]
    assert "at least 3" in causes["short"] and "infinite" in causes["wild"] and "repeated" in causes["twice"]
    assert_equals_single_fits(result, dict(list(series.items())[:4]))
    assert {path.stem for path in tmp_path.rglob("*") if path.is_file()} == {"part-000000", "000000", "record"}
    if format == "csv":
        assert "\n'=1+1," in (tmp_path / "out/summary/part-000000.csv").read_text()


@pytest.fixture
def recipes(monkeypatch):
    found, find = set(), devices.kernel_for
    monkeypatch.setattr(devices, "kernel_for", lambda recipe: found.add(recipe) or find(recipe))
    return found


def test_many_lengths_need_few_compilations(recipes):
    result = dq.fit_panel(long({i: walk(20 + 3 * i, seed=i) for i in range(190)}), WALK, quantiles=0.5, scale=0.5)
    assert result.failures.empty and len(recipes) <= 4


def test_many_models_need_few_compilations(recipes):
    t, noise = np.arange(120), np.random.default_rng(0).normal(size=(6, 120))
    waves = 3 * np.cos(2 * np.pi * np.outer(np.arange(1, 6), t) / 12)
    wide = pd.DataFrame((noise + np.tri(6, 5, -1) @ waves).T, pd.date_range("2000", periods=120, freq="MS"))
    result = dq.fit_panel(wide, quantiles=0.8, target="threshold", horizon=2)
    models = result.summary()["model"].nunique()
    assert models >= 5 and max(Counter(recipe.name for recipe in recipes).values()) < models
    alone = dq.fit(wide[2], quantiles=0.8, target="threshold")
    for ours, theirs in ((result.smoothed(), alone.smoothed()), (result.forecast(), alone.forecast(2))):
        np.testing.assert_allclose(ours.query("unique_id == 2")[["mean", "sd"]], theirs[["mean", "sd"]], atol=1e-6)


def test_a_rerun_redoes_only_what_changed(tmp_path):
    def run(series, **more):
        return dq.fit_panel(long(series), WALK, out=tmp_path, chunk_size=2, **(OPTIONS | more))

    assert (run(SERIES).reused, run(SERIES).reused) == (0, 7)
    (tmp_path / "smoothed/part-000001.parquet").unlink()
    assert run(SERIES).reused == 5
    changed = SERIES | {"s0": SERIES["s0"] + 1}
    result = run(changed)
    assert result.reused == 5
    assert_equals_single_fits(result, changed)
    assert run({"s0": SERIES["s0"]}, horizon=2).reused == 0 and len(pd.read_parquet(tmp_path / "forecast")) == 4


def cube():
    values = np.array([walk(60, seed=i) for i in range(6)]).reshape(2, 3, 60)
    values[1, 2] = np.nan
    coords = {"lat": [10.0, 20.0], "lon": [1, 2, 3], "time": walk(60).index, "height": ("lon", [5, 6, 7])}
    return xr.DataArray(values, coords, ("lat", "lon", "time"), name="ivt", attrs={"units": "kg/m/s"})


def assert_cube_is_right(data, **options):
    with pytest.warns(dq.FitWarning, match="1 of 6 series failed"):
        result = dq.fit_panel(data, WALK, **options, **OPTIONS)
    smoothed, fit = result.smoothed(), dq.fit(walk(60, seed=4), WALK, quantiles=[0.2, 0.8])
    np.testing.assert_allclose(smoothed["mean"].sel(lat=20, lon=2).values.ravel(), fit.smoothed()["mean"])
    np.testing.assert_allclose(result.forecast()["upper"].sel(lat=20, lon=2).values.ravel(), fit.forecast(3)["upper"])
    assert smoothed["height"].values.tolist() == [5, 6, 7] and smoothed["mean"].attrs["units"] == "kg/m/s"
    assert (
        result.failures[["lat", "lon"]].values.tolist() == [[20, 3]]
        and smoothed["mean"].sel(lat=20, lon=3).isnull().all()
    )
    return result


def test_a_cube_comes_back_as_a_cube(tmp_path):
    assert_cube_is_right(cube(), chunk_size=2)
    for reused in (0, 6):
        assert assert_cube_is_right(cube().chunk(lon=2), out=tmp_path).reused == reused


MANY = {f"s{i}": walk(100, seed=i) for i in range(120)}


def wait_for_marks(folder, count):
    deadline = time.monotonic() + 240
    while len(list(folder.glob("progress/*.json"))) < count and time.monotonic() < deadline:
        time.sleep(0.005)


def test_a_two_worker_cluster_survives_losing_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        assert_equals_single_fits(dq.fit_panel(long(SERIES), WALK, client=client, chunk_size=2, **OPTIONS))
        for reused in (0, 6):
            assert assert_cube_is_right(cube().chunk(lat=1), out=tmp_path / "cube").reused == reused
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_marks(tmp_path / "out", 3)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(list(tmp_path.glob("out/progress/*.json"))))

        killer = threading.Thread(target=kill)
        killer.start()
        result = dq.fit_panel(long(MANY), WALK, client=client, chunk_size=2, out=tmp_path / "out", **OPTIONS)
        killer.join()
    assert done_at_kill[0] < 60
    assert_same(result.smoothed(), dq.fit_panel(long(MANY), WALK, **OPTIONS).smoothed())


def test_a_killed_command_resumes(tmp_path):
    long(MANY).to_csv(tmp_path / "in.csv", index=False)
    flags = [
        "--model",
        repr(WALK),
        "--quantiles",
        "0.2,0.8",
        "--horizon",
        "3",
        "--chunk-size",
        "2",
        "--out",
        str(tmp_path / "out"),
    ]
    command = [sys.executable, "-m", "dqlm_jax", "panel", str(tmp_path / "in.csv"), *flags]
    with subprocess.Popen(command) as process:
        wait_for_marks(tmp_path / "out", 3)
        with pytest.raises(dq.InputError, match="Another job"):
            dq.fit_panel(long(SERIES), WALK, out=tmp_path / "out")
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/progress/*.json")}
    assert 3 <= len(finished) < 60
    printed = subprocess.run([*command, "--workers", "1"], check=True, capture_output=True, text=True).stdout
    assert f"0 failed, {2 * len(finished)} reused" in printed
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    assert_same(
        pd.read_parquet(tmp_path / "out/smoothed"),
        dq.fit_panel(long(MANY), WALK, **OPTIONS).smoothed(),
        check_dtype=False,
    )


def test_the_automatic_model_takes_the_columns_that_have_a_future():
    rng, time = np.random.default_rng(0), pd.date_range("2020-01-01", periods=104)
    X = pd.DataFrame({"x": rng.normal(size=104)}, time)
    y = (20 + 5 * X["x"] + rng.normal(size=104)).rename("y")
    table = X.assign(y=y, unique_id=7, note=rng.normal(size=104)).rename_axis("ds").reset_index()
    expected = dq.fit(y[:100], X=X[:100]).forecast(4, X[100:])["mean"]
    for future in (table[100:].drop(columns="note"), X[100:]):
        np.testing.assert_allclose(dq.fit_panel(table[:100], horizon=4, future=future).forecast()["mean"], expected)


@pytest.mark.filterwarnings("ignore::dqlm_jax.FitWarning")
def test_a_far_value_is_taken_the_same_in_lanes_as_alone():
    wide = pd.DataFrame(10 + np.random.default_rng(1).normal(size=(100, 5)))
    wide.iloc[50] = [1e15, 1e20, -1e20, 1e30, 9.96921e36]
    alone, together = (
        dq.fit_panel(wide, WALK, method="filter", batching=form, **OPTIONS) for form in ("threads", "lanes")
    )
    assert together.failures.empty and together.forecast()["mean"].between(5, 15).all()
    np.testing.assert_allclose(together.forecast()["mean"], alone.forecast()["mean"])


@pytest.mark.parametrize("name", ["DQLM_THREADS", "DQLM_PROCESSES"])
def test_a_count_in_the_environment_is_checked(monkeypatch, name):
    monkeypatch.setenv(name, "auto")
    with pytest.raises(dq.InputError, match=f"{name} must be a whole number"):
        dq.fit_panel(long(SERIES), WALK)


def test_a_forecast_without_future_regressors_says_which_argument_takes_them(tmp_path):
    y, model = walk().to_frame(), WALK + dq.Regression("price", discount=1)
    with pytest.warns(dq.FitWarning, match="future values of price: pass future"):
        panel = dq.fit_panel(y, model, X=walk(127, 1).to_frame("price"), horizon=7, scale=0.3)
    with pytest.raises(dq.InputError, match="No series was fitted"):
        panel.forecast()
    with pytest.raises(dq.InputError, match="is a folder"):
        dq.load(tmp_path)
