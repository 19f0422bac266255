"""The commands that start from a saved fit. A folder's tables always describe the fit that it holds."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.cli import outputs
from dqlm_jax.cli.config import Config, Data, from_file
from dqlm_jax.cli.holdings import Holding, holding
from dqlm_jax.cli.outputs import CONFIG, EVENTS, JOB, SAVED
from dqlm_jax.cli.reading import data_path, say
from dqlm_jax.data.convert import as_times
from dqlm_jax.data.periods import counts_years
from dqlm_jax.io import container, unrecorded
from dqlm_jax.io.files import csv_text, existing, local
from dqlm_jax.io.folder import Content, Folder, single_file
from dqlm_jax.io.record import Stamp, Subject

FORECAST, UPDATE = "forecast.csv", "update.csv"

_OF_EVENTS, _OF_VALUES = (
    ("min_duration", "max_gap"),
    ("na_values", "censored", "trace", "year_named_for", "time_format", "language"),
)
_PATIENCE = 30
"""Seconds to wait for the folder of a file that the user named: many such jobs may be started side by side."""


def _saved(path: Path) -> Path:
    path = local(path)
    return Path(os.path.realpath(existing(path / SAVED if path.is_dir() else path)))


def _target(out: Path, name: str) -> Path:
    """`out` is the file if it ends as `name` does, and otherwise its folder."""
    out = local(out)
    return out if out.suffix == Path(name).suffix else out / name


def _open(target: Path, usual: str, *inputs: Path | None) -> Folder:
    return Folder(target.parent, inputs, 0 if target.name == usual else _PATIENCE)


def _carried_on(folder: Folder) -> Subject:
    """The file and the values that the folder's fit began with."""
    return folder.subject(JOB)[:2]


def _are_versions(one: Path, other: Path) -> bool:
    first, second = container.label(one), container.label(other)
    return first is not None and second is not None and first.is_version_of(second)


def _holds_a_fit(folder: Folder) -> bool:
    return bool(folder.results(JOB) - {FORECAST, UPDATE, CONFIG})


def _another_fit(folder: Folder) -> InputError:
    return InputError(f"{folder.path} holds the results of another fit. Choose another place with --out.")


def _may_describe(path: Path, held: Holding) -> bool:
    """Whether a table has the fit's quantiles, and begins no later than a forecast from the fit would."""
    with suppress(ValueError):
        table, series = pd.read_csv(path), held.series
        levels = sorted(set(table.get("quantile", ())))
        first = as_times(pd.Index(table["time"].iloc[:1]))
        known = first is not None and 0 < series.position(first[0]) <= len(series) if len(table) else True
        return known and levels == sorted(held.fit.quantiles)
    return False


def _adopt_table(folder: Folder, job: str, name: str, kind: str, held: Holding) -> None:
    """A lone table from before there were records has only its own content to be known by.

    It has to fit the fit too, unless the user named the file.
    """
    path = folder.path / name
    if not folder.knows(name) and unrecorded.is_table(path, kind) and (job != JOB or _may_describe(path, held)):
        folder.adopt(job, name, sure=False)


def _claim_forecast(folder: Folder, name: str, source: Path, held: Holding) -> None:
    job, subject, keep = JOB if name == FORECAST else single_file(name), held.subject(), set()
    _adopt_table(folder, job, name, "forecast", held)
    if job == JOB:
        at_home = source.parent == folder.path and (
            not folder.owns(SAVED) or _are_versions(source, folder.path / SAVED)
        )
        if _holds_a_fit(folder) and not (at_home or folder.holds(SAVED, Stamp.of(source))):
            raise _another_fit(folder)
        if _holds_a_fit(folder) or set(subject) & set(folder.subject(JOB)):
            subject, keep = (*_carried_on(folder), *subject), folder.results(JOB)
    folder.claim(job, [name], subject, {CONFIG, *keep})


def forecast(saved: Path, horizon: int, future: Path | None, out: Path | None) -> None:
    source = _saved(saved)

    def table(held: Holding) -> pd.DataFrame:
        if future is None:
            return held.fit.forecast(horizon)
        _keep_rules(config := Config(data=Data(path=future)), source, held)
        return held.fit.forecast(horizon, held.future(config.data))

    if out is None:
        print(csv_text(table(holding(source))), end="")
        return
    target = _target(out, FORECAST)
    with _open(target, FORECAST, source, future) as folder:
        _claim_forecast(folder, target.name, source, held := holding(source))
        folder.commit({target.name: table(held)})
    say(f"Wrote {target}.")


def _claim_update(folder: Folder, saved: str, source: Path, old: Holding, names: list[str], keep: set[str]) -> None:
    """`saved` is the new fit's name in the folder, and `names` are the files to go beside it."""
    job, target, subject = JOB if saved == SAVED else single_file(saved), folder.path / saved, old.subject(source)
    in_place, same = target == source, _are_versions(source, folder.path / SAVED)
    if in_place or (not folder.knows(saved) and _are_versions(source, target)):
        folder.adopt(job, saved)
    elif folder.owns(saved) and not (_are_versions(source, target) or set(subject) & set(folder.subject(job))):
        raise _another_fit(folder)
    if job != JOB:
        folder.claim(job, [saved], subject)
        if folder.owns(SAVED):  # the folder's own fit stays, and so does what describes it
            if not same or outputs.REPORT in names:
                raise _another_fit(folder)
            keep = folder.results(JOB)
    if source.parent == folder.path and (same or set(subject) & set(folder.subject(JOB))):
        subject = (*_carried_on(folder), *subject)
    for name in {FORECAST, UPDATE} & set(names):
        _adopt_table(folder, JOB, name, Path(name).stem, old)
    folder.claim(JOB, [*names, *[saved] * (job == JOB)], subject, keep)


def _keep_rules(config: Config, saved: Path, held: Holding) -> None:
    """What the flags leave out is as the fit, and the config beside it, have it."""
    data, series = config.data, held.series
    with suppress(InputError, OSError):
        before = from_file(saved.with_name(CONFIG), None, None, None)
        for own, earlier, names in ((config.output, before.output, _OF_EVENTS), (data, before.data, _OF_VALUES)):
            for name in set(names) - own.model_fields_set:
                setattr(own, name, getattr(earlier, name))
        given = {name: x for name in ("dayfirst", "decimal", "weeks") if (x := getattr(before.data, name)) is not None}
        data.fallback = before.data.fallback | given
    data.calendar = data.calendar or series.calendar.system
    if series.calendar.dated or counts_years(series):
        data.fallback = data.fallback | {
            "year": int(series.time[-1].year if series.calendar.dated else series.time[-1])
        }
    else:
        data.time_format = data.time_format or "number"


def update(config: Config, saved: Path, smooth: bool) -> None:
    source, output = _saved(saved), config.output
    target = source if output.directory is None else _target(output.directory, SAVED)
    if in_place := Path(os.path.realpath(target)) == source:
        target = source
    with _open(target, SAVED, data_path(config.data), output.future, None if in_place else source) as folder:
        _keep_rules(config, source, old := holding(source))
        later = old.later(config)
        # The config that made the fit stays true of it; the flags of an update do not say what the model is.
        keep = {CONFIG} if in_place and os.path.lexists(folder.path / CONFIG) else set()
        names = [FORECAST] * bool(output.horizon) + [EVENTS] * old.options.has_events(old.fit.quantiles)
        names = [name for name in (UPDATE, *(old.report_names(output) if smooth else names)) if name not in keep]
        described = in_place and folder.owns(target.name) and set(old.subject()) & set(folder.subject(JOB))
        _claim_update(folder, target.name, source, old, names, keep)
        earlier, new = folder.results(JOB), old.updated(later)
        added = len(new.series) - len(old.series)
        files: dict[str, Content] = {UPDATE: new.latest(added)} if added else {}
        if smooth:
            files |= new.report_files(config, later)
        else:
            files |= {FORECAST: new.fit.forecast(output.horizon, later.future)} if FORECAST in names else {}
            files |= {EVENTS: new.fit.events(output.min_duration, output.max_gap)} if EVENTS in names else {}
        if described and new.fit is old.fit and not smooth:
            folder.keep(earlier)
        folder.describe(JOB, new.subject())
        folder.commit({target.name: new.fit.save} | {name: files[name] for name in files if name not in keep})
        if removed := sorted(earlier - folder.results(JOB)):
            say(f"Removed {', '.join(removed)}, which described the fit before. --smooth writes a new report.")
    say(f"Added {added} steps, and wrote {target}.")
