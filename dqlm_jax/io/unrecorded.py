"""Know results by their content, in a folder that has no record, as those written by release 0.1.0 have none.

A name proves nothing, and one table little: a user may have saved the same table from Python. So files are taken
only in the company that a command leaves them in. The patterns are those of that release, and never change.
"""

from __future__ import annotations

import base64
import csv
import html
import json
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dqlm_jax.io import container
from dqlm_jax.io.record import Record, Stamp, Subject, subject_of

_Q, _BAND = "(quantile,)?", "mean,sd,lower,upper"
_MEASURES = "(,(log_evidence|shape|df|iterations|importance_ess|r_hat|ess|divergences))*"
_SUMMARY = f"{_Q}(scale,)?(skewness,)?(coverage,check_loss,)?converged{_MEASURES}"
_OF_A_FIT = dict.fromkeys(("smoothed", "one_step", "forecast"), f"time,{_Q}{_BAND}") | {
    "update": f"time,{_Q}{_BAND},y",
    "summary": _SUMMARY,
    "hyperparameters": f"{_Q}parameter,{_BAND}",
    "components": f"time,{_Q}component,{_BAND}",
    "harmonics": f"{_Q}component,harmonic,amplitude,amplitude_lower,amplitude_upper,phase,phase_lower,phase_upper",
    "persistence": f"time,{_Q}component,effect,steps",
    "breaks": f"time,{_Q}component,{_BAND},flagged",
    "alarms": f"time,{_Q}kind,direction,bayes_factor",
    "regimes": "time,steady,outlier,level_change(,slope_change)?",
    "criteria": "quantile,mean_check_loss,mean_check_loss_lower,mean_check_loss_upper,pplc,kl",
}
_HEADERS = _OF_A_FIT | {
    "scores": "model,quantile,check_loss,coverage,kupiec,christoffersen,dynamic_quantile(,crps)?",
    "forecasts": "time,model,quantile,forecast,y",
    "changes": "time,probability",
    "blocks": "blocks,probability",
}
_OF_A_PANEL = {
    "smoothed": _HEADERS["smoothed"],
    "forecast": _HEADERS["forecast"],
    "summary": f"{_SUMMARY},model,warnings{_MEASURES}",
    "failures": "error",
}
_ARRAYS = dict.fromkeys(("smoothed", "forecast"), tuple(_BAND.split(","))) | {
    "summary": ("scale", "skewness", "coverage", "check_loss", "converged", "log_evidence")
}
_SHA256 = re.compile(r"[0-9a-f]{64}")
_ONE_RUN = 60
"""Seconds. A fit's report is written last, so a table that is younger by more than this was edited."""
_HEAD = 4096
"""Bytes that hold a table's header and first rows, or the name of a figure's maker."""
_LARGEST_JSON = 1 << 24
"""Bytes; far more than a mark or Zarr's metadata takes, so that a user's large file is not read whole."""


def _head(path: Path, size: int = _HEAD) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError:
        return b""


def _rows(path: Path) -> list[list[str]]:
    """The first few whole lines of a CSV file."""
    try:
        return list(csv.reader(_head(path).decode(errors="replace").split("\n")[:-1])) or [[]]
    except csv.Error:
        return [[]]


def _json(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(_head(path, _LARGEST_JSON))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def is_table(path: Path, kind: str) -> bool:
    """Whether the file has the header of this kind of table, and estimates spelt as a program spells them."""
    header, *rows = _rows(path) if path.is_file() else [[]]
    if not re.fullmatch(_HEADERS[kind], ",".join(header)):
        return False
    cells = [cell for row in rows for name, cell in zip(header, row, strict=False) if name in _BAND.split(",")]
    return all(re.fullmatch(r"|-?(inf|\d+\.\d+|\d(\.\d+)?e[+-]\d+)", cell) for cell in cells)


class _Search:
    def __init__(self, folder: Path, is_file: Callable[[str], bool]) -> None:
        self.folder, self.is_file = folder, is_file
        self.unsure: set[str] = set()

    def table(self, kind: str) -> bool:
        return self.is_file(f"{kind}.csv") and is_table(self.folder / f"{kind}.csv", kind)

    def metadata(self, name: str) -> dict[str, Any]:
        return _json(self.folder / name) if self.is_file(name) else {}

    def time(self, name: str) -> float:
        return (self.folder / name).stat().st_mtime

    def figures(self, stem: str, formats: tuple[str, ...] = ("png",)) -> list[str]:
        names = filter(self.is_file, (f"{stem}.{format}" for format in formats))
        # A PDF names its maker at the end.
        return [name for name in names if b"Matplotlib" in _head(self.folder / name, -1 if "pdf" in name else _HEAD)]

    def files(self, pattern: str, under: str) -> list[str]:
        names = (path.relative_to(self.folder).as_posix() for path in (self.folder / under).rglob("*"))
        return [name for name in names if re.fullmatch(f"{re.escape(under)}/({pattern})", name) and self.is_file(name)]

    def fit(self) -> tuple[list[str], Subject]:
        page = _head(self.folder / "report.html", -1).decode(errors="replace") if self.is_file("report.html") else ""
        ending = re.search(r"<pre>([^<]*)</pre>\s*<footer>dqlm-jax [\w.+]+</footer>\s*</body>\s*</html>\s*\Z", page)
        if ending is None and not self.table("update"):
            return [], ()
        label = container.label(self.folder / "fit.nc") if self.is_file("fit.nc") else None
        if ending is None and label is None:
            return [], ()
        names = [f"{kind}.csv" for kind in ("update", "forecast") if self.table(kind)]
        # One that is younger than the fit was written by a later command, or edited.
        own = ["report.html"] * (ending is not None) + ["fit.nc"] * bool(label)
        self.unsure |= {name for name in names if self.time(name) > max(map(self.time, own)) + _ONE_RUN}
        names += ["fit.nc"] * bool(label)
        data = None
        if ending is not None:
            text, settings = html.unescape(ending[1]).replace("\r\n", "\n"), {}
            with suppress(ValueError):
                settings = tomllib.loads(text)
            names += [*self._beside_the_report(text), *self._reported_figures(page, settings.get("output", {}))]
            data = self.folder / str(settings.get("data", {}).get("path"))
        return names, subject_of(label.name, label.y, data) if label else ()

    def _beside_the_report(self, settings: str) -> Iterator[str]:
        yield "report.html"
        for kind in filter(self.table, _OF_A_FIT):
            if self.time(f"{kind}.csv") <= self.time("report.html") + _ONE_RUN:
                yield f"{kind}.csv"
        config = _head(self.folder / "config.toml", -1) if self.is_file("config.toml") else None
        if config is not None and config.replace(b"\r\n", b"\n") == settings.encode():
            yield "config.toml"

    def _reported_figures(self, page: str, output: Mapping[str, Sequence[object]]) -> Iterator[str]:
        """The report holds the PNG figures of its own run, byte for byte."""
        others = tuple(format for format in ("pdf", "svg") if format in output.get("figure_formats", ()))
        windows = [f"fit_window_{i + 1}" for i in range(len(output.get("windows", ())))]
        for stem in ("fit", "forecast", "components", "diagnostics", *windows):
            shown = stem not in _OF_A_FIT or f"<h2>{stem.title()}</h2>" in page
            if shown:
                yield from self.figures(stem, others)
            for name in self.figures(stem):
                embedded = f'base64,{base64.b64encode(_head(self.folder / name, -1)).decode()}"' in page
                if embedded or (not shown and self.table(stem)):  # the latter was left by a run before the report's
                    yield name

    def backtest(self) -> list[str]:
        found = self.table("scores") and self.table("forecasts") and self.figures("backtest")
        return ["scores.csv", "forecasts.csv", *found] if found else []

    def changepoints(self) -> list[str]:
        found = self.table("changes") and self.table("blocks") and self.figures("changes")
        return ["changes.csv", "blocks.csv", *found, *["smoothed.csv"] * self.table("smoothed")] if found else []

    def panel(self) -> list[str]:
        marks = {name: _json(self.folder / name) for name in self.files(r"\d{6}\.json", "progress")}
        marks = {
            name: mark for name, mark in marks.items() if _SHA256.fullmatch(str(mark.get("digest"))) and "count" in mark
        }
        layout = "progress/layout.txt"
        proof = [*marks]
        if self.is_file(layout) and _SHA256.fullmatch(_head(self.folder / layout).decode(errors="replace")):
            proof.append(layout)
        labels: list[list[str]] = []  # the columns that name a series
        names = [*proof, *self._parts(marks, labels), *self._stores(bool(proof), labels)]
        for kind in ("summary", "failures"):
            header = _rows(self.folder / f"{kind}.csv")[0] if self.is_file(f"{kind}.csv") else []
            rests = (header[len(label) :] for label in labels if header[: len(label)] == label)
            if any(re.fullmatch(_OF_A_PANEL[kind], ",".join(rest)) for rest in rests):
                names.append(f"{kind}.csv")
        return names

    def _parts(self, marks: Mapping[str, Mapping[str, object]], labels: list[list[str]]) -> list[str]:
        """Those with the right columns, and damaged ones of the same format that a mark lists."""
        found, listed = [], []
        for kind, pattern in _OF_A_PANEL.items():
            for name in self.files(r"part-\d{6}\.(csv|parquet)", kind):
                columns = _columns(self.folder / name)
                mark = marks.get(f"progress/{Path(name).stem[-6:]}.json", {})
                if re.fullmatch(pattern, ",".join(columns[1:])):
                    found.append(name)
                    labels += [columns[:1]] * (columns[:1] not in labels)
                elif kind in str(mark.get("written")):
                    listed.append(name)
        return found + [name for name in listed if Path(name).suffix in {Path(own).suffix for own in found}]

    def _stores(self, proved: bool, labels: list[list[str]]) -> Iterator[str]:
        stores = {}
        for kind, variables in _ARRAYS.items():
            arrays = [self.metadata(f"{kind}.zarr/{name}/zarr.json") for name in variables]
            # xarray, with which a user would write such a store, gives every array of floats a _FillValue.
            ours = [array for array in arrays if array.get("fill_value") == "NaN" and "_FillValue" not in str(array)]
            if len(ours) >= (len(variables) / 2 if proved else len(variables)):
                stores[kind] = [str(dim) for dim in ours[0].get("dimension_names") or ()]
        if not proved and not {"smoothed", "summary"} <= set(stores):
            return
        labels.append([dim for dim in stores.get("summary", ()) if dim != "quantile"])
        for kind, dims in stores.items():
            others = str(self.metadata(f"{kind}.zarr/zarr.json").get("attributes", {}).get("coordinates", "")).split()
            arrays_pattern = "|".join(map(re.escape, (*_ARRAYS[kind], *dims, *others)))
            yield from self.files(rf"zarr\.json|({arrays_pattern})/(zarr\.json|c(/\d+)*)", f"{kind}.zarr")


def _columns(path: Path) -> list[str]:
    if path.suffix == ".csv":
        return _rows(path)[0]
    try:
        from pyarrow.parquet import read_schema

        return list(read_schema(path).names)
    except (ImportError, OSError, ValueError):
        return []


def recognise(folder: Path, is_file: Callable[[str], bool]) -> Record:
    """The record that the folder would have had. `is_file` tells a plain file in it from a link or a device."""
    search, record = _Search(folder, is_file), Record()
    fitted, subject = search.fit()
    record.unsure = search.unsure
    found = {"changepoints": search.changepoints(), "backtest": search.backtest(), "panel": search.panel()}
    for job, names in (found | {"fit": fitted}).items():
        for name in names:
            record.add(job, name, Stamp.of(folder / name))
        # Only a saved fit says what its data were. Other results beside it are taken to be of the same.
        if names and subject and job != "panel":
            record.subjects[job] = subject
    return record
