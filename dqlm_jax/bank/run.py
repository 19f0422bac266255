"""The bank over a series: filter it, learn from the errors, and give the law of each value from those before it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dqlm_jax.bank.errors import DOF, Lessons, Taught, first_lessons, learn, size_terms, student_knots
from dqlm_jax.bank.filtering import BLOCK, Filtered, Mark, Task, filtered, prepare_means
from dqlm_jax.bank.laws import Laws, scale_weights
from dqlm_jax.bank.learning import Rules
from dqlm_jax.bank.means import Steps
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.scales_in_turn import with_room
from dqlm_jax.bank.scoring import HORIZONS, mixed
from dqlm_jax.base.arrays import Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.data.spread import INDEX

OCCURRENCE = Rules(far=1e6, dof=100.0, discount=0.995, quietest=0.2)
"""Whether a value is at the floor is forecast as a series of its own, in which nothing is an outlier. However long it
has been constant, its variance is at least that of a chance of one in twenty."""
_YOUTH, _YOUNGEST = 1.5, 8
"""From few values, errors are larger than any member expects: by `exp` of this over their number, or over that."""
_FAR_DOUBT, _FAR_ERRORS = 0.18, 10
"""At the longest horizon few errors are independent, and a size that rests on them holds less than its share. Its log
is raised by this much, and by half as much after that many."""
_FEWEST_TO_LEARN = 3
"""A forecast from fewer values says nothing of how later ones will miss."""
_FIRST_SPREAD = 2.0
"""In first changes. Before any value the members are vague, and the series is put about where it starts."""
_LEAST_TRUST = 1e-3


class Marks(NamedTuple):
    end: Mark
    anchor: Mark


@dataclass(frozen=True, eq=False)
class Run:
    """Where the bank stands after some rows."""

    sizes: Marks
    occurrence: Marks | None
    """Once a value has been at the floor."""
    lessons: Lessons

    @property
    def rows(self) -> int:
        return self.sizes.end.row


class Request(NamedTuple):
    plan: Plan
    record: Record
    start: Run | None = None
    """Over the record's first rows."""


class Outcome(NamedTuple):
    """Of the rows that were new."""

    run: Run
    laws: list[Laws]
    """From one step before each row; then, for each further horizon, from that same origin."""
    sizes: Steps
    occurrence: Steps | None
    noise: Values
    """The size of each row's own noise, on each scale."""


def occurrences(plan: Plan, y: Values) -> Values:
    """As a column of 1 at the floor and -1 above it."""
    return np.where(np.isnan(y), np.nan, 2.0 * plan.scales.at_floor(y) - 1)[:, None]


def chance_of(centre: Values) -> Values:
    return np.asarray(np.clip((centre + 1) / 2, 0, 1))


def _tasks(plan: Plan, record: Record, start: Run | None, ahead: bool = False) -> list[Task]:
    marks = (None, None) if start is None else (start.sizes, start.occurrence)
    sizes, occurrence = (None if each is None else each.end if ahead else each.anchor for each in marks)
    tasks = [Task(plan, plan.rules, *plan.scales.forth(record.y), record.columns, sizes, ahead)]
    if plan.scales.at_floor(record.y).any():
        x = occurrences(plan, record.y)
        tasks.append(Task(plan.of_floor, OCCURRENCE, x, np.zeros_like(x), record.columns, occurrence, ahead))
    return tasks


def _widening(count: Values) -> Values:
    return np.exp(_YOUTH / np.maximum(count, _YOUNGEST))


def _errors(request: Request, steps: Steps, first: int, x: Values, rows: np.ndarray) -> tuple[Values, Values, Values]:
    """The arguments of `learn` for these rows. `steps` begins at row `first`."""
    origins, each = rows[:, None] + 1 - np.array(HORIZONS) - first, np.arange(len(HORIZONS))
    at = np.maximum(origins, 0)
    count = np.asarray(steps.tally[at])[..., None]
    z = (x[rows, None] - steps.centre[at, each]) / (steps.spread[at, each] * _widening(count))
    z = np.where((origins >= 0)[..., None] & (count >= _FEWEST_TO_LEARN), z, np.nan)
    # While the state is vague, an error tells of the prior and not of the noise.
    trust = np.clip(2 * (steps.noise[at] / steps.spread[at, 0]) ** 2, _LEAST_TRUST, 1)
    known, aim = (request.plan.terms, request.record.columns), (rows[:, None] + 0 * at, np.array(HORIZONS))
    return z, trust, size_terms(*known, steps.rows(at), np.asarray(steps.spread[at, each]), *aim)


class _Aim(NamedTuple):
    """Forecasts of the rows `leads` steps on from the data before `origins`."""

    origins: np.ndarray
    leads: np.ndarray
    near: Steps
    """At those origins."""
    steps: Steps
    """With the forecasts' own horizon alone."""
    chances: Values
    """Of the floor."""


def _laws(plan: Plan, record: Record, aim: _Aim, taught: Taught) -> tuple[Laws, Values]:
    """Also gives the factor that their errors' size takes. `taught` has a row for each, or one for all."""
    origins, leads, near, steps, chances = aim
    (y, columns), mix = record, mixed(leads)
    taught, count = taught.mixed(mix), np.asarray(steps.tally)
    factor, knots = taught.read(
        size_terms(plan.terms, columns, near, np.asarray(steps.spread), origins + leads - 1, leads)
    )
    unsure = _FAR_DOUBT / (1 + (count / HORIZONS[-1] / _FAR_ERRORS) ** 2) * mix[:, -1]
    factor = factor * (np.exp(unsure) * _widening(count))[:, None]
    heavier = student_knots()[np.clip(count - 1, 0, DOF).astype(int)] - student_knots()[-1]
    spread, doubt = (np.where(count[:, None] > 0, part, _FIRST_SPREAD) for part in (steps.spread, steps.doubt))
    size = (factor * spread)[..., None]
    floored, tied = (np.append(start, each)[origins] for start, each in plan.scales.history(y))
    laws = Laws(
        plan.scales,
        steps.centre[..., None] + size * np.sort(knots + heavier[:, None], axis=-1),
        np.sqrt((factor * doubt)[..., None] ** 2 + size**2 * taught.variance),
        scale_weights(np.asarray(steps.skill), floored),
        floored,
        plan.scales.peaks(y)[origins],
        chances * (floored & tied),
    )
    return laws, factor


def _at_horizon(steps: Steps, index: int) -> Steps:
    return Steps._make([*(part[:, index] for part in steps[:4]), *steps[4:]])


class _Learner:
    """Takes one series' new rows through `learn`, a block at a time."""

    def __init__(self, request: Request, x: Values, found: Sequence[Filtered], further: tuple[int, ...]) -> None:
        self.request, self.x, self.found, self.further = request, x, found, further
        self.first = self.row = request.start.rows if request.start else 0
        self.lessons = request.start.lessons if request.start else first_lessons(INDEX in request.record.columns)
        self.taught: list[Taught] = []

    def call(self) -> tuple[object, ...]:
        rows, steps = np.arange(self.row, min(self.row + BLOCK, len(self.x))), self.found[0].steps
        parts = _errors(self.request, steps, len(self.x) - len(steps.tally), self.x, rows)
        return (
            self.lessons,
            *(with_room(pad_rows(part, BLOCK), 2) for part in parts),
            np.int32(len(rows)),
            np.int32(self.x.shape[1]),
        )

    def move(self, lessons: Lessons, taught: Taught) -> None:
        # Without further horizons only the first is read, and the others would be most of the memory.
        kept = np.s_[: len(self.x) - self.row, : None if self.further else 1, : self.x.shape[1]]
        self.taught.append(Taught(*(np.array(part[kept]) for part in taught)))
        self.lessons, self.row = lessons, self.row + BLOCK

    def outcome(self) -> Outcome:
        (plan, record, _), rows = self.request, np.arange(self.first, len(self.x))
        sizes, *others = (each.steps.rows(slice(-len(rows), None)) for each in self.found)
        taught, each = Taught(*map(np.concatenate, zip(*self.taught, strict=True))), []
        for index, lead in [(0, 1), *enumerate(self.further, len(HORIZONS))]:
            chances = chance_of(np.asarray(others[0].centre[:, index, 0])) if others else np.zeros(len(rows))
            each.append(
                _laws(plan, record, _Aim(rows, 0 * rows + lead, sizes, _at_horizon(sizes, index), chances), taught)
            )
        marks = [Marks(part.end, part.anchor) for part in self.found]
        run, noise = Run(marks[0], marks[1] if others else None, self.lessons), each[0][1] * sizes.noise
        return Outcome(run, [laws for laws, _ in each], sizes, others[0] if others else None, noise)


def _grouped(
    each: Sequence[Sequence[Task]], placement: Placement, horizons: tuple[int, ...]
) -> Iterator[list[Filtered]]:
    found = iter(filtered([task for tasks in each for task in tasks], placement, horizons))
    return ([next(found) for _ in tasks] for tasks in each)


def prepare_run(request: Request, placement: Placement) -> None:
    """Start compiling the kernels that follow the first."""
    prepare_means(_tasks(*request)[0], placement)
    lessons = first_lessons(INDEX in request.record.columns)
    terms = np.zeros((BLOCK, *lessons.size.m.shape))
    placement.prepare(learn, [(lessons, terms[..., 0], terms[..., 0], terms, np.int32(0), np.int32(0))])


def run(requests: Sequence[Request], placement: Placement, further: tuple[int, ...] = ()) -> list[Outcome]:
    """Over each record's new rows, with forecasts from each of them at the `further` horizons too."""
    each = [_tasks(*request) for request in requests]
    triples = zip(requests, each, _grouped(each, placement, HORIZONS + further), strict=True)
    learners = [_Learner(request, tasks[0].x, found, further) for request, tasks, found in triples]
    while waiting := [learner for learner in learners if learner.row < len(learner.x)]:
        for learner, result in zip(waiting, placement.map(learn, [each.call() for each in waiting]), strict=True):
            learner.move(*result)
    return [learner.outcome() for learner in learners]


def ahead(plan: Plan, record: Record, start: Run, placement: Placement) -> Laws:
    """Of the rows of `record` that follow `start`, which are missing."""
    sizes, *others = filtered(_tasks(plan, record, start, ahead=True), placement)
    leads = np.arange(1, len(record.y) - start.rows + 1)
    chances = chance_of(np.asarray(others[0].steps.centre[:, 0, 0])) if others else np.zeros(len(leads))
    taught = Taught(*(np.asarray(part)[None, :, : len(plan.scales.steps)] for part in start.lessons.taught()))
    aim = _Aim(0 * leads + start.rows, leads, sizes.steps.rows(0 * leads), _at_horizon(sizes.steps, 0), chances)
    return _laws(plan, record, aim, taught)[0]
