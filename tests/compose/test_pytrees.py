"""Models as pytrees."""

import copy
import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from cases import Y, assert_same
from hypothesis import given
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.leaves import reflected_variance

MODEL = dq.Trend(2, sd=[1, 0]) + dq.Seasonal(12, 2, sd=3) + dq.Regression("x", discount=1, prior_mean=2)
AL = {"quantile": 0.8, "scale": 0.3}


def named(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def test_the_leaves_are_the_given_numbers_as_floats():
    leaves = named(MODEL)
    assert list(leaves) == [".components[0].sd", ".components[1].sd", ".components[2].prior_mean"]
    assert all(np.asarray(leaf).dtype == float for leaf in leaves.values())
    assert not jax.tree.leaves(dq.Trend(2, damping="tune", discount="tune") + dq.Holidays("US"))
    assert jax.jit(lambda part: part.sd.mean)(dq.Trend(1, sd=dist.Exponential(2.0))) == 0.5


@pytest.mark.parametrize(
    "filler", [object(), "adam", 0, 1, -1.0, np.ones((5, 7))], ids=lambda leaf: type(leaf).__name__
)
def test_anything_may_stand_for_a_leaf(filler):
    model = MODEL + dq.Transfer("x", 0.5, discount=0.9) + dq.Custom([1, 0], np.eye(2), variance=np.eye(2))
    other = jax.tree.map(lambda _: filler, model)
    for same in (other, copy.deepcopy(other), pickle.loads(pickle.dumps(other))):
        assert jax.tree.structure(same) == jax.tree.structure(model)
        assert hash(jax.tree.structure(same)) == hash(jax.tree.structure(model))
    assert all(leaf is filler for leaf in jax.tree.leaves(other))


def test_a_subclass_is_a_pytree_whatever_else_it_holds():
    @dataclass(frozen=True, eq=False, repr=False)
    class Own(Component):
        table: dict

        states = property(lambda self: ["value"])

    first, second, third = (Own({"a": [np.arange(k)]}, sd=2) for k in (3, 3, 4))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(third)
    assert jax.jit(lambda part: part.sd * len(part.table["a"][0]))(first) == 6


def test_optax_trains_a_model_that_a_fit_then_takes(tmp_path):
    start, optimiser = dq.Trend(1, sd=1) + dq.Seasonal(7, 1, variance=0.02), optax.adam(0.03)

    def step(carry, _):
        loss, gradient = jax.value_and_grad(dq.forecast_loss)(carry[0], Y, **AL, skip=10)
        updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), (loss, carry[0].components[1].variance)

    (model, _), (losses, variances) = jax.lax.scan(step, (start, optimiser.init(start)), length=60)
    assert variances.min() < 0 and losses[-1] < 0.9 * losses[0]
    level, season = (abs(float(leaf)) for leaf in jax.tree.leaves(model))
    fit, plain = (
        dq.fit(Y, each, quantiles=0.8, scale=0.3)
        for each in (model, dq.Trend(1, sd=level) + dq.Seasonal(7, 1, variance=season))
    )
    fit.save(tmp_path / "fit.nc")
    assert_same(dq.load(tmp_path / "fit.nc").smoothed(), plain.smoothed())


@given(st.floats(-3, 3).filter(lambda x: abs(x % 2 - 1) < 0.999), st.integers(0, 99))
def test_any_step_leaves_a_model_that_can_be_used(x, seed):
    rng = np.random.default_rng(seed)
    model = dq.Trend(2, damping=0.9, variance=np.eye(2), prior_cov=[1, 2]) + dq.Transfer("x", 0.5, discount=0.9)
    model += dq.Seasonal(4, 1, sd=np.eye(2))
    moved = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) if np.ndim(leaf) else x, model)
    trend, transfer, season = as_model(moved)
    assert trend.damping == transfer.decay == transfer.discount == pytest.approx(np.arccos(np.cos(np.pi * x)) / np.pi)
    assert np.linalg.eigvalsh(trend.variance).min() > -1e-12 and min(trend.prior_cov) >= 0
    given_sd = moved.components[2].sd
    np.testing.assert_allclose(np.array(season.sd) @ season.sd, given_sd @ given_sd.T, atol=1e-12)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(reflected_variance)(moved.components[0].variance), trend.variance, atol=1e-9)


def test_a_list_may_hold_tracers():
    def loss(sd):
        return dq.forecast_loss(dq.Trend(2, sd=[sd, 0.01]), Y, **AL)

    assert jax.jit(loss)(0.1) == pytest.approx(float(loss(0.1)), rel=1e-4)


def test_stacked_models_are_a_batch():
    models = [dq.Trend(2, sd=[0.1, 0.01]), dq.Trend(2, sd=[0.5, 0.0])]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)

    def loss(model):
        return dq.forecast_loss(model, Y, **AL)

    for found in (loss(stacked), jax.vmap(loss)(stacked)):
        np.testing.assert_allclose(found, [loss(model) for model in models], rtol=1e-4)
    for batch in (stacked, dq.Trend(1, sd=jnp.ones(3))):
        with pytest.raises(dq.InputError, match="batch of models"):
            dq.fit(Y, batch)
    with pytest.raises(dq.InputError, match="finite"):
        dq.fit(Y, jax.tree.map(lambda leaf: np.nan * leaf, models[0]))
