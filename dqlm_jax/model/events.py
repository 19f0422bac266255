"""Interventions at named times, and the settings of a monitor."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Mask
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.data.calendar import show
from dqlm_jax.data.periods import Period, is_reversed, period, rows_within
from dqlm_jax.data.series import Series
from dqlm_jax.model.episode import Episode
from dqlm_jax.model.values import as_array


@dataclass(frozen=True)
class Intervention:
    """What you know about one time or a range, past or future (Migon et al., section 1.3).

    Args:
        time: When it acts, or the first time of a range.
        ignore: Treat that observation as missing.
        discount: Divide the state's covariance by this just before it, so that the fit adapts quickly.
        shift: Add this to the level just before it, or give one number a state. It is in the data's units, or on the
            link scale for a generalised linear model.
        until: The last time of a range, which a day, month or year stands for the whole of. A `shift` then lasts only
            that long, and a `discount` acts at both ends. With nothing else given, the shift is estimated.
        name: Of a temporary shift, in outputs.

    Examples:
        >>> known = [dq.Intervention(1899, discount=0.05), dq.Intervention(1913, ignore=True)]
        >>> fit = dq.fit(dq.datasets.nile(), dq.Trend(1, discount=0.97), likelihood="normal", interventions=known)
        >>> fit.smoothed().query("1898 <= time <= 1899")[["time", "mean"]].round({"mean": -1})
            time    mean
        27  1898  1090.0
        28  1899   860.0
    """

    time: object
    _: KW_ONLY
    ignore: bool = False
    discount: float | None = None
    shift: ArrayLike | None = None
    until: object = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self._is_bare and self.until is None:
            raise InputError(f"The intervention at {self.time} does nothing: give it ignore, discount, shift or until.")
        if self.discount is not None:
            number("An intervention's discount", self.discount, 0, 1, "(]")
        if self.shift is not None and as_array("An intervention's shift", self.shift).ndim and self.until is not None:
            raise InputError(f"The shift of an intervention over a range is one number; got {self.shift!r}.")

    @property
    def _is_bare(self) -> bool:
        return not self.ignore and self.discount is None and self.shift is None

    @property
    def _range(self) -> Period:
        return period("an intervention", (self.time, self.until))

    @property
    def moves_state(self) -> bool:
        return self.shift is not None or self.discount is not None

    def check(self, series: Series) -> None:
        if self.until is None and series.position(self.time) < 0:
            raise InputError(
                f"The intervention at {self.time} is before the series, which begins at {show(series.time[0])}."
            )
        if self.until is not None and is_reversed("an intervention", self._range, series):
            raise InputError(f"The intervention from {self.time} until {self.until} ends before it begins.")

    def is_past(self, series: Series) -> bool:
        """Whether it was over before the series began."""
        return self.until is not None and not rows_within("an intervention", (None, self._range[1]), series).any()

    def has_begun(self, series: Series) -> bool:
        if self.until is None:
            return series.position(self.time) < len(series)
        return bool(rows_within("an intervention", (self._range[0], None), series).any())

    def rows(self, series: Series, whole: Series) -> Mask:
        """Those that it covers. `whole` is the series from its start, which knows where a label lies."""
        if self.until is None:
            return np.asarray(series.first + np.arange(len(series)) == whole.position(self.time))
        return rows_within("an intervention", self._range, series)

    def episode(self, series: Series) -> Episode | None:
        """Its temporary shift, as a component."""
        if self.until is None or not (self._is_bare or self.shift is not None) or self.is_past(series):
            return None
        name = self.name or f"intervention_{show(self.time)}"
        return Episode(*self._range, prior_mean=self.shift, prior_cov=None if self.shift is None else 0.0, name=name)


def ignored(events: Iterable[Intervention], series: Series, whole: Series) -> Mask:
    rows = [event.rows(series, whole) for event in events if event.ignore]
    return np.asarray(np.any([np.zeros(len(series), bool), *rows], axis=0))


def moves(events: Iterable[Intervention], series: Series, whole: Series) -> Iterator[tuple[Intervention, int]]:
    """Each row at which the state is moved or let move, with what is done there."""
    for event in events:
        if event.until is None and event.moves_state:
            yield from ((event, int(row)) for row in np.flatnonzero(event.rows(series, whole)))
        elif event.discount is not None:
            before = replace(series[:1], time=series.calendar.times(np.array([series.first - 1])))
            inside = np.append(event.rows(before, whole) & (series.first > 0), event.rows(series, whole))
            edge = Intervention(event.time, discount=event.discount)
            yield from ((edge, int(row)) for row in np.flatnonzero(np.diff(inside)))


@dataclass(frozen=True, kw_only=True)
class Monitor:
    """Watch the one-step forecasts by cumulative Bayes factors, and adapt when they fail.

    Args:
        threshold: A Bayes factor under this is a signal. The default is 0.135, or 0.005 for a quantile.
        shift: How far the alternatives lie from the forecast, in sds.
        discount: The extra discount applied at a signal.

    Examples:
        >>> level, wary = dq.Trend(1, discount=0.97), dq.Monitor(threshold=0.05)
        >>> len(dq.fit(dq.datasets.nile(), level, likelihood="normal", monitor=wary).alarms())
        2
    """

    threshold: float | None = None
    shift: float = 3.0
    discount: float = 0.1

    def __post_init__(self) -> None:
        if self.threshold is not None:
            number("A monitor's threshold", self.threshold, 0, 1)
        number("A monitor's shift", self.shift, 1)
        number("A monitor's discount", self.discount, 0, 1, "(]")
