"""A batch against its problems one at a time, in plain NumPy or uncompiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from systems import everything, make_case

from dqlm_jax.base import devices
from dqlm_jax.base.devices import Gain, Placement
from dqlm_jax.base.lanes import Lanes, in_lanes
from dqlm_jax.base.replay import Replay, Value

FORMS = pytest.mark.parametrize("form", ["lanes", "vmap"])
ALWAYS = Gain(100.0, 100)


def tangle(x, A, shared, index):
    """Every kind of control flow inside a small loop, on what the problems share and what they do not."""

    def step(state, row):
        v, count = state
        v = lax.cond(v[0] > row, lambda: jnp.tanh(A @ v), lambda: v[::-1] * shared)
        v = lax.while_loop(lambda v: jnp.abs(v).max() > 0.5, lambda v: v / 2, v + row)
        v = lax.dynamic_update_index_in_dim(v, v[index] - jnp.sort(v)[1], count % 3, 0)
        v = lax.switch(count % 2, [lambda: jnp.outer(v, shared).reshape(-1)[::4], lambda: jnp.stack([v, -v]).max(0)])
        return (v, count + 1), (v.sum(), count)

    last, rows = lax.scan(step, (shared, 0), x, reverse=True)
    slope = jax.grad(lambda A: lax.scan(jax.checkpoint(lambda v, r: (jnp.sin(A @ v + r), None)), shared, x)[0].sum())
    return last, rows, slope(A), shared + 1


@FORMS
@given(st.integers(0, 10_000), st.sampled_from([5, 8]))
def test_any_program_gives_each_problem_its_own_result(form, seed, count):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=3)
    problems = [(rng.normal(size=7), rng.normal(size=(3, 3)), shared, k % 3) for k in range(count)]
    together, alone = (Placement(batching=each).batch(tangle, problems, ALWAYS) for each in (form, "threads"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), together, alone)


@FORMS
def test_the_core_in_a_batch(form):
    problems = [make_case(case, seed)[:2] for case in ("discount", "explicit") for seed in range(3)]
    together, alone = (Placement(batching=each).batch(everything, problems, ALWAYS) for each in (form, "threads"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), together, alone)
    assert not jax.config.jax_enable_x64


def test_lanes_are_the_last_axis_of_a_small_loop(x64):
    def walk(C, rows):
        return lax.scan(lambda C, x: (C + x * jnp.outer(C[0], C[1]), None), C, rows)[0]

    C, rows = np.random.default_rng(0).normal(size=(16, 3, 3)), np.full((16, 5), 0.1)
    (loop,) = (e for e in jax.make_jaxpr(lambda *x: in_lanes(walk, *x))(C, rows).eqns if e.primitive.name == "scan")
    assert [var.aval.shape for var in loop.outvars] == [(3, 3, 16)]
    np.testing.assert_allclose(in_lanes(walk, C, rows), jax.vmap(walk)(C, rows))


def halvings(x):
    return [lax.while_loop(lambda state: state[0] > 1, lambda state: (state[0] / 2, state[1] + 1), (x, 0))[1]]


@pytest.mark.parametrize("kind", [Lanes, Replay])
def test_a_batch_does_not_wait_for_a_slow_problem(kind, x64):
    steps = np.array([5, 4, 6, 900, 5, 6, 9, 4, 900])
    wanted = jnp.arange(len(steps)) < 8
    counts, finished = kind(wanted).results(halvings, [Value(jnp.asarray(2.0**steps), True)])
    assert finished.tolist() == [True] * 3 + [False] + [True] * 4 + [False]
    assert (counts[finished] == steps[finished]).all() and counts[3] == 10


@FORMS
@given(st.lists(st.integers(0, 30) | st.just(900), min_size=17, max_size=20))
def test_slow_problems_are_finished_afterwards(form, steps):
    found = Placement(batching=form).batch(halvings, [(2.0**k,) for k in steps], ALWAYS)
    assert [int(count) for (count,) in found] == steps


def calls_of(monkeypatch):
    calls, outputs = [], Placement._outputs
    monkeypatch.setattr(Placement, "_outputs", lambda self, call: calls.append(call) or outputs(self, call))
    return calls


def squared(A):
    return lax.scan(lambda A, _: (A * A, None), A, None, length=2)[0]


@pytest.mark.parametrize(("count", "states", "lanes"), [(4, 2, False), (31, 2, True), (31, 9, False)])
def test_lanes_are_used_where_they_are_quicker(monkeypatch, count, states, lanes):
    monkeypatch.setenv("DQLM_THREADS", "2")
    calls = calls_of(monkeypatch)
    found = Placement().batch(squared, [(np.full((states, states), k / 9),) for k in range(count)], Gain(2.0, 8))
    assert [len(call.members) for call in calls] in ([[15, 16], [16, 15]] if lanes else [[1] * count])
    np.testing.assert_allclose([each[0, 0] for each in found], (np.arange(count) / 9) ** 4)


@pytest.mark.parametrize(("form", "widest"), [("vmap", 4), ("lanes", 1)])
def test_a_batch_fits_the_memory_of_its_device(monkeypatch, form, widest):
    calls, problems = calls_of(monkeypatch), [(np.full(10_000, k, float),) for k in range(40)]
    monkeypatch.setattr(devices, "batch_bytes", lambda device: 7 * 2 * 80_000)
    found = Placement(batching=form).batch(jnp.negative, problems, ALWAYS)
    assert max(len(call.members) for call in calls) == widest and [each[0] for each in found] == [-k for k in range(40)]


def test_the_memory_for_a_batch_is_half_of_what_is_free():
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 10_000, "bytes_in_use": 2_000}

    assert devices.batch_bytes(Card()) == 4_000
