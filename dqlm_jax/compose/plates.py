"""How a series sits inside NumPyro plates: their axes come first, and time is the last."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from numpyro import primitives

from dqlm_jax.base.errors import InputError
from dqlm_jax.model.component import Model, is_prior

Shape = tuple[int, ...]


def plate_shape() -> Shape:
    """The batch shape that the enclosing plates give a site. NumPyro has no public way to ask."""
    sizes = {h.dim: h.subsample_size for h in primitives._PYRO_STACK if isinstance(h, primitives.plate)}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def is_per_member(value: Any, plates: Shape) -> bool:
    """Whether `value` has the shape of a number that was sampled in some of the plates."""
    shape = np.shape(value)
    fits = all(own in (1, size) for own, size in zip(shape[::-1], plates[::-1], strict=False))
    return fits and len(shape) <= len(plates) and max(shape, default=1) > 1


def check_shared(model: Model, plates: Shape) -> None:
    """Refuse a setting with a value for each member, which would pass for one with a value for each state."""
    for label, part in zip(model.names, model, strict=True):
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            arrays = jax.tree.leaves(value) if is_prior(value) and not value.event_shape else [value]
            if any(isinstance(array, jax.Array) and is_per_member(array, plates) for array in arrays):
                raise InputError(
                    f"{label}.{field.name} has the shape of the plate, and a component takes one setting for all "
                    "members. Give it a prior, which each member draws from, or multiply the path by your own "
                    "variable. If the values are one a state, pass them as a list or a NumPy array."
                )
