"""Estimates over time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dqlm_jax.plots.style import (
    ACCENT,
    DATA,
    INK,
    MOST_BANDS,
    Canvas,
    Window,
    band,
    by_quantile,
    canvas,
    distinct,
    legend,
    plain,
    quantile_label,
    tidy,
    wall,
    within,
)

_FARTHEST = 20
"""Means more than this many ranges from the data, as under a vague prior, do not set the limits of a figure."""
_MARKED = 5
"""More spans than this would hide each other on a long series."""
_MOST_BARS = 30
"""Past so many, the gaps between bars are thinner than a pixel."""
_MOST_SPIKES = 400
"""More chances of a change would overlap. They are summed in runs, which also shows a change whose time is unsure."""


def points(axes: Axes, y: pd.Series) -> None:
    size = float(np.clip(7000 / max(len(y), 1), 2, 12))
    axes.scatter(
        wall(y.index),
        y,
        s=size,
        color=DATA,
        alpha=0.35 if len(y) > 3000 else 0.55,
        linewidths=0,
        rasterized=True,
        zorder=1 if len(y) > 3000 else 3,
    )


def _frame(axes: Axes, y: pd.Series, tables: list[pd.DataFrame]) -> None:
    """Limits that hold the data and the means, and as much of the bands as leaves those readable."""
    if not y.count():
        return
    # A mean beyond its own interval is set by a far tail, or does not exist.
    means = (table["mean"].clip(table["lower"], table["upper"]) for table in tables)
    values = np.concatenate([y.dropna(), *means])
    values = values[np.isfinite(values)]
    if (usual := np.ptp(y.dropna())) > 0:
        values = values[np.abs(values - y.median()) < _FARTHEST * usual]
    if len(values) and (reach := np.ptp(values)) > 0:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - 0.5 * reach), min(high, values.max() + 0.5 * reach))


def _shade(axes: Axes, y: pd.Series, past: pd.DataFrame, events: pd.DataFrame) -> None:
    """Fill the excess of every event beyond the outermost quantiles, and mark the times of the largest."""
    time, levels = wall(y.index), past["quantile"].unique()
    half = (time[-1] - time[0]) / max(len(time) - 1, 1) / 2
    for p, rows, colour in by_quantile(past):
        low = p is not None and p < 0.5
        own = events[(events["quantile"] == p) & (events["end"] >= y.index[0]) & (events["start"] <= y.index[-1])]
        if p != (levels.min() if low else levels.max()) or own.empty:
            continue
        edges = np.zeros(len(y) + 1, int)
        np.add.at(edges, y.index.searchsorted(own["start"]), 1)
        np.add.at(edges, y.index.searchsorted(own["end"], "right"), -1)
        mean, during = rows["mean"].to_numpy(), np.cumsum(edges)[:-1] > 0
        reach = np.where(during, (np.fmin if low else np.fmax)(y, mean), mean)
        axes.fill_between(time, mean, reach, color=colour, alpha=0.75, linewidth=0, rasterized=True, zorder=2)
        largest = own.nlargest(_MARKED, "total_excess")
        for k, (start, end) in enumerate(zip(wall(largest["start"]), wall(largest["end"]), strict=True)):
            label = None if k else f"largest events {'below' if low else 'above'}"
            axes.axvspan(start - half, end + half, color=colour, alpha=0.13, linewidth=0.4, zorder=0, label=label)


def estimates(
    y: pd.Series,
    past: pd.DataFrame,
    future: pd.DataFrame | None,
    events: pd.DataFrame | None,
    window: Window | None,
    figure: Canvas | None,
) -> Canvas | Figure:
    page = canvas(figure, 10, 4)
    axes, past = page.subplots(), within(past, window)
    y = y if window is None else y[(y.index >= window[0]) & (y.index <= window[1])]
    points(axes, y)
    levels = past["quantile"].unique().tolist() if "quantile" in past else [None]
    named = [levels[i] for i in np.unique(np.linspace(0, len(levels) - 1, 5).round().astype(int))] if levels else []
    for quantile, rows, colour in by_quantile(past):
        label = "mean" if quantile is None else f"{quantile:g} quantile" if len(levels) < 4 else f"{quantile:g}"
        band(
            axes,
            rows,
            colour,
            len(levels) <= MOST_BANDS,
            label=label if quantile in named else None,
            linewidth=0.6 if len(levels) > 9 else None,
        )
    if events is not None and len(y):
        _shade(axes, y, past, events)
    if future is not None:
        axes.axvline(
            wall(past["time"]).max() if len(past) else wall(future["time"]).min(),
            color=DATA,
            linewidth=0.8,
            linestyle=":",
        )
        for _, rows, colour in by_quantile(pd.concat([past[past["time"] == past["time"].max()], future])):
            band(
                axes,
                rows,
                colour,
                len(levels) <= MOST_BANDS,
                linestyle="--" if len(levels) <= 9 else "-",
                linewidth=1.4 if len(levels) <= 9 else 0.6,
            )
    _frame(axes, y, [past] if future is None else [past, future])
    axes.set_ylabel(plain(y.name))
    axes.margins(x=0.01)
    tidy(axes, y.index)
    legend(axes)
    return page


def components(table: pd.DataFrame, window: Window | None, figure: Canvas | None) -> Canvas | Figure:
    table = within(table, window)
    names, count = table["component"].unique(), table["quantile"].nunique() if "quantile" in table else 1
    page = canvas(figure, 10, 0.6 + 1.8 * len(names))
    panels = page.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        for quantile, rows, colour in distinct(table[table["component"] == name]):
            band(axes, rows, colour, count <= MOST_BANDS, label=quantile_label(quantile, count))
        axes.set_ylabel(plain(name))
        axes.margins(x=0.01)
        tidy(axes, table["time"])
    legend(panels[0], panels)
    page.align_ylabels()
    return page


def changes(
    y: pd.Series, estimate: pd.DataFrame, probability: pd.Series, blocks: pd.Series, figure: Canvas | None
) -> Canvas | Figure:
    page = canvas(figure, 10, 5)
    panels = page.subplot_mosaic([["fit", "blocks"], ["change", "blocks"]], width_ratios=[4, 1], height_ratios=[3, 2])
    points(panels["fit"], y)
    band(panels["fit"], estimate, INK)
    panels["fit"].set_ylabel(plain(y.name))
    panels["change"].sharex(panels["fit"])
    starts = np.arange(0, len(y), steps := -(-len(y) // _MOST_SPIKES))
    heights, middles = np.add.reduceat(probability.to_numpy(), starts), np.minimum(starts + steps // 2, len(y) - 1)
    panels["change"].vlines(wall(probability.index[middles]), 0, heights, color=ACCENT, linewidth=1.6)
    panels["change"].set(
        ylabel="chance of a change" if steps == 1 else f"changes in {steps:,} steps",
        ylim=(0, min(1.02 * max(heights.max(), 1), 1.2 * heights.max() + 0.02)),
    )
    likely = blocks[blocks > 1e-3 * blocks.max()]
    panels["blocks"].bar(likely.index, likely, 0.8 if len(likely) < _MOST_BARS else 1, color=INK)
    panels["blocks"].set(xlabel="blocks", ylabel="posterior probability")
    panels["blocks"].locator_params("x", integer=True, min_n_ticks=1, nbins=4)
    for name, axes in panels.items():
        tidy(axes, None if name == "blocks" else y.index)
    return page
