"""An observation law with its parameters: what the filter needs of it, in JAX, and what results do, in NumPy."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import given_fields
from dqlm_jax.model.keys import Key
from dqlm_jax.statespace.assimilate import Law, Learned

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint


class Switches(NamedTuple):
    """Regimes, of which one holds at each time, whatever came before."""

    chance: Array
    noise: Array
    """Multiplies the variance of the error."""
    jump: Array
    """The variance that each adds to each state, shape (regime, state)."""


class ObservationLaw(Law):
    """Subclasses are pytrees, and their fields are their saved form. Units are standardised."""

    shown: ClassVar[tuple[str, ...]] = ()
    """The fields that tables list. Tuning and samplers move those that the family calls `unknown`."""
    alarm_threshold: ClassVar[float] = 0.135
    """The Bayes factor at which a monitor signals: `exp(-2)`, as West and Harrison advise."""

    @property
    def saved_as(self) -> str:
        return type(self).__name__.lower()

    def parameters(self) -> dict[Key, Real]:
        values = given_fields(self)
        return {Key("", name): _real(values[name]) for name in self.shown if name in values}

    def with_parameters(self, values: dict[Key, Array]) -> Self:
        """Those of `values` that are not its own are passed over."""
        return replace(self, **{key.name: values[key] for key in self.parameters() if key in values})

    @abstractmethod
    def draw(self, rng: np.random.Generator, x: Values, size: Values, placement: Placement) -> Values:
        """An observation for each value `x` of the signal."""

    def sample(self, key: Array, signal: Array, size: Array) -> Array:
        """The same in JAX."""
        raise InputError(f"The {self.saved_as} law cannot be sampled in JAX.")

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        """The values that it can take, out of NumPyro's module of `constraints`, which is slow to import."""
        return constraints.real

    def for_propagation(self) -> Law:
        """The law that EP iterates on, whose `tilt` is exact under a normal prior."""
        return self

    @property
    def switches(self) -> Switches | None:
        return None

    def noise_factors(self, u: Values) -> Values:
        """If the error is normal given a random factor on its variance, that factor's quantiles."""
        return np.ones_like(u)

    def recalled(self, learned: Learned, seen: Mask) -> Learned:
        """If it learns a variance: that at each time given all the data, from that just after each time."""
        return learned

    def variance_after(self, y: Values, f: Values, q: Values, size: Values) -> Values:
        """The signal's variance once `y` is seen, if that leaves the signal skewed."""
        return q

    def far_out(self, y: Values, f: Values, q: Values, size: Values, chance: float) -> np.ndarray:
        """The indices of values that the filter follows too slowly, as they lie in a tail of under that `chance`."""
        return np.zeros(0, int)


def _real(value: object) -> Real:
    return value if isinstance(value, jax.Array | np.ndarray | float) else np.asarray(value)
