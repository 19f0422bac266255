from dataclasses import replace

import jax
import numpy as np
import oracles
import pytest
from systems import T, make_case

from dqlm_jax.statespace.filter import filter_sites, forecast, signal_ahead
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import Sites, StateSpace


def test_forecast_holds_discount_noise_constant(x64):
    one = np.ones((1, 1))
    space = StateSpace(np.ones(1), one, 0 * one, np.zeros(1), one, discount=one / 0.93 - 1)
    last = filter_sites(space, Sites(np.ones(30), np.ones(30))).last
    variance = forecast(space, last, (50,)).trace.q
    np.testing.assert_allclose(variance, last.C[0, 0] * (1 + np.arange(1, 51) * (1 / 0.93 - 1)))


def test_signal_ahead_uses_only_earlier_data(x64):
    space, sites, (prior, H, y, V) = make_case("varying")
    mean, _, _ = oracles.condition(*prior, H, np.where(np.arange(T) > 14, np.nan, y), V)
    assert signal_ahead(filter_sites(space, sites), 4)[18] == pytest.approx(H[18] @ mean, abs=1e-9)


def test_padding_leaves_the_last_belief(x64):
    space, sites, _ = make_case("discount")
    cut = filter_sites(replace(space, F=space.F[:15]), jax.tree.map(lambda x: x[:15], sites)).last
    padded = filter_sites(replace(space, length=15), sites, (np.arange(T) < 15) & (sites.precision > 0)).last
    jax.tree.map(np.testing.assert_allclose, cut, padded)


def test_filter_loop_holds_nothing_that_splits_the_kernel(x64):
    space, sites, _ = make_case("discount")
    text = jax.jit(lambda s, x: smooth(filter_sites(s, x))).lower(space, sites).compile().as_text()
    assert "xla_cpu_small_call" in text
    assert " dot(" not in text and "custom-call" not in text


def test_a_long_series_runs_as_one_kernel(x64, tmp_path):
    """XLA may mark a loop as one kernel and yet run it an operation at a time. Only a profile tells."""
    steps, eye = 16_384, np.eye(8)
    arguments = StateSpace(eye[0], eye, eye, eye[0], eye), Sites(*np.ones((2, steps)))
    compiled = jax.jit(lambda *each: smooth(filter_sites(*each))).lower(*arguments).compile()
    with jax.profiler.trace(tmp_path):
        jax.block_until_ready(compiled(*arguments))
    planes = jax.profiler.ProfileData.from_file(str(next(tmp_path.rglob("*.xplane.pb")))).planes
    events = (event for plane in planes for line in plane.lines for event in line.events)
    assert 0 < sum("hlo_op" in dict(event.stats) for event in events) < steps
