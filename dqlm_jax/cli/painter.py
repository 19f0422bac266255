"""Draw figures in a second process, which loads matplotlib while the first loads JAX and fits."""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from dqlm_jax.plots.recipe import Recipe, encode

if TYPE_CHECKING:
    from concurrent.futures import ProcessPoolExecutor

    from matplotlib.figure import Figure

_pools: list[ProcessPoolExecutor] = []


def _rehearsal(figure: Figure) -> Figure:
    """Loads the fonts and whatever else a first figure waits for."""
    figure.set_layout_engine("constrained")
    figure.subplots().set_title("Title")
    return figure


def _settle_in() -> None:
    from multiprocessing import parent_process

    def leave_with_parent() -> None:
        parent = parent_process()
        assert parent is not None
        parent.join()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    gc.disable()
    for module in ("dqlm_jax.plots.series", "dqlm_jax.plots.diagnostics", "matplotlib.backends.backend_agg"):
        import_module(module)
    encode(_rehearsal)
    gc.freeze()


def start() -> None:
    """Only in a fresh process with a core to spare: otherwise there is no wait to hide."""
    if "jax" in sys.modules or (os.cpu_count() or 1) < 2:
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    try:
        pool = ProcessPoolExecutor(1, get_context("spawn"))
        pool.submit(_settle_in)
    except OSError:
        return
    _pools.append(pool)


def paint(recipe: Recipe, formats: Sequence[str]) -> Callable[[], dict[str, bytes]]:
    """Start on a figure, and return a function that waits for it. If the second process is gone, this one draws."""
    from concurrent.futures import BrokenExecutor

    try:
        future = _pools[0].submit(encode, recipe.draw, formats) if _pools else None
    except BrokenExecutor:
        future = None

    def collect() -> dict[str, bytes]:
        if future is None or isinstance(future.exception(), BrokenExecutor):
            return encode(recipe.draw, formats)
        return future.result()

    return collect


def stop() -> None:
    while _pools:
        _pools.pop().shutdown(cancel_futures=True)
