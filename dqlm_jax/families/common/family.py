"""What a family is: a likelihood with the options that the user gave it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.options import Check, declared
from dqlm_jax.base.records import given_fields
from dqlm_jax.data.bands import Band
from dqlm_jax.data.pilot import Pilot
from dqlm_jax.data.units import Units
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.model.keys import Key
from dqlm_jax.model.layout import ROOM

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Rule(NamedTuple):
    """Which `values` are `valid`, and why in words that follow "but"."""

    values: Values
    valid: Mask
    reason: str


class Clues(NamedTuple):
    """What a first guess of the law may rest on."""

    pilot: Pilot
    errors: Callable[[], Values]
    """Gives the percentiles of the errors about the moving level."""
    y: Values
    units: Units
    placement: Placement


class Wall(NamedTuple):
    """A penalty `exp(power (log x - edge))` that keeps a tuned value from running off."""

    edge: Array | float
    power: float


class Free(NamedTuple):
    """What an engine estimates on the way."""

    scale: bool = False
    skewness: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(Protocol):
    """A family's fields are its options, each made by `base.options.option`."""

    name: ClassVar[str]
    law_type: ClassVar[type[ObservationLaw]]

    for_quantiles: ClassVar[bool] = False
    """Whether the signal is a quantile, with a fit for each. If not, one fit implies them all."""
    located: ClassVar[bool] = False
    """Whether y is the signal plus an error that is a mixture of normals. If not, the signal is on a link scale."""
    discrete: ClassVar[bool] = False
    log_concave: ClassVar[bool] = True
    """If not, a filter that matches moments may miss a second mode."""
    size_option: ClassVar[str | None] = None
    """The option that gives each observation's size, such as an exposure."""
    parameter: ClassVar[str | None] = None
    """What `smoothed()` shows, where that is not on the scale of the data."""
    room: ClassVar[float] = ROOM
    breadth: ClassVar[float] = 1.0
    """Of the default prior; see `Layout.prior`."""
    usual_sd: ClassVar[float | None] = None
    wild_sd: ClassVar[float] = np.inf
    """The size of a half-normal prior on each tuned sd, and the sd of a level past which a fit warns."""
    advice: ClassVar[str] = ""
    """Added to a warning that the law does not suit the data."""
    law_needs: ClassVar[tuple[str, ...]] = ()
    """What the pure pieces must be given, since it has no default."""

    # Its data.

    @abstractmethod
    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        """The values that it can take."""

    @abstractmethod
    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        """A rough value of the signal from each observation. Under a link, it takes traced values too."""

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        """Each observation's score at `signal` over its information, and that step's variance where it varies."""
        return self.on_signal_scale(y, size, None) - signal, np.zeros(len(y))

    def power(self, y: Values | None = None) -> float | None:
        """Of its Box-Cox transform. Without `y`, one that is to be chosen from the data counts as 1."""
        return None

    @property
    def size(self) -> object:
        """What was given for its `size_option`."""
        return None

    def with_size(self, size: float | str) -> Self:
        return replace(self, **{str(self.size_option): size})

    # Its parameters.

    @abstractmethod
    def first_law(self, clues: Clues, quantile: float) -> ObservationLaw:
        """The law at what was given, and at a guess of the rest."""

    @property
    def unknown(self) -> tuple[Key, ...]:
        """The scale or shape that is left to the data."""
        return ()

    @property
    def tuned(self) -> tuple[Key, ...]:
        """Those of its parameters that are tuned together with the model's."""
        return self.unknown

    @property
    def free(self) -> Free:
        return Free()

    @property
    def given_scale(self) -> float | None:
        """In the data's units."""
        return None

    def scale_unit(self, spread: float) -> float:
        """Multiplies a standardised scale to give it in the data's units."""
        return spread

    @property
    def scale_by_likelihood(self) -> bool:
        """Whether every engine takes the scale from the likelihood, where one wild value would set it."""
        return False

    def walls(self, count: int) -> dict[Key, Wall]:
        """For its own parameters, given `count` observations."""
        return {}

    def unscored(self, y: Values, size: Values) -> Mask:
        """Which of these observed values tuning leaves out."""
        return np.zeros(len(y), bool)

    def learning(self, law: ObservationLaw) -> ObservationLaw:
        """`law` in the form that goes on learning its scale as it is filtered, if it has one."""
        return law

    # What the pure pieces ask of it. They take its parameters as arrays, and any scale as the observations' size.

    @classmethod
    def law_checks(cls) -> dict[str, Check[object]]:
        """The options that are parameters of its law."""
        own = {field.name for field in fields(cls.law_type)} - {"scale"}
        return {name: each.check for name, each in declared(cls).items() if name in own}

    @classmethod
    def check_law(cls, values: Mapping[str, Array]) -> None:
        """Refuse those of them that cannot go together."""
        return

    @classmethod
    @abstractmethod
    def law_under(cls, values: Mapping[str, Any], centre: Real, spread: Real) -> ObservationLaw:
        """For the data `(y - centre) / spread`, at a scale of 1 in their own units."""

    @classmethod
    def values_in(cls, law: ObservationLaw) -> dict[str, object]:
        """The inverse of `law_under`."""
        return {name: value for name, value in given_fields(law).items() if name in cls.law_checks()}

    # Options that the samplers read. A family that has one declares it as a field.

    @property
    def scale_prior(self) -> Distribution | None:
        return None

    @property
    def skewness_prior(self) -> Distribution | None:
        return None

    @property
    def scale_discount(self) -> float | None:
        return None

    # Its results, in the data's units. There is an outlook for each fit, and a row for each quantile.

    @abstractmethod
    def smoothed(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        """Given all the data."""

    @abstractmethod
    def predicted(self, outlooks: Sequence[Outlook], quantiles: Sequence[float], units: Units, level: float) -> Band:
        """Of times that the fit has not seen."""

    @abstractmethod
    def simulate(self, signal: Values, size: Values, quantile: float, key: Array, seed: int) -> Values:
        """Observations under what was given, before any transform is undone."""

    def response(self, law: ObservationLaw, signal: Values, units: Units) -> Values:
        """What draws of the signal stand for."""
        return units.to_data(signal)
