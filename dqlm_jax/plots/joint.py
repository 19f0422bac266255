"""Related series side by side, and a map of a spatial fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dqlm_jax.data.calendar import show
from dqlm_jax.plots.series import points
from dqlm_jax.plots.style import Canvas, band, by_quantile, canvas, plain, tidy


def panels(y: pd.DataFrame, smoothed: pd.DataFrame, figure: Canvas | None) -> Canvas | Figure:
    names = y.columns[:12]
    rows = -(-len(names) // 3)
    page = canvas(figure, 11, 0.5 + 2.1 * rows)
    grid = page.subplots(rows, min(len(names), 3), sharex=True, sharey=True, squeeze=False).ravel()
    for axes, name in zip(grid, names, strict=False):
        points(axes, y[name])
        for _, table, colour in by_quantile(smoothed[smoothed["series"] == name]):
            band(axes, table, colour)
        axes.set_title(plain(name), fontsize=10)
        tidy(axes, y.index)
    for axes in grid[len(names) :]:
        axes.set_visible(False)
    return page


def field_map(
    grid: list[np.ndarray],
    table: pd.DataFrame,
    sites: np.ndarray,
    names: Sequence[object],
    what: str,
    figure: Canvas | None,
) -> Canvas | Figure:
    page = canvas(figure, 10, 4.6)
    titles = {"mean": f"{what} at {show(table['time'].iloc[0])}", "sd": "Its posterior sd"}
    for axes, (column, title), colours in zip(
        page.subplots(1, 2, sharey=True), titles.items(), ("viridis", "Greys"), strict=True
    ):
        filled = axes.contourf(*grid, table[column].to_numpy().reshape(len(grid[1]), -1), 12, cmap=colours)
        axes.scatter(*sites.T, s=18, color="white", edgecolors="black", linewidths=0.8)
        axes.set(
            title=title, xlabel=plain(names[0]), ylabel=plain(names[1]) if column == "mean" else None, aspect="equal"
        )
        page.colorbar(filled, ax=axes, shrink=0.85)
    return page
