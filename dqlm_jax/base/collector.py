"""Python's garbage collector, while the package makes many objects and little garbage."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SELDOM = 100_000
"""New objects between collections. At the usual 700, going over those of JAX again and again takes a tenth of a job."""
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
