"""A batch of state-space systems with their observation law, from what the pure pieces are given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.base.options import either, positive, within
from dqlm_jax.base.trees import is_traced, library
from dqlm_jax.compose.arguments import adopted_data, checked, like_of, masked, numbers_of, over_time, values_of
from dqlm_jax.compose.batches import Each, common_batch, each_of, mapped
from dqlm_jax.compose.layouts import Layouts, Member, in_precision, warn_of_absent_dates
from dqlm_jax.compose.plates import Shape, fits, plate_shape
from dqlm_jax.families.al import AlFamily
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.exal import ExalFamily
from dqlm_jax.families.normal import NormalFamily
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.model.template import assemble
from dqlm_jax.statespace.space import StateSpace

T = TypeVar("T")

_assemble: Callable[..., StateSpace] = jax.jit(assemble)


class Observing(NamedTuple):
    """A family, and what was given for it."""

    family: type[Family]
    parameters: dict[str, Each]
    size: object
    """The scale, the exposure or the trials."""

    @staticmethod
    def of(likelihood: str | None, options: Mapping[str, object]) -> Observing:
        """With no `likelihood`, it is the simplest that has the quantile and the skewness that are given."""
        given = {name: value for name, value in options.items() if value is not None}
        implied = ExalFamily if "skewness" in given else AlFamily if "quantile" in given else NormalFamily
        family = FAMILIES[choice("likelihood", likelihood or implied.name, FAMILIES)]
        checks, sized = family.law_checks(), _size_name(family)
        if extra := given.keys() - {*checks, sized}:
            takes = either(filter(None, (sized, *checks)), "and") if sized or checks else "no options"
            raise InputError(f"Likelihood {family.name!r} takes {takes} here, and not {min(extra)!r}.")
        if lacking := [name for name in family.law_needs if name not in given]:
            raise InputError(f"Nothing is tuned here, so likelihood {family.name!r} needs its {lacking[0]}.")
        values = {name: checked(name, numbers_of(given[name], name), checks[name]) for name in checks if name in given}
        common_batch({name: x.shape for name, x in values.items()})
        family.check_law({name: x for name, x in values.items() if not isinstance(given[name], jax.Array)})
        return Observing(family, jax.tree.map(Each, values), given.get(sized, 1.0))


def _size_name(family: type[Family]) -> str:
    return "scale" if family.located else family.size_option or ""


class System(NamedTuple):
    """For the values `(y - centre) / spread`. The first three begin with the batch, and the rest broadcast to it."""

    space: StateSpace
    law: ObservationLaw
    size: Array
    centre: Array
    spread: Array
    mask: Array | None

    @property
    def batch(self) -> Shape:
        return tuple(self.size.shape[:-1])

    def standardised(self, y: Array) -> Array:
        """With NaN where it is masked. Centring comes first, since the cast costs data far from 0 their digits."""
        xp, seen = library(y, self.centre, self.spread, self.mask), y == y
        # A NaN that passed through the quotient would spoil the spread's gradient.
        values: Array = (xp.where(seen, y, 0) - self.centre[..., None]) / self.spread[..., None]
        kept: Array = xp.where(seen if self.mask is None else seen & (self.mask != 0), values, np.nan)
        return in_precision(kept)

    @property
    def unit(self) -> Array:
        return in_precision(self.spread)

    def in_data_units(self, signal: Array) -> Array:
        return in_precision(self.centre)[..., None] + self.unit[..., None] * signal

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """In the data's units."""
        return self.in_data_units(mean), self.unit[..., None] ** 2 * variance

    def log_jacobian(self, values: Array) -> Array:
        """What turns the log density of each standardised value into that of the data; 0 where it is missing."""
        return jnp.where(jnp.isnan(values), 0, -jnp.log(self.unit)[..., None])

    def run(self, kernel: Callable[..., T], values: Array, *more: object, **constants: object) -> T:
        """`kernel(space, law, values, size, *more, **constants)` for each series, over the last axis of `values`."""
        found: T = _run(kernel, self.space, self.law, values, self.size, more, tuple(constants.items()))
        return found


@partial(jax.jit, static_argnums=(0, 6))
def _run(
    kernel: Callable[..., T],
    space: StateSpace,
    law: ObservationLaw,
    values: Array,
    size: Array,
    more: tuple[object, ...],
    constants: tuple[tuple[str, object], ...],
) -> T:
    own, batch = Each(values, 1), tuple(size.shape[:-1])

    def one(space: StateSpace, law: ObservationLaw, y: Array, size: Array) -> T:
        if jnp.issubdtype(y.dtype, jnp.floating):
            size = jnp.where(jnp.isnan(y), 1, size)  # where a value is missing, its size may be too
        return kernel(space, law, y, size, *more, **dict(constants))

    every = np.broadcast_shapes(own.batch, batch)
    return mapped(one, every, *each_of((space, law), batch), own, Each(size, 1), loops=True)


def _timed(
    observing: Observing, others: Mapping[str, object], steps: int, batch: Shape, y: Array | None
) -> dict[str, Each]:
    """The arguments that may vary over time, with the scale, the exposure or the trials as "size"."""
    family, name = observing.family, _size_name(observing.family)
    if y is None and family.located and (shape := numbers_of(observing.size, name).shape)[-1:] not in ((steps,), (1,)):
        batch = common_batch({"the rest": batch, name: shape})  # as the scale of any other distribution
    found = {key: over_time(x, key, steps, batch) for key, x in others.items() if x is not None}
    found["size"] = over_time(observing.size, name, steps, batch, family.located)
    common_batch({"the rest": batch} | {name if key == "size" else key: each.batch for key, each in found.items()})
    size, y = found["size"].value, masked(np.zeros(()) if y is None else y, found.get("mask"))
    checked(name, size if is_traced((size, y)) else np.where(np.isnan(y), 1.0, size), positive)
    if "offset" in found:
        checked("offset", found["offset"].value, within())
    return found


def _signal_like(like: object, observing: Observing, size: Array) -> Array:
    y = like_of(like)
    if observing.family.located:
        return y
    # Rows that are not the members' own take what is usual among those.
    size = size if fits(size.shape, y.shape) or fits(y.shape, size.shape) else size.mean()
    values: dict[str, Any] = {
        name: x.value[..., None] if fits(x.batch, y.shape[:-1]) else x.value.min()
        for name, x in observing.parameters.items()
    }
    xp, seen = library(y, size, values), y == y
    with np.errstate(invalid="ignore", divide="ignore"):
        known = xp.where(seen, y, xp.where(seen, y, 0).max())
        signal = observing.family(**values).on_signal_scale(known, xp.asarray(size), None)
    finite: Array = xp.where(seen & xp.isfinite(signal), signal, np.nan)
    return finite


def system_of(
    layouts: Layouts, observing: Observing, like: object, offset: object, mask: object, y: Array | None = None
) -> System:
    """For the series `y`, which sizes the default priors if there is no `like`. Without one, for a distribution."""
    family, parameters = observing.family, observing.parameters
    batches = layouts.batches | {name: each.batch for name, each in parameters.items()}
    around = {"the plates": plate_shape()} if y is None else {"y": tuple(y.shape[:-1])}
    timed = _timed(observing, {"offset": offset, "mask": mask}, layouts.steps, common_batch(batches | around), y)
    every = common_batch(batches | around | {name: each.batch for name, each in timed.items()})
    seen = timed.pop("mask", None)
    if like is not None:
        signal: Array | None = _signal_like(like, observing, timed["size"].value)
    else:
        signal = None if y is None else masked(y - timed["offset"].value if "offset" in timed else y, seen)
    layouts = layouts.scaled(signal, every, family)

    def member(own: Member, values: dict[str, Any]) -> tuple[StateSpace, ObservationLaw, Array]:
        centre, spread = own.layout.centre, own.layout.spread
        space, law = _assemble(own.template, own.params()), family.law_under(values["law"], centre, spread)
        space = replace(space, offset=in_precision(values["offset"] / spread)) if "offset" in values else space
        return space, in_precision(law), in_precision(values["size"])

    batch = np.broadcast_shapes(*batches.values(), *(each.batch for each in timed.values()), layouts.start.shape)
    found = layouts.mapped(member, batch, timed | {"law": parameters})
    return System(*found, layouts.centre, layouts.spread, None if seen is None else seen.value)


def quantile_system(
    model: object, y: object, X: object, like: object, offset: object, mask: object, **options: object
) -> tuple[System, Array]:
    """With the series in its units."""
    y, like = adopted_data(y), adopted_data(like)
    values, likelihood = values_of(y), AlFamily.name if options["skewness"] is None else ExalFamily.name
    layouts = Layouts.of(model, values.shape[-1], X, y, like)
    warn_of_absent_dates(y)
    system = system_of(layouts, Observing.of(likelihood, options), like, offset, mask, values)
    return system, system.standardised(values)
