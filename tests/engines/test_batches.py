"""A problem's result is the same alone and in any batch, and every batched kernel lowers for a GPU."""

import re
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import walk

import dqlm_jax as dq
from dqlm_jax.base import devices
from dqlm_jax.base.kernels import Program
from dqlm_jax.engines.registry import ENGINES

GIVEN, OPEN = dq.Trend(2, sd=0.1) + dq.Seasonal(7, 2, sd=0.02), dq.Trend(1)
QUANTILES, CHAINS = {"quantiles": [0.2, 0.8]}, {"draws": 10, "warmup": 10, "chains": 2}
JOBS = {
    "ep": (GIVEN, QUANTILES),
    "ep, skewed": (dq.Trend(1, sd=0.1), {"likelihood": "exal", "quantiles": 0.8}),
    "isvb": (dq.Trend(1, discount=0.95), {"likelihood": "exal", "scale": 0.4, **QUANTILES}),
    "filter": (OPEN, {"scale": 0.4, "monitor": True, **QUANTILES}),
    "gibbs": (dq.Trend(1, sd=0.1), QUANTILES | CHAINS),
    "nuts": (dq.Trend(1, sd=dist.HalfNormal(0.3)), {"likelihood": "normal", **CHAINS}),
    "bayes_linear": (dq.Trend(1, discount=0.9), QUANTILES),
    "multiprocess": (dq.Trend(1, sd=0.1), {"likelihood": "normal", "scale": 1}),
    "particle": (dq.Trend(1, sd=0.1), {"likelihood": "normal", "scale": 1, "particles": 100}),
    "bank": (None, QUANTILES),
}
SERIES = {f"s{k}": walk(60 + 9 * k, seed=k) for k in range(5)}
SERIES["s1"] = SERIES["s1"].mask(np.arange(69) % 5 == 2)


def panel(name, series, form):
    model, options = JOBS[name]
    table = pd.concat([pd.DataFrame({"unique_id": key, "ds": y.index, "y": y.values}) for key, y in series.items()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dq.FitWarning)
        return dq.fit_panel(table, model, method=name.split(",")[0], target="forecast", batching=form, **options)


def assert_alike(together, alone):
    """Iterations stop within a thousandth of a posterior sd."""
    together = together[together["unique_id"].isin(alone["unique_id"])].reset_index(drop=True)
    assert len(together) == len(alone) > 0
    for column in ("mean", "sd"):
        assert (np.abs(together[column] - alone[column]) < 2e-3 * alone["sd"]).all()


def test_every_engine_is_tried():
    assert set(ENGINES) <= set(JOBS)


@pytest.mark.parametrize("name", ["ep", "isvb", "filter", "gibbs", "bayes_linear", "multiprocess"])
def test_lanes_give_each_series_its_own_result_beside_bad_ones(name):
    y = SERIES["s0"]
    bad = {"constant": 0 * y + 1, "wild": y.mask(y == y.max(), 1e150), "ties": y.round().clip(10, 11)}
    assert_alike(panel(name, bad | SERIES, "lanes").smoothed(), panel(name, SERIES, "threads").smoothed())


@pytest.mark.parametrize("name", JOBS)
def test_batched_kernels_agree_and_lower_for_cuda(name, monkeypatch):
    recipes, find = set(), devices.kernel_for
    with monkeypatch.context() as patch:
        patch.setattr(devices, "kernel_for", lambda recipe: recipes.add(recipe) or find(recipe))
        together = panel(name, dict(list(SERIES.items())[:2]), "vmap")
    assert together.failures.empty and any(recipe.batch and recipe.batch.width > 1 for recipe in recipes)
    if name in ("ep", "isvb", "filter", "gibbs", "bank"):
        assert_alike(together.smoothed(), panel(name, {"s1": SERIES["s1"]}, "threads").smoothed())
    for program in map(Program, recipes):
        with jax.enable_x64(True):
            text = jax.export.export(program.jitted(), platforms=["cuda"])(*program.inputs()).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|infeed|outfeed)", text)
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
