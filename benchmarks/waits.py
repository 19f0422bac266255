"""What users wait for: whole jobs, most of them as processes of their own. Each figure is a median of several runs."""

import itertools
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from common import DEVICE, M0, RUNS, Skipped, best, in_turns, ivt, peak_megabytes, typical

import dqlm_jax as dq

DECILES = np.arange(1, 10) / 10
_READ = """
import sys, pandas as pd
table = pd.read_csv(sys.argv[1], dtype={"unique_id": str})
if table["ds"].dtype.kind == "O":
    table["ds"] = pd.to_datetime(table["ds"])
horizon = int(sys.argv[2])
table = table[table.groupby("unique_id").cumcount(ascending=False) >= horizon]
"""
_OURS = f"""
import dqlm_jax as dq
panel = dq.fit_panel(table, quantiles={DECILES.tolist()}, horizon=horizon, device={DEVICE!r})
assert panel.failures.empty and panel.forecast()["mean"].notna().all()
"""
_AUTO_ETS = """
import os
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
frequency = "MS" if table["ds"].dtype.kind == "M" else 1
cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
StatsForecast([AutoETS(12)], frequency, n_jobs=cores).forecast(horizon, table, level=[20, 40, 60, 80])
"""
_DAYS = f"""
import sys, numpy as np, pandas as pd, dqlm_jax as dq
rng, t = np.random.default_rng(int(sys.argv[1])), np.arange(1500)
noise = np.convolve(rng.normal(size=1505), 0.6 ** np.arange(6), "valid")
y = 20 + 0.05 * rng.normal(size=1500).cumsum() + 5 * np.cos(2 * np.pi * t / 365.25) + 2 * (t % 7 > 4) + noise
dq.fit(pd.Series(y, pd.date_range("2020-01-01", periods=1500)), device={DEVICE!r}).forecast(30)
"""


def process(*arguments, cache):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | {"DQLM_CACHE": str(cache)}, capture_output=True, text=True)
    assert not done.returncode, done.stderr


def uncached(*arguments):
    with tempfile.TemporaryDirectory() as empty:
        process(*arguments, cache=empty)


def task(name):
    if not (folder := os.environ.get("DQLM_TASKS")):
        raise Skipped("DQLM_TASKS does not name the folder of forecast tasks")
    return Path(folder) / f"{name}.csv.gz"


def quantiles():
    fit = partial(dq.fit, ivt(), M0, scale=15, device=DEVICE)
    for method, likelihood in (("ep", "al"), ("isvb", "exal")):
        job = partial(fit, quantiles=0.85, method=method, likelihood=likelihood)
        yield f"one quantile of M0 by {method.upper()}, cold", typical(job, 1), "Y"
        yield f"one quantile of M0 by {method.upper()}, warm", typical(job, 3 * RUNS), "Y"
    (job := partial(fit, quantiles=np.arange(1, 20) / 20))()
    yield "19 quantiles of M0 by EP, warm", typical(job, 3 * RUNS), "Y"


def monthly():
    import statsforecast  # noqa: F401

    jobs = [partial(uncached, "-c", _READ + job, task("m3_monthly"), 18) for job in (_OURS, _AUTO_ETS)]
    pairs = [[best(job, 1) for job in jobs] for _ in range(RUNS)]
    yield "m3_monthly, a new process with an empty cache", median(ours for ours, _ in pairs), "s"
    yield "the same by AutoETS", median(theirs for _, theirs in pairs), "s"
    yield "ours over AutoETS", median(ours / theirs for ours, theirs in pairs), "times"


def hourly():
    job = partial(uncached, "-c", _READ + _OURS, task("m4_hourly"), 48)
    yield "m4_hourly, a new process with an empty cache", typical(job), "Y"


def year_of_hours():
    rng, t = np.random.default_rng(0), np.arange(8760 + 24)
    time_index = pd.date_range("2023-01-01", periods=len(t), freq="h")
    smooth = [np.convolve(rng.normal(size=len(t) + 47), 0.9 ** np.arange(48), "valid") for _ in range(3)]
    X = pd.DataFrame({"heat": smooth[0] + 3 * np.sin(2 * np.pi * t / 24), "wind": smooth[1]}, time_index)
    day = np.exp(np.sin(2 * np.pi * t / 24)) * np.where(t // 24 % 7 > 4, 3, 6)
    y = (50 + day + X["heat"] - 0.5 * X["wind"] + smooth[2]).rename("load")

    def job():
        dq.fit(y[:-24], X=X[:-24], quantiles=DECILES, device=DEVICE).forecast(24, X[-24:])

    yield "a year of hours with two regressors, cold", typical(job, 1), "Y"
    yield "a year of hours with two regressors, warm", typical(job), "Y"


def first_forecast():
    yield "import, fit and forecast 1,500 days, the first process", typical(lambda: uncached("-c", _DAYS, 0)), "Y"
    with tempfile.TemporaryDirectory() as cache:
        seeds = itertools.count()
        process("-c", _DAYS, next(seeds), cache=cache)
        jobs = lambda: process("-c", _DAYS, next(seeds), cache=cache), partial(uncached, "-c", "import jax, pandas")
        later, bare = in_turns(jobs, 3 * RUNS)
    yield "the same in a later process, on another series", later, "Y"
    yield "of which importing JAX and pandas, and leaving", bare, "Y"


def command():
    yield "dqlm --help", typical(lambda: process("-m", "dqlm_jax", "--help", cache="off")), "Y"
    with tempfile.TemporaryDirectory() as folder:
        arguments = ("fit", dq.datasets.path("seattle"), "--column", "temp_max", "--out", f"{folder}/out")
        job = partial(process, "-m", "dqlm_jax", *arguments, cache=f"{folder}/cache")
        yield "dqlm fit with its report, the first run", typical(job, 1), "Y"
        yield "dqlm fit with its report, a later run", typical(job, 3 * RUNS), "Y"


def many_models(count=300):
    rng, options = np.random.default_rng(0), {"target": "forecast", "device": DEVICE}
    for index in range(count):
        order, harmonics, columns, lags = 1 + index % 2, index // 2 % 6, index // 12 % 5, index // 60 % 5
        X = pd.DataFrame(rng.normal(size=(200, columns)), columns=[f"x{k}" for k in range(columns)])
        parts = [dq.Seasonal(24, harmonics, sd=0.01)] if harmonics else []
        parts += [dq.Regression(list(X), sd=0.01)] if columns else []
        parts += [dq.Autoregressive(lags, coefficients=[0.5 / lags] * lags, sd=0.1)] if lags else []
        model = sum(parts, dq.Trend(order, sd=0.05))
        for method in ("ep", "filter"):
            dq.fit(rng.normal(size=200), model, X=X if columns else None, quantiles=0.9, method=method, **options)
    yield f"{count} different models in one process, peak memory", peak_megabytes(), "MB"


def _short_series(count):
    rng, steps = np.random.default_rng(0), 36
    y = 100 + rng.standard_normal((count, steps), np.float32).cumsum(1)
    times = np.tile(pd.date_range("2020-01-01", periods=steps, freq="MS"), count)
    table = pd.DataFrame({"unique_id": np.arange(count).repeat(steps), "ds": times, "y": y.ravel()}, copy=False)
    with tempfile.TemporaryDirectory() as folder:
        cost = typical(lambda: dq.fit_panel(table, horizon=6, out=folder, device=DEVICE), 1)
    yield f"{count:,} short series with out=, a series", cost / count, "Y"
    yield "its table", table.memory_usage().sum() / 2**20, "MB"
    yield "a helper's peak memory", peak_megabytes(resource.RUSAGE_CHILDREN), "MB"


def short_series():
    yield from _short_series(10_000)


def many_short_series():
    yield from _short_series(100_000)


CASES = [
    quantiles,
    monthly,
    hourly,
    year_of_hours,
    first_forecast,
    command,
    many_models,
    short_series,
    many_short_series,
]
