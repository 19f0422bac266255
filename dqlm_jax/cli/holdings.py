"""What `forecast` and `update` need of a saved result, whichever kind it is."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd

from dqlm_jax.base.errors import InputError, alike
from dqlm_jax.cli import outputs
from dqlm_jax.cli.config import Config, Data, Output
from dqlm_jax.cli.reading import inputs, table_of
from dqlm_jax.data.series import Series
from dqlm_jax.io.folder import Content
from dqlm_jax.io.record import Subject, subject_of
from dqlm_jax.loading import load
from dqlm_jax.problem.options import Options
from dqlm_jax.result.fit import Fit, solution_of


class Later(NamedTuple):
    """What an update's file has."""

    y: object
    X: object
    future: pd.DataFrame | None
    how_read: str


class Holding(Protocol):
    @property
    def fit(self) -> Any:
        """It has `quantiles`, `forecast`, `events` and `save`."""

    @property
    def series(self) -> Series:
        """For its calendar."""

    @property
    def options(self) -> Options: ...

    def subject(self, source: Path | None = None) -> Subject: ...

    def future(self, data: Data) -> pd.DataFrame:
        """The regressors in that file."""

    def later(self, config: Config) -> Later: ...

    def updated(self, later: Later) -> Holding: ...

    def latest(self, added: int) -> pd.DataFrame:
        """The one-step forecasts of the last times, beside their values."""

    def report_names(self, output: Output) -> list[str]: ...

    def report_files(self, config: Config, later: Later) -> dict[str, Content]: ...


class OneSeries(NamedTuple):
    fit: Fit

    @property
    def series(self) -> Series:
        return solution_of(self.fit).problem.series

    @property
    def options(self) -> Options:
        return solution_of(self.fit).problem.options

    @property
    def _columns(self) -> dict[str, bool]:
        return {name: name in self.series.levels for name in self.options.needs(self.fit.model)}

    def subject(self, source: Path | None = None) -> Subject:
        return subject_of(self.series.name, self.series.y, source)

    def future(self, data: Data) -> pd.DataFrame:
        return table_of(data, factors=self._columns)

    def later(self, config: Config) -> Later:
        named = config.data.model_copy(update={"column": config.data.column or self.series.name})
        table = table_of(named, factors=self._columns)
        if config.data.column is None:
            config.data.column = alike(self.series.name, table)
        return Later(*inputs(config, table, self._columns), table.attrs["read"])

    def updated(self, later: Later) -> OneSeries:
        return OneSeries(self.fit.update(later.y, later.X))

    def latest(self, added: int) -> pd.DataFrame:
        solution = solution_of(self.fit)
        table = solution.table(solution.one_step(last=added), self.series.time[-added:])
        return table.assign(y=self.series.y[-added:].tolist() * max(len(self.fit.quantiles), 1))

    def report_names(self, output: Output) -> list[str]:
        model = self.fit.model
        return outputs.report_names(model, self.options, output, bool(self.fit.quantiles), bool(model.needs))

    def report_files(self, config: Config, later: Later) -> dict[str, Content]:
        return outputs.report_files(self.fit, config, later.future, later.how_read)


def holding(source: Path) -> Holding:
    if isinstance(fit := load(source), Fit):
        return OneSeries(fit)
    from dqlm_jax.cli.joint import Together
    from dqlm_jax.joint.result import JointFit

    if not isinstance(fit, JointFit):
        raise InputError(f"{source} holds change points. Read it with dq.load, and forecast or update it in Python.")
    return Together(fit)
