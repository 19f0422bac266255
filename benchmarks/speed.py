"""Our own speed. Each case runs in its own process, cold and then warm, and yields (label, value, unit) rows."""

import tempfile
import time

import numpy as np
import pandas as pd
from common import M0, STEPS, best, ivt, m0_matrices, peak_megabytes, skewed_trend

import dqlm_jax as dq


def cold_and_warm(label, function, repeats=5):
    yield f"{label}, cold", best(function, 1), "s"
    yield f"{label}, warm", best(function, repeats), "s"


def core():
    import jax

    from dqlm_jax.statespace.filter import filter_sites
    from dqlm_jax.statespace.smoother import smooth
    from dqlm_jax.statespace.space import Sites, StateSpace

    F, G, V = m0_matrices()
    space = StateSpace(F, G, np.zeros((8, 8)), np.zeros(8), 100 * np.eye(8), bands=(-1, 0, 1))
    run, sites = jax.jit(lambda space, sites: smooth(filter_sites(space, sites))), Sites(1 / V, ivt().to_numpy() / V)
    with jax.enable_x64(True):
        yield from cold_and_warm("filter and smoother on M0", lambda: jax.block_until_ready(run(space, sites)), 20)


def length():
    short, long = ivt().reset_index(drop=True), ivt(10 * STEPS)
    first = best(lambda: dq.fit(short, M0, quantiles=0.85, scale=15), 4)
    memory = peak_megabytes()
    yield "ten times the length, time", best(lambda: dq.fit(long, M0, quantiles=0.85, scale=15), 4) / first, "times"
    yield "ten times the length, peak memory", peak_megabytes() / memory, "times"


def automatic():
    y = ivt()
    yield from cold_and_warm("automatic fit of one IVT quantile", lambda: dq.fit(y, quantiles=0.85), 2)


def threshold():
    y = ivt()
    yield from cold_and_warm("automatic threshold of IVT", lambda: dq.fit(y, quantiles=0.85, target="threshold"))


def gibbs():
    y = skewed_trend()

    def run(draws, **options):
        return dq.fit(y, dq.Trend(2, discount=0.93), quantiles=0.85, method="gibbs", chains=1, draws=draws, **options)

    run(10, warmup=10)
    yield "AL Gibbs sweep, 1,000 points", best(lambda: run(4000, warmup=0), 3) / 4000, "s"
    run(10, likelihood="exal", warmup=10)
    from numpyro.diagnostics import effective_sample_size

    from dqlm_jax.model.keys import SKEWNESS
    from dqlm_jax.result.fit import solution_of

    def rate(seed):
        start = time.perf_counter()
        fit = run(5000, likelihood="exal", warmup=1000, seed=seed)
        elapsed = time.perf_counter() - start
        return effective_sample_size(solution_of(fit).posteriors[0].draws.scalars[SKEWNESS]) / elapsed

    yield "effective exAL skewness draws, median of nine seeds", np.median([*map(rate, range(9))]), "per s"


def long_gibbs():
    options = {"quantiles": 0.85, "likelihood": "exal", "method": "gibbs", "chains": 1, "warmup": 0, "draws": 2000}
    yield "2,000 exDQLM sweeps on M0, cold", best(lambda: dq.fit(ivt(), M0, **options), 1), "s"


def panel(count=2000):
    rng, steps = np.random.default_rng(0), 1000
    wide = pd.DataFrame(rng.standard_normal((steps, count), np.float32), pd.date_range("2020-01-01", periods=steps))
    wide += np.sin(2 * np.pi * np.arange(steps) / 7).astype(np.float32)[:, None]
    model = dq.Trend(1, sd=0.05) + dq.Seasonal(7, sd=0.01)
    with tempfile.TemporaryDirectory() as folder:
        elapsed = best(lambda: dq.fit_panel(wide, model, scale=0.5, out=folder), 1)
    yield f"panel of {count:,}, a series and quantile, cold", elapsed / count / 3, "s"
    yield f"panel of {count:,}, size of its input", wide.to_numpy().nbytes / 2**20, "MB"


def large_panel():
    yield from panel(20_000)


def changepoints():
    def run(seed=0):
        return dq.changepoints(dq.datasets.coal(), dq.Trend(1, discount=0.8), likelihood="poisson", seed=seed)

    yield from cold_and_warm("change points of the coal series", run, 2)
    yield (
        "its largest gap in probability between seeds",
        np.ptp([run(seed).probability for seed in range(4)], axis=0).max(),
        "",
    )


CASES = [core, length, automatic, threshold, gibbs, long_gibbs, panel, large_panel, changepoints]
