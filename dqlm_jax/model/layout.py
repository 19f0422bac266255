"""Lay a model out over data: its states in standardised units, their prior, and its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import is_traced
from dqlm_jax.model.component import (
    MAX_STATES,
    Columns,
    Component,
    Model,
    as_array,
    is_prior,
    too_many_states,
)
from dqlm_jax.model.linear import Regression, Trend, stack_columns
from dqlm_jax.model.template import Block, Params, Prior, Template


class Hyperparameters(NamedTuple):
    given: Params
    open: dict[str, tuple[int, ...]]
    """The shape of each one that is left to be tuned."""
    priors: dict[str, Any]
    """A NumPyro prior, in the data's units, for each one that is to be sampled."""
    units: dict[str, Array]
    """Multiplies a standardised value to give it in the data's units."""


def _library(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def _block_diagonal(parts: list[Array]) -> Array:
    """Square blocks, which may share a leading time axis, along a diagonal."""
    xp, size = _library(parts), sum(part.shape[-1] for part in parts)
    lead, rows, start = max((part.shape[:-2] for part in parts), key=len), [], 0
    for part in parts:
        width = part.shape[-1]
        padding = [(0, 0)] * (len(lead) + 1) + [(start, size - start - width)]
        rows.append(xp.pad(xp.broadcast_to(part, (*lead, width, width)), padding))
        start += width
    return xp.concatenate(rows, axis=-2)


def _covariance(value: Any, shape: np.ndarray) -> Array:
    """A number times `shape`, a diagonal or a matrix, as a matrix."""
    value = as_array("A covariance", value)
    return value * shape if value.ndim == 0 else _library(value).diag(value) if value.ndim == 1 else value


def pad_rows(array: Array, rows: int, fill: float | None = None) -> Array:
    """Lengthen the first axis with `fill`, or with copies of the last row."""
    if len(array) == rows:
        return array
    extra = np.repeat(array[-1:] if fill is None else np.full_like(array[-1:], fill), rows - len(array), axis=0)
    return np.concatenate([array, extra])


@dataclass(frozen=True, eq=False)
class Layout:
    """A model for the data `(y - centre) / spread`."""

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

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "centre": self.centre, "spread": self.spread}

    def pairs(self) -> list[tuple[Block, Component]]:
        return list(zip(self.blocks, self.model, strict=True))

    @cached_property
    def units(self) -> np.ndarray:
        """Each state's unit."""
        return np.where(np.concatenate([part.in_data_units() for part in self.model]), self.spread, 1.0)

    @cached_property
    def level(self) -> int | None:
        """The index of the state that carries the centre, if there is one."""
        return next((block.start for block, part in self.pairs() if isinstance(part, Trend)), None)

    @cached_property
    def origin(self) -> np.ndarray:
        """The state, in the data's units, that is 0 when standardised."""
        return np.where(np.arange(self.model.size) == self.level, self.centre, 0.0)

    @property
    def nonlinear(self) -> bool:
        return any(block.bend for block in self.blocks)

    def prior(self, columns: Columns, start: float = 0.0, room: float = 1e3, breadth: float = 1.0) -> Prior:
        """The prior, for standardised data that begin near `start`.

        Discounting may raise a variance to `room` times its prior value. `breadth` multiplies the default sds.
        """
        means, covs, ceilings, size = [], [], [], self.model.size
        centring, has_level = np.eye(size), self.level is not None
        free_level = has_level and not self.nonlinear
        free_level = free_level and next(p for p in self.model if isinstance(p, Trend)).prior_cov is None
        discounts = any(part.discount is not None and not _is_one(part.discount) for part in self.model)
        for block, part in self.pairs():
            unit = self.units[block.at]
            mean, cov = part.default_prior(columns, 1.0 if has_level else 1 + abs(start))
            cov = cov * np.where(part.in_data_units(), breadth, 1)[:, None] ** 2
            default = np.diag(cov)
            if block.start == self.level:
                mean[0] = start
            if part.prior_mean is not None:
                mean = (as_array("prior_mean", part.prior_mean) - self.origin[block.at]) / unit
            if part.prior_cov is not None:
                shape = part.noise_shape() if getattr(part, "form", "") == "free" else np.eye(part.size)
                cov = _covariance(part.prior_cov, shape) / np.outer(unit, unit)
            elif isinstance(part, Regression) and part.inputs and not is_traced(dict(columns)):
                X = stack_columns(columns, part.inputs)
                if free_level and part.prior_mean is None:
                    centring[self.level, block.at] = -X.mean(0)
                if discounts:
                    cov = _identified(cov, X - X.mean(0) * has_level, np.abs(X).max(0) > 0)
                if part.shrinkage:
                    cov = 0 * cov
            xp = _library(cov)
            means.append(mean)
            covs.append(cov)
            ceilings.append(xp.maximum(xp.diag(cov), default if part.in_data_units().any() else 1e-30))
        xp = _library(means, covs)
        ceiling = room * (centring**2 @ xp.concatenate(ceilings))
        typical = np.concatenate([part.typical(columns) for part in self.model])
        return Prior(xp.concatenate(means), _block_diagonal(covs), centring, ceiling, typical)

    def hyperparameters(self) -> Hyperparameters:
        found = Hyperparameters({}, {}, {}, {})
        for block, part in self.pairs():
            unit, groups = self.units[block.at], part.groups()
            group_unit = np.array([unit[groups == group][0] for group in range(groups.max() + 1)])

            def add(name: str, value: Any, unit: Array, block: Block = block) -> None:
                key = f"{block.name}.{name}"
                found.units[key] = unit
                if value is None:
                    found.open[key] = np.shape(unit)
                elif is_prior(value):
                    found.priors[key] = value
                else:
                    found.given[key] = as_array(key, value) / unit

            if isinstance(part.discount, str):
                add("discount", None, np.ones(()))
            elif part.discount is not None:
                if not _is_one(part.discount):
                    add("discount", part.discount, np.ones(()))
            elif is_prior(part.variance):
                add("variance", part.variance, np.outer(unit, unit) if part.variance.event_shape else group_unit**2)
            elif part.variance is not None:
                add("variance", _covariance(part.variance, part.noise_shape()), np.outer(unit, unit))
            elif part.sd is None or is_prior(part.sd):
                add("sd", part.sd, group_unit)
            else:
                sd = as_array("sd", part.sd)
                variance = sd @ sd.T if sd.ndim == 2 else sd**2
                add("variance", _covariance(variance, part.noise_shape()), np.outer(unit, unit))
            if part.structure and not part.bend:
                add(
                    part.structure,
                    getattr(part, part.structure),
                    np.ones(() if part.structure == "decay" else part.size),
                )
            if part.tail_df is not None:
                add("tail_df", part.tail_df, np.ones(()))
            if getattr(part, "shrinkage", None):
                for name, prior, shape in _horseshoe(part.size):
                    add(name, prior, np.ones(shape))
        return found

    def with_values(self, params: Params) -> Model:
        """The model with what it left open, or gave a prior, set to `params`."""
        found, parts = self.hyperparameters(), []
        for block, part in self.pairs():
            changes: dict[str, Any] = {}
            for key in (*found.open, *found.priors):
                owner, _, name = key.rpartition(".")
                if owner == block.name and hasattr(part, name):
                    value = params[key] * found.units[key]
                    if name in ("sd", "variance") and value.ndim == 1:
                        value = value[0] if len(value) == 1 else np.where(part.groups() < 0, 0, value[part.groups()])
                    changes[name] = np.asarray(value).tolist()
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
            Fs.append(pad_rows(F, total) if F.ndim == 2 else F)
            Gs.append(pad_rows(G, total) if G.ndim == 3 else G)
        xp, lead = _library(Fs), max((F.shape[:-1] for F in Fs), key=len)
        inputs = None
        if self.nonlinear:
            each = (
                stack_columns(columns, p.inputs) if p.bend and p.inputs else np.zeros((steps, 0)) for p in self.model
            )
            inputs = (self.spread, tuple(pad_rows(x, total) for x in each))
        return Template(
            xp.concatenate([xp.broadcast_to(F, (*lead, F.shape[-1])) for F in Fs], axis=-1),
            _block_diagonal(Gs),
            prior,
            *self._patterns,
            length=None if rows is None else np.int32(steps),
            drift=None,
            inflation=None,
            inputs=inputs,
            blocks=self.blocks,
            bands=tuple(sorted(set().union(*(part.bands() for part in self.model)))),
        )

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        shapes = _block_diagonal([part.noise_shape() for part in self.model])
        return shapes, _block_diagonal([part.discount_pattern() for part in self.model])


def _is_one(discount: Any) -> bool:
    return not isinstance(discount, str) and not is_traced(discount) and discount == 1


def _span(name: str, matrix: Array, varies: bool, first: int, steps: int) -> Array:
    if varies and len(matrix) < first + steps:
        raise InputError(
            f"The time-varying matrices of {name!r} have {len(matrix)} rows, and {first + steps} are needed."
        )
    return matrix[first : first + steps] if varies else matrix


def _identified(cov: np.ndarray, X: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Pin the combinations of coefficients that the data cannot see, such as a full set of dummies beside a level.

    A discount would inflate their variance without end, and block discounting would leak it into the signal.
    Columns that are still all zero keep their prior.
    """
    sd = np.sqrt(np.diag(cov))
    scaled = X * sd / np.sqrt(np.mean((X * sd) ** 2) + 1e-300)
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(X) + np.diag(~used * 1.0))
    seen = vectors[:, values > 1e-10] * sd[:, None]
    return seen @ seen.T


def _horseshoe(size: int) -> list[tuple[str, Any, tuple[int, ...]]]:
    """Priors of the regularised horseshoe, for coefficients in units of the data's spread per sd of a column."""
    import numpyro.distributions as dist

    return [
        ("local", dist.HalfCauchy(1.0), (size,)),
        ("global", dist.HalfCauchy(min(0.1, 1 / size)), ()),
        ("slab", dist.InverseGamma(2.0, 8.0), ()),
    ]
