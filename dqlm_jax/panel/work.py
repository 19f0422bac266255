"""Fit one chunk of series. This is what a Dask worker runs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.collector import collecting_seldom
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.spelling import spelt
from dqlm_jax.data.bands import Band
from dqlm_jax.data.long import Key
from dqlm_jax.engines.common.job import Job
from dqlm_jax.fitting.front import solve
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start
from dqlm_jax.model.sums import Model
from dqlm_jax.panel.sources import Chunk, Member, with_names
from dqlm_jax.problem.options import Options
from dqlm_jax.result import events
from dqlm_jax.result.solution import Solution


@dataclass(frozen=True)
class Plan:
    """What to do with every series."""

    model: Model | None
    quantiles: tuple[float, ...]
    horizon: int
    X: pd.DataFrame | None
    future: pd.DataFrame | None
    options: Options
    budget: float
    """The bytes that one chunk may take."""

    @property
    def has_events(self) -> bool:
        return self.options.has_events(self.quantiles)


class Outcome(NamedTuple):
    """One series' results, or its `error`."""

    name: Hashable
    bands: dict[str, tuple[Band, pd.Index]]
    summary: Sequence[Mapping[str, object]]
    error: str | None = None
    passing: bool = False
    """The error is not a fault of the data, so another try may succeed."""
    excess: Values | None = None
    """Of a threshold: how far each value lies beyond each quantile."""


def _failed(member: Member, error: Exception) -> Outcome:
    if not isinstance(error, InputError):
        return Outcome(member.name, {}, [], f"{type(error).__name__}: {error}", passing=True)
    # A package or a device that this machine lacks is reported as bad input too.
    of_the_machine = isinstance(error.__cause__, ImportError | OSError | MemoryError | RuntimeError)
    return Outcome(member.name, {}, [], str(error), passing=of_the_machine)


def _outcome(member: Member, plan: Plan, solution: Solution) -> Outcome:
    problem = solution.checked().problem
    bands, doubts = {"smoothed": (solution.band(), problem.series.time)}, solution.warnings
    if plan.horizon:
        known = plan.future if member.future is None else member.future
        if known is None and (needs := problem.model.needs):
            raise InputError(f"A forecast needs future values of {', '.join(needs)}: pass {spelt('future')}.")
        future = problem.future(plan.horizon, known)
        band, later = solution.ahead(future)
        bands["forecast"], doubts = (band, future.time), doubts + later
    notes = {"model": repr(problem.model), "warnings": " ".join(doubts)}
    excess = solution.excess() if plan.has_events else None
    return Outcome(member.name, bands, [row | notes for row in solution.summary()], excess=excess)


def solved_each(makers: Sequence[Callable[[], Sequence[Job]]]) -> list[Solution | Exception]:
    """The jobs that each makes, all in one batch. Whatever goes wrong with one takes the place of its result."""
    found: dict[int, Solution | Exception] = {}
    groups = {}
    for index, make in enumerate(makers):
        try:
            groups[index] = make()
        except Exception as error:
            found[index] = error
    # If one series spoils the batch, fitting each alone shows which.
    with suppress(Exception):
        found.update(zip(groups, solve(list(groups.values())), strict=True))
    for index in groups.keys() - found.keys():
        try:
            found[index] = solve([groups[index]])[0]
        except Exception as error:
            found[index] = error
    return [found[index] for index in range(len(makers))]


@collecting_seldom()
def fit_chunk(chunk: Chunk, plan: Plan) -> list[Outcome]:
    """Whatever goes wrong with one series is recorded, and the others go on."""

    def jobs(member: Member) -> list[Job]:
        X = plan.X if member.X is None else member.X
        return start(prepare(member.y, plan.model, plan.quantiles or None, X, plan.options))

    members, outcomes = list(chunk.members()), []
    for member, solution in zip(members, solved_each([partial(jobs, member) for member in members]), strict=True):
        try:
            outcomes.append(
                _failed(member, solution) if isinstance(solution, Exception) else _outcome(member, plan, solution)
            )
        except Exception as error:
            outcomes.append(_failed(member, error))
    return outcomes


def tables(outcomes: list[Outcome], key: Key, quantiles: tuple[float, ...]) -> dict[str, pd.DataFrame]:
    """A chunk's results as long tables, each with the series' name first."""
    done = [outcome for outcome in outcomes if outcome.error is None]
    failed = [outcome for outcome in outcomes if outcome.error is not None]
    found = {"failures": with_names(pd.DataFrame({"error": [o.error for o in failed]}), key, [o.name for o in failed])}
    if not done:
        return found
    names, summary = [o.name for o in done], pd.DataFrame([row for outcome in done for row in outcome.summary])
    found["summary"] = with_names(summary, key, names, [len(outcome.summary) for outcome in done])
    if done[0].excess is not None:
        each = [events.runs(narrowed(o.excess, np.ndarray), o.bands["smoothed"][1], quantiles) for o in done]
        found["runs"] = with_names(pd.concat(each, ignore_index=True), key, names, [len(table) for table in each])
    for kind in done[0].bands:
        bands, times = zip(*(outcome.bands[kind] for outcome in done), strict=True)
        count, lengths = max(len(quantiles), 1), np.array([len(time) for time in times])
        repeated = [time for time in times for _ in range(count)]
        columns = {"time": repeated[0].append(repeated[1:])}
        if quantiles:
            columns["quantile"] = np.tile(quantiles, len(done)).repeat(lengths.repeat(count))
        columns |= {name: np.concatenate([band[i].ravel() for band in bands]) for i, name in enumerate(Band._fields)}
        found[kind] = with_names(pd.DataFrame(columns, copy=False), key, names, count * lengths)
    return found
