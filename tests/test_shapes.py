from __future__ import annotations

import inspect
import pickle
import subprocess
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import jax
import numpy as np
import pytest
import shapes
from shapes import ShapeError

from dqlm_jax.base.linalg import matvec
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.sampler import simulate
from dqlm_jax.statespace.space import Belief, Sites, StateSpace, Transition, initial

if TYPE_CHECKING:
    import pandas as pd
    from jaxtyping import Float

SPACE = StateSpace(np.ones((5, 2)), np.eye(2), np.eye(2), np.zeros(2), np.eye(2))
SITES = Sites(np.ones(5), np.ones(5))


def belief(*shape):
    square = np.zeros((*shape, shape[-1]))
    return Belief(np.zeros(shape), square, square, np.zeros(shape[:-1], bool))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filter_sites(SPACE, Sites(np.ones(4), np.ones(4))), "sites.precision .* dimension T is 4"),
        (lambda: filter_sites(replace(SPACE, m0=np.zeros(1)), SITES), "space.m0 .* dimension p is 1"),
        (lambda: filter_sites(SPACE, SITES, start=belief(3)), "start.m .* dimension p is 3"),
        (lambda: filter_sites(SPACE, SITES, np.ones(5)), "observed is not Bool"),
        (lambda: simulate(SPACE, np.zeros((5, 2))), r"T\+1=6"),
        (lambda: Transition(None).sandwich(np.eye(2), np.eye(3)), "sandwich: C"),
        # Broadcasting would let this one pass.
        (lambda: jax.jit(matvec)(np.eye(2), np.ones(1)), "dimension j is 1"),
    ],
)
def test_a_wrong_shape_is_caught(call, message):
    with pytest.raises(ShapeError, match=message):
        call()


def test_results_are_checked_with_the_arguments():
    @shapes.instrument
    def head(x: Float[np.ndarray, " n"], stop: int, _: pd.Series | None = None) -> tuple[int, Float[np.ndarray, " n"]]:
        return stop, x[:stop]

    head(np.ones(3), 3)
    with pytest.raises(ShapeError, match=r"return\[1\]"):
        head(np.ones(3), stop=2)


def test_a_record_has_its_own_batch_and_may_have_its_own_axes():
    @shapes.instrument
    def combine(many: Belief, one: Belief, wider: Annotated[Belief, "own axes"]) -> list[Belief]:
        return [one, wider]

    combine(belief(4, 2), belief(2), belief(3))
    with pytest.raises(ShapeError, match=r"wider\.C"):
        combine(belief(4, 2), belief(2), belief(3)._replace(C=np.eye(2)))
    with pytest.raises(ShapeError, match=r"many\.hold"):
        combine(belief(4, 2)._replace(hold=np.False_), belief(2), belief(3))


def test_a_shape_that_cannot_be_resolved_is_an_error():
    def misspelt(x: Float[np.ndaray, " n"]) -> None: ...

    with pytest.raises(ShapeError, match="cannot resolve"):
        shapes.instrument(misspelt)


def test_custom_derivatives_keep_working():
    @jax.custom_jvp
    def double(x: Float[jax.Array, ""]) -> Float[jax.Array, ""]:
        return 2 * x

    double.defjvp(lambda primals, tangents: (double(*primals), 3 * tangents[0]))
    shapes.instrument(double.fun)
    assert jax.grad(double)(1.0) == 3
    with pytest.raises(ShapeError):
        double(np.ones(2))


def test_checked_functions_are_many_and_keep_their_names():
    ours = {name: function for name, function in shapes.CHECKED.items() if name.startswith("dqlm_jax.")}
    assert len(ours) > 70
    assert {name.split(".")[1] for name in ours} >= {"base", "statespace", "particle", "changepoint"}
    assert pickle.loads(pickle.dumps(filter_sites)) is filter_sites
    assert list(inspect.signature(filter_sites).parameters)[:2] == ["space", "sites"]
    assert "@jit_initial" in jax.jit(initial).lower(SPACE).as_text()


def test_the_package_does_not_import_jaxtyping():
    modules = ", ".join({function.__module__ for function in shapes.CHECKED.values()} - {__name__})
    code = f"import sys, {modules}; assert 'jaxtyping' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=shapes.PACKAGE.parent)
