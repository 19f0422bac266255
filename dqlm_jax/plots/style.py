"""What the figures share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeVar

import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from dqlm_jax.data import cf

Canvas = TypeVar("Canvas", bound=Figure | SubFigure)
"""What the caller gave to draw on, and gets back. Given None, a function makes a figure."""
Colour = str | tuple[float, float, float, float]
Window = tuple[object, ...]
"""The first and the last time to show."""

INK, DATA, ACCENT = "#1f4e79", "#6b7280", "#b4451f"
MOST_BANDS = 5
"""With more quantiles, only their means are drawn."""
_QUANTILE_COLOURS = matplotlib.colors.LinearSegmentedColormap.from_list(
    "quantiles", ["#1d6fb8", "#2a9d8f", "#30343b", "#e09f3e", "#c1272d"]
)


def canvas(figure: Canvas | None, width: float, height: float) -> Canvas | Figure:
    if figure is None:
        import matplotlib.pyplot as plt

        return canvas(plt.figure(), width, height)
    if isinstance(figure, Figure):
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained")
    return figure


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _tick_model_years(axes: Axes, system: str) -> None:
    months = 12 * float(np.ptp(axes.get_xlim()))

    def label(year: float, _: int) -> str:
        whole, part = divmod((year - 1970) * 12 + 1e-6, 1)
        day = 1 + int(part * cf.month_lengths(np.array([int(whole)]), system)[0])
        return f"{1970 + int(whole // 12):04}-{int(whole % 12) + 1:02}" + f"-{day:02}" * (months < 3)

    if months > 48:
        axes.xaxis.set(major_locator=MaxNLocator(integer=True), major_formatter="{x:.0f}")
    else:
        step = next((step for step in (1, 2, 3, 6) if months <= 8 * step), 6)
        locator = MaxNLocator(6) if months < 3 else MultipleLocator(step / 12)
        axes.xaxis.set(major_locator=locator, major_formatter=FuncFormatter(label))


def tidy(axes: Axes, time: pd.Index | pd.Series | None = None) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    if time is not None and (system := cf.system_of(time)):
        _tick_model_years(axes, system)
    elif time is not None and time.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=4, maxticks=10)
        axes.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))


def wall(time: pd.Index | pd.Series) -> np.ndarray:
    """Times as an array, on the local clock. Those of a CF calendar are years, as Matplotlib has no such dates."""
    index = pd.Index(time)
    if cf.system_of(index):
        return cf.in_years(index)
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def by_quantile(table: pd.DataFrame) -> Iterator[tuple[float | None, pd.DataFrame, Colour]]:
    """Each quantile's rows and colour. That goes by its rank, so that 0.01 and 0.05 can be told apart."""
    if "quantile" not in table:
        yield None, table, INK
        return
    last = table["quantile"].nunique() - 1
    for rank, (quantile, rows) in enumerate(table.groupby("quantile")):
        yield quantile, rows, _QUANTILE_COLOURS(rank / last) if last else ACCENT


def quantile_label(quantile: float | None, count: int) -> str | None:
    return None if quantile is None or count > MOST_BANDS else f"{quantile:g} quantile"


def distinct(table: pd.DataFrame) -> list[tuple[float | None, pd.DataFrame, Colour]]:
    """Each quantile's rows, or those of one if all are the same, as under the automatic forecast."""
    each = list(by_quantile(table))
    lines = [rows[["mean", "lower", "upper"]].to_numpy() for _, rows, _ in each]
    return [(None, each[0][1], INK)] if lines[1:] and all(np.array_equal(x, lines[0]) for x in lines[1:]) else each


def within(table: pd.DataFrame, window: Window | None) -> pd.DataFrame:
    return table if window is None else table[table["time"].between(*window)]


def _is_smooth(line: pd.Series) -> bool:
    return bool(line.diff().abs().sum() < 100 * np.ptp(line))


def band(
    axes: Axes,
    rows: pd.DataFrame,
    colour: Colour,
    shade: bool = True,
    *,
    label: str | None = None,
    linestyle: str | None = None,
    linewidth: float | None = None,
) -> None:
    time, (lower, upper) = wall(rows["time"]), (rows[end].to_numpy().clip(-1e30, 1e30) for end in ("lower", "upper"))
    mean = rows["mean"].where(rows["mean"].abs() < 1e30)
    if shade:
        area = axes.fill_between(time, lower, upper, color=colour, alpha=0.2, linewidth=0, rasterized=len(rows) > 3000)
        if mean.isna().all() and label:
            area.set_label("interval (the mean does not exist)")
            label = None
    linewidth = linewidth or (1.4 if len(rows) < 1000 or _is_smooth(mean) else 0.5)
    axes.plot(time, mean.to_numpy(), color=colour, label=label, linestyle=linestyle, linewidth=linewidth)


def legend(axes: Axes, others: Iterable[Axes] = ()) -> None:
    """Of its own lines, or if it has none with a label, of those of the first of the others that has."""
    each = (panel.get_legend_handles_labels() for panel in (axes, *others))
    handles, labels = next((found for found in each if found[0]), ([], []))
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
