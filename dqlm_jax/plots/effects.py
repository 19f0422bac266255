"""What each holiday, level, curve and coefficient adds."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dqlm_jax.plots.style import DATA, MOST_BANDS, Canvas, canvas, distinct, legend, plain, quantile_label, tidy

_MOST_ROWS = 24
"""Of one component the clearest effects are shown."""
_ROW, _CURVE, _MARGIN = 0.22, 1.9, 0.7
"""Heights, in inches."""


def _clearest(rows: pd.DataFrame) -> list[str]:
    """In their own order."""
    clarity = (rows["mean"].abs() / rows["sd"]).groupby(rows["effect"], sort=False).max().fillna(np.inf)
    return list(clarity.index[clarity.index.isin(clarity.nlargest(_MOST_ROWS).index)])


def _curve(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    for quantile, own, colour in (each := distinct(rows)):
        if len(each) <= MOST_BANDS:
            axes.fill_between(own["value"], own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
        axes.plot(own["value"], own["mean"], color=colour, label=quantile_label(quantile, len(each)))
    axes.set(xlabel=plain(name), ylabel="effect")
    axes.margins(x=0.01)
    tidy(axes)


def _points(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    shown, count = _clearest(rows), rows["effect"].nunique()
    for index, (quantile, own, colour) in enumerate(each := distinct(rows[rows["effect"].isin(shown)])):
        y = np.arange(len(own)) + 0.6 * ((index + 0.5) / len(each) - 0.5)
        if len(each) <= MOST_BANDS:
            axes.hlines(y, own["lower"], own["upper"], color=colour, alpha=0.5, linewidth=2)
        axes.plot(own["mean"], y, "o", color=colour, markersize=3.5, label=quantile_label(quantile, len(each)))
    axes.axvline(0, color=DATA, linewidth=0.8)
    axes.set_yticks(range(len(shown)), [plain(label) for label in shown])
    axes.set(
        ylim=(len(shown) - 0.5, -0.5),
        xlabel=plain(name) + f": the clearest {len(shown)} of {count}" * (count > len(shown)),
    )
    tidy(axes)


def draw(table: pd.DataFrame, figure: Canvas | None) -> Canvas | Figure:
    each = list(table.groupby("component", sort=False))
    heights = [_CURVE if rows["value"].notna().all() else _ROW * (len(_clearest(rows)) + 1) for _, rows in each]
    page = canvas(figure, 10, sum(heights) + _MARGIN * len(each))
    panels = page.subplots(len(each), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (name, rows) in zip(panels, each, strict=True):
        (_curve if rows["value"].notna().all() else _points)(axes, rows, str(name))
    legend(panels[0], panels)
    return page
