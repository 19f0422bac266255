"""The record of what was written in an output folder, and for which job.

It is a file of JSON lines, so that a panel adds a chunk without rewriting it, and a kill spoils at most the last
line. Anybody may have edited it: a line that makes no sense is skipped, and no name in it leads out of the folder.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

HOME = ".dqlm"
"""The hidden folder of the record and the drafts."""
HEADER = b'{"format": "dqlm-jax output", "version": 1}\n'

Subject = tuple[str, ...]
"""Keys for the data of a job. Two jobs are about the same data if they have one in common."""


class Stamp(NamedTuple):
    size: int
    sha256: str

    @staticmethod
    def of(content: bytes | Path) -> Stamp:
        if isinstance(content, bytes):
            return Stamp(len(content), hashlib.sha256(content).hexdigest())
        with open(content, "rb") as file:
            return Stamp(os.fstat(file.fileno()).st_size, hashlib.file_digest(file, "sha256").hexdigest())


def subject_of(name: object, values: np.ndarray, path: Path | None = None) -> Subject:
    """A series is known by its file, which may grow, and by its values, which may move to another file."""
    marks = [] if path is None else [os.fsencode(os.path.realpath(path))]
    marks.append(np.sort(values[~np.isnan(values)]).astype("<f8").tobytes())
    return tuple(Stamp.of(repr(str(name)).encode() + mark).sha256[:32] for mark in marks)


def is_inside(name: str) -> bool:
    """Whether `name`, with `/` between its parts, is that of a result in the folder."""
    parts = name.split("/")
    odd = "\0" in name or (os.name == "nt" and bool({"\\", ":"} & set(name)))
    return not odd and not {"", ".", ".."} & set(parts) and parts[0].lower() != HOME


class Entry(NamedTuple):
    job: str
    stamps: tuple[Stamp, ...]
    """More than one while a file is being replaced."""


@dataclass
class Record:
    files: dict[str, Entry] = field(default_factory=dict)
    subjects: dict[str, Subject] = field(default_factory=dict)
    """A job whose data are unknown has none."""
    unsure: set[str] = field(default_factory=set)
    """Files that were not recorded and look like results, but may be the user's."""

    def add(self, job: str, name: str, stamp: Stamp) -> None:
        earlier = self.files[name].stamps if name in self.files else ()
        self.files[name] = Entry(job, tuple(dict.fromkeys((*earlier, stamp))))

    def lines(self, names: Iterable[str]) -> bytes:
        jobs: dict[str, dict[str, tuple[Stamp, ...]]] = {}
        for name in sorted(names):
            jobs.setdefault(self.files[name].job, {})[name] = self.files[name].stamps
        rows = ({"job": job, "subject": self.subjects.get(job), "files": files} for job, files in jobs.items())
        return "".join(json.dumps(row) + "\n" for row in rows).encode()

    @staticmethod
    def parse(content: bytes) -> Record:
        record = Record()
        for line in content.splitlines()[1:]:
            try:
                row = json.loads(line)
                job, subject = str(row["job"]), row["subject"]
                for name, stamps in row["files"].items():
                    for size, sha256 in stamps if is_inside(name) else ():
                        record.add(job, name, Stamp(int(size), str(sha256)))
                if subject is not None:
                    record.subjects[job] = tuple(map(str, subject))
            except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
                continue
        return record
