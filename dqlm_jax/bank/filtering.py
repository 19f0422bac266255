"""Running the members over many series, a block of rows at a time, so that one pair of kernels serves any length."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqlm_jax.bank.gains import Gains, Reach, first_covariance, gains_of
from dqlm_jax.bank.learning import Means, Row, Rules
from dqlm_jax.bank.means import Block, Steps, means
from dqlm_jax.bank.members import System
from dqlm_jax.bank.plan import SYSTEMS, Plan
from dqlm_jax.bank.scales_in_turn import ROOM, with_room
from dqlm_jax.bank.scoring import HORIZONS, Pending, mixed
from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.threads import one_ahead
from dqlm_jax.model.component import Columns

BLOCK = 64
"""Rows a call: enough to hide its cost, and few enough for their gains to stay in the processor's cache."""
_TOGETHER = 8
"""The gains of at most this many patterns of gaps are worked out at once."""


class Mark(NamedTuple):
    """The members' filters before a row."""

    row: int
    C: Array
    means: Means
    pending: Pending


class Task(NamedTuple):
    plan: Plan
    rules: Rules
    x: Values
    jacobian: Values
    """These two, like the columns, run from the start of the series."""
    columns: Columns
    start: Mark | None = None
    ahead: bool = False
    """Whether its rows are forecasts from the start, each a step further, and not each from the row before."""


class Filtered(NamedTuple):
    steps: Steps
    """From the task's start."""
    end: Mark
    anchor: Mark
    """Early enough that every forecast from before it has met its value. An update goes on from here, since the later
    forecasts were made without the regressors that it brings."""


@dataclass
class _Progress:
    """The gains run a block ahead of the means: `row`, `C` and `design` are theirs, and the marks are the means'."""

    task: Task
    reach: Reach
    row: int
    C: Array
    design: Values
    """Of the rows from `row` to the longest horizon past its block."""
    mark: Mark
    anchor: Mark
    steps: list[Steps]

    @property
    def rows(self) -> slice:
        return slice(self.row, min(self.row + BLOCK, len(self.task.x)))

    def block(self) -> tuple[Values, Array, np.int32]:
        seen = ~np.isnan(self.task.x[self.rows, 0])
        return self.design, pad_rows(seen, BLOCK, False), np.int32(len(seen))

    def likeness(self) -> Hashable:
        return id(self.reach), id(self.C), *(part.tobytes() for part in self.block())

    def values(self) -> Block:
        task, rows = self.task, self.rows
        parts = task.x[rows], task.jacobian[rows], task.plan.echoes(task.x, rows)
        x, jacobian, echo = (with_room(pad_rows(part, BLOCK, 0.0), 1) for part in parts)
        gone = (np.arange(BLOCK) + rows.start - (task.start.row if task.start else 0)) * task.ahead
        powers = mixed(gone[:, None] + self.reach.steps + 1) @ task.plan.powers
        first, length = np.int32(rows.start), np.int32(rows.stop - rows.start)
        return Block(
            Row(x, jacobian, echo, task.plan.lifts(self.design[:BLOCK]), powers),
            self.design,
            first,
            length,
            np.int32(task.x.shape[1]),
        )

    def move_gains(self, C: Array, found: Gains) -> _Ready:
        ready, rows = _Ready(self, C, found, self.values()), self.rows
        self.row, self.C = rows.stop, C
        if rows.stop < len(self.task.x):
            first = rows.start + len(self.design)
            more = self.task.plan.design(range(first, first + BLOCK), self.task.columns)
            self.design = np.concatenate([self.design[BLOCK:], more])
        return ready

    def call(self, found: Gains, block: Block) -> tuple[object, ...]:
        return self.task.plan.system, self.reach, self.task.rules, self.mark[2:], found, block

    def move_means(self, ready: _Ready, state: tuple[Means, Pending], steps: Steps) -> None:
        self.steps.append(steps.rows(slice(length := int(ready.block.length))))
        self.mark = Mark(self.mark.row + length, ready.C, *state)
        if self.mark.row + HORIZONS[-1] <= len(self.task.x):
            self.anchor = self.mark


class _Ready(NamedTuple):
    """A block that has its gains, with the covariance after it."""

    progress: _Progress
    C: Array
    gains: Gains
    block: Block


@dataclass(frozen=True)
class _Same:
    """A system as a key."""

    system: System

    def __hash__(self) -> int:
        return id(self.system)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.system is self.system


@lru_cache(maxsize=SYSTEMS)
def _reach(key: _Same, horizons: tuple[int, ...]) -> Reach:
    return Reach.of(key.system, horizons)


def _begun(tasks: Sequence[Task], horizons: tuple[int, ...]) -> list[_Progress]:
    first: dict[int, Mark] = {}
    begun = []
    for task in tasks:
        system = task.plan.system
        if (mark := task.start) is None:
            if id(system) not in first:
                state = Means.first(system, ROOM)
                first[id(system)] = Mark(0, first_covariance(system), state, Pending.first(state.variance.shape))
            mark = first[id(system)]
        design = task.plan.design(range(mark.row, mark.row + BLOCK + max(horizons)), task.columns)
        begun.append(_Progress(task, _reach(_Same(system), horizons), mark.row, mark.C, design, mark, mark, []))
    return begun


class _Last(threading.local):
    """The gains of the last forecast. The next series of a panel mostly needs the same."""

    key: Hashable = None
    found: list[tuple[Array, Gains]]
    held: object
    """Whatever the key knows by its identity."""


_LAST = _Last()


def _gains(each: Sequence[_Progress], placement: Placement) -> list[tuple[Array, Gains]]:
    calls = [(p.task.plan.system, p.reach, p.C, *p.block()) for p in each]
    if not each[0].task.ahead:
        return gains_of(calls, placement)
    if (key := (placement, *(p.likeness() for p in each))) != _LAST.key:
        _LAST.found, _LAST.key, _LAST.held = gains_of(calls, placement), key, calls
    return _LAST.found


def _with_gains(every: Sequence[_Progress], placement: Placement) -> Iterator[list[_Ready]]:
    """A block of some of the series at a time. Those of a group have the same gains."""
    while waiting := [progress for progress in every if progress.row < len(progress.task.x)]:
        alike: dict[Hashable, list[_Progress]] = {}
        for progress in waiting:
            alike.setdefault(progress.likeness(), []).append(progress)
        for first in range(0, len(alike), _TOGETHER):
            groups = list(alike.values())[first : first + _TOGETHER]
            found = _gains([group[0] for group in groups], placement)
            yield [each.move_gains(*shared) for group, shared in zip(groups, found, strict=True) for each in group]


def prepare_means(task: Task, placement: Placement) -> None:
    (own,) = _begun([task], HORIZONS)
    placement.prepare(means, [own.call(Gains.blank(task.plan.system, own.reach, BLOCK), own.values())])


def filtered(tasks: Sequence[Task], placement: Placement, horizons: tuple[int, ...] = HORIZONS) -> list[Filtered]:
    every = _begun(tasks, horizons)
    blocks = _with_gains(every, placement)
    for each in blocks if tasks[0].ahead else one_ahead(blocks):
        calls = [ready.progress.call(ready.gains, ready.block) for ready in each]
        for ready, found in zip(each, placement.map(means, calls), strict=True):
            ready.progress.move_means(ready, *found)
    joined = (Steps(*(np.concatenate(parts, dtype=float) for parts in zip(*p.steps, strict=True))) for p in every)
    return [
        Filtered(steps.on_scales(p.task.x.shape[1]), p.mark, p.anchor) for p, steps in zip(every, joined, strict=True)
    ]
