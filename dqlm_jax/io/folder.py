"""The one owner of an output folder.

A job first claims the names that it may write, which is refused if that would touch an input or anything but the
job's own earlier results. It then commits files. Each is drafted and recorded before it takes its name, and the
first commit removes the earlier results, so wherever the job stops, the folder holds one run's files and knows them.
"""

from __future__ import annotations

import logging
import os
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.io import lock, unrecorded
from dqlm_jax.io.files import PathLike, csv_text, drafting, local
from dqlm_jax.io.record import HEADER, HOME, Entry, Record, Stamp, Subject, is_inside

Content: TypeAlias = bytes | pd.DataFrame | Callable[[Path], None]
"""Bytes, a table to write as CSV, or a function that writes the file it is given."""

_RECORD = f"{HOME}/record.jsonl"
_DRAFT = re.compile(r"\.?[0-9a-f]{32}\.draft(\.[0-9a-f]{8}\.part)?")
# A panel's working files are nobody's to edit: one that has changed is damaged, and is made again.
_PART = re.compile(
    r"(smoothed|forecast|summary|failures)/part-\d{6,}\.(csv|parquet)|progress/\d{6,}\.json"
    r"|(smoothed|forecast|summary)\.zarr/([^/]+/)?(zarr\.json|c(/\d+)*)"
)
_SINGLE = "file:"


def single_file(name: str) -> str:
    """The job of writing one file that the user named. It may lie beside any other job's results."""
    return _SINGLE + name


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.lstat()
    except (OSError, ValueError):
        return None


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


class Folder:
    """Use it in a `with` block, for the length of which no other job can have the folder."""

    def __init__(self, path: PathLike, inputs: Iterable[PathLike | None] = (), patience: float = 0) -> None:
        self.path = Path(os.path.realpath(local(path)))
        self._patience, self._stack, self._record = patience, ExitStack(), Record()
        self._inputs: dict[tuple[int, int], PathLike] = {}
        self._claims: dict[str, str] = {}
        self._subjects: dict[str, Subject] = {}
        self._stale: set[str] = set()
        self._removed: dict[str, os.stat_result] = {}
        self._writing = False
        self.protect(inputs)

    def __enter__(self) -> Folder:
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, and the output must be a folder.")
        with ExitStack() as stack:
            stack.enter_context(lock.held(self.path, self._patience))
            self._record = self._read_record()
            stack.callback(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def protect(self, inputs: Iterable[PathLike | None]) -> None:
        """Inputs are known by what they are, not by their names, so that no link or `..` hides one."""
        for path in filter(None, inputs):
            with suppress(OSError):
                self._inputs[_identity(Path(path).expanduser().stat())] = path

    def owns(self, name: str) -> bool:
        """Whether this is a file that a job wrote, and that the user has not since made theirs."""
        entry, status = self._record.files.get(name), self._file(name)
        if entry is None or status is None:
            return False
        return bool(_PART.fullmatch(name)) or self.holds(name)

    def holds(self, name: str, stamp: Stamp | None = None) -> bool:
        """Whether the file is exactly as it was written, and has the content of `stamp` if that is given."""
        entry, status = self._record.files.get(name), self._file(name)
        if entry is None or status is None:
            return False
        wanted = [own for own in entry.stamps if own.size == status.st_size and stamp in (None, own)]
        return bool(wanted) and Stamp.of(self.path / name) in wanted

    def knows(self, name: str) -> bool:
        return name in self._record.files

    def results(self, job: str) -> set[str]:
        return {name for name, entry in self._record.files.items() if entry.job == job and self.owns(name)}

    def subject(self, job: str) -> Subject:
        return self._record.subjects.get(job, ())

    def adopt(self, job: str, name: str, sure: bool = True) -> None:
        """Count a file among the job's results, on the caller's word. If that is not `sure`, a copy is kept."""
        if self._file(name):
            self._record.unsure |= set() if sure else {name}
            self._record.add(job, name, Stamp.of(self.path / name))

    def claim(self, job: str, names: Iterable[str], subject: Subject = (), keep: Iterable[str] = ()) -> None:
        """Refuse unless `job` may write `names`, and remove its earlier results other than `keep`. Changes no file."""
        if not os.access(self.path, os.W_OK):
            raise InputError(f"You may not write to {self.path}. Choose another place for the output.")
        earlier, names = self.results(job), list(names)
        self._stale |= earlier - set(keep)
        self._claims |= dict.fromkeys(names, job)
        self._check_inputs([*names, *self._stale, _RECORD])
        for name in names:
            self._check_free(name)
        if not job.startswith(_SINGLE):
            self._check_company(job, subject, bool(earlier))
        self._subjects[job] = subject

    def keep(self, names: Iterable[str]) -> None:
        """Spare earlier results that turn out to be this run's too."""
        self._stale -= set(names)

    def describe(self, job: str, subject: Subject) -> None:
        """Say more of what a claimed job is about."""
        self._subjects[job] += subject

    def commit(self, files: Mapping[str, Content]) -> None:
        """Put claimed files in place, in order. The first replaces its earlier self in one step, so is never absent."""
        self._start()
        drafts = {
            name: self._draft(content, self._file(name) or self._removed.get(name)) for name, content in files.items()
        }
        for name in files:
            self._check_free(name)  # something may have appeared since the claim
        stamps = {name: Stamp.of(draft) for name, draft in drafts.items()}
        self._record.subjects |= self._subjects
        for name, stamp in stamps.items():
            self._record.add(self._claims[name], name, stamp)
        with open(self.path / _RECORD, "ab") as record:
            record.write(self._record.lines(stamps))
            record.flush()
            os.fsync(record.fileno())
        for name in sorted(self._stale - set(list(files)[:1])):
            self._remove(name)
        self._stale.clear()
        for name, draft in drafts.items():
            target = self.path / name
            for empty, _, _ in os.walk(target, topdown=False):
                os.rmdir(empty)
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(draft, target)
            self._record.files[name] = Entry(self._claims[name], (stamps[name],))

    def _obstacle(self, name: str) -> str | None:
        """The first of the folders on the way to `name` that is a file or a link instead."""
        parts = name.split("/")
        for way in ("/".join(parts[:depth]) for depth in range(1, len(parts))):
            status = _status(self.path / way)
            if status is None or not stat.S_ISDIR(status.st_mode):
                return None if status is None else way
        return None

    def _file(self, name: str) -> os.stat_result | None:
        """The status of a plain file that is reached through no link."""
        status = _status(self.path / name)
        return status if status and stat.S_ISREG(status.st_mode) and not self._obstacle(name) else None

    def _check_inputs(self, names: list[str]) -> None:
        """An input may be a folder, such as a Zarr store, and then nothing in it may change."""
        files = [self.path / name for name in names]
        folders = {above for folder in {file.parent for file in files} for above in (folder, *folder.parents)}
        for path in (*files, *folders):
            with suppress(OSError):
                if source := self._inputs.get(_identity(path.stat())):
                    raise InputError(
                        f"Writing to {self.path} would change {source}, which this job reads. "
                        "Choose another folder for the output, or move that input."
                    )

    def _check_free(self, name: str) -> None:
        if not is_inside(name):
            raise InputError(f"A result cannot be named {name!r}.")
        found, job = self._obstacle(name) or name, self._claims[name]
        path, entry = self.path / found, self._record.files.get(found)
        if (status := _status(path)) is None:
            return
        if entry is not None and self.owns(found):
            if entry.job == job:
                return
            reason = "is a result of another command"
        elif stat.S_ISDIR(status.st_mode) and _PART.fullmatch(name) and self._is_stale_tree(path):
            return  # the chunks of a cube with more dimensions
        else:
            reason = "was not written by dqlm" if entry is None else "has been changed since dqlm wrote it"
        raise InputError(
            f"{path} {reason}, and this job would replace it. Move it, or choose another place for the output."
        )

    def _is_stale_tree(self, path: Path) -> bool:
        leaves = (leaf for leaf in path.rglob("*") if leaf.is_symlink() or not leaf.is_dir())
        return ".zarr/" in path.as_posix() and all(
            leaf.relative_to(self.path).as_posix() in self._stale for leaf in leaves
        )

    def _check_company(self, job: str, subject: Subject, rerun: bool) -> None:
        known = self._record.subjects
        for name, entry in self._record.files.items():
            if entry.job == job or entry.job.startswith(_SINGLE) or set(subject) & set(self.subject(entry.job)):
                continue
            # Jobs that shared the folder before it had a record may go on doing so.
            if not (rerun and (job not in known or entry.job not in known)) and self.owns(name):
                raise InputError(
                    f"{self.path} holds {name} and other results of dqlm {entry.job}, which are not known to be for "
                    "the same data. Give this job a folder of its own."
                )

    def _read_record(self) -> Record:
        content = (self.path / _RECORD).read_bytes() if self._file(_RECORD) else None
        if content is None and (self._obstacle(_RECORD) or _status(self.path / _RECORD)):
            raise InputError(f"dqlm keeps its record in {self.path / _RECORD}, and something else is in the way.")
        if content and not HEADER.startswith(content[: len(HEADER)]):
            raise InputError(
                f"{self.path / _RECORD} is not a record that this release can read. Move it, or choose another folder."
            )
        record = Record.parse(content or b"")
        if not record.files:
            record = unrecorded.recognise(self.path, lambda name: self._file(name) is not None)
        return record

    def _draft(self, content: Content, earlier: os.stat_result | None) -> Path:
        draft = self.path / HOME / f"{uuid.uuid4().hex}.draft"
        with drafting(draft, earlier):
            if isinstance(content, bytes):
                draft.write_bytes(content)
            elif isinstance(content, pd.DataFrame):
                draft.write_bytes(csv_text(content).encode())
            else:
                content(draft)
        return draft

    def _remove(self, name: str) -> None:
        if self.owns(name):
            self._removed[name] = (self.path / name).lstat()
            (self.path / name).unlink()
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (self.path / parent).rmdir()

    def _rewrite_record(self) -> None:
        """A file that the user edited stays in the record, or it might pass for an unrecorded result."""
        self._record.files = {name: entry for name, entry in self._record.files.items() if self._file(name)}
        for draft in (self.path / HOME).iterdir():
            if _DRAFT.fullmatch(draft.name) and self._file(f"{HOME}/{draft.name}"):
                draft.unlink()
        content = HEADER + self._record.lines(self._record.files)
        os.replace(self._draft(content, self._file(_RECORD)), self.path / _RECORD)

    def _start(self) -> None:
        """Begin with a whole record: a killed job may have left half a line."""
        if not self._writing:
            (self.path / HOME).mkdir(exist_ok=True)
            self._writing = True
            for name in sorted(self._record.unsure):
                self._set_aside(name)
            self._rewrite_record()

    def _set_aside(self, name: str) -> None:
        content = (self.path / name).read_bytes()
        copy = self.path / HOME / f"{Stamp.of(content).sha256[:8]}-{Path(name).name}"
        if not os.path.lexists(copy):
            os.replace(self._draft(content, self._file(name)), copy)
        logging.getLogger("dqlm_jax").warning(f"{name} is taken for an earlier result. A copy is kept as {copy}.")

    def _finish(self) -> None:
        if self._writing:
            with suppress(OSError):  # this only tidies: the record is already complete
                self._rewrite_record()
                if not self._record.files:
                    (self.path / _RECORD).unlink()
                    (self.path / HOME).rmdir()
