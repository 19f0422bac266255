"""How a series sits inside NumPyro plates: their axes come first, and time is the last."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from numpyro import primitives

Shape = tuple[int, ...]

_WITH_PATHS: WeakKeyDictionary[primitives.Messenger, set[str]] = WeakKeyDictionary()
"""For the outermost handler of a model's run, the plates in which a path was sampled."""


def _handlers() -> list[primitives.Messenger]:
    """NumPyro has no public way to ask. A program that has not imported it has none, and is spared the import."""
    return list(getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", ()))


def _plates() -> list[primitives.plate]:
    return [handler for handler in _handlers() if isinstance(handler, sys.modules["numpyro.primitives"].plate)]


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


def fits(shape: Shape, batch: Shape) -> bool:
    """Whether `shape` broadcasts to `batch`."""
    return len(shape) <= len(batch) and all(
        own in (1, size) for own, size in zip(shape[::-1], batch[::-1], strict=False)
    )


def is_per_member(shape: Shape) -> bool:
    """Whether a number that was sampled in some of the plates would have this shape."""
    return fits(shape, plate_shape()) and max(shape, default=1) > 1
