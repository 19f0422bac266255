"""One self-contained HTML page for a fit."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from dqlm_jax import __version__

_SHOWN = {"summary": 100, "hyperparameters": 60, "harmonics": 40, "criteria": 100, "alarms": 40}
_EVENTS, _SERIES = 5, 20


def _html(table: pd.DataFrame, rows: int) -> str:
    table = table.dropna(axis=1, how="all") if len(table) else table
    html: str = table.to_html(
        index=False, border=0, na_rep="", max_rows=rows, float_format=lambda x: f"{x:.5g}", escape=True
    )
    return html


def render(
    name: str,
    threshold: bool,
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
    if "events" in tables:
        outer = tables["events"].query("quantile == quantile.max() or quantile == quantile.min()")
        largest = outer.sort_values(["quantile", "total_excess"], ascending=False).groupby("quantile").head(_EVENTS)
        shown["events"] = _html(largest, len(largest) + 1)
    if "series" in tables:
        each = tables["series"]
        misses = (each["coverage"] - each["quantile"]).abs() if "coverage" in each else 0 * each["values"]
        shown["series"] = _html(each.loc[misses.sort_values(ascending=False, kind="stable").index[:_SERIES]], _SERIES)
    if "shares" in tables:
        wide = tables["shares"].pivot_table("coverage", ["by", "period", "values"], "quantile", sort=False).round(3)
        shown["shares"] = _html(wide.rename(columns="{:g} quantile".format).rename_axis(columns=None).reset_index(), 80)
    page = Environment(autoescape=True).from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    encoded = {key: base64.b64encode(image).decode() for key, image in images.items()}
    return page.render(
        name=name,
        threshold=threshold,
        facts=facts,
        warnings=warnings,
        tables=shown,
        columns=set(tables["summary"]),
        images=encoded,
        settings=settings,
        version=__version__,
    )
