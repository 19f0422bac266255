"""What the figures share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

INK, DATA, ACCENT = "#1f4e79", "#6b7280", "#b4451f"
_QUANTILE_COLOURS = matplotlib.colors.LinearSegmentedColormap.from_list(
    "quantiles", ["#1d6fb8", "#2a9d8f", "#30343b", "#e09f3e", "#c1272d"]
)


def canvas(figure: Any, width: float, height: float) -> Any:
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    if isinstance(figure, Figure):
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained")
    return figure


def plain(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def tidy(axes: Any, time: Any = None) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    if time is not None and time.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=4, maxticks=10)
        axes.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))


def wall(time: Any) -> np.ndarray:
    """Times as an array, on the local clock."""
    index = pd.Index(time)
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def by_quantile(table: pd.DataFrame) -> Iterator[tuple[float | None, pd.DataFrame, Any]]:
    """Each quantile's rows and colour."""
    if "quantile" not in table:
        yield None, table, INK
        return
    for quantile, rows in table.groupby("quantile"):
        yield quantile, rows, _QUANTILE_COLOURS(float(quantile)) if table["quantile"].nunique() > 1 else ACCENT


def within(table: pd.DataFrame, window: Any) -> pd.DataFrame:
    return table if window is None else table[table["time"].between(*window)]


def _is_smooth(line: pd.Series) -> bool:
    return bool(line.diff().abs().sum() < 100 * np.ptp(line))


def band(axes: Any, rows: pd.DataFrame, colour: Any, shade: bool = True, **line: Any) -> None:
    time, (lower, upper) = wall(rows["time"]), (rows[end].clip(-1e30, 1e30) for end in ("lower", "upper"))
    rows = rows.assign(mean=rows["mean"].where(rows["mean"].abs() < 1e30))
    if shade:
        area = axes.fill_between(time, lower, upper, color=colour, alpha=0.2, linewidth=0, rasterized=len(rows) > 3000)
        if rows["mean"].isna().all() and line.pop("label", None):
            area.set_label("interval (the mean does not exist)")
    axes.plot(
        time,
        rows["mean"],
        color=colour,
        **({"linewidth": 1.4 if len(rows) < 1000 or _is_smooth(rows["mean"]) else 0.5} | line),
    )


def legend(axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        axes.legend(
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(labels),
            frameon=False,
            fontsize=9,
            borderaxespad=0.2,
        )
