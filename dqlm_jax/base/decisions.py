"""What reading a file decided, stage by stage."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple


class Decision(NamedTuple):
    stage: str
    text: str
    doubt: bool = False
    """A doubt is a whole sentence, and is given as a warning."""
    column: str | None = None
    """The only one that a doubt concerns."""


@dataclass(frozen=True)
class Log:
    stage: str = ""
    decisions: list[Decision] = field(default_factory=list)
    settled: dict[str, object] = field(default_factory=dict)
    """The options that the file has shown the value of."""

    def at(self, stage: str) -> Log:
        """One that writes to the same lists."""
        return Log(stage, self.decisions, self.settled)

    def take(self, other: Log) -> None:
        """What was logged of a reading that is now chosen."""
        self.decisions.extend(other.decisions)
        self.settled.update(other.settled)

    def note(self, text: str) -> None:
        self._add(Decision(self.stage, text))

    def doubt(self, text: str, column: str | None = None) -> None:
        self._add(Decision(self.stage, text, True, column))

    def _add(self, decision: Decision) -> None:
        if decision not in self.decisions:
            self.decisions.append(decision)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + "s" * (count != 1)


def lines_of(numbers: Collection[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {some(list(map(str, numbers)))}"


def some(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)
