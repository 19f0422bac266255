"""Joint fits of 365 steps, for three quantiles: what 1,000 series cost, and how that grows with their number."""

from functools import partial

import numpy as np
import pandas as pd
from common import DEVICE, in_turns, peak_megabytes, typical

import dqlm_jax as dq


def _job(count, kind):
    rng = np.random.default_rng(0)
    sites, y = rng.uniform(0, 100, (count, 2)), rng.normal(0, 0.1, (365, 1)).cumsum(0) + rng.normal(size=(365, count))
    y += np.sin(sites[:, 0] / 20) + np.cos(sites[:, 1] / 25) if kind == "field" else rng.normal(0, 2, count)
    y += rng.normal(0, 0.05, y.shape).cumsum(0) * (kind == "walks")
    y = pd.DataFrame(rng.poisson(np.exp(y / 3)) if kind == "counts" else y, pd.date_range("2023", periods=365))
    if kind == "field":
        return partial(dq.fit_spatial, y, sites, device=DEVICE)
    options = {
        "walks": {"own": dq.Trend(1)},
        "groups": {"groups": {k: k // 10 for k in range(count)}},
        "threshold": {"target": "threshold"},
        "counts": {"likelihood": "poisson"},
    }
    return partial(dq.fit_hierarchy, y, **options.get(kind, {}), device=DEVICE)


def _case(kind):
    def case():
        few, many = _job(100, kind), _job(1000, kind)
        yield f"1,000 series, {kind}, cold", typical(many, 1), "Y"
        yield "its peak memory", peak_megabytes(), "MB"
        few()
        times = in_turns([few, many])
        yield "warm", times[1], "Y"
        yield "warm, over 100 series", times[1] / times[0], "times"

    case.__name__ = f"joint_{kind}"
    return case


def joint_growth():
    jobs = _job(300, "offsets"), _job(3000, "offsets")
    for job in jobs:
        job()
    few, many = in_turns(jobs)
    yield "3,000 series over 300, warm", many / few, "times"


CASES = (*map(_case, ("offsets", "walks", "groups", "threshold", "counts", "field")), joint_growth)
