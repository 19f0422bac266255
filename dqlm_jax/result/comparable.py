"""What `dq.compare` needs of a result, whichever door it came from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.solution import Solution


class Panel(NamedTuple):
    """What a joint fit has beside the problem of its series' mean."""

    one_step: Callable[[], Values]
    """Gives its forecasts, of shape (quantile, series, time)."""
    scored: Mask
    """The times that its evidence counts."""
    tempered: bool
    """Whether it counts its values for less, as a threshold does."""


class Entry(NamedTuple):
    y: pd.Series | pd.DataFrame
    rows: pd.DataFrame
    """One a quantile, with its `method`, and its `quantile`, `log_evidence` and `converged` where it has them."""
    problem: Problem
    solution: Solution | None = None
    """If it has one-step forecasts of a single series."""
    panel: Panel | None = None


class Comparable(ABC):
    @abstractmethod
    def _entry(self) -> Entry:
        """Private, since the members of a result are public for good. `entry_of` reads it."""


def entry_of(result: Comparable) -> Entry:
    return result._entry()  # noqa: SLF001


def rows_of(summary: pd.DataFrame, method: str) -> pd.DataFrame:
    return summary.filter(["quantile", "log_evidence", "converged"]).assign(method=method)
