"""The settings of a fit, and which of them go together."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqlm_jax.base.devices import Placement, find_devices
from dqlm_jax.base.errors import InputError, choice, number, unknown, whole
from dqlm_jax.classical.multiprocess import REGIMES
from dqlm_jax.data.foreign import adopted
from dqlm_jax.model.component import Model, is_prior
from dqlm_jax.model.events import Intervention, Monitor
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.memory import Memory
from dqlm_jax.particle.custom import ALGORITHMS

QUANTILE = ("al", "exal")
LOCATION = (*QUANTILE, "normal", "student")
COUNTS = ("poisson", "binomial", "negative_binomial")
FAMILIES = (*COUNTS, "gamma", "pareto", "beta")
SAMPLERS = ("gibbs", "nuts")

METHODS = {
    "al": ("ep", "filter", "isvb", "gibbs", "nuts", "bayes_linear", "particle"),
    "exal": ("ep", "filter", "isvb", "gibbs", "nuts", "particle"),
    "normal": ("filter", "gibbs", "nuts", "multiprocess", "particle"),
    "student": ("gibbs", "nuts", "filter", "particle"),
} | dict.fromkeys(FAMILIES, ("filter", "nuts", "particle"))
"""The methods of each likelihood, in the order in which `method=None` tries them."""

_APPLIES: dict[str, tuple[tuple[str, ...] | None, tuple[str, ...] | None]] = {
    # option: (likelihoods, methods); None for any
    "scale": (LOCATION, None),
    "transform": (LOCATION, None),
    "skewness": (("exal",), None),
    "initial_skewness": (("exal",), None),
    "scale_prior": (LOCATION, (*SAMPLERS, "isvb", "bayes_linear")),
    "skewness_prior": (("exal",), (*SAMPLERS, "isvb")),
    "scale_discount": (("al",), SAMPLERS),
    "latent_variance": (("al",), ("bayes_linear",)),
    "variance_discount": (("normal",), ("filter",)),
    "variance_power": (("normal",), ("filter", "particle")),
    "regimes": (("normal",), ("multiprocess",)),
    "df": (("student",), None),
    "exposure": (("poisson", "negative_binomial"), None),
    "trials": (("binomial",), None),
    "shape": (("gamma", "negative_binomial"), None),
    "minimum": (("pareto",), None),
    "monitor": (None, ("filter",)),
    "particles": (None, ("particle",)),
    "algorithm": (None, ("particle",)),
}


@dataclass(frozen=True, eq=False)
class Options:
    """Every keyword of `dq.fit`. docs/reference.md describes each."""

    likelihood: str = "al"
    method: Any = None
    scale: Any = None
    skewness: float | None = None
    initial_skewness: float | None = None
    transform: Any = None
    equal_steps: bool = False
    seed: int = 0
    tolerance: float = 1e-3
    max_iterations: int = 300
    tune_horizon: int = 1
    tune_steps: int | None = None
    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    thin: int = 1
    scale_prior: Any = None
    skewness_prior: Any = None
    scale_discount: float | None = None
    latent_variance: float | None = None
    variance_discount: float | None = None
    variance_power: float | None = None
    regimes: dict[str, float] | None = None
    df: float | None = None
    exposure: Any = None
    trials: Any = None
    shape: float | None = None
    minimum: float | None = None
    interventions: tuple[Intervention, ...] = ()
    monitor: Any = None
    particles: int | None = None
    algorithm: str | None = None
    dtype: str = "float64"
    device: Any = None
    batching: str | None = None
    progress: bool | None = None

    @staticmethod
    def of(settings: dict[str, Any]) -> Options:
        """Check each setting, and put it in its plain form."""
        names = [field.name for field in dataclasses.fields(Options)]
        for name in settings:
            if name not in names:
                raise unknown("option", name, [*names, "quantiles", "X", "model"])
        values = {name: value for name, value in settings.items() if value is not None}
        for name, value in values.items():
            if name in _WHOLE:
                values[name] = whole(name, value, *_WHOLE[name])
            elif name in _NUMBERS and not (isinstance(value, str) and value in _WORDS.get(name, ())):
                if isinstance(value, str) and name in _WORDS:
                    raise unknown(name, value, _WORDS[name])
                values[name] = number(name, value, *_NUMBERS[name])
            elif name in _NORMALISERS:
                values[name] = _NORMALISERS[name](value)
            elif name.endswith("_prior") and not is_prior(value):
                raise InputError(f"{name} must be a NumPyro distribution; got {value!r}.")
        options = Options(**values)
        for name, (likelihoods, _) in _APPLIES.items():
            if getattr(options, name) is not None and likelihoods and options.likelihood not in likelihoods:
                raise InputError(f"{name} applies to likelihood {_either(likelihoods)}, not to {options.likelihood!r}.")
        for name in ("scale_prior", "scale_discount", "variance_discount"):
            if options.fixed_scale and getattr(options, name) is not None:
                raise InputError(f"{name} is for a scale that is estimated: leave out one of scale and {name}.")
        if options.scale_discount is not None and options.scale_prior is not None:
            raise InputError("A scale that moves over time has its own prior: leave out scale_prior.")
        return options

    @property
    def placement(self) -> Placement:
        return Placement(self.device, self.dtype, self.batching)

    @property
    def for_quantiles(self) -> bool:
        return self.likelihood in QUANTILE

    @property
    def fixed_scale(self) -> bool:
        return isinstance(self.scale, float)

    def with_size(self, size: Any) -> Options:
        return replace(self, trials=size) if self.exposure is None else replace(self, exposure=size)

    def with_method(self, model: Model) -> Options:
        """These options with the method checked against the model, or chosen as the first that suits it."""
        methods = METHODS[self.likelihood]
        if self.method is not None:
            if self.method not in methods:
                raise InputError(
                    f"Likelihood {self.likelihood!r} works with method {_either(methods)}, not {self.method!r}."
                )
            if reason := self._obstacle(self.method, model):
                others = [method for method in methods if not self._obstacle(method, model)]
                raise InputError(f"Method {self.method!r} {reason}." + (f" Use {_either(others)}." if others else ""))
            return self
        if any(getattr(part, "shrinkage", None) for part in model):
            methods = ("nuts", *methods)
        elif self.scale_prior is not None or self.skewness_prior is not None:
            methods = ("gibbs", *methods)
        for method in methods:
            if not self._obstacle(method, model):
                return replace(self, method=method)
        reasons = "; ".join(f"{method!r} {self._obstacle(method, model)}" for method in dict.fromkeys(methods))
        raise InputError(f"No method suits this model and these settings: {reasons}.")

    def _obstacle(self, method: str, model: Model) -> str | None:
        """Why `method` cannot fit this, if it cannot."""
        for name, (_, methods) in _APPLIES.items():
            if getattr(self, name) is not None and methods and method not in methods:
                return f"does not take {name}"
        layout = Layout(model)
        found, mixture = layout.hyperparameters(), self.likelihood in LOCATION
        keys = [*found.given, *found.open]
        learnable = method == "particle" and all(key.endswith(".sd") for key in found.priors)
        if found.priors and method not in SAMPLERS and not learnable:
            return f"cannot sample {next(iter(found.priors))} from its prior"
        if self.algorithm and (self.algorithm == "liu_west") != bool(found.priors):
            return "uses the liu_west algorithm when an sd has a prior, and only then"
        if any(key.endswith(".tail_df") for key in keys) and not (method in SAMPLERS and mixture):
            return "has no Student-t evolution"
        if method == "nuts" and mixture and any(key.endswith(".discount") for key in keys):
            return "needs a joint density, which a discount under 1 does not give (give an sd, or a prior on it)"
        if layout.nonlinear and method not in ("ep", "filter", "particle") and (mixture or method != "nuts"):
            return "cannot fit a nonlinear model"
        if any(isinstance(part, Memory) for part in model) and not self.for_quantiles:
            return "cannot use Memory under a likelihood other than 'al' and 'exal'"
        return None


def _either(names: Any) -> str:
    *rest, last = map(repr, names)
    return f"{', '.join(rest)} or {last}" if rest else last


def _dtype(value: Any) -> str:
    try:
        value = np.dtype(value).name
    except TypeError:
        value = str(value)
    return choice("dtype", value, ("float64", "float32"))


def _monitor(value: Any) -> Monitor | None:
    if not isinstance(value, bool | Monitor):
        raise InputError(f"monitor is True or a dq.Monitor; got {value!r}.")
    return Monitor() if value is True else value or None


def _interventions(value: Any) -> tuple[Intervention, ...]:
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(item, Intervention) for item in items):
        raise InputError(f"interventions is a list of dq.Intervention; got {value!r}.")
    return items


def _regimes(value: Any) -> dict[str, float]:
    if not isinstance(value, dict):
        raise InputError(f"regimes maps {_either(REGIMES[1:])} to a probability; got {value!r}.")
    chances = {choice("regime", name, REGIMES[1:]): number(name, chance, 0, 1) for name, chance in value.items()}
    number("The sum of the regimes' probabilities", sum(chances.values()), 0, 1)
    return chances


_INF = float("inf")
_WHOLE: dict[str, tuple[Any, ...]] = {
    "seed": (0, 2**32 - 1),
    "warmup": (0,),
    "draws": (4,),
    "particles": (16, 10**7),
} | dict.fromkeys(("max_iterations", "tune_horizon", "tune_steps", "chains", "thin"), (1,))
_NUMBERS: dict[str, tuple[Any, ...]] = (
    dict.fromkeys(("scale", "tolerance", "df", "shape", "minimum"), (0, _INF))
    | dict.fromkeys(("skewness", "initial_skewness", "variance_power"), ())
    | dict.fromkeys(("scale_discount", "variance_discount"), (0, 1, "(]"))
    | {"latent_variance": (0, _INF, "[)"), "transform": (-2, 2, "[]")}
)
_WORDS = {"scale": ("free",), "transform": ("log", "boxcox")}
_NORMALISERS = {
    "likelihood": lambda value: choice("likelihood", value, METHODS),
    "method": lambda value: choice("method", value, dict.fromkeys(m for each in METHODS.values() for m in each)),
    "algorithm": lambda value: choice("algorithm", value, ALGORITHMS),
    "batching": lambda value: choice("batching", value, ("threads", "vmap")),
    "device": lambda value: tuple(f"{d.platform}:{find_devices(d.platform).index(d)}" for d in find_devices(value)),
    "dtype": _dtype,
    "exposure": adopted,
    "trials": adopted,
    "monitor": _monitor,
    "interventions": _interventions,
    "regimes": _regimes,
}


def check_quantiles(quantiles: Any, options: Options) -> tuple[float, ...]:
    """Sorted and distinct."""
    if quantiles is None:
        return (0.1, 0.5, 0.9) if options.for_quantiles else ()
    try:
        values = np.asarray(quantiles, float).reshape(-1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values):
        raise InputError(f"quantiles is a number or a list of numbers, such as [0.1, 0.5, 0.9]; got {quantiles!r}.")
    for value in values:
        if not 0 < value < 1:
            hint = f" Did you mean {value / 100:g}?" if 1 < value < 100 else ""
            raise InputError(f"A quantile must lie strictly between 0 and 1; got {value:g}.{hint}")
    return tuple(sorted({float(f"{value:.12g}") for value in values}))
