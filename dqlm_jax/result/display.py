"""How a result shows itself: as text in a terminal, and as HTML in a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

# A notebook's theme may be dark, so no style sets the colour of text, and the one background is translucent.
_LINE = "margin:.15em 0;overflow-wrap:anywhere"
_WARNING = "margin:.4em 0;padding:.4em .7em;border-left:4px solid #d98a00;background:rgba(217,138,0,.12)"


class Card(NamedTuple):
    lines: Sequence[str]
    """The first is the title."""
    table: pd.DataFrame | None = None
    warnings: Sequence[str] = ()
    rows: int | None = None
    """The most that the table shows."""
    digits: int = 4

    def _number(self, value: float) -> str:
        return f"{value:.{self.digits}g}"

    def text(self) -> str:
        parts = list(self.lines)
        if self.table is not None:
            parts.append(self.table.to_string(index=False, max_rows=self.rows, float_format=self._number))
        return "\n".join([*parts, *(f"Warning: {each}" for each in self.warnings)])

    def html(self) -> str:
        lines = [escape(line) for line in self.lines]
        lines[:1] = [f"<strong>{title}</strong>" for title in lines[:1]]
        parts = [f'<div style="{_LINE}">{line}</div>' for line in lines]
        if self.table is not None:
            table = self.table.to_html(index=False, border=0, max_rows=self.rows, float_format=self._number, na_rep="")
            parts.append(f'<div style="overflow-x:auto;white-space:nowrap;margin-top:.5em">{table}</div>')
        parts += [f'<div style="{_WARNING}"><strong>Warning:</strong> {escape(each)}</div>' for each in self.warnings]
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed(ABC):
    @abstractmethod
    def _card(self) -> Card:
        """Private, since the members of a result are public for good."""

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


def without_warnings(result: Displayed) -> str:
    """For a command, which has shown each as it came."""
    return result._card()._replace(warnings=()).text()  # noqa: SLF001
