"""Interventions at named times, and the settings of a monitor."""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, number
from dqlm_jax.model.values import as_array


@dataclass(frozen=True)
class Intervention:
    """What you know about one time, past or future (Migon et al., section 1.3).

    Args:
        ignore: Treat that observation as missing.
        discount: Divide the state's covariance by this just before it, so that the fit adapts quickly.
        shift: Add this to the level just before it, or give one number a state. It is in the data's units,
            or on the link scale for a generalised linear model.
    """

    time: object
    _: KW_ONLY
    ignore: bool = False
    discount: float | None = None
    shift: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not self.ignore and self.discount is None and self.shift is None:
            raise InputError(f"The intervention at {self.time} does nothing: give it ignore, discount or shift.")
        if self.discount is not None:
            number("An intervention's discount", self.discount, 0, 1, "(]")
        if self.shift is not None:
            as_array("An intervention's shift", self.shift)

    @property
    def moves_state(self) -> bool:
        return self.shift is not None or self.discount is not None


@dataclass(frozen=True, kw_only=True)
class Monitor:
    """Watch the one-step forecasts by cumulative Bayes factors, and adapt when they fail.

    Args:
        threshold: A Bayes factor under this is a signal. The default is 0.135, or 0.005 for a quantile.
        shift: How far the alternatives lie from the forecast, in sds.
        discount: The extra discount applied at a signal.
    """

    threshold: float | None = None
    shift: float = 3.0
    discount: float = 0.1

    def __post_init__(self) -> None:
        if self.threshold is not None:
            number("A monitor's threshold", self.threshold, 0, 1)
        number("A monitor's shift", self.shift, 1)
        number("A monitor's discount", self.discount, 0, 1, "(]")
