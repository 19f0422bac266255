"""Times that a logger wrote a little early or late."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dqlm_jax.data.calendar import wall_clock
from dqlm_jax.data.slots import DAY

_SECOND = 10**6
_ROUND = np.array(
    [10**4, 2 * 10**4, 5 * 10**4, 10**5, 2 * 10**5, 25 * 10**4, 5 * 10**5]
    + [unit * count for unit in (_SECOND, 60 * _SECOND) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [3600 * _SECOND * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)
"""The steps that people choose, in microseconds."""
_FARTHEST, _USUAL = 0.2, 0.07
"""In steps: how far any time, and half of them, may lie from the grid. Random times pass by a chance of 0.4 each."""
_FEWEST = 8
_FILLED = 0.3
"""The share of the gaps that must be one step."""
_TRIED = 2000
"""Times that are looked at before all are."""


def _phase(within: np.ndarray, step: int) -> int:
    """Where in each step the grid lies: the roundest time that is within the scatter."""
    centre = np.angle(np.exp(2j * np.pi * within / step).mean()) / (2 * np.pi) * step
    offsets = (within - centre + step / 2) % step - step / 2
    centre, scatter = centre + np.median(offsets), np.abs(offsets - np.median(offsets)).max()
    grains = [int(grain) for grain in _ROUND[::-1] if grain <= min(step, DAY) and step % grain == 0]
    near = (round(centre / grain) * grain for grain in grains)
    return int(next((phase for phase in near if abs(phase - centre) <= scatter), round(centre))) % step


def _moves(ticks: np.ndarray, step: int, phase: int) -> np.ndarray | None:
    moves = step // 2 - (ticks - phase + step // 2) % step
    return moves if np.abs(moves).max() <= _FARTHEST * step and np.median(np.abs(moves)) <= _USUAL * step else None


def on_grid(times: pd.Index, longest: int = 7 * DAY) -> tuple[pd.DatetimeIndex, float] | None:
    """The times moved to an even grid of a step up to `longest`, and the largest move in seconds.

    None if they are on one already, or near none. They may come in any order, and be repeated.
    """
    if not isinstance(times, pd.DatetimeIndex) or len(times) < _FEWEST:
        return None
    if longest < DAY and (head := times[:_TRIED]).is_normalized and head.nunique() > 1:
        return None
    ticks = times.asi8 // 1000 if times.unit == "ns" else times.as_unit("us").asi8
    gaps = np.abs(np.diff(ticks))
    if len(gaps := gaps[gaps > 0]) < _FEWEST - 1:
        return None
    usual = np.median(gaps[:: len(gaps) // _TRIED + 1])
    step = int(_ROUND[np.abs(np.log(_ROUND / usual)).argmin()])
    if step > longest or np.mean(np.abs(gaps - step) <= 2 * _FARTHEST * step) < _FILLED or not (gaps % step).any():
        return None
    ticks = wall_clock(times) if step >= DAY else ticks
    moves = _moves(ticks, step, _phase(ticks[:: len(ticks) // _TRIED + 1] % step, step))
    if moves is None or not moves.any() or len(pd.unique(ticks + moves)) < len(pd.unique(ticks)):
        return None
    moved = times.as_unit("us") + moves.astype("m8[us]")
    return moved.as_unit(times.unit), float(np.abs(moves).max() / _SECOND)


def near(times: pd.DatetimeIndex, grid: pd.DatetimeIndex, days: float) -> bool:
    """Whether each time is merely early or late for its own, on a grid of steps of that length."""
    return bool(grid.is_unique and (abs(times - grid) <= pd.Timedelta(days=_FARTHEST * days)).all())


def in_words(seconds: float) -> str:
    units = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"moved onto an even grid by up to {seconds / size:.2g} {name}" + "s" * (f"{seconds / size:.2g}" != "1")
