"""Tie a `Nonlinear` component's functions to what they compute now."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import jax
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.devices import Placement
from dqlm_jax.model.component import Component
from dqlm_jax.model.nonlinear import Nonlinear
from dqlm_jax.model.sums import Model
from dqlm_jax.panel.digest import digest

Function = Callable[[Array, Array], Array]


@runtime_checkable
class _Named(Protocol):
    __name__: str


@dataclass(frozen=True)
class _Pinned:
    """Compiled kernels are looked up by function, and would outlive a change to a global that the function reads."""

    function: Function = field(compare=False)
    digest: str

    @property
    def __name__(self) -> str:
        return self.function.__name__ if isinstance(self.function, _Named) else type(self.function).__name__

    def __call__(self, state: Array, x: Array) -> Array:
        return self.function(state, x)


def _pin(function: Function, part: Nonlinear, placement: Placement) -> _Pinned:
    """The traced program holds what no walk over the code can see, such as a number read from a file."""
    try:
        with placement.scope():
            arguments = (np.zeros(size, placement.dtype) for size in (part.size, len(part.inputs)))
            program: object = jax.jit(lambda state, x: function(state, x)).lower(*arguments).as_text()
    except Exception as error:
        program = error.__traceback__  # which has no digest; the fit reports the error, series by series
    return _Pinned(function, digest(function, program))


def pinned(model: Model, placement: Placement) -> Model:
    def pin(part: Component) -> Component:
        if isinstance(part, Nonlinear):
            return part.with_functions(_pin(part.evolve, part, placement), _pin(part.observe, part, placement))
        return part

    return Model(tuple(map(pin, model)))
