"""A job for the command line: from a TOML file or from flags, and back to TOML."""

from __future__ import annotations

import ast
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveInt, ValidationError

from dqlm_jax.base.errors import InputError, unknown

_RESAMPLING = ("resample", "aggregate", "empty")
_PASSED_ON = ("likelihood", "method", "seed", "target", "baseline", "bounds", "holidays", "equal_steps", *_RESAMPLING)
MODELS = ("own", "group_model", "field")
_TABLE = re.compile(r"(?i)\.(csv|tsv|txt|dat|xlsx?|parquet|gz|zip)$")
_OUTPUTS = ("horizon", "future", "min_duration", "max_gap")


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Data(_Section):
    path: Path | None = None
    dataset: str | None = None
    column: str | None = None
    regressors: str | list[str] | None = None
    time: str | list[str] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na_values: list[str | float] = []
    timezone: str | None = None
    header_row: int | None = None
    layout: str | None = None
    censored: str | None = None
    trace: float | None = None
    keep_flags: bool = False
    time_format: str | None = None
    century: int | None = None
    language: str | None = None
    weeks: str | None = None
    calendar: str | None = None
    exact_times: bool = False
    year_named_for: str | None = None
    fallback: dict[str, object] = {}


class Output(_Section):
    directory: Path | None = None
    horizon: int = 0
    future: Path | None = None
    criteria: bool = False
    min_duration: PositiveInt = 1
    max_gap: NonNegativeInt = 0
    label: str | None = None
    windows: list[tuple[object, object]] = []
    figure_formats: list[Literal["png", "pdf", "svg"]] = ["png"]


class Event(_Section):
    time: object
    ignore: bool = False
    discount: float | None = None
    shift: float | list[float] | None = None
    until: object = None
    name: str | None = None


class Watch(_Section):
    threshold: float | None = None
    shift: float = 3.0
    discount: float = 0.1


class Joint(_Section):
    """How the series are related. `groups` and `coordinates` are files, or columns of a long table."""

    id: str | None = None
    own: list[dict[str, object]] = []
    groups: str | Path | None = None
    group_model: list[dict[str, object]] = []
    coordinates: str | list[str] | Path | None = None
    field: list[dict[str, object]] = []
    rank: int | None = None
    length_scale: float | None = None
    transition: bool | dict[str, object] | None = None


class Config(_Section):
    data: Data = Data()
    model: list[dict[str, object]] = []
    fit: dict[str, Any] = {}
    joint: Joint | None = None
    output: Output = Output()


Section = TypeVar("Section", bound=_Section)


def _validated(kind: type[Section], values: object, where: str = "") -> Section:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        *sections, key = first["loc"] or ("",)
        if first["type"] == "extra_forbidden":
            section = kind.model_fields[str(sections[0])].annotation if sections else kind
            section = (*get_args(section), section)[0]
            assert section is not None
            raise unknown("config key", key, section.model_fields) from error
        raise InputError(
            f"The config's {'.'.join(map(str, filter(str, (where, *first['loc']))))} is wrong: {first['msg']}."
        ) from error


def plain_value(text: str) -> Any:
    """A number, a list or a table if the text is one in TOML; otherwise the text."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def number_list(text: str, flag: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"{flag} takes numbers between commas, such as 0.1,0.5,0.9; got {text!r}.") from error


def horizons_of(text: str) -> int | list[int]:
    spans = [re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", part.strip()) for part in text.split(",")]
    if not all(span and int(span[1]) <= int(span[2] or span[1]) for span in spans):
        raise InputError(f"--horizon takes a number of steps, or several such as 1,7 or 1-12; got {text!r}.")
    if text.strip().isdigit():
        return int(text)
    return [h for span in spans if span for h in range(int(span[1]), int(span[2] or span[1]) + 1)]


def _settings(pairs: list[str] | None) -> dict[str, object]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"--set takes name=value, as in --set draws=2000; got {pair!r}.")
    return {
        name.strip(): plain_value(value.strip()) for name, _, value in (pair.partition("=") for pair in pairs or ())
    }


def parse_model(text: str, flag: str = "--model") -> list[dict[str, object]]:
    """A sum of components as written in Python, read without running it. A nested call is a prior."""
    from dqlm_jax.model.description import positional_names

    def call(node: ast.expr, role: str) -> dict[str, object]:
        target, arguments, keywords = (
            (node.func, node.args, node.keywords) if isinstance(node, ast.Call) else (node, [], [])
        )
        if not isinstance(target, ast.Attribute | ast.Name):
            raise ValueError(f"{ast.unparse(target)} is not a name")
        name = target.attr if isinstance(target, ast.Attribute) else target.id
        values = [
            *zip(positional_names(role, name)[: len(arguments)], arguments, strict=True),
            *((k.arg, k.value) for k in keywords),
        ]
        return {role: name} | {
            str(key): call(v, "prior") if isinstance(v, ast.Call) else ast.literal_eval(v) for key, v in values
        }

    def terms(node: ast.expr) -> list[dict[str, object]]:
        return (
            terms(node.left) + terms(node.right)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
            else [call(node, "kind")]
        )

    try:
        return terms(ast.parse(text.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"{flag} takes a sum such as \"Trend(2, discount=0.98) + Regression(['x'])\"; got {text!r}."
        ) from error


def from_flags(flags: Mapping[str, Any]) -> Config:
    """`flags` are a command's `locals()`, of which those that a config has a place for are taken."""
    given = {name: value for name, value in {**flags, **flags.get("shared", {})}.items() if value is not None}
    fit: dict[str, object] = {name: given[name] for name in _PASSED_ON if name in given}
    fit |= {name: plain_value(given[name]) for name in ("transform", "timescale") if name in given}
    fit |= {"quantiles": number_list(given["quantiles"], "--quantiles")} if "quantiles" in given else {}
    config = Config(
        data=Data(path=given["file"], **{name: given[name] for name in Data.model_fields if name in given}),
        model=parse_model(given["model"]) if "model" in given else [],
        fit=fit | _settings(given.get("settings")),
        output=_validated(
            Output, {"directory": given.get("out")} | {name: given[name] for name in _OUTPUTS if name in given}
        ),
    )
    if given.get("joint") or any(name in given for name in Joint.model_fields):
        own: dict[str, Any] = {name: given[name] for name in Joint.model_fields if name in given} | {
            "id": given.get("id_column")
        }
        models = {name: parse_model(own[name], f"--{name}".replace("_", "-")) for name in MODELS if name in own}
        config.joint = _validated(Joint, own | models)
    _find_files(config, Path())
    return config


def _event_sources(config: Config) -> list[tuple[dict[str, Any], str]]:
    """Each table of the config that names holidays, with the key."""
    own = config.fit.get("holidays")
    tables = [(own, "source") if isinstance(own, dict) and "source" in own else (config.fit, "holidays")]
    parts = [*config.model, *(part for name in MODELS for part in getattr(config.joint, name, ()))]
    tables += [(part, "source") for part in parts if str(part.get("kind")).lower() == "holidays"]
    return [(table, key) for table, key in tables if key in table]


def _find_files(config: Config, folder: Path) -> None:
    """A country's code has no suffix, and a column's name none of a table's."""
    from dqlm_jax.io.files import local

    for name in ("groups", "coordinates"):
        if isinstance(given := getattr(config.joint, name, None), str) and _TABLE.search(given):
            setattr(config.joint, name, folder / local(given))
    for table, key in _event_sources(config):
        if isinstance(table[key], str) and Path(table[key]).suffix:
            table[key] = folder / local(table[key])


def event_files(config: Config) -> list[Path]:
    return [table[key] for table, key in _event_sources(config) if isinstance(table[key], Path)]


def from_file(path: Path, data: Path | None, out: Path | None, settings: list[str] | None) -> Config:
    """Input paths in the file are relative to it, and the output folder to where the command runs."""
    from dqlm_jax.cli.toml_files import read_toml
    from dqlm_jax.io.files import local

    values = read_toml(path)
    data_section, fit = values.get("data"), values.setdefault("fit", {})
    if isinstance(data_section, dict) and isinstance(fit, dict):  # they are at home in either
        fit |= {name: data_section.pop(name) for name in _RESAMPLING if name in data_section}
    config = _validated(Config, values)
    config.data.path = data or (config.data.path and path.parent / local(config.data.path))
    config.output.future = config.output.future and path.parent / local(config.output.future)
    config.output.directory = out or config.output.directory or Path("out") / path.stem
    _find_files(config, path.parent)
    config.fit |= _settings(settings)
    _find_files(config, Path())
    return config


def fit_keywords(config: Config) -> dict[str, Any]:
    """The config as keywords of `dq.fit`, with any further models of a joint fit."""
    from dqlm_jax.io.tables import read_events
    from dqlm_jax.model.description import build
    from dqlm_jax.result.saving import build_options

    config = config.model_copy(deep=True)
    for table, key in _event_sources(config):
        if isinstance(table[key], Path):
            table[key] = read_events(table[key], config.data.dayfirst)
    values = dict(config.fit)
    if isinstance(own := values.get("holidays"), dict) and "source" in own:
        (values["holidays"],) = build([{"kind": "holidays"} | own])
    events = values.get("interventions", [])
    values["interventions"] = [
        _validated(Event, e, "fit.interventions").model_dump()
        for e in (events if isinstance(events, list) else [events])
    ]
    if isinstance(values.get("monitor"), dict):
        values["monitor"] = _validated(Watch, values["monitor"], "fit.monitor").model_dump()
    models = {name: build(own) for name in MODELS if (own := getattr(config.joint, name, None))}
    return build_options(values) | models | {"model": build(config.model) if config.model else None}


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else _inline(str(key))


def _inline(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items() if item is not None) + " }"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return repr(value)  # JSON spells infinity otherwise
    return json.dumps(
        str(value.expanduser().resolve()) if isinstance(value, Path) else value, default=str, ensure_ascii=False
    )


def to_toml(config: Config) -> str:
    values = config.model_dump(exclude_defaults=True)
    tables = [
        ("[data]", values.get("data")),
        *(("[[model]]", part) for part in config.model),
        ("[fit]", config.fit),
        ("[joint]", config.joint and (values["joint"] or {"": None})),
        ("[output]", values.get("output")),
    ]
    return "\n".join(
        head + "\n" + "".join(f"{key} = {_inline(value)}\n" for key, value in table.items() if value is not None)
        for head, table in tables
        if table
    )
