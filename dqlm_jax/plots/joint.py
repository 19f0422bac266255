"""Related series side by side, and a map of a spatial fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dqlm_jax.plots.series import points
from dqlm_jax.plots.style import Canvas, band, by_quantile, canvas, plain, quantile_label, tidy

_FLATTENED = 4
"""A series that would span under one part in this many of a common axis gets its own."""


def panels(y: pd.DataFrame, estimates: pd.DataFrame, figure: Canvas | None) -> Canvas | Figure:
    """The series share one vertical axis, unless that would flatten some."""
    rows, reach = -(-y.shape[1] // 3), y.max() - y.min()
    page = canvas(figure, 11, 0.7 + 2.1 * rows)
    alike = bool(y.max().max() - y.min().min() <= _FLATTENED * reach.min())
    grid = page.subplots(rows, min(y.shape[1], 3), sharex=True, sharey=alike, squeeze=False).ravel()
    for axes, (name, own) in zip(grid, estimates.groupby("series", sort=False), strict=False):
        points(axes, y[name])
        for quantile, table, colour in by_quantile(own):
            band(axes, table, colour, label=quantile_label(quantile, 1))
        axes.set_title(plain(name), fontsize=10)
        tidy(axes, y.index)
    for axes in grid[y.shape[1] :]:
        axes.set_visible(False)
    if "quantile" in estimates:
        page.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=9, frameon=False)
    return page


def field_map(
    grid: list[np.ndarray],
    mean: np.ndarray,
    sd: np.ndarray,
    sites: np.ndarray,
    names: Sequence[object],
    what: str,
    figure: Canvas | None,
) -> Canvas | Figure:
    page = canvas(figure, 10, 4.6 + 0.5 * what.count("\n"))
    shown = (mean, plain(what), "viridis", plain(names[1])), (sd, "Its posterior sd", "Greys", None)
    for axes, (values, title, colours, label) in zip(page.subplots(1, 2, sharey=True), shown, strict=True):
        filled = axes.contourf(*grid, values.reshape(len(grid[1]), -1), 12, cmap=colours)
        axes.scatter(*sites.T, s=min(18, 2000 / len(sites)), color="white", edgecolors="black", linewidths=0.6)
        axes.set(title=title, xlabel=plain(names[0]), ylabel=label, aspect="equal")
        page.colorbar(filled, ax=axes, shrink=0.85)
    return page
