"""Series on one calendar, with regressors that they share or that each has its own of."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.long import Names
from dqlm_jax.data.series import (
    Needs,
    Series,
    future_series,
    with_columns,
)

_POOLED = 20_000
"""About so many values of a column stand for all of them, where only its range and spread matter."""


@contextmanager
def naming(name: Hashable) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In series {str(name)!r}: {error}") from error


def mean_over_series(y: Values) -> Values:
    return np.asarray(np.ma.masked_invalid(y).mean(1).filled(np.nan))


@dataclass(frozen=True, eq=False)
class Related:
    frame: Series
    """The calendar, and the levels of factors. Its own `y` is not read."""
    names: pd.Index
    y: Values
    """Shape (time, series)."""
    given: dict[str, Values] = field(default_factory=dict)
    """The columns, of shape (time, series) or, if all share one, (time, 1). NaN is a value that was not given."""
    needs: Needs = field(default_factory=dict)
    long: Names | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Related:
        given = {name: values[rows] for name, values in self.given.items()}
        return replace(self, frame=self.frame[rows], y=self.y[rows], given=given)

    def followed_by(self, later: Related) -> Related:
        def joined(*parts: Values) -> Values:
            width = max(part.shape[1] for part in parts)
            return np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])

        given = {name: joined(values, later.given[name]) for name, values in self.given.items()}
        return replace(self, frame=self.frame.followed_by(later.frame), y=joined(self.y, later.y), given=given)

    def repeated(self, steps: int) -> Related:
        """The next times, with no values, and with the last columns."""
        given = {name: np.repeat(values[-1:], steps, axis=0) for name, values in self.columns.items()}
        frame = future_series(self.frame, steps, None, {})
        return replace(self, frame=frame, y=np.full((steps, len(self.names)), np.nan), given=given)

    def member(self, index: int) -> Series:
        return replace(self.frame, y=self.y[:, index], name=str(self.names[index]))

    @cached_property
    def columns(self) -> dict[str, Values]:
        """With no gaps. A value that the model needs and was not given is refused."""
        found = {}
        for name, values in self.given.items():
            found[name] = values.copy()
            for index in np.flatnonzero(np.isnan(values).any(0)).tolist():
                if values.shape[1] == 1:
                    own = with_columns(
                        replace(self.frame, y=mean_over_series(self.y)), {name: values[:, 0]}, self.needs
                    )
                else:
                    with naming(self.names[index]):
                        own = with_columns(self.member(index), {name: values[:, index]}, self.needs)
                found[name][:, index] = own.columns[name]
        return found

    @property
    def apart(self) -> set[str]:
        """The columns that differ between series."""
        return {name for name, values in self.given.items() if values.shape[1] > 1}

    @property
    def varies(self) -> Mask:
        """Which series have two different values."""
        return np.asarray(np.fmax.reduce(self.y) > np.fmin.reduce(self.y))

    @cached_property
    def mean(self) -> Series:
        """The series' mean, with the first one's columns."""
        columns = {name: values[:, 0] for name, values in self.columns.items()}
        return replace(self.frame, y=mean_over_series(self.y), columns=columns)

    def pooled(self, series: Series) -> Series:
        """`series` is `mean` with any further columns. Where columns differ, a sample of all the series' rows."""
        if not self.apart:
            return series
        seen = np.argwhere(~np.isnan(self.y))
        rows, members = seen[np.sort(np.random.default_rng(0).permutation(len(seen))[:_POOLED])].T
        columns = {name: values[rows] for name, values in series.columns.items()}
        columns |= {name: self.columns[name][rows, members] for name in self.apart}
        return replace(series, y=self.y[rows, members], time=series.time[rows], columns=columns)

    def renamed(self, names: pd.Index, keep: bool = False) -> Related:
        """The same times for other series, with no values. They `keep` the columns that all series share, or none."""
        given = {name: self.columns[name] for name in self.given if keep and name not in self.apart}
        return replace(self, names=names, y=np.full((len(self), len(names)), np.nan), given=given)

    def averaged(self) -> Related:
        """One series with no values, whose columns are the means over these; for a factor, the commonest level."""

        def usual(name: str, values: Values) -> Values:
            if name not in self.frame.levels:
                return np.asarray(values.mean(1, keepdims=True))
            return np.array([[np.bincount(row.astype(int)).argmax()] for row in values], float)

        given = {name: usual(name, values) for name, values in self.columns.items()}
        return replace(self.renamed(self.names[:1]), given=given)
