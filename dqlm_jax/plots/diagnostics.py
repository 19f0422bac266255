"""Is the fit calibrated, are its errors independent, and did it converge?"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dqlm_jax.plots.style import ACCENT, DATA, INK, Canvas, Colour, by_quantile, canvas, legend, tidy, wall

Hits = list[tuple[float, np.ndarray, Colour]]
"""For each quantile, 1 where an observation lay below it, and its colour."""


def _guide(axes: Axes, height: float, colour: Colour = DATA) -> None:
    axes.axhline(height, color=colour, linewidth=0.8, linestyle=":")


def _hits(y: pd.Series, table: pd.DataFrame) -> Hits:
    seen = y.notna().to_numpy()
    return [
        (p, (y.to_numpy() < rows["mean"].to_numpy())[seen] * 1.0, colour)
        for p, rows, colour in by_quantile(table)
        if p is not None
    ]


def _coverage(axes: Axes, smoothed: Hits, ahead: Hits, dependence: list[float]) -> None:
    grid, count = np.linspace(0, 1, 101), len(ahead[0][1])
    worth = np.interp(grid, [p for p, _, _ in ahead], dependence) if dependence else 1
    reach = 1.96 * np.sqrt(grid * (1 - grid) * np.minimum(worth / count, 1))
    axes.fill_between(grid, -reach, reach, color="0.9", linewidth=0, label="95% range by chance")
    for hits, marker, colour, label in ((smoothed, "o", INK, "smoothed"), (ahead, "x", ACCENT, "one step ahead")):
        axes.plot(
            [p for p, _, _ in hits], [x.mean() - p for p, x, _ in hits], marker, color=colour, markersize=5, label=label
        )
    _guide(axes, 0)
    axes.set(xlabel="quantile", ylabel="share below, less the quantile")
    legend(axes)


def _autocorrelation(axes: Axes, each: list[tuple[np.ndarray, Colour]], what: str) -> None:
    count = len(each[0][0])
    lags = np.arange(1, int(np.clip(count // 4, 1, 30)) + 1)
    axes.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color="0.9", linewidth=0)
    for x, colour in each:
        x = x - x.mean()
        axes.plot(
            lags, [x[k:] @ x[:-k] / (x @ x + 1e-300) for k in lags], ".-", color=colour, linewidth=0.7, markersize=4
        )
    axes.set(title=f"Autocorrelation of one-step {what}", xlabel="lag")


def _convergence(axes: Axes, progress: pd.DataFrame | np.ndarray) -> None:
    if isinstance(progress, pd.DataFrame):
        for _, rows, colour in by_quantile(progress):
            axes.semilogy(rows["iteration"], rows["change"].clip(lower=1e-12), ".-", color=colour, linewidth=0.8)
        axes.set(title="Convergence", xlabel="iteration", ylabel="change, in posterior sds")
        axes.locator_params("x", integer=True)
    else:
        axes.plot(progress.T, linewidth=0.5, alpha=0.8)
        axes.set(title="Chains of the signal at mid-series", xlabel="draw")


def draw(
    y: pd.Series,
    smoothed: pd.DataFrame,
    ahead: pd.DataFrame,
    pit: np.ndarray | None,
    progress: pd.DataFrame | np.ndarray | None,
    dependence: list[float],
    figure: Canvas | None,
) -> Canvas | Figure:
    """With `pit` the panels judge a whole predictive law; without, each quantile's exceedances.

    `dependence` says, for each quantile of a threshold, how many values are worth one independent one.
    """
    page = canvas(figure, 10, 6.2)
    panels = page.subplots(2, 2).ravel()
    time = y.dropna().index
    if pit is None:
        hits = _hits(y, ahead)
        _coverage(panels[0], _hits(y, smoothed), hits, dependence)
        hits = [hits[i] for i in np.unique(np.linspace(0, len(hits) - 1, 5).round().astype(int))]
        width = max(len(time) // 8, 1)
        for p, x, colour in hits:
            panels[1].plot(wall(time), pd.Series(x).rolling(width, center=True).mean(), color=colour, linewidth=1)
            _guide(panels[1], p, colour)
        panels[1].set_title(f"Share below the one-step quantile, {width} at a time")
        _autocorrelation(panels[2], [(x, colour) for _, x, colour in hits], "exceedances")
    else:
        scores = np.array([NormalDist().inv_cdf(u) for u in np.clip(pit, 1e-9, 1 - 1e-9)])
        panels[0].hist(pit, 10, (0, 1), density=True, color=INK, edgecolor="white")
        _guide(panels[0], 1)
        panels[0].set(title="Calibration", xlabel="one-step PIT")
        panels[1].plot(wall(time), scores, ".", color=INK, markersize=3)
        panels[1].set_title("One-step normal scores")
        _autocorrelation(panels[2], [(scores, INK)], "scores")
    if progress is not None:
        _convergence(panels[3], progress)
    else:
        panels[3].set_visible(False)
    for index, axes in enumerate(panels):
        tidy(axes, time if index == 1 else None)
        axes.title.set_fontsize(10)
    return page
