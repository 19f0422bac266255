"""The yardstick, and timing. Every figure is a ratio to the yardstick as timed in the same run."""

import os
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import dqlm_jax as dq

DEVICE, RUNS = os.environ.get("BENCHMARK_DEVICE") or None, int(os.environ.get("BENCHMARK_RUNS", 3))
"""`run.py` sets these from its flags."""
STEPS = 14_965
PAPER = {"discount": 1, "prior_mean": 0, "prior_cov": 100}
M0 = dq.Trend(2, **PAPER) + dq.Seasonal(365, harmonics=[1, 2, 4], **PAPER)


class Skipped(Exception):
    """Says what a case lacks."""


def best(function, repeats=5):
    """The least of several timings, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(functions, repeats=RUNS):
    """The median time of each in Y. A shared machine's speed drifts, so Y is timed just before and after each run."""
    ratios, before = [], yardstick()
    for function in list(functions) * repeats:
        time.sleep(0.3)  # for its BLAS threads to stop spinning
        seconds, after = best(function, 1), yardstick()
        ratios.append(2 * seconds / (before + after))
        before = after
    return np.median(np.reshape(ratios, (repeats, -1)), axis=0).tolist()


def typical(function, repeats=RUNS):
    return in_turns([function], repeats)[0]


def peak_megabytes(whose=resource.RUSAGE_SELF):
    return resource.getrusage(whose).ru_maxrss / 1024


def ivt(steps=STEPS):
    """The IVT series from the file named by `DQLM_IVT`. Without it, a simulated series of its length and shape."""
    if path := os.environ.get("DQLM_IVT"):
        y = pd.read_csv(Path(path), index_col="date", parse_dates=True)["ivt"]
        return y if steps == len(y) else pd.Series(np.resize(y.to_numpy(), steps))
    rng, season = np.random.default_rng(0), np.cos(2 * np.pi * np.arange(steps) / 365)
    noise = np.convolve(rng.normal(size=steps + 5), 0.55 ** np.arange(6), "valid")
    return pd.Series(np.exp(4.4 + 0.1 * season + (0.5 + 0.1 * season) * noise))


def m0_matrices():
    turns = [2 * np.pi * k / 365 for k in (1, 2, 4)]
    G = block_diag([[1, 1], [0, 1]], *([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in turns))
    return np.tile([1.0, 0.0], 4), G, np.random.default_rng(0).uniform(2000, 8000, STEPS)


def yardstick():
    """Y: one statsmodels smoothing pass over the IVT series with the eight states of M0, best of five."""
    from statsmodels.tsa.statespace import kalman_smoother as ks

    F, G, V = m0_matrices()
    smoother = ks.KalmanSmoother(1, 8, smoother_output=ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV)
    smoother.bind(ivt().to_numpy()[:, None].copy())
    smoother["design"], smoother["transition"], smoother["selection"] = F[None], G, np.eye(8)
    smoother["obs_cov"] = V[None, None]
    smoother.initialize_known(np.zeros(8), 100 * np.eye(8))
    return best(smoother.smooth)


def skewed_trend():
    """1,000 points of a linear trend with exAL errors: quantile 0.85, scale 1, skewness -2.5."""
    if path := os.environ.get("DQLM_SYNTHETIC"):
        return pd.read_csv(path)["y"]
    model = dq.Trend(2, variance=[[0.01, 0.001], [0.001, 0.001]])
    return dq.simulate(model, 1000, likelihood="exal", quantile=0.85, skewness=-2.5)["y"]
