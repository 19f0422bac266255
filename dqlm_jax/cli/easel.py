"""Importing this loads all that a first figure waits for. The processes that draw are forked from one that has."""

import gc
from importlib import import_module

from matplotlib.figure import Figure

from dqlm_jax.plots.recipe import encode


def _rehearsal(figure: Figure) -> Figure:
    figure.set_layout_engine("constrained")
    figure.subplots().set_title("Title")
    return figure


gc.disable()
for _module in ("series", "diagnostics"):
    import_module(f"dqlm_jax.plots.{_module}")
encode(_rehearsal)
gc.freeze()
