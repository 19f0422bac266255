"""Trend, autoregression, transfer function and custom matrices."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError, choice, whole
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.trees import is_traced, library
from dqlm_jax.data.pilot import Look
from dqlm_jax.model.columns import ColumnNames, column_names, column_spread, stack_columns
from dqlm_jax.model.component import MAX_STATES, Bend, Columns, Component, Setting, Start, Terms, Wander
from dqlm_jax.model.keys import COEFFICIENTS, DAMPING, DECAY
from dqlm_jax.model.leaves import SHARE, Numbers
from dqlm_jax.model.values import as_array, check_numbers, is_word

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_STEEPNESS = 0.1
"""Each difference of a trend is taken to be this much smaller than the one before."""
_SHARED_DRIFT, _LATENT_NOISE = 0.2, 0.4
"""A latent autoregression is guessed to leave the level this share of its drift, and to take that of the noise."""
_FIRST_VALUES = 10
"""The median anomaly of this many first values says where the level starts, whatever one outlier does."""
_INFORMED_SDS, _SLOPE_DOUBT = 3, 0.02
"""An informed level is unsure by this many sds of the noise; its slope, by as many of a step and that of the noise."""
_FIRST_DECAY, _DECAY_SD, _GAIN_SD = 0.5, 0.2, 2
"""A learned decay is expected within (0, 1), and a gain to move the signal by up to a few spreads."""
_DECAYS, _VALUES_A_STATE = np.arange(1, 100) / 100, 10
"""The decays that least squares tries, if there are enough values for it to tell them apart."""


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Component):
    """A polynomial trend.

    Args:
        order: 1 is a level, 2 a level and a slope, and so on.
        damping: The share of the slope that is left after a step, so that a forecast levels off (Gardner and McKenzie,
            1985): a number in (0, 1], a NumPyro prior, or "tune". It takes order 2.

    Examples:
        >>> dq.Trend(2, damping=0.9).states
        ['level', 'slope']
    """

    order: int = 1
    damping: Setting = field(default=None, kw_only=True)

    carries_level: ClassVar[bool] = True
    numbers: ClassVar = {**Component.numbers, "damping": SHARE}

    def __post_init__(self) -> None:
        self._set(order=whole("Trend order", self.order, 1, MAX_STATES))
        if (damping := self.damping) is not None:
            if self.order != 2:
                raise InputError(f"damping acts on a slope: use Trend(2, damping=...), not Trend({self.order}).")
            if not (is_word(damping, "tune") or is_prior(damping)):
                check_numbers('Trend damping, unless it is "tune",', damping, 0, 1, "(]")
        super().__post_init__()

    @property
    def states(self) -> list[str]:
        return ["level", "slope", *(f"difference_{k}" for k in range(2, self.order))][: self.order]

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        G = np.eye(self.order) + np.eye(self.order, k=1)
        return np.eye(self.order)[0], G if self.damping is None else G * [1, 0]

    @property
    def structure(self) -> str | None:
        return None if self.damping is None else DAMPING

    @property
    def structure_value(self) -> Setting:
        return None if is_word(self.damping, "tune") else self.damping

    @property
    def has_dynamics(self) -> bool:
        return self.damping is not None

    def bands(self) -> set[int]:
        return {0, 1} if self.order > 1 else {0}

    def typical(self, columns: Columns) -> np.ndarray:
        return _STEEPNESS ** np.arange(self.order)

    @property
    def has_slope(self) -> bool:
        return self.order > 1

    def terms(self, t: np.ndarray, columns: Columns) -> Terms | None:
        if self.damping is not None:
            return None
        k = np.arange(1, self.order)
        return Terms(np.cumprod((t[:, None] + 2 - k) / k, axis=1), 0 * k, np.eye(self.order)[:, 1:])

    def first_sd(self, typical: Values, wander: Wander) -> Values:
        level = _SHARED_DRIFT * wander.drift if wander.shared else wander.drift
        return np.array(
            [level, *(wander.pilot.slope_sd / wander.observations ** (k / 2) for k in range(self.order - 1))]
        )

    def informed(self, mean: Values, cov: Values, look: Look, first: int, columns: Columns) -> tuple[Values, Values]:
        x, noise = look.anomalies, look.pilot.noise
        unsure = _INFORMED_SDS * look.pilot.level_sd + _SLOPE_DOUBT * noise
        centre = [look.level - look.slope + np.median(x[:_FIRST_VALUES]), look.slope, *[0] * self.order][: self.order]
        level = _INFORMED_SDS * noise + float(x.std()) + first * unsure * self.has_slope
        return np.array(centre), np.diag(np.square([level, *(unsure * _STEEPNESS ** np.arange(self.order - 1))]))


@dataclass(frozen=True, eq=False, repr=False)
class Autoregressive(Component):
    """A latent autoregression. A model with one is a forecast by default.

    Args:
        order: The number of lags.
        coefficients: One a lag, or a NumPyro prior. If left out they are tuned, within the stationary region.

    Examples:
        >>> dq.Trend(1, discount=1) + dq.Autoregressive(2, coefficients=[0.6, 0.2])
        Trend(1, discount=1) + Autoregressive(2, coefficients=[0.6, 0.2])
    """

    order: int = 1
    coefficients: Setting = field(default=None, kw_only=True)
    shares_drift: ClassVar[bool] = True
    conditional: ClassVar[bool] = True
    numbers: ClassVar = {**Component.numbers, "coefficients": Numbers(1)}

    def __post_init__(self) -> None:
        self._set(order=whole("Autoregressive order", self.order, 1, MAX_STATES))
        given = self.coefficients
        batch = isinstance(given, jax.Array) and (self.order == 1 or given.shape[-1:] == (self.order,))
        if not (given is None or is_prior(given) or as_array("coefficients", given).size == self.order or batch):
            raise InputError(f"Autoregressive({self.order}) needs {self.order} coefficients; got {given!r}.")
        super().__post_init__()

    @property
    def states(self) -> list[str]:
        return [f"lag_{k}" for k in range(self.order)]

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return np.eye(self.order)[0], np.eye(self.order, k=-1)

    def bands(self) -> set[int]:
        return set(range(-1 if self.order > 1 else 0, self.order))

    def groups(self) -> np.ndarray:
        return np.where(np.arange(self.order) == 0, 0, -1)

    def discount_pattern(self) -> np.ndarray:
        return self.noise_shape()

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.order), np.eye(self.order)

    @property
    def has_dynamics(self) -> bool:
        return True

    @property
    def structure(self) -> str:
        return COEFFICIENTS

    @property
    def structure_value(self) -> Setting:
        return self.coefficients

    @property
    def structure_shape(self) -> tuple[int, ...]:
        return (self.order,)

    def first_sd(self, typical: Values, wander: Wander) -> Values:
        return np.full(self.size, _LATENT_NOISE * wander.pilot.noise)


def _learn_decay(state: Array, x: Array) -> Array:
    return jnp.concatenate([(state[-1] * state[0] + (x * state[1:-1]).sum())[None], state[1:]])


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(Component):
    """A decaying effect of one or more inputs (Barata et al., equations 21 and 22).

        effect_t = decay · effect_{t-1} + x_t' gain_{t-1} + noise,   gain_t = gain_{t-1} + noise

    A discount applies to the effect and the gains separately.

    Args:
        column: The input's column of `X`, or several.
        decay: A number in [0, 1), a NumPyro prior, None to tune it, or "learn" to make it a state of a nonlinear model
            (Migon et al., section 1.4).

    Examples:
        >>> dq.Trend(1) + dq.Transfer("rain", decay=0.7, discount=1)
        Trend(1) + Transfer('rain', decay=0.7, discount=1)
    """

    column: ColumnNames
    decay: Setting = None
    persists: ClassVar[bool] = True
    numbers: ClassVar = {**Component.numbers, "decay": SHARE}

    def __post_init__(self) -> None:
        names = column_names("Transfer", self.column)
        self._set(column=names[0] if len(names) == 1 else names)
        if isinstance(self.decay, str):
            choice("decay", self.decay, ["learn"])
        elif self.decay is not None and not is_prior(self.decay):
            check_numbers("Transfer decay", self.decay, 0, 1, "[]")
        super().__post_init__()

    @property
    def label(self) -> str:
        return "transfer"

    @property
    def has_dynamics(self) -> bool:
        return True

    @property
    def structure(self) -> str:
        return DECAY

    @property
    def structure_value(self) -> Setting:
        return self.decay

    @property
    def inputs(self) -> tuple[str, ...]:
        return column_names("Transfer", self.column)

    @property
    def accumulates(self) -> bool:
        return True

    @property
    def bend(self) -> Bend | None:
        return Bend(evolve=_learn_decay) if isinstance(self.decay, str) else None

    def started(self, start: Start) -> tuple[Transfer, Values]:
        """With a learned decay, the prior centred by least squares, and the data less the effect that it expects.

        Linearised far from the truth, the filter sticks there. The fit is to differences, which a moving level
        hardly disturbs.
        """
        y, columns = start.rest, start.columns
        seen = np.flatnonzero(~np.isnan(y))
        if self.bend is None or self.prior_mean is not None or len(seen) < _VALUES_A_STATE * self.size:
            return self, y
        from scipy.signal import lfilter

        X, change = stack_columns(columns, self.inputs), np.diff(y[seen])
        (mean, cov), fits = self.default_prior(columns, 1.0), []
        for decay in _DECAYS:
            effects = lfilter([1], [1, -decay], np.column_stack([decay * np.eye(len(y), 1), X]), axis=0)
            design = np.column_stack([np.diff(effects[seen], axis=0), np.diff(seen)])
            slopes = np.linalg.lstsq(design, change)[0]
            misfit = len(change) * np.log(np.sum((change - design @ slopes) ** 2) + 1e-300)
            fits.append((misfit + (decay - mean[-1]) ** 2 / cov[-1, -1], [*slopes[:-1], decay], effects @ slopes[:-1]))
        _, centre, effect = min(fits, key=lambda fit: fit[0])
        return replace(self, prior_mean=np.array(centre).tolist()), y - effect

    @property
    def states(self) -> list[str]:
        return ["effect", *(f"gain_{name}" for name in self.inputs)] + ["decay"] * (self.bend is not None)

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        X, unit = stack_columns(columns, self.inputs), np.eye(self.size)
        coupling = unit[0][None, :, None] * (X @ unit[1 : 1 + X.shape[1]])[:, None, :]
        return unit[0], coupling + (unit - np.outer(unit[0], unit[0]))[None]

    def bands(self) -> set[int]:
        return set(range(self.size))

    def in_data_units(self) -> np.ndarray:
        return np.arange(self.size) <= len(self.inputs)

    def groups(self) -> np.ndarray:
        return np.where(self.in_data_units(), np.arange(self.size), -1)

    def discount_pattern(self) -> np.ndarray:
        part = np.minimum(self.groups(), 1)
        return np.asarray(((part[:, None] == part) & (part >= 0)) * 1.0)

    def typical(self, columns: Columns) -> np.ndarray:
        gains = 1 / column_spread(columns, self.inputs)
        typical: np.ndarray = library(gains).pad(gains, 1, constant_values=1)
        return typical[: self.size]

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        scaled, xp = self.in_data_units(), library(gains := _GAIN_SD * self.typical(columns))
        return np.where(scaled, 0, _FIRST_DECAY), xp.diag(xp.where(scaled, gains, _DECAY_SD) ** 2)

    def effects(self, columns: Columns, mean: Values) -> tuple[Values, Values]:
        gains = np.concatenate([mean[:1], mean[:-1]])[:, 1 : 1 + len(self.inputs)]
        return (gains * np.asarray(stack_columns(columns, self.inputs))).sum(1), mean[:, -1]


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Component):
    """Your own matrices. Either may have a leading time axis, which must cover any forecast too.

    Args:
        F: The loadings of the states in the signal.
        G: The matrix that takes the state from one time to the next.

    Examples:
        >>> dq.Custom([1, 0], [[1, 1], [0, 1]], sd=[0.1, 0.01]).size  # a level and a slope
        2
    """

    F: ArrayLike
    G: ArrayLike

    numbers: ClassVar = {**Component.numbers, "F": Numbers(None), "G": Numbers(None)}

    def __post_init__(self) -> None:
        F, G = as_array("Custom F", self.F), as_array("Custom G", self.G)
        F, G = F.reshape(1) if F.ndim == 0 else F, G.reshape(1, 1) if G.size == 1 else G
        if F.ndim > 2 or G.ndim > 3 or G.shape[-2:] != (F.shape[-1],) * 2:
            raise InputError(
                f"Custom needs F of shape (p,) or (T, p) and G of shape (p, p) or (T, p, p); "
                f"got {F.shape} and {G.shape}."
            )
        self._set(F=F, G=G)
        super().__post_init__()

    @property
    def has_dynamics(self) -> bool:
        return True

    @property
    def states(self) -> list[str]:
        return [f"state_{k}" for k in range(np.shape(self.F)[-1])]

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        F, G = (x if isinstance(x, jax.Array) else np.asarray(x) for x in (self.F, self.G))
        return F, G

    def bands(self) -> set[int]:
        if is_traced(self.G):
            return set(range(1 - self.size, self.size))
        rows, columns = np.nonzero(np.abs(self.G).reshape(-1, self.size, self.size).max(0))
        return set((columns - rows).tolist()) | {0}

    def typical(self, columns: Columns) -> np.ndarray:
        xp = library(self.F)
        squares = (xp.atleast_2d(self.F) ** 2).mean(0)
        typical: np.ndarray = 1 / xp.sqrt(xp.where(squares > 0, squares, 1))
        return typical
