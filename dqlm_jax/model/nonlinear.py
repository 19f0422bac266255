"""Nonlinear components, and their linearisation by autodiff (Migon et al., section 1.4)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.base.linalg import matvec
from dqlm_jax.base.trees import library
from dqlm_jax.model.columns import ColumnNames, column_names
from dqlm_jax.model.component import Bend, Columns, Component, Start
from dqlm_jax.model.values import as_array
from dqlm_jax.statespace.space import Belief, Step


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinear(Component):
    """Your own evolution and observation functions, written with `jax.numpy`.

    It is linearised about `prior_mean`, which sets the number of states. That and `prior_cov` are required.

    Args:
        evolve: Takes `(state, x)`, and returns the next state.
        observe: Takes `(state, x)`, and returns a number in the data's units.
        columns: Those of `X` whose values at that time are `x`.

    Examples:
        >>> import jax.numpy as jnp
        >>> start = {"prior_mean": [7.0], "prior_cov": 1.0}
        >>> dq.Nonlinear(lambda state, x: state, lambda state, x: jnp.exp(state[0]), sd=0.05, **start).size
        1
    """

    evolve: Callable[[Array, Array], Array]
    observe: Callable[[Array, Array], Array]
    columns: ColumnNames | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.prior_mean is None or self.prior_cov is None:
            raise InputError("Nonlinear needs prior_mean and prior_cov: it is linearised about that guess.")
        self._set(prior_mean=as_array("prior_mean", self.prior_mean).reshape(-1))
        super().__post_init__()
        state, x = jnp.zeros(self.size), jnp.zeros(len(self.inputs))
        try:
            shapes = jax.eval_shape(self.evolve, state, x).shape, jax.eval_shape(self.observe, state, x).shape
        except (TypeError, AttributeError, IndexError) as error:
            raise InputError(f"Nonlinear takes two JAX functions of (state, x) that return arrays: {error}") from error
        if shapes != (state.shape, ()):
            raise InputError(f"evolve must return shape {state.shape} and observe a number; got shapes {shapes}.")

    def with_functions(
        self, evolve: Callable[[Array, Array], Array], observe: Callable[[Array, Array], Array]
    ) -> Nonlinear:
        """A copy with functions that stand for its own, and so are not traced and checked again."""
        other: Nonlinear = copy.copy(self)
        other._set(evolve=evolve, observe=observe)
        return other

    @property
    def states(self) -> list[str]:
        return [f"state_{k}" for k in range(0 if self.prior_mean is None else np.shape(self.prior_mean)[-1])]

    @property
    def inputs(self) -> tuple[str, ...]:
        return () if self.columns is None else column_names("Nonlinear", self.columns)

    @property
    def accumulates(self) -> bool:
        return True

    @property
    def bend(self) -> Bend:
        return Bend(self.evolve, self.observe)

    def in_data_units(self) -> np.ndarray:
        return np.zeros(self.size, bool)

    def typical(self, columns: Columns) -> np.ndarray:
        cov = np.full(self.size, np.nan) if self.prior_cov is None else as_array("prior_cov", self.prior_cov)
        xp = library(cov)
        sds: np.ndarray = xp.sqrt(xp.diag(cov) if cov.ndim == 2 else xp.broadcast_to(cov, self.size))
        return sds


def _grow(state: Array, x: Array) -> Array:
    return jnp.stack([state[0] + state[1], state[1] * state[2], state[2]])


_LEAST_VALUES = 5
"""A curve has three parameters, and its noise needs two values more."""
_LOG_RATES = np.concatenate([-np.geomspace(0.05, 30, 60), np.geomspace(0.05, 5, 20)])
"""The log rates that are tried, over the whole series: from long levelled off to still taking off."""
_SIZE_DOUBT, _RANGE_DOUBT = 0.3, 0.2
"""Prior sds as a share of a state's size, or of its range: narrow enough for the linearisation to hold."""
_LEAST_DOUBT = 1e-9
"""As a share of the level, so that constant data still give it a prior."""
_CURVES = {
    "gompertz": (np.log, lambda state, x: jnp.exp(state[0])),
    "logistic": (np.reciprocal, lambda state, x: 1 / state[0]),
    "exponential": (np.positive, lambda state, x: state[0]),
}


@dataclass(frozen=True, eq=False, repr=False)
class Growth(Component):
    """A growth curve that levels off (Migon et al., Example 1.4).

    The states are a level, its increment and the rate by which the increment is multiplied at each step. The default
    prior comes from a least-squares fit of the curve.

    Args:
        curve: The signal is `exp(level)` for "gompertz", `1 / level` for "logistic", and the level itself for
            "exponential" (the modified exponential).

    Examples:
        >>> dq.Growth("logistic", discount=0.98).states
        ['level', 'increment', 'rate']
    """

    curve: str = "gompertz"

    def __post_init__(self) -> None:
        choice("growth curve", self.curve, _CURVES)
        super().__post_init__()

    @property
    def states(self) -> list[str]:
        return ["level", "increment", "rate"]

    @property
    def bend(self) -> Bend:
        return Bend(_grow, _CURVES[self.curve][1])

    def in_data_units(self) -> np.ndarray:
        return np.zeros(3, bool)

    def groups(self) -> np.ndarray:
        return np.array([0, -1, -1])

    typical = Nonlinear.typical

    def started(self, start: Start) -> tuple[Growth, Values]:
        """With any missing prior taken from the data."""
        if self.prior_mean is not None and self.prior_cov is not None:
            return self, start.rest
        y = start.y
        usable = np.isfinite(y) & ((y > 0) | (self.curve == "exponential"))
        if usable.sum() < _LEAST_VALUES:
            raise InputError(
                f"A {self.curve} curve needs at least {_LEAST_VALUES} positive values, or prior_mean and prior_cov."
            )
        t, z = np.flatnonzero(usable) + 1.0, _CURVES[self.curve][0](y[usable])
        weight = {"gompertz": y[usable], "logistic": y[usable] ** 2}.get(self.curve, np.ones_like(z)) ** 0.5
        fits = []
        for rate in np.exp(_LOG_RATES / t[-1]):
            design = np.stack([np.ones_like(t), (1 - rate**t) / (1 - rate)], axis=1)
            line = np.linalg.lstsq(design * weight[:, None], z * weight)[0]
            fits.append((np.sum((weight * (z - design @ line)) ** 2), rate, *line))
        _, rate, level, increment = min(fits)
        spread = (
            _SIZE_DOUBT * abs(level)
            if self.curve == "logistic"
            else _RANGE_DOUBT * np.std(z) + _LEAST_DOUBT * abs(level)
        )
        sds = np.array([spread, _SIZE_DOUBT * abs(increment), _RANGE_DOUBT * abs(1 - rate)])
        mean = [level, increment, rate] if self.prior_mean is None else self.prior_mean
        return replace(
            self, prior_mean=mean, prior_cov=sds**2 if self.prior_cov is None else self.prior_cov
        ), start.rest


class Bends(NamedTuple):
    """The hooks by which the core filter linearises a model. `spread` is the unit of the signal."""

    blocks: tuple[tuple[int, int, Bend | None], ...]

    def parts(self, state: Array, F: Array, spread: Real, inputs: tuple[Array, ...]) -> Array:
        """Each component's contribution to the signal."""
        values = jnp.stack(
            [
                bend.observe(state[start:stop], x) / spread if bend and bend.observe else (F * state)[start:stop].sum()
                for (start, stop, bend), x in zip(self.blocks, inputs, strict=True)
            ]
        )
        multiplies = np.array([bool(bend and bend.multiplies) for _, _, bend in self.blocks])
        return jnp.where(multiplies, values * jnp.where(multiplies, 0, values).sum(), values)

    def evolve(self, step: Step, m: Array, spread: Real, inputs: tuple[Array, ...]) -> Step:
        def advance(state: Array) -> Array:
            linear = matvec(step.G, state)
            return jnp.concatenate(
                [
                    bend.evolve(state[start:stop], x) if bend and bend.evolve else linear[start:stop]
                    for (start, stop, bend), x in zip(self.blocks, inputs, strict=True)
                ]
            )

        G = jax.jacfwd(advance)(m)
        return step._replace(G=G, drift=advance(m) - matvec(G, m) + (0 if step.drift is None else step.drift))

    def observe(self, step: Step, belief: Belief, spread: Real, inputs: tuple[Array, ...]) -> Step:
        value, F = jax.value_and_grad(lambda state: self.parts(state, step.F, spread, inputs).sum())(belief.m)
        offset = value - (F * belief.m).sum()
        return step._replace(F=F, offset=offset if step.offset is None else offset + step.offset)
