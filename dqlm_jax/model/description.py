"""Models and priors as plain data, for saved fits and config files. Only known classes are ever built."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from dqlm_jax.base.errors import InputError, choice, unknown
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.records import given_fields
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.model.component import NO_PRIOR, Component
from dqlm_jax.model.dates import Dates
from dqlm_jax.model.distance import Distance
from dqlm_jax.model.episode import Episode
from dqlm_jax.model.factor import Factor
from dqlm_jax.model.holidays import Holidays
from dqlm_jax.model.linear import Autoregressive, Custom, Transfer, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.nonlinear import Growth, Nonlinear
from dqlm_jax.model.profile import Profile
from dqlm_jax.model.regression import Regression, Screened
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.spline import Spline
from dqlm_jax.model.sums import Model
from dqlm_jax.model.values import function_name

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

KINDS: dict[str, type[Component]] = {
    kind.__name__.lower(): kind
    for kind in (
        *(Trend, Seasonal, Regression, Autoregressive, Transfer, Custom, Memory, Growth, Nonlinear),
        *(Holidays, Factor, Spline, Profile, Screened, Episode, Dates, Distance),
    )
}
_PRIORS = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "InverseWishart": ("concentration", "scale_matrix"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "TruncatedCauchy": ("loc", "scale", "low", "high"),
    "TruncatedNormal": ("loc", "scale", "low", "high"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}


@pytree
class UnsavedPrior:
    """Stands for a prior that a file could only name. A loaded fit holds its hyperparameters, and needs no more."""

    name: str = static()
    event_shape: tuple[int, ...] = static()

    def log_prob(self, *_: object) -> NoReturn:
        raise InputError(f"The {self.name} prior was not saved with this fit. Give the prior again, and fit anew.")

    shape = expand = log_prob


def describe_prior(prior: Distribution) -> dict[str, object]:
    name, base = prior.name if isinstance(prior, UnsavedPrior) else type(prior).__name__, prior
    if name.endswith("TruncatedDistribution"):
        name, base = f"Truncated{type(prior.base_dist).__name__}", prior.base_dist
    if name not in _PRIORS:
        return {"prior": name, "unsaved": list(prior.event_shape)}
    values = {key: getattr(prior if key in ("low", "high") else base, key, None) for key in _PRIORS[name]}
    return {"prior": name} | {
        key: np.asarray(value, float).tolist() for key, value in values.items() if value is not None
    }


def build_prior(description: dict[str, Any]) -> Distribution:
    import numpyro.distributions as dist

    values = dict(description)
    name = values.pop("prior", None)
    if "unsaved" in values:
        return UnsavedPrior(str(name), tuple(values["unsaved"]))
    names = _PRIORS[choice("prior", name, _PRIORS)]
    for key in values:
        choice(f"parameter of {name}", key, names)
    try:
        return getattr(dist, name)(**{key: np.asarray(value, float) for key, value in values.items()})
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} prior takes {', '.join(names)}: {error}") from error


def positional_names(role: str, name: str) -> list[str]:
    """The arguments that a "kind" of component, or a "prior", takes by position."""
    if role == "prior":
        return list(_PRIORS[choice("prior", name, _PRIORS)])
    return [
        field.name
        for field in dataclasses.fields(KINDS[choice("component kind", name.lower(), KINDS)])
        if not field.kw_only
    ]


def describe(model: Model) -> list[dict[str, object]]:
    def plain(value: object) -> object:
        return describe_prior(value) if is_prior(value) else function_name(value) if callable(value) else value

    kinds = {kind: name for name, kind in KINDS.items()}
    return [
        {"kind": next(kinds[base] for base in type(part).__mro__ if base in kinds)}
        | {name: plain(value) for name, value in given_fields(part).items()}
        for part in model
    ]


def build(descriptions: list[dict[str, Any]], donor: Model | None = None) -> Model:
    """`donor` supplies the functions of `Nonlinear` components, in order.

    A field that a component's repr leaves out is one that a fit estimates, and is taken as it is.
    """
    parts, donors = [], (part for part in donor or () if isinstance(part, Nonlinear))
    for description in descriptions:
        values = dict(description)
        kind = KINDS[choice("component kind", str(values.pop("kind", None)).lower(), KINDS)]
        fields = {field.name: field for field in dataclasses.fields(kind)}
        for key, value in values.items():
            if key not in fields:
                raise unknown(f"{kind.__name__} key", key, [name for name, field in fields.items() if field.repr])
            if isinstance(value, dict) and fields[key].repr and fields[key].metadata != NO_PRIOR:
                values[key] = build_prior(value)
        if kind is Nonlinear:
            if (source := next(donors, None)) is None:
                raise InputError(
                    "A file holds no functions: give the Nonlinear component again, as in dq.load(path, model=...)."
                )
            values |= {"evolve": source.evolve, "observe": source.observe}
        if lacking := [
            name for name, field in fields.items() if field.default is dataclasses.MISSING and name not in values
        ]:
            raise InputError(f"A {kind.__name__} needs {' and '.join(lacking)}.")
        parts.append(kind(**values))
    return Model(tuple(parts))
