"""How a series sits inside NumPyro plates: their axes come first, and time is the last."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro import primitives

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.records import fields_of
from dqlm_jax.model.sums import Model

Shape = tuple[int, ...]

_WITH_PATHS: WeakKeyDictionary[primitives.Messenger, set[str]] = WeakKeyDictionary()
"""For the outermost handler of a model's run, the plates in which a path was sampled."""


def _handlers() -> list[primitives.Messenger]:
    """NumPyro has no public way to ask."""
    return list(primitives._PYRO_STACK)  # noqa: SLF001


def _plates() -> list[primitives.plate]:
    return [handler for handler in _handlers() if isinstance(handler, primitives.plate)]


def plate_shape() -> Shape:
    """The batch shape that the enclosing plates give a site."""
    sizes = {plate.dim: plate.subsample_size for plate in _plates()}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def note_path() -> None:
    for plate in _plates():
        _WITH_PATHS.setdefault(_handlers()[0], set()).add(plate.name)


def has_time_last(shape: Shape) -> bool:
    """Whether `shape` is the plates' and then time. If they could as well be its last axes, a path in them decides."""
    plates = plate_shape()
    if not plates or shape[:-1] != plates:
        return False
    if any(size not in (1, own) for own, size in zip(shape[1:], plates, strict=True)):
        return True
    return any(plate.name in _WITH_PATHS.get(_handlers()[0], ()) for plate in _plates())


def is_per_member(value: ArrayLike, plates: Shape) -> bool:
    """Whether `value` has the shape of a number that was sampled in some of the plates."""
    shape = np.shape(value)
    fits = all(own in (1, size) for own, size in zip(shape[::-1], plates[::-1], strict=False))
    return fits and len(shape) <= len(plates) and max(shape, default=1) > 1


def check_shared(model: Model, plates: Shape) -> None:
    """Refuse a setting with a value for each member, which would pass for one with a value for each state."""
    for label, part in zip(model.names, model, strict=True):
        for name, value in fields_of(part).items():
            arrays = jax.tree.leaves(value) if is_prior(value) and not value.event_shape else [value]
            if any(isinstance(array, jax.Array) and is_per_member(array, plates) for array in arrays):
                raise InputError(
                    f"{label}.{name} has the shape of the plate, and a component takes one setting for all "
                    "members. Give it a prior, which each member draws from, or multiply the path by your own "
                    "variable. If the values are one a state, pass them as a list or a NumPy array."
                )
