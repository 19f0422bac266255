"""What every component has in common, and the sum of components."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.base.trees import is_traced

MAX_STATES = 512
VAGUE = 10.0
"""The default prior sd of a level, in units of the data's spread."""

Columns = Mapping[str, np.ndarray]


def is_prior(value: Any) -> bool:
    """Whether `value` is a NumPyro distribution."""
    return hasattr(value, "log_prob")


def as_array(what: str, value: Any) -> Array:
    """`value` as finite floats. A tracer passes unchecked."""
    if is_traced(value):
        import jax.numpy as jnp

        return jnp.asarray(value)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers; got {value!r}.")
    return array


def check_covariance(what: str, value: Any, size: int) -> None:
    """Accept a number, a diagonal or a symmetric positive semi-definite matrix for `size` states."""
    array = as_array(what, value)
    if array.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{what} must be a number, {size} numbers or a {size} by {size} matrix; got shape {array.shape}."
        )
    if is_traced(array):
        return
    symmetric = array.ndim < 2 or np.allclose(array, array.T, rtol=1e-8, atol=0)
    least = np.linalg.eigvalsh(array).min() if array.ndim == 2 else array.min()
    if not symmetric or least < -1e-10 * np.abs(array).max():
        raise InputError(f"{what} must not be negative (a matrix: symmetric and positive semi-definite).")


class Bend(NamedTuple):
    """A nonlinear component's functions of its own state and its inputs at one time."""

    evolve: Callable[[Array, Array], Array] | None = None
    observe: Callable[[Array, Array], Array] | None = None
    """Its contribution to the signal, in the data's units."""
    multiplies: bool = False
    """The other components' sum is multiplied by one plus this one's value."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Component:
    """One block of the state. Add components with `+`.

    Args:
        discount: Discount factor in (0, 1]; 1 is static. "tune" chooses it from the data.
        variance, sd: Evolution noise in the data's units: a number, one a state, a matrix (`variance` only)
            or a NumPyro prior. With none of these three, the sd is tuned.
        tail_df: Degrees of freedom of a Student-t evolution.
        prior_mean, prior_cov: The state at time 0, in the data's units. The default is vague.
        name: The component's name in outputs.
    """

    discount: Any = None
    variance: Any = None
    sd: Any = None
    tail_df: float | None = None
    prior_mean: Any = None
    prior_cov: Any = None
    name: str | None = None

    structure: ClassVar[str | None] = None
    """The field, if any, that is a parameter of `G`."""
    has_dynamics: ClassVar[bool] = False
    """Whether it moves in a way that least squares on a line, waves and its inputs cannot follow."""

    def __post_init__(self) -> None:
        kind, size = type(self).__name__, self.size
        if size > MAX_STATES:
            raise too_many_states(size)
        given = [name for name in ("discount", "variance", "sd") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{kind} takes at most one of discount, variance and sd; got {' and '.join(given)}.")
        if self.discount is not None and not is_traced(self.discount) and not _is_word(self.discount, "tune"):
            number(f"{kind} discount", self.discount, 0, 1, "(]")
        for name in ("variance", "sd", "prior_cov"):
            value = getattr(self, name)
            if value is not None and (name == "prior_cov" or not is_prior(value)):
                check_covariance(f"{kind} {name}", value, size)
        if self.prior_mean is not None and as_array("prior_mean", self.prior_mean).shape not in ((), (size,)):
            raise InputError(f"{kind} prior_mean must be a number or {size} numbers.")
        if self.tail_df is not None:
            number(f"{kind} tail_df", self.tail_df, 0)
            if self.discount is not None:
                raise InputError(f"{kind}: tail_df needs a variance or sd, or a prior on one, not a discount.")

    def __add__(self, other: Component | Model) -> Model:
        return Model((self,)) + other

    def __radd__(self, other: int) -> Model:
        return Model((self,)).__radd__(other)

    def __repr__(self) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        shown = [
            (f"{field.name}=" if field.kw_only or index else "") + _brief(value)
            for index, field in enumerate(fields)
            if (value := getattr(self, field.name)) is not None and field.repr
            if (index == 0 and not field.kw_only) or not _is_word(value, field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @property
    def label(self) -> str:
        return type(self).__name__.lower()

    @property
    def states(self) -> list[str]:
        """The name of each state."""
        raise InputError("Component is a base class: use Trend, Seasonal, Regression or another of its kinds.")

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns of `X` that it reads."""
        return ()

    @property
    def accumulates(self) -> bool:
        """Whether its inputs matter at times when y is missing."""
        return False

    @property
    def bend(self) -> Bend | None:
        return None

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        """`F` and `G`, each with a leading time axis if it varies."""
        return np.eye(self.size)[0], np.eye(self.size)

    def bands(self) -> set[int]:
        """The diagonals of `G` that can be non-zero."""
        return {0}

    def groups(self) -> np.ndarray:
        """Which tuned or sampled sd drives each state; -1 for a state without noise."""
        return np.arange(self.size)

    def noise_shape(self) -> np.ndarray:
        """The noise covariance at an sd of 1."""
        return np.diag((self.groups() >= 0) * 1.0)

    def discount_pattern(self) -> np.ndarray:
        """Ones within each set of states that is discounted together."""
        return np.ones((self.size, self.size))

    def in_data_units(self) -> np.ndarray:
        """Which states scale with y."""
        return np.ones(self.size, bool)

    def typical(self, columns: Columns) -> np.ndarray:
        """A change in each state that moves the signal by about the data's spread."""
        return np.ones(self.size)

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance at time 0, for data of spread 1 that lie within `magnitude` of 0."""
        return np.zeros(self.size), np.diag((VAGUE * magnitude * self.typical(columns)) ** 2)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sum of components."""

    components: tuple[Component, ...]

    def __add__(self, other: Component | Model) -> Model:
        return Model(self.components + as_model(other).components)

    def __radd__(self, other: int) -> Model:
        return self if other == 0 else as_model(other) + self  # so that `sum` works

    def __iter__(self) -> Iterator[Component]:
        return iter(self.components)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))

    @property
    def size(self) -> int:
        return sum(component.size for component in self)

    @property
    def names(self) -> list[str]:
        """A distinct name for each component."""
        wanted = [component.name or component.label for component in self]
        return [
            name if name not in wanted[:i] else f"{name}_{wanted[: i + 1].count(name)}" for i, name in enumerate(wanted)
        ]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for component in self for name in component.inputs))


def as_model(model: Any) -> Model:
    if isinstance(model, Component):
        return Model((model,))
    if not isinstance(model, Model):
        raise InputError(
            f"A model is a sum of components, such as dq.Trend(1) + dq.Seasonal(12); got {type(model).__name__}."
        )
    return model


def too_many_states(size: int) -> InputError:
    return InputError(f"The model has {size:,} states, and the limit is {MAX_STATES}. Use fewer harmonics or columns.")


def _is_word(value: Any, word: Any) -> bool:
    return isinstance(value, str | bool | int) and value == word


def _brief(value: Any) -> str:
    if is_prior(value):
        return f"{type(value).__name__}(...)"
    if callable(value):
        return getattr(value, "__name__", "function")
    if isinstance(value, str | bool | int) or is_traced(value):
        return repr(value)
    if np.ndim(value) == 0:
        return f"{float(value):.6g}"
    if np.size(value) > 12:
        return f"<{' by '.join(map(str, np.shape(value)))} array>"
    return "[" + ", ".join(_brief(item) for item in value) + "]"
