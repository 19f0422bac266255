"""Python's garbage collector, while the package makes many objects and little garbage."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SELDOM = 100_000
"""New objects between collections. At the usual 700, going over those of JAX again and again takes a tenth of a job."""
_FROZEN_UNASKED = 1000
"""Python 3.12 starts with some hundreds of frozen objects. More than this are the user's, and must stay so."""
_LOCK = threading.Lock()


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Whoever slowed the collector puts it back."""
    with _LOCK:
        if mine := 0 < (before := gc.get_threshold())[0] < SELDOM:
            gc.set_threshold(SELDOM, *before[1:])
    try:
        yield
    finally:
        if mine:
            gc.set_threshold(*before)


@contextmanager
def importing() -> Iterator[None]:
    """What modules make lasts, so it joins the oldest generation without being looked over on the way."""
    with _LOCK:
        if mine := gc.isenabled():
            gc.disable()
    try:
        yield
    finally:
        if mine:
            if gc.get_freeze_count() < _FROZEN_UNASKED:
                gc.freeze()
                gc.unfreeze()
            gc.enable()
