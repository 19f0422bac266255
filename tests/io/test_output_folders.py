"""No command loses a file that is not its own, or leaves two jobs' results in one folder."""

import json
import os
import shutil
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from folders import LEVEL, NORMAL, contents, cube, dqlm, names, noise, panel, put, refused, settle_in, timeless
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.base.xla import with_loop_kernels
from dqlm_jax.cli import outputs
from dqlm_jax.io.folder import Folder

FIT = "fit early.csv --column a --horizon 3 --out out"
COMMANDS = {
    "fit": (FIT, "config.toml"),
    "run": ("run saved/config.toml --out out", "report.html"),
    "forecast": ("forecast saved --horizon 3 --out out", "forecast.csv"),
    "update": ("update saved data.csv --horizon 3 --out out", "fit.nc"),
    "backtest": ("backtest data.csv --column a --start 36 --out out", "scores.csv"),
    "changepoints": ("changepoints data.csv --column a --out out", "changes.png"),
    "table": ("panel data.csv --horizon 3 --chunk-size 1 --out out", "summary.csv"),
    "csv": ("panel data.csv --horizon 3 --chunk-size 1 --format csv --out out", "smoothed/part-000001.csv"),
    "cube": ("panel cube.nc --horizon 3 --chunk-size 1 --out out", "forecast.zarr/zarr.json"),
}
"""Each command, and one of the files that it writes."""


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    settle_in(tmp_path, monkeypatch)


@pytest.fixture
def saved():
    dqlm("fit early.csv --column a --out saved")


@pytest.fixture
def no_fitting(saved, monkeypatch):
    for name in ("fit", "backtest", "changepoints"):
        monkeypatch.setattr(dq, name, None, raising=False)
    monkeypatch.setattr("dqlm_jax.panel.running.fit_chunk", None)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_foreign_file_folder_or_link_is_refused_before_any_fitting(no_fitting, command):
    line, path = COMMANDS[command][0], Path("out", COMMANDS[command][1])
    put(path)
    assert f"{path} was not written by dqlm" in refused(line)
    path.unlink()
    path.symlink_to("nowhere")
    assert "not written by dqlm" in refused(line)
    path.unlink()
    put(path / "notes.txt")
    assert "not written by dqlm" in refused(line)


def test_a_linked_folder_or_an_old_zarr_store_is_not_written_into():
    Path("elsewhere").mkdir()
    Path("out").mkdir()
    Path("out/smoothed").symlink_to("../elsewhere")
    assert "out/smoothed was not written" in refused("panel data.csv --out out")
    cube().to_dataset().to_zarr("out/summary.zarr", zarr_format=2, consolidated=False)
    assert "summary.zarr/.zgroup was not written" in refused("panel cube.nc --out out")


def test_inputs_are_kept_under_any_name():
    shutil.copy("data.csv", "forecast.csv")
    assert "which this job reads" in refused("fit forecast.csv --column a --horizon 5 --out .")
    dqlm(FIT)
    os.symlink("out/smoothed.csv", "soft.csv")
    os.link("out/one_step.csv", "hard.csv")
    for source in ("soft.csv", "hard.csv", "out/../out/forecast.csv"):
        assert f"change {source}, which this job reads" in refused(f"fit {source} --column mean --out out")
    assert "this job reads" in refused("forecast out --horizon 2 --future out/forecast.csv --out out")
    assert "this job reads" in refused("update out data.csv --future out/forecast.csv")


def test_a_lazy_source_is_kept():
    cube().to_dataset().to_zarr("forecast.zarr", consolidated=False)
    own = panel(cube(), "out", horizon=3).smoothed()
    lazy, before = xr.open_zarr("out/smoothed.zarr", consolidated=False)["mean"], contents(".")
    source = xr.open_zarr("forecast.zarr", consolidated=False)
    for data, out in ((source, "."), (source + 1, "forecast.zarr/results"), (lazy * 2, "out"), (own["mean"], "out")):
        with pytest.raises(dq.InputError, match="which this job reads"):
            panel(data, out, horizon=3)
    assert contents(".") == before and not Path("forecast.zarr/results").exists()


def test_a_lazy_table_is_kept():
    import dask.dataframe as dd
    import polars as pl

    for format, readers in {"parquet": (pl.scan_parquet, dd.read_parquet), "csv": (pl.scan_csv, dd.read_csv)}.items():
        panel(noise("a", "b"), format, format=format)
        before = contents(format)
        for read in readers:
            with pytest.raises(dq.InputError, match="which this job reads"):
                panel(read(f"{format}/smoothed/part-000000.{format}"), format, time_column="time", value_column="mean")
        assert contents(format) == before


def test_a_resumed_store_keeps_the_users_attributes():
    import zarr

    clean = panel(cube(), "out").smoothed().load()
    store = zarr.open_group("out/smoothed.zarr", mode="r+")
    store.attrs["title"], store["mean"].attrs["long_name"] = "mine", "rain"
    for _ in range(2):
        result = panel(cube(), "out")
        assert result.reused == 2 and result.smoothed().equals(clean)
        assert result.smoothed().attrs["title"] == "mine" and result.smoothed()["mean"].attrs["long_name"] == "rain"


def test_a_first_panel_keeps_files_that_look_like_parts():
    own = ["forecast/202401.csv", "summary/202312.parquet", "progress/123456.json", "smoothed/part-000007.parquet"]
    for name in own:
        put(f"out/{name}")
    assert len(panel(noise("a", "b"), "out").smoothed()) == 80
    assert all(contents("out")[name] == b"the user's own" for name in own)


def test_a_result_that_was_edited_is_the_users():
    dqlm(FIT)
    put("out/forecast.csv", edited := Path("out/forecast.csv").read_bytes().rpartition(b"2020")[0])
    assert "changed since dqlm wrote it" in refused(FIT)
    dqlm("fit data.csv --column a --out out")
    assert contents("out")["forecast.csv"] == edited and "forecast.png" not in names("out")
    assert "changed since dqlm wrote it" in refused("forecast out --horizon 3 --out out")


def test_a_config_is_run_into_its_own_folder():
    dqlm(FIT)
    Path("out/config.toml").write_text(edited := Path("out/config.toml").read_text().replace("= 3", "= 4 # longer"))
    for _ in range(2):
        dqlm("run out/config.toml")
    assert Path("out/config.toml").read_text() == edited and len(pd.read_csv("out/forecast.csv")) == 4


def test_a_rerun_replaces_all_that_the_command_wrote_before():
    dqlm(f"{FIT} --model Trend(2,sd=0.1)")
    assert {"components.csv", "forecast.png"} <= names("out")
    for folder in ("out", "clean"):
        dqlm(f"fit data.csv --column b --out {folder}")
    assert names("out") == names("clean")
    (cube().expand_dims(height=[1], axis=1) + 1000).to_netcdf("deep.nc")
    jobs = ["data.csv --horizon 3 --chunk-size 1", "data.csv --format csv", "cube.nc --horizon 3", "deep.nc", "cube.nc"]
    for index, job in enumerate(jobs):
        dqlm(f"panel {job} --out panel")
        dqlm(f"panel {job} --out clean{index}")
        assert contents("panel") == contents(f"clean{index}")
    assert not Path("panel/forecast.zarr").exists()
    panel(noise("a"), "panel")
    assert "failures.csv" not in names("panel")


def test_commands_share_a_folder_only_for_the_same_data():
    dqlm(FIT)
    dqlm("backtest early.csv --column a --start 31 --out out")
    assert "result of another command" in refused("changepoints early.csv --column a --out out")
    for line in ("backtest early.csv --column b", "fit data.csv --column a", "panel cube.nc"):
        assert "not known to be for the same data" in refused(f"{line} --out out")
    shutil.copy("data.csv", "early.csv")
    dqlm("update out data.csv")
    dqlm(FIT)
    assert {"fit.nc", "scores.csv"} <= names("out")


def test_a_job_that_fails_leaves_the_one_before(monkeypatch):
    def fail(*_, **__):
        raise dq.InputError("No figure.")

    dqlm(FIT)
    dqlm("panel data.csv --out panel")
    noise("a", "b")[:2].to_csv("short.csv")
    assert "keeps the results of the job before" in refused("panel short.csv --chunk-size 1 --out panel")
    assert "at least 3" in refused("fit short.csv --column a --out new/folder") and not Path("new").exists()
    assert "new/failures.csv" in dqlm("panel short.csv --out new", status=2)
    monkeypatch.setattr(outputs, "recipe", fail)
    assert "is unchanged" in refused("fit data.csv --column b --out out")
    assert "The fit itself is saved" in dqlm("fit data.csv --column b --out first", status=2)
    assert names("first") == {"fit.nc"}


def test_update_in_place_removes_what_described_the_old_fit():
    dqlm(FIT)
    before, config = names("out"), Path("out/config.toml").read_text()
    assert "Removed" not in dqlm("update out early.csv") and names("out") == before
    assert "Removed diagnostics.png, fit.png, forecast.csv" in dqlm("update out data.csv")
    assert names("out") == {"fit.nc", "config.toml", "update.csv"}
    dqlm("update out data.csv --smooth")
    assert len(pd.read_csv("out/smoothed.csv")) == 40 and Path("out/config.toml").read_text() == config


def test_update_replaces_no_other_fit():
    for column in "ab":
        dq.fit(noise("a", "b")[column][:35], LEVEL, **NORMAL).save(f"models/{column}.nc")
    dqlm("fit early.csv --column b --out b")
    assert "not written by dqlm" in refused("update models/a.nc data.csv --out models/b.nc")
    for line in ("update models/a.nc data.csv --out b", "update models/a.nc data.csv --out b/a.nc"):
        assert "another fit" in refused(line)
    for line in ["models/a.nc data.csv --out next", "b data.csv --out b/next.nc"] * 2:
        dqlm(f"update {line}")
    for column in "ab":
        dqlm(f"update models/{column}.nc data.csv")
    assert [len(dq.load(path).y) for path in ("models/a.nc", "models/b.nc", "b/next.nc", "b/fit.nc")] == [40] * 3 + [35]


def test_forecasts_go_beside_their_own_fit_or_to_a_named_file(saved):
    dqlm("fit early.csv --column a --set scale=2.0 --out other")
    for out in ["saved", "f.csv", "g.csv", "other/f.csv"] * 2:
        dqlm(f"forecast saved --horizon 2 --out {out}")
    assert {"report.html", "forecast.csv"} <= names("saved") and {"f.csv", "g.csv"} <= names(".")
    assert "another fit" in refused("forecast saved --horizon 2 --out other")
    assert "another command" in refused("forecast saved --horizon 2 --out saved/smoothed.csv")
    put("mine.csv", b"time,mean,sd,lower,upper\n2020-01-01,1,2,3,4\n")
    for name in ("mine.csv", "data.csv"):
        assert "not written by dqlm" in refused(f"forecast saved --horizon 2 --out {name}")


def test_a_second_job_is_refused_while_the_first_holds_the_folder():
    with Folder("out"):
        assert "Another job is writing" in refused(FIT)
    dqlm(FIT)


def test_a_record_leads_nowhere_else():
    dqlm(FIT)
    Path("out/link").symlink_to("..")
    row = json.loads(Path("out/.dqlm/record.jsonl").read_text().splitlines()[1])
    shutil.copy("out/summary.csv", "outside.csv")
    ways = ["../outside.csv", os.path.abspath("outside.csv"), "link/outside.csv", "a\0b", "", ".dqlm/record.jsonl"]
    row["files"] = dict.fromkeys(ways, row["files"]["summary.csv"])
    with open("out/.dqlm/record.jsonl", "a") as record:
        record.write(f'{json.dumps(row)}\n[1]\n{{"job": "fit", "files": 3}}\n{{"job": "f')
    dqlm(FIT)
    assert Path("outside.csv").exists()
    put("out/.dqlm/record.jsonl")
    assert "not a record" in refused(FIT)


def test_a_url_is_refused(saved):
    fit, before = dq.load("saved/fit.nc"), set(os.listdir())
    for url in ("memory://x", "s3://bucket/fit.nc", Path("s3://bucket/x"), "simplecache::gs://x"):
        for use in (lambda out: panel(noise("a"), out), fit.save, dq.load):
            with pytest.raises(dq.InputError, match="is a URL"):
                use(url)
    for line, _ in COMMANDS.values():
        assert "is a URL" in refused(line.replace("--out out", "--out s3://bucket/x"))
    put("c.toml", b'[data]\npath = "data.csv"\n[output]\ndirectory = "s3://bucket/x"')
    assert "is a URL" in refused("run c.toml") and set(os.listdir()) == before | {"c.toml"}


def test_what_was_private_stays_private(monkeypatch):
    import h5netcdf

    def mode(path):
        return stat.S_IMODE(os.stat(path).st_mode)

    def create_group(file, name, create=h5netcdf.File.create_group):
        drafts.append(mode(file.filename))
        return create(file, name)

    dqlm(FIT)
    panel(noise("a", "b"), "panel", chunk_size=1)
    private, drafts = ["out/fit.nc", "out/smoothed.csv", "panel/smoothed/part-000001.parquet"], []
    for path in private:
        os.chmod(path, 0o640)
    monkeypatch.setattr(h5netcdf.File, "create_group", create_group)
    dqlm(FIT)
    panel(noise("a", "b", seed=1), "panel", chunk_size=1)
    dq.load("out/fit.nc").save("out/fit.nc")
    assert [mode(path) for path in private] == [0o640] * 3 and drafts == [0o600] * 2


def test_a_fit_is_saved_only_over_a_fit(saved):
    fit = dq.load("saved/fit.nc")
    for path in ("data.csv", "cube.nc"):
        with pytest.raises(dq.InputError, match="not a saved fit, so it is not replaced"):
            fit.save(path)
    for size in (0, 100, 5000):
        put("cut.nc", Path("saved/fit.nc").read_bytes()[:size])
        fit.save("cut.nc")


@pytest.fixture
def released():
    """Folders written by release 0.1.0, with blank figures, for the data of these tests."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "data/version1_folders.zip") as archive:
        archive.extractall()


RELEASED = {
    "fit": "fit early.csv --column b",
    "update": "update fit data.csv --horizon 2",
    "backtest": COMMANDS["backtest"][0].removesuffix(" --out out"),
    "changepoints": "changepoints data.csv --column b",
    "table": "panel data.csv --format csv",
    "csv": "panel cube.nc",
    "cube": "panel cube.nc --chunk-size 1",
}


@pytest.mark.parametrize("folder", RELEASED)
def test_a_folder_without_a_record_is_rerun(released, folder):
    put(f"{folder}/notes.csv")
    dqlm(f"{RELEASED[folder]} --out {folder}")
    dqlm(f"{RELEASED[folder]} --out clean")
    assert names(folder) == names("clean") | {"notes.csv"}


def test_a_folder_without_a_record_is_carried_on(released):
    for line in ("forecast fit --horizon 2 --out forecast/f.csv", "forecast fit --horizon 2 --out fit"):
        dqlm(line)
    dqlm("backtest early.csv --column a --start 31 --out fit")
    dqlm("update fit data.csv")
    assert names("fit") == {"fit.nc", "config.toml", "update.csv", "scores.csv", "forecasts.csv", "backtest.png"}
    put("table/smoothed/part-000000.parquet", b"PAR1")
    shutil.rmtree("cube/progress")
    for data, folder in ((noise("a", "b"), "table"), (cube(), "cube")):
        assert panel(data, folder, horizon=3).reused == 0


@pytest.mark.parametrize("name", ["config.toml", "fit.png", "summary.csv", "fit.nc", "report.html"])
def test_a_users_file_in_a_folder_without_a_record_is_not_taken_for_a_result(released, name):
    stand_ins = {"fit.nc": Path("cube.nc").read_bytes(), "summary.csv": b"site,scale\n1,2\n"}
    put(f"fit/{name}", stand_ins.get(name) or Path("fit", name).read_bytes() + b"# mine\n")
    assert "not written by dqlm" in refused("fit early.csv --column a --out fit")


def test_results_saved_from_python_are_the_users():
    fit = dq.fit(noise("a"), LEVEL, **NORMAL)
    fit.save("out/fit.nc")
    fit.smoothed().to_csv("out/smoothed.csv", index=False)
    assert "not written by dqlm" in refused(FIT)
    for kind, dataset in {"smoothed": (result := panel(cube(), None)).smoothed(), "summary": result.summary()}.items():
        dataset.to_zarr(f"out/{kind}.zarr", consolidated=False)
    assert "not written by dqlm" in refused("panel cube.nc --out out")


def test_a_table_that_may_be_the_users_is_kept(released, saved):
    def is_kept(path, line):
        content = Path(path).read_bytes()
        dqlm(line)
        return content in contents(Path(path).parent / ".dqlm").values()

    os.utime("fit/forecast.csv", (later := Path("fit/report.html").stat().st_mtime + 3600, later))
    assert is_kept("fit/forecast.csv", "fit early.csv --column a --out fit") and "forecast.csv" not in names("fit")
    put("lone/forecast.csv", dq.load("saved/fit.nc").forecast(9).to_csv(index=False).encode())
    assert is_kept("lone/forecast.csv", COMMANDS["forecast"][0].replace(" out", " lone"))
    for other in (dq.fit(noise("a"), LEVEL, **NORMAL), dq.fit(noise("a")[:35], LEVEL, quantiles=0.5, **NORMAL)):
        put("out/forecast.csv", other.forecast(9).to_csv(index=False).encode())
        assert "not written by dqlm" in refused(COMMANDS["forecast"][0])


def killed(line, step):
    """Leave `out` as a kill would, just before the command's `step`-th change to a file, counted round."""

    def watched(change):
        def watching(*arguments, **keywords):
            moments.append(contents("out"))
            return change(*arguments, **keywords)

        return watching

    moments = []
    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "fsync"):
            patch.setattr(os, name, watched(getattr(os, name)))
        dqlm(line)
    shutil.rmtree("out")
    for name, content in moments[step % len(moments)].items():
        put(f"out/{name}", content)


FOREIGN = [
    *("forecast.csv", "components.csv", "config.toml.bak", "fit.nc.part", "fit_window_1.png", "summary.parquet"),
    *(".fit.nc.0123abcd.part", ".dqlm/notes.draft", ".dqlm.json", "smoothed/.part-000000.parquet.0123abcd.part"),
    *("forecast/202401.csv", "forecast/part-000009.parquet", "failures/part-000000.json", "progress/123456.json"),
    *("progress/layout.txt", "smoothed.zarr/notes.txt", "smoothed.zarr/mean/c/9/9", "forecast.zarr/mean/README"),
]


@pytest.mark.parametrize("command", COMMANDS)
def test_foreign_files_survive_a_kill_and_a_rerun_that_equals_a_clean_run(saved, command):
    line = COMMANDS[command][0]
    (noise("a", "b") + 1000).to_csv("before.csv")
    (cube() + 1000).to_netcdf("before.nc")
    job_before = line.replace("cube.nc", "before.nc").replace("data.csv", "before.csv").replace("early.", "before.")
    job_before = line if command == "update" else job_before
    dqlm(line)
    clean = timeless(contents("out", hidden=False))
    shutil.rmtree("out")
    dqlm(job_before)
    before = contents("out")

    @settings(max_examples=6 if line.startswith("panel") else 2, suppress_health_check=list(HealthCheck))
    @given(
        st.dictionaries(st.sampled_from(sorted(set(FOREIGN) - set(clean))), st.binary(max_size=20), min_size=6),
        st.booleans(),
        st.integers(0, 1000),
    )
    def check(foreign, fresh, step):
        shutil.rmtree("out")
        for name, content in (foreign if fresh else before | foreign).items():
            put(f"out/{name}", content)
        killed(line, 7 + step)
        left = {name: content for name, content in contents("out", hidden=False).items() if name not in foreign}
        assert timeless(left).items() <= clean.items() or left.items() <= before.items()
        dqlm(line)
        after = timeless(contents("out"))
        assert after.pop(".dqlm/record.jsonl") and after == clean | foreign

    check()


def test_a_damaged_entry_in_the_kernel_cache_heals(saved):
    def run():
        command = [sys.executable, "-m", "dqlm_jax", "forecast", "saved", "--horizon", "3"]
        environment = os.environ | {"DQLM_CACHE": "cache", "JAX_ENABLE_COMPILATION_CACHE": "0"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, done.stderr

    healthy = run()
    entry = max(Path("cache/kernels").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == healthy and entry.stat().st_size > 100


def test_xla_flags_may_name_a_file():
    put("flags.txt", b"--xla_cpu_enable_fast_math=false\n")
    code = "import dqlm_jax, jax.numpy as jnp; jnp.ones(3)"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": "flags.txt"}, check=True)
    assert with_loop_kernels(" --a=1").startswith("--a=1 --xla") and with_loop_kernels("").startswith("--xla")
