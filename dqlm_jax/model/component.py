"""What every component has in common."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Real, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.records import fields_of
from dqlm_jax.base.trees import is_traced, library
from dqlm_jax.data.pilot import Look, Pilot
from dqlm_jax.data.series import Series
from dqlm_jax.model import leaves
from dqlm_jax.model.leaves import Constants, Numbers
from dqlm_jax.model.values import as_array, brief, check_covariance, check_numbers, is_word

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from numpyro.distributions import Distribution

    from dqlm_jax.model.sums import Model

MAX_STATES = 512
"""A step costs at least the square of this, and a sampler keeps that much for every time."""
VAGUE = 10.0
"""The default prior sd of a level, in units of the data's spread."""

LAPSE = 100.0
"""Steps, over which the drift of an effect that is always there is measured."""

_WANDER = 0.3
"""Unless the pilot has measured it, a state is guessed to wander by this share of the noise over the series."""
_LEAST_DRIFT = 0.02
"""A state that stands in for a level is guessed to move by at least this share of the noise a step."""

Columns = Mapping[str, Array]
Setting: TypeAlias = "ArrayLike | Distribution | None"
"""Numbers, a prior, or None to leave it open."""
NO_PRIOR = {"prior": False}
"""The metadata of a field in which a dict is data, and describes no prior."""
_RESTORED = "_leaves"
"""Where a component that JAX has put together keeps its `leaves`, which its values may no longer show."""


class Bend(NamedTuple):
    """A nonlinear component's functions of its own state and its inputs at one time."""

    evolve: Callable[[Array, Array], Array] | None = None
    observe: Callable[[Array, Array], Array] | None = None
    """Its contribution to the signal, in the data's units."""
    multiplies: bool = False
    """The other components' sum is multiplied by one plus this one's value."""


class Wander(NamedTuple):
    """What the first look says of how fast things move."""

    pilot: Pilot
    drift: float
    """The sd of a step of the level, or of the quantile that is being fitted."""
    observations: int
    shared: bool
    """Whether another component takes part of that drift."""

    def slow(self, typical: Values) -> Values:
        return typical * _WANDER * self.pilot.noise / float(np.sqrt(self.observations))


class Start(NamedTuple):
    """The data from which a component takes a point to be linearised about."""

    y: Values
    """On the scale of the observations."""
    rest: Values
    """On the scale of the signal, less what the components before it expect to explain."""
    columns: Columns


class Terms(NamedTuple):
    """What a component adds to the signal while it takes no noise, as a regression."""

    design: Values
    """Shape (time, term). A level's constant is left out."""
    orders: np.ndarray
    """Each term's harmonic, or 0 if it is no wave."""
    states: Values
    """The state at time 0 that a coefficient of 1 stands for, shape (state, term)."""
    sds: Values | None = None
    """Of each coefficient's prior, if that is not vague."""


class Contrasts(NamedTuple):
    """The effects that a user would ask a component for, such as that of each holiday."""

    labels: list[str]
    loadings: Values
    """Shape (effect, state)."""
    values: Values | None = None
    """Of the regressor, if the effects are points on a curve."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Component:
    """One block of the state. Add components with `+`. It is a pytree, whose leaves are the numbers that it was given.

    Args:
        discount: A discount factor in (0, 1]; 1 is static, and "tune" chooses it from the data.
        variance: Of the evolution noise, in the data's units: a number, one a state, a matrix or a NumPyro prior.
        sd: The same as a standard deviation, but not a matrix. With none of these three, the sd is chosen from the
            data.
        tail_df: Degrees of freedom of a Student-t evolution.
        prior_mean: Of the state at time 0, in the data's units.
        prior_cov: Of the state at time 0. The default is vague.
        name: The component's name in outputs.
    """

    discount: Real | str | None = None
    variance: Setting = None
    sd: Setting = None
    tail_df: float | None = None
    prior_mean: ArrayLike | None = None
    prior_cov: ArrayLike | None = None
    name: str | None = None

    carries_level: ClassVar[bool] = False
    """Whether its first state is a level, which takes the data's centre."""
    shares_drift: ClassVar[bool] = False
    """Whether it explains part of what the pilot takes for a moving level."""
    looks_back: ClassVar[bool] = False
    """Whether its inputs are made from earlier values of y, so that it describes one step ahead only."""
    conditional: ClassVar[bool] = False
    """Whether it is there to follow the latest values, so that a model with it is meant for forecasts."""
    persists: ClassVar[bool] = False
    """Whether it has `effects` that decay."""
    least_observations: ClassVar[int] = 0
    numbers: ClassVar[Mapping[str, Numbers]] = {
        "discount": leaves.SHARE,
        "variance": leaves.VARIANCES,
        "sd": Numbers(2, leaves.reflected_sd),
        "tail_df": Numbers(0, leaves.reflected_variance),
        "prior_mean": Numbers(1),
        "prior_cov": leaves.VARIANCES,
    }
    """The fields that can be leaves."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flattened, cls._restored)

    def __post_init__(self) -> None:
        kind, size = type(self).__name__, self.size
        if size > MAX_STATES:
            raise too_many_states(size)
        values = fields_of(self)
        given = [name for name in ("discount", "variance", "sd") if values[name] is not None]
        if len(given) > 1:
            raise InputError(f"{kind} takes at most one of discount, variance and sd; got {' and '.join(given)}.")
        if self.discount is not None and not is_word(self.discount, "tune"):
            check_numbers(f"{kind} discount", self.discount, 0, 1, "(]")
        for name in ("variance", "sd", "prior_cov"):
            value = values[name]
            if value is not None and (name == "prior_cov" or not is_prior(value)):
                check_covariance(f"{kind} {name}", value, size)
        shape = () if self.prior_mean is None else as_array("prior_mean", self.prior_mean).shape
        if shape not in ((), (size,)) and not isinstance(self.prior_mean, jax.Array):
            raise InputError(f"{kind} prior_mean must be a number or {size} numbers.")
        if self.tail_df is not None:
            check_numbers(f"{kind} tail_df", self.tail_df, 0)
            if self.discount is not None:
                raise InputError(f"{kind}: tail_df needs a variance or sd, or a prior on one, not a discount.")

    def __add__(self, other: Component | Model) -> Model:
        return summed(self) + other

    def __radd__(self, other: int) -> Model:
        return summed(self).__radd__(other)

    def __repr__(self) -> str:
        return self._written(fields_of(self))

    def _written(self, values: Mapping[str, object]) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        shown = [
            (f"{field.name}=" if field.kw_only or index else "") + brief(value)
            for index, field in enumerate(fields)
            if (value := values[field.name]) is not None and field.repr
            if (index == 0 and not field.kw_only) or not is_word(value, field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    # As a pytree.

    @property
    def is_restored(self) -> bool:
        """Whether JAX has put it together, unchecked."""
        return _RESTORED in vars(self)

    @property
    def leaves(self) -> Mapping[str, int | None]:
        """The fields that are leaves, and how many last axes of each are no batch; None for a prior.

        A discount of 1 is not among them: it says that the component is static.
        """
        found: dict[str, int | None] = vars(self).get(_RESTORED, {})
        for name, kind in () if self.is_restored else self.numbers.items():
            value = getattr(self, name)
            if not (value is None or isinstance(value, str) or (name == "discount" and is_one(value))):
                found[name] = None if is_prior(value) else leaves.own_axes(value, kind.axes, self.size)
        return found

    def _flattened(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], Any]:
        values, own = fields_of(self), self.leaves
        children = {name: values.pop(name) for name in own}
        if not self.is_restored:
            children = {name: x if own[name] is None else leaves.as_leaf(x) for name, x in children.items()}
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        return keyed, (tuple(own.items()), Constants.of(values))

    @classmethod
    def _restored(cls, outline: Any, children: Iterable[object]) -> Self:
        own, part = dict(outline[0]), object.__new__(cls)
        part._set(**{**outline[1].values, **dict(zip(own, children, strict=True)), _RESTORED: own})
        return part

    def with_leaves(self, values: Mapping[str, Array]) -> Self:
        """One member of a batch, unchecked."""
        own = {**self.leaves, **{name: value.ndim for name, value in values.items()}}
        children = {name: values.get(name, getattr(self, name)) for name in own}
        return self._restored((own.items(), Constants.of(fields_of(self))), children.values()) if values else self

    def _batched(self) -> list[str]:
        return [
            name for name, n in self.leaves.items() if n is not None and len(leaves.shape_of(getattr(self, name))) > n
        ]

    def usable(self) -> Self:
        """Checked, with what JAX has moved reflected into its range. Values that are known become plain numbers."""
        if not self.is_restored and not any(isinstance(getattr(self, name), jax.Array) for name in self.numbers):
            return self
        if batched := self._batched():
            name = min(batched)
            raise InputError(
                f"{type(self).__name__} {name} has shape {np.shape(getattr(self, name))}, which for {self.size} states "
                "is a batch of models. Only the pure JAX functions take one: give the settings of one series."
            )
        changes: dict[str, Any] = {}
        for name in (name for name, axes in self.leaves.items() if axes is not None):
            value = self.numbers[name].reflected(as_array(name, getattr(self, name)))
            changes[name] = value if is_traced(value) else value.tolist()
        return dataclasses.replace(self, **changes)

    # What it is.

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
        """The columns that it reads."""
        return ()

    @property
    def needs(self) -> tuple[str, ...]:
        """Those of its inputs that come from `X`. It makes the others itself, in `timed` or `derive`."""
        return self.inputs

    @property
    def factors(self) -> dict[str, bool]:
        """Those of its needs that may be factors, and for each whether it is one even if it holds numbers."""
        return {}

    @property
    def is_open(self) -> bool:
        """Whether its noise is left to the fit."""
        return self.variance is None and self.sd is None and isinstance(self.discount, str | None)

    @property
    def reads_data(self) -> bool:
        """Whether it is incomplete until it has been `resolved`, or has `timed` columns."""
        return False

    @property
    def has_dynamics(self) -> bool:
        """Whether it moves in a way that least squares on a line, waves and its inputs cannot follow."""
        return False

    @property
    def structure(self) -> str | None:
        """The field, if any, that is a parameter of `G`."""
        return None

    @property
    def structure_value(self) -> Setting:
        """What the field that `structure` names holds. Its kind in `model/keys.py` says where in `G` it goes."""
        return None

    @property
    def structure_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def shrunk(self) -> bool:
        """Whether its prior covariance comes from the hyperparameters in `own_priors`."""
        return False

    @property
    def is_vague(self) -> bool:
        """Whether its default prior says nothing. Otherwise the data have sized it, and no likelihood rescales it."""
        return True

    @property
    def chance(self) -> float:
        """That it has any effect."""
        return 1.0

    @property
    def clear_terms(self) -> int:
        """How many of its terms show an effect."""
        return self.size

    @property
    def lapse(self) -> float:
        """The steps over which its effect may change appreciably; infinite if it has no reason to."""
        return LAPSE

    @property
    def has_slope(self) -> bool:
        return False

    @property
    def cycle(self) -> float:
        """The steps after which it repeats, or 0."""
        return 0

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Of the waves that it can take, in cycles a step."""
        return ()

    @property
    def slip(self) -> str:
        """The column, if any, that says by how many steps those waves' clock is ahead."""
        return ""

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

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[Array, Array]:
        """Mean and covariance at time 0, for data of spread 1 that lie within `magnitude` of 0."""
        sds = VAGUE * magnitude * self.typical(columns)
        return np.zeros(self.size), library(sds).diag(sds**2)

    def prior_shape(self) -> np.ndarray:
        """The covariance at time 0 that `prior_cov=1` stands for."""
        return np.eye(self.size)

    def own_priors(self) -> list[tuple[str, Distribution, tuple[int, ...]]]:
        """The name, prior and shape of each hyperparameter that has no field."""
        return []

    def design(self, columns: Columns) -> Array | None:
        """The regressors, if its states are nothing but their coefficients."""
        return None

    def terms(self, t: np.ndarray, columns: Columns) -> Terms | None:
        """At the positions `t`, if it has no dynamics to estimate."""
        return None

    def waves(self) -> list[tuple[int, slice]]:
        """Each harmonic of its `cycle` that has states of its own, and those states."""
        return []

    def alike(self) -> np.ndarray:
        """A label for each state. Those with one label differ between related series by the same variance."""
        return np.arange(self.size)

    def effects(self, columns: Columns, mean: Values) -> tuple[Values, Values]:
        """If it `persists`: each time's first effect, and its decay unless that is a hyperparameter."""
        return np.zeros(len(mean)), np.zeros(len(mean))

    def pieces(self) -> list[tuple[str, slice]]:
        """The name and states of each part that can be shown apart."""
        return []

    def contrasts(self) -> Contrasts | None:
        return None

    def unknown_in(self, past: Series, seen: Mask, future: Series) -> list[str]:
        """Why a forecast of `future` needs an effect that the rows `seen` of the past have not shown."""
        return []

    # What a fit asks of it before any filter runs.

    def resolved(self, series: Series) -> tuple[Component, ...]:
        """Itself with what only the data can say: a factor's levels, a spline's knots, the steps in a week."""
        return (self,)

    def timed(self, series: Series) -> dict[str, np.ndarray]:
        """Its columns that follow from the times alone."""
        return {}

    def check_among(self, model: Model) -> None:
        """Refuse company that it cannot be fitted in."""

    def started(self, start: Start) -> tuple[Component, Values]:
        """Itself with a prior to be linearised about, if it needs one, and what it leaves of `start.rest`."""
        return self, start.rest

    def first_sd(self, typical: Values, wander: Wander) -> Values:
        """A guess at the sd of each state's noise."""
        if self.inputs:
            return wander.slow(typical)
        return typical * max(wander.drift, _LEAST_DRIFT * wander.pilot.noise) / float(np.sqrt(self.size))

    def informed(self, mean: Values, cov: Values, look: Look, first: int, columns: Columns) -> tuple[Values, Values]:
        """Its default prior, centred on least squares and worth about one observation. The data begin at `first`."""
        return mean, cov

    # What differs for a component that `looks_back`. Here `y` is standardised.

    def estimated(self, model: Model, y: Values, columns: Columns) -> Component:
        """Itself with the constants that `derive` needs."""
        return self

    def derive(
        self, past: Columns | None, y: Values, first: int, columns: Columns | None = None
    ) -> dict[str, np.ndarray]:
        """Its own columns for `y`, which begins at position `first` and has `columns`. `past` has those before."""
        return {}

    def known_part(self, columns: Columns) -> Values | float:
        """What it is expected to add to the signal, which least squares need not explain."""
        return 0.0

    def sizes(self, columns: Columns) -> Values | float:
        """Multiplies the observation scale."""
        return 1.0

    def unseen_variance(self, columns: Columns) -> Values | float:
        """What it adds to the signal's variance where earlier values are missing or yet to come."""
        return 0.0

    def loadings_back(self, columns: Columns, horizon: int) -> Iterator[Array] | None:
        """For h = 1 to `horizon`, its `F` at each time as foreseen h steps before; None if it is known all along."""
        return None

    def echoed(self, errors: Values) -> Values:
        """Future errors, one row a path, with the effect of each on later values added."""
        return errors


def is_one(discount: object) -> bool:
    return not is_traced(discount) and not leaves.shape_of(discount) and bool(discount == 1)


def as_model(model: object) -> Model:
    """One series' model, ready for use."""
    return summed(model).usable()


def summed(model: object) -> Model:
    from dqlm_jax.model.sums import Model  # which is built on this module

    if isinstance(model, Component):
        return Model((model,))
    if not isinstance(model, Model):
        raise InputError(
            f"A model is a sum of components, such as dq.Trend(1) + dq.Seasonal(12); got {type(model).__name__}."
        )
    return model


def too_many_states(size: int) -> InputError:
    return InputError(f"The model has {size:,} states, and the limit is {MAX_STATES}. Use fewer harmonics or columns.")
