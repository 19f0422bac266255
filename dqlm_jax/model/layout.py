"""Lay a model out over data: its states in standardised units, their prior, and its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.linalg import block_diagonal
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.records import fields_of
from dqlm_jax.base.trees import is_traced, library
from dqlm_jax.data.pilot import Look, Pilot
from dqlm_jax.model.columns import spread_of, stack_columns, usual_reach
from dqlm_jax.model.component import MAX_STATES, Columns, Component, Setting, Wander, is_one, too_many_states
from dqlm_jax.model.keys import DISCOUNT, SD, TAIL_DF, VARIANCE, Key, Params
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Block, Prior, Template
from dqlm_jax.model.values import as_array

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

ROOM = 1e3
"""Discounting may raise a variance to this many times its prior value, which leaves the filter its digits."""
_RARE = 1 / 3
"""A column whose sd is under this share of its usual reach marks rare times. Under a link its vague prior is for that
reach, and its drift for the gaps between them. Those for its sd and for one step would be absurd at those times."""
_UNSEEN, _SINGLE_UNSEEN = 1e-10, 2e-6
"""A direction with under this share of the regressors' variance is rounding error, in each precision."""


class Hyperparameters(NamedTuple):
    given: Params
    open: dict[Key, tuple[int, ...]]
    """The shape of each one that is left to be tuned."""
    priors: dict[Key, Distribution]
    """A NumPyro prior, in the data's units, for each one that is to be sampled."""
    units: Params
    """Multiplies a standardised value to give it in the data's units."""


def _covariance(given: object, shape: np.ndarray) -> Array:
    """A number times `shape`, a diagonal or a matrix, as a matrix."""
    value = as_array("A covariance", given)
    return value * shape if value.ndim == 0 else library(value).diag(value) if value.ndim == 1 else value


@dataclass(frozen=True, eq=False)
class Layout:
    """A model for the data `(y - centre) / spread`. For the pure functions, any of its numbers may be traced."""

    model: Model
    centre: float = 0.0
    spread: float = 1.0

    def __post_init__(self) -> None:
        if self.model.size > MAX_STATES:
            raise too_many_states(self.model.size)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        stops = np.cumsum([component.size for component in self.model]).tolist()
        return tuple(
            Block(name, stop - component.size, stop, tuple(component.groups().tolist()), component.bend)
            for name, component, stop in zip(self.model.names, self.model, stops, strict=True)
        )

    def __getstate__(self) -> dict[str, object]:
        return {"model": self.model, "centre": self.centre, "spread": self.spread}

    def pairs(self) -> list[tuple[Block, Component]]:
        return list(zip(self.blocks, self.model, strict=True))

    @cached_property
    def units(self) -> np.ndarray:
        """Each state's unit."""
        scaled = np.concatenate([part.in_data_units() for part in self.model])
        units: np.ndarray = scaled * self.spread + ~scaled * 1.0
        return units

    @cached_property
    def level(self) -> int | None:
        """The index of the state that carries the centre, if there is one."""
        return next((block.start for block, part in self.pairs() if part.carries_level), None)

    @property
    def _at_level(self) -> np.ndarray:
        return np.asarray(np.arange(self.model.size) == self.level, float)

    @cached_property
    def origin(self) -> np.ndarray:
        """The state, in the data's units, that is 0 when standardised."""
        origin: np.ndarray = self._at_level * self.centre
        return origin

    @cached_property
    def nonlinear(self) -> bool:
        return self.model.nonlinear

    @cached_property
    def level_sds(self) -> list[Key]:
        """The hyperparameters that the pilot measures."""
        return [block.key(SD) for block, part in self.pairs() if part.carries_level]

    def centred_on(self, centre: float) -> Layout:
        """With the data's centre taken out, if there is a level to put it back."""
        return self if self.level is None or self.nonlinear else replace(self, centre=centre)

    def prior(self, columns: Columns, start: float = 0.0, room: float = ROOM, breadth: float = 1.0) -> Prior:
        """The prior, for standardised data that begin near `start`.

        Discounting may raise a variance to `room` times its prior value. `breadth` multiplies the vague sds.
        """
        means, covs, ceilings, typicals = [], [], [], []
        shifts, has_level, xp = [], self.level is not None, library(self.model, self.spread, dict(columns), start)
        free_level = has_level and not self.nonlinear
        free_level = free_level and next(p for p in self.model if p.carries_level).prior_cov is None
        discounts = any(part.discount is not None and not is_one(part.discount) for part in self.model)
        for block, part in self.pairs():
            unit = self.units[block.at]
            shift: Array = np.zeros(part.size)
            mean, cov = part.default_prior(columns, 1.0 if has_level else 1 + abs(start))
            rarity, reach = _rarity(None if breadth == 1 else part.design(columns), part.size)
            narrowing = xp.where(part.in_data_units() & part.is_vague, breadth * rarity, 1)
            cov = cov * xp.outer(narrowing, narrowing)
            typicals.append(xp.where(rarity < 1, rarity / reach, part.typical(columns)))
            default = xp.diag(cov)
            if block.start == self.level:
                mean = xp.append(start, mean[1:])
            if part.prior_mean is not None:
                mean = (as_array("prior_mean", part.prior_mean) - self.origin[block.at]) / unit
            if part.prior_cov is not None:
                cov = _covariance(part.prior_cov, part.prior_shape()) / xp.outer(unit, unit)
            elif (X := part.design(columns)) is not None:
                if free_level and part.prior_mean is None:
                    shift = -X.mean(0)
                if discounts:
                    cov = _identified(cov, X - X.mean(0)[None] * has_level, library(X).abs(X).max(0) > 0)
                if part.shrunk:
                    cov = 0 * cov
            shifts.append(shift)
            means.append(mean)
            covs.append(cov)
            ceilings.append(xp.maximum(xp.diag(cov), default if part.in_data_units().any() else 1e-30))
        centring = np.eye(self.model.size) + xp.outer(self._at_level, xp.concatenate(shifts))
        ceiling = room * (centring**2 @ xp.concatenate(ceilings))
        return Prior(xp.concatenate(means), block_diagonal(covs, xp), centring, ceiling, xp.concatenate(typicals))

    def informed(self, prior: Prior, look: Look, first: int, columns: Columns) -> Prior:
        """Default priors centred on least squares, and about as wide as the noise. The data begin at `first`.

        An observation under a high quantile says only that the quantile is above it. From a vague prior the filter
        therefore takes hundreds of steps to come down, and tuning would fit that descent, not the series. A prior
        worth about one observation removes it. The trend must have its default prior, or nothing is changed.
        """
        default = [(b, part) for b, part in self.pairs() if part.prior_mean is None and part.prior_cov is None]
        if len(look.anomalies) < 2 * look.terms or len(self.level_sds) > 1:
            return prior
        if not any(part.carries_level for _, part in default):
            return prior
        mean, cov = np.array(prior.mean), np.array(prior.cov)
        for block, part in default:
            at = block.at
            mean[at], cov[at, at] = part.informed(mean[at], cov[at, at], look, first, columns)
        return replace(prior, mean=mean, cov=cov)

    @cached_property
    def hyperparameters(self) -> Hyperparameters:
        found = Hyperparameters({}, {}, {}, {})
        for block, part in self.pairs():
            unit = self.units[block.at]
            group_unit, square = block.by_group(unit), unit[:, None] * unit[None]

            def add(name: str, value: Setting, unit: Array, block: Block = block) -> None:
                key = block.key(name)
                found.units[key] = unit
                if value is None:
                    found.open[key] = np.shape(unit)
                elif is_prior(value):
                    found.priors[key] = value
                else:
                    found.given[key] = as_array(str(key), value) / unit

            if isinstance(part.discount, str):
                add(DISCOUNT, None, np.ones(()))
            elif part.discount is not None:
                if not is_one(part.discount):
                    add(DISCOUNT, part.discount, np.ones(()))
            elif is_prior(part.variance):
                add(VARIANCE, part.variance, square if part.variance.event_shape else group_unit**2)
            elif part.variance is not None:
                add(VARIANCE, _covariance(part.variance, part.noise_shape()), square)
            elif part.sd is None or is_prior(part.sd):
                add(SD, part.sd, group_unit)
            else:
                sd = as_array("sd", part.sd)
                variance = sd @ sd.T if sd.ndim == 2 else sd**2
                add(VARIANCE, _covariance(variance, part.noise_shape()), square)
            if part.structure and not part.bend:
                add(part.structure, part.structure_value, np.ones(part.structure_shape))
            if part.tail_df is not None:
                add(TAIL_DF, part.tail_df, np.ones(()))
            for name, prior, shape in part.own_priors():
                add(name, prior, np.ones(shape))
        return found

    def first_guesses(self, prior: Prior, pilot: Pilot, drift: float, count: int) -> Params:
        """A starting value for each hyperparameter that is open or has a prior, from `count` observations."""
        found, wander = self.hyperparameters, Wander(pilot, drift, count, any(p.shares_drift for p in self.model))
        guesses: Params = {}
        for block, part in self.pairs():
            sd = block.by_group(part.first_sd(np.asarray(prior.typical)[block.at], wander))
            for key in (key for key in (*found.open, *found.priors) if key.owner == block.name):
                shape = np.shape(found.units[key])
                if key.name == SD:
                    guesses[key] = sd
                elif key.name == VARIANCE:
                    guesses[key] = np.diag(sd[part.groups()] ** 2) if len(shape) == 2 else sd**2
                elif key.name == part.structure:
                    guesses[key] = key.kind.first * np.eye(1, np.size(found.units[key])).reshape(shape)
                else:
                    guesses[key] = np.full(shape, key.kind.first)
                if key in found.priors:
                    _check_prior_shape(key, found.priors[key], shape)
        return guesses

    def with_values(self, params: Params) -> Model:
        """The model with what it left open, or gave a prior, set to `params`."""
        found, parts = self.hyperparameters, []
        for block, part in self.pairs():
            changes: dict[str, Any] = {}
            for key in (*found.open, *found.priors):
                if key.owner == block.name and key.name in fields_of(part):
                    value = params[key] * found.units[key]
                    if key.name in (SD, VARIANCE) and value.ndim == 1:
                        value = value[0] if len(value) == 1 else np.where(part.groups() < 0, 0, value[part.groups()])
                    changes[key.name] = np.asarray(value).tolist()
            parts.append(replace(part, **changes))
        return Model(tuple(parts))

    def template(self, prior: Prior, columns: Columns, steps: int, first: int = 0, rows: int | None = None) -> Template:
        """The arrays for `steps` times from position `first`, padded to `rows`. `columns` covers those times."""
        total = rows or steps
        Fs, Gs = [], []
        for block, part in self.pairs():
            F, G = part.matrices(columns)
            if not part.inputs:
                F, G = (_span(block.name, A, A.ndim > n, first, steps) for A, n in ((F, 1), (G, 2)))
            Fs.append(_padded(F, total) if F.ndim == 2 else F)
            Gs.append(_padded(G, total) if G.ndim == 3 else G)
        xp, lead = library(Fs), max((F.shape[:-1] for F in Fs), key=len)
        inputs = None
        if self.nonlinear:
            each = (
                stack_columns(columns, p.inputs) if p.bend and p.inputs else np.zeros((steps, 0)) for p in self.model
            )
            inputs = (self.spread, tuple(_padded(x, total) for x in each))
        return Template(
            xp.concatenate([xp.broadcast_to(F, (*lead, F.shape[-1])) for F in Fs], axis=-1),
            block_diagonal(Gs, library(Gs)),
            prior,
            *self._patterns,
            length=None if rows is None else np.array(steps, np.int32),
            drift=None,
            inflation=None,
            inputs=inputs,
            blocks=self.blocks,
            bands=tuple(sorted(set().union(*(part.bands() for part in self.model)))),
        )

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        shapes = block_diagonal([part.noise_shape() for part in self.model], np)
        return shapes, block_diagonal([part.discount_pattern() for part in self.model], np)


def _rarity(design: Array | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For a column that marks rare times, its sd over its usual reach, and otherwise 1; and that reach."""
    if design is None:
        return np.ones(size), np.ones(size)
    shares = spread_of(design) / (reach := usual_reach(design))
    return library(design).where(shares < _RARE, shares, 1), reach


def _span(name: str, matrix: Array, varies: bool, first: int, steps: int) -> Array:
    if varies and len(matrix) < first + steps:
        raise InputError(
            f"The time-varying matrices of {name!r} have {len(matrix)} rows, and {first + steps} are needed."
        )
    return matrix[first : first + steps] if varies else matrix


def _identified(cov: Array, X: Array, used: Array) -> Array:
    """Pin the combinations of coefficients that the data cannot see, such as a full set of dummies beside a level.

    A discount would inflate their variance without end, and block discounting would leak it into the signal.
    Columns that are still all zero keep their prior.
    """
    xp = library(cov, X)
    sd = xp.sqrt(xp.diag(cov))
    scaled = lax.stop_gradient(X * sd[None]) if is_traced((cov, X)) else X * sd
    scaled = scaled / xp.sqrt(xp.mean(scaled**2) + xp.finfo(scaled.dtype).tiny)
    values, vectors = xp.linalg.eigh(scaled.T @ scaled / len(X) + xp.diag(~used * 1.0))
    seen = vectors * (values > (_SINGLE_UNSEEN if values.dtype == np.float32 else _UNSEEN))[None] * sd[:, None]
    identified: Array = seen @ seen.T
    return identified


def _padded(array: Array, rows: int) -> Array:
    """A traced array is never padded, and cannot pass through NumPy."""
    return array if len(array) == rows else pad_rows(array, rows)


def _check_prior_shape(key: Key, prior: Distribution, shape: tuple[int, ...]) -> None:
    if tuple(prior.shape()) not in ((), (1,), shape):
        raise InputError(f"The prior of {key} must have shape () or {shape}; it has shape {tuple(prior.shape())}.")
    if len(shape) == 2 and type(prior).__name__ != "InverseWishart":
        raise InputError(f"The prior of the matrix {key} must be an InverseWishart.")
