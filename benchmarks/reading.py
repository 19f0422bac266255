"""Reading large files, against `pandas.read_csv` with dates, and refusing those that are too large."""

import gzip
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import RUNS

import dqlm_jax as dq

ROWS = 5_000_000


def _tables():
    """Each with how it is written, and what pandas is told."""
    rng, times = np.random.default_rng(0), pd.date_range("2010-01-01", periods=ROWS, freq="min", name="time")
    flow = pd.DataFrame({"flow": rng.gamma(4, 10, ROWS).round(2)}, times)
    yield "a time and a value", flow, {}, {}
    yield "five values of 17 digits", pd.DataFrame(rng.normal(size=(ROWS, 5)), times, list("abcde")), {}, {}
    days = pd.DatetimeIndex(np.tile(pd.date_range("2010-01-01", periods=5000), 1000), name="time")
    shops = np.repeat([f"shop {k}" for k in range(1000)], 5000)
    yield "1,000 daily series", pd.DataFrame({"shop": shops, "units": rng.poisson(30, ROWS)}, days), {}, {}
    yield "flags among the values", flow.astype(object).mask(rng.random((ROWS, 1)) < 0.01, "Ice"), {}, {}
    european = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    yield "day first, decimal commas, CRLF", flow, european | {"lineterminator": "\r\n"}, european


def _seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def large_files():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.csv"
        for name, table, written, told in _tables():
            table.to_csv(path, **written)
            ratios = [
                _seconds(dq.read_table, path) / _seconds(pd.read_csv, path, parse_dates=["time"], **told)
                for _ in range(RUNS)
            ]
            yield f"5,000,000 rows, {name}", statistics.median(ratios), "of pandas"


def too_large():
    """The peak is read from /proc, since a child's own count starts from its parent's."""
    script = (
        "import sys, dqlm_jax as dq\ntry: dq.read_table(sys.argv[1])\n"
        "except dq.InputError: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.csv.gz"
        path.write_bytes(gzip.compress(b"2020-01-01 00:00:00,12.25,0.5\n" * 1_000_000) * 300)
        start = time.perf_counter()
        peak = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True).stdout
        yield "Refusing a file that unpacks to 9 GB, the whole process", time.perf_counter() - start, "s"
        yield "Its peak memory", int(peak) / 1000, "MB"


CASES = [large_files, too_large]
