"""A figure as a named drawing function and its tables, so that another process can draw it."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple


class Recipe(NamedTuple):
    function: str
    """As "module.function" within this package."""
    tables: tuple[Any, ...]

    def draw(self, figure: Any) -> Any:
        module, _, name = self.function.partition(".")
        return getattr(import_module(f"dqlm_jax.plots.{module}"), name)(*self.tables, figure)


def encode(draw: Callable[[Any], Any], formats: Sequence[str] = ()) -> dict[str, bytes]:
    """Draw without a window, and return the figure as PNG and in any other formats."""
    from matplotlib.figure import Figure

    figure, contents = draw(Figure()), {}
    for format in dict.fromkeys(["png", *formats]):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=format, dpi=150 if format == "png" else 300)
        contents[format] = buffer.getvalue()
    return contents
