"""A figure as a named drawing function and its tables, so that another process can draw it."""

from __future__ import annotations

import io
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas

_SCREEN_DPI, _PRINT_DPI = 150, 300
_QUICKLY = {"compress_level": 3, "compress_type": zlib.Z_RLE}
"""Harder compression takes a third as long as the drawing, and saves little."""


class Recipe(NamedTuple):
    function: str
    """As "module.function" within this package."""
    tables: tuple[object, ...]

    def draw(self, figure: Canvas | None) -> Canvas | Figure:
        from dqlm_jax.plots import diagnostics, effects, series

        functions: dict[str, Callable[..., Canvas | Figure]] = {
            "series.estimates": series.estimates,
            "series.components": series.components,
            "effects.draw": effects.draw,
            "diagnostics.draw": diagnostics.draw,
        }
        return functions[self.function](*self.tables, figure)


def encode(draw: Callable[[Figure], Figure], formats: Sequence[str] = ()) -> dict[str, bytes]:
    """Draw without a window, and return the figure as PNG and in any other formats."""
    from matplotlib.figure import Figure

    figure, contents = draw(Figure()), {}
    if (layout := figure.get_layout_engine()) is not None:
        # Left to `savefig`, the figure would be drawn once for its layout and again for each format.
        figure.set_dpi(_SCREEN_DPI)
        layout.execute(figure)
        figure.set_layout_engine(None)
    for format in dict.fromkeys(["png", *formats]):
        buffer = io.BytesIO()
        if format == "png":
            figure.savefig(buffer, format=format, dpi=_SCREEN_DPI, pil_kwargs=dict(_QUICKLY))
        else:
            figure.savefig(buffer, format=format, dpi=_PRINT_DPI)
        contents[format] = buffer.getvalue()
    return contents
