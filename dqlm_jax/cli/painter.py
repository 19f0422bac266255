"""Draw figures in other processes, which load matplotlib while this one loads JAX and fits."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from dqlm_jax.base.threads import cores
from dqlm_jax.plots.recipe import Recipe, encode

if TYPE_CHECKING:
    from concurrent.futures import ProcessPoolExecutor

_EASEL, _PAINTERS = "dqlm_jax.cli.easel", 3
"""A report has about so many figures."""
_BUSY = 0.05
"""Seconds: about as long as it takes to start them."""
_pools: list[ProcessPoolExecutor] = []


def _settle_in() -> None:
    from multiprocessing import parent_process

    def leave_with_parent() -> None:
        parent = parent_process()
        assert parent is not None
        parent.join()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    import_module(_EASEL)


def _summon(pool: ProcessPoolExecutor) -> None:
    """A pool starts a process only for a task that finds none idle."""
    with suppress(OSError, RuntimeError, EOFError):
        for _ in range(_PAINTERS):
            pool.submit(time.sleep, _BUSY)


def start() -> None:
    """Only in a fresh process with a core to spare: otherwise there is no wait to hide."""
    if "jax" in sys.modules or cores() < 2:
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    context = get_context("forkserver" if (forks := sys.platform == "linux") else "spawn")
    context.set_forkserver_preload([_EASEL])
    try:
        pool = ProcessPoolExecutor(_PAINTERS if forks else 1, context, _settle_in)
    except OSError:
        return
    # A fork waits for the imports, which must not hold up ours.
    threading.Thread(target=_summon, args=[pool]).start()
    _pools.append(pool)


def paint(recipe: Recipe, formats: Sequence[str]) -> Callable[[], dict[str, bytes]]:
    """Start on a figure, and return a function that waits for it. If the others are gone, this one draws."""
    from concurrent.futures import BrokenExecutor

    try:
        future = _pools[0].submit(encode, recipe.draw, formats) if _pools else None
    except (BrokenExecutor, OSError, EOFError):
        future = None

    @cache
    def collect() -> dict[str, bytes]:
        if future is None or isinstance(future.exception(), BrokenExecutor):
            return encode(recipe.draw, formats)
        return future.result()

    return collect


def stop() -> None:
    while _pools:
        _pools.pop().shutdown(cancel_futures=True)
