"""A resumed panel gives exactly what a fresh one would."""

import functools
import os
import subprocess
import sys
import threading
import types
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from folders import LEVEL, cube, noise, panel, put

import dqlm_jax as dq
from dqlm_jax.panel import work
from dqlm_jax.panel.digest import digest

RATE = 1.0


def observed(observe):
    return dq.Nonlinear(lambda state, x: state, observe, prior_mean=[0.0], prior_cov=1.0, sd=0.1)


def defined(source, **names):
    exec(source, names)
    return names["f"]


def module_with(rate):
    module = types.ModuleType("settings")
    module.rate = rate
    return module


class Scaler:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, state, x):
        return self.rate * state[0]


def subclass(rate):
    @dataclass(frozen=True, eq=False, repr=False)
    class Own(dq.Trend):
        def noise_shape(self):
            return super().noise_shape() * rate

    return Own(1, sd=0.1)


VARIANTS = {
    "constant": lambda k: defined(f"def f(x): return {k} * x"),
    "operation": lambda k: defined(f"def f(x): return jnp.{['sin', 'cos'][k - 1]}(x)", jnp=jnp),
    "closure": lambda k: lambda x: k * x,
    "default": lambda k: lambda x, *, rate=k: rate * x,
    "global of a helper": lambda k: defined("def g(x): return [R * v for v in x] or f(x)\ndef f(x): return g(x)", R=k),
    "module": lambda k: defined("def f(x): return m.rate * x", m=module_with(k)),
    "partial": lambda k: functools.partial(jnp.multiply, k),
    "jit": lambda k: jax.jit(lambda x: k * x),
    "vmap": lambda k: jax.vmap(lambda x: k * x),
    "cache": lambda k: functools.cache(lambda x: k * x),
    "object": Scaler,
    "method": lambda k: Scaler(k).__call__,
    "subclass": subclass,
    "class without a module": lambda k: defined(f"class f: rate = {k}"),
    "prior": lambda k: dq.Trend(1, sd=dist.Pareto(k, 20.0)),
    "nested prior": lambda k: dist.TransformedDistribution(dist.Gamma(2.0), dist.transforms.AffineTransform(0, k)),
    "truncated prior": lambda k: dist.TruncatedDistribution(dist.StudentT(k), low=0.0),
    "middle of an array": lambda k: jnp.zeros(5000).at[2500].set(k),
    "column names": lambda k: noise(*"ab"[:: 3 - 2 * k]),
    "type of a name": lambda k: noise([1, "1"][k - 1]),
    "dtype": lambda k: noise("a").round().astype(["int64", "float64"][k - 1]),
    "zone": lambda k: noise("a").tz_localize("UTC").tz_convert(["UTC", "Asia/Tokyo"][k - 1]),
    "categories": lambda k: pd.Series(pd.Categorical(["a", "b"], list("ab"[:: 3 - 2 * k]))),
    "set": lambda k: {"a", "b", "c", k},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_digest_sees_every_change_and_nothing_else(name):
    make = VARIANTS[name]
    assert digest(make(1)) == digest(make(1)) != digest(make(2))


def test_the_digest_is_the_same_in_another_process():
    code = "from test_resuming import *; print(digest([make(1) for make in VARIANTS.values()]))"
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert printed.stdout.strip() == digest([make(1) for make in VARIANTS.values()])


def test_what_cannot_be_digested_matches_nothing():
    for value in (Scaler(threading.Lock()), lambda x: eval("RATE")):
        assert digest(value) != digest(value)


def test_regressors_that_swap_names_are_refitted(tmp_path):
    X = noise("price", "heat", seed=1)
    wide = noise("a", "b").add(5 * X["heat"], axis=0)
    model, swapped = dq.Trend(1, discount=1) + dq.Regression("price", discount=1), X.set_axis(["heat", "price"], axis=1)
    panel(wide, tmp_path, model, X=X)
    resumed = panel(wide, tmp_path, model, X=swapped).smoothed()
    least_squares = np.polyval(np.polyfit(swapped["price"], wide["a"], 1), swapped["price"])
    np.testing.assert_allclose(resumed.query("unique_id == 'a'")["mean"], least_squares, atol=0.2)


@pytest.mark.filterwarnings("ignore:.*did not converge:dqlm_jax.FitWarning")  # fifty draws may or may not
def test_a_change_in_any_prior_is_refitted(tmp_path):
    def run(least_sd, out):
        model = dq.Trend(1, sd=dist.Pareto(least_sd, 20.0))
        return panel(noise("a"), out, model, method="gibbs", draws=50, warmup=50, chains=1)

    assert [run(0.01, tmp_path).reused for _ in range(2)] == [0, 1]
    pd.testing.assert_frame_equal(run(5.0, tmp_path).smoothed(), run(5.0, None).smoothed())


def test_a_function_is_refitted_when_what_it_reads_changes(tmp_path, monkeypatch):
    def run():
        result = panel(noise("a") + 5, tmp_path, model)
        return result.reused, result.summary()["log_evidence"][0]

    monkeypatch.setenv("OFFSET", "0")
    model = observed(lambda state, x: RATE * state[0] + float(os.getenv("OFFSET")))
    (_, first), again = run(), run()
    monkeypatch.setitem(globals(), "RATE", 2.0)
    second = run()
    monkeypatch.setenv("OFFSET", "5")
    third = run()
    assert again == (1, first) and second[0] == third[0] == 0 and first < second[1] < third[1]


def test_only_settings_of_the_machine_may_change(tmp_path):
    table = noise("a", "b").melt(var_name="site", value_name="y", ignore_index=False).reset_index()
    panel(table, tmp_path, id_column="site")
    assert panel(table, tmp_path, id_column="site", progress=False, device="cpu", batching="threads").reused == 2
    assert panel(table.rename(columns={"site": "shop"}), tmp_path, id_column="shop").reused == 0


@pytest.mark.parametrize("error", [OSError, MemoryError])
def test_a_function_that_met_a_passing_error_is_retried(tmp_path, error):
    def observe(state, x):
        if outage:
            raise error("a passing fault")
        return state[0]

    outage = []
    model = observed(observe)
    outage.append(True)
    with pytest.warns(dq.FitWarning, match="2 of 2 series failed.*a passing fault"):
        panel(noise("a", "b"), tmp_path, model)
    outage.clear()
    assert panel(noise("a", "b"), tmp_path, model).failures.empty


def test_only_faults_of_the_data_are_permanent(tmp_path, monkeypatch):
    def prepare(y, *rest, real=work.prepare):
        if y.name == "unlucky":
            raise RuntimeError("out of memory")
        return real(y, *rest)

    data = noise("good", "unlucky").assign(empty=np.nan)
    with monkeypatch.context() as patch, pytest.warns(dq.FitWarning, match="2 of 3 series failed"):
        patch.setattr(work, "prepare", prepare)
        panel(data, tmp_path, chunk_size=1)
    with pytest.warns(dq.FitWarning, match="1 of 3 series failed"):
        result = panel(data, tmp_path, chunk_size=1)
    assert result.reused == 2 and result.failures["unique_id"].tolist() == ["empty"]


def test_a_resumed_panel_warns_as_the_first_did(tmp_path):
    for reused in (0, 2):
        with pytest.warns(dq.FitWarning, match="2 fits did not converge"):
            assert dq.fit_panel(noise("a", "b"), LEVEL, quantiles=0.5, max_iterations=1, out=tmp_path).reused == reused


@pytest.mark.parametrize(
    ("format", "name", "reused"),
    [
        ("parquet", "smoothed/part-000001.parquet", 1),
        ("csv", "summary/part-000000.csv", 1),
        ("csv", "progress/000000.json", 1),
        ("zarr", "smoothed.zarr/mean/c/0/1", 1),
        ("zarr", "smoothed.zarr/mean/zarr.json", 2),
        ("zarr", "smoothed.zarr/time/c/0", 2),
    ],
)
def test_a_damaged_part_is_made_again(tmp_path, format, name, reused):
    def run():
        return panel(cube() if format == "zarr" else noise("a", "b"), tmp_path, format=format, chunk_size=1)

    run()
    whole = (path := tmp_path / name).read_bytes()
    for damage in (lambda: put(path, whole[:-9]), lambda: put(path, whole[:-9] + b"7" * 9), path.unlink):
        damage()
        assert run().reused == reused and path.read_bytes() == whole


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("labels", "zone"),
    [(["NA", "'=x", "a\rb", "", "1.50"], "Europe/Paris"), ([1, "1", 2.5, (1, 2), "-"], None), (range(5), "+05:30")],
)
def test_parts_read_back_as_they_were(tmp_path, format, labels, zone):
    data = noise(*"abcd").assign(e=np.nan).set_axis(pd.Index(labels, tupleize_cols=False), axis=1).tz_localize(zone)
    with pytest.warns(dq.FitWarning, match="1 of 5 series failed"):
        kept, written = (panel(data, out, format=format, horizon=60, chunk_size=3) for out in (None, tmp_path))
    for kind in ("smoothed", "forecast", "summary"):
        pd.testing.assert_frame_equal(getattr(written, kind)(), getattr(kept, kind)(), check_exact=True)
    pd.testing.assert_frame_equal(written.failures, kept.failures)


def test_a_result_never_gives_another_jobs_numbers(tmp_path):
    table, grid = panel(noise("a", "b"), tmp_path / "table"), panel(cube(), tmp_path / "cube")
    put(Path(tmp_path, "cube/smoothed.zarr/notes/zarr.json"))
    xr.testing.assert_identical(grid.smoothed(), panel(cube(), None).smoothed())
    unread = grid.smoothed()
    panel(noise("a", "b") + 1, tmp_path / "table")
    panel(cube() + 1, tmp_path / "cube")
    for read in (table.smoothed, grid.smoothed, unread.load):
        with pytest.raises(dq.InputError, match="changed or removed since this panel was fitted"):
            read()
