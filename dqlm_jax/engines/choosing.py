"""From keywords to checked options, and from those and a model to an engine. All of it follows the declarations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from dqlm_jax.base.errors import InputError, choice, unknown
from dqlm_jax.base.options import Declaration, declared, either
from dqlm_jax.base.records import given_fields, narrowed
from dqlm_jax.engines.common.engine import Engine, Feature, Forecaster
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.registry import DEFAULT, FAMILIES, quantile_families
from dqlm_jax.model.keys import DISCOUNT, SD, TAIL_DF, has
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import FORECAST, Options

Owner = TypeVar("Owner", Family, Engine, Options)


def engines_for(family: type[Family]) -> list[type[Engine]]:
    """In the order in which `method=None` tries them."""
    return sorted((engine for engine in ENGINES.values() if engine.suits(family)), key=lambda e: e.rank(family))


def _declared(owners: list[type[Family | Engine | Options]]) -> dict[str, Declaration]:
    return {name: each for owner in owners for name, each in declared(owner).items()}


def declarations() -> dict[str, Declaration]:
    """Of every option but `likelihood` and `method`."""
    return _declared([*FAMILIES.values(), *ENGINES.values(), Options])


def option_names() -> list[str]:
    return ["likelihood", "method", *declarations()]


def _options_of(family: type[Family]) -> dict[str, Declaration]:
    """All that can go with it."""
    return _declared([Options, *engines_for(family), family])


def _made(owner: type[Owner], values: Mapping[str, object], **more: object) -> Owner:
    make: Callable[..., Owner] = owner
    return make(**{name: values[name] for name in declared(owner) if name in values}, **more)


def read_options(keywords: Mapping[str, object]) -> Options:
    """Check each keyword of `dq.fit`, and put it in its plain form."""
    every, names = declarations(), option_names()
    for name in keywords:
        if name not in names:
            raise unknown("option", name, [*names, "quantiles", "X", "model"])
    given = {name: value for name, value in keywords.items() if value is not None}
    family = FAMILIES[choice("likelihood", given.pop("likelihood", DEFAULT), FAMILIES)]
    method = choice("method", given.pop("method"), ENGINES) if "method" in given else None
    own = _options_of(family)
    values = {name: (every | own)[name].check(name, value) for name, value in given.items()}
    values = {name: value for name, value in values.items() if value is not None}
    if stray := next((name for name in values if name not in own), None):
        takers = [other.name for other in FAMILIES.values() if stray in _options_of(other)]
        raise InputError(f"{stray} applies to likelihood {either(takers)}, not to {family.name!r}.")
    if method is not None and issubclass(ENGINES[method], Forecaster) and not {"timescale", "baseline"} & set(values):
        values.setdefault("target", FORECAST)
    rest = {name: value for name, value in values.items() if name not in declared(family) | declared(Options)}
    return _made(Options, values, family=_made(family, values), method=method, method_options=rest)


def _needs(model: Model) -> Iterator[tuple[Feature, str]]:
    """What the model asks of an engine, and the refusal of one that lacks it."""
    found = Layout(model).hyperparameters
    for key in found.priors:
        yield Feature.SD_PRIOR if key.name == SD else Feature.PRIOR, f"cannot sample {key} from its prior"
    if has(found.units, TAIL_DF):
        yield Feature.TAILS, "has no Student-t evolution"
    if has(found.units, DISCOUNT):
        reason = "needs a joint density, which a discount under 1 does not give (give an sd, or a prior on it)"
        yield Feature.DISCOUNT, reason
    if model.nonlinear:
        yield Feature.NONLINEAR, "cannot fit a nonlinear model"
    if model.looks_back:
        yield Feature.MEMORY, f"cannot use Memory under a likelihood other than {either(quantile_families(), 'and')}"


def _obstacle(kind: type[Engine], options: Options, model: Model) -> str | None:
    """Why this engine cannot fit the model under these options, if it cannot."""
    family = type(options.family)
    special = [name for name in given_fields(options.family) if declared(family)[name].special]
    for name in (*special, *options.method_options):
        if name not in kind.takes and name not in declared(kind):
            return f"does not take {name}"
    lacking = (reason for feature, reason in _needs(model) if feature not in kind.features(family))
    return next(lacking, None) or kind.refusal(options) or _made(kind, options.method_options).objection(model)


def choose_engine(options: Options, model: Model) -> Engine:
    """The one that was named, checked against the model, or else the first that suits it."""
    family, kinds = options.family, engines_for(type(options.family))
    if options.method is None:
        kinds.sort(key=lambda kind: not kind.claims(family, model))
        for kind in kinds:
            if not _obstacle(kind, options, model):
                return _made(kind, options.method_options)
        reasons = "; ".join(f"{kind.name!r} {_obstacle(kind, options, model)}" for kind in kinds)
        raise InputError(f"No method suits this model and these settings: {reasons}.")
    if (kind := ENGINES[options.method]) not in kinds:
        methods = either(other.name for other in kinds)
        raise InputError(f"Likelihood {family.name!r} works with method {methods}, not {kind.name!r}.")
    if reason := _obstacle(kind, options, model):
        others = [other.name for other in kinds if not _obstacle(other, options, model)]
        raise InputError(f"Method {kind.name!r} {reason}." + (f" Use {either(others)}." if others else ""))
    return _made(kind, options.method_options)


def chosen_forecaster(options: Options, written: Model | None) -> Forecaster | None:
    """The engine that is to choose the model too: one that was named, or with no model the first that can."""
    for kind in engines_for(type(options.family)):
        if issubclass(kind, Forecaster):
            if options.method == kind.name:
                return narrowed(choose_engine(options, written or Model(())), kind)
            if options.method is None and written is None and not _obstacle(kind, options, Model(())):
                return narrowed(_made(kind, options.method_options), kind)
    return None


def foreseen_engine(options: Options) -> Engine:
    """The one that was named, or else the one that the options alone point to. Nothing is refused."""
    kinds = [ENGINES[options.method]] if options.method else engines_for(type(options.family))
    kind = next((kind for kind in kinds if not _obstacle(kind, options, Model(()))), kinds[0])
    return _made(kind, options.method_options)
