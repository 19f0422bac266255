"""What reading a file decided, stage by stage."""

from __future__ import annotations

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

    def at(self, stage: str) -> Log:
        """One that writes to the same list."""
        return Log(stage, self.decisions)

    def note(self, text: str) -> None:
        self._add(Decision(self.stage, text))

    def doubt(self, text: str, column: str | None = None) -> None:
        self._add(Decision(self.stage, text, True, column))

    def _add(self, decision: Decision) -> None:
        if decision not in self.decisions:
            self.decisions.append(decision)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + "s" * (count != 1)


def some(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)
