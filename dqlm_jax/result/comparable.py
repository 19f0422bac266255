"""What `dq.compare` needs of a result, whichever door it came from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import pandas as pd

from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.solution import Solution


class Entry(NamedTuple):
    y: pd.Series | pd.DataFrame
    rows: pd.DataFrame
    """One a quantile, with its `method`, and its `quantile`, `log_evidence` and `converged` where it has them."""
    problem: Problem
    solution: Solution | None = None
    """If it has one-step forecasts of a single series."""


class Comparable(ABC):
    @abstractmethod
    def _entry(self) -> Entry:
        """Private, since the members of a result are public for good. `entry_of` reads it."""


def entry_of(result: Comparable) -> Entry:
    return result._entry()  # noqa: SLF001


def rows_of(summary: pd.DataFrame, method: str) -> pd.DataFrame:
    return summary.filter(["quantile", "log_evidence", "converged"]).assign(method=method)
