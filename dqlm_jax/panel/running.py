"""Run a panel's chunks, here or on a cluster, and resume from those that a folder already holds.

A worker only computes: it hands back a chunk's files as bytes, and the process that holds the folder writes them.
"""

from __future__ import annotations

import itertools
import json
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dqlm_jax.base.devices import find_devices
from dqlm_jax.base.errors import InputError, require
from dqlm_jax.base.software import described
from dqlm_jax.base.threads import asked_for, using_cores
from dqlm_jax.io.folder import Folder
from dqlm_jax.io.record import Stamp
from dqlm_jax.panel.cubes import CubeStore
from dqlm_jax.panel.digest import digest
from dqlm_jax.panel.helpers import processes_for, shared_out
from dqlm_jax.panel.parts import Content, Mark, Part, Results
from dqlm_jax.panel.sources import Chunk, Source, WideChunk
from dqlm_jax.panel.tables import TableStore
from dqlm_jax.panel.work import Plan, fit_chunk

if TYPE_CHECKING:
    from distributed import Client, Future
    from numpy.typing import ArrayLike

JOB = "panel"
_IN_FLIGHT = 2
"""Chunks sent for each thread of a worker: one to fit and one waiting, so that it is never idle and few take memory."""

Store = TableStore | CubeStore
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class _Work:
    """What a worker is given beside its chunk."""

    plan: Plan
    store: Store
    settings: str | None = None
    """The digest of all that the chunks share, if they are to be written."""

    def identify(self, index: int, chunk: Chunk) -> tuple[str, list[Hashable]]:
        return digest(self.settings, chunk), [member.name for member in chunk.members()]

    def fit(self, index: int, chunk: Chunk) -> Part:
        own, outcomes = "" if self.settings is None else digest(self.settings, chunk), fit_chunk(chunk, self.plan)
        content, notes = self.store.pack(index, chunk, outcomes)
        mark = Mark(
            own,
            count=len(outcomes),
            fitted=sum(outcome.error is None for outcome in outcomes),
            unconverged=sum(not row["converged"] for outcome in outcomes for row in outcome.summary),
            passing=sum(outcome.passing for outcome in outcomes),
            first_error=next((outcome.error for outcome in outcomes if outcome.error is not None), None),
            files={name: Stamp.of(data) for name, data in content.files.items()},
            notes=notes,
        )
        return Part(mark, self.store.labels([outcome.name for outcome in outcomes], notes), content)


def _on_worker(
    task: Callable[[int, Chunk], Answer], index: int, chunk: Chunk, values: ArrayLike | None
) -> tuple[int, Answer]:
    """`values` are a lazy chunk's, computed by Dask, which counts a task as one core."""
    if isinstance(chunk, WideChunk) and values is not None:
        chunk = replace(chunk, values=np.asarray(values))
    with using_cores(asked_for() or 1):
        return index, task(index, chunk)


def _loaded(source: Source, index: int) -> tuple[int, Chunk]:
    chunk = source.chunks[index]()
    return index, replace(chunk, values=np.asarray(chunk.values)) if isinstance(chunk, WideChunk) else chunk


def _apply(task: Callable[[int, Chunk], Answer], item: tuple[int, Chunk]) -> tuple[int, Answer]:
    return item[0], task(*item)


def _each(
    task: Callable[[int, Chunk], Answer],
    source: Source,
    indices: Iterable[int],
    client: Client | None,
    processes: int = 1,
) -> Iterator[tuple[int, Answer]]:
    """A cluster's scheduler reruns the chunks of a worker that dies."""
    if client is None:
        yield from shared_out(partial(_apply, task), [partial(_loaded, source, index) for index in indices], processes)
        return
    dask, distributed = require("dask", "dask"), require("distributed", "dask")

    def submit(index: int) -> Future:
        chunk, values = source.chunks[index](), None
        if isinstance(chunk, WideChunk) and dask.is_dask_collection(chunk.values):
            chunk, values = replace(chunk, values=None), chunk.values
        own_task, own_chunk = (dask.delayed(item, traverse=False) for item in (task, chunk))
        return client.compute(dask.delayed(_on_worker, pure=False)(own_task, index, own_chunk, values))

    waiting = iter(indices)
    running = distributed.as_completed(
        [submit(i) for i in itertools.islice(waiting, _IN_FLIGHT * max(sum(client.nthreads().values()), 1))]
    )
    for future in running:
        yield future.result()
        future.release()
        running.update([submit(index) for index in itertools.islice(waiting, 1)])


def _fitted(work: _Work, source: Source, indices: Sequence[int], client: Client | None) -> Iterator[tuple[int, Part]]:
    """An accelerator, or code of the user's, keeps a panel in this process."""
    plan, processes = work.plan, 1
    if (
        client is None
        and described((plan.model, plan.options))
        and find_devices(plan.options.device)[0].platform == "cpu"
    ):
        processes = processes_for(source.count * len(indices) // len(source.chunks), plan.budget)
    return _each(work.fit, source, indices, client, processes)


def in_memory(
    source: Source, plan: Plan, store: Store, client: Client | None, tick: Callable[[int], object]
) -> Results:
    parts = {}
    for index, part in _fitted(_Work(plan, store.light()), source, range(len(source.chunks)), client):
        parts[index] = part
        tick(part.mark.count)
    return Results([parts[index] for index in sorted(parts)], 0, {}, time.time())


def _mark(folder: Folder, name: str) -> Mark | None:
    return Mark.decode((folder.path / name).read_bytes()) if folder.holds(name) else None


def _reusable(folder: Folder, source: Source, work: _Work, client: Client | None) -> dict[int, Part]:
    """All are found before any chunk is fitted, so that the others can go before the first new one is written."""
    whole = {
        index: mark
        for index in range(len(source.chunks))
        if (mark := _mark(folder, Mark.name(index))) and not mark.passing
        if all(folder.holds(name, stamp) for name, stamp in mark.files.items())
    }
    return {
        index: Part(whole[index], work.store.labels(names, whole[index].notes), Content())
        for index, (own, names) in _each(work.identify, source, whole, client)
        if own == whole[index].digest
    }


def _has_fits(folder: Folder) -> bool:
    earlier = folder.results(JOB)
    marks = [_mark(folder, name) for name in earlier if name.startswith("progress/")]
    all_failed = bool(marks) and all(mark and not mark.fitted for mark in marks)
    return not all_failed and any(name.startswith("smoothed") for name in earlier)


def _annotated(folder: Folder, name: str, content: bytes) -> bytes:
    """Zarr metadata as it is in the folder, if the user has only added attributes to it."""
    with suppress(ValueError, TypeError, AttributeError):
        if name.endswith("/zarr.json") and folder.owns(name):
            ours, theirs = json.loads(content), json.loads(found := (folder.path / name).read_bytes())
            own, more = (metadata.pop("attributes", {}) for metadata in (ours, theirs))
            theirs = {key: value for key, value in theirs.items() if key in ours}
            if ours == theirs and own.items() <= more.items():
                return found
    return content


def in_folder(
    source: Source, plan: Plan, store: Store, client: Client | None, tick: Callable[[int], object], folder: Folder
) -> Results:
    indices, layout = range(len(source.chunks)), store.layout()
    folder.claim(JOB, [*layout, *store.names(len(indices)), *map(Mark.name, indices)])
    stamps = {name: Stamp.of(content) for name, content in layout.items()}
    anywhere = replace(plan.options, device=None, batching=None, progress=None)
    work = _Work(plan, store.light(), digest(replace(plan, options=anywhere, budget=0), store.settings(), stamps))

    parts = _reusable(folder, source, work, client)
    if parts:
        layout = {name: _annotated(folder, name, content) for name, content in layout.items()}
        stamps = {name: Stamp.of(content) for name, content in layout.items()}
    pending = {name: content for name, content in layout.items() if not folder.holds(name, stamps[name])}
    folder.keep(set(layout) - set(pending))
    for index, part in parts.items():
        folder.keep([*part.mark.files, Mark.name(index)])
    tick(reused := sum(part.mark.count for part in parts.values()))

    # A job that fits nothing is most likely a mistake, and does not get to replace results.
    may_write = any(part.mark.fitted for part in parts.values()) or not _has_fits(folder)
    for index, part in _fitted(work, source, [index for index in indices if index not in parts], client):
        pending |= part.content.files | {Mark.name(index): part.mark.encode()}
        parts[index] = part._replace(content=Content())
        if may_write := may_write or part.mark.fitted > 0:
            folder.commit(pending)
            pending = {}
        tick(part.mark.count)
    if not may_write:
        raise InputError(
            f"No series could be fitted, so {folder.path} keeps the results of the job before. "
            f"The first cause: {parts[0].mark.first_error}"
        )
    folder.commit(pending)
    return Results([parts[index] for index in indices], reused, stamps, time.time())
