"""The settings of a fit. Those of a family or an engine are declared in its own file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dqlm_jax.base.devices import FORMS, Placement, find_devices
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.base.options import counting, declared, one_of, option, positive, setting
from dqlm_jax.base.records import given_fields
from dqlm_jax.data.bounds import Limits, limits
from dqlm_jax.data.periods import Period, duration, period
from dqlm_jax.data.resampling import AGGREGATES, EMPTY, Resampling, frequency
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.columns import any_columns
from dqlm_jax.model.events import Intervention
from dqlm_jax.model.holidays import Holidays
from dqlm_jax.model.sums import Model

DEFAULT_QUANTILES = (0.1, 0.5, 0.9)
"""The median and an 80% interval, whose ends even a short series can place."""
THRESHOLD, FORECAST = "threshold", "forecast"


def _dtype(name: str, value: Any) -> str:
    try:
        value = np.dtype(value).name
    except TypeError:
        value = str(value)
    return choice(name, value, ("float64", "float32"))


def _devices(name: str, value: object) -> tuple[str, ...]:
    return tuple(f"{d.platform}:{find_devices(d.platform).index(d)}" for d in find_devices(value))


def _interventions(name: str, value: object) -> tuple[Intervention, ...]:
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(item, Intervention) for item in items):
        raise InputError(f"interventions is a list of dq.Intervention; got {value!r}.")
    return items


def _holidays(name: str, value: object) -> Holidays:
    return value if isinstance(value, Holidays) else Holidays(value)


def _flag(name: str, value: object) -> bool:
    return bool(value)


@dataclass(frozen=True, eq=False)
class Options:
    """`engines.choosing.read_options` makes these from the keywords that docs/reference.md describes."""

    family: Family
    method: str | None = None
    """None leaves the choice until the model is known."""
    method_options: Mapping[str, object] = field(default_factory=dict)
    by_default: bool = False
    """Whether the target was settled from the model, and not asked for."""
    equal_steps: bool = setting(_flag, False)
    resample: str | None = option(frequency, simulated=False)
    aggregate: str | None = option(one_of(AGGREGATES), simulated=False)
    empty: str | None = option(one_of(EMPTY), simulated=False)
    seed: int = setting(counting(0, 2**32 - 1), 0)
    tolerance: float = setting(positive, 1e-3)
    max_iterations: int = setting(counting(), 300)
    target: str | None = option(one_of((THRESHOLD, FORECAST)))
    timescale: float | str | None = option(duration, simulated=False)
    baseline: Period | None = option(period, simulated=False)
    bounds: Limits | None = option(limits, simulated=False)
    tune_horizon: int | None = option(counting())
    tune_steps: int | None = option(counting())
    draws: int = setting(counting(4), 1000)
    warmup: int = setting(counting(0), 500)
    chains: int = setting(counting(), 4)
    thin: int = setting(counting(), 1)
    interventions: tuple[Intervention, ...] = setting(_interventions, (), simulated=False)
    holidays: Holidays | None = option(_holidays, simulated=False)
    spread: tuple[str, ...] | None = option(any_columns, simulated=False)
    dtype: str = setting(_dtype, "float64")
    device: tuple[str, ...] | None = option(_devices)
    batching: str | None = option(one_of(FORMS))
    progress: bool | None = option(_flag)

    def __post_init__(self) -> None:
        if self.timescale is not None and self.baseline is not None:
            raise InputError("A threshold from a baseline is static, and has no timescale: leave out one of them.")
        if self._watches and (self.target == THRESHOLD or self._describes_threshold):
            raise InputError(
                "A monitor takes a run of values on one side for a change, and a threshold expects such runs. "
                "Leave the monitor out, and watch events() after each update."
            )
        if self.spread and not self.family.located:
            raise InputError(f"Under likelihood {self.family.name!r} the spread follows the mean: leave out spread.")
        Resampling.of(self.resample, self.aggregate, self.empty)
        if self.target == FORECAST and self._describes_threshold:
            raise InputError('timescale and baseline describe a threshold: leave them out, or use target="threshold".')

    @property
    def _watches(self) -> bool:
        return "monitor" in self.method_options

    @property
    def _describes_threshold(self) -> bool:
        return self.timescale is not None or self.baseline is not None

    def aimed(self, model: Model | None, horizon: int | None = None) -> Options:
        """With the target settled. A caller that scores forecasts passes their `horizon`."""
        ahead = self.tune_horizon or horizon
        if self.target is not None or self._describes_threshold:
            return replace(self, target=self.target or THRESHOLD, tune_horizon=ahead)
        forecasts = model is None or model.conditional or ahead is not None or self._watches
        return replace(self, target=FORECAST if forecasts else THRESHOLD, tune_horizon=ahead, by_default=True)

    def has_events(self, quantiles: tuple[float, ...]) -> bool:
        """Whether panels and updates keep them. A forecast's are runs by chance, and there are very many."""
        return self.target == THRESHOLD and bool(quantiles)

    @property
    def resampling(self) -> Resampling | None:
        return Resampling.of(self.resample, self.aggregate, self.empty, self.family.size)

    @property
    def placement(self) -> Placement:
        return Placement(self.device, self.dtype, self.batching)

    def keywords(self) -> dict[str, object]:
        """Those that would make these options again."""
        own = {name: value for name, value in given_fields(self).items() if name in ("method", *declared(Options))}
        return {"likelihood": self.family.name} | given_fields(self.family) | dict(self.method_options) | own

    def needs(self, model: Model | None) -> dict[str, bool]:
        """The columns of `X` that a fit reads, and for each whether it matters where y is missing."""
        size = self.family.size
        own = (*(self.spread or ()), *([size] if isinstance(size, str) else []))
        read = model.needs if model else {}
        return read | {name: False for name in own if name not in read}

    def factors(self, model: Model | None) -> dict[str, bool]:
        """Those of them that may be factors, and for each whether it is one even if it holds numbers."""
        amounts = {self.family.size, *(model.needs if model else ())}
        return {name: False for name in self.spread or () if name not in amounts} | (model.factors if model else {})

    def quantiles(self, given: object) -> tuple[float, ...]:
        """Sorted and distinct."""
        if given is None:
            return DEFAULT_QUANTILES if self.family.for_quantiles else ()
        try:
            values = np.asarray(given, float).reshape(-1)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if not len(values):
            raise InputError(f"quantiles is a number or a list of numbers, such as [0.1, 0.5, 0.9]; got {given!r}.")
        for value in values:
            if not 0 < value < 1:
                hint = f" Did you mean {value / 100:g}?" if 1 < value < 100 else ""
                raise InputError(f"A quantile must lie strictly between 0 and 1; got {value:g}.{hint}")
        return tuple(sorted({float(f"{value:.12g}") for value in values}))
