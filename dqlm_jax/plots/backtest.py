"""A backtest's forecasts, and how its loss compares over time and by horizon."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dqlm_jax.data.bands import OURS
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.plots.style import DATA, Canvas, by_quantile, canvas, legend, plain, tidy, wall


def draw(forecasts: pd.DataFrame, name: str, figure: Canvas | None) -> Canvas | Figure:
    page = canvas(figure, 10, 5.5)
    top, bottom = page.subplots(2, sharex=True, height_ratios=[2, 1])
    own = forecasts[forecasts["model"] == OURS]
    levels = own["quantile"].unique()
    for quantile, rows, colour in by_quantile(own):
        time = wall(rows["time"])
        if quantile == levels[0]:
            top.scatter(time, rows["y"], s=4, color=DATA, alpha=0.4, linewidths=0, rasterized=True)
        outer = quantile in (levels[0], levels[-1])
        top.plot(
            time,
            rows["forecast"],
            color=colour,
            linewidth=0.7,
            label=f"{quantile:g} quantile" if outer or len(levels) < 6 else None,
        )
        if outer and quantile != 0.5:
            beyond = ((rows["y"] - rows["forecast"]) * (rows["quantile"] - 0.5) > 0).to_numpy()
            top.scatter(time[beyond], rows["y"][beyond], s=14, color=colour, edgecolors="k", linewidths=0.5, zorder=3)
    loss = forecasts.assign(loss=check_loss(forecasts["y"] - forecasts["forecast"], forecasts["quantile"]))
    total = loss.pivot_table(index="time", columns="model", values="loss", aggfunc="sum").cumsum()
    for model in total.columns.drop(OURS):
        bottom.plot(wall(total.index), total[model] - total[OURS], linewidth=1.1, label=f"against {model}")
    bottom.axhline(0, color=DATA, linewidth=0.8, linestyle=":")
    for axes, label in ((top, plain(name)), (bottom, "check loss saved")):
        axes.set_ylabel(label)
        axes.margins(x=0.01)
        tidy(axes, own["time"])
        legend(axes)
    return page


def by_horizon(scores: pd.DataFrame, figure: Canvas | None) -> Canvas | Figure:
    page = canvas(figure, 10, 3.8)
    left, right = page.subplots(1, 2)
    for model, rows in scores.groupby("model", sort=False):
        loss = rows.groupby("horizon")["check_loss"].mean()
        left.plot(loss.index, loss, marker="o", markersize=3, linewidth=2 if model == OURS else 1, label=model)
    for quantile, rows, colour in by_quantile(scores[scores["model"] == OURS]):
        right.axhline(quantile, color=colour, linewidth=0.8, linestyle=":")
        right.plot(rows["horizon"], rows["coverage"], marker="o", markersize=3, color=colour, linewidth=1.2)
        right.annotate(f" {quantile:g}", (1, quantile), xycoords=right.get_yaxis_transform(), color=colour, va="center")
    left.set_ylim(bottom=0)
    right.set_ylim(0, 1)
    for axes, label in ((left, "mean check loss"), (right, "share below each quantile")):
        axes.set(xlabel="horizon", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
    legend(left)
    return page
