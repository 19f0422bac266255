"""One self-contained HTML page for a fit."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from dqlm_jax import __version__

_SHOWN = {"summary": 100, "hyperparameters": 60, "harmonics": 40, "criteria": 100, "alarms": 40}


def _html(table: pd.DataFrame, rows: int) -> str:
    table = table.dropna(axis=1, how="all") if len(table) else table
    html: str = table.to_html(
        index=False, border=0, na_rep="", max_rows=rows, float_format=lambda x: f"{x:.5g}", escape=True
    )
    return html


def render(
    name: str,
    facts: Sequence[str],
    warnings: Sequence[str],
    tables: dict[str, pd.DataFrame],
    images: dict[str, bytes],
    settings: str,
) -> str:
    from jinja2 import Environment

    shown = {key: _html(tables[key], rows) for key, rows in _SHOWN.items() if key in tables}
    if "forecast" in tables:
        times = tables["forecast"]["time"].drop_duplicates()
        shown["forecast"] = _html(
            tables["forecast"][tables["forecast"]["time"].isin([times.iloc[0], times.iloc[-1]])], 20
        )
    page = Environment(autoescape=True).from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    encoded = {key: base64.b64encode(image).decode() for key, image in images.items()}
    return page.render(
        name=name, facts=facts, warnings=warnings, tables=shown, images=encoded, settings=settings, version=__version__
    )
