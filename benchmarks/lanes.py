"""What the vector lanes gain, and how near the filter comes to the processor's peak. All is on one core."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
from common import best, ivt, m0_matrices

import dqlm_jax as dq
from dqlm_jax.base.devices import ONE_PASS, Placement
from dqlm_jax.base.lanes import WIDTH
from dqlm_jax.base.threads import limited_to, using_cores
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.space import Sites, StateSpace

FORMS = ("threads", "lanes")
_PRODUCT = """
import timeit, numpy as np
A = np.ones((1500, 1500))
print(2 * 1500**3 / min(timeit.repeat(lambda: A @ A, number=1, repeat=8)))
"""


def _last_mean(space, sites):
    return filter_sites(space, sites).last.m


def peak():
    """A step with three bands takes 12 p² operations for G C G', 6 p² for the rest of C, and 12 p for the mean."""
    most = float(subprocess.check_output([sys.executable, "-c", _PRODUCT], env=os.environ | limited_to(1)))
    yield "a large matrix product by BLAS", most / 1e9, "GFLOP/s"
    F, G, V = m0_matrices()
    space = StateSpace(F, G, 1e-4 * np.eye(8), np.zeros(8), 100 * np.eye(8), bands=(-1, 0, 1))
    problems = [(space, Sites(1 / (V + k), ivt().to_numpy() / V)) for k in range(WIDTH)]
    for form in FORMS:
        with using_cores(1):
            each = best(lambda form=form: Placement(batching=form).batch(_last_mean, problems, ONE_PASS), 9)
        step = each / WIDTH / len(V)
        yield f"the filter of 8 states, {form}: a step", step * 1e9, "ns"
        yield "its share of that rate", 100 * (18 * 8**2 + 12 * 8) / step / most, "%"


def lanes():
    """Each kernel is timed on the very batch that a fit gives it."""
    y, quantiles, batch, gains = ivt().to_numpy()[:500], np.linspace(0.1, 0.9, WIDTH), Placement.batch, {}

    def timed(self, function, problems, *more, **settings):
        if len(problems) == WIDTH and function.__name__ not in gains:
            forms = [replace(self, batching=form) for form in FORMS]
            times = [
                [best(lambda x=x: batch(x, function, problems, *more, **settings), 1) for x in forms] for _ in range(6)
            ]
            gains[function.__name__] = float(np.median([alone / together for alone, together in times[1:]]))
        return batch(replace(self, batching="threads"), function, problems, *more, **settings)

    Placement.batch = timed
    for states in (2, 8):
        gains.clear()

        def fit(sd, quantiles=quantiles, harmonics=states // 2 - 1, **options):
            model = sum([dq.Seasonal(30, harmonics, sd=sd)] if harmonics else [], dq.Trend(2, sd=sd))
            with using_cores(1):
                dq.fit(y, model, quantiles=quantiles, target="forecast", **options)

        fit(None, method="filter", scale=15)
        fit(0.1)
        fit(0.1, method="isvb", likelihood="exal", scale=15)
        fit(0.1, quantiles[::4], method="gibbs", scale=15, warmup=30, draws=10)
        yield from (
            (f"{name.strip('_')}, {states} states: lanes over single calls", x, "times") for name, x in gains.items()
        )


CASES = [peak, lanes]
