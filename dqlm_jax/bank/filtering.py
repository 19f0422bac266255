"""Running the members over many series, a block of rows at a time, so that one pair of kernels serves any length."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqlm_jax.bank.gains import Gains, Reach, first_covariance, gains
from dqlm_jax.bank.learning import Means, Row, Rules
from dqlm_jax.bank.means import Block, Steps, means
from dqlm_jax.bank.members import System
from dqlm_jax.bank.plan import SYSTEMS, Plan
from dqlm_jax.bank.scales_in_turn import ROOM, with_room
from dqlm_jax.bank.scoring import HORIZONS, Pending, mixed
from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.model.component import Columns

BLOCK = 64
"""Rows a call: enough to hide its cost, and few enough for their gains to stay in the processor's cache."""
_TOGETHER = 8
"""The gains of at most this many patterns of gaps are held at once."""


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
    task: Task
    reach: Reach
    mark: Mark
    anchor: Mark
    design: Values
    """Of the rows from the mark to the longest horizon past its block."""
    steps: list[Steps]

    @property
    def rows(self) -> slice:
        return slice(self.mark.row, min(self.mark.row + BLOCK, len(self.task.x)))

    def block(self) -> tuple[Values, Array, np.int32]:
        seen = ~np.isnan(self.task.x[self.rows, 0])
        return self.design, pad_rows(seen, BLOCK, False), np.int32(len(seen))

    def likeness(self) -> Hashable:
        return id(self.reach), id(self.mark.C), *(part.tobytes() for part in self.block())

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

    def move(self, C: Array, state: tuple[Means, Pending], steps: Steps) -> None:
        rows = self.rows
        self.steps.append(steps.rows(slice(rows.stop - rows.start)))
        self.mark = Mark(rows.stop, C, *state)
        if rows.stop + HORIZONS[-1] <= len(self.task.x):
            self.anchor = self.mark
        if rows.stop < len(self.task.x):
            first = rows.start + len(self.design)
            more = self.task.plan.design(range(first, first + BLOCK), self.task.columns)
            self.design = np.concatenate([self.design[BLOCK:], more])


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
        begun.append(_Progress(task, _reach(_Same(system), horizons), mark, mark, design, []))
    return begun


class _Last(threading.local):
    """The gains of the last forecast. The next series of a panel mostly needs the same."""

    key: Hashable = None
    found: list[tuple[Array, Gains]]
    held: object
    """Whatever the key knows by its identity."""


_LAST = _Last()


def _gains(each: Sequence[_Progress], placement: Placement) -> list[tuple[Array, Gains]]:
    calls = [(p.task.plan.system, p.reach, p.mark.C, *p.block()) for p in each]
    if not each[0].task.ahead:
        return placement.map(gains, calls)
    if (key := (placement, *(p.likeness() for p in each))) != _LAST.key:
        _LAST.found, _LAST.key, _LAST.held = placement.map(gains, calls), key, calls
    return _LAST.found


def _advance(groups: Sequence[Sequence[_Progress]], placement: Placement) -> None:
    """By one block. The series of a group have the same gains."""
    found = _gains([first for first, *_ in groups], placement)
    pairs = [(progress, shared) for group, shared in zip(groups, found, strict=True) for progress in group]
    calls = [(p.task.plan.system, p.reach, p.task.rules, p.mark[2:], shared, p.values()) for p, (_, shared) in pairs]
    for (progress, (C, _)), (state, steps) in zip(pairs, placement.map(means, calls), strict=True):
        progress.move(C, state, steps)


def prepare_means(task: Task, placement: Placement) -> None:
    (own,), system = _begun([task], HORIZONS), task.plan.system
    placement.prepare(
        means, [(system, own.reach, task.rules, own.mark[2:], Gains.blank(system, own.reach, BLOCK), own.values())]
    )


def filtered(tasks: Sequence[Task], placement: Placement, horizons: tuple[int, ...] = HORIZONS) -> list[Filtered]:
    every = _begun(tasks, horizons)
    while waiting := [progress for progress in every if progress.mark.row < len(progress.task.x)]:
        alike: dict[Hashable, list[_Progress]] = {}
        for progress in waiting:
            alike.setdefault(progress.likeness(), []).append(progress)
        groups = list(alike.values())
        for first in range(0, len(groups), _TOGETHER):
            _advance(groups[first : first + _TOGETHER], placement)
    joined = (Steps(*(np.concatenate(parts, dtype=float) for parts in zip(*p.steps, strict=True))) for p in every)
    return [
        Filtered(steps.on_scales(p.task.x.shape[1]), p.mark, p.anchor) for p, steps in zip(every, joined, strict=True)
    ]
